"""Conjugate gradients, and SENSE (Pruessmann et al., Magn Reson Med 2001) with Toeplitz products."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tmussels.engine.acquired import Array
from tmussels.engine.operators.encoding import Encoding
from tmussels.threads import parallel, shares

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
    solver, conjugate = solver or Solver(), maps.conj()

    def back_project(coils: slice | None) -> tuple[Array | float, float]:
        if coils is None:
            encoding.prepare()
            return 0.0, 0.0
        energy = sum(_dot(coil, coil * encoding.weights) for coil in samples[coils])
        return (conjugate[coils] * encoding.adjoint(samples[coils])).sum(0), energy

    def normal(image: Array) -> Array:
        def through(coils: slice | None) -> Array:
            if coils is None:
                return solver.regulariser(image)
            return (conjugate[coils] * encoding.normal(maps[coils] * image)).sum(0)

        return np.asarray(sum(parallel(through, [*encoding.batches(len(maps)), None])))

    parts = parallel(back_project, [None, *reversed(shares(len(maps)))])
    target, energy = np.asarray(sum(part[0] for part in parts)), sum(part[1] for part in parts)
    image, left = conjugate_gradients(normal, target, solver.steps, None, solver.precondition, solver.tolerance)
    missed = energy - _dot(image, target + left) - _dot(image, solver.regulariser(image))
    # The normal operator is near 1, so one more step of about the right length needs no further product.
    return image + 0.9 * solver.precondition(left), float(np.sqrt(max(missed, 0) / energy)) if energy else 0.0
