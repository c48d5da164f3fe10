"""Lets each slice work on a copy of the scan's GIRF, so that no slice has to wait while another reads it."""

import copy
from contextlib import suppress
from typing import Any

import numpy as np

from tmussels.engine.estimators.girf.scan_girf import ScanGirf


class SliceGirf:
    """A slice's own `girf`, and the version of the scan's GIRF that it stems from. A version never changes."""

    def __init__(self, version: ScanGirf) -> None:
        self.girf = _copy(version)
        self._base = version

    def catch_up(self, version: ScanGirf) -> None:
        """Take over a later version, but keep what the slice itself has changed since its own."""
        if version is self._base:
            return
        is_changed = self.is_changed
        own = vars(self.girf)
        own.update(_merged(vars(self._base), own, vars(_copy(version))))
        if is_changed:
            self.girf.conclude_anew()
        self._base = version

    def as_version(self) -> ScanGirf:
        """The scan's next version, from a slice that has caught up with the latest."""
        if self.is_changed:
            with suppress(np.linalg.LinAlgError):  # each frame that needs the conclusion reports this itself
                _ = self.girf.conclusion  # worked out once for all slices
            self._base = _copy(self.girf)
        return self._base

    @property
    def is_changed(self) -> bool:
        return not _is_same(vars(self._base), vars(self.girf))


def _copy(girf: ScanGirf) -> ScanGirf:
    """The copy has containers of its own, and shares what they hold."""
    twin = copy.copy(girf)
    for name, value in vars(girf).items():
        if isinstance(value, dict | list | set):
            setattr(twin, name, value.copy())
    return twin


def _is_same(old: Any, new: Any) -> bool:
    if isinstance(old, dict):
        return old.keys() == new.keys() and all(_is_same(old[key], new[key]) for key in old)
    if isinstance(old, list):
        return len(old) == len(new) and all(map(_is_same, old, new))
    return old == new if isinstance(old, float | int | set) else old is new


def _merged(base: dict[Any, Any], own: dict[Any, Any], later: dict[Any, Any]) -> dict[Any, Any]:
    """Make the changes from `base` to `own` in `later` as well, and return `later`."""
    for key in base.keys() - own.keys():
        later.pop(key, None)
    for key, value in own.items():
        if isinstance(value, dict) and key in base and key in later:
            _merged(base[key], value, later[key])
        elif key not in base or not _is_same(base[key], value):
            later[key] = value
    return later
