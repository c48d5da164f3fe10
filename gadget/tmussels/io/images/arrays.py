"""Writes the corrected series as one array, in NumPy's .npy or BART's .cfl format."""

import logging
import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from tmussels.exceptions import InputError
from tmussels.io.images.series import TIME_COUNTERS, Plane, by_series
from tmussels.io.raw.array_files import BART_AXES

log = logging.getLogger(__name__)

# The format has no place for a creator, but allows any multiple of 64 here. NumPy takes 128, so this marks our files.
NPY_HEADER_BYTES = 448


def write_npy(path: Path, planes: Sequence[Plane]) -> None:
    """Write [..., y, x], with a leading axis for each counter that varies: the time counters, the slice, then z."""
    layout = _Layout(planes, (*TIME_COUNTERS, "slice", "z"))
    dtype = "<c8" if np.iscomplexobj(layout.planes[0].pixels()) else "<f4"
    varying_sizes = [size for size in layout.sizes if size > 1]
    shape = (*varying_sizes, *layout.plane_shape)
    with path.open("wb") as file:
        file.write(_npy_header(dtype, shape))
        layout.write(file, dtype)


def _npy_header(dtype: str, shape: tuple[int, ...]) -> bytes:
    """Return a header of version 1.0, padded with spaces to NPY_HEADER_BYTES."""
    magic = np.lib.format.magic(1, 0)
    length = NPY_HEADER_BYTES - len(magic) - 2
    fields = f"{{'descr': '{dtype}', 'fortran_order': False, 'shape': {shape}, }}"
    return magic + length.to_bytes(2, "little") + f"{fields:{length - 1}}\n".encode()


def write_cfl(path: Path, planes: Sequence[Plane], header: Path) -> None:
    """Write complex64 values to `path`, and the sizes of BART's 16 dimensions to `header`."""
    dimension_of_counter = {**BART_AXES, "z": 2}
    layout = _Layout(planes, tuple(dimension_of_counter))
    dimensions = [1] * 16
    dimensions[1], dimensions[0] = layout.plane_shape
    for dimension, size in zip(dimension_of_counter.values(), layout.sizes, strict=True):
        dimensions[dimension] = size
    with path.open("wb") as file:
        layout.write(file, "<c8")
    header.write_text(f"# Dimensions\n{' '.join(map(str, dimensions))}\n")


class _Layout:
    """Where each plane of the first series lies in an array whose leading axes are `counter_names`, slowest first."""

    def __init__(self, planes: Sequence[Plane], counter_names: tuple[str, ...]) -> None:
        self.planes, *other_series = by_series(planes)
        self.plane_shape = self.planes[0].shape
        if any(plane.shape != self.plane_shape for plane in self.planes):
            raise InputError("an array holds only images of one size, and these differ; write .h5 or a DICOM folder")
        if other_series:
            log.warning("the array holds series %d alone; .h5 and DICOM hold every series", self.planes[0].series)

        counters = _counters(self.planes, counter_names)
        indices = [np.unique(column, return_inverse=True)[1] for column in np.transpose(counters)]  # without gaps
        self.sizes = [int(index.max()) + 1 for index in indices]
        self._flat_indices = np.ravel_multi_index(indices, self.sizes).tolist()
        n_missing = math.prod(self.sizes) - len(self.planes)
        if n_missing:
            log.warning("%d images are missing from the array, which has zeros there", n_missing)

    def write(self, file: BinaryIO, dtype: str) -> None:
        """Write the array from the file's current position on, one plane at a time."""
        start = file.tell()
        plane_bytes = math.prod(self.plane_shape) * np.dtype(dtype).itemsize
        file.truncate(start + plane_bytes * math.prod(self.sizes))
        for plane, index in zip(self.planes, self._flat_indices, strict=True):
            file.seek(start + plane_bytes * index)
            file.write(plane.pixels().astype(dtype).tobytes())


def _counters(planes: Sequence[Plane], names: tuple[str, ...]) -> list[list[int]]:
    """Return the named counters, [plane, counter].

    Another server's counters need not tell its frames apart, so a plane whose counters have come before is
    numbered as a later repetition, beyond MRD's 16 bits.
    """
    n_seen: Counter[tuple[int, ...]] = Counter()
    rows = []
    for plane in planes:
        key = (*plane.time, *plane.slice)
        counters = dict(zip((*TIME_COUNTERS, "slice", "z"), key, strict=True))
        counters["repetition"] += n_seen[key] << 16
        n_seen[key] += 1
        rows.append([counters[name] for name in names])
    return rows
