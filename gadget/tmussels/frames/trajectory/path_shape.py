"""Trajectories that come with the readouts: their shape and their third column."""

import numpy as np

from tmussels.exceptions import InputError
from tmussels.mrd.messages import Array

HARMLESS_HOLE = 0.75  # cycles from the centre of k-space
WIDEST_HOLE = 1.25  # that the coils and the object's outline make up for, between half spokes in a plane
CARTESIAN = "this scan is Cartesian, not radial, spiral or EPI"
NO_PATH = (
    "the header announces {}, but the readouts carry no trajectory; have the converter attach one, "
    "or give the sequence or the path with --trajectory"
)


def are_parallel(traj: Array) -> bool:
    """Whether the readouts [readout, sample, dimension] are the parallel lines of a Cartesian or EPI scan."""
    if traj.shape[-1] == 1:
        return True
    directions = _directions(traj[:, [0, -1], :2].astype(float))
    first = directions[directions.any(1).argmax()]  # a volume's first spoke often runs along z
    crossing = directions[:, 0] * first[1] - directions[:, 1] * first[0]
    return len(traj) > 2 and bool(np.abs(crossing).max() < 0.02) and not are_curved(traj[..., :2].astype(float))


def kind_of(traj: Array) -> tuple[str, str]:
    """The engine's kind for readouts [readout, sample, dimension], and how any third column is read.

    Raises InputError for lines that do not reach the centre of k-space.
    """
    some = traj[np.linspace(0, len(traj) - 1, 48 if traj.shape[-1] > 2 else 9).astype(int)].astype(float)
    third = _third_column(some) if traj.shape[-1] > 2 else ""
    if third == _KZ:
        return "volume", third
    plane = some[..., :2]
    if are_curved(plane):
        return "path", third
    directions, steps = _directions(plane), np.linalg.norm(np.diff(plane, axis=1), axis=-1)
    miss = np.abs(plane[:, 0, 0] * directions[:, 1] - plane[:, 0, 1] * directions[:, 0])
    if miss.max() > 6 * np.median(steps):
        raise InputError("the readouts miss the centre of k-space, so they are not radial; PROPELLER is not supported")
    # Spokes can be aligned where they cross the centre at full speed.
    radius, full = np.linalg.norm(plane[0], axis=-1), np.quantile(steps[0], 0.75)
    nearest = int(radius.argmin())
    if nearest in (0, len(radius) - 1) and radius[nearest] > 1.2 * full:
        return "hollow", third
    return "radial" if steps[0, min(nearest, len(radius) - 2)] > 0.7 * full else "path", third


def dead_time_warning(k: Array, kind: str) -> str:
    """What to say of the hole, if any, that readouts [..., sample, axis] in cycles per field of view leave."""
    readouts = k.reshape(-1, *k.shape[-2:])
    hole = float(np.linalg.norm(readouts[:: len(readouts) // 16 + 1], axis=-1).min())
    if kind == "radial" or (hole < HARMLESS_HOLE and kind != "hollow"):
        return ""
    is_filled = kind == "hollow" and hole < WIDEST_HOLE
    outcome = "was filled in" if is_filled else "is too wide to fill in well, so expect shading"
    return f"the readouts leave out the central {hole:.1f} cycles of k-space, as after a dead time; the gap {outcome}"


_KZ = "read as kz"


def _third_column(traj: Array) -> str:
    column = traj[..., 2]
    if not np.isfinite(column).all():
        return "not finite, and is ignored"
    radius = np.linalg.norm(traj[..., :2], axis=-1)
    rise = np.ptp(column, axis=1)
    if rise.max() <= 1e-4 * max(np.abs(column).max(), radius.max()) and not _grows_with(column, radius):
        return "constant along each spoke, and is read as kz"
    # Spokes out from the centre into one hemisphere have a kz that grows with |k|, as a weight does,
    # but what they gain in kz they lose in the plane.
    reach, full_reach = radius.max(1), np.hypot(radius, column).max(1)
    tilted = np.ptp(reach) > 0.05 * reach.max() and np.ptp(full_reach) < 0.5 * np.ptp(reach)
    return _KZ if tilted or column.min() < -0.05 * np.abs(column).max() else "read as a density weight, and is ignored"


def _grows_with(column: Array, radius: Array) -> bool:
    return bool(column.min() >= 0 and column[0, radius[0].argmax()] > 2 * column[0, radius[0].argmin()])


def _directions(plane: Array) -> Array:
    """Towards each readout's farthest point from its start."""
    offsets = plane - plane[:, :1]
    travel = offsets[np.arange(len(plane)), (offsets**2).sum(-1).argmax(1)]
    return travel / np.maximum(np.linalg.norm(travel, axis=-1, keepdims=True), 1e-300)


def are_curved(plane: Array) -> bool:
    """Of readouts [readout, sample, (kx, ky)]."""
    plane = np.nan_to_num(plane, posinf=0, neginf=0)
    directions, offsets = _directions(plane)[:, None], plane - plane[:, :1]
    aside = np.abs(offsets[..., 0] * directions[..., 1] - offsets[..., 1] * directions[..., 0]).max(1)
    return bool(np.mean(aside > 0.04 * np.linalg.norm(offsets, axis=-1).max(1)) > 0.5)
