"""Coil maps from the centre of the data's own k-space, by ESPIRiT (Uecker et al., Magn Reson Med 2014).

The maps are found on a coarse grid, and are never cropped to the object.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from tmussels.engine.algorithms.lowres import solve_coil_images
from tmussels.engine.data import Array
from tmussels.engine.operators import fourier
from tmussels.engine.operators.encoding import Encoding, WeightedData
from tmussels.engine.operators.grid import Grid
from tmussels.engine.operators.phase_maps import PhaseMaps
from tmussels.parallel import parallel, parallel_sum

KERNEL_TAPS = {2: 5, 3: 3}  # along each axis, by the number of axes
# Eigenvalues of the calibration matrix, over the largest, that count as signal.
SIGNAL_SPACE = 5e-5
# Data that still hold errors get a narrower signal space, or the maps would absorb the errors.
ROUGH_SIGNAL_SPACE = 1e-3


@dataclass(frozen=True)
class CoilMaps:
    """Sensitivities times a blurred object. That product is smooth everywhere, and so interpolates well."""

    blurred: Array  # [coil, *shape], complex64
    grid: Grid

    def on(self, grid: Grid) -> Array:
        """Return the maps [coil, *shape] on a grid, with unit norm in each pixel."""
        maps = np.empty((len(self.blurred), *grid.shape), np.complex64)

        def fill(coil: int) -> Array:  # one coil at a time, since a volume's maps are large
            maps[coil] = self.grid.resample(self.blurred[coil], grid)
            return fourier.power(maps[coil])

        energy = parallel_sum(fill, range(len(maps)), fourier.most_cores(grid.shape))
        maps *= 1 / (np.sqrt(energy) + np.float32(1e-20))
        return maps

    def strongest(self, count: int) -> "CoilMaps":
        return CoilMaps(self.blurred[:count], self.grid)

    def brightness(self, grid: Grid) -> Array:
        """Return the blurred object's magnitude [*shape], which is at most about 1."""
        return np.sqrt(fourier.power(self.grid.resample(self.blurred, grid)).sum(0))


def estimate_maps(data: WeightedData, grid: Grid, phases: PhaseMaps | None = None, rough: bool = False) -> CoilMaps:
    """Estimate maps on a coarse grid from the centre of k-space. Set `rough` if the data still hold errors."""
    threshold = ROUGH_SIGNAL_SPACE if rough else SIGNAL_SPACE
    return espirit(coil_images(data, grid, phases), grid, threshold)


def coil_images(data: WeightedData, grid: Grid, phases: PhaseMaps | None = None) -> Array:
    """Return each coil's image [coil, *shape] on a coarse grid, from the inner 80% of that grid's k-space."""
    inner = data.inner(grid, 0.8)
    encoding = Encoding(inner.k, inner.weights, grid, phases)
    encoding.prepare()

    def solve(coils: slice) -> Array:
        return solve_coil_images(encoding, inner.samples[coils], 10, ridge=1e-3)

    n_coils = len(inner.samples)
    halves = [slice(0, n_coils // 2), slice(n_coils // 2, None)] if n_coils > 3 else [slice(None)]
    return np.concatenate(parallel(solve, halves))


def espirit(images: Array, grid: Grid, threshold: float = SIGNAL_SPACE) -> CoilMaps:
    """Estimate maps from coil images [coil, *shape] whose spectra are valid in the middle half of each axis.

    In each pixel, the map is the leading eigenvector of the projection onto the signal space. That space holds the
    eigenvalues of the calibration matrix above `threshold` times the largest.
    """
    axes = grid.axes
    spectra = np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(images, axes), axes=axes), axes)
    calibration = grid.crop(spectra, tuple(count // 2 for count in grid.shape))
    gaussians = [np.exp(-0.5 * ((np.arange(n) - n // 2) / (n / 12)) ** 2) for n in grid.shape]
    window = reduce(np.multiply.outer, gaussians)
    blurred = np.fft.fftshift(np.fft.ifftn(np.fft.ifftshift(spectra * window, axes), axes=axes), axes)
    if not blurred.any():
        return CoilMaps(np.ones(blurred.shape, np.complex64), grid)
    blurred = (blurred / np.abs(blurred).max()).astype(np.complex64)

    # Power iteration needs few steps, because the blurred coil images nearly are the eigenvectors.
    projectors = _pixel_projectors(calibration, grid.shape, threshold)
    vectors = blurred
    for _ in range(12):
        vectors = _normalised(np.einsum("cd...,d...->c...", projectors, vectors))
    return CoilMaps(vectors * (vectors.conj() * blurred).sum(0), grid)


def _pixel_projectors(calibration: Array, shape: tuple[int, ...], threshold: float) -> Array:
    """Return the projection onto the signal space of k-space patches, as one matrix per pixel: [coil, coil, *shape]."""
    taps = KERNEL_TAPS[len(shape)]
    axes = tuple(range(1, len(shape) + 1))
    n_positions = [side // 2 - taps + 1 for side in shape]
    patches = np.lib.stride_tricks.sliding_window_view(calibration, n_positions, axes)
    patches = patches.reshape(len(calibration) * taps ** len(shape), -1)
    values, vectors = np.linalg.eigh(patches @ patches.conj().T)
    signal = vectors[:, values > threshold * values[-1]].astype(np.complex64)
    return fourier.pixel_matrices(signal @ signal.conj().T, taps, shape)


def _normalised(maps: Array) -> Array:
    """Scale maps [coil, *shape] to unit norm in each pixel."""
    return maps * (1 / (np.sqrt(fourier.power(maps).sum(0)) + np.float32(1e-20)))
