"""Cuts a continuous run into frames of the length that the user has set."""

from collections.abc import Iterator

from tmussels.exceptions import InputError
from tmussels.mrd.header import Header
from tmussels.settings import Settings
from tmussels.stream.binning.buffers import FrameBuffer
from tmussels.stream.binning.frame_ends import FrameId, Framer
from tmussels.stream.binning.held import FEWEST_SPOKES, HeldFrame, HeldReadout
from tmussels.stream.operator_log import OperatorLog


class SlidingWindowFramer(Framer):
    """Makes frames of `width` spokes that start `stride` spokes apart, whatever flags and repetitions say."""

    def __init__(self, header: Header, log: OperatorLog, width: int, stride: int) -> None:
        super().__init__(header, log)
        self._width = width
        self._stride = stride

    def add(self, readout: HeldReadout) -> Iterator[HeldFrame]:
        frame_id = (readout.key, 0)
        if frame_id in self._open and not self._open[frame_id].holds_plane_of(readout):
            self._refuse_mixed_planes(self._open[frame_id])
            yield from self._finish_run(frame_id)
        buffer = self._buffer_for(frame_id, readout)
        loop_length = self._store(buffer, readout, by_average=buffer.limits.n_averages > 1)
        if loop_length >= buffer.n_dropped + self._width and _has_all_loops(buffer):
            while min(buffer.loop_lengths.values()) >= buffer.n_dropped + self._width:
                yield self._next_window(buffer)
        elif len(buffer.loop_lengths) > 1 and loop_length == 1 and buffer.n_sent:
            # This call refuses a partition that comes after frames were cut without it.
            self._make_frame([readout], buffer.start)

    def flush(self, broken: bool = False) -> Iterator[HeldFrame]:
        for frame_id, buffer in list(self._open.items()):
            if broken and buffer.readouts:
                self._warn_of_cut_frame(buffer)
            else:
                yield from self._finish_run(frame_id)

    def _finish_run(self, frame_id: FrameId) -> Iterator[HeldFrame]:
        """Yield the run's last frames. Leftover spokes make a short frame, unless the windows overlap."""
        buffer = self._open[frame_id]
        while buffer.n_spokes >= buffer.n_dropped + self._width:
            yield self._next_window(buffer)
        n_left = buffer.n_spokes - buffer.n_dropped
        if buffer.n_sent and self._stride < self._width:
            if buffer.n_spokes > buffer.n_sent:
                self._log.tell(f"the last {buffer.n_spokes - buffer.n_sent} spokes are fewer than a stride")
        elif n_left >= buffer.min_spokes:
            yield self._next_window(buffer, f"this frame has only {n_left} of {self._width} spokes")
        elif n_left > 0:
            self._warn_of_short_frame(buffer)
        self._n_bytes -= buffer.n_bytes
        key, _ = frame_id
        self._states[key].n_spokes += buffer.n_spokes
        del self._open[frame_id]

    def _next_window(self, buffer: FrameBuffer, warning: str = "") -> HeldFrame:
        """Return the frame under the window, and move the window on by one stride."""
        start = buffer.start + buffer.n_dropped
        next_start = start + self._stride
        readouts = [readout for readout in buffer.readouts if readout.ordinal < start + self._width]
        frame = self._make_frame(readouts, start, warning)
        frame.repeated_below = buffer.start + buffer.n_sent
        frame.kept_from = next_start

        buffer.n_sent = buffer.n_dropped + self._width
        buffer.n_dropped += self._stride
        buffer.readouts = [readout for readout in buffer.readouts if readout.ordinal >= next_start]
        buffer.packer.reset()
        self._n_bytes -= buffer.n_bytes
        buffer.n_bytes = sum(readout.size for readout in buffer.readouts)
        self._n_bytes += buffer.n_bytes
        return frame


def _has_all_loops(buffer: FrameBuffer) -> bool:
    """Return whether every partition and average has begun, by the header or by the order of arrival."""
    if len(buffer.loop_lengths) >= buffer.limits.n_loops:
        return True
    return buffer.all_loops_seen and buffer.limits.n_averages == 1


def make_framer(header: Header, settings: Settings, notes: OperatorLog) -> Framer:
    """Return a sliding window if `spokes` or `stride` is set and the scan is not EPI, and else the plain framer."""
    if header.encoding.is_epi or not (settings.spokes or settings.stride):
        return Framer(header, notes)
    width = settings.spokes or header.encoding.limit("kspace_encoding_step_1").count
    if not settings.spokes and width < FEWEST_SPOKES:
        raise InputError("stride needs the length of a frame, which the header does not give; set spokes")
    return SlidingWindowFramer(header, notes, width, settings.stride or width)
