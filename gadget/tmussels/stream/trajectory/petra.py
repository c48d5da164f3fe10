"""Fill the dead-time gap of half spokes from single-point readouts (PETRA; Grodzki et al., MRM 2012).

The engine takes only readouts that move through k-space, so the spokes are extended to the centre. Their new samples
come from a coarse image of each coil, fitted by least squares to the points and the spokes' first samples.
Shells of spokes under weaker gradients start inside the gap, and their samples there count as points too.
"""

import math

import numpy as np

from tmussels.engine.operators.dcf import density_weights
from tmussels.engine.operators.fourier import adjoint, forward, power
from tmussels.engine.operators.grid import Grid, fast_length, lengths
from tmussels.mrd.messages import Array
from tmussels.stream.binning.held import FEWEST_SAMPLES, HeldReadout
from tmussels.stream.binning.raw_frame import RawFrame
from tmussels.stream.preprocess.damage import MAX_PEAK_RATIO, left_out
from tmussels.stream.trajectory.classify import are_curved

_MIN_COVERAGE = 0.5  # of the points that a grid of one cycle has in the gap; fewer leave the coarse image undetermined
_SHELL_START = 0.9  # of the radius at which most spokes start; a spoke that starts further in belongs to a shell
_RIM_WIDTH = 3.0  # cycles of the spokes around the gap that are fitted too
_GRID_FOV = 1.1  # fields of view; points one cycle apart cannot tell what lies further out from what lies inside
_SPOKES_PER_CYCLE = 3  # along the rim, which is all that the fit needs
_N_ITERATIONS = 20  # of conjugate gradients
_UNIT_BALL_VOLUME = {2: math.pi, 3: 4 / 3 * math.pi}  # by the number of axes


def fill_gap_from_points(raw: RawFrame, k: Array, scale: Array) -> Array | None:
    """Extend the frame's samples to the centre and return their k. Or warn that the points were left out.

    k is [[partition,] spoke, sample, axis] in cycles per field of view, of which the stream's unit is `scale` [axis].
    """
    point_k = np.concatenate([point.path(len(scale))[_used_samples(point)] for point in raw.points]) * scale
    point_data = np.concatenate([point.kept_data()[raw.live, _used_samples(point)] for point in raw.points], 1)
    with np.errstate(all="ignore"):
        has_plausible_value = np.abs(point_data).max(0) / MAX_PEAK_RATIO <= np.abs(raw.samples[..., 0]).max()
        is_usable = has_plausible_value & (lengths(point_k) < np.abs(k).max())
    point_k = point_k[is_usable]
    point_data = point_data[:, is_usable]
    n_missing = _n_missing_samples(k, point_k) if len(raw.partitions) == 1 else 0
    if not n_missing:
        raw.warnings.append(left_out(len(raw.points), "which each stay at one point and fill no gap in the spokes"))
        return None
    if not is_usable.all():
        raw.warnings.append(f"{np.sum(~is_usable)} single points were left out, which are absurd in value or place")
    if raw.conjugated:
        point_data = point_data.conj()

    first_step = k[:, 1:2] - k[:, :1]
    gap_k = k[:, :1] - np.arange(n_missing, 0, -1, dtype=np.float32)[:, None] * first_step
    is_shell, in_gap = _shells(k)
    point_k = np.concatenate([point_k, k[in_gap]])
    point_data = np.concatenate([point_data, raw.samples[0][:, in_gap]], 1)
    gap_samples = _predict_gap(raw.samples[0], k, np.flatnonzero(~is_shell), point_data, point_k, gap_k)
    raw.samples = np.concatenate([gap_samples[None], raw.samples], -1)
    raw.starts = raw.starts - n_missing
    return np.concatenate([gap_k, k], 1)


def _used_samples(point: HeldReadout) -> slice:
    """A long readout at the centre decays, so only its first sample is as early as the spokes' starts."""
    return slice(1) if point.kept >= FEWEST_SAMPLES and not point.path(3).any() else slice(None)


