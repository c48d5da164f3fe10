"""What part of k-space given paths cover, and so what image they make. All k is in cycles per field of view."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from tmussels.exceptions import InputError
from tmussels.io.raw.given_paths import Batch
from tmussels.mrd.messages import Array

SMALLEST_REACH = 3.5  # above pi, so that radians per pixel are refused too
_IDLE_KZ = 0.25  # a kz that spans less resolves nothing across the slice
_KZ_ROUNDING = 0.05, 0.1  # that a stack's kz may move along a readout, and may miss its step by
_ROUND = 0.8  # of the radius; paths that reach so far along every axis fill a disc or a ball
_FROM_CENTRE = 0.1  # of the radius
_REACH_ROUNDING = 0.05
_USUAL_FACTOR = 16  # of a matrix
_UNIT = "it must be in cycles per field of view, which end at half the matrix size"


class Batched(Protocol):
    def __len__(self) -> int: ...

    def batches(self) -> Iterator[Batch]: ...


@dataclass(frozen=True, eq=False)
class Outline:
    """A few points [readout, axis] of each path. Only a volume's have three axes."""

    low: Array  # the corners of its box
    high: Array
    first: Array
    middle: Array
    last: Array
    nearest: Array  # to the centre
    farthest: Array
    levels: Array  # [readout]: the kz of a stack, made exact; else zeros

    @classmethod
    def of(cls, paths: Batched, imaging: Array | slice = slice(None)) -> "Outline":
        """Only the `imaging` readouts decide between a slice, a stack and a volume."""
        whole = cls._measured(paths, 3)
        if whole.low.shape[1] < 3:
            return whole
        low, high = whole.low[imaging, 2], whole.high[imaging, 2]
        if high.max() - low.min() < _IDLE_KZ:
            return cls._measured(paths, 2)
        steps = whole.low[:, 2] - low[0]
        if (high - low).max() > _KZ_ROUNDING[0] or abs(steps - steps.round())[imaging].max() > _KZ_ROUNDING[1]:
            return whole
        return replace(cls._measured(paths, 2), levels=steps.round() + round(2 * low[0]) / 2)

    @classmethod
    def _measured(cls, paths: Batched, n_axes: int) -> "Outline":
        points = np.empty((7, len(paths), n_axes))
        for numbers, k in paths.batches():
            k, points, rows = k[:, :n_axes], points[..., : k.shape[1]], np.arange(len(k))
            squares = np.einsum("nas,nas->ns", k, k)
            marks = (0, k.shape[2] // 2, -1, squares.argmin(1), squares.argmax(1))
            points[:, numbers] = [k.min(2), k.max(2), *(k[rows, :, mark] for mark in marks)]
        low, high, first, middle, last, nearest, farthest = points
        return cls(low, high, first, middle, last, nearest, farthest, np.zeros(len(paths)))

    def take(self, readouts: Array) -> "Outline":
        return Outline(*(values[readouts] for values in vars(self).values()))

    @property
    def is_volume(self) -> bool:
        return self.low.shape[1] == 3

    @property
    def is_stack(self) -> bool:
        return bool(self.levels.any())

    @property
    def reaches(self) -> Array:
        """[axis]."""
        return np.maximum(-self.low, self.high).max(0)

    def matrix(self, cure: str = _UNIT) -> tuple[int, int, int]:
        """The pixels (x, y, z) that the paths resolve. The `cure` is for paths that resolve none."""
        reaches, radius = self.reaches, float(np.linalg.norm(self.farthest, axis=1).max())
        if not SMALLEST_REACH <= radius < math.inf:
            raise InputError(f"the trajectory reaches {'only ' * (radius < SMALLEST_REACH)}{radius:.3g}; {cure}")
        if reaches.min() > _ROUND * radius:  # such paths need not end on an axis
            reaches[:] = radius
        sides = [max(2 * math.ceil(reach - _REACH_ROUNDING), 2) for reach in reaches.tolist()]
        if np.linalg.norm([self.first[0], self.last[0]], axis=1).min() < _FROM_CENTRE * radius:
            # A path from the centre may stop a sample short of the edge, or pass it.
            sides = [min((n, n - 2, n + 2), key=lambda side: bool(side % _USUAL_FACTOR) or not side) for n in sides]
        elif sides[0] == sides[1] + 2 and not sides[1] % _USUAL_FACTOR:  # so may a line that is sampled on its ramps
            sides[0] = sides[1]
        if not self.is_volume:
            sides.append(max(len(np.unique(self.levels)), round(2 * abs(self.levels).max())))
        return sides[0], sides[1], sides[2]
