"""From a frame's readouts to its images, or to its corrected readouts.

A frame is read, waits until its trajectory is known, and is then reconstructed. Frames leave in the order of arrival.
Throughout, a frame is a list of `parts`: the whole frame alone, or each of its averages.

Reading and starting a frame happen at once. Making its MRD images is put off until a `Batch` is iterated over, which
another thread may do. Only that second half uses the image maker, the bias field and the count of images.
"""

import math
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from tmussels.engine.data import Girf
from tmussels.engine.estimators.b0.given import GivenFieldMap
from tmussels.engine.results import Diagnostics, ReadoutCorrection, Result
from tmussels.exceptions import InputError
from tmussels.limits import buffer_limit
from tmussels.mrd.header import Header
from tmussels.mrd.messages import Array
from tmussels.settings import Settings
from tmussels.stream.binning.averages import merge_averages, split_averages
from tmussels.stream.binning.held import HeldFrame
from tmussels.stream.binning.raw_frame import RawFrame, gather
from tmussels.stream.causes import with_known_cause
from tmussels.stream.gating.gate import Gate, of_each_bin
from tmussels.stream.images.image_maker import ImageMaker
from tmussels.stream.images.reconstruction import Reconstruction
from tmussels.stream.images.shading import BiasFieldCorrector
from tmussels.stream.operator_log import OperatorLog
from tmussels.stream.overlap import Batch
from tmussels.stream.preprocess.covariance import NoiseCovariance
from tmussels.stream.preprocess.damage import EmptyFrame
from tmussels.stream.preprocess.references import References
from tmussels.stream.readers.epi import EpiReader
from tmussels.stream.readers.frame import KSpaceFrame, UnplacedFrame
from tmussels.stream.readers.noncartesian import NonCartesianReader
from tmussels.stream.readouts import gridding
from tmussels.stream.readouts.corrections import NO_TRAJECTORY
from tmussels.stream.readouts.true_axes import TrueAxes
from tmussels.stream.schedule import Schedule
from tmussels.stream.series_cache import SeriesCache

_MOST_WAITING_SPOKES = 4096  # in all waiting frames; beyond this, no frame waits for later ones to settle its angles
_STILL_IN_READOUTS = "any samples that were replaced or left out for the estimate are still in the readouts"

# One slice's result, and the reason why its correction failed, or "" if the correction worked.
_Outcome = tuple[Result, str]


@dataclass(frozen=True)
class _StartedFrame:
    parts: list[KSpaceFrame]
    outcomes: list[Iterator[_Outcome]]  # of each part that is reconstructed, slice by slice
    scan_warnings: list[str]  # as they stood when the frame had been read
    arrival: float  # of its last readout


