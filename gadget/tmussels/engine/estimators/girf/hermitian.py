"""The shifts that the early and the late half of a spoke share, read from the image's imaginary part.

A body's phase is mostly smooth, so one half of k-space mirrors the other. A shift that both halves share breaks that
symmetry. It gives the edges an imaginary part, of opposite sign on opposite sides of the body. Fat, B0 eddy currents
and decay leave other patterns, which are fitted beside it and dropped.
"""

from dataclasses import dataclass

import numpy as np

from tmussels.engine.algorithms.lowres import cosine_window
from tmussels.engine.data import Array
from tmussels.engine.estimators.girf.filters import mixes
from tmussels.engine.operators.fourier import phasor, power
from tmussels.engine.operators.grid import Grid, along_each_axis, blur_matrix, tile_sums

SMOOTH = 8.0  # cycles, the standard deviation of the spectrum that the body's own phase is taken from
LOWEST = 20.0  # cycles, below which the imaginary part counts for less and less
NEIGHBOURS = 1.5  # pixels, the standard deviation of a neighbourhood that is weighed as one
REWEIGHTINGS, TILES = 3, 8  # the second along each side


@dataclass(frozen=True)
class Reading:
    sizes: Array  # [mix * shape], of the shifts
    covariance: Array  # of the sizes, from how the tiles of the image disagree about them
    gains: Array  # sizes @ gains @ sizes is the imaginary power that they cause, over that which is left


class Mirror:
    """A complex image [y, x] of spokes that all travel towards the side `ahead` [(x, y)], within `kmax` cycles."""

    def __init__(self, image: Array, grid: Grid, kmax: float, ahead: Array) -> None:
        self._grid = grid
        ky, kx = (np.fft.fftfreq(count, pixel) for count, pixel in zip(grid.shape, grid.pixel, strict=True))
        k = np.stack(np.meshgrid(np.abs(kx[: len(kx) // 2 + 1]), ky)).astype(np.float32)  # as of a real transform
        self._radius = radius = np.hypot(*k)
        self._time = np.sign(np.tensordot(ahead, k, 1)).astype(np.float32) * radius / kmax
        self._travel = k * np.sign(self._time) / (radius + 1e-9)
        taper = np.sqrt(cosine_window(radius, kmax).clip(0))
        self._band, self._smooth = taper * radius / np.hypot(radius, LOWEST), np.exp(-0.5 * (radius / SMOOTH) ** 2)

        real, imaginary = self._images(np.fft.rfft2([image.real, image.imag]) * self._smooth)
        image, blurred = image * phasor(-np.arctan2(imaginary, real)), np.hypot(real, imaginary)
        self._real, self._spectrum = image.real, np.fft.rfft2(image.real)
        self._imaginary = self._images(np.fft.rfft2(image.imag) * self._band).ravel()
        self._detail = image.real * blurred / (blurred**2 + 1e-3 * blurred.max() ** 2 + 1e-30)

    def importance(self, count: int) -> Array:
        """How strongly an error shows at each whole number of cycles from the centre, [count]."""
        rings = self._radius.round().astype(int).ravel()
        return np.sqrt(np.bincount(rings, power(self._spectrum * self._band).ravel(), count)[:count])

    def read(self, shapes: Array) -> Reading:
        """The sizes of shifts along each of `mixes` of the spokes' direction, with shapes [shape, whole cycle]."""
        effects, count = self._effects(shapes), len(mixes(2)) * len(shapes)
        left, blurs = self._imaginary, [blur_matrix(side, NEIGHBOURS) for side in self._grid.shape]
        for _ in range(REWEIGHTINGS):  # where the body's own phase is rough, the image has little say
            local = along_each_axis(blurs, left.reshape(self._grid.shape) ** 2).ravel()
            weights = 1 / (local + np.median(local) + 1e-30)
            weighted = effects * weights
            inverse = np.linalg.pinv((weighted @ effects.T).astype(float), 1e-10, hermitian=True)
            sizes = inverse @ (weighted @ self._imaginary)
            left = self._imaginary - sizes.astype(np.float32) @ effects
        scores = tile_sums((weighted * left).reshape(-1, *self._grid.shape), 2, TILES)
        steps = inverse[:count] @ scores
        gains = np.linalg.pinv(inverse[:count, :count]) / (left**2 @ weights + 1e-30)
        return Reading(sizes[:count], steps @ steps.T, gains)

    def _effects(self, shapes: Array) -> Array:
        """The imaginary part [cause, pixel] that each shift causes, and then each of the other causes."""
        rings = np.array([np.interp(self._radius, np.arange(len(shape)), shape) for shape in shapes], np.float32)
        slopes = np.fft.rfft2((-2 * np.pi * self._grid.positions()).astype(np.float32) * self._real)
        shifts = np.einsum("mab,ayx,byx->myx", mixes(2), slopes, self._travel)[:, None] * rings
        phases, decay = (self._spectrum * self._travel)[:, None] * rings[:2], 1j * self._spectrum * self._time
        causes = np.array([*np.concatenate(shifts), *np.concatenate(phases), decay])
        # The smooth part of an effect has been taken off with the body's phase.
        causes -= np.fft.rfft2(self._detail * self._images(causes * self._smooth))
        return self._images(causes * self._band).reshape(len(causes), -1)

    def _images(self, spectra: Array) -> Array:
        return np.fft.irfft2(spectra, self._grid.shape).astype(np.float32, copy=False)
