"""Compares the positions and directions of readouts. A plane is the bytes of `HeldReadout.plane`."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tmussels.mrd.header import Encoding
from tmussels.mrd.messages import Array
from tmussels.stream.binning.held import HeldReadout, Key

FARTHEST_SHIFT = 100  # fields of view from the isocentre; a position beyond that is damaged
# Motion correction stays within these two limits from readout to readout.
_MAX_SHIFT_MM = 2.0
_MAX_ROTATION_DEGREES = 3.0
_MAX_SKEW = 0.1  # tolerance for orthonormal directions; a converter that gives none leaves them further off


def vectors(planes: bytes) -> Array:
    """Unpack one or more planes into [plane, (position in mm, read, phase, slice direction), 3]."""
    with np.errstate(invalid="ignore"):
        return np.frombuffer(planes, "<f4").reshape(-1, 4, 3).astype(float)


def planned_shift(plane: bytes, encoding: Encoding, n_axes: int) -> tuple[Array, Array]:
    """Return how far the field of view lies off the isocentre [axis], in fields of view and in mm; 0 if damaged."""
    width, height, depth = encoding.recon.fov
    if encoding.recon.matrix[2] <= 1:
        depth = width
    position, *directions = vectors(plane)[0]
    with np.errstate(all="ignore"):
        millimetres = np.array(directions[:n_axes]) @ position
    shift = millimetres / (width, height, depth)[:n_axes]
    if not np.abs(shift).max() < FARTHEST_SHIFT:
        return np.zeros(n_axes), np.zeros(n_axes)
    return shift, millimetres


def same_plane(
    one: bytes, other: bytes, *, anywhere: bool = False, any_turn: bool = False, degrees: float = _MAX_ROTATION_DEGREES
) -> bool:
    """Return whether two planes agree. `anywhere` ignores the position, and `any_turn` an in-plane rotation."""
    if one == other:
        return True
    with np.errstate(all="ignore"):
        distances = np.linalg.norm(vectors(one)[0] - vectors(other)[0], axis=1)
    has_moved = distances[0] > _MAX_SHIFT_MM
    read_differs, phase_differs, normal_differs = distances[1:] > np.radians(degrees)
    has_rotated = read_differs or phase_differs
    return not (normal_differs or (has_moved and not anywhere) or (has_rotated and not any_turn))


@dataclass
class _Run:
    """Consecutive readouts of one key in one plane."""

    plane: bytes
    length: int = 0
    suspect: HeldReadout | None = None  # the first readout in another plane, which waits for the next readout


class PlaneRepair:
    """Repairs a readout whose plane differs from both its neighbours' planes, so that it does not start a frame.

    A readout for which the table has moved gets a warning, since the header gives one table position for the scan.
    """

    def __init__(self) -> None:
        self._runs: dict[Key, _Run] = {}
        self._first_table = b""

    def add(self, readout: HeldReadout) -> Iterator[HeldReadout]:
        """Take a readout in, and yield the readouts that are checked. The first in a new plane waits for the next."""
        self._first_table = self._first_table or readout.table
        if readout.table != self._first_table:
            readout.warnings += ("the table has moved since the scan began, which the position does not allow for",)
        run = self._runs.get(readout.key) or self._runs.setdefault(readout.key, _Run(readout.plane))
        suspect = run.suspect
        if suspect is not None:
            run.suspect = None
            if same_plane(run.plane, readout.plane):
                suspect.plane = run.plane
                suspect.warnings += ("a readout's position or direction differs from its neighbours', and is ignored",)
            else:
                run.plane = suspect.plane
                run.length = 1
            yield suspect
        if same_plane(run.plane, readout.plane):
            run.length += 1
        elif run.length > 1:
            run.suspect = readout
            return
        else:
            run.length = 1
        run.plane = readout.plane
        yield readout

    def flush(self) -> list[HeldReadout]:
        return [run.suspect for run in self._runs.values() if run.suspect]


def magnet_axes(plane: bytes, patient_position: str) -> Array:
    """Return the read, phase and slice directions [3, 3] along the magnet's x, y and z.

    `patient_position` is a code such as HFS. A gradient responds alike in both directions, so signs do not
    matter, and only lying on a side has an effect: it swaps x and y.
    """
    directions = np.nan_to_num(vectors(plane)[0, 1:], posinf=0, neginf=0)
    if not np.allclose(directions @ directions.T, np.eye(3), atol=_MAX_SKEW):
        directions = np.eye(3)
    return directions[:, [1, 0, 2]] if patient_position.upper().endswith(("DR", "DL")) else directions