class FramePipeline:
    """Reconstructs the frames of one scan. With `compare`, each image is also made with no correction."""

    def __init__(
        self,
        header: Header,
        settings: Settings,
        notes: OperatorLog,
        schedule: Schedule,
        compare: bool,
        girf: Girf | None,
        field_map: GivenFieldMap | None = None,
    ) -> None:
        self._sends_uncorrected = settings.uncorrected
        self._makes_images = compare or not settings.sends_readouts
        makes_uncorrected = compare or (settings.uncorrected and self._makes_images)
        settings = replace(settings, uncorrected=makes_uncorrected)
        self._header = header
        self._settings = settings
        self._notes = notes
        self._conjugate = settings.sign == "plus" or (settings.sign == "auto" and header.is_siemens)
        if self._conjugate and settings.sign == "auto":
            notes.tell("the vendor is Siemens, so sign=plus; if the image is turned by 180 degrees, set sign=minus")
        self.noise = NoiseCovariance(header, notes)
        self.references = References()
        self.gate = Gate(header, settings)
        self._epi_reader = EpiReader(header, settings, self.references, notes, bool(girf), bool(field_map))
        self._noncartesian_reader = NonCartesianReader(header, settings, notes, girf)
        self._bias_field = BiasFieldCorrector()
        self._waiting: deque[list[tuple[RawFrame, UnplacedFrame]]] = deque()  # the parts of each frame
        self._series = SeriesCache(header, settings, notes, schedule, field_map)
        self._image_maker = ImageMaker(header, settings)
        self._first_failure = ""  # the message for the first frame that gave no image
        self._refusals: list[InputError] = []  # of frames that were skipped since the last batch
        self._last_finish = 0.0  # the time at which the latest image was ready
        self._has_field_map = field_map is not None
        self._used_field_map = False
        self.images = 0  # made so far

    @property
    def is_idle(self) -> bool:
        """No frame waits for later ones."""
        return not self._waiting and self.gate.is_idle

    def add(self, *together: HeldFrame) -> Batch[Reconstruction]:
        """Take one frame, or the echoes and slices that ended together, and start all that need not wait."""
        arrival = time.perf_counter()
        for held in together:
            with self._noting_refusal():
                averages = split_averages(held, is_gated=bool(self.gate.request.rhythms))
                self._waiting.append([self._read(part) for part in averages])
        return self._start_waiting(arrival, may_wait=self._has_room_to_wait())

    def finish(self) -> Batch[Reconstruction]:
        """Start the frames that still wait."""
        return self._start_waiting(time.perf_counter(), may_wait=False, is_last=True)

    def conclude(self) -> None:
        """Call this after the last batch. Raise InputError if frames were skipped and none gave an image."""
        if self._first_failure and not self.images:
            raise InputError(self._first_failure)
        if self._has_field_map and not self._used_field_map:
            self._notes.tell("the field map was not used; it serves long curved readouts that it makes sharper")

    def _read(self, held: HeldFrame) -> tuple[RawFrame, UnplacedFrame]:
        """Gather the readouts into arrays, and hand them to the first reader that takes their type of trajectory."""
        raw = gather(held, self._conjugate)
        raw.noise, warnings = self.noise.covariance(raw.live, self._conjugate)
        raw.warnings += warnings
        unplaced = self._epi_reader.read(raw) or self._noncartesian_reader.read(raw)
        return raw, unplaced

    def _has_room_to_wait(self) -> bool:
        waiting = [raw for parts in self._waiting for raw, _ in parts]
        n_spokes = sum(len(raw.spokes) for raw in waiting)
        n_bytes = sum(raw.samples.nbytes for raw in waiting)
        return n_spokes < _MOST_WAITING_SPOKES and n_bytes < buffer_limit() // 2

    def _start_waiting(self, arrival: float, may_wait: bool, is_last: bool = False) -> Batch[Reconstruction]:
        """Start the frames that are ready. All of them add to the scan's GIRF before any is corrected."""
        ready = self._take_ready(may_wait)
        if is_last:
            ready.extend(self.gate.flush())
        self._series.study(parts[0] for parts in ready)
        started = deque(self._start(parts, arrival) for parts in ready)
        refusals = self._refusals
        self._refusals = []
        # The samples are held as readouts and as arrays. A refusal may end the scan, so reading waits for it.
        n_bytes = math.inf if refusals else 2 * sum(part.raw.samples.nbytes for parts in ready for part in parts)
        return Batch(self._reconstructions(refusals, started), n_bytes, len(started))

    def _start(self, parts: list[KSpaceFrame], arrival: float) -> _StartedFrame:
        if self._makes_images:
            outcomes = [self._series.reconstruct(part) for part in parts]
        else:
            outcomes = [_without_pixels(self._series.correct(parts[0]), parts[0].slab.slices)]
        return _StartedFrame(parts, outcomes, self._notes.standing, arrival)

    def _reconstructions(self, refusals: list[InputError], started: deque[_StartedFrame]) -> Iterator[Reconstruction]:
        for refusal in refusals:
            self._skip_frame(refusal)
        while started:
            try:
                yield from self._finish_frame(started.popleft())
            except InputError as error:
                self._skip_frame(error)

    def _take_ready(self, may_wait: bool) -> deque[list[KSpaceFrame]]:
        """Take frames from the queue, up to the first whose trajectory is not yet known."""
        ready: deque[list[KSpaceFrame]] = deque()
        while self._waiting:
            waiting = self._waiting.popleft()
            with self._noting_refusal():
                attempts = [attach_trajectory(may_wait) for _, attach_trajectory in waiting]
                parts = [part for part in attempts if part]
                if len(parts) < len(waiting):
                    self._waiting.appendleft(waiting)
                    break
                for part in parts:
                    self._check_readouts_can_be_sent(part)
                ready.extend(self.gate.add(parts))
        return ready

    @contextmanager
    def _noting_refusal(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self._refusals.append(error)

    def _skip_frame(self, error: InputError) -> None:
        """One bad frame does not end a scan, but a scan of the wrong kind is refused at its first frame."""
        others_may_work = isinstance(error, EmptyFrame) or self.images or len(self._header.encodings) > 1
        if not others_may_work:
            raise error
        self._notes.warn_of_frame(f"a frame gave no image: {error}")
        if not self._first_failure:
            self._first_failure = f"no frame gave an image: {error}"

    def _check_readouts_can_be_sent(self, frame: KSpaceFrame) -> None:
        """Raise InputError if the settings ask for corrected readouts that this frame cannot give."""
        if self._settings.sends_readouts and not frame.write_back:
            raise InputError(NO_TRAJECTORY)
        if self._settings.downstream == "gridding":
            gridding.check(frame, self._header)

    def _finish_frame(self, started: _StartedFrame) -> Iterator[Reconstruction]:
        """Yield each slice of one frame or, bin after bin, of a gated run."""
        frame = started.parts[0]
        if not (frame.gated and self._makes_images):
            yield from self._finish_slices(started)
            return
        for of_bin in of_each_bin(frame):
            outcomes = islice(started.outcomes[0], frame.slab.slices)
            yield from self._finish_slices(replace(started, parts=[of_bin], outcomes=[outcomes]))

    def _finish_slices(self, started: _StartedFrame) -> Iterator[Reconstruction]:
        outcomes = self._images(started) if self._makes_images else started.outcomes[0]
        for z, (result, failure) in enumerate(outcomes):
            yield self._finish_slice(started, z, result, failure)
            self._last_finish = time.perf_counter()

    def _finish_slice(self, started: _StartedFrame, z: int, result: Result, failure: str) -> Reconstruction:
        """Turn the engine's result for slice `z` into MRD images, with all that the reports need."""
        parts = started.parts
        frame = parts[0]
        warnings = tuple(dict.fromkeys([*self._log_warnings(parts, result, failure), *started.scan_warnings]))
        if self._settings.uncorrected and result.uncorrected is None:
            result = replace(result, uncorrected=result.image)
        if self._makes_images:
            image, uncorrected, phase = self._image_maker.make(frame, z, result, warnings, bool(failure))
        else:
            image = self._image_maker.outline(frame, z)
            uncorrected = None
            phase = None

        self.images += 1
        field_map = result.diagnostics.field_map
        if field_map and field_map.source == "file":
            self._used_field_map = True

        trajectories = None
        if frame.write_back and z == frame.slab.slices - 1:
            trajectories = partial(self._write_back, parts, result)
        return Reconstruction(
            image,
            result.diagnostics,
            time.perf_counter() - max(started.arrival, self._last_finish),
            warnings,
            uncorrected,
            phase,
            second_series=self._sends_uncorrected,
            failed=bool(failure),
            kind=frame.kind,
            place=(z, frame.slab.slices),
            angles=frame.angles,
            readouts=len(frame.raw.spokes),
            trajectories=trajectories,
            true_axes=partial(TrueAxes.of, parts) if trajectories else None,
            gated=frame.gated if trajectories else None,
            is_sent=not self._settings.sends_readouts,
        )

    def _log_warnings(self, parts: list[KSpaceFrame], result: Result, failure: str) -> list[str]:
        """Log one slice's own warnings, and return them."""
        sends_readouts = self._settings.sends_readouts
        warnings = [warning for part in parts for warning in part.raw.warnings]
        if warnings and sends_readouts:
            warnings.append(_STILL_IN_READOUTS)
        warnings.extend(with_known_cause([*parts[0].gating_warnings, *result.diagnostics.warnings]))
        if failure:
            subject = "the readouts are" if sends_readouts else "the image is"
            warnings.append(f"the correction failed, so {subject} uncorrected ({failure})")
        for warning in warnings:
            self._notes.warn_of_frame(warning)
        return warnings

    def _images(self, started: _StartedFrame) -> Iterator[_Outcome]:
        """Return each slice's outcome, with the averages merged."""
        frame = started.parts[0]
        averages = started.outcomes
        outcomes = merge_averages(averages) if len(averages) > 1 else averages[0]
        if self._settings.shading == "remove":
            outcomes = self._bias_field.evened(frame.raw, frame.slab.slices, outcomes)
        if self._image_maker.is_calibrated(frame):
            return outcomes
        all_slices = list(outcomes)
        self._image_maker.calibrate(frame, [result for result, _ in all_slices])
        return iter(all_slices)

    def _write_back(self, parts: list[KSpaceFrame], result: Result) -> Iterator[tuple[int, Array, Array]]:
        """Yield each readout's number, trajectory and factor; see `Reconstruction.trajectories`.

        The correction is the first average's. It also serves the other averages that have as many readouts.
        """
        first = parts[0]
        nominal_k = first.data.k
        if result.corrected:
            correction = result.corrected()
        else:
            correction = ReadoutCorrection(nominal_k, np.ones((*nominal_k.shape[:-2], 1), np.complex64))
        for part in parts:
            if not part.write_back or len(part.raw.spokes) != len(first.raw.spokes):
                continue
            own = replace(correction, k=correction.k - nominal_k + part.data.k)
            for_gridding = {}
            if self._settings.downstream == "gridding":
                for_gridding = gridding.trajectories(part, own.k, self._header)
            for number, traj, factor in part.write_back(own):
                yield number, for_gridding.get(number, traj), factor * part.raw.factors.get(number, 1)


def _without_pixels(
    corrected: Iterator[tuple[Diagnostics, ReadoutCorrection | None, str]], n_slices: int
) -> Iterator[_Outcome]:
    """Yield each slice's outcome from a frame's correction alone. The timings go with the first slice."""
    diagnostics, correction, failure = next(corrected)
    no_pixels = np.empty((0, 0), np.complex64)
    first = Result(no_pixels, diagnostics, corrected=(lambda: correction) if correction else None)
    yield first, failure
    later = replace(first, diagnostics=replace(diagnostics, timings={}))
    for _ in range(n_slices - 1):
        yield later, failure
