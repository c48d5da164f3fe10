"""From a frame's readouts to its images."""

import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

from tmussels.errors import InputError
from tmussels.settings import Settings
from tmussels.stream.epi import EpiReader, holds_lines
from tmussels.stream.gather import gather
from tmussels.stream.header import Header
from tmussels.stream.images import ImageMaker
from tmussels.stream.jobs import Job
from tmussels.stream.limits import buffer_limit
from tmussels.stream.noise import Noise
from tmussels.stream.notes import Notes
from tmussels.stream.output import Frame
from tmussels.stream.radial import RadialReader, Star
from tmussels.stream.references import References
from tmussels.stream.rows import Batch
from tmussels.stream.screening import EmptyFrame
from tmussels.stream.tracks import Tracks

_MOST_WAITING_SPOKES = 4096


class Pipeline:
    def __init__(self, header: Header, settings: Settings, notes: Notes, compare: bool) -> None:
        self._second_series = settings.uncorrected
        settings = replace(settings, uncorrected=True) if compare else settings
        self._header, self._settings, self._notes = header, settings, notes
        self._conjugate = settings.sign == "plus" or (settings.sign == "auto" and header.is_siemens)
        if self._conjugate and settings.sign == "auto":
            notes.tell("the vendor is Siemens, so sign=plus; if the image is turned by 180 degrees, set sign=minus")
        self.noise, self.references = Noise(header, notes), References()
        self._radial = RadialReader(header, settings, notes)
        self._epi = EpiReader(header, settings, self.references, notes)
        self._waiting: deque[Star] = deque()  # for the order of their spokes to become clear
        self._tracks, self._maker = Tracks(header, settings), ImageMaker(header, settings)
        self._lost = ""  # why the first frame that gave no image gave none
        self._started = 0.0
        self.images = 0

    def add(self, batch: Batch) -> Iterator[Frame]:
        self._started = time.perf_counter()
        with self._sparing_the_scan():
            block = gather(batch, self._conjugate)
            block.noise, warnings = self.noise.covariance(block.live, self._conjugate)
            block.warnings += warnings
            if holds_lines(block, self._header.encoding_of(block.key.encoding)):
                yield from self._frames(self._epi.job(block))
            else:
                self._waiting.append(self._radial.observe(block))
        spokes = sum(len(star.block.spokes) for star in self._waiting)
        size = sum(star.block.samples.nbytes for star in self._waiting)
        yield from self._release(may_wait=spokes < _MOST_WAITING_SPOKES and size < buffer_limit() // 2)

    def finish(self) -> Iterator[Frame]:
        yield from self._release(may_wait=False)
        if self._lost and not self.images:
            raise InputError(self._lost)

    def _release(self, may_wait: bool) -> Iterator[Frame]:
        while self._waiting:
            if may_wait and self._radial.is_undecided(self._waiting[0]):
                return
            with self._sparing_the_scan():
                yield from self._frames(self._radial.job(self._waiting.popleft()))

    @contextmanager
    def _sparing_the_scan(self) -> Iterator[None]:
        """One bad frame does not end a scan, but a scan of the wrong kind is refused at its first frame."""
        try:
            yield
        except InputError as error:
            if not (isinstance(error, EmptyFrame) or self.images or len(self._header.encodings) > 1):
                raise
            self._notes.warn(f"a frame gave no image: {error}")
            self._lost = self._lost or f"no frame gave an image: {error}"

    def _frames(self, job: Job) -> Iterator[Frame]:
        outcomes = self._tracks.reconstruct(job)
        if not self._maker.has_scale:
            outcomes = iter(held := list(outcomes))
            self._maker.fit_scale([result for result, _ in held])
        for z, (result, failure) in enumerate(outcomes):
            failed = [f"the correction failed, so the image is uncorrected ({failure})"] if failure else []
            warnings = tuple(dict.fromkeys([*job.block.warnings, *result.findings.warnings, *failed]))
            for warning in warnings:
                self._notes.warn(warning)
            if self._settings.uncorrected and result.uncorrected is None:
                result = replace(result, uncorrected=result.image)
            image, uncorrected = self._maker.make(job.block.batch, job.slab, z, result, warnings, bool(failure))
            self.images += 1
            is_last = z == job.slab.slices - 1
            yield Frame(
                image,
                result.findings,
                time.perf_counter() - self._started,
                warnings,
                uncorrected,
                second_series=self._second_series,
                failed=bool(failure),
                kind=job.kind,
                readouts=len(job.block.spokes),
                trajectories=partial(job.write_back, result.findings) if job.write_back and is_last else None,
            )
            self._started = time.perf_counter()
