"""Decides where frames end, from the stream's flags, counters and encoding limits.

No single sign can be trusted: flags are missing or early, limits are wrong, and counters wrap. A frame that
ends late is only late, while one that ends early is wrong, so a frame ends at once only when two signs agree.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from tmussels.exceptions import InputError
from tmussels.limits import MAX_OPEN_FRAMES, MIB, buffer_limit
from tmussels.mrd.header import Header
from tmussels.stream.binning.buffers import FrameBuffer
from tmussels.stream.binning.held import (
    COUNTER_RANGE,
    END_FLAGS,
    FEWEST_SAMPLES,
    FEWEST_SPOKES,
    START_FLAGS,
    HeldFrame,
    HeldReadout,
    Key,
)
from tmussels.stream.operator_log import OperatorLog

FrameId = tuple[Key, int]  # a key and a repetition


@dataclass
class _KeyState:
    """What is remembered of the finished frames of one key."""

    n_spokes: int = 0  # in all those frames
    frame_number: int = -1  # of the latest frame
    partition: int | None = None  # the only partition of the latest frame, if that frame was 2D
    untrimmed_lengths: set[int] = field(default_factory=set)  # see `HeldFrame`


def _line_counter_scope(readout: HeldReadout) -> tuple:
    """Return the loop within which a readout's line counter counts. Spectra and single points count separately."""
    readout_type = (readout.traj is None, readout.kept < FEWEST_SAMPLES)
    return readout.partition, readout.level, readout.average, readout.segment, readout_type


