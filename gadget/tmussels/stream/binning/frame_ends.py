"""Where frames end.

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
from tmussels.stream.binning.buffers import FEWEST_SPOKES, Buffer
from tmussels.stream.binning.held import (
    COUNTER_RANGE,
    END_FLAGS,
    FEWEST_SAMPLES,
    START_FLAGS,
    HeldFrame,
    HeldReadout,
    Key,
)
from tmussels.stream.operator_log import OperatorLog


@dataclass
class _History:
    """What earlier frames under one key leave behind."""

    spokes: int = 0
    number: int = -1
    partition: int | None = None  # the only one, if the last frame was 2D
    plain: set[int] = field(default_factory=set)  # see `HeldFrame`


def _loop_of(readout: HeldReadout) -> tuple:
    """What its line counter counts within. Spectra and single points have counters of their own."""
    form = readout.traj is None, readout.kept < FEWEST_SAMPLES
    return readout.partition, readout.level, readout.average, readout.segment, form


class Framer:
    """Sorts imaging readouts into frames, by the stream's own signs."""

    def __init__(self, header: Header, notes: OperatorLog) -> None:
        self._header, self._notes = header, notes
        self._open: dict[tuple[Key, int], Buffer] = {}
        self._latest: dict[Key, tuple[Key, int]] = {}
        self._histories: dict[Key, _History] = {}
        self._serials: Counter[int] = Counter()
        self._arrivals: Counter[tuple[int, ...]] = Counter()
        self._strays = 0  # readouts in a row that each lay in a plane of their own
        self._previous: tuple[Key, int] | None = None
        # Its line counter is back at the start, as a navigator's may be; the next readout's shows whether to go on.
        self._doubtful: HeldReadout | None = None
        self._size = 0
        self._flags_are_wrong = False
        self._flagged_length = 0  # readouts in the last frame whose end flag proved right
        self._limits_are_right = False
        self._single_shots = False  # a frame of one readout has proved complete

    def add(self, readout: HeldReadout) -> Iterator[HeldFrame]:
        """The frames that this readout completes or shows to be over."""
        place = (readout.key, readout.repetition)
        if (doubtful := self._doubtful) is not None:
            self._doubtful, own = None, (doubtful.key, doubtful.repetition)
            yield from self._take(own, doubtful, anew=place != own or readout.line <= self._open[own].highest_line)
        buffer = self._open.get(place)
        anew = buffer is not None and self._starts_anew(buffer, readout)
        if (
            anew
            and buffer
            and buffer.lines_vary
            and buffer.holds_plane_of(readout)
            and not (buffer.flagged or buffer.full)
        ):
            self._doubtful = readout
        else:
            yield from self._take(place, readout, anew)

    def _take(self, place: tuple[Key, int], readout: HeldReadout, anew: bool) -> Iterator[HeldFrame]:
        buffer = self._open.get(place)
        if anew:
            yield from self._close(place, proven=True)
        elif buffer is not None and buffer.spokes == 1 and buffer.flagged and not buffer.is_plausible:
            self._flags_are_wrong = True
        if place not in self._open:
            for finished in self._finished_before(readout):
                yield from self._close(finished, proven=True)
        buffer = self._buffer(place, readout)
        self._count(buffer, readout)
        self._previous = place
        if readout.flags & END_FLAGS:
            self._flags_are_wrong |= buffer.spokes < buffer.fewest
            if self._flags_are_wrong and not buffer.as_announced:
                return
            for finished in self._finished_alike(buffer):
                yield from self._close(finished, proven=True)
            if buffer.as_announced:  # then the limits are right for the slices and echoes that carry no flag too
                for finished in [other for other, held in self._open.items() if held.as_announced]:
                    yield from self._close(finished)
            elif len(buffer.readouts) == self._flagged_length or buffer.full:
                yield from self._close(place)
        elif self._limits_are_right and buffer.as_announced:
            yield from self._close(place)

    def flush(self, broken: bool = False) -> Iterator[HeldFrame]:
        """What is left at the end. Of a `broken` stream, only the frames that show no sign of being incomplete."""
        if last := self._doubtful:
            yield from self._take((last.key, last.repetition), last, anew=True)
        for place in sorted(self._open, key=lambda place: self._open[place].readouts[-1].number):
            buffer = self._open[place]
            if not broken or buffer.full or (buffer.flagged and len(buffer.loops) == 1 and not self._flags_are_wrong):
                unsure = broken and not buffer.flagged and not buffer.as_announced
                yield from self._close(place, warning="the stream was cut, so this frame may be incomplete" * unsure)
            else:
                self._notes.warn_of_frame(
                    f"the stream was cut within a frame, whose {len(buffer.readouts)} readouts gave no image"
                )

    def about_to_end(self, ended: HeldFrame, latest: HeldReadout) -> int:
        """How many open frames were read in turn with one that has ended, and are as far on as it was just before."""
        if len(ended.readouts) < 2:
            return 0
        count, since = len(ended.readouts) - (ended.readouts[-1] is latest), ended.readouts[-2].number
        return sum(
            len(other.readouts) == count and other.readouts[-1].number > since and place[0] != ended.readouts[0].key
            for place, other in self._open.items()
        )

    def _buffer(self, place: tuple[Key, int], readout: HeldReadout) -> Buffer:
        if (buffer := self._open.get(place)) is None:
            if len(self._open) >= MAX_OPEN_FRAMES:
                raise InputError(
                    f"over {MAX_OPEN_FRAMES} frames are unfinished at once; check the readouts' counters, "
                    "or set spokes if the repetition counts spokes"
                )
            history = self._histories.setdefault(readout.key, _History())
            encoding = self._header.encoding_of(readout.key.encoding)
            buffer = self._open[place] = Buffer(readout, encoding, history.spokes, self._single_shots)
            self._latest[readout.key] = place
        return buffer

    def _count(self, buffer: Buffer, readout: HeldReadout, by_average: bool = True) -> int:
        readout.serial = self._serials[readout.key.contrast]
        self._serials[readout.key.contrast] += 1
        loop = (
            readout.key.encoding,
            readout.key.slice,
            readout.key.contrast,
            readout.key.set,
            readout.key.weighting,
            readout.partition,
            readout.average * by_average,
        )
        readout.arrival = self._arrivals[loop]
        self._arrivals[loop] += 1
        self._size -= buffer.size
        count = buffer.add(readout, by_average)
        self._size += buffer.size
        if self._size > buffer_limit():
            raise InputError(
                f"unfinished frames hold over {buffer_limit() // MIB} MiB of readouts, the limit on this machine; "
                "set spokes to cut the run into frames"
            )
        return count

    def _starts_anew(self, buffer: Buffer, readout: HeldReadout) -> bool:
        """The plane has moved, the counters are back where the frame began, or only its size can tell."""
        if not buffer.holds_plane_of(readout):
            self._refuse_mixed_planes(buffer)
            return True
        first = buffer.readouts[0]
        if buffer.spokes < buffer.fewest:
            return False
        back = readout.line == first.line and buffer.lines_vary
        uncounted = buffer.plan.repeats and not buffer.lines_vary
        counted_out = (uncounted or readout.flags & START_FLAGS) and buffer.as_announced
        if not (back or counted_out or (buffer.spokes == 1 and self._is_next_shot(buffer, readout))):
            return False
        return _loop_of(readout) == _loop_of(first)

    def _is_next_shot(self, buffer: Buffer, readout: HeldReadout) -> bool:
        """Under a header of one line, the next frame's readout and not the next arm: only arms count and turn."""
        first = buffer.readouts[0]
        if buffer.is_plausible or buffer.plan.lines > 1 or readout.line != first.line:
            return False
        comes_round = buffer.plan.repeats or self._previous != (readout.key, readout.repetition)
        is_flagged = buffer.flagged or bool(readout.flags & START_FLAGS)
        return is_flagged or (comes_round and np.array_equal(np.asarray(readout.marks), np.asarray(first.marks)))

    def _refuse_mixed_planes(self, left: Buffer) -> None:
        self._strays = self._strays + 1 if left.spokes < left.fewest else 0
        if self._strays > FEWEST_SPOKES:
            raise InputError(
                "readouts of one slice lie in different planes; true 3D needs a trajectory of three columns, "
                "and separate slices need separate slice counters"
            )

    def _finished_before(self, readout: HeldReadout) -> list[tuple[Key, int]]:
        """As a frame opens: its key's last repetition, and a frame of the announced size that was just left."""
        earlier, left = self._latest.get(readout.key), self._previous
        finished = []
        if left in self._open and left != earlier and self._open[left].as_announced:
            finished += [place for place, other in self._open.items() if place[0] == left[0] and other.as_announced]
        if (
            earlier in self._open
            and earlier not in finished
            and self._open[earlier].spokes >= self._open[earlier].fewest
        ):
            finished.append(earlier)
        return finished

    def _finished_alike(self, buffer: Buffer) -> list[tuple[Key, int]]:
        """Flagged frames of the same length, from before this one opened: the limits are wrong, not the flags."""
        if len(buffer.loops) > 1 or buffer.plan.partitions * buffer.plan.averages > 1 or not buffer.is_plausible:
            return []
        return [
            place
            for place, other in self._open.items()
            if len(other.readouts) == len(buffer.readouts)
            and other.flagged
            and other.readouts[-1].number < buffer.opened
            if other.readouts[0].key.slice != buffer.readouts[0].key.slice
        ]

    def _close(self, place: tuple[Key, int], proven: bool = False, warning: str = "") -> Iterator[HeldFrame]:
        buffer = self._open.pop(place)
        self._size -= buffer.size
        if buffer.spokes < buffer.fewest:
            self._leave_out(buffer.readouts)
            return
        if proven:
            if buffer.spokes == 1:
                self._single_shots = buffer.single_shots = True
            self._flagged_length = len(buffer.readouts) * buffer.flagged
            self._limits_are_right = buffer.as_announced
        self._histories[place[0]].spokes += buffer.spokes
        buffer.packer.forget()
        yield self._frame(buffer.readouts, buffer.start, warning)

    def _frame(self, readouts: list[HeldReadout], start: int, warning: str = "") -> HeldFrame:
        history, repetition = self._histories[readouts[0].key], readouts[0].repetition
        partitions = {readout.partition for readout in readouts}
        if history.partition not in (None, readouts[-1].partition) and repetition == history.number % COUNTER_RANGE:
            raise InputError(
                "a stack arrived partition by partition under a header that announces one partition, so "
                "the images sent so far are not slices; give the partitions in encodedSpace or encodingLimits"
            )
        history.partition = partitions.pop() if len(partitions) == 1 else None
        ahead = (repetition - history.number) % COUNTER_RANGE
        step = ahead if 0 < ahead < COUNTER_RANGE // 2 else 1
        history.number = repetition if history.number < 0 else history.number + step
        return HeldFrame(readouts, history.number, start, warnings=(warning,) if warning else (), plain=history.plain)

    def _leave_out(self, readouts: list[HeldReadout]) -> None:
        self._notes.warn_of_frame(
            f"{len(readouts)} readouts were left out, because a frame needs {FEWEST_SPOKES} spokes; "
            "if the counters or flags are wrong, set spokes"
        )
