"""The low-rank correction of spokes: alone as in the paper, or on what the alignment has left."""

from dataclasses import replace
from functools import partial

import numpy as np

from tmussels.engine.algorithms.espirit import CoilMaps, estimate_maps
from tmussels.engine.data import KData
from tmussels.engine.estimators.mussels.lowrank import LowRank, segment_phases
from tmussels.engine.estimators.mussels.sectors import Sectors
from tmussels.engine.estimators.radial_delay.align import MOST_CHANNELS
from tmussels.engine.estimators.radial_delay.centre import N_RIGID, field_shapes
from tmussels.engine.estimators.radial_delay.estimator import RadialErrors, SegmentPhases
from tmussels.engine.estimators.significance import held_out_error, lowers_error
from tmussels.engine.operators.fourier import phasor
from tmussels.engine.operators.phase_maps import PhaseMaps
from tmussels.engine.operators.radial import RadialTrajectory
from tmussels.parallel import parallel
from tmussels.settings import Settings

PAPER_PASSES = 8  # the last two on the whole coarse canvas
REFINING_PASSES = 3
ROUNDS = 10  # of reweighting in one low-rank solve
TRIAL_COILS = 5
LEAST_GAIN = 0.3  # of the held-out error, which the low-rank stage must remove to be kept


class PhaseSearch:
    """On a frame of virtual coils that reaches a little beyond the coarse canvas's k-space."""

    def __init__(self, frame: KData, errors: RadialErrors, settings: Settings) -> None:
        self._frame, self._errors, self._settings = frame, errors, settings
        self._aligned, self._angles = errors.correction(frame), RadialTrajectory.of(frame.k).angles
        self._readouts, self._coarse = self._aligned.readouts(frame.samples), errors.coarse

    def alone(self, maps: CoilMaps) -> tuple[RadialErrors, CoilMaps]:
        """The errors spoil the first coil maps, so maps and phases take turns."""
        segments, small = Sectors.of(self._angles, self._settings.segments), self._coarse.coarsened(2 / 3)
        flat = np.ones((len(segments), *small.shape), np.complex64)
        found = LowRank(PhaseMaps.of_segments(segments.index(self._angles), flat, small), np.ones(1))
        for done in range(1, PAPER_PASSES + 1):
            found = self._solve(maps, found.on(self._coarse if done > PAPER_PASSES - 2 else small).phases)
            found = found.levelled(maps.brightness(found.phases.grid))
            maps = estimate_maps(self._readouts, self._coarse, found.phases, rough=done < PAPER_PASSES)
        return replace(self._errors, segment_phases=SegmentPhases(segments, found)), maps

    def after_alignment(self, maps: CoilMaps, wanted: bool) -> tuple[RadialErrors, CoilMaps]:
        """A quick solve on three quarters of the spokes, kept if it is `wanted` and predicts the others better."""
        angles, alignment, settings = self._angles, self._errors.alignment, self._settings
        steps = alignment.errors[:, :N_RIGID] if alignment.model.per_spoke else None
        segments = Sectors.of(angles, settings.segments, steps)
        if len(segments) < 2 or len(angles) < 4 * len(segments):
            return self._errors, maps
        held_out = np.zeros(len(angles), bool)
        held_out[np.argsort(angles % (2 * np.pi))[2::4]] = True
        small, index = self._coarse.coarsened(2 / 3), segments.index(angles)
        few, few_maps = self._readouts.strongest(TRIAL_COILS), maps.strongest(TRIAL_COILS).on(small)
        members = np.eye(len(segments))[index].T  # each segment starts from the alignment's mean eddy field in it
        fields = members @ alignment.errors[:, N_RIGID:] / np.maximum(members.sum(1, keepdims=True), 1)
        phasors = phasor(np.tensordot(fields, field_shapes(*small.positions())[: fields.shape[1]], 1))
        start = PhaseMaps.of_segments(index[~held_out], phasors, small)
        found = segment_phases(few.subset(~held_out), few_maps, start, settings.filter, settings.penalty, 6, 4)
        candidates = [SegmentPhases(segments, found.on(self._coarse), blended) for blended in (False, True)]
        if wanted:
            rivals = [each.seen_by(angles).condensed(maps.brightness(self._coarse), 0.01) for each in candidates]
            judged = partial(held_out_error, few, held_out, few_maps, small)
            before, *after = parallel(judged, [self._aligned.phases, *rivals])
            if lowers_error(before, min(after), LEAST_GAIN):
                return self._refined(candidates[np.argmin(after)], maps)
        return replace(self._errors, rejected=candidates[0]), maps

    def _refined(self, best: SegmentPhases, maps: CoilMaps) -> tuple[RadialErrors, CoilMaps]:
        """The low-rank stage pays, so it gets all spokes, more rounds, and maps that know of its phases."""
        for remaining in range(REFINING_PASSES, -1, -1):
            errors = replace(self._errors, segment_phases=best)
            phases = errors.correction(self._frame, maps.brightness(self._coarse)).phases
            maps = estimate_maps(self._readouts, self._coarse, phases, rough=remaining > 0)
            if remaining:
                start = PhaseMaps.of_segments(best.segments.index(self._angles), best.found.phases.maps, self._coarse)
                best = replace(best, found=self._solve(maps, start))
        return errors, maps

    def _solve(self, maps: CoilMaps, start: PhaseMaps) -> LowRank:
        few, few_maps = self._readouts.strongest(MOST_CHANNELS), maps.strongest(MOST_CHANNELS).on(start.grid)
        return segment_phases(few, few_maps, start, self._settings.filter, self._settings.penalty, ROUNDS)
