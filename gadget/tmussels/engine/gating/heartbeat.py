"""From triggers to cardiac phases: where each readout lies in one mean beat."""

from dataclasses import dataclass

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.gating.bins import CannotGate
from tmussels.engine.gating.cycles import Cycle

SYSTOLE = 0.35  # share of the usual beat that keeps its length; diastole takes up a beat's difference
UNEVEN = 0.2  # share by which a beat may differ from the median, and be kept
FEWEST_BEATS = 2  # whole and kept
EJECTION = 0.2  # share of a beat from the R wave to the middle of the ejection
DIASTASIS = 0.75  # share of a beat at which the heart is stillest


@dataclass(frozen=True, eq=False)
class Beats:
    """The heartbeats of one run."""

    triggers: Array  # [trigger], the times of the R waves
    usual: float  # the median length of a beat
    n_whole: int
    n_dropped: int
    position: Array  # [readout], from 0 to 1 in the mean beat; NaN in a dropped beat

    @classmethod
    def of(cls, triggers: Array, times: Array) -> "Beats":
        """Place the readouts at rising `times` between rising `triggers`. Raises CannotGate for too few even beats."""
        first = max(np.searchsorted(triggers, times[0], "right") - 1, 0)
        triggers = triggers[first : np.searchsorted(triggers, times[-1]) + 1]
        lengths = np.diff(triggers)
        if len(lengths) < FEWEST_BEATS:
            raise CannotGate(f"the run holds under {FEWEST_BEATS} whole heartbeats")
        usual = float(np.median(lengths))

        # The beats before the first trigger and after the last are taken to be usual ones.
        starts = np.r_[triggers[0] - usual, triggers]
        relative = np.r_[1, lengths / usual, 1]
        is_kept = np.abs(relative - 1) <= UNEVEN
        is_kept[1:] &= relative[:-1] >= 1 - UNEVEN  # a beat that comes early contracts in another way
        n_kept = int(is_kept[1:-1].sum())
        if n_kept < max(FEWEST_BEATS, len(lengths) / 4):
            raise CannotGate(f"only {n_kept} of {len(lengths)} heartbeats are of about the same length")

        beat = np.maximum(np.searchsorted(starts, times, "right") - 1, 0)
        since = (times - starts[beat]) / usual
        stretch = (1 - SYSTOLE) / np.maximum(relative[beat] - SYSTOLE, 0.1)
        position = np.where(since < SYSTOLE, since, SYSTOLE + stretch * (since - SYSTOLE))
        is_placed = is_kept[beat] & (position >= 0) & (position < 1)
        return cls(triggers, usual, len(lengths), len(lengths) - n_kept, np.where(is_placed, position, np.nan))

    def phases(self, count: int) -> Array:
        """Each readout's phase [readout] among `count`, or -1."""
        return np.nan_to_num(np.floor(self.position * count), nan=-1).astype(int)

    @property
    def unrest(self) -> Array:
        """Each readout's distance [readout] from mid-diastole, from 0 to 1, and 2 in a dropped beat."""
        return np.nan_to_num(2 * np.abs((self.position - DIASTASIS + 0.5) % 1 - 0.5), nan=2)


def triggers_of(cycle: Cycle) -> Array:
    """Where the R waves must have been, given the heartbeat at the centre of k-space."""
    return cycle.rises - EJECTION * cycle.period
