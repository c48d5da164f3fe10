"""Whether a source of error is kept: it must predict data that it was not fitted to."""

from statistics import NormalDist

import numpy as np

from tmussels.engine.algorithms.sense import sense
from tmussels.engine.data import Array
from tmussels.engine.operators.encoding import Encoding, WeightedData
from tmussels.engine.operators.grid import Grid
from tmussels.engine.operators.phase_maps import PhaseMaps

FALSE_ALARMS = 1e-3  # how often chance alone may pass
STANDARD_ERRORS = NormalDist().inv_cdf(1 - FALSE_ALARMS)


def is_significant(gains: Array) -> bool:
    """Whether a candidate lowers a cost by more than chance does, from its gains [part] in independent parts.

    Under chance each gain is as likely to be a loss, so their sum is held against the root of their squares.
    """
    return bool(gains.sum() > STANDARD_ERRORS * np.linalg.norm(gains))


def chance_limit(count: float) -> float:
    """What chance leaves of a sum of so many squared unit errors (Wilson and Hilferty, Proc Natl Acad Sci 1931)."""
    return count * (1 - 2 / (9 * count) + STANDARD_ERRORS * (2 / (9 * count)) ** 0.5) ** 3


def lowers_error(before: float, after: float, least_gain: float, count: float = float("inf")) -> bool:
    """Whether a squared error over `count` values falls by the share `least_gain`, and by more than chance gives."""
    return after < before * min(1 - least_gain, 1 / (1 + 18 / count))


def held_out_error(readouts: WeightedData, held_out: Array, maps: Array, grid: Grid, phases: PhaseMaps | None) -> float:
    """How badly the image from the other readouts predicts those that held_out [readout] marks."""
    inner = readouts.inner(grid, 0.7)
    known, unknown = inner.subset(~held_out), inner.subset(held_out)
    seen, unseen = (None if phases is None else phases.subset(rows) for rows in (~held_out, held_out))
    image = sense(
        Encoding(known.k, known.weights, grid, seen), known.samples, maps, ridge=1e-3, steps=8, tolerance=2e-4
    )
    return Encoding(unknown.k, unknown.weights, grid, unseen).misfit(maps * image, unknown.samples)
