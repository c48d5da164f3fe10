"""Density compensation: the area or volume of k-space that each sample stands for.

`radial_weights` is for straight spokes in a plane, at any angles. `density_weights` is for any trajectory that covers
all directions about evenly. Throughout, k is in cycles per field of view.
"""

import math

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.operators.grid import lengths
from tmussels.parallel import even_slices, parallel

WIDEST_GAP = 1.5  # cycles between readouts; more weight where readouts part further would only amplify streaks
SOME_READOUTS = 2048  # are enough to count the passes through each shell
BATCH_SAMPLES = 40_000  # are handled at a time, so that they stay in the CPU's cache


def radial_weights(k: Array, angles: Array, along: Array, steps: Array, spacing: float) -> Array:
    """Return the area [spoke, sample] of each sample at the true positions k [spoke, sample, (kx, ky)].

    The area is the arc between neighbouring spokes times the step along the spoke. The other arguments describe the
    nominal spokes, as in `RadialTrajectory`.
    """
    before_centre = -along[:, 0]
    after_centre = along[:, -1]
    shorter_side = np.minimum(before_centre, after_centre)[:, None]
    longer_side = np.maximum(before_centre, after_centre)[:, None]
    longer_side_angles = np.where(after_centre >= before_centre - 2 * spacing, angles, angles + np.pi)

    # Near the centre, an asymmetric echo covers two opposite directions. Further out it covers only one.
    two_sided_radius = np.where(shorter_side > 0.9 * longer_side, np.inf, shorter_side)
    is_two_sided = np.abs(along) <= two_sided_radius
    two_sided = _angular_shares(angles, np.pi).astype(np.float32)
    one_sided = _angular_shares(longer_side_angles, 2 * np.pi).astype(np.float32)

    radius = np.sqrt(k[..., 0] ** 2 + k[..., 1] ** 2)
    arc = np.maximum(radius, steps / 4) * np.where(is_two_sided, two_sided[:, None], one_sided[:, None])
    return np.minimum(arc, WIDEST_GAP) * steps


def _angular_shares(angles: Array, period: float) -> Array:
    """Return the angle [spoke] in radians that each spoke covers. Spokes that repeat an angle split its share."""
    tolerance = 0.1 * period / len(angles)
    wrapped = (angles + tolerance / 2) % period
    order = np.argsort(wrapped)
    starts_group = np.diff(wrapped[order], prepend=-np.inf) > tolerance
    group = np.cumsum(starts_group) - 1
    counts = np.bincount(group)
    centres = np.bincount(group, wrapped[order]) / counts
    gap_after = np.diff(centres, append=centres[0] + period)
    gap_before = np.roll(gap_after, 1)
    shares = np.empty(len(angles))
    shares[order] = ((gap_after + gap_before) / 2 / counts)[group]
    return shares


def density_weights(k: Array) -> Array:
    """Return the area or volume [readout, sample] that each sample of k [readout, sample, axis] stands for.

    Each shell around the centre is shared among the samples that cross it, by how far they travel outwards.
    """
    n_axes = k.shape[-1]
    radius, weights, limits = (np.empty(k.shape[:2], np.float32) for _ in range(3))

    def fill(rows: slice) -> None:
        batch = k[rows]
        radius[rows] = lengths(batch)
        steps = lengths(np.gradient(batch, axis=1))
        outwards = np.abs(np.gradient(radius[rows], axis=1)) + 0.05 * steps + 1e-6
        weights[rows] = outwards * (radius[rows] + 0.2 * steps + 0.02) ** (n_axes - 1)
        limits[rows] = WIDEST_GAP ** (n_axes - 1) * np.clip(steps, 0.05, WIDEST_GAP)

    batches = even_slices(len(k), radius.size // BATCH_SAMPLES)
    parallel(fill, batches)
    some = slice(None, None, math.ceil(len(k) / SOME_READOUTS))
    radii, scales = _shell_scales(radius[some], weights[some], len(k), n_axes)
    first_radius = np.float32(radii[0])
    radius_step = np.float32(radii[1] - radii[0])

    def scale(rows: slice) -> None:
        shells = ((radius[rows] - first_radius) / radius_step).astype(np.int32)
        np.minimum(weights[rows] * scales.take(shells, mode="clip"), limits[rows], out=weights[rows])

    parallel(scale, batches)
    return weights


def _shell_scales(radius: Array, weights: Array, n_readouts: int, n_axes: int) -> tuple[Array, Array]:
    """Return evenly spaced radii, and at each the factor that makes the weights sum to the shell's volume.

    `radius` and `weights` [readout, sample] belong to a subset of the `n_readouts` readouts.
    """
    width = max(1.0, 1.5 * float(np.abs(np.diff(radius)).max()))
    radii = np.linspace(max(radius.min() - width / 3, 0), radius.max(), 4096)
    volumes = _sum_by_shell(radii / width, _surface(radii, n_axes) * (radii[1] - radii[0]))
    totals = _sum_by_shell(radius.ravel() / width, weights.ravel()) * (n_readouts / len(radius))
    crossed = np.flatnonzero(totals[: len(volumes)] > 0)
    scales = np.interp(radii, crossed * width, volumes[crossed] / totals[crossed])
    return radii, scales.astype(np.float32)


def gaps(k: Array, radii: Array) -> Array:
    """Return the mean distance [radius] between neighbouring passes of k [readout, sample, axis], at each radius."""
    n_axes = k.shape[-1]
    width = 4.0  # of a shell, in cycles
    subset = k[:: math.ceil(len(k) / 64)]
    radius = lengths(subset).ravel()
    steps = lengths(np.gradient(subset, axis=1)).ravel()
    path_lengths = _sum_by_shell(radius / width, steps) * (len(k) / len(subset))
    fine_radii = np.linspace(0, radius.max(), 1024)
    volumes = _sum_by_shell(fine_radii / width, _surface(fine_radii, n_axes) * fine_radii[1])
    distances = (volumes / np.maximum(path_lengths, 1e-9)) ** (1 / (n_axes - 1))
    return np.interp(radii, np.arange(len(distances)) * width, distances)


def _sum_by_shell(positions: Array, values: Array) -> Array:
    """Return sums [shell] of values. Each value is split linearly between the two shells around its position."""
    below = positions.astype(int)
    n_shells = int(positions.max()) + 2
    upper_part = values * (positions - below)
    return np.bincount(below, values - upper_part, n_shells) + np.bincount(below + 1, upper_part, n_shells)


def _surface(radius: Array, n_axes: int) -> Array:
    """Return the circumference of a circle for two axes, or the area of a sphere for three."""
    return 2 * np.pi * radius * (2 * radius) ** (n_axes - 2)
