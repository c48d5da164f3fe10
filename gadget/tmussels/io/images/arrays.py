"""The corrected series as one array, in NumPy's .npy or BART's .cfl."""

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


def write_npy(path: Path, planes: Sequence[Plane]) -> None:
    """[..., y, x], with an axis for each counter that varies: those of time, then the slice, then z."""
    layout = _Layout(planes, (*TIME_COUNTERS, "slice", "z"))
    dtype = "<c8" if np.iscomplexobj(layout.planes[0].pixels()) else "<f4"
    shape = (*(side for side in layout.sides if side > 1), *layout.shape)
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": dtype, "fortran_order": False, "shape": shape})
        layout.write(file, dtype)


def write_cfl(path: Path, planes: Sequence[Plane], header: Path) -> None:
    axes = {**BART_AXES, "z": 2}
    layout = _Layout(planes, tuple(axes))
    sides = {0: layout.shape[1], 1: layout.shape[0], **dict(zip(axes.values(), layout.sides, strict=True))}
    with path.open("wb") as file:
        layout.write(file, "<c8")
    header.write_text(f"# Dimensions\n{' '.join(str(sides.get(axis, 1)) for axis in range(16))}\n")


class _Layout:
    """Each plane's place along the axes that are named, slowest first."""

    def __init__(self, planes: Sequence[Plane], names: tuple[str, ...]) -> None:
        self.planes, *others = by_series(planes)
        self.shape = self.planes[0].shape
        if any(plane.shape != self.shape for plane in self.planes):
            raise InputError("an array holds only images of one size, and these differ; write .h5 or a DICOM folder")
        if others:
            log.warning("the array holds series %d alone; .h5 and DICOM hold every series", self.planes[0].series)
        seen: Counter[tuple[int, ...]] = Counter()
        rows = []
        for plane in self.planes:
            key = (*plane.time, *plane.slice)
            counters = dict(zip((*TIME_COUNTERS, "slice", "z"), key, strict=True))
            counters["repetition"] += seen[key] << 16  # another server's counters need not tell its frames apart
            seen[key] += 1
            rows.append([counters[name] for name in names])
        indices = [np.unique(column, return_inverse=True)[1] for column in np.transpose(rows)]
        self.sides = [int(index.max()) + 1 for index in indices]
        self._places = np.ravel_multi_index(indices, self.sides).tolist()
        if missing := math.prod(self.sides) - len(rows):
            log.warning("%d images are missing from the array, which has zeros there", missing)

    def write(self, file: BinaryIO, dtype: str) -> None:
        start, size = file.tell(), math.prod(self.shape) * np.dtype(dtype).itemsize
        file.truncate(start + size * math.prod(self.sides))
        for plane, place in zip(self.planes, self._places, strict=True):
            file.seek(start + size * place)
            file.write(plane.pixels().astype(dtype).tobytes())
