"""Where frames end.

No single sign can be trusted: flags are missing or early, limits are wrong, and counters wrap. A frame that
ends late is only late, while one that ends early is wrong, so a frame ends at once only when two signs agree.
"""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from tmussels.errors import InputError
from tmussels.settings import Settings
from tmussels.stream.header import Encoding, Header
from tmussels.stream.limits import MAX_OPEN_FRAMES, buffer_limit
from tmussels.stream.messages import Flag
from tmussels.stream.notes import Notes
from tmussels.stream.rows import Batch, Key, Packer, Row, same_plane

FEWEST_SPOKES = 3
_END_FLAGS = Flag.LAST_IN_SLICE | Flag.LAST_IN_REPETITION | Flag.LAST_IN_MEASUREMENT


@dataclass(frozen=True)
class _Plan:
    """What the header says of one frame."""

    lines: int
    last_line: int
    partitions: int
    averages: int
    segments: int

    @classmethod
    def of(cls, encoding: Encoding) -> "_Plan":
        lines, partitions = encoding.limit("kspace_encoding_step_1"), encoding.limit("kspace_encoding_step_2").count
        return cls(
            lines.count,
            lines.maximum,
            partitions if partitions > 1 else encoding.encoded.matrix[2],
            encoding.limit("average").count,
            encoding.limit("segment").count,
        )


@dataclass
class _History:
    """What earlier frames under one key leave behind."""

    spokes: int = 0
    number: int = -1
    partition: int | None = None  # the only one, if the last frame was 2D


class _Buffer:
    """The readouts that wait under one key. A loop is the spokes of one partition and average."""

    def __init__(self, row: Row, plan: _Plan, start: int) -> None:
        self.rows: list[Row] = []
        self.plan, self.start = plan, start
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
        return bool(self.rows[-1].flags & _END_FLAGS)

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


