"""Gives each frame to its series in the engine, and an uncorrected image if that fails."""

import logging
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import TypeVar

import numpy as np

from tmussels.engine.data import ImageSize, KData
from tmussels.engine.estimators.b0.given import GivenFieldMap
from tmussels.engine.estimators.girf.scan_girf import Origin
from tmussels.engine.results import Diagnostics, ReadoutCorrection, Result
from tmussels.engine.series import Series
from tmussels.engine.stack import new_series
from tmussels.engine.state import ScanState
from tmussels.engine.turn import current_turn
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
from tmussels.stream.schedule import Lane, Schedule

log = logging.getLogger(__name__)

Outcome = TypeVar("Outcome")
_Corrected = tuple[Diagnostics, ReadoutCorrection | None, str]

_BYTES_PER_PIXEL = 400  # that a series keeps, roughly: coil maps and kernels on a widened grid
_WORKING_COPIES = 3  # of its samples and of those arrays, that a frame takes while it is worked on
_MOST_TILT = 0.5  # degrees by which a series' plane may turn before the series starts anew
_FORGOTTEN = (
    "the memory cannot hold what was learnt of every slice and echo, so some start anew in each frame, which is "
    "slower and may be less exact; give tmussels more memory, set a smaller matrix, or send fewer slices in one scan"
)


@dataclass
class _Entry:
    """A series' place in the cache. Only the jobs of the series' own slice touch `series`."""

    new_series: Callable[[KData], Series]
    plane: bytes
    form: tuple  # what else must stay the same for the series to go on
    series: Series | None = None


@dataclass
class _Visit:
    """One frame's visit to its series, which may span two jobs."""

    placed: KSpaceFrame
    entry: _Entry
    scan: ScanState
    lane: Lane
    kdata: KData | None = None
    cause: str = ""  # of a failure

    def series(self) -> Series:
        self.entry.series = self.entry.series or self.entry.new_series(self.placed.data)
        return self.entry.series

    def fail(self, error: Exception) -> None:
        """A failure may have left the series in any state, so the next frame starts anew."""
        current_turn().take_back()
        log.debug("the correction failed", exc_info=True)
        self.entry.series = None
        self.cause = _cause(error)


