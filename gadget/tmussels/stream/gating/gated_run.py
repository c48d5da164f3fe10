"""The counters of a gated run's images and readouts: `repetition` for the breathing state, and `phase`."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tmussels.engine.gating.bins import Bins, GatingRecord
from tmussels.mrd.messages import READOUT_HEAD
from tmussels.stream.binning.held import HeldFrame, HeldReadout
from tmussels.stream.gating.clock import TICK, Clock


@dataclass(frozen=True, eq=False)
class GatedRun:
    """One slice's run, with its spokes in the order of time."""

    bins: Bins
    records: tuple[GatingRecord, ...]  # one for each rhythm that was followed
    spokes: Sequence[HeldReadout]  # the first readout of each
    readouts: Sequence[HeldReadout]  # all

    def held_for(self, index: int, run: HeldFrame) -> HeldFrame:
        """The frame from which the header of image `index` is made. The phase is the inner loop."""
        state, phase = divmod(index, self.bins.shape[1])
        first = copy.copy(self.spokes[0])
        first.key = first.key._replace(phase=phase)
        head = np.frombuffer(bytearray(first.head), READOUT_HEAD)[0]
        head["physiology_time_stamp"][0] = self._trigger_ticks(phase)
        first.head = head.tobytes()
        return replace(run, readouts=[first, *run.readouts[1:]], number=state)

    def counters(self, only_imaged: bool = False) -> Iterator[tuple[int, dict[str, int]]]:
        """Yield each readout's number and its new counters. A readout of no image gets the value after the last."""
        followed = [record.rhythm for record in self.records]
        columns = {}
        if "cardiac" in followed:
            columns["phase"] = np.where(self.bins.phase < 0, self.bins.shape[1], self.bins.phase)
        if "breathing" in followed:
            columns["repetition"] = np.minimum(self.bins.state, self.bins.n_wanted_states)
        is_imaged = (self.bins.phase >= 0) & (self.bins.state < self.bins.n_wanted_states)

        # A stack's other partitions, and navigators, belong with the latest spoke that has begun.
        readouts = [*self.spokes, *self.readouts]
        numbers = np.array([readout.number for readout in readouts])
        order = np.lexsort((numbers, Clock.of(readouts).times))
        spoke_of = np.empty(len(readouts), int)
        spoke_of[order] = np.maximum.accumulate(np.where(order < len(self.spokes), order, 0))
        for readout, spoke in zip(self.readouts, spoke_of[len(self.spokes) :].tolist(), strict=True):
            if only_imaged and not is_imaged[spoke]:
                continue
            counters = {name: int(values[spoke]) for name, values in columns.items()}
            for source in readout.sources():
                yield source.number, counters

    def _trigger_ticks(self, phase: int) -> int:
        """The time from the R wave to the middle of a phase, or 0 if that is not known."""
        for record in self.records:
            if record.rhythm == "cardiac" and record.is_timed:
                return round((phase + 0.5) / record.n_bins * record.period / TICK)
        return 0
