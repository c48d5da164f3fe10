"""From the breathing at the centre of k-space to states of equal numbers of readouts."""

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.gating.cycles import Cycle

MOST_DRIFT = 0.5  # of the breathing's own size. A smaller drift is the diaphragm's, and a larger one the contrast's


def depth_ranks(cycle: Cycle) -> Array:
    """The share [readout] of all readouts that were acquired nearer to end-expiration, from 0 to below 1."""
    has_moved = cycle.drift.std() < MOST_DRIFT * cycle.size
    depth = cycle.signal + cycle.drift if has_moved else cycle.signal
    return np.argsort(np.argsort(depth, kind="stable")) / len(depth)
