"""Undersampled frames start from the image before them, so that still tissue gathers readouts.

Each pixel is held to its past by how little it has changed lately, as in a Kalman filter with a diagonal covariance.
"""

from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np

from tmussels.engine.algorithms.sense import CoilSketch, NormalEquations, Operator, Solver, predicted_samples
from tmussels.engine.data import Array
from tmussels.engine.operators.encoding import Encoding
from tmussels.engine.operators.fourier import filter_in_place, power
from tmussels.engine.operators.grid import lengths
from tmussels.parallel import ahead

STEPS, MORE_STEPS = 2, 5  # the latter once the past has been contradicted
RINGS = 8
AGREEING = 0.75  # a ring of the last image's spectrum is kept whole if the new readouts show this much of it
USELESS = 0.45  # if they show less of the outer rings, the frame stands alone
BLUR = 2.0  # pixels
MEMORY = 0.6  # of the changes, from one frame to the next
PULL = 0.03  # towards the past, in the twentieth of the pixels that change most; beside a data term of about 1
STILLEST = 10  # times that pull
FORGOTTEN = 0.1  # times the regulariser, in each frame, so that what no readout sees cannot pile up
SMALL_CHANGE = 0.15  # of the samples' norm. What a sketch misses of a larger one would show


@dataclass(frozen=True)
class Problem:
    """One frame's regularised SENSE."""

    encoding: Encoding
    samples: Array  # [coil, readout, sample]
    energy: float  # of the samples, weighted
    maps: Array  # [coil, *shape]
    sketch: CoilSketch
    regulariser: Operator
    inverse: Array  # [*shape], roughly that of the data term and the regulariser


@dataclass(frozen=True)
class Past:
    image: Array  # [*shape], on the canvas and in the phase of the coil maps
    changes: Array | float = 0.0  # [*shape], their recent mean power

    def advanced(self, problem: Problem) -> tuple["Past", float] | None:
        """The next image and its residual, or None if this one is no help."""
        encoding, samples, maps, regulariser = problem.encoding, problem.samples, problem.maps, problem.regulariser
        prepared = ahead(encoding.prepare)
        start, steps = self.image - FORGOTTEN * regulariser(self.image), STEPS
        predicted = predicted_samples(encoding, maps, start)
        shares = _confirmed(encoding, predicted, samples)
        prepared.result()
        if shares[RINGS // 2 :].mean() < USELESS:
            return None
        if shares.min() < AGREEING:
            filter_in_place(start, np.interp(_ring(_frequencies(start.shape)), np.arange(RINGS) + 0.5, shares))
            predicted, steps = predicted_samples(encoding, maps, start), MORE_STEPS
        equations = NormalEquations(encoding, samples - predicted, maps)
        innovation = _blurred(power(equations.target))
        expected = self.changes + innovation
        usual = float(np.quantile(expected[::3, ::3], 0.95))
        if innovation.max() > np.max(self.changes):  # something has begun, as when a bolus arrives
            usual, steps = max(usual, 0.3 * float(innovation.max())), MORE_STEPS
        freedom = np.clip(expected / (usual + 1e-30), 1 / STILLEST, 1)
        pull, scaling = PULL / freedom, freedom * problem.inverse
        solver = Solver(lambda step: pull * step + regulariser(step), lambda left: scaling * left, steps, 0)
        unpredicted = (equations.energy / (problem.energy + 1e-30)) ** 0.5
        change, residual = equations.solve(solver, problem.sketch if unpredicted < SMALL_CHANGE else None)
        changes = MEMORY * self.changes + (1 - MEMORY) * _blurred(power(change))
        return Past(start + change, changes), residual * unpredicted


def _confirmed(encoding: Encoding, predicted: Array, samples: Array) -> Array:
    """The share [ring] of predicted samples [coil, readout, sample] that the measured ones show.

    A movement lowers it for fine detail. A ring with no sample has no say, and follows its neighbours.
    """
    rings = _ring(lengths(encoding.k * encoding.grid.pixel[::-1].astype(np.float32))).astype(int).clip(max=RINGS - 1)
    shown, whole = (
        np.bincount(rings.ravel(), (products.sum(0) * encoding.weights).ravel(), RINGS)
        for products in ((predicted.conj() * samples).real, power(predicted))
    )
    seen = np.flatnonzero(whole > 0)
    return np.interp(np.arange(RINGS), seen, shown[seen] / whole[seen]).clip(0, 1) if len(seen) else np.zeros(RINGS)


def _ring(frequency: Array) -> Array:
    """From |k| in cycles per pixel. Rings are narrowest at the centre."""
    return np.sqrt(2 * frequency) * RINGS


def _frequencies(shape: tuple[int, ...]) -> Array:
    """|k| [*shape] in cycles per pixel, in FFT order."""
    return np.sqrt(reduce(np.add.outer, [np.fft.fftfreq(count).astype(np.float32) ** 2 for count in shape]))


@lru_cache(2)
def _gaussian(shape: tuple[int, ...]) -> Array:
    return np.exp(-2 * (np.pi * BLUR * _frequencies(shape)) ** 2)


def _blurred(values: Array) -> Array:
    return np.abs(filter_in_place(values.astype(np.complex64), _gaussian(values.shape)))
