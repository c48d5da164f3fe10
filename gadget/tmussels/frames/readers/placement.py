"""What a reader makes of a raw frame."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from tmussels.engine.acquired import Frame
from tmussels.engine.results import Corrected
from tmussels.frames.assembly.raw_frame import RawFrame
from tmussels.mrd.messages import Array


@dataclass(frozen=True)
class Slab:
    """The slices that one frame or volume gives."""

    slices: int
    thickness: float  # mm


@dataclass(frozen=True)
class PlacedFrame:
    raw: RawFrame
    data: Frame
    slab: Slab
    write_back: Callable[[Corrected], Iterator[tuple[int, Array, Array]]] | None = None
    angles: str = ""  # the scheme by which spokes with no trajectory were placed

    @property
    def kind(self) -> str:
        """As the reports name it."""
        return "path" if self.data.kind == "hollow" else self.data.kind


# A reader's `read(raw)` gives one of these, or None for a frame of another kind. It is told whether it may wait, and
# then gives None for as long as later frames could still settle where this one lies.
Placing = Callable[[bool], PlacedFrame | None]
