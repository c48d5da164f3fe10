"""The shape of a trajectory that comes with the readouts: lines, spokes, curves, or a volume."""

import numpy as np

from tmussels.exceptions import InputError
from tmussels.mrd.messages import Array
from tmussels.stream.trajectory.third_column import Third, third_column
from tmussels.subsets import scattered

HARMLESS_HOLE = 0.75  # cycles from the centre of k-space
WIDEST_HOLE = 1.25  # that the coils and the object's outline make up for, between half spokes in a plane
CARTESIAN = "this scan is Cartesian, not radial, spiral or EPI"
NO_PATH = (
    "the header announces {}, but the readouts carry no trajectory; have the converter attach one, "
    "or give the sequence or the path with --trajectory"
)

_PARALLEL = 0.02  # radians between lines
_CURVED = 0.04  # of its length, by which a readout leaves its chord; measured spokes do so by less
_FARTHEST_MISS = 6  # samples, by which a spoke may pass the centre of k-space
_FULL_SPEED = 0.75  # quantile of a readout's steps, which leaves out its ramps
_AT_SPEED = 0.7  # of that, where spokes cross the centre, for them to be aligned there
_LATE = 1.2  # steps from the centre: a first sample further out leaves a hole
_THINNEST = 1e-3  # of a volume's extent along its longest axis; a thinner one is a plane
_PROBED = {2: 9, 3: 48}  # readouts, by the trajectory's columns


def are_parallel(traj: Array) -> bool:
    """Whether the readouts [readout, sample, dimension] are the parallel lines of a Cartesian or EPI scan."""
    if traj.shape[-1] == 1:
        return True
    directions = _directions(traj[:, [0, -1], :2].astype(float))
    first = directions[directions.any(1).argmax()]  # a volume's first spoke often runs along z
    crossing = directions[:, 0] * first[1] - directions[:, 1] * first[0]
    return len(traj) > 2 and bool(np.abs(crossing).max() < _PARALLEL) and not are_curved(traj[..., :2].astype(float))


def kind_of(traj: Array, third: Third | None = None) -> tuple[str, str]:
    """The engine's kind for readouts [readout, sample, dimension], and how any third column is read.

    Raises InputError for lines that do not reach the centre of k-space, and for a plane that is tilted.
    """
    some = _some(traj)
    if (third := third or third_column(some)) is Third.KZ:
        extents = np.linalg.eigvalsh((points := some[..., :3].reshape(-1, 3)).T @ points)
        if extents[0] < _THINNEST**2 * extents[-1]:
            raise InputError(
                "the trajectory lies in one plane, but not in that of kx and ky; "
                "give it along the read, phase and slice directions"
            )
        return "volume", third.value
    plane = some[..., :2]
    if are_curved(plane):
        return "path", third.value
    directions, steps = _directions(plane), np.linalg.norm(np.diff(plane, axis=1), axis=-1)
    miss = np.abs(plane[:, 0, 0] * directions[:, 1] - plane[:, 0, 1] * directions[:, 0])
    full = np.quantile(steps[0], _FULL_SPEED)
    if miss.max() > _FARTHEST_MISS * max(full, np.median(steps)):
        raise InputError(
            "the readouts are straight but miss the centre of k-space, as the blades of PROPELLER do, "
            "which is not supported"
        )
    radius = np.linalg.norm(plane[0], axis=-1)
    nearest = int(radius.argmin())
    if nearest in (0, len(radius) - 1) and radius[nearest] > _LATE * full:
        return "hollow", third.value
    return "radial" if steps[0, min(nearest, len(radius) - 2)] > _AT_SPEED * full else "path", third.value


def central_hole(k: Array) -> float:
    """How near to the centre readouts [..., sample, axis] come."""
    return float(np.linalg.norm(_some(k.reshape(-1, *k.shape[-2:])), axis=-1).min())


def dead_time_warning(k: Array, kind: str) -> str:
    """What to say of the hole, if any, that readouts [..., sample, axis] in cycles per field of view leave."""
    if kind == "radial" or ((hole := central_hole(k)) < HARMLESS_HOLE and kind != "hollow"):
        return ""
    is_filled = kind == "hollow" and hole < WIDEST_HOLE
    outcome = "was filled in" if is_filled else "is too wide to fill in well, so expect shading"
    return f"the readouts leave out the central {hole:.1f} cycles of k-space, as after a dead time; the gap {outcome}"


def are_curved(k: Array) -> bool:
    """Whether most of the readouts [readout, sample, axis] are."""
    if not np.isfinite(k).all():
        k = np.nan_to_num(k, posinf=0, neginf=0)
    offsets = k - k[:, :1]
    squares = np.einsum("rsa,rsa->rs", offsets, offsets)
    aside = squares - (offsets @ _directions(k)[..., None])[..., 0] ** 2
    return bool(2 * np.sum(aside.max(1) > _CURVED**2 * squares.max(1)) > len(k))


def _some(traj: Array) -> Array:
    return traj[scattered(len(traj), _PROBED[min(traj.shape[-1], 3)])].astype(float)


def _directions(k: Array) -> Array:
    """Towards each readout's farthest point from its start."""
    offsets = k - k[:, :1]
    travel = offsets[np.arange(len(k)), np.einsum("rsa,rsa->rs", offsets, offsets).argmax(1)]
    return travel / np.maximum(np.linalg.norm(travel, axis=-1, keepdims=True), np.finfo(float).tiny)
