"""T-MUSSELS on spokes: alone as in the paper, or on what the alignment has left."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tmussels.engine.algorithms.espirit import CoilMaps, estimate_maps
from tmussels.engine.calibration import Calibration
from tmussels.engine.data import Array, KData
from tmussels.engine.estimators.base import CalibrationWindow, Estimator
from tmussels.engine.estimators.mussels.lowrank import LowRank, segment_phases
from tmussels.engine.estimators.mussels.sectors import Sectors
from tmussels.engine.estimators.radial_delay.align import MOST_CHANNELS, Alignment
from tmussels.engine.estimators.radial_delay.centre import N_RIGID, field_shapes
from tmussels.engine.estimators.radial_delay.error_model import nearest_delay
from tmussels.engine.estimators.radial_delay.estimator import (
    WORTH_A_FURTHER_STAGE,
    NominalSpokes,
    aligned_calibration,
    phase_tolerance,
)
from tmussels.engine.estimators.significance import held_out_error, lowers_error
from tmussels.engine.operators.encoding import WeightedData
from tmussels.engine.operators.fourier import phasor
from tmussels.engine.operators.grid import Grid
from tmussels.engine.operators.phase_maps import PhaseMaps
from tmussels.engine.operators.radial import RadialTrajectory
from tmussels.engine.results import Diagnostics, SpokeErrors
from tmussels.engine.sampling.base import FULL_ENOUGH
from tmussels.engine.sampling.radial import WINDOW_SPOKES, centre_of
from tmussels.engine.state import SeriesState
from tmussels.parallel import parallel

PASSES = 8  # of a low-rank solve and new coil maps
FINE_PASSES = 2  # the last ones, which run on the whole coarse grid
SMALL_GRID = 2 / 3  # of the coarse grid's pixels along a side, for the other passes and for a trial
ROUNDS = 10  # of reweighting in one low-rank solve
MOST_PHASE_ERROR = 0.008  # RMS, to which the sectors' phase maps are kept

# After the alignment.
TRIAL_COILS = 5
TRIAL_ROUNDS = 6  # of reweighting
TRIAL_STEPS = 4  # of conjugate gradients in each round
TRIAL_PHASE_ERROR = 0.01  # RMS
LEAST_GAIN = 0.3  # of the held-out error, which the trial must remove to be kept
REFINING_PASSES = 3


@dataclass(frozen=True)
class SectorPhases:
    """One phase map for each sector of angles."""

    sectors: Sectors
    solution: LowRank
    is_blended: bool = False  # the phases pass smoothly from one sector's middle to the next

    def seen_by(self, angles: Array) -> PhaseMaps:
        """The phases of spokes at angles [spoke], in radians."""
        phases = self.solution.phases
        if self.is_blended:
            return PhaseMaps(self.sectors.blend(angles).astype(np.float32), phases.maps, phases.grid)
        return PhaseMaps.of_segments(self.sectors.index(angles), phases.maps, phases.grid)


class Mussels(Estimator):
    """The paper's method. The errors spoil the first coil maps, so the phases and the maps take turns."""

    def __init__(self, state: SeriesState) -> None:
        super().__init__(state)
        self._phases: SectorPhases | None = None

    def fit(self, window: CalibrationWindow) -> None:
        state = self.state
        self._phases = None
        centre = centre_of(window.kdata, state.coils, state.coarse)
        if not centre.samples.any():
            return
        with window.stopwatch("lowrank"):
            angles = RadialTrajectory.of(centre.k).angles
            sectors = Sectors.of(angles, state.settings.segments)
            data = self._aligned(centre).corrected(centre.samples)
            small = state.coarse.coarsened(SMALL_GRID)
            no_phase = np.ones((len(sectors), *small.shape), np.complex64)
            solution = LowRank(PhaseMaps.of_segments(sectors.index(angles), no_phase, small), np.ones(1))
            maps = estimate_maps(data, state.coarse, rough=True)
            for remaining in reversed(range(PASSES)):
                grid = state.coarse if remaining < FINE_PASSES else small
                solution = self._solve(data, maps, solution.on(grid).phases)
                solution = solution.levelled(maps.brightness(grid))
                maps = estimate_maps(data, state.coarse, solution.phases, rough=remaining > 0)
        self._phases = SectorPhases(sectors, solution)
        state.maps = maps

    def apply_gradients(self, kdata: KData, calibration: Calibration) -> Calibration:
        """The sectors' phases replace any eddy fields of the alignment."""
        if not self._phases:
            return calibration
        angles = RadialTrajectory.of(kdata.k).angles
        return replace(calibration, phase_maps=self._in_few_terms(self._phases, angles, self.state.maps))

    def describe(self, kdata: KData, diagnostics: Diagnostics) -> Diagnostics:
        """The spokes' shifts and phases gain as much of the phase maps as a shift and a phase can stand for."""
        if not self._phases:
            return diagnostics
        assert diagnostics.spokes
        state = self.state
        spokes = RadialTrajectory.of(kdata.k)
        phases, shifts = self._phases.seen_by(spokes.angles).rigid_part(state.maps.brightness(state.coarse))
        shifts = diagnostics.spokes.shifts + shifts / spokes.spacing
        diagnostics = replace(
            diagnostics,
            applied=(*diagnostics.applied, "lowrank"),
            delay=diagnostics.delay if diagnostics.applied else nearest_delay(spokes.angles, shifts),
            spokes=SpokeErrors(spokes.angles, shifts, diagnostics.spokes.phases + phases),
            has_phase_maps=True,
        )
        return self._with_segments(diagnostics, self._phases, spokes.angles)

    def _aligned(self, centre: KData) -> Calibration:
        return aligned_calibration(centre, self.state.get(NominalSpokes).fitted, self.state.coarse)

    def _solve(self, data: WeightedData, maps: CoilMaps, start: PhaseMaps) -> LowRank:
        settings = self.state.settings
        sensitivities = maps.strongest(MOST_CHANNELS).on(start.grid)
        return segment_phases(
            data.strongest(MOST_CHANNELS), sensitivities, start, settings.filter, settings.penalty, ROUNDS
        )

    def _in_few_terms(self, phases: SectorPhases, angles: Array, maps: CoilMaps) -> PhaseMaps:
        tolerance = min(phase_tolerance(self.state.get(NominalSpokes).tracked), MOST_PHASE_ERROR)
        return phases.seen_by(angles).condensed(maps.brightness(self.state.coarse), tolerance)

    def _with_segments(self, diagnostics: Diagnostics, phases: SectorPhases, angles: Array) -> Diagnostics:
        return phases.solution.described(diagnostics, phases.sectors.index(angles), self.state.fov)


