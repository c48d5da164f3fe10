"""A smooth phase for each shot, as diffusion weighting or breathing gives. It is new in every frame."""

from dataclasses import replace

import numpy as np

from tmussels.engine.algorithms.espirit import CoilMaps
from tmussels.engine.algorithms.survey import coarse_grid
from tmussels.engine.calibration import Calibration
from tmussels.engine.data import EpiData, KData
from tmussels.engine.estimators.base import CalibrationWindow, Estimator
from tmussels.engine.estimators.coil_maps import path_maps
from tmussels.engine.estimators.epi_ghost.estimator import NominalLines
from tmussels.engine.estimators.epi_ghost.nyquist import Ghost, directions
from tmussels.engine.estimators.epi_ghost.search import LineErrors
from tmussels.engine.estimators.radial_delay.align import Alignment, align
from tmussels.engine.estimators.radial_delay.centre import N_RIGID
from tmussels.engine.estimators.radial_delay.error_model import FIRST_ORDER
from tmussels.engine.estimators.radial_delay.estimator import (
    NominalSpokes,
    aligned_calibration,
    describe_alignment,
)
from tmussels.engine.estimators.radial_delay.selection import MOST_CHANNELS
from tmussels.engine.estimators.shot_phase.grouping import shots_by_centres, shots_of_lines
from tmussels.engine.estimators.shot_phase.interleaves import fit_epi_shots
from tmussels.engine.estimators.shot_phase.search import Shots, ShotSearch, fit_shots
from tmussels.engine.operators.grid import near_centre
from tmussels.engine.operators.radial import RadialTrajectory
from tmussels.engine.results import Diagnostics
from tmussels.engine.sampling.epi import compressed
from tmussels.engine.sampling.radial import SHORT_FRAME
from tmussels.engine.state import SeriesState

GROUPING_KMAX = 6  # cycles; the samples of a spoke that may hold its passage through the centre


class ShotPhase(Estimator):
    """What the three trajectories share. Shots are kept if they predict held-out readouts better than their rival.

    Their fit includes the gradients' delays, so their calibration replaces that of the estimators before them.
    """

    def __init__(self, state: SeriesState) -> None:
        super().__init__(state)
        self._shots: Shots | None = None

    def track(self, window: CalibrationWindow) -> bool:
        """The phases are new in every frame, and nothing that was fitted beside them is to be kept."""
        return not self._shots

    def apply(self, kdata: KData, calibration: Calibration) -> Calibration:
        return self._shots.calibration if self._shots else calibration

    def _can_have_shots(self, window: CalibrationWindow) -> bool:
        is_plane = window.kdata.k.shape[-1] == 2
        return is_plane and not window.borrows and len(self.state.coils.matrix) > 1


class SpokeShots(ShotPhase):
    """Shots among radial spokes. Their rival is the model of errors by angle, with any phase maps by angle."""

    _alignment: Alignment  # found again without the shots' phases

    def fit(self, window: CalibrationWindow) -> None:
        state = self.state
        kdata = window.kdata
        self._shots = None
        if not self._can_have_shots(window) or kdata.n_readouts < SHORT_FRAME:
            return
        alignment = state.get(NominalSpokes).fitted
        rival = state.calibration(kdata, before=self)
        if not (rival.phase_maps or alignment.leaves_errors):
            return
        spokes = RadialTrajectory.of(kdata.k)
        higher_orders = tuple(set(alignment.model.values) - set(FIRST_ORDER))
        first_order = alignment.model.without(higher_orders)
        base = aligned_calibration(kdata, Alignment(first_order, first_order.errors(spokes.angles)), state.coarse)
        near = spokes.near_centre(GROUPING_KMAX)
        centre = base.cut(near).corrected(state.coils(kdata.samples[..., near], MOST_CHANNELS))
        grouping = shots_by_centres(centre.samples, centre.k, kdata.shots)
        if not grouping:
            return
        shot_numbers, offsets = grouping
        with window.stopwatch("lowrank"):
            virtual = replace(kdata, samples=state.coils(kdata.samples))
            search = ShotSearch(virtual, base, shot_numbers, state.coarse, state.settings)
            search, shots = fit_shots(search, offsets, state.survey.noise)
            # With the shots' phases out of the way, the alignment sees the finer errors.
            still = virtual.samples - shots.phase_part(virtual.samples, state.coarse)
            alignment = align(still, spokes, state.survey)
            self._alignment = replace(alignment, errors=alignment.errors[:, :N_RIGID])
            search = search.with_base(aligned_calibration(kdata, self._alignment, state.coarse))
            shots = search.refit(shots)
            if search.beats(shots, rival, state.maps):
                self._shots = shots
                state.maps = shots.maps
                window.has_shots = True

    @property
    def supersedes(self) -> bool:
        return bool(self._shots)

    def describe(self, kdata: KData, diagnostics: Diagnostics) -> Diagnostics:
        if not self._shots:
            return diagnostics
        aligned = describe_alignment(kdata, self._alignment, Diagnostics(dwell=kdata.dwell))
        return self._shots.describe(aligned, self.state.fov)


