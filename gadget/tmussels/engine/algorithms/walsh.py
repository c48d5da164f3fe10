"""Coil maps that follow the coil images closely, where ESPIRiT's would lose signal.

With few coils the calibration matrix has little null space, and the maps stay near the blurred coil images. Those
cancel where the phase turns quickly, and miss a coil's sharp null. There the local principal component is taken
instead (Walsh et al., Magn Reson Med 2000).
"""

import numpy as np

from tmussels.engine.algorithms.espirit import CoilMaps
from tmussels.engine.data import Array
from tmussels.engine.operators.fourier import power
from tmussels.engine.operators.grid import Grid

LEAST_LOSS = 2e-3  # of the coil images' energy; true maps of smooth coils lose less
BLUR = 0.5  # pixels of the coarse canvas
FAINT = 0.03  # of the brightest pixel; below it the maps stay as they are


def sharpened(maps: CoilMaps, images: Array) -> CoilMaps:
    """`maps`, unless they miss a part of the coil images [coil, y, x] on their canvas."""
    if _refined(maps, images, maps.grid)[1] < LEAST_LOSS:
        return maps
    fine = Grid(tuple(2 * count for count in maps.grid.shape), maps.grid.extent)
    return _refined(maps, images, fine)[0]


def _refined(maps: CoilMaps, images: Array, grid: Grid) -> tuple[CoilMaps, float]:
    """The maps on another canvas, and the share of the energy that they gain."""
    images, old = maps.grid.resample(images, grid), maps.on(grid)
    y, x = map(np.fft.fftfreq, grid.shape, grid.pixel / maps.grid.pixel)
    window = np.exp(-2 * (np.pi * BLUR) ** 2 * np.add.outer(y**2, x**2))
    covariance = np.fft.ifft2(np.fft.fft2(images[:, None] * images.conj()) * window)
    total = np.abs(np.trace(covariance))
    pull, new = FAINT**2 * total.max() + 1e-30, old
    for _ in range(4):
        new = np.einsum("cd...,d...->c...", covariance, new) + pull * old * (old.conj() * new).sum(0)
        new /= np.sqrt(power(new).sum(0)) + 1e-30
    before, after = (np.einsum("cyx,cdyx,dyx->", each.conj(), covariance, each).real for each in (old, new))
    # The maps hold the object's smooth phase, and its brightness even where that phase cancels it.
    blurred = np.fft.ifft2(np.fft.fft2(images) * window**4)
    turn = np.exp(1j * np.angle((new.conj() * blurred).sum(0)))
    brightness = np.maximum(maps.brightness(grid), np.sqrt(total / (total.max() + 1e-30)))
    return CoilMaps((new * turn * brightness).astype(np.complex64), grid), float(
        (after - before) / (total.sum() + 1e-30)
    )