class MusselsAfterDelay(Mussels):
    """A quick solve on three quarters of the spokes, which is kept and refined if it predicts the others better."""

    def __init__(self, state: SeriesState) -> None:
        super().__init__(state)
        self._rejected: SectorPhases | None = None  # tried and dropped, but shown in the report
        self._was_wanted = True  # by the last window that borrowed nothing

    def fit(self, window: CalibrationWindow) -> None:
        state = self.state
        self._phases = self._rejected = None
        alignment = state.get(NominalSpokes).fitted
        is_wanted = self._is_wanted(window, alignment)
        # Users who ask to compare are also shown what the low-rank stage saw. The image is the same.
        if len(state.coils.matrix) < 2 or not (is_wanted or state.settings.uncorrected):
            return
        centre = centre_of(window.kdata, state.coils, state.coarse)
        angles = RadialTrajectory.of(centre.k).angles
        steps = alignment.errors[:, :N_RIGID] if alignment.model.per_spoke else None
        sectors = Sectors.of(angles, state.settings.segments, steps)
        if not centre.samples.any() or len(sectors) < 2 or len(angles) < 4 * len(sectors):
            return
        with window.stopwatch("lowrank"):
            aligned = self._aligned(centre)
            data = aligned.corrected(centre.samples)
            trial = _Trial(data, angles, state.maps, state.coarse)
            candidates = trial.candidates(sectors, alignment, state)
            best = trial.best(candidates, aligned.phase_maps) if is_wanted else None
            if best:
                self._refine(best, data, angles)
            else:
                self._rejected = candidates[0]

    def describe(self, kdata: KData, diagnostics: Diagnostics) -> Diagnostics:
        if self._rejected:
            return self._with_segments(diagnostics, self._rejected, RadialTrajectory.of(kdata.k).angles)
        return super().describe(kdata, diagnostics)

    def _is_wanted(self, window: CalibrationWindow, alignment: Alignment) -> bool:
        """Whether the alignment has left enough unexplained."""
        is_wanted = alignment.unexplained > WORTH_A_FURTHER_STAGE and alignment.misfit > 2 * alignment.noise
        if not window.borrows:
            self._was_wanted = is_wanted
        elif window.kdata.n_readouts < FULL_ENOUGH * WINDOW_SPOKES:
            return is_wanted and self._was_wanted  # what only borrowed spokes leave is mostly movement, and can wait
        return is_wanted

    def _refine(self, phases: SectorPhases, data: WeightedData, angles: Array) -> None:
        """Solve again on all spokes, with more rounds and with coil maps that know of the phases."""
        state = self.state
        for remaining in range(REFINING_PASSES, -1, -1):
            phase_maps = self._in_few_terms(phases, angles, state.maps)
            state.maps = estimate_maps(data, state.coarse, phase_maps, rough=remaining > 0)
            if remaining:
                start = replace(phases, is_blended=False).seen_by(angles)
                phases = replace(phases, solution=self._solve(data, state.maps, start))
        self._phases = phases


