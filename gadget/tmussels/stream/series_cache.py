"""Gives each frame to its series in the engine, and an uncorrected image if that fails."""

import logging
from collections import OrderedDict
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from tmussels.engine.data import ImageSize, KData
from tmussels.engine.estimators.b0.given import GivenFieldMap
from tmussels.engine.estimators.girf.scan_girf import Origin
from tmussels.engine.results import Diagnostics, ReadoutCorrection, Result
from tmussels.engine.series import Series
from tmussels.engine.stack import new_series
from tmussels.engine.state import ScanState
from tmussels.exceptions import InputError
from tmussels.limits import buffer_limit
from tmussels.mrd.header import Header
from tmussels.settings import Settings
from tmussels.stream.binning.held import Key
from tmussels.stream.in_magnet import with_fields
from tmussels.stream.operator_log import OperatorLog
from tmussels.stream.preprocess.damage import EmptyFrame
from tmussels.stream.preprocess.slice_position import magnet_axes, same_plane
from tmussels.stream.readers.frame import KSpaceFrame

log = logging.getLogger(__name__)

_BYTES_PER_PIXEL = 400  # that a series keeps, roughly: coil maps and kernels on a widened grid
_MOST_TILT = 0.5  # degrees by which a series' plane may turn before the series starts anew
_FORGOTTEN = (
    "the memory cannot hold what was learnt of every slice and echo, so some start anew in each frame, which is "
    "slower and may be less exact; give tmussels more memory, set a smaller matrix, or send fewer slices in one scan"
)


@dataclass
class _Entry:
    series: Series
    plane: bytes
    form: tuple  # what else must stay the same for the series to go on


