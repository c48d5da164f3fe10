"""The full-size SENSE image, regularised as far as the data's own signal and noise call for."""

import numpy as np

from tmussels.recon.encoding import Encoding
from tmussels.recon.fourier import fft_in_place, power
from tmussels.recon.frames import Array
from tmussels.recon.sense import sense

import os
RIDGE = float(os.environ.get("RIDGE", 0.01))
WIENER = float(os.environ.get("WIENER", 0.5))
STEPS = int(os.environ.get("STEPS", 10))
TOL = float(os.environ.get("TOL", 4e-3))


def solve_image(encoding: Encoding, samples: Array, maps: Array, noise: Array) -> tuple[Array, float]:
    """The image [y, x] and its residual, from samples [coil, readout, sample] with noise variances [coil]."""
    penalty = _noise_over_signal(encoding, samples, noise)

    def regulariser(image: Array) -> Array:
        work = image.copy()
        fft_in_place(work, 0)
        fft_in_place(work, 1)
        work *= penalty
        fft_in_place(work, 1, inverse=True)
        fft_in_place(work, 0, inverse=True)
        return work

    image, residual = sense(encoding, samples, maps, regulariser, STEPS, TOL)
    return image * np.float32(1 + RIDGE), residual


def _noise_over_signal(encoding: Encoding, samples: Array, noise: Array) -> Array:
    """A Wiener penalty [ky, kx] in FFT order, from the mean power in rings of k-space."""
    canvas, rows = encoding.canvas, slice(None, None, max(1, len(encoding.k) // 48))
    areas = encoding.weights[rows].ravel() / canvas.pixel.prod()
    radius = np.hypot(*encoding.k[rows].reshape(-1, 2).T)[areas > 0]
    rings = (radius * (16 / (radius.max() + 1e-6))).astype(int)
    counts = np.bincount(rings)

    def by_ring(values: Array) -> Array:
        return np.bincount(rings, values)[counts > 0] / counts[counts > 0]

    total = by_ring(power(samples[:, rows]).sum(0).ravel()[areas > 0])
    signal = np.maximum(total - noise.sum(), 0.03 * total) + 1e-30
    ratio = np.minimum(WIENER * noise.mean() * by_ring(areas[areas > 0]) / signal, 1)
    ky, kx = (np.fft.fftfreq(count, pixel) for count, pixel in zip(canvas.shape, canvas.pixel, strict=True))
    return (RIDGE + np.interp(np.sqrt(ky[:, None] ** 2 + kx**2), by_ring(radius), ratio)).astype(np.float32)
