"""The fields of one slice or volume, as a source of error."""

from dataclasses import dataclass, field, replace

import numpy as np

from tmussels.engine.calibration import Calibration
from tmussels.engine.data import Array, KData, every_nth
from tmussels.engine.estimators.b0.concomitant import Concomitant
from tmussels.engine.operators.fourier import phasor
from tmussels.engine.operators.grid import Grid, lengths
from tmussels.engine.operators.readout_phase import ReadoutPhase
from tmussels.engine.results import FieldMap

NEGLIGIBLE = 0.1  # radians at the end of the readout, as a root mean square over the body
SHOWN_PIXELS = {2: 64, 3: 32}  # along a side of the map that is handed out, by the number of axes


def readout_seconds(frame: KData) -> Array:
    """[sample], since the readouts passed the centre of k-space."""
    radius = lengths(frame.k[every_nth(len(frame.k), 16)]).mean(0)
    return ((np.arange(len(radius)) - radius.argmin()) * frame.dwell * 1e-6).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Fields:
    grid: Grid
    body: Array  # [*shape], bool
    hertz: Array | None = None  # [*shape]
    source: str = ""  # of that map, as in FieldMap
    concomitant: Concomitant | None = None
    _last: list[ReadoutPhase] = field(default_factory=list, init=False)  # which holds the encoding's terms

    def phase(self, frame: KData) -> ReadoutPhase | None:
        """On a frame whose k is in the unit of the canvas."""
        seconds, parts = readout_seconds(frame), []
        if self.hertz is not None:
            parts.append(ReadoutPhase(self.hertz[None], seconds[None, None], self.grid))
        if self.concomitant and frame.bore:
            centre = int(np.abs(seconds).argmin())
            parts.append(self.concomitant.phase(frame.k, frame.dwell, frame.bore, self.grid, centre))
        return sum(parts[1:], parts[0]) if parts else None

    def added_to(self, correction: Calibration, frame: KData, fov: Grid) -> Calibration:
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
        diagnostics = replace(
            found.diagnostics,
            applied=found.diagnostics.applied + stages,
            field_map=self._shown(fov),
            has_fields=bool(2 * np.pi * spread > NEGLIGIBLE),
        )
        return replace(found, fields=varying, diagnostics=diagnostics)

    def _shown(self, fov: Grid) -> FieldMap | None:
        if self.hertz is None:
            return None
        coarse = Grid(tuple(min(side, SHOWN_PIXELS[self.hertz.ndim]) for side in fov.shape), fov.extent)
        hertz, body = self.grid.resample(np.stack([self.hertz, self.body]), coarse)
        return FieldMap(hertz, body > 0.5, float(self.hertz[self.body].mean()), self.source)


def with_uniform(correction: Calibration, cycles: Array) -> Calibration:
    """With the phase [1 or readout, sample] of a uniform field taken off the samples."""
    return replace(correction, factors=correction.factors * phasor(2 * np.pi * cycles))
