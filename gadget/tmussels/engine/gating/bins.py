"""The bins of a gated run."""

from dataclasses import dataclass

import numpy as np

Array = np.ndarray

STILL_SHARE = 0.3  # of the readouts, on which the gradients' errors are found
FEWEST_STILL = 128  # readouts, if the run has so many


class CannotGate(Exception):
    """The run is imaged as if no gating were asked for. The message says why, in words for the operator."""


@dataclass(frozen=True, eq=False)
class Bins:
    """Which image each readout belongs to. A readout whose phase is -1 belongs to none."""

    state: Array  # [readout], the breathing state, from end-expiration on
    phase: Array  # [readout], the cardiac phase, from the R wave on
    unrest: Array  # [readout], on any scale; least where the body rests, at end-expiration and in diastole
    shape: tuple[int, int]  # (states, phases) that are solved for
    n_wanted_states: int  # the first states, whose images are wanted; the others only support these

    @property
    def n_images(self) -> int:
        return self.n_wanted_states * self.shape[1]

    def members(self, n_readouts: int) -> list[Array]:
        """The indices of the readouts in each bin, with the phase as the inner loop.

        With more readouts than the bins know of, those are a stack's partitions, one after another.
        """
        is_in = ((self.state == state) & (self.phase == phase) for state, phase in np.ndindex(self.shape))
        return [np.flatnonzero(np.resize(of_bin, n_readouts)) for of_bin in is_in]

    def stillest(self) -> Array:
        """The rising indices of readouts that see nearly one body. Movement in the others would hide a GIRF."""
        count = max(round(STILL_SHARE * len(self.unrest)), FEWEST_STILL)
        return np.sort(np.argsort(self.unrest, kind="stable")[:count])


@dataclass(frozen=True, eq=False)
class GatingRecord:
    """What the report says of one rhythm by which a run was gated."""

    rhythm: str  # "cardiac" or "breathing"
    source: str  # "time stamps", "ECG" or "centre of k-space"
    n_bins: int
    n_cycles: int  # whole beats or breaths
    n_dropped: int  # beats of another length than the usual
    period: float  # the median cycle, in the unit of `times`
    times: Array  # [readout], rising; seconds if `is_timed`, and else counts of readouts
    is_timed: bool
    signal: Array  # [readout], from the centre of k-space, on any scale
    bins: Array  # [readout], or -1
    triggers: Array  # [trigger], in the unit of `times`; empty for breathing