class _Trial:
    """A few coils on a small grid, with every fourth spoke held out."""

    def __init__(self, data: WeightedData, angles: Array, maps: CoilMaps, coarse: Grid) -> None:
        self._data = data.strongest(TRIAL_COILS)
        self._angles = angles
        self._coarse = coarse
        self._small = coarse.coarsened(SMALL_GRID)
        self._sensitivities = maps.strongest(TRIAL_COILS).on(self._small)
        self._brightness = maps.brightness(coarse)
        self._held_out = np.zeros(len(angles), bool)
        self._held_out[np.argsort(angles % (2 * np.pi))[2::4]] = True

    def candidates(self, sectors: Sectors, alignment: Alignment, state: SeriesState) -> list[SectorPhases]:
        """One solve, as steps and as a blend. Each sector starts from the alignment's mean eddy field in it."""
        index = sectors.index(self._angles)
        members = np.eye(len(sectors))[index].T
        fields = members @ alignment.errors[:, N_RIGID:] / np.maximum(members.sum(1, keepdims=True), 1)
        shapes = field_shapes(*self._small.positions())[: fields.shape[1]]
        start = PhaseMaps.of_segments(index[~self._held_out], phasor(np.tensordot(fields, shapes, 1)), self._small)
        training = self._data.subset(~self._held_out)
        settings = state.settings
        solution = segment_phases(
            training, self._sensitivities, start, settings.filter, settings.penalty, TRIAL_ROUNDS, TRIAL_STEPS
        )
        return [SectorPhases(sectors, solution.on(self._coarse), is_blended) for is_blended in (False, True)]

    def best(self, candidates: list[SectorPhases], rival: PhaseMaps | None) -> SectorPhases | None:
        """The candidate that predicts the held-out spokes best, unless the alignment's phases do about as well."""
        phase_maps = [each.seen_by(self._angles).condensed(self._brightness, TRIAL_PHASE_ERROR) for each in candidates]
        error = partial(held_out_error, self._data, self._held_out, self._sensitivities, self._small)
        before, *after = parallel(error, [rival, *phase_maps])
        return candidates[np.argmin(after)] if lowers_error(before, min(after), LEAST_GAIN) else None
