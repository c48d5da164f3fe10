"""MRD images as 2D planes with their place in the patient, for the formats that other programs read."""

import logging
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
from tmussels.spill import SpillFile

log = logging.getLogger(__name__)

# The counters that order a slice's images in time, the slowest first.
TIME_COUNTERS = ("repetition", "average", "set", "phase", "contrast")
# Milliseconds in one tick of a time stamp. MRD leaves the unit open; this is Siemens', which Gadgetron takes too.
_TICK_MS = 2.5


@dataclass(frozen=True, eq=False)
class Plane:
    """One slice of one image. Lengths are in mm along MRD's patient axes: left, posterior, superior."""

    pixels: Callable[[], Array]  # reads the pixels [y, x] from disk
    shape: tuple[int, int]  # (y, x)
    series: int
    slice: tuple[int, int]  # the image's counter, and the index along its z
    time: tuple[int, ...]  # the values of TIME_COUNTERS
    steps: Array  # [(x, y, z), axis]: from one pixel to the next; z is the thickness
    corner: Array  # [axis], the middle of pixel [0, 0]
    oriented: bool  # the scan gave its directions; otherwise they are axial
    is_phase: bool
    uncorrected: bool
    comment: str  # what was corrected, and the warnings
    trigger_time: float  # ms since the last heartbeat; 0 if there was none

    @property
    def spacing(self) -> Array:
        """The pixel size [(x, y, z)] in mm."""
        return np.linalg.norm(self.steps, axis=1)