class Framer:
    """Sorts imaging readouts into frames, by the stream's own signs."""

    def __init__(self, header: Header, notes: Notes) -> None:
        self._header, self._notes = header, notes
        self._open: dict[tuple[Key, int], _Buffer] = {}
        self._latest: dict[Key, tuple[Key, int]] = {}
        self._histories: dict[Key, _History] = {}
        self._serials: Counter[int] = Counter()
        self._previous: tuple[Key, int] | None = None
        self._size = 0
        self._flags_are_wrong = False
        self._flagged_length = 0  # readouts in the last frame whose end flag proved right
        self._limits_are_right = False

    def add(self, row: Row) -> Iterator[Batch]:
        """The frames that this readout completes or shows to be over."""
        place = (row.key, row.repetition)
        buffer = self._open.get(place)
        if buffer is not None and self._starts_anew(buffer, row):
            yield from self._close(place, proven=True)
        if place not in self._open:
            for finished in self._finished_before(row):
                yield from self._close(finished, proven=True)
        buffer = self._take(place, row)
        self._previous = place
        if row.flags & _END_FLAGS:
            self._flags_are_wrong |= buffer.spokes < FEWEST_SPOKES
            if self._flags_are_wrong and not buffer.as_announced:
                return
            for finished in self._finished_alike(buffer):
                yield from self._close(finished, proven=True)
            if len(buffer.rows) == self._flagged_length or buffer.full:
                yield from self._close(place)
        elif self._limits_are_right and buffer.as_announced:
            yield from self._close(place)

    def flush(self, broken: bool = False) -> Iterator[Batch]:
        """What is left at the end. Of a `broken` stream, only the frames that show no sign of being incomplete."""
        for place in sorted(self._open, key=lambda place: self._open[place].rows[-1].number):
            buffer = self._open[place]
            if not broken or buffer.full or (buffer.flagged and len(buffer.loops) == 1 and not self._flags_are_wrong):
                unsure = broken and not buffer.flagged and not buffer.as_announced
                yield from self._close(place, warning="the stream was cut, so this frame may be incomplete" * unsure)
            else:
                self._notes.warn(f"the stream was cut within a frame, whose {len(buffer.rows)} readouts gave no image")

    def _take(self, place: tuple[Key, int], row: Row) -> _Buffer:
        buffer = self._buffer(place, row)
        self._count(buffer, row)
        return buffer

    def _buffer(self, place: tuple[Key, int], row: Row) -> _Buffer:
        if (buffer := self._open.get(place)) is None:
            if len(self._open) >= MAX_OPEN_FRAMES:
                raise InputError(
                    f"over {MAX_OPEN_FRAMES} frames are unfinished at once; check the readouts' counters, "
                    "or set spokes if the repetition counts spokes"
                )
            history = self._histories.setdefault(row.key, _History())
            buffer = self._open[place] = _Buffer(
                row, _Plan.of(self._header.encoding_of(row.key.encoding)), history.spokes
            )
            self._latest[row.key] = place
        return buffer

    def _count(self, buffer: _Buffer, row: Row, by_average: bool = True) -> int:
        row.serial = self._serials[row.key.contrast]
        self._serials[row.key.contrast] += 1
        self._size -= buffer.size
        count = buffer.add(row, by_average)
        self._size += buffer.size
        if self._size > buffer_limit():
            raise InputError(
                f"unfinished frames hold over {buffer_limit() >> 20} MiB of readouts, the limit on this machine; "
                "set spokes to cut the run into frames"
            )
        return count

    def _starts_anew(self, buffer: _Buffer, row: Row) -> bool:
        """The plane has moved, or the counters are back where the frame began."""
        if not buffer.holds_plane_of(row):
            _refuse_mixed_planes(buffer)
            return True
        first = buffer.rows[0]
        if row.line != first.line or buffer.spokes < FEWEST_SPOKES:
            return False
        back = all(getattr(row, name) == getattr(first, name) for name in ("partition", "level", "average", "segment"))
        return back and buffer.lines_vary

    def _finished_before(self, row: Row) -> list[tuple[Key, int]]:
        """As a frame opens: its key's last repetition, and a frame of the announced size that was just left."""
        earlier, left = self._latest.get(row.key), self._previous
        finished = []
        if left in self._open and left != earlier and self._open[left].as_announced:
            finished += [place for place, other in self._open.items() if place[0] == left[0] and other.as_announced]
        if earlier in self._open and earlier not in finished and self._open[earlier].spokes >= FEWEST_SPOKES:
            finished.append(earlier)
        return finished

    def _finished_alike(self, buffer: _Buffer) -> list[tuple[Key, int]]:
        """Flagged frames of the same length, from before this one opened: the limits are wrong, not the flags."""
        if len(buffer.loops) > 1 or buffer.plan.partitions * buffer.plan.averages > 1:
            return []
        return [
            place
            for place, other in self._open.items()
            if len(other.rows) == len(buffer.rows) and other.flagged and other.rows[-1].number < buffer.opened
            if other.rows[0].key.slice != buffer.rows[0].key.slice
        ]

    def _close(self, place: tuple[Key, int], proven: bool = False, warning: str = "") -> Iterator[Batch]:
        buffer = self._open.pop(place)
        self._size -= buffer.size
        if buffer.spokes < FEWEST_SPOKES:
            self._leave_out(buffer.rows)
            return
        if proven:
            self._flagged_length = len(buffer.rows) * buffer.flagged
            self._limits_are_right = buffer.as_announced
        history = self._histories[place[0]]
        start, history.spokes = history.spokes, history.spokes + buffer.spokes
        for row in buffer.rows if start != buffer.start else ():  # repetitions that took turns
            row.ordinal += start - buffer.start
        buffer.packer.forget()
        yield self._batch(buffer.rows, start, warning)

    def _batch(self, rows: list[Row], start: int, warning: str = "") -> Batch:
        history, repetition = self._histories[rows[0].key], rows[0].repetition
        partitions = {row.partition for row in rows}
        if history.partition not in (None, rows[-1].partition) and repetition == history.number % 65536:
            raise InputError(
                "a stack of stars arrived partition by partition under a header that announces one partition, so "
                "the images sent so far are not slices; give the partitions in encodedSpace or encodingLimits"
            )
        history.partition = partitions.pop() if len(partitions) == 1 else None
        ahead = (repetition - history.number) % 65536  # the counter wraps
        history.number = repetition if history.number < 0 else history.number + (ahead if 0 < ahead < 32768 else 1)
        return Batch(rows, history.number, start, warnings=(warning,) if warning else ())

    def _leave_out(self, rows: list[Row]) -> None:
        self._notes.warn(
            f"{len(rows)} readouts were left out, because a frame needs {FEWEST_SPOKES} spokes; "
            "if the counters or flags are wrong, set spokes"
        )


