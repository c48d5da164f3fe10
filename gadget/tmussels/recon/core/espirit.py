"""Coil maps from the data's own centre: ESPIRiT (Uecker et al., Magn Reson Med 2014), coarse and never cropped."""

from dataclasses import dataclass

import numpy as np

from tmussels.recon.core import fourier
from tmussels.recon.core.canvas import Canvas
from tmussels.recon.core.encoding import Encoding, Readouts
from tmussels.recon.core.phases import Phases
from tmussels.recon.core.sense import conjugate_gradients
from tmussels.recon.core.threads import parallel
from tmussels.recon.frames import Array

KERNEL = 5
# Eigenvalues of the calibration matrix, over the largest, that count as signal. Data that still hold errors get a
# narrower space, or the maps would take the errors in.
SIGNAL_SPACE, ROUGH_SIGNAL_SPACE = 5e-5, 1e-3


@dataclass(frozen=True)
class CoilMaps:
    """Sensitivities times a blurred object. That product is smooth everywhere, so it interpolates well."""

    blurred: Array  # [coil, y, x], complex64
    canvas: Canvas

    def on(self, canvas: Canvas) -> Array:
        """Maps [coil, y, x] of unit norm in each pixel."""
        return _unit(self.canvas.resample(self.blurred, canvas))

    def strongest(self, count: int) -> "CoilMaps":
        return CoilMaps(self.blurred[:count], self.canvas)

    def brightness(self, canvas: Canvas) -> Array:
        """The blurred object's magnitude [y, x], at most about 1."""
        return np.sqrt(fourier.power(self.canvas.resample(self.blurred, canvas)).sum(0))


def estimate_maps(readouts: Readouts, canvas: Canvas, phases: Phases | None = None, rough: bool = False) -> CoilMaps:
    """Maps on a coarse canvas, from the readouts that pass through the middle half of its k-space."""
    inner = readouts.inner(canvas, 0.8)
    encoding = Encoding(inner.k, inner.weights, canvas, phases)
    encoding.prepare()

    def solve(coils: slice) -> Array:
        target = encoding.adjoint(inner.samples[coils])
        return conjugate_gradients(lambda images: encoding.normal(images) + 1e-3 * images, target, 10)[0]

    n_coils = len(inner.samples)
    halves = [slice(0, n_coils // 2), slice(n_coils // 2, None)] if n_coils > 3 else [slice(None)]
    return espirit(np.concatenate(parallel(solve, halves)), canvas, ROUGH_SIGNAL_SPACE if rough else SIGNAL_SPACE)


def espirit(coil_images: Array, canvas: Canvas, threshold: float = SIGNAL_SPACE) -> CoilMaps:
    """Maps from coil images [coil, y, x] whose spectra are right in the middle half of each axis."""
    spectra = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(coil_images, (1, 2))), (1, 2))
    calibration = canvas.crop(spectra, (canvas.shape[0] // 2, canvas.shape[1] // 2))
    windows = [np.exp(-0.5 * ((np.arange(n) - n // 2) / (n / 12)) ** 2) for n in canvas.shape]
    blurred = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(spectra * np.outer(*windows), (1, 2))), (1, 2))
    if not blurred.any():
        return CoilMaps(np.ones(blurred.shape, np.complex64), canvas)
    blurred = (blurred / np.abs(blurred).max()).astype(np.complex64)

    # Power iteration needs few steps, because the blurred coil images nearly are the eigenvectors.
    projector = _pixel_projectors(calibration, canvas.shape, threshold)
    vectors = blurred
    for _ in range(12):
        vectors = _unit(np.einsum("cdyx,dyx->cyx", projector, vectors))
    return CoilMaps(vectors * (vectors.conj() * blurred).sum(0), canvas)


def _pixel_projectors(calibration: Array, shape: tuple[int, int], threshold: float) -> Array:
    """The projection onto the signal space of k-space patches, as one matrix per pixel: [coil, coil, y, x]."""
    n_coils = len(calibration)
    patches = np.lib.stride_tricks.sliding_window_view(calibration, (KERNEL, KERNEL), (1, 2))
    patches = patches.transpose(0, 3, 4, 1, 2).reshape(n_coils * KERNEL**2, -1)
    values, vectors = np.linalg.eigh(patches @ patches.conj().T)
    signal = vectors[:, values > threshold * values[-1]].astype(np.complex64)
    return fourier.pixel_matrices(signal @ signal.conj().T, KERNEL, shape)


def _unit(maps: Array) -> Array:
    return maps * (1 / (np.sqrt(fourier.power(maps).sum(0)) + np.float32(1e-20)))