class PathShots(ShotPhase):
    """Shots among readouts of any shape. They are found before the GIRF, which their aliasing would mislead."""

    _search: ShotSearch

    def fit(self, window: CalibrationWindow) -> None:
        state = self.state
        kdata = window.still
        self._shots = None
        if not self._can_have_shots(window):
            return
        near = near_centre(kdata.k, 1)
        grouping = shots_by_centres(state.coils(kdata.samples[..., near]), kdata.k[:, near], kdata.shots)
        if not grouping:
            return
        shot_numbers, offsets = grouping
        with window.stopwatch("lowrank"):
            virtual = replace(kdata, samples=state.coils(kdata.samples))
            coarse = coarse_grid(state.fov, state.fov.extent)  # the aliasing has misled the survey too
            rival = state.gradient_calibration(kdata)
            search = ShotSearch(virtual, rival, shot_numbers, coarse, state.settings)
            search, shots = fit_shots(search, offsets, state.survey.noise)
            if not search.beats(shots, rival, path_maps(state, kdata, coarse)):
                return
            to_real_coils = np.linalg.pinv(state.coils.matrix)
            added = np.tensordot(to_real_coils, shots.phase_part(virtual.samples, state.fov), 1)
        self._search = search
        self._shots = shots
        window.has_shots = True
        window.steadied = replace(kdata, samples=kdata.samples - added)
        state.survey = state.sampling.survey(window.steadied, state.coils, state.fov)

    def refit(self, window: CalibrationWindow) -> None:
        if self._shots:
            with window.stopwatch("lowrank"):
                self._shots = self._search.with_base(self.state.gradient_calibration(window.kdata)).refit(self._shots)
            self.state.maps = self._shots.maps

    def describe(self, kdata: KData, diagnostics: Diagnostics) -> Diagnostics:
        return self._shots.describe(diagnostics, self.state.fov) if self._shots else diagnostics


class EpiShots(ShotPhase):
    """Interleaved echo trains. Their phases are fitted in every frame, through the coil maps of the first."""

    def __init__(self, state: SeriesState) -> None:
        super().__init__(state)
        self._start = Ghost()  # that the shots' fit started from
        self._warnings: tuple[str, ...] = ()  # of the latest frame
        self._map_warnings: tuple[str, ...] | None = None  # of the frame that gave the coil maps; None until one has

    def fit(self, window: CalibrationWindow) -> None:
        ghosts = self.state.get(NominalLines)
        # The shots' phases mislead the fit of the ghost, but not the navigators.
        if ghosts.navigator_ghost:
            starts = [ghosts.navigator_ghost, ghosts.fitted.ghost]
        else:
            starts = [ghosts.fitted.ghost, Ghost()]
        with window.stopwatch("align"):
            self._search(window.kdata, starts, ghosts.reference_maps)
        self._map_warnings = () if ghosts.reference_maps else self._warnings
        if self._shots:
            self.state.maps = self._shots.maps
            ghosts.fitted = LineErrors(self._refitted_ghost(self._shots, window.kdata))
            ghosts.tracked = ghosts.fitted

    def track(self, window: CalibrationWindow) -> bool:
        self._search(window.kdata, [self.state.get(NominalLines).tracked.ghost], self.state.maps)
        self._warnings = self._map_warnings or self._warnings
        return True

    def keeps_calibration(self, window: CalibrationWindow) -> bool:
        """Diffusion weighting changes the picture, but its shots cannot give coil maps as good as the earlier ones."""
        state = self.state
        kdata = window.kdata
        has_sound_maps = self._map_warnings == () and len(kdata.samples) == state.coils.matrix.shape[1]
        if not has_sound_maps or state.reference_lines or state.settings.learn == "each":
            return False
        if shots_of_lines(kdata) is None:
            return False
        with window.stopwatch("track"):
            for estimator in state.estimators:
                estimator.track(window)
        return bool(self._shots) and not self._warnings

    def describe(self, kdata: KData, diagnostics: Diagnostics) -> Diagnostics:
        if self._shots:
            diagnostics = self._start.describe(kdata, Diagnostics(dwell=kdata.dwell))
            diagnostics = self._shots.describe(diagnostics, self.state.fov)
        return replace(diagnostics, warnings=self._warnings)

    def _search(self, kdata: KData, starts: list[Ghost], known_maps: CoilMaps | None) -> None:
        """Fit one frame's shots, and keep the result and its warnings."""
        state = self.state
        self._shots = None
        self._warnings = ()
        shot_numbers = shots_of_lines(kdata)
        if shot_numbers is None:
            return
        lines = compressed(kdata, state.coils)
        if len(lines.samples) < 2 or not lines.samples.any():
            return
        rival = state.calibration(kdata, before=self)
        found = fit_epi_shots(lines, shot_numbers, rival, starts, known_maps, state)
        self._shots = found.shots
        self._start = found.start
        self._warnings = found.warnings

    def _refitted_ghost(self, shots: Shots, kdata: KData) -> Ghost:
        """The ghost that the shots' own fit of the delay and the phase has arrived at."""
        first_direction = int(directions(EpiData(kdata.samples, kdata.k))[0])
        phase = -float(np.angle(shots.calibration.factors[0, 0])) * first_direction
        return Ghost(self._start.delay + shots.delay_change.xx, phase)
