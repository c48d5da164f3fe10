"""The two estimators that run T-MUSSELS on spokes.

`Mussels` is the paper's method on its own. `MusselsAfterDelay` runs on the errors that the alignment of the spokes has
left, and is kept only if it passes a cross-validation.

It needs several coils, and runs only if the alignment has left errors well above the noise. Its phases must then remove
`MIN_IMPROVEMENT` of the held-out spokes' error.

The time of a solve grows with the cube of segments x filter^2, so large settings can take minutes.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tmussels.engine.algorithms.espirit import CoilMaps, estimate_maps
from tmussels.engine.calibration import Calibration
from tmussels.engine.data import Array, KData
from tmussels.engine.estimators.base import CalibrationWindow, Estimator
from tmussels.engine.estimators.mussels.lowrank import LowRank, segment_phases
from tmussels.engine.estimators.mussels.sectors import Sectors
from tmussels.engine.estimators.radial_delay.align import Alignment
from tmussels.engine.estimators.radial_delay.centre import N_RIGID, field_shapes
from tmussels.engine.estimators.radial_delay.error_model import nearest_delay
from tmussels.engine.estimators.radial_delay.estimator import (
    NominalSpokes,
    aligned_calibration,
    phase_tolerance,
)
from tmussels.engine.estimators.radial_delay.selection import MOST_CHANNELS
from tmussels.engine.estimators.significance import Candidate, accept, held_out_errors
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
from tmussels.settings import Settings

PASSES = 8  # each pass is one low-rank solve, followed by new coil maps
FINE_PASSES = 2  # the last passes run on the whole coarse grid
SMALL_GRID = 2 / 3  # share of the coarse grid's pixels along a side, for the other passes and for cross-validation
ROUNDS = 10  # rounds of reweighting in one low-rank solve
MAX_PHASE_ERROR = 0.008  # RMS error that compressing the phase maps may cause

# The cross-validation after the alignment uses a cheaper solve.
TRIAL_COILS = 5
TRIAL_ROUNDS = 6  # rounds of reweighting
TRIAL_STEPS = 4  # steps of conjugate gradients in each round
TRIAL_PHASE_ERROR = 0.01  # RMS error that compressing the phase maps may cause
MIN_IMPROVEMENT = 0.3  # share of the held-out error that the sectors' phases must remove to be kept
REFINING_PASSES = 3  # passes on all spokes, once the phases are kept


@dataclass(frozen=True)
class SectorPhases:
    """One phase map for each sector of angles."""

    sectors: Sectors
    solution: LowRank
    is_blended: bool = False  # the phases pass smoothly from one sector's middle to the next

    def for_spokes(self, angles: Array) -> PhaseMaps:
        """The phase maps of the spokes at angles [spoke], in radians."""
        phases = self.solution.phases
        if self.is_blended:
            return PhaseMaps(self.sectors.blend(angles).astype(np.float32), phases.maps, phases.grid)
        return PhaseMaps.of_segments(self.sectors.index(angles), phases.maps, phases.grid)


class Mussels(Estimator):
    """The paper's method. The errors spoil the first coil maps, so phase maps and coil maps are found in turn."""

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
            solution, maps = self._alternate(data, sectors, angles)
        self._phases = SectorPhases(sectors, solution)
        state.maps = maps

    def _alternate(self, data: WeightedData, sectors: Sectors, angles: Array) -> tuple[LowRank, CoilMaps]:
        """Starting from no error, solve for the sectors' phases and estimate the coil maps again, `PASSES` times."""
        coarse = self.state.coarse
        small = coarse.coarsened(SMALL_GRID)
        no_phase = np.ones((len(sectors), *small.shape), np.complex64)
        solution = LowRank(PhaseMaps.of_segments(sectors.index(angles), no_phase, small), np.ones(1))
        maps = estimate_maps(data, coarse, rough=True)
        for remaining in reversed(range(PASSES)):
            grid = coarse if remaining < FINE_PASSES else small
            solution = self._solve(data, maps, solution.on(grid).phases)
            solution = solution.nearest_to_planes(maps.brightness(grid))
            maps = estimate_maps(data, coarse, solution.phases, rough=remaining > 0)
        return solution, maps

    def apply_gradients(self, kdata: KData, calibration: Calibration) -> Calibration:
        """The sectors' phases replace any eddy fields of the alignment."""
        if not self._phases:
            return calibration
        angles = RadialTrajectory.of(kdata.k).angles
        return replace(calibration, phase_maps=self._compressed(self._phases, angles, self.state.maps))

    def describe(self, kdata: KData, diagnostics: Diagnostics) -> Diagnostics:
        """Report the constant part of each spoke's phase map as a phase, and the linear part as a shift in k."""
        if not self._phases:
            return diagnostics
        assert diagnostics.spokes
        state = self.state
        spokes = RadialTrajectory.of(kdata.k)
        phase_maps = self._phases.for_spokes(spokes.angles)
        extra_phases, extra_shifts = phase_maps.rigid_part(state.maps.brightness(state.coarse))
        phases = diagnostics.spokes.phases + extra_phases
        shifts = diagnostics.spokes.shifts + extra_shifts / spokes.spacing
        diagnostics = replace(
            diagnostics,
            applied=(*diagnostics.applied, "lowrank"),
            delay=diagnostics.delay if diagnostics.applied else nearest_delay(spokes.angles, shifts),
            spokes=SpokeErrors(spokes.angles, shifts, phases),
            has_phase_maps=True,
        )
        return self._with_segments(diagnostics, self._phases, spokes.angles)

    def _aligned(self, centre: KData) -> Calibration:
        """The calibration that the alignment has found. Without an alignment, the trajectory is the nominal one."""
        return aligned_calibration(centre, self.state.get(NominalSpokes).fitted, self.state.coarse)

    def _solve(self, data: WeightedData, maps: CoilMaps, start: PhaseMaps) -> LowRank:
        """One low-rank solve on the strongest virtual coils."""
        settings = self.state.settings
        sensitivities = maps.strongest(MOST_CHANNELS).on(start.grid)
        return segment_phases(
            data.strongest(MOST_CHANNELS), sensitivities, start, settings.filter, settings.penalty, ROUNDS
        )

    def _compressed(self, phases: SectorPhases, angles: Array, maps: CoilMaps) -> PhaseMaps:
        """The spokes' phase maps in as few terms as the tolerance allows, since each term costs a transform."""
        tolerance = min(phase_tolerance(self.state.get(NominalSpokes).tracked), MAX_PHASE_ERROR)
        return phases.for_spokes(angles).condensed(maps.brightness(self.state.coarse), tolerance)

    def _with_segments(self, diagnostics: Diagnostics, phases: SectorPhases, angles: Array) -> Diagnostics:
        return phases.solution.described(diagnostics, phases.sectors.index(angles), self.state.fov)


