"""The one function behind every door."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, suppress

from tmussels.engine.data import Girf
from tmussels.engine.estimators.b0.given import GivenFieldMap
from tmussels.exceptions import InputError
from tmussels.logs import describe
from tmussels.mrd.header import Header
from tmussels.mrd.messages import Flag, Image, Message, Readout
from tmussels.settings import Settings
from tmussels.stream.binning.held import HeldFrame, HeldReadout
from tmussels.stream.binning.joining import Joiner
from tmussels.stream.binning.sliding_window import make_framer
from tmussels.stream.binning.together import Together
from tmussels.stream.binning.trimming import trim_filler
from tmussels.stream.frame_pipeline import Pipeline
from tmussels.stream.images import for_dicom
from tmussels.stream.images.reconstruction import Output, Reconstruction
from tmussels.stream.operator_log import OperatorLog
from tmussels.stream.preprocess.capacity import Capacity
from tmussels.stream.preprocess.coil_scan_flag import CoilScanFilter
from tmussels.stream.preprocess.slice_position import PlaneMender
from tmussels.stream.readouts.relay import Relay
from tmussels.stream.trajectory.third_column import Levels

__all__ = ["Output", "Reconstruction", "reconstruct_scan"]

_IGNORED = (
    Flag.NAVIGATOR
    | Flag.HP_FEEDBACK
    | Flag.RT_FEEDBACK
    | Flag.DUMMY
    | Flag.PHASE_STABILISATION
    | Flag.PHASE_STABILISATION_REFERENCE
)
_SPECIAL = _IGNORED | Flag.NOISE | Flag.PHASE_CORRECTION | Flag.CALIBRATION


def reconstruct_scan(
    header: Header,
    settings: Settings,
    messages: Iterable[Message],
    compare: bool = False,
    girf: Girf | None = None,
    door_warnings: Sequence[str] = (),
    field_map: GivenFieldMap | None = None,
) -> Iterator[Output]:
    """Yield a Reconstruction as soon as its readouts are complete; waveforms and other gadgets' images pass through.

    With `compare`, frames hold the uncorrected image even if it is not to be sent.
    `door_warnings` are what the caller has logged of this scan; the list may grow while the scan runs.
    Raises InputError for a scan that cannot be used. If `messages` raises, the complete frames come first.

    With `output=readouts` every message is yielded too, in its order, and a scan that cannot be used passes unchanged.
    """
    notes = OperatorLog(door_warnings)
    settings = for_dicom.suited(settings, notes) if settings.downstream == "dicom" else settings
    header = header.with_matrix(settings.matrix) if settings.matrix else header

    def start() -> tuple[Pipeline, _Sorter]:
        if header.encoding.multiband > 1:
            raise InputError("the header announces simultaneous multi-slice (multiband), which is not supported")
        for warning in header.warnings:
            notes.warn(warning)
        pipeline = Pipeline(header, settings, notes, compare, girf, field_map)
        return pipeline, _Sorter(header, settings, pipeline, notes)

    if settings.sends_readouts:
        yield from _as_a_step(start, messages, notes, settings.downstream == "gridding")
        return
    pipeline, sorter = start()
    for item in sorter.sort(messages):
        yield from pipeline.add(*item) if isinstance(item, list) else [item]
    yield from _finish(pipeline, sorter)


def _finish(pipeline: Pipeline, sorter: "_Sorter") -> Iterator[Reconstruction]:
    try:
        yield from pipeline.finish()
    finally:
        if sorter.failure:
            raise sorter.failure
    if not pipeline.images and not sorter.passed_images:
        raise InputError(sorter.why_empty())


def _as_a_step(
    start: Callable[[], tuple[Pipeline, "_Sorter"]], messages: Iterable[Message], notes: OperatorLog, for_gridding: bool
) -> Iterator[Output]:
    with closing(Relay(notes, for_gridding)) as relay:
        stream, refusal = relay.keeping(messages), ""
        try:
            pipeline, sorter = start()
            sorter.on_imaging, handed = relay.hold, list[HeldFrame]()
            for item in sorter.sort(stream):
                if isinstance(item, list):
                    handed += item
                    yield from relay.correcting(pipeline.add(*item))
                    while handed and pipeline.is_idle:
                        relay.settle(handed.pop())
                yield from relay.ready()
            yield from relay.correcting(_finish(pipeline, sorter))
        except Exception as error:
            if error is not relay.failure:
                notes.warn(f"the correction cannot take this scan: {(refusal := describe(error))}")
        yield from relay.rest()
        for _ in stream:
            yield from relay.rest()
        if relay.failure:
            raise relay.failure
        if refusal and for_gridding:  # the operator gets no image, and does not see warnings
            raise InputError(refusal)


class _Sorter:
    """Sends each message where it belongs."""

    def __init__(self, header: Header, settings: Settings, pipeline: Pipeline, notes: OperatorLog) -> None:
        self._framer, self._pipeline = Together(make_framer(header, settings, notes)), pipeline
        self._coil_scans, self._planes = CoilScanFilter(header, notes), PlaneMender()
        self._joiner, self._levels, self._capacity = Joiner(header), Levels(header), Capacity(header, settings)
        self._diffusion = header.encoding.diffusion
        self._readouts = self._imaging = self.passed_images = 0
        self.failure: Exception | None = None  # what ended the stream early
        self.on_imaging: Callable[[HeldReadout], None] = lambda _: None  # sees each readout that goes to a frame

    def sort(self, messages: Iterable[Message]) -> Iterator[list[HeldFrame] | Output]:
        try:
            for message in messages:
                if not isinstance(message, Readout):
                    self.passed_images += isinstance(message, Image)
                    yield message
                    continue
                readout = HeldReadout(message, self._readouts)
                self._readouts += 1
                if self._diffusion:
                    readout.part_by(self._diffusion)
                if not readout.flags & _SPECIAL or not self._set_aside(readout):
                    for imaging in self._coil_scans.add(readout):
                        yield from self._frames(self._joiner.add(imaging))
            for imaging in self._coil_scans.flush():
                yield from self._frames(self._joiner.add(imaging))
            yield from self._frames(self._joiner.flush())
            yield from filter(None, map(self._framer.add, self._planes.flush()))
        except Exception as error:
            self.failure = error
            with suppress(InputError):  # the first failure is the one to tell
                yield from self._frames(self._joiner.flush())
        yield self._framer.flush(broken=self.failure is not None)

    def _frames(self, imaging: Iterable[HeldReadout]) -> Iterator[list[HeldFrame]]:
        for readout in imaging:
            self._imaging += 1
            self.on_imaging(readout)
            trim_filler(readout)
            self._levels.mark(readout)
            self._capacity.add(readout)
            for cleared in self._planes.add(readout):
                if ended := self._framer.add(cleared):
                    yield ended

    def _set_aside(self, readout: HeldReadout) -> bool:
        if readout.flags & Flag.NOISE:
            self._pipeline.noise.add(readout)
        elif readout.flags & _IGNORED:
            pass
        elif readout.flags & Flag.PHASE_CORRECTION:
            self._pipeline.references.add_navigator(readout)
        elif readout.flags & Flag.CALIBRATION_AND_IMAGING:
            return False
        else:
            self._pipeline.references.add_calibration(readout)
        return True

    def why_empty(self) -> str:
        if not self._readouts:
            return "the scan has no readouts"
        if not self._imaging:
            return f"the scan has no imaging readouts: all {self._readouts} are flagged as noise, dummy or reference"
        return (
            f"none of the scan's {self._imaging} imaging readouts is in a frame of 3 or more radial spokes or "
            "EPI lines; if the counters or flags are wrong, set spokes"
        )
