"""The readouts of one unfinished frame, and how they compare with what the header announces."""

import math
from collections import Counter
from dataclasses import dataclass

from tmussels.stream.header import Encoding
from tmussels.stream.memory import Packer
from tmussels.stream.messages import Flag
from tmussels.stream.planes import same_plane
from tmussels.stream.rows import Row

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
            encoding.limit("average").count,
            encoding.limit("segment").count,
            encoding.limit("repetition").count > 1,
        )


class Buffer:
    """The readouts that wait under one key. A loop is the spokes of one partition and average."""

    def __init__(self, row: Row, encoding: Encoding, start: int) -> None:
        self.rows: list[Row] = []
        self.plan, self.start = _Plan.of(encoding), start
        self.plane, self.opened = row.plane, row.number
        self.loops: Counter[tuple[int, float, int]] = Counter()
        self.spokes = 0  # in the longest loop
        self.size = 0
        self.lines_vary = False
        self.loops_known = False  # the first loop came round again, so no new one will follow
        self.packer = Packer()
        self.cut = 0  # spokes of each loop that are behind the window
        self.sent = 0  # spokes of each loop that have been in a frame

    def add(self, row: Row, by_average: bool = True) -> int:
        """Take the row in, and return the length of its loop."""
        loop = (row.partition, row.level, row.average * by_average)
        count = self.loops[loop] = self.loops[loop] + 1
        self.loops_known |= count > self.spokes and len(self.loops) > 1
        self.spokes = max(self.spokes, count)
        row.ordinal = self.start + count - 1
        if count > self.cut:
            self.rows.append(row)
            self.lines_vary |= row.line != self.rows[0].line
            self.size += row.size
            self.packer.add(row)
        return count

    def holds_plane_of(self, row: Row) -> bool:
        if row.plane == self.plane:
            return True
        # Some sequences give each partition its own position, or turn the read direction with the spoke.
        stacked = bool(self.rows) and row.partition != self.rows[0].partition
        return same_plane(self.plane, row.plane, anywhere=stacked, any_turn=row.traj is None)

    @property
    def flagged(self) -> bool:
        return bool(self.rows[-1].flags & END_FLAGS)

    @property
    def full(self) -> bool:
        """It holds all that the header announces, in loops of one length."""
        plan = self.plan
        even = len(self.loops) >= plan.partitions * plan.averages and len(self.rows) == self.spokes * len(self.loops)
        return even and self.spokes >= FEWEST_SPOKES and (self.spokes >= plan.lines or self._counter_ran_out())

    @property
    def as_announced(self) -> bool:
        return self.spokes == self.plan.lines and self.full

    def _counter_ran_out(self) -> bool:
        """Accelerated scans and interleaved turns step through the header's lines several at a time."""
        lines = [row.line for row in self.rows]
        step = math.gcd(*(line - lines[0] for line in lines))
        steady = step > 0 and max(lines) - min(lines) == step * (self.spokes - 1)
        reached = max(lines) <= self.plan.last_line < max(lines) + step
        return steady and reached and len({row.segment for row in self.rows}) >= self.plan.segments
