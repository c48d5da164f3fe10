"""Which readouts form a shot: by their counter, or by what the samples show."""

import numpy as np

from tmussels.engine.data import Array, KData
from tmussels.engine.operators.fourier import power
from tmussels.engine.operators.grid import lengths

MOST_SHOTS = 16
BINS = 8  # of a phase that changes slowly
LEAST_SPREAD = 0.06  # radians between the readouts' centres
LEAST_STEP = 0.04  # and from one shot to the next


def shots_of_lines(frame: KData) -> Array | None:
    """The shot [line] of each line of echo trains; None if there is one. A train steps along ky in one direction."""
    steps = np.sign(np.round(np.diff(frame.k[:, 0, 1]), 3))
    starts = steps == -np.sign(steps.sum())
    if frame.shots is not None and len(frame.shots) == len(frame.k):
        changes = np.diff(frame.shots) != 0
        starts = changes if 0 < changes.sum() < len(changes) / 4 else starts  # Siemens counts the direction in it
    return np.r_[0, np.cumsum(starts)] if 0 < starts.sum() < min(MOST_SHOTS, len(starts) / 4) else None


def shots_by_centres(samples: Array, k: Array, counter: Array | None) -> tuple[Array, Array] | None:
    """The shot [readout] and its mean phase [shot], from samples [coil, readout, sample] at their true k.

    All readouts measure the same value at k = 0, unless the object's phase has changed. None if it has not.
    """
    radius = lengths(k)
    nearness = np.maximum(1 - (radius - radius.min(1, keepdims=True)) / 0.5, 0).astype(np.float32)
    centres = (samples * nearness).sum(2).T.astype(complex)
    centres /= np.sqrt(power(centres).sum(1, keepdims=True)) + 1e-30
    points, count = np.ascontiguousarray(centres - centres.mean(0)).view(float), len(centres)
    if radius.min(1).max() > 1.5 or count < 2 or _variance(points) < LEAST_SPREAD**2:
        return None

    def explains(shots: Array) -> bool:
        within = _variance(_not_by_angle(points, k, np.eye(shots.max() + 1)[shots]))
        return 0 < shots.max() < MOST_SHOTS and within < 0.5 * _variance(rest)

    rest = _not_by_angle(points, k, np.ones((count, 1)))
    named = np.unique(counter, return_inverse=True)[1] if counter is not None and len(counter) == count else None
    if named is not None and explains(named):
        shots = named
    elif explains(steps := _steps(points)):
        shots = steps
    elif _variance(rest) < max(LEAST_SPREAD**2, 0.05 * _variance(points)):
        return None
    elif count <= MOST_SHOTS:
        shots = np.arange(count)
    elif _variance(np.diff(rest, axis=0)) < _variance(rest) / 2 and count >= 6 * BINS:  # slow, such as breathing
        shots = _clusters(rest if 2 * _variance(np.diff(rest, axis=0)) < _variance(np.diff(points, axis=0)) else points)
    else:
        return None
    means = _means(centres, shots)
    phasors = means @ np.linalg.svd(means, full_matrices=False)[2][0].conj()
    # A change of contrast also moves the centres, but leaves their common phase.
    return (shots, np.angle(phasors)) if np.angle(phasors * phasors.sum().conj()).std() > LEAST_STEP else None


def _variance(points: Array) -> float:
    return float((points**2).sum(1).mean())


def _not_by_angle(points: Array, k: Array, members: Array) -> Array:
    """What is left of points [readout, feature] by groups [readout, group] and by the gradients' errors.

    Those follow the readout's direction. Few readouts would fit any function of it.
    """
    angles, orders = np.arctan2(*(k[:, -1] - k[:, 0]).T), np.arange(1, min(len(points) // 6, 2) + 1)
    terms = np.hstack([members, np.cos(np.outer(angles, orders)), np.sin(np.outer(angles, orders))])
    return np.asarray(points - terms @ np.linalg.lstsq(terms, points, rcond=None)[0])


def _steps(points: Array) -> Array:
    """Runs [readout] between the jumps of points [readout, feature] that are unlike the usual ones."""
    jumps, many = np.diff(points, axis=0), len(points) > 3 * MOST_SHOTS
    sizes = (jumps**2).sum(1)
    usual = jumps[sizes <= np.quantile(sizes, 0.85 if many else 0.4)]
    spread = usual.T @ usual / len(usual)
    spread += (np.trace(spread) * (0.003 if many else 1) + 1e-9) * np.eye(len(spread))
    surprise = (jumps * np.linalg.solve(spread, jumps.T).T).sum(1)
    unusual = (surprise > 12 * np.quantile(surprise, 0.4)) | (many & (sizes > 3.5 * np.quantile(sizes, 0.85)))
    return np.r_[0, np.cumsum(unusual & (sizes > LEAST_STEP**2))]


def _means(points: Array, groups: Array) -> Array:
    members = np.eye(groups.max() + 1)[groups].T
    return np.asarray(members @ points / members.sum(1, keepdims=True))


def _clusters(points: Array) -> Array:
    """k-means of points [readout, feature], from equal bins along their main direction."""
    ranks = np.argsort(np.argsort(np.linalg.svd(points, full_matrices=False)[0][:, 0]))
    groups = ranks * BINS // len(points)
    for _ in range(5):
        nearest = ((points[:, None] - _means(points, groups)) ** 2).sum(2).argmin(1)
        groups = np.unique(nearest, return_inverse=True)[1]
    return groups