class Cutter(Framer):
    """Cuts a continuous run into frames of `spokes`, `stride` apart, whatever flags and repetitions say."""

    def __init__(self, header: Header, notes: Notes, spokes: int, stride: int) -> None:
        super().__init__(header, notes)
        self._spokes, self._stride = spokes, stride

    def add(self, row: Row) -> Iterator[Batch]:
        place = (row.key, 0)
        if place in self._open and not self._open[place].holds_plane_of(row):
            _refuse_mixed_planes(self._open[place])
            yield from self._finish(place)
        buffer = self._buffer(place, row)
        count = self._count(buffer, row, by_average=buffer.plan.averages > 1)
        announced = len(buffer.loops) >= buffer.plan.partitions * buffer.plan.averages
        if count >= buffer.cut + self._spokes and (announced or (buffer.loops_known and buffer.plan.averages == 1)):
            yield from self._whole_frames(buffer)
        elif len(buffer.loops) > 1 and count == 1 and buffer.sent:
            self._batch([row], buffer.start)  # a partition that comes after frames were cut without it is refused

    def flush(self, broken: bool = False) -> Iterator[Batch]:
        for place in list(self._open):
            if broken and (rows := self._open[place].rows):
                self._notes.warn(f"the stream was cut within a frame, whose {len(rows)} readouts gave no image")
            else:
                yield from self._finish(place)

    def _whole_frames(self, buffer: _Buffer) -> Iterator[Batch]:
        while min(buffer.loops.values()) >= buffer.cut + self._spokes:
            yield self._window(buffer)

    def _finish(self, place: tuple[Key, int]) -> Iterator[Batch]:
        buffer = self._open[place]
        while buffer.spokes >= buffer.cut + self._spokes:
            yield self._window(buffer)
        left = buffer.spokes - buffer.cut
        if buffer.sent and self._stride < self._spokes:
            if buffer.spokes > buffer.sent:
                self._notes.tell(f"the last {buffer.spokes - buffer.sent} spokes are fewer than a stride")
        elif left >= FEWEST_SPOKES:
            yield self._window(buffer, f"this frame has only {left} of {self._spokes} spokes")
        elif left > 0:
            self._leave_out(buffer.rows)
        self._size -= buffer.size
        self._histories[place[0]].spokes += buffer.spokes
        del self._open[place]

    def _window(self, buffer: _Buffer, warning: str = "") -> Batch:
        start = buffer.start + buffer.cut
        batch = self._batch([row for row in buffer.rows if row.ordinal < start + self._spokes], start, warning)
        batch.repeated_below, batch.kept_from = buffer.start + buffer.sent, start + self._stride
        buffer.sent, buffer.cut = buffer.cut + self._spokes, buffer.cut + self._stride
        buffer.rows = [row for row in buffer.rows if row.ordinal >= start + self._stride]
        buffer.packer.forget()
        self._size -= buffer.size
        buffer.size = sum(row.size for row in buffer.rows)
        self._size += buffer.size
        return batch


def _refuse_mixed_planes(buffer: _Buffer) -> None:
    if buffer.spokes < FEWEST_SPOKES:
        raise InputError(
            "readouts of one slice lie in different planes; true 3D radial is not supported, "
            "and separate slices need separate slice counters"
        )


def make_framer(header: Header, settings: Settings, notes: Notes) -> Framer:
    if header.encoding.is_epi or not (settings.spokes or settings.stride):
        return Framer(header, notes)
    spokes = settings.spokes or header.encoding.limit("kspace_encoding_step_1").count
    if not settings.spokes and spokes < FEWEST_SPOKES:
        raise InputError("stride needs the length of a frame, which the header does not give; set spokes")
    return Cutter(header, notes, spokes, settings.stride or spokes)
