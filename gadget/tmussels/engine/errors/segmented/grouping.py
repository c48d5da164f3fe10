"""Which readouts form a shot: by their counter, or by what the samples show."""

import numpy as np

from tmussels.engine.acquired import Array, Frame
from tmussels.engine.operators.canvas import lengths
from tmussels.engine.operators.fourier import power

MOST_SHOTS = 16
MOST_FOUND = 8  # where no counter names them
LEAST_SPREAD = 0.06  # radians between the readouts' centres


def shots_of_lines(frame: Frame) -> Array | None:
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
    points = np.ascontiguousarray(centres - centres.mean(0)).view(float)
    spread, count = float((points**2).sum()), len(points)
    if radius.min(1).max() > 1.5 or spread < count * LEAST_SPREAD**2:
        return None

    def left(shots: Array) -> float:
        return float(((points - _means(points, shots)[shots]) ** 2).sum()) / spread

    named = np.unique(counter, return_inverse=True)[1] if counter is not None and len(counter) == count else None
    jumps = (np.diff(points, axis=0) ** 2).sum(1)
    steps = np.r_[0, np.cumsum(jumps > max(12 * np.quantile(jumps, 0.4), 0.02 * jumps.max()))]
    if named is not None and 0 < named.max() < MOST_SHOTS and left(named) < 0.5:
        shots = named
    elif 0 < steps[-1] < MOST_FOUND and left(steps) < 0.3:
        shots = steps
    elif jumps.sum() < spread / 2 and count >= 6 * MOST_FOUND:  # a slow change, such as breathing
        shots = _clusters(points)
    else:
        return None
    means = _means(centres, shots)
    return shots, np.angle(means @ np.linalg.svd(means, full_matrices=False)[2][0].conj())


def _means(points: Array, groups: Array) -> Array:
    members = np.eye(groups.max() + 1)[groups].T
    return np.asarray(members @ points / members.sum(1, keepdims=True))


def _clusters(points: Array) -> Array:
    """k-means of points [readout, feature], from equal bins along their main direction."""
    ranks = np.argsort(np.argsort(np.linalg.svd(points, full_matrices=False)[0][:, 0]))
    groups = ranks * MOST_FOUND // len(points)
    for _ in range(5):
        nearest = ((points[:, None] - _means(points, groups)) ** 2).sum(2).argmin(1)
        groups = np.unique(nearest, return_inverse=True)[1]
    return groups
