"""The Nyquist ghost of echo trains: the ghost is fitted once, and its drift is tracked."""

from dataclasses import replace

from tmussels.engine.algorithms.espirit import CoilMaps
from tmussels.engine.calibration import Calibration
from tmussels.engine.data import EpiData, KData
from tmussels.engine.estimators.base import CalibrationWindow, Estimator
from tmussels.engine.estimators.epi_ghost import nyquist
from tmussels.engine.estimators.epi_ghost.nyquist import Ghost
from tmussels.engine.estimators.epi_ghost.search import GhostModel, LineErrors, fit_line_errors
from tmussels.engine.estimators.shot_phase.grouping import shots_of_lines
from tmussels.engine.results import Diagnostics
from tmussels.engine.sampling.epi import compressed, compressed_reference


class NominalLines(Estimator):
    """Lines with no ghost, and their coil maps. Subclasses name a `model` of the ghost to fit."""

    model: GhostModel | None = None
    fitted: LineErrors  # of the frame that was calibrated on
    tracked: LineErrors  # of the latest frame
    navigator_ghost: Ghost | None
    reference_maps: CoilMaps | None  # from calibration lines
    _rough_ghost: Ghost  # biased by the object, but its changes are not

    def fit(self, window: CalibrationWindow) -> None:
        state = self.state
        kdata = window.kdata
        assert isinstance(kdata, EpiData)
        with window.stopwatch("align"):
            lines = compressed(kdata, state.coils)
            width = state.grid.extent[1]
            navigators = compressed_reference(kdata.navigators, state.coils, state.fov)
            self.navigator_ghost = nyquist.from_navigators(navigators, width) if navigators else None
            reference = compressed_reference(kdata.calibration, state.coils, state.fov)
            self.reference_maps = self._fit_lines(reference, None)[1] if reference else None
            self.fitted, state.maps = self._fit_lines(lines, self.reference_maps)
            self.tracked = self.fitted
            self._rough_ghost = nyquist.from_neighbours(lines, width)

    def track(self, window: CalibrationWindow) -> bool:
        state = self.state
        self.tracked = self.fitted
        has_shots = shots_of_lines(window.kdata) is not None  # their phases would pass for a drift
        if state.settings.learn == "auto" and self.fitted.ghost != Ghost() and not has_shots:
            rough_ghost = nyquist.from_neighbours(compressed(window.kdata, state.coils), state.grid.extent[1])
            drift = rough_ghost.change_from(self._rough_ghost)
            self.tracked = replace(self.fitted, ghost=self.fitted.ghost + drift)
        return True

    def apply(self, kdata: KData, calibration: Calibration) -> Calibration:
        return self.tracked.calibration(kdata)

    def describe(self, kdata: KData, diagnostics: Diagnostics) -> Diagnostics:
        return self.tracked.describe(kdata, diagnostics, self.state.fov)

    def _fit_lines(self, lines: EpiData, maps: CoilMaps | None) -> tuple[LineErrors, CoilMaps]:
        return fit_line_errors(lines, self.navigator_ghost, maps, self.state.coarse, self.model, self.state.settings)


class EpiGhost(NominalLines):
    """A delay and a phase, and then a polynomial in x and y if the data ask for one."""

    model = GhostModel(has_polynomial=True, mussels_rounds=0)


class EpiGhostThenMussels(NominalLines):
    """After the polynomial, a short low-rank solve need only show whether more is to be had."""

    model = GhostModel(has_polynomial=True, mussels_rounds=5)


class EpiMussels(NominalLines):
    """The paper's method, with forward and backward lines as its two segments, from a delay and a phase."""

    model = GhostModel(has_polynomial=False, mussels_rounds=14)
