"""MRD images as 2D planes with their place in the patient, for the formats that other programs read."""

import logging
import tempfile
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby, zip_longest

import numpy as np

from tmussels.exceptions import InputError
from tmussels.mrd.attributes import read_attributes
from tmussels.mrd.messages import Array, Image, ImageType
from tmussels.report.drawing import magnitude

log = logging.getLogger(__name__)

TIME_COUNTERS = ("repetition", "average", "set", "phase", "contrast")  # slowest first
_TICK_MS = 2.5  # MRD leaves the unit open; this is Siemens', which Gadgetron takes too


@dataclass(frozen=True, eq=False)
class Plane:
    """One slice of one image. Lengths are in mm along MRD's patient axes: left, posterior, superior."""

    pixels: Callable[[], Array]  # reads them, [y, x]
    shape: tuple[int, int]  # (y, x)
    series: int
    slice: tuple[int, int]  # the image's counter, and the index along its z
    time: tuple[int, ...]  # TIME_COUNTERS
    steps: Array  # [(x, y, z), axis]: from one pixel to the next; z is the thickness
    corner: Array  # [axis], the middle of pixel [0, 0]
    oriented: bool  # the scan gave its directions; otherwise they are axial
    is_phase: bool
    uncorrected: bool
    comment: str  # what was corrected, and the warnings
    trigger_time: float  # ms since the last heartbeat; 0 if there was none

    @property
    def spacing(self) -> Array:
        return np.linalg.norm(self.steps, axis=1)


class Album:
    """A scan's planes. The pixels wait in a temporary file, as a long series may not fit in memory."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 (see close)
        self.planes: list[Plane] = []

    def add(self, image: Image) -> None:
        head, attributes = image.head, _attributes(image)
        axes, (_, depth, rows, columns) = _axes(head, attributes), image.data.shape
        if not image.data.size:
            return
        if axes is None and all(plane.oriented for plane in self.planes[:1]):
            log.info("the images have no orientation, so they are written as axial")
        spacing = head["field_of_view"] / (columns, rows, depth)
        spacing[~(np.isfinite(spacing) & (spacing > 0))] = 1
        steps = (np.eye(3) if axes is None else axes) * spacing[:, None]
        for z in range(depth):
            pixels = image.data[0, z] if len(image.data) == 1 else magnitude(image.data[:, z])
            offset = self._file.seek(0, 2)
            self._file.write(np.nan_to_num(pixels, posinf=0, neginf=0).tobytes())
            self.planes.append(
                Plane(
                    pixels=partial(self._read, offset, pixels.dtype, (rows, columns)),
                    shape=(rows, columns),
                    series=int(head["image_series_index"]),
                    slice=(int(head["slice"]), z),
                    time=tuple(int(head[name]) for name in TIME_COUNTERS),
                    steps=steps,
                    # The position is that of pixel n // 2, the Fourier transform's centre.
                    corner=np.nan_to_num(head["position"]) - (columns // 2, rows // 2, depth // 2 - z) @ steps,
                    oriented=axes is not None,
                    is_phase=int(head["image_type"]) == ImageType.PHASE,
                    uncorrected="uncorrected" in " ".join(attributes.get("SeriesDescriptionAdditional", ())).lower(),
                    comment=" ".join(attributes.get("ImageComments", ())),
                    trigger_time=_TICK_MS * int(head["physiology_time_stamp"][0]),
                )
            )

    def close(self) -> None:
        self._file.close()

    def _read(self, offset: int, dtype: np.dtype, shape: tuple[int, int]) -> Array:
        self._file.seek(offset)
        return np.frombuffer(self._file.read(shape[0] * shape[1] * dtype.itemsize), dtype).reshape(shape)


def by_series(planes: Sequence[Plane]) -> list[list[Plane]]:
    """The series in rising order, each by time and then by slice."""
    return [_in_order(series) for series in _grouped(planes, lambda plane: plane.series)]


def by_slice(series: Sequence[Plane]) -> list[list[Plane]]:
    """The slices in the order of their counters, each through time."""
    return _grouped(sorted(series, key=lambda plane: plane.time), lambda plane: plane.slice)


def by_moment(series: Sequence[Plane]) -> list[list[Plane | None]]:
    """[moment][slice], with None where a slice has lost that frame."""
    courses = [dict(zip(_moments(course), course, strict=True)) for course in by_slice(series)]
    moments = sorted({moment for course in courses for moment in course})
    if len(courses) > 1 and len(moments) == len(series):  # the counters run on from slice to slice
        return [list(planes) for planes in zip_longest(*by_slice(series))]
    return [[course.get(moment) for course in courses] for moment in moments]


def _moments(course: Sequence[Plane]) -> list[tuple[int, ...]]:
    """Counters need not tell frames apart, so those that share them are counted."""
    alike = groupby(course, lambda plane: plane.time)
    return [(*time, n) for time, planes in alike for n, _ in enumerate(planes)]


def _in_order(series: Sequence[Plane]) -> list[Plane]:
    return [plane for moment in by_moment(series) for plane in moment if plane]


def _grouped(planes: Sequence[Plane], key: Callable[[Plane], int | tuple[int, int]]) -> list[list[Plane]]:
    groups = defaultdict(list)
    for plane in planes:
        groups[key(plane)].append(plane)
    return [groups[name] for name in sorted(groups)]


def _attributes(image: Image) -> dict[str, list[str]]:
    try:
        return read_attributes(image.attributes)
    except InputError:  # the header says enough
        return {}


def _axes(head: np.void, attributes: dict[str, list[str]]) -> Array | None:
    """Unit vectors [(x, y, z), axis], or None if the image has no usable ones."""
    try:  # these attributes differ from the header where a gadget has flipped or turned the image
        x, y = np.array([attributes["ImageRowDir"], attributes["ImageColumnDir"]], float).reshape(2, 3)
    except (KeyError, ValueError):
        x, y = head["read_dir"].astype(float), head["phase_dir"].astype(float)
    normal = np.cross(x, y)
    if not 0.5 < np.linalg.norm(normal) < 2:
        return None
    axes = np.array([x, np.cross(normal, x), -normal if normal @ head["slice_dir"] < 0 else normal])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)
