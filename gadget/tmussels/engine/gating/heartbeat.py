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
MATCHED_SPAN = 0.25  # share of a beat on either side of the middle of the ejection, in which all beats run alike
MATCHING_ROUNDS = 3  # of matching each beat to the mean of all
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
    def of(cls, triggers: Array, times: Array, seen_period: float = np.inf) -> "Beats":
        """Place the readouts at rising `times` between rising `triggers`. Raises CannotGate for too few even beats.

        `seen_period` is the heartbeat's at the centre of k-space, if it shows there.
        """
        first = max(np.searchsorted(triggers, times[0], "right") - 1, 0)
        triggers = triggers[first : np.searchsorted(triggers, times[-1]) + 1]
        lengths = np.diff(triggers)
        if len(lengths) < FEWEST_BEATS:
            raise CannotGate(f"the run holds under {FEWEST_BEATS} whole heartbeats; scan for longer")
        usual = _usual_length(lengths, seen_period)

        # The beats before the first trigger and after the last are taken to be usual ones.
        starts = np.r_[triggers[0] - usual, triggers]
        relative = np.r_[1, lengths / usual, 1]
        is_cut_short = relative < 1 - UNEVEN  # such a beat runs as any other, until the next one breaks in
        is_kept = relative <= 1 + UNEVEN
        is_kept[1:] &= ~is_cut_short[:-1]  # a beat that comes early contracts in another way
        n_even = int((is_kept & ~is_cut_short)[1:-1].sum())
        if n_even < max(FEWEST_BEATS, len(lengths) / 4):
            raise CannotGate(f"only {n_even} of {len(lengths)} heartbeats are of about the same length; check the ECG")

        beat = np.maximum(np.searchsorted(starts, times, "right") - 1, 0)
        since = (times - starts[beat]) / usual
        stretch = (1 - SYSTOLE) / (np.where(is_cut_short, 1, relative)[beat] - SYSTOLE)
        position = np.where(since < SYSTOLE, since, SYSTOLE + stretch * (since - SYSTOLE))
        is_placed = is_kept[beat] & (position >= 0) & (position < 1)
        n_dropped = int((~is_kept[1:-1]).sum())
        return cls(triggers, usual, len(lengths), n_dropped, np.where(is_placed, position, np.nan))

    def phases(self, count: int) -> Array:
        """Each readout's phase [readout] among `count`, or -1."""
        return np.nan_to_num(np.floor(self.position * count), nan=-1).astype(int)

    @property
    def unrest(self) -> Array:
        """Each readout's distance [readout] from mid-diastole, from 0 to 1, and 2 in a dropped beat."""
        return np.nan_to_num(2 * np.abs((self.position - DIASTASIS + 0.5) % 1 - 0.5), nan=2)


def _usual_length(lengths: Array, seen_period: float) -> float:
    """The median of the beats' lengths [beat]. If most triggers were missed, the data tell which beats are single."""
    median = float(np.median(lengths))
    single = lengths[np.abs(lengths / seen_period - 1) <= UNEVEN]
    is_mostly_missed = median > (1 + UNEVEN) * seen_period and len(single) >= FEWEST_BEATS
    return float(np.median(single)) if is_mostly_missed else median


def triggers_of(cycle: Cycle, times: Array) -> Array:
    """Where the R waves must have been, given the heartbeat at the centre of k-space in readouts at `times`.

    The time at which the signal passes half its height also depends on the beat's strength and on its neighbours. So
    each systole is shifted to match the median one, whatever its own level and strength.
    """
    course = cycle.signal + cycle.drift
    offsets = cycle.period * np.linspace(-MATCHED_SPAN, MATCHED_SPAN, 33)
    ejections = cycle.rises.copy()
    is_whole = (ejections + offsets[0] >= times[0]) & (ejections + offsets[-1] <= times[-1])
    for _ in range(MATCHING_ROUNDS):
        systoles = np.interp(ejections[is_whole, None] + offsets, times, course)
        template = np.median(systoles - systoles.mean(1, keepdims=True), 0)
        terms = np.stack([np.ones_like(template), template, np.gradient(template, offsets)], 1)
        _, strengths, leads = np.linalg.lstsq(terms, systoles.T, rcond=None)[0]
        ejections[is_whole] -= leads * strengths / (strengths**2 + 0.1)  # damped for a beat that is unlike the others
    return np.sort(ejections) - EJECTION * cycle.period