class SeriesCache:
    """One series for each slice, echo and set. Cardiac phases share theirs, so that short ones can borrow spokes.

    The public methods only add jobs to the schedule. What they return waits for its job when it is iterated over.
    """

    def __init__(
        self,
        header: Header,
        settings: Settings,
        notes: OperatorLog,
        schedule: Schedule,
        field_map: GivenFieldMap | None = None,
    ) -> None:
        self._header = header
        self._settings = settings
        self._notes = notes
        self._field_map = field_map
        self._schedule = schedule
        self._slices: dict[Hashable, tuple[bytes, ScanState]] = {}  # each slice's plane, and its state in that plane
        self._entries: OrderedDict[Key, _Entry] = OrderedDict()
        self._evicted: set[Key] = set()
        self._studied: dict[int, _Visit] = {}  # by the identity of their placed frames

    def study(self, together: Iterable[KSpaceFrame]) -> None:
        """Let frames that arrived together add to the scan's GIRF before any gives an image, the strongest first."""
        firsts: dict[Key, KSpaceFrame] = {}
        for placed in together:
            firsts.setdefault(placed.raw.key.all_phases, placed)
        self._studied = {}
        if len(firsts) < 2:
            return
        for placed in sorted(firsts.values(), key=lambda each: -each.data.energy):
            if not placed.raw.blank:
                self._studied[id(placed)] = visit = self._visit(placed)
                self._add_job(self._study, visit)

    def reconstruct(self, placed: KSpaceFrame) -> Iterator[tuple[Result, str]]:
        """Each slice's result, and why its correction failed if it did."""
        if placed.raw.blank:
            black = np.zeros(self._image_size(placed).shape[-2:], np.complex64)
            return iter([(Result(black, Diagnostics()), "")] * placed.slab.slices)
        return self._add_job(self._images, self._visit(placed))

    def correct(self, placed: KSpaceFrame) -> Iterator[_Corrected]:
        """One item: the frame's correction without its image, unless it is blank or that fails; and why it failed."""
        if placed.raw.blank:
            return iter([(Diagnostics(), None, "")])
        return self._add_job(self._correction, self._visit(placed))

    def _add_job(self, work: Callable[[_Visit], Iterable[Outcome]], visit: _Visit) -> Iterator[Outcome]:
        placed = visit.placed
        n_bytes = _WORKING_COPIES * (placed.raw.samples.nbytes + self._series_bytes(placed))
        return self._schedule.add(partial(work, visit), visit.lane, placed.raw.key.all_phases, n_bytes).outcomes()

    def _study(self, visit: _Visit) -> tuple[()]:
        try:
            visit.kdata = self._in_scanner(visit.placed)
            visit.series().study(visit.kdata)
        except Exception as error:  # reported with the frame's image
            visit.fail(error)
        return ()

    def _images(self, visit: _Visit) -> Iterator[tuple[Result, str]]:
        placed = visit.placed
        kdata = visit.kdata or self._in_scanner(placed)
        n_done = 0
        if not visit.cause:
            try:
                for result in _slices(visit.series(), kdata):
                    yield result, ""
                    n_done += 1
                return
            except Exception as error:
                visit.fail(error)
        current_turn().take_back()
        try:
            no_correction = replace(self._settings, method="none")
            series = new_series(kdata, self._image_size(placed), no_correction, visit.scan.uncorrected, _origin(placed))
            for result in islice(_slices(series, kdata), n_done, None):
                yield result, visit.cause
        except Exception as error:
            raise EmptyFrame(f"it cannot be reconstructed ({_cause(error)})") from error

    def _correction(self, visit: _Visit) -> list[_Corrected]:
        kdata = visit.kdata or self._in_scanner(visit.placed)
        if not visit.cause:
            try:
                diagnostics, correction = visit.series().corrected(kdata)
                if not (np.isfinite(correction.k).all() and np.isfinite(correction.factors).all()):
                    raise FloatingPointError("the correction is not finite")
                return [(diagnostics, correction, "")]
            except Exception as error:
                visit.fail(error)
        return [(Diagnostics(), None, visit.cause)]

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

    def _series_bytes(self, placed: KSpaceFrame) -> int:
        shape = self._image_size(placed).shape
        return _BYTES_PER_PIXEL * shape[-2] * shape[-1] * placed.slab.slices

    def _visit(self, placed: KSpaceFrame) -> _Visit:
        """Find the frame's series, or make room for a new one. A frame that was studied has its visit already."""
        if id(placed) in self._studied:
            return self._studied.pop(id(placed))
        key = placed.raw.key.all_phases
        origin = _origin(placed)
        # A gated run is a whole series, and its bins equal no others.
        form = (
            placed.data.kind,
            placed.slab,
            placed.raw.live.tobytes(),
            placed.raw.samples.shape[-1],
            placed.data.bins,
        )
        if key in self._evicted:  # a series that is never needed again is no loss
            self._notes.warn(_FORGOTTEN)
        entry = self._entries.pop(key, None)
        if entry is None or entry.form != form or not same_plane(entry.plane, _plane(placed), degrees=_MOST_TILT):
            scan = self._state_of_slice(placed)
            size = self._image_size(placed)
            entry = _Entry(lambda kdata: new_series(kdata, size, self._settings, scan, origin), _plane(placed), form)
        while len(self._entries) * self._series_bytes(placed) > buffer_limit() // 4:
            newest, _ = self._entries.popitem()  # slices come round in turn, so the oldest is needed next
            self._evicted.add(newest)
        self._entries[key] = entry
        _, scan = self._slices[origin.slice]
        return _Visit(placed, entry, scan, self._schedule.lane(origin.slice))

    def _state_of_slice(self, placed: KSpaceFrame) -> ScanState:
        """The scan's state as the frame's slice sees it. In another plane, a slice keeps only the GIRF."""
        key = _origin(placed).slice
        known = self._slices.get(key)
        if not known or not same_plane(known[0], _plane(placed), any_turn=placed.raw.traj is None):
            self._slices[key] = _plane(placed), ScanState(self._schedule.lane(key).copy.girf)
        return self._slices[key][1]


def _origin(placed: KSpaceFrame) -> Origin:
    """Which slice and echo a frame is of."""
    key = placed.raw.key
    return Origin((key.encoding, key.slice), (key.encoding, key.contrast, key.set))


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
