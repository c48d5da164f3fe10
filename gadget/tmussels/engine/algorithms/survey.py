"""Estimates of the noise level and of the object's support, made before any correction.

For spokes in a plane, both are read from the magnitudes of their projections, which a gradient delay does not change.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tmussels.engine.algorithms.coil_compression import VirtualCoils
from tmussels.engine.algorithms.lowres import solve_coil_images
from tmussels.engine.algorithms.noise import noise_variance, readout_noise
from tmussels.engine.data import Array, KData, evenly_spaced
from tmussels.engine.operators.dcf import density_weights, gaps
from tmussels.engine.operators.encoding import Encoding, WeightedData
from tmussels.engine.operators.fourier import adjoint, power
from tmussels.engine.operators.grid import Grid, fast_length, lengths, near_centre
from tmussels.engine.operators.radial import RadialTrajectory, unit_vectors

SURVEY_REACH = 10.0  # kmax of the coarse image, in cycles per field of view
LOW_PASS_LEVEL = 0.02  # of the peak power, above which a pixel may be object
BAND_PASS_LEVEL = 0.01  # the same for an image of the edges


@dataclass(frozen=True)
class Survey:
    """The noise level, and the region that holds the object."""

    noise: Array  # [coil], variance of a sample; too high rather than too low
    radius: float  # of the disc around r = 0 that holds the object, in fields of view
    support: tuple[float, ...]  # sides ([z,] y, x) of the centred box that holds the object, in fields of view


def survey(samples: Array, spokes: RadialTrajectory) -> Survey:
    """Estimate the noise and the support from samples [coil, spoke, sample]. Some 64 spokes of all angles suffice."""
    noise = noise_variance(samples, spokes.ends_far_out)
    n_spokes = len(spokes.angles)
    half_fov = 0.5 / spokes.spacing  # of the oversampled readout
    positions = np.linspace(-half_fov, half_fov, int(np.clip(96 * half_fov, 32, 256)), endpoint=False)
    edges, noise_gain = _edge_profiles(samples, spokes, positions)
    noise_floor = noise.sum() * noise_gain
    edges = np.maximum(edges - noise_floor * (1 + 6 / np.sqrt(len(samples))), 0)
    if edges.sum() < 0.2 * noise_floor.sum() * len(positions):  # no edge stands out from the noise
        return Survey(noise, 0.5, (1.0, 1.0))

    alignment = np.abs(unit_vectors(spokes.angles))
    n_aligned = max(2, n_spokes // 6)
    along_x = np.argsort(-alignment[:, 0])[:n_aligned]
    along_y = np.argsort(-alignment[:, 1])[:n_aligned]
    half_x = _outermost_edge(edges[along_x], positions)
    half_y = _outermost_edge(edges[along_y], positions)
    radius = max(_outermost_edge(edges, positions), half_x, half_y)
    return Survey(noise, radius, (2 * half_y, 2 * half_x))


def _edge_profiles(samples: Array, spokes: RadialTrajectory, positions: Array) -> tuple[Array, Array]:
    """Return the power [spoke, position] of band-passed projections, and the filter's noise gain [spoke, 1].

    A band on one side of the centre shows the object's edges, and every kind of spoke has such a band.
    """
    longer_side = np.where(spokes.along[:, -1:] >= -spokes.along[:, :1] - 2 * spokes.spacing, 1, -1)
    band = min(32.0, float((spokes.along * longer_side).max(1).min()))
    columns = spokes.near_centre(band)
    along = spokes.along[:, columns]
    window = np.sin(np.pi * np.clip(along * longer_side / band, 0, 1)) ** 2 * spokes.steps[:, columns]
    starts = np.round(along[:, 0], 2)
    profiles = np.empty((len(along), len(positions)))
    for start in np.unique(starts):  # nearly always, all spokes share one start
        alike = starts == start
        waves = np.exp(2j * np.pi * np.outer(along[alike][0], positions)).astype(np.complex64)
        filtered = (samples[:, alike, columns] * window[alike]).astype(np.complex64)
        profiles[alike] = power(filtered @ waves).sum(0)
    return profiles, (window**2).sum(1, keepdims=True)


def _outermost_edge(edges: Array, positions: Array) -> float:
    """Return the distance from r = 0 beyond which the profiles [spoke, position] hold only 0.2% of their power."""
    distances = np.abs(positions)
    inward = np.argsort(-distances)
    profile = edges.sum(0)[inward]
    first = np.argmax(np.cumsum(profile) > 2e-3 * profile.sum())
    return float(distances[inward][first])


def survey_trajectory(kdata: KData, coils: VirtualCoils, fov: Grid) -> Survey:
    """Estimate the noise and the support for any trajectory, from a coarse image.

    The object is sought as far out as the middle of k-space is sampled without aliasing.
    """
    rows = evenly_spaced(len(kdata.k), 64)
    noise = readout_noise(coils(kdata.samples[:, rows]), kdata.k[rows])

    columns = near_centre(kdata.k, SURVEY_REACH + 4)
    k = kdata.k[:, columns]
    radius = lengths(k)
    near = radius < SURVEY_REACH
    longest_step = lengths(np.gradient(k[rows], axis=1))[near[rows]].max(initial=0.1)
    gap = gaps(k, np.array([0.7 * SURVEY_REACH]))[0]
    side = float(min(1 / max(gap, longest_step), 2))  # of the region that is free of aliasing
    if side < 1.2 or not near.any():
        return Survey(noise, 0.5, fov.extent)

    n_axes = k.shape[-1]
    n_pixels = fast_length(int(2 * SURVEY_REACH * side) + 2)
    grid = Grid((n_pixels,) * n_axes, (side,) * n_axes)
    samples = coils(kdata.samples[..., columns], 4)
    centre = WeightedData(samples[:, None, near], k[None, near], density_weights(k)[None, near])
    support = _imaged_support(centre, grid, fov)
    return Survey(noise, max(support) / 2, tuple(map(max, support, fov.extent)))


def _imaged_support(centre: WeightedData, grid: Grid, fov: Grid) -> list[float]:
    """Return the sides of the centred box that holds the object, from the centre of k-space.

    A body wider than the field of view must show out there in three images. Errors at the very centre of k-space spread
    a haze, which a band-pass image of the edges lacks. Uneven angles spread streaks, which a least-squares image lacks.
    """
    positions = grid.positions()
    is_object = np.linalg.norm(positions, axis=0) < 0.45 * grid.extent[0]
    for coil_images, threshold in _survey_images(centre, grid):
        image = power(coil_images).sum(0)
        is_object &= image > threshold * image.max()
        half_widths = [float(np.abs(along[is_object]).max(initial=0)) for along in positions[::-1]]
        support = [2 * half_width - 1 / SURVEY_REACH for half_width in half_widths]
        if all(width <= side for width, side in zip(support, fov.extent, strict=True)):
            return support
    # Add a margin, since cutting off a body costs more than solving for some air.
    return [width + 1.5 / SURVEY_REACH for width in support]


def _survey_images(centre: WeightedData, grid: Grid) -> Iterator[tuple[Array, float]]:
    """Yield images [coil, *shape], the cheapest first, each with the share of its peak power that counts as object."""
    angle = np.pi * lengths(centre.k) / SURVEY_REACH
    low_pass = centre.samples * np.cos(angle / 2) ** 2
    band_pass = centre.samples * np.sin(angle) ** 2
    yield adjoint(low_pass * centre.weights, centre.k, grid), LOW_PASS_LEVEL
    yield adjoint(band_pass * centre.weights, centre.k, grid), BAND_PASS_LEVEL
    encoding = Encoding(centre.k, centre.weights, grid)
    yield solve_coil_images(encoding, band_pass, steps=12, ridge=1e-3), BAND_PASS_LEVEL


def coarse_grid(fov: Grid, support: tuple[float, ...]) -> Grid:
    """Return the grid on which coil maps and phases are found. A margin keeps the object's opposite edges apart."""
    extent = tuple(max(side, 1.06 * width) for side, width in zip(fov.extent, support, strict=True))
    usual = 48 if len(extent) == 2 else 30  # pixels along a side of one field of view
    fewest = usual // 2
    most = usual * 4 // 3
    shape = []
    for side in extent:
        wanted = round(usual * max(side, 0.75) ** 0.5)
        shape.append(fast_length(max(fewest, min(wanted, most))))
    return Grid(tuple(shape), extent)
