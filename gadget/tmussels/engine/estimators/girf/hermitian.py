"""The shifts that the early and the late half of a spoke share, read from the image's imaginary part.

A body's phase is mostly smooth, so one half of k-space mirrors the other. A shift that both halves share breaks that
symmetry. It gives the edges an imaginary part, of opposite sign on opposite sides of the body. Fat, B0 eddy currents
and decay leave other patterns, which are fitted beside it and dropped.
"""

from dataclasses import dataclass

import numpy as np

from tmussels.engine.algorithms.lowres import cosine_window
from tmussels.engine.data import Array
from tmussels.engine.estimators.girf.filters import symmetric_basis
from tmussels.engine.operators.fourier import phasor, power
from tmussels.engine.operators.grid import Grid, along_each_axis, blur_matrix, tile_sums

PHASE_BANDWIDTH = 8.0  # cycles, the standard deviation of the spectrum that the body's own phase is taken from
HIGH_PASS = 20.0  # cycles, below which the imaginary part counts for less and less
NEIGHBOURHOOD_SD = 1.5  # pixels, of a neighbourhood that gets one weight
N_REWEIGHTINGS = 3  # of the neighbourhoods, by what the fit leaves in each
N_TILES = 8  # along each side


@dataclass(frozen=True)
class SharedShifts:
    sizes: Array  # [matrix * shape], in cycles for each unit of a shape
    covariance: Array  # of the sizes, from how the tiles of the image disagree
    gains: Array  # sizes @ gains @ sizes is the imaginary power that the shifts cause, over the power that is left


class HermitianFit:
    """A complex image [y, x] of spokes that all travel towards the side `heading` [(x, y)], within `kmax` cycles."""

    def __init__(self, image: Array, grid: Grid, kmax: float, heading: Array) -> None:
        self._grid = grid
        ky, kx = (np.fft.fftfreq(count, pixel) for count, pixel in zip(grid.shape, grid.pixel, strict=True))
        k = np.stack(np.meshgrid(np.abs(kx[: len(kx) // 2 + 1]), ky)).astype(np.float32)  # as of a real transform
        radius = np.hypot(*k)
        self._radius = radius
        self._time = np.sign(np.tensordot(heading, k, 1)).astype(np.float32) * radius / kmax  # from -1 to 1
        self._direction = k * np.sign(self._time) / (radius + 1e-9)  # in which the spoke through k travels
        taper = np.sqrt(cosine_window(radius, kmax).clip(0))
        self._band_pass = taper * radius / np.hypot(radius, HIGH_PASS)
        self._low_pass = np.exp(-0.5 * (radius / PHASE_BANDWIDTH) ** 2)

        # Take the body's smooth phase off the image.
        real, imaginary = self._images(np.fft.rfft2([image.real, image.imag]) * self._low_pass)
        image = image * phasor(-np.arctan2(imaginary, real))
        blurred = np.hypot(real, imaginary)
        self._real = image.real
        self._spectrum = np.fft.rfft2(image.real)
        self._imaginary = self._images(np.fft.rfft2(image.imag) * self._band_pass).ravel()
        self._detail = image.real * blurred / (blurred**2 + 1e-3 * blurred.max() ** 2 + 1e-30)

    def importance(self, n_radii: int) -> Array:
        """How strongly an error shows at each whole number of cycles from the centre, [n_radii]."""
        rings = self._radius.round().astype(int).ravel()
        return np.sqrt(np.bincount(rings, power(self._spectrum * self._band_pass).ravel(), n_radii)[:n_radii])

    def fit(self, shapes: Array) -> SharedShifts:
        """Fit shifts with shapes [shape, whole cycle], along each symmetric matrix times the spokes' direction."""
        regressors = self._regressors(shapes)
        n_shifts = len(symmetric_basis(2)) * len(shapes)
        blurs = [blur_matrix(side, NEIGHBOURHOOD_SD) for side in self._grid.shape]
        residual = self._imaginary
        for _ in range(N_REWEIGHTINGS):  # where the body's own phase is rough, the image gets little weight
            local_power = along_each_axis(blurs, residual.reshape(self._grid.shape) ** 2).ravel()
            weights = 1 / (local_power + np.median(local_power) + 1e-30)
            weighted = regressors * weights
            inverse = np.linalg.pinv((weighted @ regressors.T).astype(float), 1e-10, hermitian=True)
            sizes = inverse @ (weighted @ self._imaginary)
            residual = self._imaginary - sizes.astype(np.float32) @ regressors
        scores = tile_sums((weighted * residual).reshape(-1, *self._grid.shape), 2, N_TILES)
        steps = inverse[:n_shifts] @ scores
        gains = np.linalg.pinv(inverse[:n_shifts, :n_shifts]) / (residual**2 @ weights + 1e-30)
        return SharedShifts(sizes[:n_shifts], steps @ steps.T, gains)

    def _regressors(self, shapes: Array) -> Array:
        """The imaginary part [regressor, pixel] that each shift causes, then each phase, then a decay."""
        rings = np.array([np.interp(self._radius, np.arange(len(shape)), shape) for shape in shapes], np.float32)
        slopes = np.fft.rfft2((-2 * np.pi * self._grid.positions()).astype(np.float32) * self._real)
        shifts = np.einsum("mab,ayx,byx->myx", symmetric_basis(2), slopes, self._direction)[:, None] * rings
        phases = (self._spectrum * self._direction)[:, None] * rings[:2]
        decay = 1j * self._spectrum * self._time
        spectra = np.array([*np.concatenate(shifts), *np.concatenate(phases), decay])
        # The smooth part of each effect has been taken off with the body's phase.
        spectra -= np.fft.rfft2(self._detail * self._images(spectra * self._low_pass))
        return self._images(spectra * self._band_pass).reshape(len(spectra), -1)

    def _images(self, spectra: Array) -> Array:
        return np.fft.irfft2(spectra, self._grid.shape).astype(np.float32, copy=False)