class ImageSeries:
    """A scan's planes. The pixels wait on disk, as a long series may not fit in memory. Close it after use."""

    def __init__(self) -> None:
        self._file = SpillFile()
        self.planes: list[Plane] = []

    def add(self, image: Image) -> None:
        """Add one plane for each z of an image [channel, z, y, x]. Several channels are combined into a magnitude."""
        if not image.data.size:
            return
        head = image.head
        attributes = _attributes(image)
        n_channels, n_slices, n_rows, n_columns = image.data.shape

        axes = _axes(head, attributes)
        is_oriented = axes is not None
        if axes is None:
            axes = np.eye(3)
            if not self.planes or self.planes[0].oriented:
                log.info("the images have no orientation, so they are written as axial")
        spacing = head["field_of_view"] / (n_columns, n_rows, n_slices)
        is_usable = np.isfinite(spacing) & (spacing > 0)
        spacing[~is_usable] = 1
        steps = axes * spacing[:, None]
        position = np.nan_to_num(head["position"]) + _table_position(attributes)
        description = " ".join(attributes.get("SeriesDescriptionAdditional", ()))

        for z in range(n_slices):
            pixels = image.data[0, z] if n_channels == 1 else magnitude(image.data[:, z])
            # The header's position is that of pixel n // 2, the Fourier transform's centre.
            pixels_to_centre = (n_columns // 2, n_rows // 2, n_slices // 2 - z)
            plane = Plane(
                pixels=self._spill(pixels),
                shape=(n_rows, n_columns),
                series=int(head["image_series_index"]),
                slice=(int(head["slice"]), z),
                time=tuple(int(head[name]) for name in TIME_COUNTERS),
                steps=steps,
                corner=position - pixels_to_centre @ steps,
                oriented=is_oriented,
                is_phase=int(head["image_type"]) == ImageType.PHASE,
                uncorrected="uncorrected" in description.lower(),
                comment=" ".join(attributes.get("ImageComments", ())),
                trigger_time=_TICK_MS * int(head["physiology_time_stamp"][0]),
            )
            self.planes.append(plane)

    def close(self) -> None:
        self._file.close()

    def _spill(self, pixels: Array) -> Callable[[], Array]:
        """Write pixels [y, x] to disk, with 0 for any that is not finite. Return the function that reads them back."""
        finite = np.nan_to_num(pixels, posinf=0, neginf=0)
        offset = self._file.append(finite.tobytes())
        return partial(self._read, offset, finite.nbytes, finite.dtype, finite.shape)

    def _read(self, offset: int, n_bytes: int, dtype: np.dtype, shape: tuple[int, ...]) -> Array:
        return np.frombuffer(self._file.read(offset, n_bytes), dtype).reshape(shape)


def by_series(planes: Sequence[Plane]) -> list[list[Plane]]:
    """Return the series in rising order, each sorted by time and then by slice."""
    return [_in_order(series) for series in _grouped(planes, lambda plane: plane.series)]


def uncorrected_twin(corrected: Sequence[Plane], others: Sequence[Sequence[Plane]]) -> Sequence[Plane]:
    """Return the series that shows the `corrected` series before its correction, or no planes.

    With nothing to correct every series is marked as uncorrected, the phase and other encodings too.
    """
    for series in others:
        is_next = series[0].series == corrected[0].series + 1
        if is_next and all(plane.uncorrected and not plane.is_phase for plane in series):
            return series
    return []


def by_slice(series: Sequence[Plane]) -> list[list[Plane]]:
    """Return the planes as [slice][frame], with the slices in the order of their counters."""
    in_time_order = sorted(series, key=lambda plane: plane.time)
    return _grouped(in_time_order, lambda plane: plane.slice)


def by_time(series: Sequence[Plane]) -> list[list[Plane | None]]:
    """Return the planes as [frame][slice], with None where a slice has lost that frame."""
    slices = by_slice(series)
    frames_of_slices = [_by_frame_key(planes) for planes in slices]
    frame_keys = sorted(set().union(*frames_of_slices))
    counters_run_across_slices = len(slices) > 1 and len(frame_keys) == len(series)
    if counters_run_across_slices:
        return [list(planes) for planes in zip_longest(*slices)]
    return [[frames.get(key) for frames in frames_of_slices] for key in frame_keys]


def _by_frame_key(planes: Sequence[Plane]) -> dict[tuple[int, ...], Plane]:
    """Key one slice's planes by their time counters and a running index, since counters need not tell frames apart."""
    frames = {}
    for time, same_time in groupby(planes, lambda plane: plane.time):
        for index, plane in enumerate(same_time):
            frames[(*time, index)] = plane
    return frames


def _in_order(series: Sequence[Plane]) -> list[Plane]:
    return [plane for frame in by_time(series) for plane in frame if plane]


def _grouped(planes: Sequence[Plane], key: Callable[[Plane], int | tuple[int, int]]) -> list[list[Plane]]:
    """Group the planes by a key, and return the groups in the order of their keys."""
    groups = defaultdict(list)
    for plane in planes:
        groups[key(plane)].append(plane)
    return [groups[value] for value in sorted(groups)]


def _attributes(image: Image) -> dict[str, list[str]]:
    try:
        return read_attributes(image.attributes)
    except InputError:  # the header says enough
        return {}


def _table_position(attributes: dict[str, list[str]]) -> Array:
    """Return the step [axis] in mm from MRD's position, which counts from the isocentre, to the scanner's DICOM."""
    try:
        return np.nan_to_num(np.array(attributes["tmussels_table_position"], float).reshape(3), posinf=0, neginf=0)
    except (KeyError, ValueError):
        return np.zeros(3)


def _axes(head: np.void, attributes: dict[str, list[str]]) -> Array | None:
    """Return the image's unit vectors [(x, y, z), axis], or None if the image has no usable directions."""
    try:  # these attributes differ from the header where a gadget has flipped or turned the image
        x, y = np.array([attributes["ImageRowDir"], attributes["ImageColumnDir"]], float).reshape(2, 3)
    except (KeyError, ValueError):
        x = head["read_dir"].astype(float)
        y = head["phase_dir"].astype(float)
    normal = np.cross(x, y)
    if not 0.5 < np.linalg.norm(normal) < 2:  # the length is 1 for perpendicular unit vectors
        return None
    perpendicular_y = np.cross(normal, x)
    z = -normal if normal @ head["slice_dir"] < 0 else normal
    axes = np.array([x, perpendicular_y, z])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)
