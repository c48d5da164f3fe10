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


def muse_coefficients(data: WeightedData, shots: Array, maps: CoilMaps, grid: Grid) -> Array:
    """Coefficients [shot, basis] from each shot's own SENSE image, as in MUSE (Chen et al., NeuroImage 2013).

    This needs sound coil maps, but finds phases that are too strong for the low-rank solve. `shots` is [readout].
    """
    inner = data.inner(grid, 0.9)
    maps_on_grid = maps.on(grid)
    brightness = maps.brightness(grid)
    ridge = (3e-4 / (brightness**2 + 0.01)).astype(np.float32)
    images = []
    for shot in range(shots.max() + 1):
        part = inner.subset(shots == shot)
        encoding = Encoding(part.k, part.weights, grid)
        images.append(sense(encoding, part.samples, maps_on_grid, ridge, steps=30, tolerance=1e-4))
    ky, kx = map(np.fft.fftfreq, grid.shape, grid.pixel)
    window = np.exp(-np.add.outer(ky**2, kx**2) / (2 * BLUR**2))
    blurred = np.fft.ifft2(np.fft.fft2(images) * window)
    return fit_basis(phasor(np.angle(blurred)), grid, brightness)


def fit_basis(phase_maps: Array, grid: Grid, weights: Array) -> Array:
    """Coefficients [shot, basis] of the smooth phases behind unit maps [shot, y, x], with a mean of 0 over the shots.

    The phases' slopes are fitted first, since slopes need no unwrapping. `weights` is [y, x].
    """
    basis = gaussian_process_basis(grid)
    identity = np.eye(N_GAUSSIAN_SHAPES)
    relative = phase_maps * phase_maps[0].conj()

    def weighted_slopes(along_y: Array, along_x: Array) -> Array:
        both = (along_y * weights[1:], along_x * weights[:, 1:])
        return np.hstack([slopes.reshape(len(slopes), -1) for slopes in both])

    regressors = weighted_slopes(np.diff(basis, axis=1), np.diff(basis, axis=2))
    slopes_y = np.angle(relative[:, 1:] * relative[:, :-1].conj())
    slopes_x = np.angle(relative[..., 1:] * relative[..., :-1].conj())
    observed = weighted_slopes(slopes_y, slopes_x)
    coefficients = np.linalg.solve(regressors @ regressors.T + 0.01 * identity, regressors @ observed.T).T

    offsets = np.angle((relative * phasor(-np.tensordot(coefficients, basis, 1)) * weights**2).sum((1, 2)))
    coefficients += np.outer(offsets, constant_phase(grid))
    return np.asarray(coefficients - coefficients.mean(0))


def constant_phase(grid: Grid) -> Array:
    """The coefficients [basis] that come nearest to a phase of one radian everywhere."""
    basis = gaussian_process_basis(grid).reshape(N_GAUSSIAN_SHAPES, -1)
    return np.linalg.solve(basis @ basis.T + 0.1 * np.eye(N_GAUSSIAN_SHAPES), basis.sum(1))
