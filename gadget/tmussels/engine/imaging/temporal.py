"""The temporal prior: an undersampled frame starts from the previous image, so still tissue gathers readouts.

The new image is x0 + d, where x0 is the previous image and the change d minimises

    |A (x0 + d) - y|^2 + d^H (R + diag(pull)) d

A is the weighted SENSE operator, y the samples and R the frame's own regulariser. A pixel's pull is strongest where
the pixel has changed least in recent frames, as in a Kalman filter with a diagonal covariance.

Spatial frequencies of x0 that the new samples do not confirm are faded first, and below `LEAST_AGREEMENT` the frame
stands alone. Only earlier frames count, so no image waits. Neighbouring frames share noise, and a sudden change lags a
little; tests/engine/test_past.py bounds that lag. `sampling.base.is_sparse` says which frames get this prior.
"""

from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np

from tmussels.engine.algorithms.sense import CoilSketch, NormalEquations, Operator, Solver, predicted_samples
from tmussels.engine.data import Array
from tmussels.engine.operators.encoding import Encoding
from tmussels.engine.operators.fourier import filter_in_place, power
from tmussels.engine.operators.grid import lengths

CG_STEPS = 3  # of conjugate gradients, while the prior holds
CG_STEPS_AFTER_CHANGE = 5  # once the new samples have contradicted the prior, or show a sudden change
SUDDEN = 4.0  # times the power of the largest recent change. Still edges and a heartbeat reach about 2
N_RINGS = 8  # of k-space, in which the prior is compared with the new samples
FULL_AGREEMENT = 0.75  # the prior's spectrum is kept whole if the new samples show this share of every ring
LEAST_AGREEMENT = 0.45  # if the new samples show less of the outer rings, the frame is solved without the prior
BLUR_PIXELS = 2.0  # standard deviation of the Gaussian that smooths the maps of change
CHANGE_MEMORY = 0.6  # share of the map of changes that is kept from one frame to the next
WEAKEST_PULL = 0.03  # towards the prior, in the 5% of pixels that change most; the data term is about 1
PULL_RANGE = 10  # the strongest pull over the weakest
PRECONDITIONER_POWER = 0.6  # on the prior's variance, whose range the data term narrows; a power of 1 takes more steps
FORGETTING = 0.1  # times the regulariser, taken off the prior in each frame so that unsampled content cannot pile up
SMALL_CHANGE = 0.15  # share of the samples' norm; for a larger change, the error of a coil sketch would show


@dataclass(frozen=True)
class SenseProblem:
    """One frame's regularised SENSE problem."""

    encoding: Encoding
    samples: Array  # [coil, readout, sample]
    energy: float  # of the samples, weighted
    maps: Array  # [coil, *shape]
    sketch: CoilSketch
    regulariser: Operator
    preconditioner: Array  # [*shape], roughly the inverse of the data term plus the regulariser


@dataclass(frozen=True)
class Solution:
    """A frame's image as the solver sees it, which may serve as the next frame's prior."""

    image: Array  # [*shape], on the whole grid and in the phase of the coil maps
    changes: Array | float = 0.0  # [*shape], the mean power of each pixel's recent changes


