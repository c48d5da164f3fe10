"""A field map that came with the scan, and the part of that map in one frame's field of view."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from tmussels.engine.data import Array
from tmussels.exceptions import InputError

_FEWEST_PIXELS = 2  # along each axis in the plane
_MOST_HERTZ = 5000.0  # for the median size; a map with larger values is in another unit
_ZERO_HERTZ = 1e-3  # a smaller value is a zero, after rounding in a file's scale or in resampling
_MOST_RESAMPLED_PIXELS = {2: 128, 3: 48}  # pixels along a side, for a map with an affine


@dataclass(frozen=True, eq=False)
class GivenFieldMap:
    """A map without an affine (`to_index`) is taken to span the scan's field of view."""

    hertz: Array  # [[z,] y, x], float32
    to_index: Array | None = None  # [(z, y, x), 4], from (x, y, z, 1) in mm along MRD's patient axes to voxels

    @classmethod
    def checked(cls, values: Array, what: str, to_index: Array | None = None) -> "GivenFieldMap":
        """Refuse values that cannot be a field map in hertz. `what` names their source in the message.

        Mapping tools give 0 or NaN outside their mask, so such pixels count as unknown, and are filled in.
        """
        if values.dtype.kind not in "iuf":
            raise InputError(f"{what} must hold real numbers in hertz, not {values.dtype}")
        has_shape = values.ndim in (2, 3) and values.size > 0
        if not has_shape or (to_index is None and min(values.shape[-2:]) < _FEWEST_PIXELS):
            raise InputError(f"{what} has the shape {list(values.shape)}; it must be [y, x] or [z, y, x]")
        is_finite = np.isfinite(values)
        if not is_finite.any():
            raise InputError(f"{what} holds only values that are not finite")
        is_known = is_finite & (np.abs(values.astype(float)) > _ZERO_HERTZ)
        if not is_known.any():
            return cls(np.zeros(values.shape, np.float32), to_index)
        known = values[is_known].astype(float)
        sizes = np.abs(known)
        # A map that stays within pi is a phase in radians.
        if np.median(sizes) > _MOST_HERTZ or sizes.max() < np.pi + 0.01:
            raise InputError(f"{what} runs from {known.min():.3g} to {known.max():.3g}, so it is not in hertz")
        return cls(_filled(values, is_known, to_index).astype(np.float32), to_index)

    def part(self, n_axes: int, slice: int = 0, n_slices: int = 1) -> Array:
        """Hertz [[z,] y, x] across one of a scan's `n_slices` slices or slabs, from a map with no affine."""
        planes = self.hertz.reshape(-1, *self.hertz.shape[-2:])
        has_plane_per_slice = len(planes) == n_slices
        has_whole_slabs = len(planes) > 1 and len(planes) % n_slices == 0
        fits_scan = has_plane_per_slice if n_axes == 2 else has_whole_slabs
        if fits_scan:
            slab = planes.reshape(n_slices, -1, *planes.shape[1:])[slice % n_slices]
            return slab if n_axes == 3 else slab[0]

        if n_axes == 3:
            wanted = "[z, y, x]"
        elif n_slices > 1:
            wanted = f"[{n_slices}, y, x]"
        else:
            wanted = "[y, x]"
        raise InputError(f"the field map has the shape {list(self.hertz.shape)}, but this scan needs {wanted}")

    def across(self, middle: Array, sides: Array, shape: tuple[int, ...]) -> Array | None:
        """Hertz [[z,] y, x] across an image of this shape, from a map with an affine. None if the map lies elsewhere.

        `middle` [3] is the position of pixel shape // 2, and `sides` [(x, y, z), 3] span the field of view, in mm.
        """
        assert self.to_index is not None
        counts = [min(side, _MOST_RESAMPLED_PIXELS[len(shape)]) for side in shape]
        axes = [(np.arange(count) - count // 2) / count for count in counts]
        fractions = np.meshgrid(*axes, indexing="ij")
        positions = middle + np.stack(fractions[::-1], -1) @ sides[: len(shape)]
        index = positions @ self.to_index[:, :3].T + self.to_index[:, 3]
        last = np.array(self.hertz.shape) - 1
        is_inside = (np.abs(index - last / 2) <= last / 2 + 1).all(-1)
        if not is_inside.any():
            return None
        return _trilinear(self.hertz, np.clip(index, 0, last))


def _filled(hertz: Array, is_known: Array, to_index: Array | None) -> Array:
    """Give each unknown pixel of a map [[z,] y, x] its nearest known value. A step at the mask's edge would blur."""
    if is_known.all():
        return hertz
    from scipy.ndimage import distance_transform_edt  # slow to import

    if to_index is None:
        # The planes may be slices that lie far apart, so only an empty plane takes the values of another.
        spacing = [float(sum(hertz.shape)), 1.0, 1.0][-hertz.ndim :]
    else:
        spacing = (1 / np.linalg.norm(to_index[:, :3], axis=1)).tolist()
    nearest = distance_transform_edt(~is_known, spacing, return_distances=False, return_indices=True)
    return hertz[tuple(nearest)]


def _trilinear(volume: Array, index: Array) -> Array:
    """Interpolate a volume [z, y, x] at fractional indices [..., (z, y, x)] that lie within it."""
    last = np.array(volume.shape) - 1
    below = index.astype(int)
    values = np.zeros(index.shape[:-1], np.float32)
    for corner in product((0, 1), repeat=3):
        weight = (1 - np.abs(index - below - corner)).prod(-1)
        voxel = np.minimum(below + corner, last)
        values += weight * volume[tuple(np.moveaxis(voxel, -1, 0))]
    return values
