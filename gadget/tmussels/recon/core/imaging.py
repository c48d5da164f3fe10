"""The full-size SENSE image, regularised as far as the data's own signal and noise call for."""

import numpy as np

from tmussels.recon.core.canvas import Canvas
from tmussels.recon.core.coils import VirtualCoils
from tmussels.recon.core.encoding import Encoding
from tmussels.recon.core.espirit import CoilMaps
from tmussels.recon.core.fourier import fft_in_place, power
from tmussels.recon.core.sense import Solver, sense
from tmussels.recon.frames import Array

# Penalties, beside a data term of about 1.
RIDGE = 0.005
WIENER = 0.4  # times the ratio of noise to signal at each frequency
EMPTY = 0.7  # where the blurred object is fainter than FAINT
FAINT = 0.05  # of its peak
STEPS = 10
TOLERANCE = 0.22  # times the image's noise: steps smaller than that would not show


class Imager:
    """Images of `view`, solved on a `canvas` that holds the whole object. `noise` [coil] is a sample's variance."""

    def __init__(
        self,
        view: Canvas,
        canvas: Canvas,
        coils: VirtualCoils,
        maps: CoilMaps,
        noise: Array,
        reference: Array | None = None,
    ) -> None:
        self.view, self.canvas, self.coils, self.noise = view, canvas, coils, noise
        self.maps = maps.on(canvas)
        # Where the data leave a choice, signal belongs in the body and not in the air. The penalty's loss of
        # brightness is made good afterwards, so nothing is masked.
        emptiness = maps.canvas.resample(EMPTY / (1 + (maps.brightness(maps.canvas) / FAINT) ** 2), canvas)
        self._ridge = (RIDGE + np.maximum(emptiness, 0)).astype(np.float32)
        # The maps hold the object's smooth phase. Hand it back, as the first coil or the mixture `reference` sees it.
        seen = self.maps[0] if reference is None else np.tensordot(reference.astype(np.complex64), self.maps, 1)
        turn = np.where(seen == 0, 1, seen / (np.abs(seen) + np.float32(1e-30)))
        self._finish = canvas.crop(turn * (1 + self._ridge) * np.float32(coils.scale), view.shape)

    def solve(self, encoding: Encoding, channels: Array, factors: Array, effort: int = 1) -> tuple[Array, float]:
        """The image [y, x] and its residual, from samples [channel, readout, sample] times factors [readout]."""
        samples = self.coils(channels)
        samples *= factors[:, None]
        penalty, inverse = _spectral_penalty(encoding, samples, self.noise), 1 / (1 + self._ridge)

        def regulariser(image: Array) -> Array:
            work = image.copy()
            fft_in_place(work, 0)
            fft_in_place(work, 1)
            work *= penalty
            fft_in_place(work, 1, inverse=True)
            fft_in_place(work, 0, inverse=True)
            return work + self._ridge * image

        tolerance = float(np.clip(TOLERANCE * _relative_noise(encoding, samples, self.noise), 1e-3, 1e-2))
        solver = Solver(regulariser, lambda residual: inverse * residual, STEPS * effort, tolerance / effort)
        image, residual = sense(encoding, samples, self.maps, solver)
        return self.canvas.crop(image, self.view.shape) * self._finish, residual


def _some_readouts(encoding: Encoding) -> slice:
    return slice(None, None, max(1, len(encoding.k) // 32) | 1)


def _relative_noise(encoding: Encoding, samples: Array, noise: Array) -> float:
    """The norm of the image's noise over that of the image."""
    rows = _some_readouts(encoding)
    weights = encoding.weights[rows].astype(float)
    signal = (power(samples[:, rows]).sum(0) * weights).sum()
    return float(np.sqrt(noise.mean() * np.prod(encoding.canvas.shape) * (weights**2).sum() / (signal + 1e-30)))


def _spectral_penalty(encoding: Encoding, samples: Array, noise: Array) -> Array:
    """A Wiener penalty [ky, kx] in FFT order, from the mean power in rings of k-space; 1 beyond the last ring."""
    canvas, rows = encoding.canvas, _some_readouts(encoding)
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
    distance = np.sqrt(ky[:, None] ** 2 + kx**2)
    beyond = np.clip(distance - radius.max() + 0.5, 0, 1)
    return (np.interp(distance, by_ring(radius), ratio) + beyond).astype(np.float32)
