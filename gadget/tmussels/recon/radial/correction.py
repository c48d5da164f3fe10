"""What is known about a radial frame's errors, and how it is applied."""

from dataclasses import dataclass, replace

import numpy as np

from tmussels.recon.core.canvas import Canvas
from tmussels.recon.core.encoding import Readouts
from tmussels.recon.core.lowrank import LowRank
from tmussels.recon.core.phases import Phases
from tmussels.recon.frames import Array
from tmussels.recon.radial.align import Alignment
from tmussels.recon.radial.centre import GAIN, N_RIGID, PHASE, SHIFT, field_shapes
from tmussels.recon.radial.error_model import nearest_delay
from tmussels.recon.radial.rays import Rays
from tmussels.recon.radial.segments import Segments
from tmussels.recon.results import Findings


@dataclass(frozen=True)
class SegmentPhases:
    segments: Segments
    found: LowRank
    blended: bool = False  # phases pass smoothly from one segment's middle to the next

    def seen_by(self, angles: Array) -> Phases:
        maps, canvas = self.found.phases.maps, self.found.phases.canvas
        if self.blended:
            return Phases(self.segments.blend(angles).astype(np.float32), maps, canvas)
        return Phases.of_segments(self.segments.index(angles), maps, canvas)


@dataclass(frozen=True)
class Correction:
    coarse: Canvas
    alignment: Alignment
    aligner: str = "align"  # the stage that found the alignment
    segment_phases: SegmentPhases | None = None  # these replace the alignment's eddy fields
    rejected: SegmentPhases | None = None  # tried and dropped; kept for the report

    def subset(self, spokes: slice) -> "Correction":
        return replace(self, alignment=replace(self.alignment, errors=self.alignment.errors[spokes]))

    @property
    def factors(self) -> Array:
        """What each spoke's samples are multiplied by, [spoke]."""
        errors = self.alignment.errors
        return np.exp(-errors[:, GAIN] - 1j * errors[:, PHASE]).astype(np.complex64)

    def positions(self, rays: Rays) -> Array:
        """Where the samples really lie, [spoke, sample, (kx, ky)]."""
        return rays.shifted(self.alignment.errors[:, SHIFT])

    def readouts(self, samples: Array, rays: Rays) -> Readouts:
        """Samples [coil, spoke, sample] at their true positions, with the spokes' phases taken off."""
        k = self.positions(rays)
        return Readouts(samples * self.factors[:, None], k, rays.areas(k))

    def phases(self, angles: Array, importance: Array | None = None) -> Phases | None:
        """What the spokes see beyond that, in few terms; `importance` [y, x] lies on the coarse canvas."""
        if not self.segment_phases and self.alignment.errors.shape[1] == N_RIGID:
            return None
        x, y = np.meshgrid(self.coarse.axis(1), self.coarse.axis(0))
        if importance is None:
            importance = (np.hypot(x, y) < 0.5).astype(np.float32)
        # Each term costs a transform per coil, so the terms need not be truer than the model that they stand for.
        tolerance = float(np.clip(0.7 * self.alignment.unexplained, 0.004, 0.03))
        if self.segment_phases:
            return self.segment_phases.seen_by(angles).condensed(importance, min(tolerance, 0.008))
        return Phases.of_fields(
            self.alignment.errors[:, N_RIGID:], field_shapes(x, y), self.coarse, importance, tolerance
        )

    def findings(self, rays: Rays, view: Canvas, importance: Array) -> Findings:
        """Shifts and phases include as much of the segments' phase maps as a shift and a phase can stand for."""
        model, errors = self.alignment.model, self.alignment.errors
        applied = (self.aligner,) * bool(model.values) + ("lowrank",) * bool(self.segment_phases)
        delay, shifts, phases = model.delay, errors[:, SHIFT], errors[:, PHASE]
        if self.segment_phases:
            more_phases, more_shifts = self.segment_phases.seen_by(rays.angles).rigid_part(importance)
            shifts, phases = shifts + more_shifts / rays.spacing, phases + more_phases
            delay = delay if model.values else nearest_delay(rays.angles, shifts)
        findings = Findings(applied, delay, angles=rays.angles, shifts=shifts, phases=phases)
        varying = bool(self.segment_phases) or errors.shape[1] > N_RIGID
        findings = replace(findings, gains=np.exp(errors[:, GAIN]), has_phase_maps=varying)
        tried = self.segment_phases or self.rejected
        return tried.found.described(findings, tried.segments.index(rays.angles), view) if tried else findings
