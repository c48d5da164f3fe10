"""What is known about a radial frame's errors, and how it is applied."""

from dataclasses import dataclass, replace

import numpy as np

from tmussels.engine.acquired import Array, Frame
from tmussels.engine.errors.alignment.align import Alignment
from tmussels.engine.errors.alignment.centre import GAIN, N_RIGID, PHASE, SHIFT, field_shapes
from tmussels.engine.errors.alignment.families import nearest_delay
from tmussels.engine.errors.correction import Correction
from tmussels.engine.errors.segmented.lowrank import LowRank
from tmussels.engine.errors.segmented.sectors import Sectors
from tmussels.engine.operators.canvas import Canvas
from tmussels.engine.operators.phases import Phases
from tmussels.engine.operators.rays import Rays
from tmussels.engine.results import Findings, Spokes


@dataclass(frozen=True)
class SegmentPhases:
    segments: Sectors
    found: LowRank
    blended: bool = False  # phases pass smoothly from one segment's middle to the next

    def seen_by(self, angles: Array) -> Phases:
        maps, canvas = self.found.phases.maps, self.found.phases.canvas
        if self.blended:
            return Phases(self.segments.blend(angles).astype(np.float32), maps, canvas)
        return Phases.of_segments(self.segments.index(angles), maps, canvas)


@dataclass(frozen=True)
class SpokeErrors:
    """The alignment, and any phase maps that the low-rank correction found beyond it."""

    view: Canvas
    coarse: Canvas
    alignment: Alignment
    stage: str = "align"  # that found the alignment
    segment_phases: SegmentPhases | None = None  # these replace the alignment's eddy fields
    rejected: SegmentPhases | None = None  # tried and dropped; kept for the report

    @property
    def has_phase_maps(self) -> bool:
        return bool(self.segment_phases) or self.alignment.errors.shape[1] > N_RIGID

    def correction(self, frame: Frame, importance: Array | None = None) -> Correction:
        """For the last spokes of those that were aligned. `importance` [y, x] lies on the coarse canvas."""
        rays, errors = Rays.of(frame.k), self.alignment.errors[-len(frame.k) :].copy()
        errors[:, GAIN] -= np.log(np.exp(errors[:, GAIN]).mean())  # borrowed spokes must not set a frame's brightness
        if importance is None:
            importance = (np.hypot(*self.coarse.positions()) < 0.5).astype(np.float32)
        k, factors = rays.shifted(errors[:, SHIFT]), np.exp(-errors[:, GAIN] - 1j * errors[:, PHASE])
        phases, findings = self._phases(rays.angles, errors, importance), self._findings(rays, errors, importance)
        return Correction(
            k, rays.areas(k), factors[:, None].astype(np.complex64), phases, replace(findings, dwell=frame.dwell)
        )

    def _phases(self, angles: Array, errors: Array, importance: Array) -> Phases | None:
        # Each term costs a transform per coil, so the terms need not be truer than the model that they stand for.
        tolerance = float(np.clip(0.7 * self.alignment.unexplained, 0.004, 0.03))
        if self.segment_phases:
            return self.segment_phases.seen_by(angles).condensed(importance, min(tolerance, 0.008))
        if errors.shape[1] == N_RIGID:
            return None
        shapes = field_shapes(*self.coarse.positions())
        return Phases.of_fields(errors[:, N_RIGID:], shapes, self.coarse, importance, tolerance)

    def _findings(self, rays: Rays, errors: Array, importance: Array) -> Findings:
        """Shifts and phases include as much of the segments' phase maps as a shift and a phase can stand for."""
        model = self.alignment.model
        applied = (self.stage,) * bool(model.values) + ("lowrank",) * bool(self.segment_phases)
        delay, shifts, phases = model.delay, errors[:, SHIFT], errors[:, PHASE]
        if self.segment_phases:
            more_phases, more_shifts = self.segment_phases.seen_by(rays.angles).rigid_part(importance)
            shifts, phases = shifts + more_shifts / rays.spacing, phases + more_phases
            delay = delay if model.values else nearest_delay(rays.angles, shifts)
        spokes = Spokes(rays.angles, shifts, phases)
        findings = Findings(applied, delay, spokes=spokes, has_phase_maps=self.has_phase_maps)
        tried = self.segment_phases or self.rejected
        return tried.found.described(findings, tried.segments.index(rays.angles), self.view) if tried else findings
