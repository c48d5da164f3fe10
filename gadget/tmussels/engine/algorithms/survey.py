"""What the readouts tell before any correction: how noisy they are, and how far the object reaches.

For spokes in a plane, both are read from the magnitudes of their projections, which a gradient delay does not change.
"""

from dataclasses import dataclass

import numpy as np

from tmussels.engine.algorithms.coil_compression import VirtualCoils
from tmussels.engine.algorithms.noise import noise_variance, readout_noise
from tmussels.engine.data import Array, KData, evenly_spaced
from tmussels.engine.operators.dcf import density_weights, gaps
from tmussels.engine.operators.fourier import adjoint, power
from tmussels.engine.operators.grid import Grid, fast_length, lengths, near_centre
from tmussels.engine.operators.radial import RadialTrajectory, unit_vectors

SURVEY_REACH = 10.0  # cycles


@dataclass(frozen=True)
class Survey:
    noise: Array  # [coil], variance of a sample; too high rather than too low
    radius: float  # of the disc around r = 0 that holds the object, in fields of view
    support: tuple[float, ...]  # (y, x) of the centred box that holds it


def survey(samples: Array, rays: RadialTrajectory) -> Survey:
    """Samples are [coil, spoke, sample]; some 64 spokes of all angles are enough."""
    noise, n_spokes = noise_variance(samples, rays.ends_far_out), len(rays.angles)

    # A band on one side of the centre shows the object's edges, and every kind of spoke has one.
    outward = np.where(rays.along[:, -1:] >= -rays.along[:, :1] - 2 * rays.spacing, 1, -1)
    band = min(32.0, float((rays.along * outward).max(1).min()))
    columns = rays.near_centre(band)
    along, steps = rays.along[:, columns], rays.steps[:, columns]
    window = np.sin(np.pi * np.clip(along * outward / band, 0, 1)) ** 2 * steps
    kmax = 0.5 / rays.spacing
    positions = np.linspace(-kmax, kmax, int(np.clip(96 * kmax, 32, 256)), endpoint=False)
    edges = np.empty((n_spokes, len(positions)))
    for offset in np.unique(np.round(along[:, 0], 2)):  # nearly always one
        alike = np.round(along[:, 0], 2) == offset
        waves = np.exp(2j * np.pi * np.outer(along[alike][0], positions)).astype(np.complex64)
        edges[alike] = power((samples[:, alike, columns] * window[alike]).astype(np.complex64) @ waves).sum(0)
    floor = noise.sum() * (window**2).sum(1, keepdims=True)
    edges = np.maximum(edges - floor * (1 + 6 / np.sqrt(len(samples))), 0)
    if edges.sum() < 0.2 * floor.sum() * len(positions):
        return Survey(noise, 0.5, (1.0, 1.0))

    def holding(spokes: Array) -> float:
        inward = np.argsort(-np.abs(positions))
        profile = edges[spokes].sum(0)[inward]
        return float(np.abs(positions[inward])[np.argmax(np.cumsum(profile) > 2e-3 * profile.sum())])

    closeness = np.abs(unit_vectors(rays.angles))
    half_x, half_y = (holding(np.argsort(-closeness[:, axis])[: max(2, n_spokes // 6)]) for axis in (0, 1))
    radius = max(holding(np.arange(n_spokes)), half_x, half_y)
    return Survey(noise, radius, (2 * half_y, 2 * half_x))


def survey_trajectory(frame: KData, coils: VirtualCoils, fov: Grid) -> Survey:
    """From the middle of k-space. The object is sought as far out as that is sampled without aliasing."""
    some, columns = evenly_spaced(len(frame.k), 64), near_centre(frame.k, SURVEY_REACH + 4)
    noise, k = readout_noise(coils(frame.samples[:, some]), frame.k[some]), frame.k[:, columns]
    radius = lengths(k)
    near = radius < SURVEY_REACH
    step = lengths(np.gradient(k[some], axis=1))[near[some]].max(initial=0.1)
    side = float(min(1 / max(gaps(k, np.array([0.7 * SURVEY_REACH]))[0], step), 2))
    if side < 1.2 or not near.any():
        return Survey(noise, 0.5, fov.extent)
    grid = Grid((fast_length(int(2 * SURVEY_REACH * side) + 2),) * k.shape[-1], (side,) * k.shape[-1])
    samples = coils(frame.samples[..., columns], 4)[:, near] * density_weights(k)[near]
    positions, turn = grid.positions(), np.pi * radius[near] / SURVEY_REACH
    inside = np.linalg.norm(positions, axis=0) < 0.45 * side
    # A wide body must show edges out there too, since errors at the very centre spread a haze.
    for window, faintest in (np.cos(turn / 2) ** 2, 0.02), (np.sin(turn) ** 2, 0.01):
        picture = power(adjoint(samples * window, k[near], grid)).sum(0)
        inside &= picture > faintest * picture.max()
        support = [2 * float(np.abs(along[inside]).max(initial=0)) - 1 / SURVEY_REACH for along in positions[::-1]]
        if all(held <= seen for held, seen in zip(support, fov.extent, strict=True)):
            break
    else:  # to cut a body costs more than to solve for some air
        support = [held + 1.5 / SURVEY_REACH for held in support]
    return Survey(noise, max(support) / 2, tuple(map(max, support, fov.extent)))


def coarse_grid(fov: Grid, support: tuple[float, ...]) -> Grid:
    """Where coil maps and phases are found. A margin keeps the object's opposite edges from meeting."""
    extent = tuple(max(side, 1.06 * held) for side, held in zip(fov.extent, support, strict=True))
    usual = 48 if len(extent) == 2 else 30
    counts = (max(usual // 2, min(round(usual * max(side, 0.75) ** 0.5), usual * 4 // 3)) for side in extent)
    return Grid(tuple(map(fast_length, counts)), extent)
