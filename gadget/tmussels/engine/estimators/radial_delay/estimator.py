"""What is known about a radial frame's errors, and how it is applied."""

from dataclasses import dataclass, replace

import numpy as np

from tmussels.engine.calibration import Calibration
from tmussels.engine.data import Array, KData
from tmussels.engine.estimators.mussels.lowrank import LowRank
from tmussels.engine.estimators.mussels.sectors import Sectors
from tmussels.engine.estimators.radial_delay.align import Alignment
from tmussels.engine.estimators.radial_delay.centre import GAIN, N_RIGID, PHASE, SHIFT, field_shapes
from tmussels.engine.estimators.radial_delay.error_model import nearest_delay
from tmussels.engine.operators.grid import Grid
from tmussels.engine.operators.phase_maps import PhaseMaps
from tmussels.engine.operators.radial import RadialTrajectory
from tmussels.engine.results import Diagnostics, SpokeErrors


@dataclass(frozen=True)
class SegmentPhases:
    segments: Sectors
    found: LowRank
    blended: bool = False  # phases pass smoothly from one segment's middle to the next

    def seen_by(self, angles: Array) -> PhaseMaps:
        maps, grid = self.found.phases.maps, self.found.phases.grid
        if self.blended:
            return PhaseMaps(self.segments.blend(angles).astype(np.float32), maps, grid)
        return PhaseMaps.of_segments(self.segments.index(angles), maps, grid)


@dataclass(frozen=True)
class RadialErrors:
    """The alignment, and any phase maps that the low-rank correction found beyond it."""

    fov: Grid
    coarse: Grid
    alignment: Alignment
    stage: str = "align"  # that found the alignment
    segment_phases: SegmentPhases | None = None  # these replace the alignment's eddy fields
    rejected: SegmentPhases | None = None  # tried and dropped; kept for the report

    @property
    def has_phase_maps(self) -> bool:
        return bool(self.segment_phases) or self.alignment.errors.shape[1] > N_RIGID

    def correction(self, frame: KData, importance: Array | None = None) -> Calibration:
        """For the last spokes of those that were aligned. `importance` [y, x] lies on the coarse canvas."""
        rays, errors = RadialTrajectory.of(frame.k), self.alignment.errors[-len(frame.k) :].copy()
        errors[:, GAIN] -= np.log(np.exp(errors[:, GAIN]).mean())  # borrowed spokes must not set a frame's brightness
        if importance is None:
            importance = (np.hypot(*self.coarse.positions()) < 0.5).astype(np.float32)
        k, factors = rays.shifted(errors[:, SHIFT]), np.exp(-errors[:, GAIN] - 1j * errors[:, PHASE])
        phases, diagnostics = self._phases(rays.angles, errors, importance), self._findings(rays, errors, importance)
        return Calibration(
            k, rays.areas(k), factors[:, None].astype(np.complex64), phases, replace(diagnostics, dwell=frame.dwell)
        )

    def _phases(self, angles: Array, errors: Array, importance: Array) -> PhaseMaps | None:
        # Each term costs a transform per coil, so the terms need not be truer than the model that they stand for.
        tolerance = float(np.clip(0.7 * self.alignment.unexplained, 0.004, 0.03))
        if self.segment_phases:
            return self.segment_phases.seen_by(angles).condensed(importance, min(tolerance, 0.008))
        if errors.shape[1] == N_RIGID:
            return None
        shapes = field_shapes(*self.coarse.positions())
        return PhaseMaps.of_fields(errors[:, N_RIGID:], shapes, self.coarse, importance, tolerance)

    def _findings(self, rays: RadialTrajectory, errors: Array, importance: Array) -> Diagnostics:
        """Shifts and phases include as much of the segments' phase maps as a shift and a phase can stand for."""
        model = self.alignment.model
        applied = (self.stage,) * bool(model.values) + ("lowrank",) * bool(self.segment_phases)
        delay, shifts, phases = model.delay, errors[:, SHIFT], errors[:, PHASE]
        if self.segment_phases:
            more_phases, more_shifts = self.segment_phases.seen_by(rays.angles).rigid_part(importance)
            shifts, phases = shifts + more_shifts / rays.spacing, phases + more_phases
            delay = delay if model.values else nearest_delay(rays.angles, shifts)
        spokes = SpokeErrors(rays.angles, shifts, phases)
        diagnostics = Diagnostics(applied, delay, spokes=spokes, has_phase_maps=self.has_phase_maps)
        tried = self.segment_phases or self.rejected
        return tried.found.described(diagnostics, tried.segments.index(rays.angles), self.fov) if tried else diagnostics
