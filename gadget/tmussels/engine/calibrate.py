"""When a series is calibrated, and in which order its estimators run. It is the same for every trajectory.

A series is calibrated on its first frame and tracked through later ones, until tracking fails or the image changes.

That is `learn=auto`, and `is_stale` says what counts as a change. Under `first` or a number, the calibration is held
between the frames on which it is due. Errors of single spokes cannot be carried, and are fitted to each frame.

A frame with too few readouts borrows earlier ones for its calibration, up to `Sampling.window_size` in all.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from tmussels.engine.algorithms.espirit import CoilMaps
from tmussels.engine.calibration import Calibration
from tmussels.engine.data import Array, KData
from tmussels.engine.estimators.b0.estimator import B0Map
from tmussels.engine.estimators.base import CalibrationWindow
from tmussels.engine.estimators.coil_maps import path_maps
from tmussels.engine.imaging.sense_model import SenseModel
from tmussels.engine.results import DataFit
from tmussels.engine.sampling.base import FULL_ENOUGH
from tmussels.engine.state import FirstImage, SeriesState
from tmussels.engine.stopwatch import Stopwatch
from tmussels.engine.turn import current_turn

# A calibration is stale once an image differs by this much from the image of the frame that was calibrated on.
MOST_CHANGE = 0.3  # of the norm of its thumbnail
MOST_RESIDUAL = 1.3  # times its residual
MOST_TEMPORAL_RESIDUAL = 2.0  # the same under a temporal prior, whose residual rises and falls with any movement
RESIDUAL_SLACK = 0.005  # of the samples' norm, so that nearly perfect fits do not count as changed
THUMBNAIL_PIXELS = 12  # along a side; so coarse that noise and streaks average out


@dataclass(frozen=True)
class PendingFrame:
    """A frame between `begin` and `finish`."""

    window: CalibrationWindow
    is_calibrated: bool  # a calibration is due on this frame
    needs_refit: bool  # False if the frame is only tracked, or an estimator has kept the last calibration


def begin(state: SeriesState, kdata: KData, stopwatch: Stopwatch) -> PendingFrame:
    """Take in a frame whose k is in the unit of the grids. If a calibration is due, fit and accumulate."""
    window = _window(state, kdata, stopwatch)
    is_scheduled = _is_scheduled(state)
    if is_scheduled and state.n_frames:
        current_turn().before_fit()
        for estimator in state.estimators:
            estimator.forget_scan()
    state.n_frames += 1
    has_new_channels = len(kdata.samples) != state.calibrated_channels
    if is_scheduled or has_new_channels or _has_outgrown(state, window):
        return _fit(state, window)
    return PendingFrame(window, is_calibrated=False, needs_refit=False)


def finish(state: SeriesState, pending: PendingFrame) -> bool:
    """Refit or track, and start again if that fails. Returns whether the frame was calibrated on."""
    window = pending.window
    if pending.is_calibrated:
        current_turn().catch_up()
        is_sound = _refit(state, pending)
    else:
        current_turn().before_tracking()
        with window.stopwatch("track"):
            is_sound = all(estimator.track(window) for estimator in state.estimators)
    if not is_sound:
        start_again(state, window.current, window.stopwatch)
    return pending.is_calibrated or not is_sound


def calibration_of(state: SeriesState, window: CalibrationWindow) -> Calibration:
    """The calibration of all readouts of the frame that has just been finished.

    A gated run gets what the gradients and the fields cause. A term of single readouts would take its movement for an
    error. Its coil maps come from the whole run too, so that they reach wherever the body goes.
    """
    run = window.run
    if not run:
        return state.calibration(window.current)
    calibration = state.gradient_calibration(run)
    b0 = state.find(B0Map)
    if b0:
        b0.track(CalibrationWindow(run, run.n_readouts, window.stopwatch))
        calibration = b0.apply(run, calibration)
    if not state.is_guide:
        with window.stopwatch("maps"):
            _set_model(state, run, path_maps(state, run, state.coarse))
    return calibration


def start_again(state: SeriesState, kdata: KData, stopwatch: Stopwatch) -> None:
    """Calibrate on this frame alone, since something has moved."""
    current_turn().catch_up()
    state.forget_readouts()
    is_sound = _refit(state, _fit(state, _window(state, kdata, stopwatch)))
    assert is_sound, "a window that borrows nothing is consistent"


def is_stale(state: SeriesState, image: Array, fit: DataFit) -> bool:
    """Whether an image shows that the calibration has stopped fitting. The first image after it sets the standard.

    Coil maps that were found in little signal fit no worse when the signal returns, so the picture is compared too.
    """
    thumbnail = np.abs(image)
    for axis, count in enumerate(image.shape):
        starts = np.arange(0, count, max(count // THUMBNAIL_PIXELS, 1))
        thumbnail = np.add.reduceat(thumbnail, starts, axis, float)
    if not state.first_image:
        state.first_image = FirstImage(thumbnail, fit.residual)
    first = state.first_image
    has_changed = np.linalg.norm(thumbnail - first.thumbnail) > MOST_CHANGE * np.linalg.norm(first.thumbnail)
    most_residual = MOST_TEMPORAL_RESIDUAL if fit.temporal else MOST_RESIDUAL
    fits_worse = fit.residual > most_residual * first.residual + RESIDUAL_SLACK
    return state.settings.learn == "auto" and bool(has_changed or fits_worse)


def _window(state: SeriesState, frame: KData, stopwatch: Stopwatch) -> CalibrationWindow:
    kdata = frame.at_rest()
    size = state.sampling.window_size(kdata, state.fov)
    return CalibrationWindow(state.history.add(kdata, size), kdata.n_readouts, stopwatch, frame if frame.bins else None)


def _is_scheduled(state: SeriesState) -> bool:
    """Whether the setting `learn` asks for a calibration on the next frame."""
    learn = state.settings.learn
    if isinstance(learn, int):
        return state.n_frames % learn == 0
    return learn == "each"


def _has_outgrown(state: SeriesState, window: CalibrationWindow) -> bool:
    """A short first frame had few readouts to calibrate on, so that is done again whenever they have doubled."""
    size = state.sampling.window_size(window.current, state.fov)
    was_short = state.calibrated_readouts < FULL_ENOUGH * size
    return was_short and window.kdata.n_readouts >= min(2 * state.calibrated_readouts, size)


def _fit(state: SeriesState, window: CalibrationWindow) -> PendingFrame:
    current_turn().before_fit()
    if any(estimator.keeps_calibration(window) for estimator in state.estimators):
        return PendingFrame(window, is_calibrated=True, needs_refit=False)
    kdata = window.kdata
    with window.stopwatch("coils"):
        state.coils = state.slice.shared_coils(kdata, state.sampling.virtual_coils(kdata, state.fov))
        state.survey = state.sampling.survey(kdata, state.coils, state.fov)
        state.coarse = state.sampling.coarse_grid(state.fov, state.survey.support)
    for estimator in state.estimators:
        estimator.fit(window)
    if window.is_consistent:
        current_turn().add_to_scan_girf(partial(_accumulate, state, window), state.checkpoint)
    return PendingFrame(window, is_calibrated=True, needs_refit=True)


def _accumulate(state: SeriesState, window: CalibrationWindow) -> None:
    first = max((index for index, estimator in enumerate(state.estimators) if estimator.supersedes), default=0)
    for estimator in state.estimators[first:]:
        estimator.accumulate(window)


def _refit(state: SeriesState, pending: PendingFrame) -> bool:
    """Returns False if the borrowed readouts saw another object."""
    window = pending.window
    state.calibrated_channels = len(window.kdata.samples)
    state.calibrated_readouts = window.kdata.n_readouts
    state.first_image = None
    if pending.needs_refit and window.is_consistent:
        for estimator in state.estimators:
            estimator.refit(window)
        _set_model(state, window.kdata, state.maps)
    window.steadied = None  # a second copy of the samples
    return window.is_consistent


def _set_model(state: SeriesState, kdata: KData, maps: CoilMaps) -> None:
    model = SenseModel(state.fov, state.grid, state.coils, maps, state.survey.noise)
    state.model = state.slice.with_shared_phase(kdata, model)
