"""From a frame's readouts to its images."""

import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from tmussels.engine.data import Girf
from tmussels.engine.estimators.b0.given import GivenFieldMap
from tmussels.engine.results import ReadoutCorrection, Result
from tmussels.exceptions import InputError
from tmussels.limits import buffer_limit
from tmussels.mrd.header import Header
from tmussels.mrd.messages import Array
from tmussels.settings import Settings
from tmussels.stream.binning.averages import merge_averages, split_averages
from tmussels.stream.binning.held import HeldFrame
from tmussels.stream.binning.raw_frame import RawFrame, gather
from tmussels.stream.images.image_maker import ImageMaker
from tmussels.stream.images.reconstruction import Reconstruction
from tmussels.stream.images.shading import BiasFieldCorrector
from tmussels.stream.operator_log import OperatorLog
from tmussels.stream.preprocess.covariance import NoiseCovariance
from tmussels.stream.preprocess.damage import EmptyFrame
from tmussels.stream.preprocess.references import References
from tmussels.stream.readers.epi import EpiReader
from tmussels.stream.readers.frame import KSpaceFrame, UnplacedFrame
from tmussels.stream.readers.noncartesian import NonCartesianReader
from tmussels.stream.readouts import gridding
from tmussels.stream.readouts.corrections import NO_TRAJECTORY
from tmussels.stream.series_cache import SeriesCache

_MOST_WAITING_SPOKES = 4096


