"""Pixel grids that images are solved on, and small operations on arrays that lie on a grid.

The unit of length is the longest side of the field of view, and k is in cycles per that unit.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any

import numpy as np

from tmussels.engine.data import Array, ImageSize, every_nth


@dataclass(frozen=True)
class Grid:
    """A regular grid of pixels. Its axes are ([z,] y, x), which is the reverse of the order in k."""

    shape: tuple[int, ...]  # pixels; pixel shape // 2 is r = 0
    extent: tuple[float, ...]  # the length of each side, in fields of view

    @classmethod
    def of(cls, image_size: ImageSize) -> "Grid":
        """Return the grid of the output image, which covers exactly the field of view."""
        sides = (image_size.depth, image_size.aspect, 1.0)[-len(image_size.shape) :]
        return cls(image_size.shape, tuple(side / max(sides) for side in sides))

    @classmethod
    def for_kmax(cls, kmax: float, extent: tuple[float, ...], fewest_pixels: int = 0) -> "Grid":
        """Return about the coarsest grid of this extent that holds the frequencies within `kmax` cycles."""
        counts = [max(int(2 * kmax * side), fewest_pixels) for side in extent]
        return cls(tuple(map(fast_length, counts)), extent)

    @property
    def axes(self) -> tuple[int, ...]:
        """The negative indices of the grid's axes in images [..., *shape]."""
        return tuple(range(-len(self.shape), 0))

    @property
    def pixel(self) -> Array:
        """The size [axis] of a pixel, in fields of view."""
        return np.divide(self.extent, self.shape)

    @property
    def kmax(self) -> float:
        """The highest frequency along any axis."""
        return float(0.5 / self.pixel.min())

    def own_units(self, k: Array) -> Array:
        """Convert k [..., axis] from cycles per side of this grid to cycles per field of view."""
        return k if set(self.extent) == {1} else k / np.array(self.extent[::-1], np.float32)

    def frame_units(self, k: Array) -> Array:
        """Convert k [..., axis] from cycles per field of view to cycles per side of this grid."""
        return k * np.array(self.extent[::-1], np.float32)

    def axis(self, axis: int) -> Array:
        """Return the positions [pixel] along one axis, in fields of view."""
        return (np.arange(self.shape[axis]) - self.shape[axis] // 2) * self.pixel[axis]

    def positions(self) -> Array:
        """Return the position [(x, y[, z]), *shape] of each pixel, in fields of view."""
        return np.stack(np.meshgrid(*map(self.axis, self.axes), indexing="ij")[::-1])

    def frequencies(self) -> Array:
        """Return |k| [*shape], in FFT order."""
        squares = [k**2 for k in map(np.fft.fftfreq, self.shape, self.pixel)]
        return np.sqrt(reduce(np.add.outer, squares))

    def holds(self, k: Array) -> Array:
        """Return a mask [...] of the points of k [..., axis] that lie within the grid's Nyquist limit."""
        limits = (0.5001 / self.pixel[::-1]).tolist()
        return np.logical_and.reduce([np.abs(k[..., axis]) <= limit for axis, limit in enumerate(limits)])

    def widened(self, sides: tuple[float, ...]) -> "Grid":
        """Return a grid with the same pixels, and as many more around them as it takes to cover `sides`."""
        shape = []
        for count, side, pixel in zip(self.shape, sides, self.pixel, strict=True):
            is_covered = side <= count * pixel
            shape.append(count if is_covered else fast_length(int(np.ceil(side / pixel))))
        extent = self.pixel * shape
        return Grid(tuple(shape), tuple(extent.tolist()))

    def coarsened(self, share: float) -> "Grid":
        """Return a grid of the same extent, with about `share` of the pixels along each side."""
        return Grid(tuple(fast_length(round(count * share)) for count in self.shape), self.extent)

    def crop(self, images: Array, shape: tuple[int, ...]) -> Array:
        """Return a view [..., *shape] of the middle of images [..., *self.shape]."""
        starts = [have // 2 - want // 2 for have, want in zip(self.shape, shape, strict=True)]
        return box(images, starts, shape)

    def resample(self, images: Array, onto: "Grid") -> Array:
        """Interpolate smooth images [..., *shape] onto another grid, by cubics. The border continues outwards."""
        if onto == self:
            return images
        return along_each_axis(_resampling_matrices(self, onto), images)


@lru_cache(8)
def _resampling_matrices(grid: Grid, onto: Grid) -> list[Array]:
    """One matrix [new, old] for each axis. All slices of a scan ask for the same few."""
    positions = [onto.axis(axis) / grid.pixel[axis] + grid.shape[axis] // 2 for axis in grid.axes]
    return list(map(_cubic_weights, positions, grid.shape))


def box(images: Array, starts: Sequence[int], sides: Sequence[int]) -> Array:
    """Return a view of a box along the last axes."""
    index: Any = (..., *(slice(start, start + side) for start, side in zip(starts, sides, strict=True)))
    return images[index]


def along_each_axis(matrices: list[Array], images: Array) -> Array:
    """Apply one matrix [new, old] along each of the last axes of `images`."""
    images = images @ matrices[-1].T
    for axis in range(-2, -len(matrices) - 1, -1):
        before = images.shape[:axis]
        after = images.shape[axis + 1 :]
        images = images.reshape(*before, images.shape[axis], -1)
        images = (matrices[axis] @ images).reshape(*before, -1, *after)
    return images


def blur_matrix(count: int, width: float) -> Array:
    """Return a Gaussian blur [count, count] along one axis, with a standard deviation of `width` pixels."""
    rows = np.exp(-0.5 * (np.subtract.outer(np.arange(count), np.arange(count)) / width) ** 2)
    rows[rows < 1e-3] = 0
    return (rows / rows.sum(1, keepdims=True)).astype(np.float32)


def tile_sums(images: Array, n_axes: int, count: int) -> Array:
    """Return sums [..., tile] over `count` tiles along each of the last `n_axes` axes."""
    matrices = []
    for side in images.shape[-n_axes:]:
        edges = np.arange(count + 1) * side // count
        matrices.append(np.eye(count, dtype=np.float32).repeat(np.diff(edges), 1))
    return along_each_axis(matrices, images).reshape(*images.shape[:-n_axes], -1)


def lengths(k: Array) -> Array:
    """Return |k| of k [..., axis]; several times faster than NumPy's norm along so short an axis."""
    return np.sqrt(sum(k[..., axis] ** 2 for axis in range(k.shape[-1])))


def _cubic_weights(positions: Array, count: int) -> Array:
    """Return Catmull-Rom weights [position, count] for positions in pixels."""
    positions = np.clip(positions, 0, count - 1)
    taps = np.floor(positions)[:, None].astype(int) + np.arange(-1, 3)
    gap = np.abs(positions[:, None] - taps)
    inner = (1.5 * gap - 2.5) * gap**2 + 1
    outer = ((2.5 - 0.5 * gap) * gap - 4) * gap + 2
    weights = np.where(gap < 1, inner, outer)
    matrix = np.zeros((len(positions), count), np.float32)
    np.add.at(matrix, (np.arange(len(positions))[:, None], np.clip(taps, 0, count - 1)), weights)
    return matrix


def fast_length(least: int) -> int:
    """Return the smallest even length from `least` up that has no prime factor above 5."""
    length = least + least % 2
    # A high enough power of 2 * 3 * 5 is divisible by exactly those lengths.
    while 30 ** length.bit_length() % length:
        length += 2
    return length


def near_centre(k: Array, radius: float) -> slice:
    """Return the run of samples in which k [readout, sample, axis] comes within `radius` of its smallest |k|."""
    distance = lengths(k[every_nth(len(k), 256)]).min(0)
    near = np.flatnonzero(distance <= distance.min() + radius)
    return slice(near[0], near[-1] + 1)
