"""Conjugate gradients, and SENSE (Pruessmann et al., Magn Reson Med 2001) with Toeplitz products."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.operators.encoding import Encoding
from tmussels.engine.operators.fourier import most_cores, power
from tmussels.parallel import parallel, parallel_sum

Operator = Callable[[Array], Array]
SKETCH_ENERGY = 0.6  # the share of the coil maps' energy that a sketch keeps
SKETCH_ERROR = 0.2  # roughly, as a share of a change that is solved for with a sketch
SKETCH_STEPS = 4  # of conjugate gradients, which solve for a change to within about that share


class CoilSamples(Protocol):
    """Samples [coil, readout, sample]: an array, or something that works out only the part that is asked for."""

    def __getitem__(self, coils_and_readouts: tuple[slice, slice], /) -> Array: ...


def unchanged(image: Array) -> Array:
    """The identity operator."""
    return image


@dataclass(frozen=True)
class Solver:
    """The settings of conjugate gradients for one image."""

    regulariser: Operator  # is added to the normal operator
    precondition: Operator  # roughly the inverse of the whole normal operator
    steps: int
    tolerance: float


@dataclass(frozen=True)
class CoilSketch:
    """The strongest virtual coils, scaled to the sensitivity of all (after Oscanoa et al., Coil sketching, 2023).

    A small change to a good image needs every coil in its gradient, but only the strongest coils in its curvature.
    """

    n_coils: int
    gain: Array  # [*shape]

    @classmethod
    def of(cls, maps: Array) -> "CoilSketch":
        """Make the sketch of maps [coil, *shape], which are ordered from the strongest coil down."""
        energies = np.cumsum([dot(coil, coil) for coil in maps])
        n_needed = int(np.searchsorted(energies, SKETCH_ENERGY * energies[-1])) + 1
        n_coils = min(max(n_needed, 2), len(maps))  # at least two, since one coil unfolds nothing
        kept = sum(map(power, maps[:n_coils]), np.float32(0))
        dropped = sum(map(power, maps[n_coils:]), np.float32(0))
        return cls(n_coils, np.sqrt(1 + dropped / (kept + np.float32(1e-9))))


def conjugate_gradients(
    normal: Operator,
    target: Array,
    steps: int,
    start: Array | None = None,
    precondition: Operator = unchanged,
    tolerance: float = 1e-6,
) -> tuple[Array, Array]:
    """Solve normal(x) = target by preconditioned conjugate gradients. Returns x and the residual, target - normal(x).

    The solver stops after `steps`, or once the preconditioned residual is below `tolerance` times the norm of x.
    """
    solution = np.zeros_like(target) if start is None else start.copy()
    residual = target.copy() if start is None else target - normal(start)
    direction = precondition(residual).copy()
    product = dot(residual, direction)
    for _ in range(steps):
        normal_direction = normal(direction)
        curvature = dot(direction, normal_direction)
        if not (curvature > 0 and product > 0):  # solved to rounding, or no data
            break
        length = product / curvature
        solution += length * direction
        residual -= length * normal_direction
        preconditioned = precondition(residual)
        if dot(preconditioned, preconditioned) < tolerance**2 * dot(solution, solution):
            break
        previous = product
        product = dot(residual, preconditioned)
        direction *= product / previous
        direction += preconditioned
        del normal_direction, preconditioned  # a volume needs their memory for the next product
    return solution, residual


def dot(left: Array, right: Array) -> float:
    """Return the real part of the inner product."""
    return float(np.vdot(left, right).real)


def weighted_energy(encoding: Encoding, samples: Array) -> float:
    """Return y^H W y for samples y [coil, readout, sample] and the encoding's weights W."""
    return sum(dot(coil, coil * encoding.weights) for coil in samples)


def predicted_samples(encoding: Encoding, maps: Array, image: Array) -> Array:
    """Return the samples [coil, readout, sample] of an image [*shape] seen through maps [coil, *shape]."""
    batches = encoding.batches(len(maps))
    return np.concatenate(parallel(lambda coils: encoding.forward(maps[coils] * image), batches))


