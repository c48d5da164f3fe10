"""A small matrix in each pixel."""

from tmussels.engine.acquired import Array


def per_pixel(matrices: Array, images: Array) -> Array:
    """Matrices [n, n, *shape] times images [n, *shape]."""
    return (matrices * images).sum(1)


def inverses(matrices: Array) -> Array:
    """Of positive definite matrices [n, n, *shape], by Gauss-Jordan on all pixels at once; LAPACK takes them singly."""
    work = matrices.copy()
    for pivot in range(len(work)):
        scale, column = 1 / work[pivot, pivot], work[:, pivot].copy()
        work[:, pivot], work[pivot, pivot], column[pivot] = 0, 1, 0
        work[pivot] *= scale
        work -= column[:, None] * work[pivot]
    return work
