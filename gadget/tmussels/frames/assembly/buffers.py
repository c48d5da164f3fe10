"""The readouts of one unfinished frame, and how they compare with what the header announces."""

import math
from collections import Counter
from dataclasses import dataclass, replace

from tmussels.frames.assembly.held import HeldReadout
from tmussels.frames.assembly.memory import Packer
from tmussels.frames.screening.slice_position import same_plane
from tmussels.frames.trajectory.path_shape import are_curved
from tmussels.mrd.header import Encoding
from tmussels.mrd.messages import Flag

FEWEST_SPOKES = 3
START_FLAGS = Flag.FIRST_IN_SLICE | Flag.FIRST_IN_REPETITION
END_FLAGS = Flag.LAST_IN_SLICE | Flag.LAST_IN_REPETITION | Flag.LAST_IN_MEASUREMENT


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
    traj = readout.traj
    return traj is not None and traj.shape[1] > 1 and are_curved(traj[None, :: len(traj) // 32 + 1, :2].astype(float))


def leave_the_plane(readouts: list[HeldReadout]) -> bool:
    """Whether a third column moves along them, and not alike in all as a density weight does."""
    ends = {
        (one.traj.item(0, 2), one.traj.item(-1, 2))
        for one in readouts
        if one.traj is not None and one.traj.shape[1] > 2
    }
    return len({last - first for first, last in ends}) > len(readouts) // 2


class Buffer:
    """The readouts that wait under one key. A loop is the spokes of one partition and average."""

    def __init__(self, readout: HeldReadout, encoding: Encoding, start: int) -> None:
        self.readouts: list[HeldReadout] = []
        self.plan, self.start = _Plan.of(encoding), start
        self.fewest = 1 if _is_curved(readout) else FEWEST_SPOKES  # readouts that make a frame
        self.plane, self.opened = readout.plane, readout.number
        self.loops: Counter[tuple[int, float, int]] = Counter()
        self.spokes = 0  # in the longest loop
        self.size = 0
        self.lines_vary = False
        self.loops_known = False  # the first loop came round again, so no new one will follow
        self.packer = Packer()
        self.cut = 0  # spokes of each loop that are behind the window
        self.sent = 0  # spokes of each loop that have been in a frame

    def add(self, readout: HeldReadout, by_average: bool = True) -> int:
        """Take the readout in, and return the length of its loop."""
        if self.plan.partitions > 1 and len(self.readouts) == 8 and leave_the_plane(self.readouts):
            self.plan = replace(self.plan, partitions=1)  # the header's matrix along z counts no loop
        loop = (readout.partition, readout.level, readout.average * by_average)
        count = self.loops[loop] = self.loops[loop] + 1
        self.loops_known |= count > self.spokes and len(self.loops) > 1
        self.spokes = max(self.spokes, count)
        readout.ordinal = self.start + count - 1
        if count > self.cut:
            self.readouts.append(readout)
            self.lines_vary |= readout.line != self.readouts[0].line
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
    def full(self) -> bool:
        """It holds all that the header announces, in loops of one length."""
        plan = self.plan
        even = len(self.loops) >= plan.partitions * plan.averages and len(self.readouts) == self.spokes * len(
            self.loops
        )
        return even and self.spokes >= self.fewest and (self.spokes >= plan.lines or self._counter_ran_out())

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
