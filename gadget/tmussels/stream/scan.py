"""The one function behind every door."""

from collections.abc import Iterable, Iterator

from tmussels.errors import InputError
from tmussels.settings import Settings
from tmussels.stream.cutting import make_framer
from tmussels.stream.header import Header
from tmussels.stream.messages import Flag, Image, Message, Readout
from tmussels.stream.notes import Notes
from tmussels.stream.output import Frame, Output
from tmussels.stream.pipeline import Pipeline
from tmussels.stream.planes import PlaneMender
from tmussels.stream.rows import Batch, Row
from tmussels.stream.trajectory import SPIRAL, are_curved

__all__ = ["Frame", "Output", "reconstruct_scan"]

_IGNORED = (
    Flag.NAVIGATOR
    | Flag.HP_FEEDBACK
    | Flag.RT_FEEDBACK
    | Flag.DUMMY
    | Flag.SURFACE_COIL_SCAN
    | Flag.PHASE_STABILISATION
    | Flag.PHASE_STABILISATION_REFERENCE
)
_SPECIAL = _IGNORED | Flag.NOISE | Flag.PHASE_CORRECTION | Flag.CALIBRATION


def reconstruct_scan(
    header: Header, settings: Settings, messages: Iterable[Message], compare: bool = False
) -> Iterator[Output]:
    """Yield a Frame as soon as its readouts are complete; waveforms and other gadgets' images pass through.

    With `compare`, frames hold the uncorrected image even if it is not to be sent.
    Raises InputError for a scan that cannot be used. If `messages` raises, the complete frames come first.
    """
    if header.encoding.multiband > 1:
        raise InputError("the header announces simultaneous multi-slice (multiband), which is not supported")
    notes = Notes()
    pipeline = Pipeline(header, settings, notes, compare)
    sorter = _Sorter(header, settings, pipeline, notes)
    for item in sorter.sort(messages):
        if isinstance(item, Batch):
            yield from pipeline.add(item)
        else:
            yield item
    try:
        yield from pipeline.finish()
    finally:
        if sorter.failure:
            raise sorter.failure
    if not pipeline.images and not sorter.passed_images:
        raise InputError(sorter.why_empty())


class _Sorter:
    """Sends each message where it belongs."""

    def __init__(self, header: Header, settings: Settings, pipeline: Pipeline, notes: Notes) -> None:
        self._framer, self._pipeline = make_framer(header, settings, notes), pipeline
        self._mender = PlaneMender(notes)
        self._readouts = self._imaging = self.passed_images = 0
        self._latest: Row | None = None
        self.failure: Exception | None = None  # what ended the stream early

    def sort(self, messages: Iterable[Message]) -> Iterator[Batch | Output]:
        try:
            for message in messages:
                if not isinstance(message, Readout):
                    self.passed_images += isinstance(message, Image)
                    yield message
                    continue
                row = Row(message, self._readouts)
                self._readouts += 1
                if not row.flags & _SPECIAL or not self._set_aside(row):
                    self._imaging += 1
                    self._latest = row
                    for cleared in self._mender.add(row):
                        yield from self._framer.add(cleared)
            for cleared in self._mender.flush():
                yield from self._framer.add(cleared)
        except Exception as error:
            self.failure = error
        yield from self._framer.flush(broken=self.failure is not None)

    def _set_aside(self, row: Row) -> bool:
        if row.flags & Flag.NOISE:
            self._pipeline.noise.add(row)
        elif row.flags & _IGNORED:
            pass
        elif row.flags & Flag.PHASE_CORRECTION:
            self._pipeline.references.add_navigator(row)
        elif row.flags & Flag.CALIBRATION_AND_IMAGING:
            return False
        else:
            self._pipeline.references.add_calibration(row)
        return True

    def why_empty(self) -> str:
        if not self._readouts:
            return "the scan has no readouts"
        if self._latest is None:
            return f"the scan has no imaging readouts: all {self._readouts} are flagged as noise, dummy or reference"
        traj = self._latest.traj  # a spiral may need only one or two readouts
        if traj is not None and traj.shape[1] > 1 and are_curved(traj[None, :, :2].astype(float)):
            return SPIRAL
        return (
            f"none of the scan's {self._imaging} imaging readouts is in a frame of 3 or more radial spokes or "
            "EPI lines; if the counters or flags are wrong, set spokes"
        )
