"""The one shape of a source of error: its fitted parameters go in, and a frame's correction comes out."""

from dataclasses import dataclass, field
from typing import Protocol

from tmussels.engine.acquired import Array, Frame
from tmussels.engine.operators.canvas import Canvas
from tmussels.engine.operators.encoding import Encoding, Readouts
from tmussels.engine.operators.phases import Phases
from tmussels.engine.results import Findings


@dataclass(frozen=True)
class Correction:
    k: Array  # [readout, sample, axis], where the samples really lie
    weights: Array  # [readout, sample], as in Readouts
    factors: Array  # [readout, 1 or sample], complex64, which take phases and gains off the samples
    phases: Phases | None = None  # what varies across the image as well
    findings: Findings = field(default_factory=Findings)

    def readouts(self, samples: Array) -> Readouts:
        """Samples [coil, readout, sample] at their true positions, with the factors applied."""
        return Readouts(samples * self.factors, self.k, self.weights)

    def encoding(self, canvas: Canvas) -> Encoding:
        return Encoding(self.k, self.weights, canvas, self.phases)


class Source(Protocol):
    def correction(self, frame: Frame) -> Correction:
        """For a frame whose k is in the unit of the canvases."""
