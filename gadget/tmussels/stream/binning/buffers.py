"""The readouts of one unfinished frame, and how they compare with what the header announces."""

import math
from collections import Counter
from dataclasses import dataclass, replace

from tmussels.mrd.header import Encoding
from tmussels.stream.binning.held import END_FLAGS, HeldReadout
from tmussels.stream.binning.memory import Packer
from tmussels.stream.preprocess.slice_position import same_plane
from tmussels.stream.trajectory.path_shape import are_curved
from tmussels.stream.trajectory.third_column import TELLING_READOUTS, Third, third_of

FEWEST_SPOKES = 3


@dataclass(frozen=True)
class _Plan:
    """What the header says of one frame."""

    lines: int
    last_line: int
    partitions: int
    averages: int
    segments: int
    repeats: bool

    @classmethod
    def of(cls, encoding: Encoding) -> "_Plan":
        lines, partitions = encoding.limit("kspace_encoding_step_1"), encoding.limit("kspace_encoding_step_2").count
        return cls(
            lines.count,
            lines.maximum,
            partitions if partitions > 1 else encoding.encoded.matrix[2],
            1 if encoding.diffusion == "average" else encoding.limit("average").count,
            1 if encoding.diffusion == "segment" else encoding.limit("segment").count,
            encoding.limit("repetition").count > 1,
        )


def _is_curved(readout: HeldReadout) -> bool:
    return readout.marks is not None and are_curved(readout.path(2)[None].astype(float))


class Buffer:
    """The readouts that wait under one key. A loop is the spokes of one partition and average."""

    def __init__(self, readout: HeldReadout, encoding: Encoding, start: int, single_shots: bool) -> None:
        """`single_shots`: one readout has proved to be a frame. Pulseq's headers announce that of any scan."""
        self.readouts: list[HeldReadout] = []
        self.plan, self.start = _Plan.of(encoding), start
        self.fewest = 1 if _is_curved(readout) else FEWEST_SPOKES  # readouts that make a frame
        self.single_shots = single_shots
        self.plane, self.opened = readout.plane, readout.number
        self.loops: Counter[tuple[int, float, int]] = Counter()
        self.spokes = 0  # in the longest loop
        self.size = 0
        self.lines_vary, self.highest_line = False, 0
        self.loops_known = False  # the first loop came round again, so no new one will follow
        self.packer = Packer()
        self.cut = 0  # spokes of each loop that are behind the window
        self.sent = 0  # spokes of each loop that have been in a frame

    def add(self, readout: HeldReadout, by_average: bool = True) -> int:
        """Take the readout in, and return the length of its loop."""
        if self.plan.partitions > 1 and len(self.readouts) == TELLING_READOUTS and third_of(self.readouts) is Third.KZ:
            self.plan = replace(self.plan, partitions=1)  # the header's matrix along z counts no loop
        loop = (readout.partition, readout.level, readout.average * by_average)
        count = self.loops[loop] = self.loops[loop] + 1
        self.loops_known |= count > self.spokes and len(self.loops) > 1
        self.spokes = max(self.spokes, count)
        readout.ordinal = self.start + count - 1
        if count > self.cut:
            self.readouts.append(readout)
            self.lines_vary |= readout.line != self.readouts[0].line
            self.highest_line = max(self.highest_line, readout.line)
            self.size += readout.size
            self.packer.add(readout)
        return count

    def holds_plane_of(self, readout: HeldReadout) -> bool:
        if readout.plane == self.plane:
            return True
        # Some sequences give each partition its own position, or turn the read direction with the spoke.
        stacked = bool(self.readouts) and readout.partition != self.readouts[0].partition
        return same_plane(self.plane, readout.plane, anywhere=stacked, any_turn=readout.traj is None)

    @property
    def flagged(self) -> bool:
        return bool(self.readouts[-1].flags & END_FLAGS)

    @property
    def is_plausible(self) -> bool:
        """It has so many readouts that flags and limits may be believed when they say that it is complete."""
        return self.spokes >= self.fewest and (self.spokes > 1 or self.single_shots)

    @property
    def full(self) -> bool:
        """It holds all that the header announces, in loops of one length."""
        plan = self.plan
        even = len(self.loops) >= plan.partitions * plan.averages and len(self.readouts) == self.spokes * len(
            self.loops
        )
        return even and self.is_plausible and (self.spokes >= plan.lines or self._counter_ran_out())

    @property
    def as_announced(self) -> bool:
        return self.spokes == self.plan.lines and self.full

    def _counter_ran_out(self) -> bool:
        """Accelerated scans and interleaved turns step through the header's lines several at a time."""
        lines = [readout.line for readout in self.readouts]
        step = math.gcd(*(line - lines[0] for line in lines))
        steady = step > 0 and max(lines) - min(lines) == step * (self.spokes - 1)
        reached = max(lines) <= self.plan.last_line < max(lines) + step
        return steady and reached and len({readout.segment for readout in self.readouts}) >= self.plan.segments
