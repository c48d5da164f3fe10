"""Which readouts form a shot: by their counter, or by what the samples show."""

import numpy as np

from tmussels.engine.data import Array, KData
from tmussels.engine.estimators.courses import fast_harmonics, passes_through_zero
from tmussels.engine.operators.fourier import power
from tmussels.engine.operators.grid import lengths

MOST_SHOTS = 16  # each shot costs an image in the low-rank solve
N_BINS = 8  # into which a phase that changes slowly is divided
LEAST_SPREAD = 0.06  # radians between the readouts' centres
LEAST_STEP = 0.04  # radians from one shot to the next


def shots_of_lines(kdata: KData) -> Array | None:
    """The shot [line] of each EPI line, or None for a single shot. An echo train steps along ky in one direction."""
    steps = np.sign(np.round(np.diff(kdata.k[:, 0, 1]), 3))
    starts_shot = steps == -np.sign(steps.sum())
    if kdata.shots is not None and len(kdata.shots) == len(kdata.k):
        counter_changes = np.diff(kdata.shots) != 0
        # Siemens counts the line's direction in this counter, which then changes too often to name shots.
        if 0 < counter_changes.sum() < len(counter_changes) / 4:
            starts_shot = counter_changes
    if 0 < starts_shot.sum() < min(MOST_SHOTS, len(starts_shot) / 4):
        return np.r_[0, np.cumsum(starts_shot)]
    return None


def shots_by_centres(samples: Array, k: Array, counter: Array | None) -> tuple[Array, Array] | None:
    """The shot [readout] and its mean phase [shot] in radians, from samples [coil, readout, sample] at their true k.

    All readouts measure the same value at k = 0, unless the object's phase has changed. Without a change, this is None.
    """
    radius = lengths(k)
    nearness = np.maximum(1 - (radius - radius.min(1, keepdims=True)) / 0.5, 0).astype(np.float32)
    centres = (samples * nearness).sum(2).T.astype(complex)  # [readout, coil]
    if passes_through_zero(centres):  # a recovery's sign is no shot's phase
        return None
    centres /= np.sqrt(power(centres).sum(1, keepdims=True)) + 1e-30
    points = np.ascontiguousarray(centres - centres.mean(0)).view(float)  # [readout, feature]
    misses_centre = radius.min(1).max() > 1.5
    if misses_centre or len(points) < 2 or _variance(points) < LEAST_SPREAD**2:
        return None
    shots = _group(points, k, counter)
    if shots is None:
        return None

    means = _group_means(centres, shots)
    main_coil_weights = np.linalg.svd(means, full_matrices=False)[2][0]
    phasors = means @ main_coil_weights.conj()
    # A change of contrast also moves the centres, but leaves their common phase.
    phase_spread = np.angle(phasors * phasors.sum().conj()).std()
    return (shots, np.angle(phasors)) if phase_spread > LEAST_STEP else None


def _group(points: Array, k: Array, counter: Array | None) -> Array | None:
    """Shots [readout] by the counter, by jumps, one for each readout, or by clustering: the first way that fits."""
    n_readouts = len(points)
    residual = _regress_out(points, k, np.ones((n_readouts, 1)))
    variance = _variance(residual)

    def explains(shots: Array) -> bool:
        membership = np.eye(shots.max() + 1)[shots]
        variance_within = _variance(_regress_out(points, k, membership))
        return 0 < shots.max() < MOST_SHOTS and variance_within < 0.5 * variance

    if counter is not None and len(counter) == n_readouts:
        by_counter = np.unique(counter, return_inverse=True)[1]
        if explains(by_counter):
            return by_counter
    by_jumps = _split_at_jumps(points)
    if explains(by_jumps):
        return by_jumps
    if variance < max(LEAST_SPREAD**2, 0.05 * _variance(points)):
        return None
    if n_readouts <= MOST_SHOTS:
        return np.arange(n_readouts)

    step_variance = _variance(np.diff(residual, axis=0))
    is_slow = step_variance < variance / 2  # as breathing is
    if is_slow and n_readouts >= 6 * N_BINS:
        residual_is_smoother = 2 * step_variance < _variance(np.diff(points, axis=0))
        return _k_means(residual if residual_is_smoother else points)
    return None


def _variance(points: Array) -> float:
    return float((points**2).sum(1).mean())


def _regress_out(points: Array, k: Array, membership: Array) -> Array:
    """What groups [readout, group] and the gradients' errors leave unexplained of points [readout, feature].

    The gradients' errors are harmonics of the readout's angle. Few readouts would fit any function, so they get fewer.
    Higher harmonics count only where they cannot pass for shots, that is, not in linear order.
    """
    angles = np.arctan2(*(k[:, -1] - k[:, 0]).T)
    n_harmonics = min(len(points) // 6, 2)
    harmonics = np.outer(angles, np.arange(1, n_harmonics + 1))
    regressors = np.hstack([membership, np.cos(harmonics), np.sin(harmonics), fast_harmonics(angles)])
    coefficients = np.linalg.lstsq(regressors, points, rcond=None)[0]
    return np.asarray(points - regressors @ coefficients)


def _split_at_jumps(points: Array) -> Array:
    """Groups [readout] between those jumps of points [readout, feature] that are unlike the usual ones."""
    has_many_readouts = len(points) > 3 * MOST_SHOTS
    jumps = np.diff(points, axis=0)
    sizes = (jumps**2).sum(1)
    usual = jumps[sizes <= np.quantile(sizes, 0.85 if has_many_readouts else 0.4)]
    covariance = usual.T @ usual / len(usual)
    ridge = np.trace(covariance) * (0.003 if has_many_readouts else 1) + 1e-9
    covariance += ridge * np.eye(len(covariance))
    mahalanobis = (jumps * np.linalg.solve(covariance, jumps.T).T).sum(1)
    is_unusual = mahalanobis > 12 * np.quantile(mahalanobis, 0.4)
    if has_many_readouts:
        is_unusual |= sizes > 3.5 * np.quantile(sizes, 0.85)
    return np.r_[0, np.cumsum(is_unusual & (sizes > LEAST_STEP**2))]


def _group_means(points: Array, groups: Array) -> Array:
    membership = np.eye(groups.max() + 1)[groups].T
    return np.asarray(membership @ points / membership.sum(1, keepdims=True))


def _k_means(points: Array) -> Array:
    """Clusters [readout] of points [readout, feature], starting from equal bins along their principal component."""
    principal = np.linalg.svd(points, full_matrices=False)[0][:, 0]
    ranks = np.argsort(np.argsort(principal))
    groups = ranks * N_BINS // len(points)
    for _ in range(5):
        distances = ((points[:, None] - _group_means(points, groups)) ** 2).sum(2)
        groups = np.unique(distances.argmin(1), return_inverse=True)[1]
    return groups
