"""The reconstructions' memory from frame to frame, and the way out when a correction fails."""

import logging
from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from tmussels.engine.acquired import Grid
from tmussels.engine.results import Findings, Result
from tmussels.engine.series import Series
from tmussels.exceptions import InputError
from tmussels.frames.assembly.held import Key
from tmussels.frames.readers.placement import PlacedFrame
from tmussels.frames.screening.damage import EmptyFrame
from tmussels.frames.screening.slice_position import same_plane
from tmussels.limits import buffer_limit
from tmussels.mrd.header import Header
from tmussels.settings import Settings

log = logging.getLogger(__name__)

_BYTES_PER_PIXEL = 400  # that a series keeps, roughly: coil maps and kernels on a widened grid


@dataclass
class _Entry:
    series: Series
    plane: bytes
    form: tuple  # what else must stay the same for the series to go on


class SeriesCache:
    """One series for each slice, echo and set. Cardiac phases share theirs, so that short ones can borrow spokes."""

    def __init__(self, header: Header, settings: Settings) -> None:
        self._header, self._settings = header, settings
        self._entries: OrderedDict[Key, _Entry] = OrderedDict()

    def reconstruct(self, placed: PlacedFrame) -> Iterator[tuple[Result, str]]:
        """Each slice's result, and why its correction failed if it did."""
        key = placed.raw.key.all_phases
        encoding = self._header.encoding_of(key.encoding)
        grid = Grid((encoding.recon.matrix[1], encoding.recon.matrix[0]), encoding.aspect)
        if placed.data.kind == "volume":
            depth = placed.slab.slices * placed.slab.thickness / encoding.recon.fov[0]
            grid = Grid((placed.slab.slices, *grid.shape), grid.aspect, depth)
        if placed.raw.blank:
            yield from [(Result(np.zeros(grid.shape[-2:], np.complex64), Findings()), "")] * placed.slab.slices
            return
        done = 0
        try:
            for result in _run(self._series(key, placed, grid), placed):
                yield result, ""
                done += 1
            return
        except Exception as error:
            log.debug("the correction failed", exc_info=True)
            self._entries.pop(key, None)
            cause = _cause(error)
        try:
            plain = Series(placed.data.kind, grid, replace(self._settings, method="none"))
            for z, result in enumerate(_run(plain, placed)):
                if z >= done:
                    yield result, cause
        except Exception as error:
            raise EmptyFrame(f"it cannot be reconstructed ({_cause(error)})") from error

    def _series(self, key: Key, placed: PlacedFrame, grid: Grid) -> Series:
        plane = placed.raw.held.readouts[0].plane
        form = (placed.data.kind, placed.slab, placed.raw.live.tobytes(), placed.raw.samples.shape[-1])
        entry = self._entries.pop(key, None)
        if entry is None or entry.form != form or not same_plane(entry.plane, plane, degrees=0.5):
            entry = _Entry(Series(placed.data.kind, grid, self._settings), plane, form)
        size = _BYTES_PER_PIXEL * grid.shape[-2] * grid.shape[-1] * placed.slab.slices
        while len(self._entries) * size > buffer_limit() // 4:
            self._entries.popitem()  # the newest: slices come round in turn, so the oldest is needed next
        self._entries[key] = entry
        return entry.series


def _run(series: Series, placed: PlacedFrame) -> Iterator[Result]:
    for result in series.images(placed.data):
        if not np.isfinite(result.image).all():
            raise FloatingPointError("the image is not finite")
        if result.image.ndim == 2:
            yield result
            continue
        rest = replace(result.findings, timings={})  # the volume's time is counted with its first slice
        for z, pixels in enumerate(result.image):
            plain = None if result.uncorrected is None else result.uncorrected[z]
            yield Result(pixels, rest if z else result.findings, plain)


def _cause(error: Exception) -> str:
    text = " ".join(str(error).split())[:200]
    return text if isinstance(error, InputError) else f"{type(error).__name__}: {text}"
