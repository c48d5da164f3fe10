"""A frame that is ready to be reconstructed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from tmussels.recon.frames import EchoTrain, Spokes, Stack
from tmussels.recon.results import Findings
from tmussels.stream.gather import Block
from tmussels.stream.messages import Array


@dataclass(frozen=True)
class Slab:
    """The slices that one frame or volume gives."""

    slices: int
    thickness: float  # mm


@dataclass(frozen=True)
class Job:
    block: Block
    data: Spokes | Stack | EchoTrain
    slab: Slab
    write_back: Callable[[Findings], Iterator[tuple[int, Array, complex]]] | None = None

    @property
    def kind(self) -> str:
        return {Spokes: "radial", Stack: "stack", EchoTrain: "epi"}[type(self.data)]
