"""Co-registration of the echoes of a slice that were read along different trajectories.

An error that is linear in k only shifts, rotates or scales an image, so no single image reveals that error. The error
differs from one trajectory to another. But all echoes of a slice show the same body, so each echo is registered to
the first by its edges.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.estimators.significance import Candidate, accept
from tmussels.engine.operators import fourier
from tmussels.engine.operators.grid import Grid, along_each_axis, blur_matrix, lengths, tile_sums
from tmussels.engine.results import ReadoutCorrection, Result

if TYPE_CHECKING:
    from tmussels.engine.slice_state import SliceState

SAME_WAVEFORM = 2.0  # cycles, within which readouts of one waveform agree in |k| at their start and at their end
THUMBNAIL_SIZE = {2: 128, 3: 64}  # the most pixels along each side, by the number of axes
SHADING_WIDTH = 3.0  # pixels. What varies more slowly is contrast, in which echoes differ.
ROUNDS = 5  # Gauss-Newton steps
TILES = 8  # along each axis; the significance test takes the tiles as independent
MAX_DISPLACEMENT = 0.02  # fields of view. Gradients move a pixel no further, so more means that the body has moved.


@dataclass(frozen=True)
class Warp:
    """An affine transform: what an image shows at r belongs at matrix @ r + shift.

    Positions are along (x, y[, z]), in fields of view.
    """

    matrix: Array
    shift: Array

    def of_image(self, image: Array, fov: Grid) -> Array:
        """Warp a complex image [*fov.shape] by sinc interpolation."""
        frequencies = [
            np.fft.fftfreq(n, pixel).astype(np.float32) for n, pixel in zip(fov.shape, fov.pixel, strict=True)
        ]
        k = np.stack(np.meshgrid(*frequencies, indexing="ij")[::-1], -1)
        spectrum = fourier.forward(image[None], k @ self.matrix.astype(np.float32), fov)[0]
        spectrum *= fourier.phasor(-2 * np.pi * k @ self.shift) * np.float32(np.linalg.det(self.matrix))
        return np.fft.fftshift(np.fft.ifftn(spectrum)).astype(np.complex64)

    def of_readouts(self, corrected: ReadoutCorrection, fov: Grid) -> ReadoutCorrection:
        """Change the readouts' trajectory and phase so that they reconstruct to the warped image."""
        k = fov.own_units(corrected.k) @ np.linalg.inv(self.matrix).astype(np.float32)
        factors = corrected.factors * fourier.phasor(-2 * np.pi * k @ self.shift)
        return ReadoutCorrection(k * np.array(fov.extent[::-1], np.float32), factors)


@dataclass(frozen=True)
class ReferenceImages:
    """The images of the waveform that a slice was first read with, from its last calibration."""

    waveform: Array  # [3]: the number of samples, and |k| at the first and at the last sample
    thumbnails: list[Array]  # one for each image of the frame


class Coregistration:
    """Registers one series' images to the slice's reference. Readouts of one waveform share their linear error."""

    def __init__(self, fov: Grid, slice_state: "SliceState") -> None:
        self._fov = fov
        self._slice = slice_state
        self._warp: Warp | None = None

    def registered(self, results: Iterable[Result], k: Array, is_calibrated: bool) -> Iterator[Result]:
        """Yield the results of a frame with the trajectory k [readout, sample, axis], warped if a warp is known.

        A frame that `is_calibrated` either becomes the reference, or is used to estimate the warp.
        """
        waveform = np.array([k.shape[1], *lengths(k[0, [0, -1]])])
        reference = self._slice.reference_images
        is_reference = not reference or bool(np.abs(waveform - reference.waveform).max() < SAME_WAVEFORM)
        if is_calibrated and reference and not is_reference and not self._warp:
            results = list(results)
            moving = [thumbnail(result.linear) for result in results]
            if np.shape(moving) == np.shape(reference.thumbnails):
                self._warp = estimate_warp(moving, reference.thumbnails, self._fov.extent)
        thumbnails = []
        for result in results:
            if is_calibrated and is_reference:
                thumbnails.append(thumbnail(result.linear))
            yield self._warped(result, self._warp) if self._warp else result
        if thumbnails:
            self._slice.reference_images = ReferenceImages(waveform, thumbnails)

    def _warped(self, result: Result, warp: Warp) -> Result:
        def warped_readouts(unwarped: Callable[[], ReadoutCorrection]) -> Callable[[], ReadoutCorrection]:
            return lambda: warp.of_readouts(unwarped(), self._fov)

        return replace(
            result,
            image=warp.of_image(result.image, self._fov),
            diagnostics=replace(result.diagnostics, applied=(*result.diagnostics.applied, "overlay")),
            corrected=warped_readouts(result.corrected) if result.corrected else None,
        )


