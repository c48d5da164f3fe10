"""A gated run in the engine. The scanner's errors are found where the body rests, and then hold for the whole run.

So no term that belongs to single readouts is applied: such a term would take the movement for an error.
"""

from collections.abc import Iterable
from dataclasses import replace

from tmussels.engine.calibration import Calibration
from tmussels.engine.data import KData
from tmussels.engine.estimators.b0.estimator import B0Map
from tmussels.engine.estimators.base import CalibrationWindow
from tmussels.engine.estimators.coil_maps import path_maps
from tmussels.engine.gating.bins import Bins
from tmussels.engine.imaging.bins import image_bins
from tmussels.engine.imaging.sense_model import SenseModel
from tmussels.engine.results import Diagnostics, Result
from tmussels.engine.state import SeriesState
from tmussels.engine.stopwatch import Stopwatch


def at_rest(kdata: KData, bins: Bins | None) -> KData:
    """The readouts to calibrate on: all of a plain frame, and the stillest of a gated run."""
    if not bins:
        return kdata
    rows = bins.stillest()
    return replace(kdata, samples=kdata.samples[:, rows], k=kdata.k[rows], shots=None, bins=None)


def run_calibration(state: SeriesState, run: KData, stopwatch: Stopwatch) -> Calibration:
    """The errors of the gradients and the fields, for all readouts of a run whose k is in the unit of the grids."""
    calibration = state.gradient_calibration(run)
    b0 = state.find(B0Map)
    if not b0:
        return calibration
    b0.track(CalibrationWindow(run, run.n_readouts, stopwatch))
    return b0.apply(run, calibration)


def run_model(state: SeriesState, run: KData) -> SenseModel:
    """The series' model with coil maps from the whole run, which reach wherever the body goes."""
    maps = path_maps(state, run, state.coarse)
    return state.slice.with_shared_phase(run, SenseModel(state.fov, state.grid, state.coils, maps, state.survey.noise))


def of_all_bins(
    model: SenseModel, calibration: Calibration, run: KData, bins: Bins, found: Diagnostics, is_linear: bool
) -> Result:
    """One result whose image is [bin, [z,] y, x]."""
    samples = model.coils(run.samples)
    samples *= calibration.factors
    images, fit = image_bins(model, calibration, samples, bins, is_linear)
    return Result(images, replace(found, fit=fit))


def bin_by_bin(slices: Iterable[Result]) -> list[list[Result]]:
    """Turn results whose images are [bin, ...] into results [bin][slice]. The time is counted with the first bin."""
    results = list(slices)
    by_bin = [[replace(result, image=result.image[0]) for result in results]]
    untimed = [replace(result, diagnostics=replace(result.diagnostics, timings={})) for result in results]
    for index in range(1, len(results[0].image)):
        by_bin.append([replace(result, image=result.image[index]) for result in untimed])
    return by_bin
