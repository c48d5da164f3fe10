"""Calibration lines and ghost navigators, kept until the EPI frames that they belong to."""

from collections import deque

from tmussels.errors import InputError
from tmussels.stream.limits import buffer_limit
from tmussels.stream.planes import same_plane
from tmussels.stream.rows import Key, Row

_MOST_NAVIGATORS = 32  # per slice


class References:
    def __init__(self) -> None:
        self._calibration: dict[int, dict[tuple[Key, int, bool], Row]] = {}  # by slice; a line replaces its elder
        self._navigators: dict[int, deque[Row]] = {}
        self._size = 0

    def add_calibration(self, row: Row) -> None:
        lines, name = self._calibration.setdefault(row.key.slice, {}), (row.key, row.line, row.reversed)
        self._count(row, lines.get(name))
        lines[name] = row

    def add_navigator(self, row: Row) -> None:
        waiting = self._navigators.setdefault(row.key.slice, deque())
        self._count(row, waiting.popleft() if len(waiting) == _MOST_NAVIGATORS else None)
        waiting.append(row)

    def calibration(self, last: Row) -> list[Row]:
        """The lines for the frame that ends with `last`: of its own echo if there are any, and of its plane."""
        rows = [
            row
            for row in self._calibration.get(last.key.slice, {}).values()
            if row.channels == last.channels and (same_plane(row.plane, last.plane) or not any(row.plane))
        ]
        keys = [row.key for row in rows]
        key = last.key if last.key in keys else min(keys, default=None)
        return [row for row in rows if row.key == key]

    def take_navigators(self, last: Row) -> list[Row]:
        """The latest run of navigators before `last`. Earlier ones were for dummy and calibration shots."""
        waiting, run = self._navigators.get(last.key.slice), list[Row]()
        while waiting and waiting[0].number < last.number:
            row = waiting.popleft()
            self._size -= row.size
            run = [*run, row] if run and row.number == run[-1].number + 1 else [row]
        return [row for row in run if row.channels == last.channels]

    def _count(self, new: Row, old: Row | None) -> None:
        self._size += new.size - (old.size if old else 0)
        if self._size > buffer_limit():
            raise InputError(f"calibration and navigator readouts take over {buffer_limit() >> 20} MiB, the limit")
