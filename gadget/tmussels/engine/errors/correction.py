"""The one shape that every source of error gives its fitted parameters."""

from dataclasses import dataclass, field, replace

from tmussels.engine.acquired import Array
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

    def cut(self, samples: slice) -> "Correction":
        factors = self.factors if self.factors.shape[1] == 1 else self.factors[:, samples]
        return replace(self, k=self.k[:, samples], weights=self.weights[:, samples], factors=factors)

    def encoding(self, canvas: Canvas) -> Encoding:
        return Encoding(self.k, self.weights, canvas, self.phases)
