"""Conjugate gradients, and SENSE (Pruessmann et al., Magn Reson Med 2001) with Toeplitz products."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tmussels.engine.acquired import Array
from tmussels.engine.operators.encoding import Encoding
from tmussels.threads import ahead, parallel_sum, shares

Operator = Callable[[Array], Array]


@dataclass(frozen=True)
class Solver:
    regulariser: Operator = lambda image: 0.01 * image
    precondition: Operator = lambda residual: residual  # roughly the inverse of the whole normal operator
    steps: int = 10
    tolerance: float = 3e-3


def conjugate_gradients(
    normal: Operator,
    target: Array,
    steps: int,
    start: Array | None = None,
    precondition: Operator = lambda residual: residual,
    tolerance: float = 1e-6,
) -> tuple[Array, Array]:
    """x with normal(x) = target, and what is left of the target. Stops once that would move x by under `tolerance`."""
    solution = np.zeros_like(target) if start is None else start.copy()
    residual = target.copy() if start is None else target - normal(start)
    direction = precondition(residual).copy()
    product = _dot(residual, direction)
    for _ in range(steps):
        moved = normal(direction)
        curvature = _dot(direction, moved)
        if not (curvature > 0 and product > 0):  # solved to rounding, or no data
            break
        length = product / curvature
        solution += length * direction
        residual -= length * moved
        preconditioned = precondition(residual)
        if _dot(preconditioned, preconditioned) < tolerance**2 * _dot(solution, solution):
            break
        previous, product = product, _dot(residual, preconditioned)
        direction *= product / previous
        direction += preconditioned
    return solution, residual


def _dot(left: Array, right: Array) -> float:
    return float(np.vdot(left, right).real)


def sense(encoding: Encoding, samples: Array, maps: Array, solver: Solver | None = None) -> tuple[Array, float]:
    """The image behind samples [coil, readout, sample], and the share of their weighted norm that it misses."""
    solver, batches = solver or Solver(), encoding.batches(len(maps))

    def combined(coils: slice, images: Array) -> Array:
        np.conjugate(images, out=images)
        images *= maps[coils]
        return images.sum(0) if len(images) > 1 else images[0]

    def back_project(coils: slice) -> Array:
        return combined(coils, encoding.adjoint(samples[coils]))

    def normal(image: Array) -> Array:
        total = parallel_sum(lambda coils: combined(coils, encoding.normal(maps[coils] * image)), batches)
        return np.conjugate(total, out=total) + solver.regulariser(image)

    prepared = ahead(encoding.prepare)
    target = parallel_sum(back_project, batches if len(maps.shape) > 3 else shares(len(maps))).conj()
    energy = sum(_dot(coil, coil * encoding.weights) for coil in samples)
    prepared.result()
    image, left = conjugate_gradients(normal, target, solver.steps, None, solver.precondition, solver.tolerance)
    missed = energy - _dot(image, target + left) - _dot(image, solver.regulariser(image))
    # The normal operator is near 1, so one more step of about the right length needs no further product.
    return image + 0.9 * solver.precondition(left), float(np.sqrt(max(missed, 0) / energy)) if energy else 0.0
