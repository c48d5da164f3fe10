"""Groups the frames of interleaved echoes and slices, which end within a few readouts of each other."""

from tmussels.stream.binning.frame_ends import Framer
from tmussels.stream.binning.held import HeldFrame, HeldReadout


class FrameGrouper:
    """Holds a finished frame back for one more readout of each frame that is interleaved with it, and never longer."""

    def __init__(self, framer: Framer) -> None:
        self._framer = framer
        self._ended: list[HeldFrame] = []
        self._n_awaited = 0  # readouts still to come before the group is released

    def add(self, readout: HeldReadout) -> list[HeldFrame]:
        """Take a readout in, and return the frames to hand on now."""
        was_waiting = bool(self._ended)
        # Frames are stored one by one, so that none is lost if the framer refuses the next.
        for frame in self._framer.add(readout):
            self._ended.append(frame)
        if not self._ended:
            return []
        if was_waiting:
            self._n_awaited -= 1
        else:
            self._n_awaited = self._framer.count_about_to_end(self._ended[0], readout)
        return self._release() if self._n_awaited <= 0 else []

    def flush(self, broken: bool) -> list[HeldFrame]:
        self._ended += self._framer.flush(broken)
        return self._release()

    def _release(self) -> list[HeldFrame]:
        ended = self._ended
        self._ended = []
        return ended