class FramePipeline:
    def __init__(
        self,
        header: Header,
        settings: Settings,
        notes: OperatorLog,
        compare: bool,
        girf: Girf | None,
        field_map: GivenFieldMap | None = None,
    ) -> None:
        self._second_series = settings.uncorrected
        self._makes_images = compare or not settings.sends_readouts
        settings = replace(settings, uncorrected=compare or (settings.uncorrected and self._makes_images))
        self._header, self._settings, self._notes = header, settings, notes
        self._conjugate = settings.sign == "plus" or (settings.sign == "auto" and header.is_siemens)
        if self._conjugate and settings.sign == "auto":
            notes.tell("the vendor is Siemens, so sign=plus; if the image is turned by 180 degrees, set sign=minus")
        self.noise, self.references = NoiseCovariance(header, notes), References()
        # The first that takes a frame reads it.
        self._readers = (
            EpiReader(header, settings, self.references, notes, bool(girf), bool(field_map)).read,
            NonCartesianReader(header, settings, notes, girf).read,
        )
        self._evener = BiasFieldCorrector()
        self._waiting: deque[list[tuple[RawFrame, UnplacedFrame]]] = deque()  # each frame, whole or as its averages
        self._series = SeriesCache(header, settings, notes, field_map)
        self._maker = ImageMaker(header, settings)
        self._lost = ""  # why the first frame that gave no image gave none
        self._started, self._has_field_map, self._used_field_map = 0.0, field_map is not None, False
        self.images = 0

    @property
    def is_idle(self) -> bool:
        """No frame waits for later ones."""
        return not self._waiting

    def add(self, *together: HeldFrame) -> Iterator[Reconstruction]:
        """One frame, or the echoes and slices that ended together."""
        self._started = time.perf_counter()
        for held in together:
            with self._sparing_the_scan():
                self._waiting.append([self._read(part) for part in split_averages(held)])
        waiting = [raw for parts in self._waiting for raw, _ in parts]
        spokes, size = sum(len(raw.spokes) for raw in waiting), sum(raw.samples.nbytes for raw in waiting)
        yield from self._release(may_wait=spokes < _MOST_WAITING_SPOKES and size < buffer_limit() // 2)

    def finish(self) -> Iterator[Reconstruction]:
        yield from self._release(may_wait=False)
        if self._lost and not self.images:
            raise InputError(self._lost)
        if self._has_field_map and not self._used_field_map:
            self._notes.tell("the field map was not used; it serves long curved readouts that it makes sharper")

    def _read(self, held: HeldFrame) -> tuple[RawFrame, UnplacedFrame]:
        raw = gather(held, self._conjugate)
        raw.noise, warnings = self.noise.covariance(raw.live, self._conjugate)
        raw.warnings += warnings
        return raw, next(placing for read in self._readers if (placing := read(raw)))

    def _release(self, may_wait: bool) -> Iterator[Reconstruction]:
        ready: deque[list[KSpaceFrame]] = deque()
        while self._waiting:
            parts = self._waiting.popleft()
            with self._sparing_the_scan():
                placed = [found for _, placing in parts if (found := placing(may_wait))]
                if len(placed) < len(parts):
                    self._waiting.appendleft(parts)
                    break
                for part in placed:
                    self._check_for_step(part)
                ready.append(placed)
        self._series.study(placed[0] for placed in ready)
        while ready:
            with self._sparing_the_scan():
                yield from self._frames(ready.popleft())

    @contextmanager
    def _sparing_the_scan(self) -> Iterator[None]:
        """One bad frame does not end a scan, but a scan of the wrong kind is refused at its first frame."""
        try:
            yield
        except InputError as error:
            if not (isinstance(error, EmptyFrame) or self.images or len(self._header.encodings) > 1):
                raise
            self._notes.warn_of_frame(f"a frame gave no image: {error}")
            self._lost = self._lost or f"no frame gave an image: {error}"

    def _check_for_step(self, placed: KSpaceFrame) -> None:
        if self._settings.sends_readouts and not placed.write_back:
            raise InputError(NO_TRAJECTORY)
        if self._settings.downstream == "gridding":
            gridding.check(placed, self._header)

    def _frames(self, parts: list[KSpaceFrame]) -> Iterator[Reconstruction]:
        placed = parts[0]
        outcomes = self._images(parts) if self._makes_images else self._correction_alone(placed)
        subject = "the readouts are" if self._settings.sends_readouts else "the image is"
        for z, (result, failure) in enumerate(outcomes):
            failed = [f"the correction failed, so {subject} uncorrected ({failure})"] if failure else []
            mended = [warning for part in parts for warning in part.raw.warnings]
            if mended and self._settings.sends_readouts:
                mended.append("any samples that were replaced or left out for the estimate are still in the readouts")
            own = [*mended, *result.diagnostics.warnings, *failed]
            for warning in own:
                self._notes.warn_of_frame(warning)
            warnings = tuple(dict.fromkeys([*own, *self._notes.standing]))
            if self._settings.uncorrected and result.uncorrected is None:
                result = replace(result, uncorrected=result.image)
            image, uncorrected, phase = (
                self._maker.make(placed, z, result, warnings, bool(failure))
                if self._makes_images
                else (self._maker.outline(placed, z), None, None)
            )
            self.images += 1
            self._used_field_map |= getattr(result.diagnostics.field_map, "source", "") == "file"
            is_last = z == placed.slab.slices - 1
            yield Reconstruction(
                image,
                result.diagnostics,
                time.perf_counter() - self._started,
                warnings,
                uncorrected,
                phase,
                second_series=self._second_series,
                failed=bool(failure),
                kind=placed.kind,
                place=(z, placed.slab.slices),
                angles=placed.angles,
                readouts=len(placed.raw.spokes),
                trajectories=partial(self._write_back, parts, result) if placed.write_back and is_last else None,
                is_sent=not self._settings.sends_readouts,
            )
            self._started = time.perf_counter()

    def _images(self, parts: list[KSpaceFrame]) -> Iterator[tuple[Result, str]]:
        """Each slice's result, and why its correction failed if it did."""
        placed, found = parts[0], [self._series.reconstruct(part) for part in parts]
        outcomes = merge_averages(found) if len(parts) > 1 else found[0]
        if self._settings.shading == "remove":
            outcomes = self._evener.evened(placed.raw, placed.slab.slices, outcomes)
        if not self._maker.is_calibrated(placed):
            outcomes = iter(kept := list(outcomes))
            self._maker.calibrate(placed, [result for result, _ in kept])
        return outcomes

    def _correction_alone(self, placed: KSpaceFrame) -> Iterator[tuple[Result, str]]:
        """The same with no pixels."""
        diagnostics, corrected, failure = self._series.correct(placed)
        result = Result(
            np.empty((0, 0), np.complex64), diagnostics, corrected=(lambda: corrected) if corrected else None
        )
        yield result, failure
        yield from [(replace(result, diagnostics=replace(diagnostics, timings={})), failure)] * (placed.slab.slices - 1)

    def _write_back(self, parts: list[KSpaceFrame], result: Result) -> Iterator[tuple[int, Array, Array]]:
        """See `Reconstruction.trajectories`. The correction is the first average's, and serves those like it."""
        k = parts[0].data.k
        found = (
            result.corrected() if result.corrected else ReadoutCorrection(k, np.ones((*k.shape[:-2], 1), np.complex64))
        )
        for part in parts:
            if part.write_back and len(part.raw.spokes) == len(parts[0].raw.spokes):
                own = replace(found, k=found.k - k + part.data.k)
                is_gridded = self._settings.downstream == "gridding"
                weighted = gridding.trajectories(part, own.k, self._header) if is_gridded else {}
                for number, traj, factor in part.write_back(own):
                    yield number, weighted.get(number, traj), factor * part.raw.factors.get(number, 1)
