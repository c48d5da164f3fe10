"""Finds a field camera's order of columns in a trajectory: the uniform term k0 first, and then kx, ky and kz.

k0 is a phase of a few radians, beside hundreds of radians per metre in the next two columns. A kx can be as small in
some spokes, so the readouts wait until enough directions have come.
"""

import numpy as np

from tmussels.stream.binning.held import END_FLAGS, FEWEST_SAMPLES, HeldReadout
from tmussels.stream.operator_log import OperatorLog
from tmussels.stream.trajectory.classify import are_curved

_FEWEST_COLUMNS = 4
_MIN_RATIO = 5  # of the ranges of kx and of ky over the range of k0
_N_STRAIGHT = 64  # readouts after which the columns are compared, unless a frame ends or a readout is curved
_MOST_WAITING = 1024  # readouts, if all have had one direction, as in a stack whose partitions are the inner loop


class FieldCameraColumns:
    """Moves k0 behind the other columns, where nothing reads it. It decides once for a scan."""

    def __init__(self, notes: OperatorLog) -> None:
        self._notes = notes
        self._waiting: list[HeldReadout] = []
        self._ranges = np.zeros(3)  # the largest within one readout, of the first three columns
        self._starts_with_k0: bool | None = None

    def add(self, readout: HeldReadout) -> list[HeldReadout]:
        """Take an imaging readout in, and return the readouts whose columns are now in MRD's order."""
        if self._starts_with_k0 is not None:
            return [self._reordered(readout)]
        has_columns = _has_columns(readout) and readout.kept >= FEWEST_SAMPLES
        if not (has_columns or self._waiting):
            return [readout]
        self._waiting.append(readout)
        is_curved = False
        if has_columns:
            path = np.nan_to_num(readout.path(3).astype(float), posinf=0, neginf=0)
            self._ranges = np.maximum(self._ranges, np.ptp(path, axis=0))
            is_curved = are_curved(path[None])
        if is_curved or readout.flags & END_FLAGS or len(self._waiting) >= _MOST_WAITING:
            return self.flush()
        is_dwarfed = self._ranges[1:] > _MIN_RATIO * self._ranges[0]
        has_one_direction = is_dwarfed.any() and not is_dwarfed.all()
        return self.flush() if len(self._waiting) >= _N_STRAIGHT and not has_one_direction else []

    def flush(self) -> list[HeldReadout]:
        """Decide on the readouts that wait, and return them."""
        waiting = self._waiting
        self._waiting = []
        if waiting:
            self._starts_with_k0 = bool(self._ranges[1:].min() > _MIN_RATIO * self._ranges[0])
        if self._starts_with_k0:
            self._notes.tell(
                "the trajectory's first column hardly moves, so it is taken for a field camera's uniform term and "
                "is not used; the next three are read as kx, ky and kz"
            )
        return [self._reordered(readout) for readout in waiting]

    def _reordered(self, readout: HeldReadout) -> HeldReadout:
        if self._starts_with_k0 and _has_columns(readout):
            assert readout.traj is not None
            readout.traj = np.roll(readout.traj, -1, 1)
            readout.came_with_k0 = True
            readout.mark()
        return readout


def _has_columns(readout: HeldReadout) -> bool:
    return readout.traj is not None and readout.traj.shape[1] >= _FEWEST_COLUMNS
