"""The coil maps, as a step among the estimators: errors spoil the maps, and most estimators need maps."""

from dataclasses import replace

from tmussels.engine.algorithms.espirit import CoilMaps, coil_images, estimate_maps
from tmussels.engine.algorithms.survey import coarse_grid
from tmussels.engine.algorithms.walsh import sharpened
from tmussels.engine.data import KData
from tmussels.engine.estimators.b0.estimator import B0Map
from tmussels.engine.estimators.base import CalibrationWindow, Estimator
from tmussels.engine.estimators.radial_delay.estimator import NominalSpokes, aligned_calibration
from tmussels.engine.operators.grid import Grid, near_centre
from tmussels.engine.sampling.radial import central_samples, centre_of
from tmussels.engine.state import SeriesState
from tmussels.offload import offloaded

FEW_COILS = 4  # the most virtual coils whose maps are sharpened
DENSE_SPOKES = 50  # the fewest spokes that show such maps sharply


class SpokeMaps(Estimator):
    """ESPIRiT under the alignment, and again if the whole scan then moves the spokes."""

    def fit(self, window: CalibrationWindow) -> None:
        state = self.state
        with window.stopwatch("maps"):
            centre = centre_of(window.kdata, state.coils, state.coarse)
            aligned = aligned_calibration(centre, state.get(NominalSpokes).fitted, state.coarse)
            state.maps = offloaded(estimate_maps, aligned.corrected(centre.samples), state.coarse, aligned.phase_maps)

    def refit(self, window: CalibrationWindow) -> None:
        state = self.state
        is_moved = any(estimator.is_moved_by_scan for estimator in state.estimators)
        may_sharpen = 1 < len(state.coils.matrix) <= FEW_COILS and window.n_current >= DENSE_SPOKES
        if window.has_shots or not (is_moved or may_sharpen):
            return
        with window.stopwatch("maps"):
            near = central_samples(window.kdata.k, state.coarse)
            calibration = state.calibration(window.kdata).cut(near)
            centre = calibration.corrected(state.coils(window.kdata.samples[..., near]))
            if is_moved:
                state.maps = estimate_maps(centre, state.coarse, calibration.phase_maps)
            if may_sharpen and not calibration.phase_maps:
                state.maps = sharpened(state.maps, coil_images(centre, state.coarse))


class PathMaps(Estimator):
    """ESPIRiT once the trajectory and the fields are known. Some estimators bring maps of their own."""

    def refit(self, window: CalibrationWindow) -> None:
        state = self.state
        if not (window.has_shots or any(estimator.supersedes for estimator in state.estimators)):
            with window.stopwatch("maps"):
                state.maps = path_maps(state, window.kdata, coarse_grid(state.fov, state.survey.support))


def path_maps(state: SeriesState, kdata: KData, coarse: Grid) -> CoilMaps:
    """Maps on a coarse grid, under the gradients' errors and the fields as far as they are known."""
    near = near_centre(kdata.k, coarse.kmax + 2)
    centre = state.gradient_calibration(kdata).cut(near).corrected(state.coils(kdata.samples[..., near]))
    b0 = state.find(B0Map)
    if b0 and not state.is_guide:
        centre = b0.without_fields(centre, replace(kdata, k=kdata.k[:, near]))
    return estimate_maps(centre, coarse)
