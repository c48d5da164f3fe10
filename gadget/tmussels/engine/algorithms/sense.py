"""Conjugate gradients, and SENSE (Pruessmann et al., Magn Reson Med 2001) with Toeplitz products."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.operators.encoding import Encoding
from tmussels.engine.operators.fourier import power
from tmussels.parallel import ahead, parallel, parallel_sum, shares

Operator = Callable[[Array], Array]
LARGE = 1 << 23  # voxels. Each core that works on such a volume takes up to a GiB
SKETCHED = 0.6  # of the coil maps' energy, and two coils at least, since one unfolds nothing


def unchanged(image: Array) -> Array:
    """The identity operator."""
    return image


@dataclass(frozen=True)
class Solver:
    regulariser: Operator
    precondition: Operator  # roughly the inverse of the whole normal operator
    steps: int
    tolerance: float


@dataclass(frozen=True)
class CoilSketch:
    """The strongest virtual coils, scaled to the sensitivity of all (after Oscanoa et al., Coil sketching, 2023).

    A small change to a good image needs every coil in its gradient, but only these in its curvature.
    """

    n_coils: int
    gain: Array  # [*shape]

    @classmethod
    def of(cls, maps: Array) -> "CoilSketch":
        """Of maps [coil, *shape], the strongest first."""
        energies = np.cumsum([dot(coil, coil) for coil in maps])
        n_coils = min(max(int(np.searchsorted(energies, SKETCHED * energies[-1])) + 1, 2), len(maps))
        kept, dropped = (sum(map(power, part), np.float32(0)) for part in (maps[:n_coils], maps[n_coils:]))
        return cls(n_coils, np.sqrt(1 + dropped / (kept + np.float32(1e-9))))


def conjugate_gradients(
    normal: Operator,
    target: Array,
    steps: int,
    start: Array | None = None,
    precondition: Operator = unchanged,
    tolerance: float = 1e-6,
) -> tuple[Array, Array]:
    """x with normal(x) = target, and what is left of the target. Stops once that would move x by under `tolerance`."""
    solution = np.zeros_like(target) if start is None else start.copy()
    residual = target.copy() if start is None else target - normal(start)
    direction = precondition(residual).copy()
    product = dot(residual, direction)
    for _ in range(steps):
        moved = normal(direction)
        curvature = dot(direction, moved)
        if not (curvature > 0 and product > 0):  # solved to rounding, or no data
            break
        length = product / curvature
        solution += length * direction
        residual -= length * moved
        preconditioned = precondition(residual)
        if dot(preconditioned, preconditioned) < tolerance**2 * dot(solution, solution):
            break
        previous, product = product, dot(residual, preconditioned)
        direction *= product / previous
        direction += preconditioned
    return solution, residual


def dot(left: Array, right: Array) -> float:
    return float(np.vdot(left, right).real)


def weighted_energy(encoding: Encoding, samples: Array) -> float:
    return sum(dot(coil, coil * encoding.weights) for coil in samples)


def _coil_shares(encoding: Encoding, maps: Array) -> list[slice]:
    """The coils that each core transforms at once. A volume's are bounded by memory."""
    return encoding.batches(len(maps)) if maps.ndim > 3 else shares(len(maps))


def predicted_samples(encoding: Encoding, maps: Array, image: Array) -> Array:
    """[coil, readout, sample], of an image [*shape] seen through maps [coil, *shape]."""
    batches = _coil_shares(encoding, maps)
    return np.concatenate(parallel(lambda coils: encoding.forward(maps[coils] * image), batches))


class NormalEquations:
    """The normal equations of SENSE for samples [coil, readout, sample] and maps [coil, *shape]."""

    def __init__(self, encoding: Encoding, samples: Array, maps: Array) -> None:
        self._encoding, self._maps, self._batches = encoding, maps, encoding.batches(len(maps))
        self._is_large = maps[0].size > LARGE
        prepared = ahead(encoding.prepare)
        self.target = parallel_sum(
            lambda coils: self._combined(coils, encoding.adjoint(samples[coils])),
            _coil_shares(encoding, maps),
            1 if self._is_large else None,  # the samples are still held
        ).conj()
        self.energy = weighted_energy(encoding, samples)
        prepared.result()

    def normal(self, image: Array, sketch: CoilSketch | None = None) -> Array:
        scaled = image * sketch.gain if sketch else image
        total = parallel_sum(
            lambda coils: self._combined(coils, self._encoding.normal(self._maps[coils] * scaled)),
            self._encoding.batches(sketch.n_coils) if sketch else self._batches,
            2 if self._is_large else None,
        )
        if sketch:
            total *= sketch.gain
        return np.conjugate(total, out=total)

    def solve(self, solver: Solver, sketch: CoilSketch | None = None) -> tuple[Array, float]:
        """The image, and the share of the samples' weighted norm that it misses."""
        image, left = conjugate_gradients(
            lambda direction: self.normal(direction, sketch) + solver.regulariser(direction),
            self.target,
            solver.steps,
            None,
            solver.precondition,
            solver.tolerance,
        )
        missed = self.energy - dot(image, self.target + left) - dot(image, solver.regulariser(image))
        # The normal operator is near 1, so one more step of about the right length needs no further product.
        image += 0.9 * solver.precondition(left)
        return image, float(np.sqrt(max(missed, 0) / self.energy)) if self.energy else 0.0

    def _combined(self, coils: slice, images: Array) -> Array:
        np.conjugate(images, out=images)
        images *= self._maps[coils]
        return images.sum(0) if len(images) > 1 else images[0]


def sense(
    encoding: Encoding,
    samples: Array,
    maps: Array,
    ridge: Array | float = 0.01,
    steps: int = 10,
    tolerance: float = 3e-3,
    precondition: Operator = unchanged,
) -> Array:
    """The image x that minimises |A (maps x) - samples|^2 + ridge |x|^2, for samples [coil, readout, sample]."""
    solver = Solver(lambda image: ridge * image, precondition, steps, tolerance)
    return NormalEquations(encoding, samples, maps).solve(solver)[0]
