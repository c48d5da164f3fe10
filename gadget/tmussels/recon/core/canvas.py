"""Pixel grids that images are solved on. Lengths are in fields of view (the longer side), k in cycles per that."""

from dataclasses import dataclass

import numpy as np

from tmussels.recon.frames import Array, Grid


@dataclass(frozen=True)
class Canvas:
    shape: tuple[int, int]  # pixels (y, x); pixel shape // 2 is r = 0
    extent: tuple[float, float]  # sides (y, x)

    @classmethod
    def of(cls, grid: Grid) -> "Canvas":
        longer = max(grid.aspect, 1.0)
        return cls(grid.shape, (grid.aspect / longer, 1 / longer))

    @property
    def pixel(self) -> Array:
        """Sides of a pixel, (y, x)."""
        return np.divide(self.extent, self.shape)

    @property
    def reach(self) -> float:
        """The highest frequency along either axis."""
        return float(0.5 / self.pixel.min())

    def own_units(self, k: Array) -> Array:
        """k [..., (kx, ky)] from cycles per side of this canvas to cycles per field of view."""
        return k if self.extent == (1, 1) else k / np.array(self.extent[::-1], np.float32)

    def axis(self, axis: int) -> Array:
        """Positions of the pixels along y (0) or x (1)."""
        return (np.arange(self.shape[axis]) - self.shape[axis] // 2) * self.pixel[axis]

    def holds(self, k: Array) -> Array:
        """Which of k [..., (kx, ky)] the pixels are fine enough for."""
        limit_y, limit_x = (0.5001 / self.pixel).tolist()
        return (np.abs(k[..., 0]) <= limit_x) & (np.abs(k[..., 1]) <= limit_y)

    def widened(self, sides: tuple[float, float]) -> "Canvas":
        """The same pixels, with as many more around them as it takes to cover `sides` (y, x)."""
        ny, nx = (
            count if side <= count * pixel else fast_length(int(np.ceil(side / pixel)))
            for count, side, pixel in zip(self.shape, sides, self.pixel, strict=True)
        )
        return Canvas((ny, nx), (ny * float(self.pixel[0]), nx * float(self.pixel[1])))

    def coarsened(self, share: float) -> "Canvas":
        """The same extent in about `share` of the pixels along each side."""
        ny, nx = (fast_length(round(count * share)) for count in self.shape)
        return Canvas((ny, nx), self.extent)

    def crop(self, images: Array, shape: tuple[int, int]) -> Array:
        """The middle of images [..., y, x]."""
        top, left = (have // 2 - want // 2 for have, want in zip(self.shape, shape, strict=True))
        return images[..., top : top + shape[0], left : left + shape[1]]

    def resample(self, images: Array, onto: "Canvas") -> Array:
        """Smooth images [..., y, x] on another canvas, by cubic interpolation; the border continues outwards."""
        if onto == self:
            return images
        rows, columns = (
            _cubic(onto.axis(axis) / self.pixel[axis] + self.shape[axis] // 2, self.shape[axis]) for axis in (0, 1)
        )
        return rows @ (images @ columns.T)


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
