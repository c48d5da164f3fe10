"""A field map that came with the scan, and its part that lies in one frame's view."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from tmussels.engine.data import Array
from tmussels.exceptions import InputError

_FEWEST_PIXELS = 2  # along each axis in the plane
_MOST_HERTZ = 5000.0  # as a median
_MOST_PLACED = {2: 128, 3: 48}  # pixels along a side, for a map with an affine


@dataclass(frozen=True, eq=False)
class GivenFieldMap:
    hertz: Array  # [[z,] y, x], float32
    to_index: Array | None = None  # [(z, y, x), 4], from (x, y, z, 1) in mm along MRD's patient axes; None: the view

    @classmethod
    def checked(cls, values: Array, what: str, to_index: Array | None = None) -> "GivenFieldMap":
        if values.dtype.kind not in "iuf":
            raise InputError(f"{what} must hold real numbers in hertz, not {values.dtype}")
        if (
            values.ndim not in (2, 3)
            or not values.size
            or (to_index is None and min(values.shape[-2:]) < _FEWEST_PIXELS)
        ):
            raise InputError(f"{what} has the shape {list(values.shape)}; it must be [y, x] or [z, y, x]")
        if not np.isfinite(values).all():
            raise InputError(f"{what} holds values that are not finite; give 0 where it has none")
        sizes = np.abs(values[values != 0].astype(float))
        if sizes.size and (np.median(sizes) > _MOST_HERTZ or sizes.max() < np.pi + 0.01):
            raise InputError(f"{what} runs from {values.min():.3g} to {values.max():.3g}, so it is not in hertz")
        return cls(values.astype(np.float32), to_index)

    def part(self, n_axes: int, slice: int = 0, n_slices: int = 1) -> Array:
        """Of a map with no affine: hertz [[z,] y, x] across one of a scan's `n_slices` slices or slabs."""
        planes = self.hertz.reshape(-1, *self.hertz.shape[-2:])
        if len(planes) == n_slices if n_axes == 2 else len(planes) > 1 and len(planes) % n_slices == 0:
            own = planes.reshape(n_slices, -1, *planes.shape[1:])[slice % n_slices]
            return own if n_axes == 3 else own[0]
        wanted = "[z, y, x]" if n_axes == 3 else f"[{n_slices}, y, x]" if n_slices > 1 else "[y, x]"
        raise InputError(f"the field map has the shape {list(self.hertz.shape)}, but this scan needs {wanted}")

    def across(self, middle: Array, sides: Array, shape: tuple[int, ...]) -> Array | None:
        """Of a map with an affine: hertz [[z,] y, x] across a view of that shape, or None if it lies elsewhere.

        `middle` [3] is the place of pixel shape // 2, and sides [(x, y, z), 3] span the view, in mm.
        """
        assert self.to_index is not None
        counts = [min(side, _MOST_PLACED[len(shape)]) for side in shape]
        shares = np.meshgrid(*((np.arange(count) - count // 2) / count for count in counts), indexing="ij")
        places = middle + np.stack(shares[::-1], -1) @ sides[: len(shape)]
        index, last = places @ self.to_index[:, :3].T + self.to_index[:, 3], np.array(self.hertz.shape) - 1
        if not (np.abs(index - last / 2) <= last / 2 + 1).all(-1).any():
            return None
        index = np.clip(index, 0, last)
        below, hertz = index.astype(int), np.zeros(counts, np.float32)
        for corner in product((0, 1), repeat=3):
            weight = (1 - np.abs(index - below - corner)).prod(-1)
            hertz += weight * self.hertz[tuple(np.moveaxis(np.minimum(below + corner, last), -1, 0))]
        return hertz
