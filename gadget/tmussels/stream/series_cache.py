"""The reconstructions' memory from frame to frame, and the way out when a correction fails."""

import logging
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from tmussels.engine.data import ImageSize, KData
from tmussels.engine.estimators.b0.given import GivenFieldMap
from tmussels.engine.estimators.girf.scan_girf import Origin, ScanGirf
from tmussels.engine.kinds.base import Shared
from tmussels.engine.results import Diagnostics, ReadoutCorrection, Result
from tmussels.engine.series import Series
from tmussels.engine.slices import Slice
from tmussels.exceptions import InputError
from tmussels.limits import buffer_limit
from tmussels.mrd.header import Header
from tmussels.settings import Settings
from tmussels.stream.binning.held import Key
from tmussels.stream.in_magnet import with_fields
from tmussels.stream.operator_log import OperatorLog
from tmussels.stream.preprocess.damage import EmptyFrame
from tmussels.stream.preprocess.slice_position import magnet_axes, same_plane
from tmussels.stream.readers.placement import PlacedFrame

log = logging.getLogger(__name__)

_BYTES_PER_PIXEL = 400  # that a series keeps, roughly: coil maps and kernels on a widened grid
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
    """The scan's one response, what each slice shares, and a series for each slice, echo and set.

    Cardiac phases share their series, so that short ones can borrow spokes.
    """

    def __init__(
        self, header: Header, settings: Settings, notes: OperatorLog, field_map: GivenFieldMap | None = None
    ) -> None:
        self._notes = notes
        self._header, self._settings, self._field_map = header, settings, field_map
        self._response = ScanGirf()
        self._slices: dict[tuple[int, int], tuple[bytes, Slice]] = {}  # by encoding and counter, with their plane
        self._entries: OrderedDict[Key, _Entry] = OrderedDict()
        self._studied: dict[int, KData] = {}  # by the identity of their placed frames
        self._failures: dict[int, str] = {}  # why a study failed, by the same
        self._evicted: set[Key] = set()

    def study(self, together: Iterable[PlacedFrame]) -> None:
        """Let frames that arrived together add to the response before any gives an image, the strongest first."""
        firsts: dict[Key, PlacedFrame] = {}
        for placed in together:
            firsts.setdefault(placed.raw.key.all_phases, placed)
        self._studied = {}
        self._failures = {}
        for key, placed in sorted(firsts.items(), key=lambda item: -item[1].data.energy) if len(firsts) > 1 else ():
            try:
                if not placed.raw.blank:
                    self._studied[id(placed)] = frame = self._frame(placed)
                    self._series(key, placed).study(frame)
            except Exception as error:  # reported with the frame's image
                self._failures[id(placed)] = self._failed(key, error)

    def reconstruct(self, placed: PlacedFrame) -> Iterator[tuple[Result, str]]:
        """Each slice's result, and why its correction failed if it did."""
        key, image_size = placed.raw.key.all_phases, self._image_size(placed)
        frame = self._studied.pop(id(placed), None) or self._frame(placed)
        if placed.raw.blank:
            yield from [(Result(np.zeros(image_size.shape[-2:], np.complex64), Diagnostics()), "")] * placed.slab.slices
            return
        done = 0
        cause = self._failures.pop(id(placed), "")
        if not cause:
            try:
                for result in _run(self._series(key, placed), frame):
                    yield result, ""
                    done += 1
                return
            except Exception as error:
                cause = self._failed(key, error)
        try:
            shared = Shared(slice=self._slice(key, placed).uncorrected)
            plain = Series(frame.kind, image_size, replace(self._settings, method="none"), shared)
            for z, result in enumerate(_run(plain, frame)):
                if z >= done:
                    yield result, cause
        except Exception as error:
            raise EmptyFrame(f"it cannot be reconstructed ({_cause(error)})") from error

    def correct(self, placed: PlacedFrame) -> tuple[Diagnostics, ReadoutCorrection | None, str]:
        """A frame's correction without its image, unless it is blank or that fails; and why it failed if it did."""
        key, frame = placed.raw.key.all_phases, self._studied.pop(id(placed), None) or self._frame(placed)
        if placed.raw.blank:
            return Diagnostics(), None, ""
        if cause := self._failures.pop(id(placed), ""):
            return Diagnostics(), None, cause
        try:
            diagnostics, corrected = self._series(key, placed).corrected(frame)
            if not (np.isfinite(corrected.k).all() and np.isfinite(corrected.factors).all()):
                raise FloatingPointError("the correction is not finite")
        except Exception as error:
            return Diagnostics(), None, self._failed(key, error)
        return diagnostics, corrected, ""

    def _failed(self, key: Key, error: Exception) -> str:
        log.debug("the correction failed", exc_info=True)
        self._entries.pop(key, None)
        return _cause(error)

    def _frame(self, placed: PlacedFrame) -> KData:
        """With its place in the scanner, by which it shares in the scan's response and its slice's coils."""
        directions = magnet_axes(placed.raw.held.readouts[0].plane, self._header.lying)
        frame = with_fields(placed, self._header, self._field_map)
        return replace(frame, directions=directions, channels=np.flatnonzero(placed.raw.live))

    def _image_size(self, placed: PlacedFrame) -> ImageSize:
        encoding = self._header.encoding_of(placed.raw.key.encoding)
        shape = (placed.slab.slices, *encoding.recon.matrix[1::-1])[-placed.data.k.shape[-1] :]
        return ImageSize(shape, encoding.aspect, placed.slab.slices * placed.slab.thickness / encoding.recon.fov[0])

    def _slice(self, key: Key, placed: PlacedFrame) -> Slice:
        plane, place = placed.raw.held.readouts[0].plane, (key.encoding, key.slice)
        if place not in self._slices or not same_plane(self._slices[place][0], plane, any_turn=placed.raw.traj is None):
            self._slices[place] = plane, Slice()
        return self._slices[place][1]

    def _series(self, key: Key, placed: PlacedFrame) -> Series:
        plane, image_size = placed.raw.held.readouts[0].plane, self._image_size(placed)
        form = (placed.data.kind, placed.slab, placed.raw.live.tobytes(), placed.raw.samples.shape[-1])
        if key in self._evicted:  # a series that is never needed again is no loss
            self._notes.warn(_FORGOTTEN)
        entry = self._entries.pop(key, None)
        if entry is None or entry.form != form or not same_plane(entry.plane, plane, degrees=0.5):
            origin = Origin((key.encoding, key.slice), (key.encoding, key.contrast, key.set))
            shared = Shared(self._response, self._slice(key, placed), origin)
            entry = _Entry(Series(placed.data.kind, image_size, self._settings, shared), plane, form)
        size = _BYTES_PER_PIXEL * image_size.shape[-2] * image_size.shape[-1] * placed.slab.slices
        while len(self._entries) * size > buffer_limit() // 4:
            newest, _ = self._entries.popitem()  # slices come round in turn, so the oldest is needed next
            self._evicted.add(newest)
        self._entries[key] = entry
        return entry.series


def _run(series: Series, frame: KData) -> Iterator[Result]:
    for result in series.images(frame):
        if not np.isfinite(result.image).all():
            raise FloatingPointError("the image is not finite")
        if result.image.ndim == 2:
            yield result
            continue
        rest = replace(result.diagnostics, timings={})  # the volume's time is counted with its first slice
        for z, pixels in enumerate(result.image):
            plain = None if result.uncorrected is None else result.uncorrected[z]
            yield replace(result, image=pixels, diagnostics=rest if z else result.diagnostics, uncorrected=plain)


def _cause(error: Exception) -> str:
    text = " ".join(str(error).split())[:200]
    if isinstance(error, InputError):
        return text
    return (
        "the memory ran out" if isinstance(error, MemoryError) else f"a fault in tmussels: {text or 'no cause given'}"
    )