def _shells(k: Array) -> tuple[Array, Array]:
    """Mark the spokes [spoke] of shells in k [spoke, sample, axis], and their samples [spoke, sample] in the gap."""
    first_radii = lengths(k[:, 0])
    gap = np.median(first_radii)
    is_shell = first_radii < _SHELL_START * gap
    in_gap = np.zeros(k.shape[:2], bool)
    in_gap[is_shell] = lengths(k[is_shell]) < gap
    return is_shell, in_gap


def _n_missing_samples(k: Array, point_k: Array) -> int:
    """Count the samples from the centre to a spoke's start; or return 0 unless points [point, axis] cover that gap."""
    n_axes = k.shape[-1]
    is_shell, in_gap = _shells(k)
    spoke = k[is_shell.argmin()]
    gap = float(lengths(spoke).min())
    first_radius = float(np.median(lengths(k[:, 0])))
    step = float(np.median(lengths(k[:, 1] - k[:, 0])))
    points_in_gap = np.concatenate([point_k[lengths(point_k) < first_radius], k[in_gap]])
    n_grid_points = len(np.unique(points_in_gap.round(), axis=0))
    is_covered = n_grid_points >= _MIN_COVERAGE * _UNIT_BALL_VOLUME[n_axes] * gap**n_axes
    is_centre_out = step > 0 and first_radius < gap + step and not are_curved(spoke[None])
    return round(first_radius / step) if is_covered and is_centre_out else 0


def _predict_gap(samples: Array, k: Array, outer: Array, point_data: Array, point_k: Array, gap_k: Array) -> Array:
    """Predict the samples at `gap_k`, from the spokes' samples [coil, spoke, sample] and point_data [coil, point].

    `outer` holds the indices of the spokes that belong to no shell.
    """
    n_axes = k.shape[-1]
    kmax = float(lengths(k[outer[0], 0])) + _RIM_WIDTH
    n_spokes = n_axes * _UNIT_BALL_VOLUME[n_axes] * (_SPOKES_PER_CYCLE * kmax) ** (n_axes - 1)
    spokes = np.random.default_rng(0).permutation(outer)[: math.ceil(n_spokes)]
    n_rim_samples = max(int(np.sum(lengths(k[outer[0]]) < kmax)), 2)
    rim_k = k[spokes, :n_rim_samples]
    rim_data = samples[:, spokes, :n_rim_samples]
    is_near = lengths(point_k) < kmax

    known_k = np.concatenate([rim_k.reshape(-1, n_axes), point_k[is_near]])
    data = np.concatenate([rim_data.reshape(len(samples), -1), point_data[:, is_near]], 1)
    _, cells, counts = np.unique(point_k[is_near].round(), axis=0, return_inverse=True, return_counts=True)
    point_weights = 1 / counts[cells.ravel()]  # The points within one cycle share its weight.
    weights = np.concatenate([density_weights(rim_k).ravel(), point_weights], dtype=np.float32)
    n_pixels = fast_length(math.ceil(2 * _GRID_FOV * (np.abs(known_k).max() + 1)))
    grid = Grid((n_pixels,) * n_axes, (_GRID_FOV,) * n_axes)
    peak = np.abs(data).max() or 1  # The data are scaled so that no square overflows.
    images = _least_squares_images(data / peak, known_k, weights, grid)
    with np.errstate(over="ignore"):
        return np.nan_to_num(forward(images, gap_k, grid) * peak)


def _least_squares_images(data: Array, k: Array, weights: Array, grid: Grid) -> Array:
    """Solve F^H W F x = F^H W data by conjugate gradients, for data [coil, point] and coil images x [coil, *grid]."""
    residual = adjoint(data * weights, k, grid)
    images = np.zeros_like(residual)
    direction = residual.copy()
    energy = power(residual).sum()
    if not energy:
        return images
    for _ in range(_N_ITERATIONS):
        normal_direction = adjoint(forward(direction, k, grid) * weights, k, grid)
        step = energy / np.vdot(direction, normal_direction).real
        images = images + step * direction
        residual = residual - step * normal_direction
        previous_energy = energy
        energy = power(residual).sum()
        direction = residual + energy / previous_energy * direction
    return images
