"""The fields of one slice or volume, and the phase that they give a frame's readouts."""

from dataclasses import dataclass, field, replace

import numpy as np

from tmussels.engine.data import Array, KData, every_nth
from tmussels.engine.estimators.b0.concomitant import Concomitant
from tmussels.engine.operators.grid import Grid, lengths
from tmussels.engine.operators.readout_phase import ReadoutPhase
from tmussels.engine.results import Diagnostics, FieldMap

NEGLIGIBLE_RADIANS = 0.1  # radians at the end of the readout, as a root mean square over the body
REPORTED_PIXELS = {2: 64, 3: 32}  # along a side of the map that is handed out, by the number of axes


def readout_seconds(kdata: KData) -> Array:
    """The time [sample] since the readouts passed the centre of k-space."""
    radius = lengths(kdata.k[every_nth(len(kdata.k), 16)]).mean(0)
    return ((np.arange(len(radius)) - radius.argmin()) * kdata.dwell * 1e-6).astype(np.float32)


@dataclass(frozen=True)
class FrameFields:
    """The fields' phase in one frame, in two parts."""

    uniform_cycles: Array  # [1 or readout, sample], the mean over the body
    varying: ReadoutPhase  # the rest


@dataclass(frozen=True, eq=False)
class Fields:
    """An off-resonance map, concomitant fields, both or neither."""

    grid: Grid
    body: Array  # [*shape], bool
    hertz: Array | None = None  # [*shape], off-resonance
    source: str = ""  # of that map, as in FieldMap
    concomitant: Concomitant | None = None
    # The last frame's phase, if there was one. That object caches the encoding's terms, which are slow to compute.
    _last_phase: list[ReadoutPhase] = field(default_factory=list, init=False)

    @property
    def off_resonance(self) -> Array | float:
        """The map in hertz, or 0 if there is none."""
        return 0.0 if self.hertz is None else self.hertz

    def phase(self, kdata: KData) -> ReadoutPhase | None:
        """The whole phase, on a frame whose k is in the unit of the grid."""
        seconds = readout_seconds(kdata)
        parts = []
        if self.hertz is not None:
            parts.append(ReadoutPhase(self.hertz[None], seconds[None, None], self.grid))
        if self.concomitant and kdata.bore:
            centre = int(np.abs(seconds).argmin())
            parts.append(self.concomitant.phase(kdata.k, kdata.dwell, kdata.bore, self.grid, centre))
        return sum(parts[1:], parts[0]) if parts else None

    def in_frame(self, kdata: KData) -> FrameFields | None:
        """Split the phase in a frame into its mean over the body, and the rest."""
        phase = self.phase(kdata)
        if phase is None:
            return None
        means = phase.maps[:, self.body].mean(1)
        varying = replace(phase, maps=phase.maps - means.reshape(-1, *(1,) * self.body.ndim))
        if not (self._last_phase and varying.equals(self._last_phase[0])):
            self._last_phase[:] = [varying]
        return FrameFields(np.tensordot(means, phase.courses, 1), self._last_phase[0])

    def describe(self, diagnostics: Diagnostics, in_frame: FrameFields, fov: Grid) -> Diagnostics:
        """Add the fields to the report, and say whether their variation across the body matters."""
        applied = diagnostics.applied
        if self.hertz is not None:
            applied += ("fieldmap",)
        if self.concomitant:
            applied += ("concomitant",)
        varying = in_frame.varying
        spread_cycles = varying.maps[:, self.body].std(1) @ np.abs(varying.courses).max((1, 2))
        has_fields = bool(2 * np.pi * spread_cycles > NEGLIGIBLE_RADIANS)
        return replace(diagnostics, applied=applied, field_map=self._reported_map(fov), has_fields=has_fields)

    def _reported_map(self, fov: Grid) -> FieldMap | None:
        """The map on a small grid across the field of view."""
        if self.hertz is None:
            return None
        shape = tuple(min(side, REPORTED_PIXELS[self.hertz.ndim]) for side in fov.shape)
        hertz, body = self.grid.resample(np.stack([self.hertz, self.body]), Grid(shape, fov.extent))
        return FieldMap(hertz, body > 0.5, float(self.hertz[self.body].mean()), self.source)
