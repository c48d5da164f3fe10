"""Keeps calibration lines and ghost navigators until the EPI frames that need them are complete."""

from collections import deque

from tmussels.exceptions import InputError
from tmussels.limits import MIB, buffer_limit
from tmussels.stream.binning.held import HeldReadout, Key
from tmussels.stream.preprocess.slice_position import same_plane

_MAX_NAVIGATORS = 32  # readouts for each slice; older ones are dropped

_LineId = tuple[Key, int, bool]  # a calibration line's key, its line counter, and whether it is reversed


class References:
    """The reference readouts of each slice, within the memory limit."""

    def __init__(self) -> None:
        self._calibration: dict[int, dict[_LineId, HeldReadout]] = {}  # by slice
        self._navigators: dict[int, deque[HeldReadout]] = {}  # by slice
        self._n_bytes = 0

    def add_calibration(self, readout: HeldReadout) -> None:
        """Store a calibration line, in place of any earlier copy of that line."""
        lines = self._calibration.setdefault(readout.key.slice, {})
        line_id = (readout.key, readout.line, readout.reversed)
        self._count_bytes(readout, replaced=lines.get(line_id))
        lines[line_id] = readout

    def add_navigator(self, readout: HeldReadout) -> None:
        waiting = self._navigators.setdefault(readout.key.slice, deque())
        oldest = waiting.popleft() if len(waiting) == _MAX_NAVIGATORS else None
        self._count_bytes(readout, replaced=oldest)
        waiting.append(readout)

    def calibration(self, last: HeldReadout) -> list[HeldReadout]:
        """Return the lines in the plane of the frame that ends with `last`, of the same echo if there are any."""
        readouts = [
            readout
            for readout in self._calibration.get(last.key.slice, {}).values()
            if readout.channels == last.channels and (same_plane(readout.plane, last.plane) or not any(readout.plane))
        ]
        keys = [readout.key for readout in readouts]
        key = last.key if last.key in keys else min(keys, default=None)
        return [readout for readout in readouts if readout.key == key]

    def take_navigators(self, last: HeldReadout) -> list[HeldReadout]:
        """Remove the navigators before `last`, and return their latest unbroken run.

        Earlier runs belonged to dummy and calibration shots.
        """
        waiting = self._navigators.get(last.key.slice)
        run: list[HeldReadout] = []
        while waiting and waiting[0].number < last.number:
            readout = waiting.popleft()
            self._n_bytes -= readout.size
            if run and readout.number != run[-1].number + 1:
                run = []
            run.append(readout)
        return [readout for readout in run if readout.channels == last.channels]

    def _count_bytes(self, added: HeldReadout, replaced: HeldReadout | None) -> None:
        self._n_bytes += added.size
        if replaced is not None:
            self._n_bytes -= replaced.size
        if self._n_bytes > buffer_limit():
            raise InputError(f"calibration and navigator readouts take over {buffer_limit() // MIB} MiB, the limit")
