"""The fields of one slice or volume, as a source of error."""

from dataclasses import dataclass, field, replace

import numpy as np

from tmussels.engine.acquired import Array, Frame, thinned
from tmussels.engine.errors.correction import Correction
from tmussels.engine.errors.fields.concomitant import Concomitant
from tmussels.engine.operators.canvas import Canvas, lengths
from tmussels.engine.operators.fourier import phasor
from tmussels.engine.operators.readout_phase import ReadoutPhase
from tmussels.engine.results import FieldMap

NEGLIGIBLE = 0.1  # radians at the end of the readout, as a root mean square over the body
SHOWN_PIXELS = {2: 64, 3: 32}  # along a side of the map that is handed out, by the number of axes


def readout_seconds(frame: Frame) -> Array:
    """[sample], since the readouts passed the centre of k-space."""
    radius = lengths(frame.k[thinned(len(frame.k), 16)]).mean(0)
    return ((np.arange(len(radius)) - radius.argmin()) * frame.dwell * 1e-6).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Fields:
    canvas: Canvas
    body: Array  # [*shape], bool
    hertz: Array | None = None  # [*shape]
    source: str = ""  # of that map, as in FieldMap
    concomitant: Concomitant | None = None
    _last: list[ReadoutPhase] = field(default_factory=list, init=False)  # which holds the encoding's terms

    def phase(self, frame: Frame) -> ReadoutPhase | None:
        """On a frame whose k is in the unit of the canvas."""
        seconds, parts = readout_seconds(frame), []
        if self.hertz is not None:
            parts.append(ReadoutPhase(self.hertz[None], seconds[None, None], self.canvas))
        if self.concomitant and frame.bore:
            centre = int(np.abs(seconds).argmin())
            parts.append(self.concomitant.phase(frame.k, frame.dwell, frame.bore, self.canvas, centre))
        return sum(parts[1:], parts[0]) if parts else None

    def added_to(self, correction: Correction, frame: Frame, view: Canvas) -> Correction:
        """What is uniform across the body goes into the samples' factors, and the rest into the encoding."""
        if (phase := self.phase(frame)) is None:
            return correction
        means = phase.maps[:, self.body].mean(1)
        varying = replace(phase, maps=phase.maps - means.reshape(-1, *(1,) * self.body.ndim))
        varying = next(filter(varying.equals, self._last), varying)
        self._last[:] = [varying]
        found = with_uniform(correction, np.tensordot(means, phase.courses, 1))
        spread = varying.maps[:, self.body].std(1) @ np.abs(phase.courses).max((1, 2))
        stages = ("fieldmap",) * (self.hertz is not None) + ("concomitant",) * bool(self.concomitant)
        findings = replace(
            found.findings,
            applied=found.findings.applied + stages,
            field_map=self._shown(view),
            has_fields=bool(2 * np.pi * spread > NEGLIGIBLE),
        )
        return replace(found, fields=varying, findings=findings)

    def _shown(self, view: Canvas) -> FieldMap | None:
        if self.hertz is None:
            return None
        coarse = Canvas(tuple(min(side, SHOWN_PIXELS[self.hertz.ndim]) for side in view.shape), view.extent)
        hertz, body = self.canvas.resample(np.stack([self.hertz, self.body]), coarse)
        return FieldMap(hertz, body > 0.5, float(self.hertz[self.body].mean()), self.source)


def with_uniform(correction: Correction, cycles: Array) -> Correction:
    """With the phase [1 or readout, sample] of a uniform field taken off the samples."""
    return replace(correction, factors=correction.factors * phasor(2 * np.pi * cycles))