class NormalEquations:
    """The normal equations of SENSE, S^H A^H W A S x = S^H A^H W y.

    A is the encoding and W its density weights. S holds the maps [coil, *shape], and y the samples
    [coil, readout, sample]. `target` [*shape] is the right-hand side, and `energy` is y^H W y.
    """

    def __init__(self, encoding: Encoding, samples: CoilSamples, maps: Array) -> None:
        self._encoding = encoding
        self._maps = maps
        self._batches = encoding.batches(len(maps))
        self._most_cores = most_cores(maps.shape[1:])
        energies: list[float] = []

        def back_project(coils: slice) -> Array:
            some_samples = samples[coils, :]
            energies.append(weighted_energy(encoding, some_samples))
            return self._conjugate_coil_sum(coils, encoding.adjoint(some_samples))

        with encoding.preparing():
            self.target = parallel_sum(back_project, self._batches, self._most_cores).conj()
        self.energy = math.fsum(energies)  # exact, so the order in which the batches ended does not matter

    def normal(self, image: Array, sketch: CoilSketch | None = None) -> Array:
        """Apply the left-hand side to an image [*shape], through all coils or only through the coils of a sketch."""
        scaled = image * sketch.gain if sketch else image

        def through_coils(coils: slice) -> Array:
            return self._conjugate_coil_sum(coils, self._encoding.normal(self._maps[coils] * scaled))

        batches = self._encoding.batches(sketch.n_coils) if sketch else self._batches
        total = parallel_sum(through_coils, batches, self._most_cores)
        if sketch:
            total *= sketch.gain
        return np.conjugate(total, out=total)

    def solve(self, solver: Solver, sketch: CoilSketch | None = None) -> tuple[Array, float]:
        """Return the image [*shape], and the misfit as a share of the samples' weighted norm."""
        image, residual = self._iterate(solver, self.target, sketch)
        return self._finished(solver, image, residual, explained=dot(image, self.target + residual))

    def solve_ending_in_sketch(self, solver: Solver, sketch: CoilSketch) -> tuple[Array, float]:
        """As `solve`, but go on with the sketch once its error in what the image still lacks is tolerable."""
        rough_tolerance = solver.tolerance / SKETCH_ERROR
        image, residual = self._iterate(replace(solver, tolerance=rough_tolerance), self.target)
        explained = dot(image, self.target + residual)
        if np.linalg.norm(solver.precondition(residual)) < rough_tolerance * np.linalg.norm(image):
            change, last_residual = self._iterate(replace(solver, steps=SKETCH_STEPS, tolerance=0), residual, sketch)
            explained += dot(change, residual + last_residual)
            image += change
            residual = last_residual
        return self._finished(solver, image, residual, explained)

    def _iterate(self, solver: Solver, target: Array, sketch: CoilSketch | None = None) -> tuple[Array, Array]:
        """Run conjugate gradients towards a right-hand side [*shape]. Returns the solution and the residual."""

        def regularised_normal(image: Array) -> Array:
            return self.normal(image, sketch) + solver.regulariser(image)

        return conjugate_gradients(
            regularised_normal, target, solver.steps, precondition=solver.precondition, tolerance=solver.tolerance
        )

    def _finished(self, solver: Solver, image: Array, residual: Array, explained: float) -> tuple[Array, float]:
        """Return what `solve` does. The image has lowered the whole cost by `explained`."""
        misfit = self.energy - explained - dot(image, solver.regulariser(image))
        relative_misfit = float(np.sqrt(max(misfit, 0) / self.energy)) if self.energy else 0.0
        # The normal operator is near 1, so one more step of about the right length needs no further product.
        image += 0.9 * solver.precondition(residual)
        return image, relative_misfit

    def _conjugate_coil_sum(self, coils: slice, images: Array) -> Array:
        """Return the conjugate of S^H images, overwriting images [coil, *shape]. The maps then need no copy."""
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
    """Return the image x [*shape] that minimises |A (maps x) - samples|^2 + ridge |x|^2.

    The samples are [coil, readout, sample], and the maps are [coil, *shape].
    """
    solver = Solver(lambda image: ridge * image, precondition, steps, tolerance)
    image, _ = NormalEquations(encoding, samples, maps).solve(solver)
    return image