class MusselsAfterDelay(Mussels):
    """T-MUSSELS on the errors that the alignment has left.

    A quick solve uses three quarters of the spokes. Its phases are kept and refined only if they predict the other
    quarter better than the alignment does.
    """

    def __init__(self, state: SeriesState) -> None:
        super().__init__(state)
        self._rejected: SectorPhases | None = None  # tried and dropped, but shown in the report
        self._was_wanted = True  # whether the last window without borrowed spokes needed this stage

    def fit(self, window: CalibrationWindow) -> None:
        state = self.state
        self._phases = None
        self._rejected = None
        alignment = state.get(NominalSpokes).fitted
        is_wanted = self._is_wanted(window, alignment)
        # Users who ask to compare are also shown what the low-rank stage saw. The image is the same.
        if len(state.coils.matrix) < 2 or not (is_wanted or state.settings.uncorrected):
            return
        centre = centre_of(window.kdata, state.coils, state.coarse)
        angles = RadialTrajectory.of(centre.k).angles
        spoke_errors = alignment.errors[:, :N_RIGID] if alignment.model.per_spoke else None
        sectors = Sectors.of(angles, state.settings.segments, spoke_errors)
        if not centre.samples.any() or len(sectors) < 2 or len(angles) < 4 * len(sectors):
            return
        with window.stopwatch("lowrank"):
            aligned = self._aligned(centre)
            data = aligned.corrected(centre.samples)
            validation = _CrossValidation(data, angles, state.maps, state.coarse)
            candidates = validation.candidates(sectors, alignment, state.settings)
            best = validation.best(candidates, aligned.phase_maps) if is_wanted else None
            if best:
                self._refine(best, data, angles)
            else:
                self._rejected = candidates[0]

    def describe(self, kdata: KData, diagnostics: Diagnostics) -> Diagnostics:
        if self._rejected:
            return self._with_segments(diagnostics, self._rejected, RadialTrajectory.of(kdata.k).angles)
        return super().describe(kdata, diagnostics)

    def _is_wanted(self, window: CalibrationWindow, alignment: Alignment) -> bool:
        """Whether the alignment has left enough of the signal unexplained to make a low-rank solve worth its time."""
        is_wanted = alignment.leaves_errors and alignment.misfit > 2 * alignment.noise
        if not window.borrows:
            self._was_wanted = is_wanted
        elif window.kdata.n_readouts < FULL_ENOUGH * WINDOW_SPOKES:
            # A misfit that appears only with borrowed spokes is mostly movement, so the solve can wait.
            return is_wanted and self._was_wanted
        return is_wanted

    def _refine(self, phases: SectorPhases, data: WeightedData, angles: Array) -> None:
        """Solve again on all spokes, with more rounds and with coil maps that allow for the phases."""
        state = self.state
        for remaining in range(REFINING_PASSES, -1, -1):
            phase_maps = self._compressed(phases, angles, state.maps)
            state.maps = estimate_maps(data, state.coarse, phase_maps, rough=remaining > 0)
            if remaining:
                start = replace(phases, is_blended=False).for_spokes(angles)
                phases = replace(phases, solution=self._solve(data, state.maps, start))
        self._phases = phases


