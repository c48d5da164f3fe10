"""What the spokes tell before any correction: how noisy they are, and how far the object reaches.

Both are read from magnitudes of the spokes' projections, which a gradient delay does not change.
"""

from dataclasses import dataclass

import numpy as np

from tmussels.engine.acquired import Array
from tmussels.engine.imaging.noise import noise_variance
from tmussels.engine.operators.canvas import Canvas, fast_length
from tmussels.engine.operators.fourier import power
from tmussels.engine.operators.rays import Rays, unit_vectors


@dataclass(frozen=True)
class Survey:
    noise: Array  # [coil], variance of a sample; too high rather than too low
    radius: float  # of the disc around r = 0 that holds the object, in fields of view
    sides: tuple[float, ...]  # (y, x) of the centred box that holds it


def survey(samples: Array, rays: Rays) -> Survey:
    """Samples are [coil, spoke, sample]; some 64 spokes of all angles are enough."""
    noise, n_spokes = noise_variance(samples, rays.ends_far_out), len(rays.angles)

    # A band on one side of the centre shows the object's edges, and every kind of spoke has one.
    outward = np.where(rays.along[:, -1:] >= -rays.along[:, :1] - 2 * rays.spacing, 1, -1)
    band = min(32.0, float((rays.along * outward).max(1).min()))
    columns = rays.near_centre(band)
    along, steps = rays.along[:, columns], rays.steps[:, columns]
    window = np.sin(np.pi * np.clip(along * outward / band, 0, 1)) ** 2 * steps
    reach = 0.5 / rays.spacing
    positions = np.linspace(-reach, reach, int(np.clip(96 * reach, 32, 256)), endpoint=False)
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


def coarse_canvas(view: Canvas, sides: tuple[float, ...]) -> Canvas:
    """Where coil maps and phases are found. A margin keeps the object's opposite edges from meeting."""
    extent = tuple(max(side, 1.06 * held) for side, held in zip(view.extent, sides, strict=True))
    return Canvas(tuple(fast_length(max(24, min(round(48 * max(side, 0.75) ** 0.5), 64))) for side in extent), extent)
