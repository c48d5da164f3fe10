"""Coil maps from the data's own centre: ESPIRiT (Uecker et al., Magn Reson Med 2014), coarse and never cropped."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from tmussels.engine.algorithms.lowres import solve_coil_images
from tmussels.engine.data import Array
from tmussels.engine.operators import fourier
from tmussels.engine.operators.encoding import Encoding, WeightedData
from tmussels.engine.operators.grid import Grid
from tmussels.engine.operators.phase_maps import PhaseMaps
from tmussels.parallel import parallel

KERNEL = {2: 5, 3: 3}  # taps, by the number of axes
# Eigenvalues of the calibration matrix, over the largest, that count as signal. Data that still hold errors get a
# narrower space, or the maps would take the errors in.
SIGNAL_SPACE, ROUGH_SIGNAL_SPACE = 5e-5, 1e-3


@dataclass(frozen=True)
class CoilMaps:
    """Sensitivities times a blurred object. That product is smooth everywhere, so it interpolates well."""

    blurred: Array  # [coil, *shape], complex64
    grid: Grid

    def on(self, grid: Grid) -> Array:
        """Maps [coil, *shape] of unit norm in each pixel."""
        maps, norms = np.empty((len(self.blurred), *grid.shape), np.complex64), np.zeros(grid.shape, np.float32)
        for own, blurred in zip(maps, self.blurred, strict=True):  # one at a time, since a volume's are large
            own[...] = self.grid.resample(blurred, grid)
            norms += fourier.power(own)
        maps *= 1 / (np.sqrt(norms) + np.float32(1e-20))
        return maps

    def strongest(self, count: int) -> "CoilMaps":
        return CoilMaps(self.blurred[:count], self.grid)

    def brightness(self, grid: Grid) -> Array:
        """The blurred object's magnitude [*shape], at most about 1."""
        return np.sqrt(fourier.power(self.grid.resample(self.blurred, grid)).sum(0))


def estimate_maps(readouts: WeightedData, grid: Grid, phases: PhaseMaps | None = None, rough: bool = False) -> CoilMaps:
    """Maps on a coarse canvas, from the readouts that pass through the middle half of its k-space."""
    return espirit(coil_images(readouts, grid, phases), grid, ROUGH_SIGNAL_SPACE if rough else SIGNAL_SPACE)


def coil_images(readouts: WeightedData, grid: Grid, phases: PhaseMaps | None = None) -> Array:
    """[coil, *shape] on a coarse canvas."""
    inner = readouts.inner(grid, 0.8)
    encoding = Encoding(inner.k, inner.weights, grid, phases)
    encoding.prepare()

    def solve(coils: slice) -> Array:
        return solve_coil_images(encoding, inner.samples[coils], 10, ridge=1e-3)

    n_coils = len(inner.samples)
    halves = [slice(0, n_coils // 2), slice(n_coils // 2, None)] if n_coils > 3 else [slice(None)]
    return np.concatenate(parallel(solve, halves))


def espirit(images: Array, grid: Grid, threshold: float = SIGNAL_SPACE) -> CoilMaps:
    """Maps from coil images [coil, *shape] whose spectra are right in the middle half of each axis."""
    axes = grid.axes
    spectra = np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(images, axes), axes=axes), axes)
    calibration = grid.crop(spectra, tuple(count // 2 for count in grid.shape))
    window = reduce(np.multiply.outer, [np.exp(-0.5 * ((np.arange(n) - n // 2) / (n / 12)) ** 2) for n in grid.shape])
    blurred = np.fft.fftshift(np.fft.ifftn(np.fft.ifftshift(spectra * window, axes), axes=axes), axes)
    if not blurred.any():
        return CoilMaps(np.ones(blurred.shape, np.complex64), grid)
    blurred = (blurred / np.abs(blurred).max()).astype(np.complex64)

    # Power iteration needs few steps, because the blurred coil images nearly are the eigenvectors.
    projector = _pixel_projectors(calibration, grid.shape, threshold)
    vectors = blurred
    for _ in range(12):
        vectors = _unit(np.einsum("cd...,d...->c...", projector, vectors))
    return CoilMaps(vectors * (vectors.conj() * blurred).sum(0), grid)


def _pixel_projectors(calibration: Array, shape: tuple[int, ...], threshold: float) -> Array:
    """The projection onto the signal space of k-space patches, as one matrix per pixel: [coil, coil, *shape]."""
    taps, axes = KERNEL[len(shape)], tuple(range(1, len(shape) + 1))
    patches = np.lib.stride_tricks.sliding_window_view(calibration, [side // 2 - taps + 1 for side in shape], axes)
    patches = patches.reshape(len(calibration) * taps ** len(shape), -1)
    values, vectors = np.linalg.eigh(patches @ patches.conj().T)
    signal = vectors[:, values > threshold * values[-1]].astype(np.complex64)
    return fourier.pixel_matrices(signal @ signal.conj().T, taps, shape)


def _unit(maps: Array) -> Array:
    return maps * (1 / (np.sqrt(fourier.power(maps).sum(0)) + np.float32(1e-20)))