class _CrossValidation:
    """Tests the sectors' phases with a few coils on a small grid. Every fourth spoke in order of angle is held out."""

    def __init__(self, data: WeightedData, angles: Array, maps: CoilMaps, coarse: Grid) -> None:
        self._data = data.strongest(TRIAL_COILS)
        self._angles = angles
        self._coarse = coarse
        self._small = coarse.coarsened(SMALL_GRID)
        self._sensitivities = maps.strongest(TRIAL_COILS).on(self._small)
        self._brightness = maps.brightness(coarse)
        self._held_out = np.zeros(len(angles), bool)
        self._held_out[np.argsort(angles % (2 * np.pi))[2::4]] = True

    def candidates(self, sectors: Sectors, alignment: Alignment, settings: Settings) -> list[SectorPhases]:
        """Solve once on the training spokes. The candidates are that solution without and with blending."""
        is_training = ~self._held_out
        sector_index = sectors.index(self._angles)
        eddy_phases = self._mean_eddy_phases(alignment, sector_index, len(sectors))
        start = PhaseMaps.of_segments(sector_index[is_training], phasor(eddy_phases), self._small)
        training = self._data.subset(is_training)
        solution = segment_phases(
            training, self._sensitivities, start, settings.filter, settings.penalty, TRIAL_ROUNDS, TRIAL_STEPS
        )
        return [SectorPhases(sectors, solution.on(self._coarse), is_blended) for is_blended in (False, True)]

    def best(self, candidates: list[SectorPhases], baseline: PhaseMaps | None) -> SectorPhases | None:
        """The candidate that predicts the held-out spokes best, or None if the `baseline` does about as well."""
        models = [baseline]
        for candidate in candidates:
            phase_maps = candidate.for_spokes(self._angles)
            models.append(phase_maps.condensed(self._brightness, TRIAL_PHASE_ERROR))
        errors_of = partial(held_out_errors, self._data, self._held_out, self._sensitivities, self._small)
        baseline_errors, *errors = parallel(errors_of, models)
        best = int(np.argmin(np.sum(errors, 1)))
        return candidates[best] if accept(Candidate.of_errors(baseline_errors, errors[best], MIN_IMPROVEMENT)) else None

    def _mean_eddy_phases(self, alignment: Alignment, sector_index: Array, n_sectors: int) -> Array:
        """The phase [sector, y, x], in radians, of the alignment's eddy fields, averaged over each sector's spokes."""
        membership = np.eye(n_sectors)[sector_index].T  # [sector, spoke]
        n_members = np.maximum(membership.sum(1, keepdims=True), 1)
        coefficients = membership @ alignment.errors[:, N_RIGID:] / n_members
        shapes = field_shapes(*self._small.positions())[: coefficients.shape[1]]
        return np.tensordot(coefficients, shapes, 1)
