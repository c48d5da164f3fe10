"""Significance tests. An error term is kept only if it helps to predict data that it was not fitted to."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from tmussels.engine.algorithms.sense import sense
from tmussels.engine.data import Array
from tmussels.engine.operators.encoding import Encoding, WeightedData
from tmussels.engine.operators.fourier import power
from tmussels.engine.operators.grid import Grid, lengths
from tmussels.engine.operators.phase_maps import PhaseMaps

FALSE_ALARMS = 1e-3  # the probability that chance alone passes a test
STANDARD_ERRORS = NormalDist().inv_cdf(1 - FALSE_ALARMS)  # the one-sided z-score of that probability
BLOCK_SAMPLES = 4  # along a readout; oversampled neighbours share their error, and so are not independent
ENOUGH_BLOCKS = 64  # with fewer, a gain that shows in only a part of them is not significant
TESTED_KMAX = 0.7  # share of a grid's kmax within which readouts are predicted


@dataclass(frozen=True)
class Candidate:
    """A fitted term, as it did against the model without it, on data that it was not fitted to."""

    gains: Array  # [block], by how much it lowered a cost in each of some 16 or more independent blocks
    effect: float  # the size of the whole gain
    least_effect: float  # the size that the patient's own doing, or anything else that is no such error, can reach
    # The fit itself lies beyond its chi-square. A body of soft edges, such as a lung, shows a gain in too few blocks.
    is_significant_in_fit: bool = False

    @classmethod
    def of_errors(cls, before: Array, after: Array, least_effect: float) -> "Candidate":
        """From squared errors [block]. The effect is the share of their sum that the term removes.

        A block that is empty under either model is left out.
        """
        is_shared = (before > 0) & (after > 0)
        before = before[is_shared]
        after = after[is_shared]
        gains = np.log((before + 1e-30) / (after + 1e-30))
        return cls(gains, 1 - float(after.sum() / (before.sum() + 1e-30)), least_effect)


def accept(candidate: Candidate) -> bool:
    """Whether a term is kept: it must gain more than chance does, and more than the patient can mimic."""
    beats_chance = candidate.is_significant_in_fit or is_significant(candidate.gains)
    return beats_chance and candidate.effect > candidate.least_effect


def is_significant(gains: Array) -> bool:
    """Whether a candidate lowers a cost by more than chance does, from its gains [part] in independent parts.

    Under chance, each gain is as likely to be a loss. The sum of the gains then has a mean of 0, and its standard
    deviation is the root of the sum of their squares.
    """
    return bool(gains.sum() > STANDARD_ERRORS * np.linalg.norm(gains))


def chance_limit(count: float) -> float:
    """The value that chi-squared with `count` degrees of freedom exceeds with the probability `FALSE_ALARMS`.

    The cube root of chi-squared / count is nearly normal (Wilson and Hilferty, Proc Natl Acad Sci 1931).
    """
    variance = 2 / (9 * count)
    mean = 1 - variance
    return count * (mean + STANDARD_ERRORS * variance**0.5) ** 3


def errors_by_block(residual: Array, weights: Array) -> Array:
    """The weighted squared errors [block] of a residual [coil, readout, sample], in short runs of each readout."""
    errors = power(residual).sum(0) * weights
    return np.add.reduceat(errors, np.arange(0, errors.shape[1], BLOCK_SAMPLES), 1, float).ravel()


def enough_folds(k: Array, grid: Grid, n_folds: int) -> list[Array]:
    """Masks [readout] to hold out in turn, each of one readout in `n_folds`, until there are blocks for a decision."""
    n_blocks = _is_tested(k, grid).sum() / BLOCK_SAMPLES
    n_needed = math.ceil(ENOUGH_BLOCKS * n_folds / max(n_blocks, 1))
    folds = (np.arange(len(k)) - n_folds // 2) % n_folds
    return [folds == fold for fold in np.unique(folds)[:n_needed]]


def held_out_errors(data: WeightedData, held_out: Array, maps: Array, grid: Grid, phases: PhaseMaps | None) -> Array:
    """The errors [block] of the readouts that held_out [readout] marks, against a SENSE image of the other readouts.

    The coil maps [coil, *shape] are on `grid`. `phases` is the model under test. Other models of the same readouts
    give the same blocks.
    """
    training = data.inner(grid, TESTED_KMAX).subset(~held_out)
    training_phases = None if phases is None else phases.subset(~held_out)
    encoding = Encoding(training.k, training.weights, grid, training_phases)
    image = sense(encoding, training.samples, maps, ridge=1e-3, steps=8, tolerance=2e-4)

    test = data.subset(held_out)
    test_phases = None if phases is None else phases.subset(held_out)
    encoding = Encoding(test.k, test.weights * _is_tested(test.k, grid), grid, test_phases)
    return errors_by_block(encoding.forward(maps * image) - test.samples, encoding.weights)


def _is_tested(k: Array, grid: Grid) -> Array:
    return np.asarray(lengths(k * (2 * grid.pixel[::-1])) <= TESTED_KMAX)
