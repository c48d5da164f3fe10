"""Sort a scan's messages: imaging readouts into frames, and noise and reference readouts to their collectors."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

from tmussels.exceptions import InputError
from tmussels.mrd.header import Header
from tmussels.mrd.messages import Flag, GatingWaveform, Image, Message, Readout, Waveform
from tmussels.settings import Settings
from tmussels.stream.binning.held import HeldFrame, HeldReadout
from tmussels.stream.binning.joining import Joiner
from tmussels.stream.binning.sliding_window import make_framer
from tmussels.stream.binning.together import FrameGrouper
from tmussels.stream.binning.trimming import trim_filler
from tmussels.stream.frame_pipeline import FramePipeline
from tmussels.stream.operator_log import OperatorLog
from tmussels.stream.preprocess.capacity import MemoryCheck
from tmussels.stream.preprocess.coil_scan_flag import CoilScanFilter
from tmussels.stream.preprocess.slice_position import PlaneRepair
from tmussels.stream.trajectory.field_camera import FieldCameraColumns
from tmussels.stream.trajectory.third_column import KzLevels

# Readouts with any of these flags are not used at all.
_IGNORED_FLAGS = (
    Flag.NAVIGATOR
    | Flag.HP_FEEDBACK
    | Flag.RT_FEEDBACK
    | Flag.DUMMY
    | Flag.PHASE_STABILISATION
    | Flag.PHASE_STABILISATION_REFERENCE
)
# A readout with none of these flags is an imaging readout.
_SPECIAL_FLAGS = _IGNORED_FLAGS | Flag.NOISE | Flag.PHASE_CORRECTION | Flag.CALIBRATION


class Sorter:
    """Sends each message of one scan where the message belongs."""

    def __init__(self, header: Header, settings: Settings, pipeline: FramePipeline, notes: OperatorLog) -> None:
        self._pipeline = pipeline
        self._framer = FrameGrouper(make_framer(header, settings, notes))
        self._coil_scan_filter = CoilScanFilter(header, notes)
        self._columns = FieldCameraColumns(notes)
        self._slice_positions = PlaneRepair()
        self._joiner = Joiner(header)
        self._kz_levels = KzLevels(header)
        self._capacity = MemoryCheck(header, settings)
        self._diffusion = header.encoding.diffusion
        self._n_readouts = 0
        self._n_imaging_readouts = 0
        self.n_passed_images = 0  # of other gadgets
        self.failure: Exception | None = None  # what ended the stream early
        self.on_imaging: Callable[[HeldReadout], None] = lambda _: None  # sees each readout that goes to a frame

    def sort(self, messages: Iterable[Message]) -> Iterator[list[HeldFrame] | Message]:
        """Yield lists of the frames that are complete, and the messages that are not readouts.

        An error ends the sorting and is kept in `failure`, so that the complete frames are still reconstructed.
        """
        try:
            for message in messages:
                if isinstance(message, Readout):
                    yield from self._add_readout(message)
                    continue
                if isinstance(message, Waveform) and self._pipeline.gate.request.n_phases:
                    self._pipeline.gate.ecg.add(message)
                if isinstance(message, GatingWaveform):
                    continue
                if isinstance(message, Image):
                    self.n_passed_images += 1
                yield message
            yield from self._flush_preprocessing()
        except Exception as error:
            self.failure = error
            with suppress(InputError):  # the first failure is the one to report
                yield from self._add_to_frames(self._joiner.flush())
        yield self._framer.flush(broken=self.failure is not None)

    def why_empty(self) -> str:
        """Explain why the scan gave no image."""
        if not self._n_readouts:
            return "the scan has no readouts"
        if not self._n_imaging_readouts:
            return (
                f"the scan has no imaging readouts: all {self._n_readouts} are flagged as noise, dummy or reference; "
                "send the imaging scan"
            )
        return (
            f"none of the scan's {self._n_imaging_readouts} imaging readouts is in a frame of 3 or more radial spokes "
            "or EPI lines; if the counters or flags are wrong, set spokes"
        )

    def _add_readout(self, message: Readout) -> Iterator[list[HeldFrame]]:
        readout = HeldReadout(message, self._n_readouts)
        self._n_readouts += 1
        if self._diffusion:
            readout.part_by(self._diffusion)
        if readout.flags & _SPECIAL_FLAGS and self._divert(readout):
            return
        for imaging in self._coil_scan_filter.add(readout):
            yield from self._join(self._columns.add(imaging))

    def _divert(self, readout: HeldReadout) -> bool:
        """Hand a specially flagged readout to its collector. Return False if the readout is for imaging after all."""
        if readout.flags & Flag.NOISE:
            self._pipeline.noise.add(readout)
        elif readout.flags & _IGNORED_FLAGS:
            pass
        elif readout.flags & Flag.PHASE_CORRECTION:
            self._pipeline.references.add_navigator(readout)
        elif readout.flags & Flag.CALIBRATION_AND_IMAGING:
            return False
        else:
            self._pipeline.references.add_calibration(readout)
        return True

    def _join(self, imaging: Iterable[HeldReadout]) -> Iterator[list[HeldFrame]]:
        for readout in imaging:
            yield from self._add_to_frames(self._joiner.add(readout))

    def _add_to_frames(self, imaging: Iterable[HeldReadout]) -> Iterator[list[HeldFrame]]:
        """Preprocess whole imaging readouts, and yield the frames that the readouts complete."""
        for readout in imaging:
            self._n_imaging_readouts += 1
            self.on_imaging(readout)
            trim_filler(readout)
            self._kz_levels.mark(readout)
            self._capacity.add(readout)
            yield from self._bin(self._slice_positions.add(readout))

    def _bin(self, readouts: Iterable[HeldReadout]) -> Iterator[list[HeldFrame]]:
        for readout in readouts:
            frames = self._framer.add(readout)
            if frames:
                yield frames

    def _flush_preprocessing(self) -> Iterator[list[HeldFrame]]:
        """At the end of the scan, empty each stage that holds readouts back, from the first stage to the last."""
        for imaging in self._coil_scan_filter.flush():
            yield from self._join(self._columns.add(imaging))
        yield from self._join(self._columns.flush())
        yield from self._add_to_frames(self._joiner.flush())
        yield from self._bin(self._slice_positions.flush())
