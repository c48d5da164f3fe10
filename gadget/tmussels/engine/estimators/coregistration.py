"""An error that is linear in k only moves, turns or scales an image, and differs from one trajectory to another.

No image shows it alone. But the echoes of a slice show one body, so each is laid over the first by its edges.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.estimators.significance import is_significant
from tmussels.engine.operators import fourier
from tmussels.engine.operators.grid import Grid, along_each_axis, blur_matrix, lengths, tile_sums
from tmussels.engine.results import ReadoutCorrection, Result

if TYPE_CHECKING:
    from tmussels.engine.slice_state import SliceState

SAME_WAVEFORM = 2.0  # cycles, within which readouts of one waveform start and end as far from the centre
PIXELS = {2: 128, 3: 64}  # at most, along each side, by the number of axes
SHADING = 3.0  # pixels. What varies more slowly is contrast, in which echoes differ
ROUNDS, TILES = 5, 8
FARTHEST = 0.02  # fields of view that a pixel may be moved: gradients do no more, so the body itself has


@dataclass(frozen=True)
class Warp:
    """What an image shows at r belongs at matrix @ r + shift. Both are along (x, y[, z]), in fields of view."""

    matrix: Array
    shift: Array

    def of_image(self, image: Array, fov: Grid) -> Array:
        """A complex image [*view.shape], by sinc interpolation."""
        frequencies = (np.fft.fftfreq(*each).astype(np.float32) for each in zip(fov.shape, fov.pixel, strict=True))
        k = np.stack(np.meshgrid(*frequencies, indexing="ij")[::-1], -1)
        spectrum = fourier.forward(image[None], k @ self.matrix.astype(np.float32), fov)[0]
        spectrum *= fourier.phasor(-2 * np.pi * k @ self.shift) * np.float32(np.linalg.det(self.matrix))
        return np.fft.fftshift(np.fft.ifftn(spectrum)).astype(np.complex64)

    def of_readouts(self, corrected: ReadoutCorrection, fov: Grid) -> ReadoutCorrection:
        k = fov.own_units(corrected.k) @ np.linalg.inv(self.matrix).astype(np.float32)
        factors = corrected.factors * fourier.phasor(-2 * np.pi * k @ self.shift)
        return ReadoutCorrection(k * np.array(fov.extent[::-1], np.float32), factors)


@dataclass(frozen=True)
class ReferenceImages:
    """The images of the waveform that a slice was first read with, from its last calibration."""

    waveform: Array  # its samples, and |k| at either end
    outlines: list[Array]  # one for each image of the frame


class Coregistration:
    """Lays one series' images over the slice's reference. Readouts of one waveform share their linear error."""

    def __init__(self, fov: Grid, shared: "SliceState") -> None:
        self._fov = fov
        self._slice = shared
        self._warp: Warp | None = None

    def registered(self, results: Iterable[Result], k: Array, is_calibrated: bool) -> Iterator[Result]:
        """A frame's results, from k [readout, sample, axis]. The warp is sought if the frame `is_calibrated`."""
        waveform = np.array([k.shape[1], *lengths(k[0, [0, -1]])])
        reference = self._slice.reference_images
        is_reference = not reference or bool(np.abs(waveform - reference.waveform).max() < SAME_WAVEFORM)
        if is_calibrated and reference and not is_reference and not self._warp:
            results = list(results)
            own = [outline(result.image) for result in results]
            if np.shape(own) == np.shape(reference.outlines):
                self._warp = overlay(own, reference.outlines, self._fov.extent)
        outlines = []
        for result in results:
            if is_calibrated and is_reference:
                outlines.append(outline(result.image))
            yield self._warped(result, self._warp) if self._warp else result
        if outlines:
            self._slice.reference_images = ReferenceImages(waveform, outlines)

    def _warped(self, result: Result, warp: Warp) -> Result:
        def warped_readouts(unwarped: Callable[[], ReadoutCorrection]) -> Callable[[], ReadoutCorrection]:
            return lambda: warp.of_readouts(unwarped(), self._fov)

        return replace(
            result,
            image=warp.of_image(result.image, self._fov),
            diagnostics=replace(result.diagnostics, applied=(*result.diagnostics.applied, "overlay")),
            corrected=warped_readouts(result.corrected) if result.corrected else None,
        )


def outline(image: Array) -> Array:
    """A small magnitude of an image [[z,] y, x], over the same field of view, to hold others against."""
    magnitude = np.abs(image).astype(np.float32)
    for axis, count in enumerate(image.shape):
        small = min(count, PIXELS[image.ndim])
        places = np.subtract.outer((np.arange(small) - small // 2) * count / small, np.arange(count) - count // 2)
        rows = np.maximum(1 - np.abs(places) * small / count, 0).astype(np.float32)
        magnitude = np.moveaxis(np.tensordot(rows / rows.sum(1, keepdims=True), magnitude, (1, axis)), 0, axis)
    return magnitude


def overlay(outlines: Sequence[Array], references: Sequence[Array], extent: tuple[float, ...]) -> Warp | None:
    """The one warp that lays each of `outlines` over its reference, unless that is no better than none."""
    grid, n_axes = Grid(references[0].shape, extent), len(extent)
    own, wanted = _detail(np.array(outlines), grid), _detail(np.array(references), grid)
    terms = np.concatenate([grid.positions(), np.ones((1, *grid.shape))]).astype(np.float32)
    slopes = _slopes(wanted, grid)
    causes = np.concatenate([(slopes[:, None] * terms[:, None]).reshape(-1, wanted.size), wanted.reshape(1, -1)])
    warp, moved, lefts = Warp(np.eye(n_axes), np.zeros(n_axes)), own, []
    for _ in range(ROUNDS):
        lefts.append(moved - wanted * (np.vdot(wanted, moved) / (np.vdot(wanted, wanted) + 1e-30)))
        level = np.average(lefts[0] ** 2, weights=wanted**2 + 1e-30) + 1e-30
        weighted = causes / (level + lefts[-1].ravel() ** 2)  # an edge that only one of them has gets little say
        step = np.linalg.lstsq(weighted @ causes.T, weighted @ moved.ravel(), rcond=1e-6)[0]
        change = step[:-1].reshape(n_axes, -1) / max(step[-1], 1e-3)
        warp = Warp(warp.matrix + change[:, :-1], warp.shift + change[:, -1])
        if np.abs(warp.matrix - np.eye(n_axes)).sum(1).max() / 2 + np.abs(warp.shift).max() > FARTHEST:
            return None
        moved = np.array([warp.of_image(each, grid).real for each in own])
    gains = np.log((level + lefts[0] ** 2) / (level + lefts[-1] ** 2)).sum(0)
    return warp if is_significant(tile_sums(gains, n_axes, TILES)) else None


def _detail(images: Array, grid: Grid) -> Array:
    """The edges of images [image, *shape], on the scale of their surroundings' brightness."""
    smooth, around = (along_each_axis([blur_matrix(n, width) for n in grid.shape], images) for width in (0.7, SHADING))
    return (smooth - around) / (around + around.mean() + 1e-30)


def _slopes(images: Array, grid: Grid) -> Array:
    """[(x, y[, z]), image, *shape], per field of view. Differences between pixels would understate them."""
    slopes = []
    for axis in reversed(grid.axes):
        ramp = 2j * np.pi * np.fft.rfftfreq(grid.shape[axis], grid.pixel[axis])
        spectra = np.fft.rfft(images, axis=axis) * ramp.reshape(-1, *[1] * (-1 - axis))
        slopes.append(np.fft.irfft(spectra, grid.shape[axis], axis))
    return np.array(slopes, np.float32)
