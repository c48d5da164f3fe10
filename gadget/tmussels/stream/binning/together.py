"""Echoes and slices that are read in turn end within a few readouts of each other, and are handed on together."""

from tmussels.stream.binning.frame_ends import Framer
from tmussels.stream.binning.held import HeldFrame, HeldReadout


class Together:
    """A frame waits for one more readout of each frame that was read in turn with it, and never longer."""

    def __init__(self, framer: Framer) -> None:
        self._framer = framer
        self._ended: list[HeldFrame] = []
        self._due = 0  # readouts

    def add(self, readout: HeldReadout) -> list[HeldFrame]:
        """The frames to hand on now."""
        was_waiting = bool(self._ended)
        for frame in self._framer.add(readout):  # one by one, so that none is lost if the framer refuses the next
            self._ended.append(frame)
        if not self._ended:
            return []
        self._due = self._due - 1 if was_waiting else self._framer.about_to_end(self._ended[0], readout)
        return self._taken() if self._due <= 0 else []

    def flush(self, broken: bool) -> list[HeldFrame]:
        self._ended += self._framer.flush(broken)
        return self._taken()

    def _taken(self) -> list[HeldFrame]:
        ended, self._ended = self._ended, []
        return ended
