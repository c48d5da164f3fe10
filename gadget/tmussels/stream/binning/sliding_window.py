"""Frames of a length that the user has set."""

from collections.abc import Iterator

from tmussels.exceptions import InputError
from tmussels.mrd.header import Header
from tmussels.settings import Settings
from tmussels.stream.binning.buffers import FEWEST_SPOKES, Buffer
from tmussels.stream.binning.frame_ends import Framer
from tmussels.stream.binning.held import HeldFrame, HeldReadout, Key
from tmussels.stream.operator_log import OperatorLog


class Cutter(Framer):
    """Cuts a continuous run into frames of `spokes`, `stride` apart, whatever flags and repetitions say."""

    def __init__(self, header: Header, notes: OperatorLog, spokes: int, stride: int) -> None:
        super().__init__(header, notes)
        self._spokes, self._stride = spokes, stride

    def add(self, readout: HeldReadout) -> Iterator[HeldFrame]:
        place = (readout.key, 0)
        if place in self._open and not self._open[place].holds_plane_of(readout):
            self._refuse_mixed_planes(self._open[place])
            yield from self._finish(place)
        buffer = self._buffer(place, readout)
        count = self._count(buffer, readout, by_average=buffer.plan.averages > 1)
        announced = len(buffer.loops) >= buffer.plan.partitions * buffer.plan.averages
        if count >= buffer.cut + self._spokes and (announced or (buffer.loops_known and buffer.plan.averages == 1)):
            yield from self._whole_frames(buffer)
        elif len(buffer.loops) > 1 and count == 1 and buffer.sent:
            self._frame([readout], buffer.start)  # a partition that comes after frames were cut without it is refused

    def flush(self, broken: bool = False) -> Iterator[HeldFrame]:
        for place in list(self._open):
            if broken and (readouts := self._open[place].readouts):
                self._notes.warn_of_frame(
                    f"the stream was cut within a frame, whose {len(readouts)} readouts gave no image"
                )
            else:
                yield from self._finish(place)

    def _whole_frames(self, buffer: Buffer) -> Iterator[HeldFrame]:
        while min(buffer.loops.values()) >= buffer.cut + self._spokes:
            yield self._window(buffer)

    def _finish(self, place: tuple[Key, int]) -> Iterator[HeldFrame]:
        buffer = self._open[place]
        while buffer.spokes >= buffer.cut + self._spokes:
            yield self._window(buffer)
        left = buffer.spokes - buffer.cut
        if buffer.sent and self._stride < self._spokes:
            if buffer.spokes > buffer.sent:
                self._notes.tell(f"the last {buffer.spokes - buffer.sent} spokes are fewer than a stride")
        elif left >= buffer.fewest:
            yield self._window(buffer, f"this frame has only {left} of {self._spokes} spokes")
        elif left > 0:
            self._leave_out(buffer.readouts)
        self._size -= buffer.size
        self._histories[place[0]].spokes += buffer.spokes
        del self._open[place]

    def _window(self, buffer: Buffer, warning: str = "") -> HeldFrame:
        start = buffer.start + buffer.cut
        held = self._frame(
            [readout for readout in buffer.readouts if readout.ordinal < start + self._spokes], start, warning
        )
        held.repeated_below, held.kept_from = buffer.start + buffer.sent, start + self._stride
        buffer.sent, buffer.cut = buffer.cut + self._spokes, buffer.cut + self._stride
        buffer.readouts = [readout for readout in buffer.readouts if readout.ordinal >= start + self._stride]
        buffer.packer.forget()
        self._size -= buffer.size
        buffer.size = sum(readout.size for readout in buffer.readouts)
        self._size += buffer.size
        return held


def make_framer(header: Header, settings: Settings, notes: OperatorLog) -> Framer:
    if header.encoding.is_epi or not (settings.spokes or settings.stride):
        return Framer(header, notes)
    spokes = settings.spokes or header.encoding.limit("kspace_encoding_step_1").count
    if not settings.spokes and spokes < FEWEST_SPOKES:
        raise InputError("stride needs the length of a frame, which the header does not give; set spokes")
    return Cutter(header, notes, spokes, settings.stride or spokes)
