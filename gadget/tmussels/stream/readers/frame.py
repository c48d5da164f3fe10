"""The result of a reader: a frame with its k-space coordinates and its slices."""

from collections.abc import Callable
from dataclasses import dataclass

from tmussels.engine.data import KData
from tmussels.engine.results import ReadoutCorrection
from tmussels.mrd.messages import Array
from tmussels.stream.binning.raw_frame import RawFrame
from tmussels.stream.gating.gated_run import GatedRun
from tmussels.stream.trajectory.writeback import CorrectedReadouts


@dataclass(frozen=True)
class Slab:
    """The slices that one frame or volume gives."""

    slices: int
    thickness: float  # mm
    kz: tuple[float, ...] = ()  # of a stack: each partition's steps from the centre


@dataclass(frozen=True)
class KSpaceFrame:
    """A frame whose samples have k-space coordinates, ready for the engine."""

    raw: RawFrame
    data: KData
    slab: Slab
    write_back: Callable[[ReadoutCorrection], CorrectedReadouts] | None = None  # None for EPI
    angles: str = ""  # the angle scheme that was used for spokes with no trajectory
    scale: Array | None = None  # [axis], cycles per field of view in one of the stream's units; None for EPI
    gated: GatedRun | None = None  # if the frame is a whole run whose readouts have bins
    gating_warnings: tuple[str, ...] = ()

    @property
    def kind(self) -> str:
        """The trajectory type as the reports name it."""
        return "path" if self.data.kind == "hollow" else self.data.kind


# A reader's `read(raw)` returns such a function, or None for a frame of another type. The function's argument is
# `may_wait`. If that is true, it returns None for as long as later frames could still settle this frame's angles.
UnplacedFrame = Callable[[bool], KSpaceFrame | None]
