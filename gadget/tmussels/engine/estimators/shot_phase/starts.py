"""Rough phases of the shots, from which their joint fit can start."""

import numpy as np

from tmussels.engine.algorithms.espirit import CoilMaps
from tmussels.engine.algorithms.sense import sense
from tmussels.engine.data import Array
from tmussels.engine.operators.basis import N_GAUSSIAN_SHAPES, gaussian_process_basis
from tmussels.engine.operators.encoding import Encoding, WeightedData
from tmussels.engine.operators.fourier import phasor
from tmussels.engine.operators.grid import Grid

BLUR = 6.0  # cycles, the standard deviation of the window on each shot's own image


def fields_one_by_one(readouts: WeightedData, shots: Array, maps: CoilMaps, grid: Grid) -> Array:
    """Fields [shot, shape] from each shot's own SENSE image, as in MUSE (Chen et al., NeuroImage 2013).

    That needs sound maps, but finds phases that are too strong for the low-rank solve. `shots` is [readout].
    """
    inner, own, brightness = readouts.inner(grid, 0.9), maps.on(grid), maps.brightness(grid)
    ridge = (3e-4 / (brightness**2 + 0.01)).astype(np.float32)
    parts = (inner.subset(shots == shot) for shot in range(shots.max() + 1))
    images = [
        sense(Encoding(part.k, part.weights, grid), part.samples, own, ridge, steps=30, tolerance=1e-4)
        for part in parts
    ]
    y, x = map(np.fft.fftfreq, grid.shape, grid.pixel)
    blurred = np.fft.ifft2(np.fft.fft2(images) * np.exp(-np.add.outer(y**2, x**2) / (2 * BLUR**2)))
    return nearest_fields(phasor(np.angle(blurred)), grid, brightness)


def nearest_fields(maps: Array, grid: Grid, importance: Array) -> Array:
    """The smooth fields [shot, shape] behind unit maps [shot, y, x]. Their slopes need no unwrapping."""
    shapes, relative = gaussian_process_basis(grid), maps * maps[0].conj()

    def slopes(along_y: Array, along_x: Array) -> Array:
        return np.hstack(
            [each.reshape(len(each), -1) for each in (along_y * importance[1:], along_x * importance[:, 1:])]
        )

    causes = slopes(np.diff(shapes, axis=1), np.diff(shapes, axis=2))
    seen = slopes(
        np.angle(relative[:, 1:] * relative[:, :-1].conj()), np.angle(relative[..., 1:] * relative[..., :-1].conj())
    )
    fields = np.linalg.solve(causes @ causes.T + 0.01 * np.eye(N_GAUSSIAN_SHAPES), causes @ seen.T).T
    offsets = np.angle((relative * phasor(-np.tensordot(fields, shapes, 1)) * importance**2).sum((1, 2)))
    flat = shapes.reshape(N_GAUSSIAN_SHAPES, -1)
    fields += np.outer(offsets, np.linalg.solve(flat @ flat.T + 0.1 * np.eye(N_GAUSSIAN_SHAPES), flat.sum(1)))
    return np.asarray(fields - fields.mean(0))
