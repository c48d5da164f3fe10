"""Holds the readouts of one unfinished frame, and compares them with what the header announces."""

import math
from collections import Counter
from dataclasses import dataclass, replace

from tmussels.mrd.header import Encoding
from tmussels.stream.binning.held import END_FLAGS, FEWEST_SPOKES, HeldReadout
from tmussels.stream.binning.memory import Packer
from tmussels.stream.preprocess.slice_position import same_plane
from tmussels.stream.trajectory.classify import are_curved
from tmussels.stream.trajectory.third_column import MIN_READOUTS_FOR_3D, ThirdColumn, third_column_of_readouts


@dataclass(frozen=True)
class FrameLimits:
    """The size of one frame according to the header's encoding limits."""

    n_lines: int
    last_line: int
    n_partitions: int
    n_averages: int
    n_segments: int
    has_repetitions: bool

    @classmethod
    def of(cls, encoding: Encoding) -> "FrameLimits":
        lines = encoding.limit("kspace_encoding_step_1")
        n_partitions = encoding.limit("kspace_encoding_step_2").count
        return cls(
            n_lines=lines.count,
            last_line=lines.maximum,
            n_partitions=n_partitions if n_partitions > 1 else encoding.encoded.matrix[2],
            n_averages=1 if encoding.diffusion == "average" else encoding.limit("average").count,
            n_segments=1 if encoding.diffusion == "segment" else encoding.limit("segment").count,
            has_repetitions=encoding.limit("repetition").count > 1,
        )

    @property
    def n_loops(self) -> int:
        return self.n_partitions * self.n_averages


class FrameBuffer:
    """The readouts of one unfinished frame. A loop is the run of spokes of one partition and average.

    `start` is the ordinal of the frame's first spoke. `is_single_shot` says that one readout has already proved to be
    a whole frame. The header cannot tell, because Pulseq's headers announce one line for any scan.
    """

    def __init__(self, first: HeldReadout, encoding: Encoding, start: int, is_single_shot: bool) -> None:
        self.readouts: list[HeldReadout] = []
        self.limits = FrameLimits.of(encoding)
        self.start = start
        is_curved = first.marks is not None and are_curved(first.path(2)[None].astype(float))
        self.min_spokes = 1 if is_curved else FEWEST_SPOKES  # the fewest that make a frame
        self.is_single_shot = is_single_shot
        self.plane = first.plane
        self.first_number = first.number
        self.loop_lengths: Counter[tuple[int, float, int]] = Counter()  # by partition, kz and average
        self.n_spokes = 0  # in the longest loop
        self.n_bytes = 0
        self.lines_vary = False  # whether the line counter is in use
        self.highest_line = 0
        self.all_loops_seen = False  # The first loop has come round again, so no new loop will follow.
        self.packer = Packer()
        self.n_dropped = 0  # spokes of each loop that are behind the sliding window
        self.n_sent = 0  # spokes of each loop that have been in a frame of the sliding window

    def add(self, readout: HeldReadout, by_average: bool = True) -> int:
        """Store the readout, set its ordinal, and return the length of its loop."""
        if (
            self.limits.n_partitions > 1
            and len(self.readouts) == MIN_READOUTS_FOR_3D
            and third_column_of_readouts(self.readouts) is ThirdColumn.KZ
        ):
            # In a true 3D scan, the header's matrix along z does not count partitions.
            self.limits = replace(self.limits, n_partitions=1)
        loop = (readout.partition, readout.level, readout.average if by_average else 0)
        length = self.loop_lengths[loop] + 1
        self.loop_lengths[loop] = length
        if length > self.n_spokes:
            self.n_spokes = length
            self.all_loops_seen |= len(self.loop_lengths) > 1
        readout.ordinal = self.start + length - 1
        if length > self.n_dropped:
            self.readouts.append(readout)
            self.lines_vary |= readout.line != self.readouts[0].line
            self.highest_line = max(self.highest_line, readout.line)
            self.n_bytes += readout.size
            self.packer.add(readout)
        return length

    def holds_plane_of(self, readout: HeldReadout) -> bool:
        if readout.plane == self.plane:
            return True
        # Some sequences give each partition its own position, or turn the read direction with the spoke.
        is_other_partition = bool(self.readouts) and readout.partition != self.readouts[0].partition
        return same_plane(self.plane, readout.plane, anywhere=is_other_partition, any_turn=readout.traj is None)

    @property
    def has_end_flag(self) -> bool:
        return bool(self.readouts[-1].flags & END_FLAGS)

    @property
    def is_plausible(self) -> bool:
        """Whether there are enough readouts to believe flags and limits that call the frame complete."""
        return self.n_spokes >= self.min_spokes and (self.n_spokes > 1 or self.is_single_shot)

    @property
    def is_full(self) -> bool:
        """Whether the buffer holds at least what the header announces, in loops of one length."""
        n_loops = len(self.loop_lengths)
        if n_loops < self.limits.n_loops or len(self.readouts) != self.n_spokes * n_loops:
            return False
        return self.is_plausible and (self.n_spokes >= self.limits.n_lines or self._line_counter_ran_out())

    @property
    def matches_header(self) -> bool:
        """Whether the buffer holds exactly what the header announces."""
        return self.n_spokes == self.limits.n_lines and self.is_full

    def _line_counter_ran_out(self) -> bool:
        """Return whether the line counter has reached the header's last line in even steps.

        Accelerated scans and interleaved turns step through the header's lines several at a time.
        """
        lines = [readout.line for readout in self.readouts]
        step = math.gcd(*(line - lines[0] for line in lines))
        is_even = step > 0 and max(lines) - min(lines) == step * (self.n_spokes - 1)
        is_at_end = max(lines) <= self.limits.last_line < max(lines) + step
        return is_even and is_at_end and len({readout.segment for readout in self.readouts}) >= self.limits.n_segments
