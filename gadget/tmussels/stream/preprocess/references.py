"""Calibration lines and ghost navigators, kept until the EPI frames that they belong to."""

from collections import deque

from tmussels.exceptions import InputError
from tmussels.limits import MIB, buffer_limit
from tmussels.stream.binning.held import HeldReadout, Key
from tmussels.stream.preprocess.slice_position import same_plane

_MOST_NAVIGATORS = 32  # per slice


class References:
    def __init__(self) -> None:
        self._calibration: dict[
            int, dict[tuple[Key, int, bool], HeldReadout]
        ] = {}  # by slice; a line replaces its elder
        self._navigators: dict[int, deque[HeldReadout]] = {}
        self._size = 0

    def add_calibration(self, readout: HeldReadout) -> None:
        lines, name = self._calibration.setdefault(readout.key.slice, {}), (readout.key, readout.line, readout.reversed)
        self._count(readout, lines.get(name))
        lines[name] = readout

    def add_navigator(self, readout: HeldReadout) -> None:
        waiting = self._navigators.setdefault(readout.key.slice, deque())
        self._count(readout, waiting.popleft() if len(waiting) == _MOST_NAVIGATORS else None)
        waiting.append(readout)

    def calibration(self, last: HeldReadout) -> list[HeldReadout]:
        """The lines for the frame that ends with `last`: of its own echo if there are any, and of its plane."""
        readouts = [
            readout
            for readout in self._calibration.get(last.key.slice, {}).values()
            if readout.channels == last.channels and (same_plane(readout.plane, last.plane) or not any(readout.plane))
        ]
        keys = [readout.key for readout in readouts]
        key = last.key if last.key in keys else min(keys, default=None)
        return [readout for readout in readouts if readout.key == key]

    def take_navigators(self, last: HeldReadout) -> list[HeldReadout]:
        """The latest run of navigators before `last`. Earlier ones were for dummy and calibration shots."""
        waiting, run = self._navigators.get(last.key.slice), list[HeldReadout]()
        while waiting and waiting[0].number < last.number:
            readout = waiting.popleft()
            self._size -= readout.size
            run = [*run, readout] if run and readout.number == run[-1].number + 1 else [readout]
        return [readout for readout in run if readout.channels == last.channels]

    def _count(self, new: HeldReadout, old: HeldReadout | None) -> None:
        self._size += new.size - (old.size if old else 0)
        if self._size > buffer_limit():
            raise InputError(f"calibration and navigator readouts take over {buffer_limit() // MIB} MiB, the limit")
