"""Whether readouts lie in the same plane. A plane is a `HeldReadout.plane`."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tmussels.mrd.messages import Array
from tmussels.stream.binning.held import HeldReadout, Key

FARTHEST_SHIFT = 100  # fields of view from the isocentre; a position beyond that is damaged
_MOVED_MM, _TURNED_DEGREES = 2.0, 3.0  # motion correction stays within these from readout to readout
_SKEW = 0.1  # of directions that are meant to be orthonormal; a converter that gives none leaves them further off


def vectors(planes: bytes) -> Array:
    """[plane, (position, read, phase, slice), 3], of one plane or several in a row."""
    with np.errstate(invalid="ignore"):
        return np.frombuffer(planes, "<f4").reshape(-1, 4, 3).astype(float)


def same_plane(
    one: bytes, other: bytes, *, anywhere: bool = False, any_turn: bool = False, degrees: float = _TURNED_DEGREES
) -> bool:
    if one == other:
        return True
    with np.errstate(all="ignore"):
        apart = np.linalg.norm(vectors(one)[0] - vectors(other)[0], axis=1)
    position, (read, phase, normal) = apart[0] > _MOVED_MM, apart[1:] > np.radians(degrees)
    return not (normal or (position and not anywhere) or ((read or phase) and not any_turn))


@dataclass
class _Run:
    plane: bytes
    length: int = 0
    suspect: HeldReadout | None = None


class PlaneMender:
    """A readout whose plane differs from that of its neighbours on both sides is damaged, and starts no frame."""

    def __init__(self) -> None:
        self._runs: dict[Key, _Run] = {}

    def add(self, readout: HeldReadout) -> Iterator[HeldReadout]:
        """The readouts that are cleared. The first one in a new plane waits for the next."""
        run = self._runs.get(readout.key) or self._runs.setdefault(readout.key, _Run(readout.plane))
        if suspect := run.suspect:
            run.suspect = None
            if same_plane(run.plane, readout.plane):
                suspect.plane = run.plane
                suspect.warnings += ("a readout's position or direction differs from its neighbours', and is ignored",)
            else:
                run.plane, run.length = suspect.plane, 1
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


def magnet_axes(plane: bytes, lying: str) -> Array:
    """The read, phase and slice directions [3, 3] along the magnet's x, y and z, for a patient's position such as HFS.

    A gradient responds alike in both directions, so signs do not matter: only lying on a side swaps x and y.
    """
    directions = np.nan_to_num(vectors(plane)[0, 1:], posinf=0, neginf=0)
    if not np.allclose(directions @ directions.T, np.eye(3), atol=_SKEW):
        directions = np.eye(3)
    return directions[:, [1, 0, 2]] if lying.upper().endswith(("DR", "DL")) else directions
