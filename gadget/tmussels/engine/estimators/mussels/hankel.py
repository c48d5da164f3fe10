"""The block-Hankel matrix H = [H(I_1) ... H(I_N)] of the segments' spectra, without ever forming it.

A row of H is one taps x taps patch of every segment's spectrum; patches wrap around. Following GIRAF
(Ongie and Jacob, IEEE Trans Comput Imaging 2017), a weighted norm of H is a sum over pixels.

A small matrix in each pixel.
"""

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.operators import fourier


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


def gram(images: Array, taps: int) -> Array:
    """The sum of p p^H over the patches p of the unitary spectra of images [segment, y, x]."""
    count, ny, nx = images.shape
    products = images[:, None] * images.conj()
    by_lag = fourier.tap_waves(taps, ny).conj() @ (products @ fourier.tap_waves(taps, nx).conj().T)
    lag = np.subtract.outer(np.arange(taps), np.arange(taps)) + taps - 1
    blocks = by_lag[:, :, lag[:, None, :, None], lag[None, :, None, :]]
    return blocks.transpose(0, 2, 3, 1, 4, 5).reshape(count * taps**2, -1)


def weights(images: Array, taps: int, epsilon: float, exponent: float) -> tuple[Array, Array]:
    """Reweighted least squares for a rank penalty: matrices W [segment, segment, y, x], and H's singular values.

    An eigenvalue e of the Gram matrix, over the largest, weighs (epsilon / (e + epsilon))^exponent.
    The exponent 1/2 gives the nuclear norm; larger ones are not convex, and spare the signal more.
    """
    values, vectors = np.linalg.eigh(gram(images, taps))
    values = np.maximum(values, 0) / max(values[-1], 1e-30)
    null = (vectors * (epsilon / (values + epsilon)) ** exponent) @ vectors.conj().T
    matrices = fourier.pixel_matrices(null, taps, (images.shape[1], images.shape[2]))
    return matrices, np.sqrt(values[::-1])
