"""Coil maps that follow the coil images closely, where ESPIRiT's would lose signal.

With few coils the calibration matrix has little null space, and the maps stay near the blurred coil images. Blurred
images cancel where the phase turns quickly, and miss a coil's sharp null. There the local principal component is taken
instead (Walsh et al., Magn Reson Med 2000).
"""

import numpy as np

from tmussels.engine.algorithms.espirit import CoilMaps
from tmussels.engine.data import Array
from tmussels.engine.operators.fourier import power
from tmussels.engine.operators.grid import Grid

LEAST_GAIN = 2e-3  # share of the coil images' energy; true maps of smooth coils lose less
BLUR = 0.5  # standard deviation of the neighbourhood, in pixels of the coarse grid
SIGNAL_FLOOR = 0.03  # share of the brightest pixel; in darker pixels the maps stay as they are


def sharpened(maps: CoilMaps, images: Array) -> CoilMaps:
    """Return finer maps if `maps` miss a part of the coil images [coil, y, x] on their grid, and otherwise `maps`."""
    _, gain = _local_components(maps, images, maps.grid)
    if gain < LEAST_GAIN:
        return maps
    fine = Grid(tuple(2 * count for count in maps.grid.shape), maps.grid.extent)
    refined, _ = _local_components(maps, images, fine)
    return refined


def _local_components(maps: CoilMaps, images: Array, grid: Grid) -> tuple[CoilMaps, float]:
    """Return the local principal components on a grid, and the share of the energy that they gain over `maps`."""
    images = maps.grid.resample(images, grid)
    old = maps.on(grid)
    ky, kx = map(np.fft.fftfreq, grid.shape, grid.pixel / maps.grid.pixel)
    window = np.exp(-2 * (np.pi * BLUR) ** 2 * np.add.outer(ky**2, kx**2))
    covariance = np.fft.ifft2(np.fft.fft2(images[:, None] * images.conj()) * window)  # [coil, coil, y, x]
    energy = np.abs(np.trace(covariance))

    # Power iteration, with a prior that holds on to the old maps in dark pixels.
    prior_weight = SIGNAL_FLOOR**2 * energy.max() + 1e-30
    new = old
    for _ in range(4):
        new = np.einsum("cd...,d...->c...", covariance, new) + prior_weight * old * (old.conj() * new).sum(0)
        new /= np.sqrt(power(new).sum(0)) + 1e-30
    before = np.einsum("cyx,cdyx,dyx->", old.conj(), covariance, old).real
    after = np.einsum("cyx,cdyx,dyx->", new.conj(), covariance, new).real
    gain = float((after - before) / (energy.sum() + 1e-30))

    # The maps hold the object's smooth phase, and the object's brightness even where that phase cancels the signal.
    blurred = np.fft.ifft2(np.fft.fft2(images) * window**4)
    phase = np.exp(1j * np.angle((new.conj() * blurred).sum(0)))
    brightness = np.maximum(maps.brightness(grid), np.sqrt(energy / (energy.max() + 1e-30)))
    return CoilMaps((new * phase * brightness).astype(np.complex64), grid), gain
