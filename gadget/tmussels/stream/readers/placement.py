"""What a reader makes of a raw frame."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from tmussels.engine.data import KData
from tmussels.engine.results import ReadoutCorrection
from tmussels.mrd.messages import Array
from tmussels.stream.binning.raw_frame import RawFrame


@dataclass(frozen=True)
class Slab:
    """The slices that one frame or volume gives."""

    slices: int
    thickness: float  # mm


@dataclass(frozen=True)
class PlacedFrame:
    raw: RawFrame
    data: KData
    slab: Slab
    write_back: Callable[[ReadoutCorrection], Iterator[tuple[int, Array, Array]]] | None = None
    angles: str = ""  # the scheme by which spokes with no trajectory were placed

    @property
    def kind(self) -> str:
        """As the reports name it."""
        return "path" if self.data.kind == "hollow" else self.data.kind


# A reader's `read(raw)` gives one of these, or None for a frame of another kind. It is told whether it may wait, and
# then gives None for as long as later frames could still settle where this one lies.
Placing = Callable[[bool], PlacedFrame | None]
