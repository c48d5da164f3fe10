"""Where frames end.

No single sign can be trusted: flags are missing or early, limits are wrong, and counters wrap. A frame that
ends late is only late, while one that ends early is wrong, so a frame ends at once only when two signs agree.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from tmussels.exceptions import InputError
from tmussels.frames.assembly.buffers import END_FLAGS, FEWEST_SPOKES, START_FLAGS, Buffer
from tmussels.frames.assembly.held import HeldFrame, HeldReadout, Key
from tmussels.frames.operator_log import OperatorLog
from tmussels.limits import MAX_OPEN_FRAMES, buffer_limit
from tmussels.mrd.header import Header


@dataclass
class _History:
    """What earlier frames under one key leave behind."""

    spokes: int = 0
    number: int = -1
    partition: int | None = None  # the only one, if the last frame was 2D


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
        self._size = 0
        self._flags_are_wrong = False
        self._flagged_length = 0  # readouts in the last frame whose end flag proved right
        self._limits_are_right = False

    def add(self, readout: HeldReadout) -> Iterator[HeldFrame]:
        """The frames that this readout completes or shows to be over."""
        place = (readout.key, readout.repetition)
        buffer = self._open.get(place)
        if buffer is not None and self._starts_anew(buffer, readout):
            yield from self._close(place, proven=True)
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
        for place in sorted(self._open, key=lambda place: self._open[place].readouts[-1].number):
            buffer = self._open[place]
            if not broken or buffer.full or (buffer.flagged and len(buffer.loops) == 1 and not self._flags_are_wrong):
                unsure = broken and not buffer.flagged and not buffer.as_announced
                yield from self._close(place, warning="the stream was cut, so this frame may be incomplete" * unsure)
            else:
                self._notes.warn_of_frame(
                    f"the stream was cut within a frame, whose {len(buffer.readouts)} readouts gave no image"
                )

    def _buffer(self, place: tuple[Key, int], readout: HeldReadout) -> Buffer:
        if (buffer := self._open.get(place)) is None:
            if len(self._open) >= MAX_OPEN_FRAMES:
                raise InputError(
                    f"over {MAX_OPEN_FRAMES} frames are unfinished at once; check the readouts' counters, "
                    "or set spokes if the repetition counts spokes"
                )
            history = self._histories.setdefault(readout.key, _History())
            buffer = self._open[place] = Buffer(readout, self._header.encoding_of(readout.key.encoding), history.spokes)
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
                f"unfinished frames hold over {buffer_limit() >> 20} MiB of readouts, the limit on this machine; "
                "set spokes to cut the run into frames"
            )
        return count

    def _starts_anew(self, buffer: Buffer, readout: HeldReadout) -> bool:
        """The plane has moved, the counters are back where the frame began, or only its size can tell."""
        if not buffer.holds_plane_of(readout):
            self._refuse_mixed_planes(buffer)
            return True
        first = buffer.readouts[0]
        back = readout.line == first.line and buffer.lines_vary
        uncounted = buffer.plan.repeats and not buffer.lines_vary
        counted_out = (uncounted or readout.flags & START_FLAGS) and buffer.as_announced
        if buffer.spokes < buffer.fewest or not (back or counted_out):
            return False
        return all(
            getattr(readout, name) == getattr(first, name) for name in ("partition", "level", "average", "segment")
        )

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
        if len(buffer.loops) > 1 or buffer.plan.partitions * buffer.plan.averages > 1:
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
            self._flagged_length = len(buffer.readouts) * buffer.flagged
            self._limits_are_right = buffer.as_announced
        self._histories[place[0]].spokes += buffer.spokes
        buffer.packer.forget()
        yield self._frame(buffer.readouts, buffer.start, warning)

    def _frame(self, readouts: list[HeldReadout], start: int, warning: str = "") -> HeldFrame:
        history, repetition = self._histories[readouts[0].key], readouts[0].repetition
        partitions = {readout.partition for readout in readouts}
        if history.partition not in (None, readouts[-1].partition) and repetition == history.number % 65536:
            raise InputError(
                "a stack of stars arrived partition by partition under a header that announces one partition, so "
                "the images sent so far are not slices; give the partitions in encodedSpace or encodingLimits"
            )
        history.partition = partitions.pop() if len(partitions) == 1 else None
        ahead = (repetition - history.number) % 65536  # the counter wraps
        history.number = repetition if history.number < 0 else history.number + (ahead if 0 < ahead < 32768 else 1)
        return HeldFrame(readouts, history.number, start, warnings=(warning,) if warning else ())

    def _leave_out(self, readouts: list[HeldReadout]) -> None:
        self._notes.warn_of_frame(
            f"{len(readouts)} readouts were left out, because a frame needs {FEWEST_SPOKES} spokes; "
            "if the counters or flags are wrong, set spokes"
        )