def thumbnail(image: Array) -> Array:
    """The magnitude of an image [[z,] y, x] over the same field of view, downsampled with a triangular kernel."""
    magnitude = np.abs(image).astype(np.float32)
    for axis, n_old in enumerate(image.shape):
        n_new = min(n_old, THUMBNAIL_SIZE[image.ndim])
        old_positions = np.arange(n_old) - n_old // 2
        new_positions = (np.arange(n_new) - n_new // 2) * n_old / n_new
        distances = np.abs(np.subtract.outer(new_positions, old_positions))
        kernel = np.maximum(1 - distances * n_new / n_old, 0).astype(np.float32)
        kernel = kernel / kernel.sum(1, keepdims=True)
        magnitude = np.moveaxis(np.tensordot(kernel, magnitude, (1, axis)), 0, axis)
    return magnitude


def estimate_warp(thumbnails: Sequence[Array], references: Sequence[Array], extent: tuple[float, ...]) -> Warp | None:
    """The one warp that registers each thumbnail to its reference, or None if that warp is too large or insignificant.

    Each round fits  warped = scale * (fixed + gradient(fixed) . (dM r + ds))  by weighted least squares, and adds
    dM and ds to the warp's matrix and shift.
    """
    grid = Grid(references[0].shape, extent)
    n_axes = len(extent)
    moving = _edges(np.array(thumbnails), grid)
    fixed = _edges(np.array(references), grid)
    regressors = _affine_regressors(fixed, grid)

    warp = Warp(np.eye(n_axes), np.zeros(n_axes))
    warped = moving
    first_residual = _residual(moving, fixed)
    variance = np.average(first_residual**2, weights=fixed**2 + 1e-30) + 1e-30
    for _ in range(ROUNDS):
        residual = _residual(warped, fixed)
        # An edge that only one of the images has leaves a large residual, and so gets little weight.
        weighted = regressors / (variance + residual.ravel() ** 2)
        coefficients = np.linalg.lstsq(weighted @ regressors.T, weighted @ warped.ravel(), rcond=1e-6)[0]
        scale = max(coefficients[-1], 1e-3)
        update = coefficients[:-1].reshape(n_axes, -1) / scale
        warp = Warp(warp.matrix + update[:, :-1], warp.shift + update[:, -1])
        if _largest_displacement(warp) > MAX_DISPLACEMENT:
            return None
        warped = np.array([warp.of_image(image, grid).real for image in moving])
    gains = np.log((variance + first_residual**2) / (variance + residual**2)).sum(0)
    candidate = Candidate(tile_sums(gains, n_axes, TILES), _largest_displacement(warp), least_effect=0)
    return warp if accept(candidate) else None


def _residual(images: Array, references: Array) -> Array:
    """What is left of images [image, *shape] once the best multiple of the references is subtracted."""
    scale = np.vdot(references, images) / (np.vdot(references, references) + 1e-30)
    return images - references * scale


def _largest_displacement(warp: Warp) -> float:
    """A bound on how far the warp moves any pixel along an axis, in fields of view."""
    deformation = np.abs(warp.matrix - np.eye(len(warp.shift)))
    return deformation.sum(1).max() / 2 + np.abs(warp.shift).max()


def _affine_regressors(images: Array, grid: Grid) -> Array:
    """How images [image, *shape] change with each entry of [matrix | shift] and with their scale: [term, pixel]."""
    coordinates = np.concatenate([grid.positions(), np.ones((1, *grid.shape))]).astype(np.float32)
    affine_terms = _spatial_gradient(images, grid)[:, None] * coordinates[:, None]
    return np.concatenate([affine_terms.reshape(-1, images.size), images.reshape(1, -1)])


def _edges(images: Array, grid: Grid) -> Array:
    """The edges of images [image, *shape], relative to the brightness of their surroundings."""
    smooth = along_each_axis([blur_matrix(n, 0.7) for n in grid.shape], images)
    shading = along_each_axis([blur_matrix(n, SHADING_WIDTH) for n in grid.shape], images)
    return (smooth - shading) / (shading + shading.mean() + 1e-30)


def _spatial_gradient(images: Array, grid: Grid) -> Array:
    """The derivatives [(x, y[, z]), image, *shape] per field of view, by FFT. Finite differences would be too small."""
    derivatives = []
    for axis in reversed(grid.axes):
        ramp = 2j * np.pi * np.fft.rfftfreq(grid.shape[axis], grid.pixel[axis])
        n_later_axes = -1 - axis  # the axes count from the end
        spectra = np.fft.rfft(images, axis=axis) * ramp.reshape(-1, *[1] * n_later_axes)
        derivatives.append(np.fft.irfft(spectra, grid.shape[axis], axis))
    return np.array(derivatives, np.float32)
