"""The reconstructions' memory from frame to frame, and the way out when a correction fails."""

import logging
from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tmussels.errors import InputError
from tmussels.recon.frames import EchoTrain, Grid, Stack
from tmussels.recon.results import Findings, Result
from tmussels.settings import Settings
from tmussels.stream.header import Header
from tmussels.stream.jobs import Job
from tmussels.stream.limits import buffer_limit
from tmussels.stream.planes import same_plane
from tmussels.stream.rows import Key
from tmussels.stream.screening import EmptyFrame

log = logging.getLogger(__name__)

_BYTES_PER_PIXEL = 400  # that a series keeps, roughly: coil maps and kernels on a widened grid


@dataclass
class _Track:
    series: Any
    plane: bytes
    form: tuple  # what else must stay the same for the series to go on


class Tracks:
    """One series for each slice, echo and set. Cardiac phases share theirs, so that short ones can borrow spokes."""

    def __init__(self, header: Header, settings: Settings) -> None:
        self._header, self._settings = header, settings
        self._tracks: OrderedDict[Key, _Track] = OrderedDict()

    def reconstruct(self, job: Job) -> Iterator[tuple[Result, str]]:
        """Each slice's result, and why its correction failed if it did."""
        key = job.block.key.all_phases
        encoding = self._header.encoding_of(key.encoding)
        grid = Grid((encoding.recon.matrix[1], encoding.recon.matrix[0]), encoding.aspect)
        if job.block.blank:
            yield from [(Result(np.zeros(grid.shape, np.complex64), Findings()), "")] * job.slab.slices
            return
        done = 0
        try:
            for result in _run(self._series(key, job, grid), job):
                yield result, ""
                done += 1
            return
        except Exception as error:
            log.debug("the correction failed", exc_info=True)
            self._tracks.pop(key, None)
            cause = _cause(error)
        try:
            plain = _new_series(job, grid, replace(self._settings, method="none"))
            for z, result in enumerate(_run(plain, job)):
                if z >= done:
                    yield result, cause
        except Exception as error:
            raise EmptyFrame(f"it cannot be reconstructed ({_cause(error)})") from error

    def _series(self, key: Key, job: Job, grid: Grid) -> Any:
        plane = job.block.batch.rows[0].plane
        form = (job.kind, job.slab, job.block.live.tobytes(), job.block.samples.shape[-1])
        track = self._tracks.pop(key, None)
        if track is None or track.form != form or not same_plane(track.plane, plane, degrees=0.5):
            track = _Track(_new_series(job, grid, self._settings), plane, form)
        size = _BYTES_PER_PIXEL * grid.shape[0] * grid.shape[1] * job.slab.slices
        while len(self._tracks) * size > buffer_limit() // 4:
            self._tracks.popitem()  # the newest: slices come round in turn, so the oldest is needed next
        self._tracks[key] = track
        return track.series


def _new_series(job: Job, grid: Grid, settings: Settings) -> Any:
    """Each kind is imported when it is needed, to keep the start short."""
    if isinstance(job.data, Stack):
        from tmussels.recon.radial.stack import StackSeries

        return StackSeries(grid, settings)
    if isinstance(job.data, EchoTrain):
        from tmussels.recon.epi.series import EpiSeries

        return EpiSeries(grid, settings)
    from tmussels.recon.radial.series import RadialSeries

    return RadialSeries(grid, settings)


def _run(series: Any, job: Job) -> Iterator[Result]:
    results = series.reconstruct(job.data)
    for result in [results] if isinstance(results, Result) else results:
        if not np.isfinite(result.image).all():
            raise FloatingPointError("the image is not finite")
        yield result


def _cause(error: Exception) -> str:
    text = " ".join(str(error).split())[:200]
    return text if isinstance(error, InputError) else f"{type(error).__name__}: {text}"
