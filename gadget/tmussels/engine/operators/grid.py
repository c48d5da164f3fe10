"""Pixel grids that images are solved on. Lengths are in fields of view (the longer side), k in cycles per that."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from tmussels.engine.data import Array, ImageSize, every_nth


@dataclass(frozen=True)
class Grid:
    """Its axes are ([z,] y, x), the reverse of k's."""

    shape: tuple[int, ...]  # pixels; pixel shape // 2 is r = 0
    extent: tuple[float, ...]  # sides

    @classmethod
    def of(cls, image_size: ImageSize) -> "Grid":
        sides = (image_size.depth, image_size.aspect, 1.0)[-len(image_size.shape) :]
        return cls(image_size.shape, tuple(side / max(sides) for side in sides))

    @classmethod
    def for_kmax(cls, kmax: float, extent: tuple[float, ...], fewest_pixels: int = 0) -> "Grid":
        """About the coarsest grid of this extent that holds the frequencies within `kmax` cycles."""
        return cls(tuple(fast_length(max(int(2 * kmax * side), fewest_pixels)) for side in extent), extent)

    @property
    def axes(self) -> tuple[int, ...]:
        """Its own among those of images [..., *shape]."""
        return tuple(range(-len(self.shape), 0))

    @property
    def pixel(self) -> Array:
        """Sides of a pixel."""
        return np.divide(self.extent, self.shape)

    @property
    def kmax(self) -> float:
        """The highest frequency along any axis."""
        return float(0.5 / self.pixel.min())

    def own_units(self, k: Array) -> Array:
        """k [..., axis] from cycles per side of this canvas to cycles per field of view."""
        return k if set(self.extent) == {1} else k / np.array(self.extent[::-1], np.float32)

    def frame_units(self, k: Array) -> Array:
        """The inverse of `own_units`."""
        return k * np.array(self.extent[::-1], np.float32)

    def axis(self, axis: int) -> Array:
        """Positions of the pixels along one axis."""
        return (np.arange(self.shape[axis]) - self.shape[axis] // 2) * self.pixel[axis]

    def positions(self) -> Array:
        """[(x, y[, z]), *shape]."""
        return np.stack(np.meshgrid(*map(self.axis, self.axes), indexing="ij")[::-1])

    def frequencies(self) -> Array:
        """|k| [*shape], in FFT order."""
        return np.sqrt(reduce(np.add.outer, [k**2 for k in map(np.fft.fftfreq, self.shape, self.pixel)]))

    def holds(self, k: Array) -> Array:
        """Which of k [..., axis] the pixels are fine enough for."""
        limits = (0.5001 / self.pixel[::-1]).tolist()
        return np.logical_and.reduce([np.abs(k[..., axis]) <= limit for axis, limit in enumerate(limits)])

    def widened(self, sides: tuple[float, ...]) -> "Grid":
        """The same pixels, with as many more around them as it takes to cover `sides`."""
        shape = tuple(
            count if side <= count * pixel else fast_length(int(np.ceil(side / pixel)))
            for count, side, pixel in zip(self.shape, sides, self.pixel, strict=True)
        )
        return Grid(shape, tuple((self.pixel * shape).tolist()))

    def coarsened(self, share: float) -> "Grid":
        """The same extent in about `share` of the pixels along each side."""
        return Grid(tuple(fast_length(round(count * share)) for count in self.shape), self.extent)

    def crop(self, images: Array, shape: tuple[int, ...]) -> Array:
        """The middle of images [..., *self.shape]."""
        starts = [have // 2 - want // 2 for have, want in zip(self.shape, shape, strict=True)]
        return box(images, starts, shape)

    def resample(self, images: Array, onto: "Grid") -> Array:
        """Smooth images [..., *shape] on another canvas, by cubic interpolation; the border continues outwards."""
        if onto == self:
            return images
        places = [onto.axis(axis) / self.pixel[axis] + self.shape[axis] // 2 for axis in self.axes]
        return along_each_axis(list(map(_cubic, places, self.shape)), images)


def box(images: Array, starts: Sequence[int], sides: Sequence[int]) -> Array:
    """A view of a box along the last axes."""
    index: Any = (..., *(slice(start, start + side) for start, side in zip(starts, sides, strict=True)))
    return images[index]


def along_each_axis(matrices: list[Array], images: Array) -> Array:
    """Apply one matrix [new, old] along each of the last axes of `images`."""
    images = images @ matrices[-1].T
    for axis in range(-2, -len(matrices) - 1, -1):
        before, after = images.shape[:axis], images.shape[axis + 1 :]
        images = (matrices[axis] @ images.reshape(*before, images.shape[axis], -1)).reshape(*before, -1, *after)
    return images


def blur_matrix(count: int, width: float) -> Array:
    """A Gaussian blur [count, count] along one axis, with a standard deviation of `width` pixels."""
    rows = np.exp(-0.5 * (np.subtract.outer(np.arange(count), np.arange(count)) / width) ** 2)
    rows[rows < 1e-3] = 0
    return (rows / rows.sum(1, keepdims=True)).astype(np.float32)


def tile_sums(images: Array, n_axes: int, count: int) -> Array:
    """Sums [..., tile] over `count` tiles along each of the last `n_axes` axes."""
    sizes = (np.diff(np.arange(count + 1) * side // count) for side in images.shape[-n_axes:])
    sums = [np.eye(count, dtype=np.float32).repeat(each, 1) for each in sizes]
    return along_each_axis(sums, images).reshape(*images.shape[:-n_axes], -1)


def lengths(k: Array) -> Array:
    """|k| of k [..., axis]; several times faster than NumPy's norm along so short an axis."""
    return np.sqrt(sum(k[..., axis] ** 2 for axis in range(k.shape[-1])))


def _cubic(positions: Array, count: int) -> Array:
    """Catmull-Rom weights [position, count] for positions in pixels."""
    positions = np.clip(positions, 0, count - 1)
    taps = np.floor(positions)[:, None].astype(int) + np.arange(-1, 3)
    gap = np.abs(positions[:, None] - taps)
    weights = np.where(gap < 1, (1.5 * gap - 2.5) * gap**2 + 1, ((2.5 - 0.5 * gap) * gap - 4) * gap + 2)
    matrix = np.zeros((len(positions), count), np.float32)
    np.add.at(matrix, (np.arange(len(positions))[:, None], np.clip(taps, 0, count - 1)), weights)
    return matrix


def fast_length(least: int) -> int:
    """The smallest even length from `least` up that has no prime factor above 5."""
    length = least + least % 2
    while 30 ** length.bit_length() % length:
        length += 2
    return length


def near_centre(k: Array, radius: float) -> slice:
    """The run of samples that holds every passage of k [readout, sample, axis] within `radius` of its nearest."""
    distance = lengths(k[every_nth(len(k), 256)]).min(0)
    near = np.flatnonzero(distance <= distance.min() + radius)
    return slice(near[0], near[-1] + 1)
