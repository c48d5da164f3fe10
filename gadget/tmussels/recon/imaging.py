"""The full-size SENSE image, regularised as far as the data's own signal and noise call for."""

import numpy as np

from tmussels.recon.canvas import Canvas
from tmussels.recon.coils import VirtualCoils
from tmussels.recon.encoding import Encoding
from tmussels.recon.espirit import CoilMaps
from tmussels.recon.fourier import fft_in_place, power
from tmussels.recon.frames import Array
from tmussels.recon.sense import sense

import os
RIDGE = float(os.environ.get("RIDGE", 0.01))
WIENER = float(os.environ.get("WIENER", 0.5))
STEPS = int(os.environ.get("STEPS", 10))
TOL = float(os.environ.get("TOL", 4e-3))


class Imager:
    """Images of `view`, solved on a `canvas` that holds the whole object. `noise` [coil] is a sample's variance."""

    def __init__(
        self, view: Canvas, canvas: Canvas, coils: VirtualCoils, maps: CoilMaps, noise: Array, reference: Array | None = None
    ) -> None:
        self.view, self.canvas, self.coils, self.noise = view, canvas, coils, noise
        self.maps = maps.on(canvas)
        # The maps hold the object's smooth phase. Hand it back, as the first coil or the mixture `reference` sees it.
        visible = canvas.crop(self.maps, view.shape)
        seen = visible[0] if reference is None else np.tensordot(reference.astype(np.complex64), visible, 1)
        self.finish = np.where(seen == 0, 1, seen / (np.abs(seen) + np.float32(1e-30))) * np.float32(coils.scale)

    def solve(
        self, encoding: Encoding, channels: Array, factors: Array, ridge: float = RIDGE, steps: int = STEPS
    ) -> tuple[Array, float]:
        """The image [y, x] and its residual, from samples [channel, readout, sample] times factors [readout]."""
        samples = self.coils(channels)
        samples *= factors[:, None]
        penalty = _noise_over_signal(encoding, samples, self.noise) + np.float32(ridge)

        def regulariser(image: Array) -> Array:
            work = image.copy()
            fft_in_place(work, 0)
            fft_in_place(work, 1)
            work *= penalty
            fft_in_place(work, 1, inverse=True)
            fft_in_place(work, 0, inverse=True)
            return work

        image, residual = sense(encoding, samples, self.maps, regulariser, steps, TOL * ridge / RIDGE)
        return self.canvas.crop(image, self.view.shape) * np.float32(1 + ridge) * self.finish, residual


def _noise_over_signal(encoding: Encoding, samples: Array, noise: Array) -> Array:
    """A Wiener penalty [ky, kx] in FFT order, from the mean power in rings of k-space."""
    canvas, rows = encoding.canvas, slice(None, None, max(1, len(encoding.k) // 48))
    areas = encoding.weights[rows].ravel() / canvas.pixel.prod()
    radius = np.sqrt(encoding.k[rows, :, 0] ** 2 + encoding.k[rows, :, 1] ** 2).ravel()[areas > 0]
    rings = (radius * (16 / (radius.max() + 1e-6))).astype(int)
    counts = np.bincount(rings)

    def by_ring(values: Array) -> Array:
        return np.bincount(rings, values)[counts > 0] / counts[counts > 0]

    total = by_ring(power(samples[:, rows]).sum(0).ravel()[areas > 0])
    signal = np.maximum(total - noise.sum(), 0.03 * total) + 1e-30
    ratio = np.minimum(WIENER * noise.mean() * by_ring(areas[areas > 0]) / signal, 1)
    ky, kx = (np.fft.fftfreq(count, pixel) for count, pixel in zip(canvas.shape, canvas.pixel, strict=True))
    return np.interp(np.sqrt(ky[:, None] ** 2 + kx**2), by_ring(radius), ratio).astype(np.float32)