class Framer:
    """Sorts imaging readouts into frames, and learns on the way whether the flags and the limits can be trusted."""

    def __init__(self, header: Header, log: OperatorLog) -> None:
        self._header = header
        self._log = log
        self._open: dict[FrameId, FrameBuffer] = {}
        self._latest_opened: dict[Key, FrameId] = {}
        self._states: dict[Key, _KeyState] = {}
        self._serials: Counter[int] = Counter()  # the next `HeldReadout.serial`, by contrast
        self._arrivals: Counter[tuple[int, ...]] = Counter()  # the next `HeldReadout.arrival`, by loop
        self._n_stray_planes = 0  # planes in a row that each had too few readouts for a frame
        self._previous_id: FrameId | None = None  # the frame of the previous readout
        # A readout whose line counter is back at the start. It may be a navigator or the start of a new frame,
        # and the next readout's counter decides.
        self._undecided: HeldReadout | None = None
        self._n_bytes = 0  # in all open frames
        self._flags_are_wrong = False
        self._flagged_length = 0  # readouts in the last frame whose end flag proved right
        self._limits_are_right = False
        self._is_single_shot = False  # A frame of one readout has proved complete.

    def add(self, readout: HeldReadout) -> Iterator[HeldFrame]:
        """Take a readout in, and yield the frames that it completes or shows to be over."""
        frame_id = (readout.key, readout.repetition)
        if self._undecided is not None:
            undecided = self._undecided
            self._undecided = None
            undecided_id = (undecided.key, undecided.repetition)
            goes_on = frame_id == undecided_id and readout.line > self._open[undecided_id].highest_line
            yield from self._accept(undecided_id, undecided, starts_frame=not goes_on)
        buffer = self._open.get(frame_id)
        if buffer is None or not self._starts_new_frame(buffer, readout):
            yield from self._accept(frame_id, readout, starts_frame=False)
        elif buffer.lines_vary and buffer.holds_plane_of(readout) and not (buffer.has_end_flag or buffer.is_full):
            self._undecided = readout
        else:
            yield from self._accept(frame_id, readout, starts_frame=True)

    def flush(self, broken: bool = False) -> Iterator[HeldFrame]:
        """Yield the frames that are open at the end. A `broken` stream gives only frames that look complete."""
        last = self._undecided
        if last is not None:
            yield from self._accept((last.key, last.repetition), last, starts_frame=True)
        for frame_id in sorted(self._open, key=lambda frame_id: self._open[frame_id].readouts[-1].number):
            buffer = self._open[frame_id]
            ends_by_flag = buffer.has_end_flag and len(buffer.loop_lengths) == 1 and not self._flags_are_wrong
            if broken and not buffer.is_full and not ends_by_flag:
                self._warn_of_cut_frame(buffer)
            elif broken and not buffer.has_end_flag and not buffer.matches_header:
                yield from self._close(frame_id, warning="the stream was cut, so this frame may be incomplete")
            else:
                yield from self._close(frame_id)

    def count_about_to_end(self, ended: HeldFrame, latest: HeldReadout) -> int:
        """Count the open frames that are interleaved with `ended`, and are as long as it was before `latest` came."""
        if len(ended.readouts) < 2:
            return 0
        length = len(ended.readouts)
        if ended.readouts[-1] is latest:
            length -= 1
        since = ended.readouts[-2].number
        return sum(
            len(other.readouts) == length and other.readouts[-1].number > since and key != ended.readouts[0].key
            for (key, _), other in self._open.items()
        )

    def _accept(self, frame_id: FrameId, readout: HeldReadout, starts_frame: bool) -> Iterator[HeldFrame]:
        """Close the frames that ended before the readout, store the readout, and close the frames that it ends."""
        buffer = self._open.get(frame_id)
        if starts_frame:
            yield from self._close(frame_id, is_confirmed=True)
        elif buffer is not None and buffer.n_spokes == 1 and buffer.has_end_flag and not buffer.is_plausible:
            self._flags_are_wrong = True
        if frame_id not in self._open:
            for finished in self._finished_before(readout):
                yield from self._close(finished, is_confirmed=True)
        buffer = self._buffer_for(frame_id, readout)
        self._store(buffer, readout)
        self._previous_id = frame_id
        if readout.flags & END_FLAGS:
            yield from self._handle_end_flag(frame_id, buffer)
        elif self._limits_are_right and buffer.matches_header:
            yield from self._close(frame_id)

    def _handle_end_flag(self, frame_id: FrameId, buffer: FrameBuffer) -> Iterator[HeldFrame]:
        """Close a flagged frame if a second sign agrees: the header's limits, or the length of an earlier frame."""
        self._flags_are_wrong |= buffer.n_spokes < buffer.min_spokes
        if self._flags_are_wrong and not buffer.matches_header:
            return
        for finished in self._flagged_alike(buffer):
            yield from self._close(finished, is_confirmed=True)
        if buffer.matches_header:
            # The limits are then also right for the slices and echoes that carry no flag.
            complete = [other_id for other_id, other in self._open.items() if other.matches_header]
            for finished in complete:
                yield from self._close(finished)
        elif len(buffer.readouts) == self._flagged_length or buffer.is_full:
            yield from self._close(frame_id)

    def _buffer_for(self, frame_id: FrameId, readout: HeldReadout) -> FrameBuffer:
        """Return the frame's buffer, which is opened if `readout` is the frame's first."""
        buffer = self._open.get(frame_id)
        if buffer is not None:
            return buffer
        if len(self._open) >= MAX_OPEN_FRAMES:
            raise InputError(
                f"over {MAX_OPEN_FRAMES} frames are unfinished at once; check the readouts' counters, "
                "or set spokes if the repetition counts spokes"
            )
        state = self._states.setdefault(readout.key, _KeyState())
        encoding = self._header.encoding_of(readout.key.encoding)
        buffer = FrameBuffer(readout, encoding, state.n_spokes, self._is_single_shot)
        self._open[frame_id] = buffer
        self._latest_opened[readout.key] = frame_id
        return buffer

    def _store(self, buffer: FrameBuffer, readout: HeldReadout, by_average: bool = True) -> int:
        """Number the readout, add it to the buffer within the memory limit, and return the length of its loop."""
        key = readout.key
        readout.serial = self._serials[key.contrast]
        self._serials[key.contrast] += 1
        average = readout.average if by_average else 0
        loop = (key.encoding, key.slice, key.contrast, key.set, key.weighting, readout.partition, average)
        readout.arrival = self._arrivals[loop]
        self._arrivals[loop] += 1
        self._n_bytes -= buffer.n_bytes
        loop_length = buffer.add(readout, by_average)
        self._n_bytes += buffer.n_bytes
        if self._n_bytes > buffer_limit():
            raise InputError(
                f"unfinished frames hold over {buffer_limit() // MIB} MiB of readouts, the limit on this machine; "
                "set spokes to cut the run into frames"
            )
        return loop_length

    def _starts_new_frame(self, buffer: FrameBuffer, readout: HeldReadout) -> bool:
        """Return whether the plane has moved, the counters are back at the start, or the frame's size is reached."""
        if not buffer.holds_plane_of(readout):
            self._refuse_mixed_planes(buffer)
            return True
        first = buffer.readouts[0]
        if buffer.n_spokes < buffer.min_spokes:
            return False
        is_back_at_start = readout.line == first.line and buffer.lines_vary
        has_no_counters = buffer.limits.has_repetitions and not buffer.lines_vary
        is_size_reached = (has_no_counters or readout.flags & START_FLAGS) and buffer.matches_header
        if is_back_at_start or is_size_reached or (buffer.n_spokes == 1 and self._is_next_shot(buffer, readout)):
            return _line_counter_scope(readout) == _line_counter_scope(first)
        return False

    def _is_next_shot(self, buffer: FrameBuffer, readout: HeldReadout) -> bool:
        """Under a header of one line, tell the next single-shot frame from the next spiral arm of this frame.

        Only arms advance the line counter and rotate the trajectory.
        """
        first = buffer.readouts[0]
        if buffer.is_plausible or buffer.limits.n_lines > 1 or readout.line != first.line:
            return False
        if buffer.has_end_flag or readout.flags & START_FLAGS:
            return True
        may_repeat = buffer.limits.has_repetitions or self._previous_id != (readout.key, readout.repetition)
        return may_repeat and np.array_equal(np.asarray(readout.marks), np.asarray(first.marks))

    def _refuse_mixed_planes(self, ended: FrameBuffer) -> None:
        """Raise InputError if the plane keeps changing before there are enough readouts for a frame."""
        self._n_stray_planes = self._n_stray_planes + 1 if ended.n_spokes < ended.min_spokes else 0
        if self._n_stray_planes > FEWEST_SPOKES:
            raise InputError(
                "readouts of one slice lie in different planes; true 3D needs a trajectory of three columns, "
                "and separate slices need separate slice counters"
            )

    def _finished_before(self, readout: HeldReadout) -> list[FrameId]:
        """Return the frames that are over because `readout` opens a new frame.

        These are the previous readout's frame, if it has the announced size, and the last repetition of the same key.
        """
        same_key_id = self._latest_opened.get(readout.key)
        previous_id = self._previous_id
        finished = []
        if previous_id in self._open and previous_id != same_key_id and self._open[previous_id].matches_header:
            for frame_id, buffer in self._open.items():
                if frame_id[0] == previous_id[0] and buffer.matches_header:
                    finished.append(frame_id)
        if same_key_id in self._open and same_key_id not in finished:
            buffer = self._open[same_key_id]
            if buffer.n_spokes >= buffer.min_spokes:
                finished.append(same_key_id)
        return finished

    def _flagged_alike(self, buffer: FrameBuffer) -> list[FrameId]:
        """Return earlier slices that were flagged at the same length, which shows that the limits are what is wrong."""
        if len(buffer.loop_lengths) > 1 or buffer.limits.n_loops > 1 or not buffer.is_plausible:
            return []
        return [
            frame_id
            for frame_id, other in self._open.items()
            if len(other.readouts) == len(buffer.readouts)
            and other.has_end_flag
            and other.readouts[-1].number < buffer.first_number
            and other.readouts[0].key.slice != buffer.readouts[0].key.slice
        ]

    def _close(self, frame_id: FrameId, is_confirmed: bool = False, warning: str = "") -> Iterator[HeldFrame]:
        """Yield the frame, unless it is too short.

        `is_confirmed` says that later readouts have shown the frame to be over. Such a frame teaches whether the
        flags and the limits are right.
        """
        buffer = self._open.pop(frame_id)
        self._n_bytes -= buffer.n_bytes
        if buffer.n_spokes < buffer.min_spokes:
            self._warn_of_short_frame(buffer)
            return
        if is_confirmed:
            if buffer.n_spokes == 1:
                self._is_single_shot = True
                buffer.is_single_shot = True
            self._flagged_length = len(buffer.readouts) if buffer.has_end_flag else 0
            self._limits_are_right = buffer.matches_header
        key, _ = frame_id
        self._states[key].n_spokes += buffer.n_spokes
        buffer.packer.reset()
        yield self._make_frame(buffer.readouts, buffer.start, warning)

    def _make_frame(self, readouts: list[HeldReadout], start: int, warning: str = "") -> HeldFrame:
        """Give the frame its number, which follows the repetition counter and always rises, also when that wraps."""
        state = self._states[readouts[0].key]
        repetition = readouts[0].repetition
        is_new_partition = state.partition not in (None, readouts[-1].partition)
        if is_new_partition and repetition == state.frame_number % COUNTER_RANGE:
            raise InputError(
                "a stack arrived partition by partition under a header that announces one partition, so "
                "the images sent so far are not slices; give the partitions in encodedSpace or encodingLimits"
            )
        partitions = {readout.partition for readout in readouts}
        state.partition = partitions.pop() if len(partitions) == 1 else None
        if state.frame_number < 0:
            state.frame_number = repetition
        else:
            advance = (repetition - state.frame_number) % COUNTER_RANGE
            state.frame_number += advance if 0 < advance < COUNTER_RANGE // 2 else 1
        warnings = (warning,) if warning else ()
        return HeldFrame(
            readouts, state.frame_number, start, warnings=warnings, untrimmed_lengths=state.untrimmed_lengths
        )

    def _warn_of_short_frame(self, buffer: FrameBuffer) -> None:
        self._log.warn_of_frame(
            f"{len(buffer.readouts)} readouts were left out, because a frame needs {FEWEST_SPOKES} spokes; "
            "if the counters or flags are wrong, set spokes"
        )

    def _warn_of_cut_frame(self, buffer: FrameBuffer) -> None:
        self._log.warn_of_frame(
            f"the stream was cut within a frame, whose {len(buffer.readouts)} readouts gave no image"
        )
