"""Three planes through the middle of a volume that arrives slice by slice."""

import numpy as np

from tmussels.engine.data import Array
from tmussels.report.drawing import resized


class Planes:
    """Keeps the middle slice, and the middle row and column of every slice."""

    def __init__(self, depth: int, shape: tuple[int, ...]) -> None:
        self.middle = np.zeros(shape)  # [y, x]
        self._rows, self._columns = np.zeros((depth, shape[1])), np.zeros((depth, shape[0]))

    def add(self, z: int, magnitude: Array) -> None:
        rows, columns = magnitude.shape
        self._rows[z], self._columns[z] = magnitude[rows // 2], magnitude[:, columns // 2]
        if z == len(self._rows) // 2:
            self.middle = magnitude

    def in_a_row(self, width: float, height: float, depth: float) -> Array:
        """The planes (y, x), (z, x) and (z, y) with square pixels and z upwards. The sides are on any one scale."""
        planes = ((self.middle, height, width), (self._rows[::-1], depth, width), (self._columns[::-1], depth, height))
        scale = max(len(self._rows), *self.middle.shape) / max(width, height, depth)
        tiles = [resized(one, (max(round(scale * a), 1), max(round(scale * b), 1))) for one, a, b in planes]
        spare = [max(map(len, tiles)) - len(tile) for tile in tiles]
        return np.hstack([np.pad(tile, ((n // 2, n - n // 2), (0, 0))) for tile, n in zip(tiles, spare, strict=True)])