def solve_with_prior(problem: SenseProblem, prior: Solution) -> tuple[Solution, float] | None:
    """Return the new solution and its relative residual, or None if the samples contradict the prior."""
    encoding = problem.encoding
    regulariser = problem.regulariser
    with encoding.preparing():
        start = prior.image - FORGETTING * regulariser(prior.image)
        predicted = predicted_samples(encoding, problem.maps, start)
        agreement = _agreement_by_ring(encoding, predicted, problem.samples)
    if agreement[N_RINGS // 2 :].mean() < LEAST_AGREEMENT:
        return None

    is_contradicted = agreement.min() < FULL_AGREEMENT
    if is_contradicted:
        _scale_rings_in_place(start, agreement)
        predicted = predicted_samples(encoding, problem.maps, start)

    equations = NormalEquations(encoding, problem.samples - predicted, problem.maps)
    innovation_power = _blurred(power(equations.target))
    is_sudden = innovation_power.max() > SUDDEN * np.max(prior.changes)  # as when a bolus arrives
    variance = _prior_variance(prior, innovation_power)
    pull = WEAKEST_PULL / variance
    preconditioner = variance**PRECONDITIONER_POWER * problem.preconditioner
    solver = Solver(
        lambda step: pull * step + regulariser(step),
        lambda residual: preconditioner * residual,
        CG_STEPS_AFTER_CHANGE if is_contradicted or is_sudden else CG_STEPS,
        0,
    )
    unpredicted_share = (equations.energy / (problem.energy + 1e-30)) ** 0.5
    sketch = problem.sketch if unpredicted_share < SMALL_CHANGE else None
    change, residual = equations.solve(solver, sketch)

    changes = CHANGE_MEMORY * prior.changes + (1 - CHANGE_MEMORY) * _blurred(power(change))
    return Solution(start + change, changes), residual * unpredicted_share


def _prior_variance(prior: Solution, innovation_power: Array) -> Array:
    """Return how free each pixel [*shape] is to change, from 1 / PULL_RANGE to 1.

    The innovation [*shape] is the adjoint image of the part of the samples that the prior does not predict.
    """
    expected_change = prior.changes + innovation_power
    large_change = float(np.quantile(expected_change[::3, ::3], 0.95))
    if innovation_power.max() > np.max(prior.changes):  # a new change has begun
        large_change = max(large_change, 0.3 * float(innovation_power.max()))
    return np.clip(expected_change / (large_change + 1e-30), 1 / PULL_RANGE, 1)


def _agreement_by_ring(encoding: Encoding, predicted: Array, samples: Array) -> Array:
    """Return the share [ring] of the predicted samples [coil, readout, sample] that the measured samples show.

    The share is Re <predicted, samples> / <predicted, predicted>, clipped to the range from 0 to 1. A movement lowers
    the share in the outer rings. A ring with no sample is interpolated from its neighbours.
    """
    frequency = lengths(encoding.k * encoding.grid.pixel[::-1].astype(np.float32))
    rings = _ring_position(frequency).astype(int).clip(max=N_RINGS - 1)

    def sum_by_ring(products: Array) -> Array:
        weighted = products.sum(0) * encoding.weights
        return np.bincount(rings.ravel(), weighted.ravel(), N_RINGS)

    correlation = sum_by_ring((predicted.conj() * samples).real)
    energy = sum_by_ring(power(predicted))
    sampled = np.flatnonzero(energy > 0)
    if not len(sampled):
        return np.zeros(N_RINGS)
    agreement = np.interp(np.arange(N_RINGS), sampled, correlation[sampled] / energy[sampled])
    return agreement.clip(0, 1)


def _scale_rings_in_place(image: Array, gains: Array) -> None:
    """Multiply the spectrum of an image [*shape] by gains [ring], interpolated between the rings' centres."""
    positions = _ring_position(_frequencies(image.shape))
    centres = np.arange(N_RINGS) + 0.5
    filter_in_place(image, np.interp(positions, centres, gains))


def _ring_position(frequency: Array) -> Array:
    """Convert |k| in cycles per pixel to a fractional ring number. The rings are narrowest at the centre."""
    return np.sqrt(2 * frequency) * N_RINGS


def _frequencies(shape: tuple[int, ...]) -> Array:
    """Return |k| [*shape] in cycles per pixel, in FFT order."""
    squares = [np.fft.fftfreq(count).astype(np.float32) ** 2 for count in shape]
    return np.sqrt(reduce(np.add.outer, squares))


@lru_cache(2)
def _blur_spectrum(shape: tuple[int, ...]) -> Array:
    return np.exp(-2 * (np.pi * BLUR_PIXELS * _frequencies(shape)) ** 2)


def _blurred(values: Array) -> Array:
    return np.abs(filter_in_place(values.astype(np.complex64), _blur_spectrum(values.shape)))