class SeriesCache:
    """One series for each slice, echo and set. Cardiac phases share theirs, so that short ones can borrow spokes."""

    def __init__(
        self, header: Header, settings: Settings, notes: OperatorLog, field_map: GivenFieldMap | None = None
    ) -> None:
        self._header = header
        self._settings = settings
        self._notes = notes
        self._field_map = field_map
        self._scan = ScanState()
        self._slice_planes: dict[Hashable, bytes] = {}
        self._entries: OrderedDict[Key, _Entry] = OrderedDict()
        self._evicted: set[Key] = set()
        # Of the frames that were last studied, by the identity of their placed frames.
        self._studied: dict[int, KData] = {}
        self._failures: dict[int, str] = {}

    def study(self, together: Iterable[KSpaceFrame]) -> None:
        """Let frames that arrived together add to the scan's GIRF before any gives an image, the strongest first."""
        firsts: dict[Key, KSpaceFrame] = {}
        for placed in together:
            firsts.setdefault(placed.raw.key.all_phases, placed)
        self._studied = {}
        self._failures = {}
        if len(firsts) < 2:
            return
        for placed in sorted(firsts.values(), key=lambda each: -each.data.energy):
            if placed.raw.blank:
                continue
            try:
                self._studied[id(placed)] = kdata = self._in_scanner(placed)
                self._series(placed).study(kdata)
            except Exception as error:  # reported with the frame's image
                self._failures[id(placed)] = self._drop_series(placed, error)

    def reconstruct(self, placed: KSpaceFrame) -> Iterator[tuple[Result, str]]:
        """Each slice's result, and why its correction failed if it did."""
        kdata = self._studied.pop(id(placed), None) or self._in_scanner(placed)
        if placed.raw.blank:
            black = np.zeros(self._image_size(placed).shape[-2:], np.complex64)
            yield from [(Result(black, Diagnostics()), "")] * placed.slab.slices
            return
        n_done = 0
        cause = self._failures.pop(id(placed), "")
        if not cause:
            try:
                for result in _slices(self._series(placed), kdata):
                    yield result, ""
                    n_done += 1
                return
            except Exception as error:
                cause = self._drop_series(placed, error)
        try:
            no_correction = replace(self._settings, method="none")
            series = new_series(
                kdata, self._image_size(placed), no_correction, self._scan.uncorrected, self._origin(placed)
            )
            for result in islice(_slices(series, kdata), n_done, None):
                yield result, cause
        except Exception as error:
            raise EmptyFrame(f"it cannot be reconstructed ({_cause(error)})") from error

    def correct(self, placed: KSpaceFrame) -> tuple[Diagnostics, ReadoutCorrection | None, str]:
        """A frame's correction without its image, unless it is blank or that fails; and why it failed if it did."""
        kdata = self._studied.pop(id(placed), None) or self._in_scanner(placed)
        cause = self._failures.pop(id(placed), "")
        if placed.raw.blank or cause:
            return Diagnostics(), None, cause
        try:
            diagnostics, correction = self._series(placed).corrected(kdata)
            if not (np.isfinite(correction.k).all() and np.isfinite(correction.factors).all()):
                raise FloatingPointError("the correction is not finite")
        except Exception as error:
            return Diagnostics(), None, self._drop_series(placed, error)
        return diagnostics, correction, ""

    def _drop_series(self, placed: KSpaceFrame, error: Exception) -> str:
        """A failure may have left the series in any state, so the next frame starts anew. Returns the cause."""
        log.debug("the correction failed", exc_info=True)
        self._entries.pop(placed.raw.key.all_phases, None)
        return _cause(error)

    def _in_scanner(self, placed: KSpaceFrame) -> KData:
        """The frame with its place in the scanner, by which it shares in the scan's GIRF and its slice's coils."""
        kdata = with_fields(placed, self._header, self._field_map)
        directions = magnet_axes(_plane(placed), self._header.patient_position)
        return replace(kdata, directions=directions, channels=np.flatnonzero(placed.raw.live))

    def _image_size(self, placed: KSpaceFrame) -> ImageSize:
        encoding = self._header.encoding_of(placed.raw.key.encoding)
        n_axes = placed.data.k.shape[-1]
        shape = (placed.slab.slices, *encoding.recon.matrix[1::-1])[-n_axes:]
        depth = placed.slab.slices * placed.slab.thickness / encoding.recon.fov[0]
        return ImageSize(shape, encoding.aspect, depth)

    def _origin(self, placed: KSpaceFrame) -> Origin:
        """Which slice and echo a frame is of. A slice that has moved to another plane loses its state."""
        key = placed.raw.key
        origin = Origin((key.encoding, key.slice), (key.encoding, key.contrast, key.set))
        known_plane = self._slice_planes.get(origin.slice)
        if known_plane is None or not same_plane(known_plane, _plane(placed), any_turn=placed.raw.traj is None):
            self._slice_planes[origin.slice] = _plane(placed)
            self._scan.reset_slice(origin.slice)
        return origin

    def _series(self, placed: KSpaceFrame) -> Series:
        key = placed.raw.key.all_phases
        size = self._image_size(placed)
        form = (placed.data.kind, placed.slab, placed.raw.live.tobytes(), placed.raw.samples.shape[-1])
        if key in self._evicted:  # a series that is never needed again is no loss
            self._notes.warn(_FORGOTTEN)
        entry = self._entries.pop(key, None)
        if entry is None or entry.form != form or not same_plane(entry.plane, _plane(placed), degrees=_MOST_TILT):
            series = new_series(placed.data, size, self._settings, self._scan, self._origin(placed))
            entry = _Entry(series, _plane(placed), form)
        series_bytes = _BYTES_PER_PIXEL * size.shape[-2] * size.shape[-1] * placed.slab.slices
        while len(self._entries) * series_bytes > buffer_limit() // 4:
            newest, _ = self._entries.popitem()  # slices come round in turn, so the oldest is needed next
            self._evicted.add(newest)
        self._entries[key] = entry
        return entry.series


def _plane(placed: KSpaceFrame) -> bytes:
    return placed.raw.held.readouts[0].plane


def _slices(series: Series, kdata: KData) -> Iterator[Result]:
    """A frame's results, with a volume cut into its slices."""
    for result in series.images(kdata):
        if not np.isfinite(result.image).all():
            raise FloatingPointError("the image is not finite")
        if result.image.ndim == 2:
            yield result
            continue
        untimed = replace(result.diagnostics, timings={})  # the volume's time is counted with its first slice
        for z, pixels in enumerate(result.image):
            uncorrected = None if result.uncorrected is None else result.uncorrected[z]
            yield replace(
                result, image=pixels, diagnostics=untimed if z else result.diagnostics, uncorrected=uncorrected
            )


def _cause(error: Exception) -> str:
    """In one line, for the operator."""
    text = " ".join(str(error).split())[:200]
    if isinstance(error, InputError):
        return text
    if isinstance(error, MemoryError):
        return "the memory ran out"
    return f"a fault in tmussels: {text or 'no cause given'}"
