"""Classify a trajectory that comes with the readouts: parallel lines, spokes, curves, or a volume."""

import numpy as np

from tmussels.exceptions import InputError
from tmussels.mrd.messages import Array
from tmussels.stream.trajectory.third_column import ThirdColumn, third_column
from tmussels.subsets import scattered

CARTESIAN_REFUSAL = "this scan is Cartesian, not radial, spiral or EPI"

_HARMLESS_GAP = 0.75  # cycles from the centre of k-space to the nearest sample
_MAX_FILLED_GAP = 1.25  # cycles that the coils and the object's support make up for, between half spokes in a plane
_PARALLEL_TOLERANCE = 0.02  # radians between lines
_MIN_CURVATURE = 0.04  # share of its length by which a curved readout leaves its chord; measured spokes do so by less
_MAX_CENTRE_MISS = 6  # samples by which a spoke may pass the centre of k-space
_FLAT_TOP_QUANTILE = 0.75  # of a readout's steps, which leaves out its ramps
_MIN_CENTRE_SPEED = 0.7  # of the flat-top step, where spokes cross the centre, for them to be aligned there
_MAX_FIRST_RADIUS = 1.2  # steps from the centre; a first sample further out leaves a dead-time gap
_MIN_VOLUME_THICKNESS = 1e-3  # of a volume's extent along its longest axis; a thinner one is a plane
_N_PROBED_READOUTS = {2: 9, 3: 48}  # by the number of the trajectory's columns


def are_parallel(traj: Array) -> bool:
    """Whether the readouts [readout, sample, dimension] are the parallel lines of a Cartesian or EPI scan."""
    if traj.shape[-1] == 1:
        return True
    directions = _directions(traj[:, [0, -1], :2].astype(float))
    reference = directions[directions.any(1).argmax()]  # A volume's first spoke often runs along z.
    sines = directions[:, 0] * reference[1] - directions[:, 1] * reference[0]
    share_direction = len(traj) > 2 and bool(np.abs(sines).max() < _PARALLEL_TOLERANCE)
    return share_direction and not are_curved(traj[..., :2].astype(float))


def trajectory_type(traj: Array, third: ThirdColumn | None = None) -> tuple[str, str]:
    """Return the trajectory type of readouts [readout, sample, dimension], and how any third column is read.

    The types are "radial" (spokes that cross the centre at full speed), "hollow" (spokes with a dead-time gap),
    "path" (anything else in a plane) and "volume".
    Raises InputError for lines that miss the centre of k-space, and for a plane that is tilted.
    """
    probed = _probed_readouts(traj)
    third = third or third_column(probed)
    if third is not ThirdColumn.KZ:
        return _planar_kind(probed[..., :2]), third.value
    points = probed[..., :3].reshape(-1, 3)
    squared_extents = np.linalg.eigvalsh(points.T @ points)
    if squared_extents[0] < _MIN_VOLUME_THICKNESS**2 * squared_extents[-1]:
        raise InputError(
            "the trajectory lies in one plane, but not in that of kx and ky; "
            "give it along the read, phase and slice directions"
        )
    return "volume", third.value


def _planar_kind(k: Array) -> str:
    """Return the trajectory type of readouts [readout, sample, (kx, ky)]."""
    if are_curved(k):
        return "path"
    directions = _directions(k)
    steps = np.linalg.norm(np.diff(k, axis=1), axis=-1)
    flat_top_step = np.quantile(steps[0], _FLAT_TOP_QUANTILE)
    centre_misses = np.abs(k[:, 0, 0] * directions[:, 1] - k[:, 0, 1] * directions[:, 0])
    if centre_misses.max() > _MAX_CENTRE_MISS * max(flat_top_step, np.median(steps)):
        raise InputError(
            "the readouts are straight but miss the centre of k-space, as the blades of PROPELLER do, "
            "which is not supported"
        )
    radius = np.linalg.norm(k[0], axis=-1)
    nearest = int(radius.argmin())
    if nearest in (0, len(radius) - 1) and radius[nearest] > _MAX_FIRST_RADIUS * flat_top_step:
        return "hollow"
    centre_step = steps[0, min(nearest, len(radius) - 2)]
    return "radial" if centre_step > _MIN_CENTRE_SPEED * flat_top_step else "path"


def central_gap(k: Array) -> float:
    """Return how near to the centre of k-space the readouts [..., sample, axis] come, in the unit of k."""
    k = k.reshape(-1, *k.shape[-2:])
    nearest_start = np.linalg.norm(k[:, 0], axis=-1).min()  # A few spokes under weaker gradients may start further in.
    return float(min(np.linalg.norm(_probed_readouts(k), axis=-1).min(), nearest_start))


def dead_time_warning(k: Array, kind: str) -> str:
    """Describe the gap that readouts [..., sample, axis] in cycles per field of view leave; "" if it is harmless."""
    if kind == "radial":
        return ""
    gap = central_gap(k)
    if gap < _HARMLESS_GAP and kind != "hollow":
        return ""
    is_filled = kind == "hollow" and gap < _MAX_FILLED_GAP
    outcome = "was filled in" if is_filled else "is too wide to fill in well, so expect shading; shorten the dead time"
    return f"the readouts leave out the central {gap:.1f} cycles of k-space, as after a dead time; the gap {outcome}"


def are_curved(k: Array) -> bool:
    """Whether most of the readouts [readout, sample, axis] leave the chord from their start to their farthest point."""
    if not np.isfinite(k).all():
        k = np.nan_to_num(k, posinf=0, neginf=0)
    offsets = k - k[:, :1]
    squared_distances = np.einsum("rsa,rsa->rs", offsets, offsets)
    along_chord = (offsets @ _directions(k)[..., None])[..., 0]
    squared_across = squared_distances - along_chord**2
    is_curved = squared_across.max(1) > _MIN_CURVATURE**2 * squared_distances.max(1)
    return bool(2 * np.sum(is_curved) > len(k))


def _probed_readouts(traj: Array) -> Array:
    n_probed = _N_PROBED_READOUTS[min(traj.shape[-1], 3)]
    return traj[scattered(len(traj), n_probed)].astype(float)


def _directions(k: Array) -> Array:
    """Return unit vectors [readout, axis] from each readout's start to its farthest point."""
    offsets = k - k[:, :1]
    farthest = np.einsum("rsa,rsa->rs", offsets, offsets).argmax(1)
    chords = offsets[np.arange(len(k)), farthest]
    return chords / np.maximum(np.linalg.norm(chords, axis=-1, keepdims=True), np.finfo(float).tiny)
