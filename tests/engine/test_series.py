"""What a series carries forward, and when it is calibrated again."""

from dataclasses import replace

import numpy as np
import pytest

from support.arrays import DELAY, EDDY, error, oracle_error, perfect_error, series
from tmussels.engine.data import KData
from tmussels.engine.results import Delay
from tmussels.engine.sampling.radial import WINDOW_SPOKES
from tmussels.engine.state import ReadoutHistory
from tmussels.simulator.gradients import Errors
from tmussels.simulator.phantoms import random_phantom
from tmussels.simulator.radial import RadialScan

SCAN = RadialScan(matrix=48, coils=4, spokes=55, frames=6, snr=40, moving=True, errors=replace(DELAY, drift=0.6))


def play(scan, **settings):
    running = series(scan, **settings)
    return [running.reconstruct(scan.acquire(frame)) for frame in range(scan.frames)]


def calibrated_frames(results):
    return [frame for frame, result in enumerate(results) if result.diagnostics.learnt]


@pytest.mark.parametrize(
    ("learn", "expected"), [("auto", [0]), ("first", [0]), ("each", [0, 1, 2, 3, 4, 5]), (4, [0, 4])]
)
def test_the_setting_says_which_frames_learn(learn, expected):
    results = play(SCAN, learn=learn)
    assert calibrated_frames(results) == expected
    for frame, result in enumerate(results):
        source = frame if learn == "auto" else max(learnt for learnt in expected if learnt <= frame)
        assert result.diagnostics.delay.xx == pytest.approx(SCAN.errors.delay_at(SCAN.progress(source)).xx, abs=0.02)


@pytest.mark.parametrize(
    "errors",
    [
        replace(EDDY, drift=0.6),
        pytest.param(replace(DELAY, jitter=0.2), marks=pytest.mark.slow),
        pytest.param(Errors(drift=0.6), marks=pytest.mark.slow),
    ],
)
def test_every_frame_of_a_changing_series_is_right(errors):
    scan = replace(SCAN, errors=errors)
    for frame, result in enumerate(play(scan)):
        assert error(result.image, scan.truth(frame)) < 1.15 * oracle_error(scan, frame)


@pytest.mark.parametrize("spokes", [13, pytest.param(55, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "change",
    [{"phantom": random_phantom(0, 0.5, (-0.2, 0.2))}, {"errors": Errors(Delay(-2, 2, 0), third=(0.3, 0))}],
    ids=["the patient moves", "the errors jump"],
)
def test_a_series_is_calibrated_again_when_the_data_stop_fitting(change, spokes):
    before = replace(SCAN, spokes=spokes, errors=DELAY, phantom=random_phantom(0, 0.5, (0.2, -0.2)))
    after = replace(before, **change)
    running = series(before)
    for frame in range(2):
        running.reconstruct(before.acquire(frame))
    result = running.reconstruct(after.acquire(2))
    assert result.diagnostics.learnt
    fresh = series(after).reconstruct(after.acquire(2))
    assert error(result.image, after.truth(2)) < 1.1 * error(fresh.image, after.truth(2))


def test_maps_from_a_faint_frame_are_not_kept_when_the_signal_returns():
    scan = replace(SCAN, errors=DELAY)
    running = series(scan)
    faint = replace(scan, snr=2).acquire(0)
    running.reconstruct(replace(faint, samples=faint.samples / 20))
    assert error(running.reconstruct(scan.acquire(1)).image, scan.truth(1)) < 1.1 * oracle_error(scan, 1)


def test_short_frames_borrow_spokes_for_the_maps_but_not_for_the_image():
    scan = replace(SCAN, spokes=13, frames=10, coils=8, errors=replace(EDDY, drift=0.5))
    results = play(scan)
    truth = scan.truth(9)
    last = results[-1]
    assert calibrated_frames(results) == [0, 1, 3, 7]  # each time that the spokes have doubled
    assert error(last.image, truth) < 1.1 * perfect_error(scan)
    assert last.diagnostics.spokes.shifts == pytest.approx(scan.shifts(9), abs=0.06)
    # Earlier spokes would show the marker where it used to be.
    moved = np.abs(truth) - np.abs(scan.truth(8))
    assert np.vdot(np.abs(last.image) - np.abs(scan.truth(8)), moved) / np.vdot(moved, moved) > 0.8


def test_history_holds_each_spoke_of_a_sliding_window_once():
    history = ReadoutHistory()
    numbers = np.arange(300.0)
    for start in range(0, 200, 5):
        spokes = numbers[start : start + 21]
        kdata = KData(spokes[None, :, None], np.tile(spokes[:, None, None], 2), repeated=16 if start else 0)
        window = history.add(kdata, WINDOW_SPOKES)
        expected = numbers[: start + 21][-WINDOW_SPOKES:].tolist()
        assert window.samples.ravel().tolist() == expected
        assert window.k[:, 0, 0].tolist() == expected


def test_brightness_follows_the_signal_and_not_the_learning():
    scan = replace(SCAN, errors=DELAY, moving=False)
    running = series(scan, learn="each")
    gains = [1, 1, 0.2]
    frames = [KData(scan.acquire(n).samples * np.float32(gain), scan.k(n)) for n, gain in enumerate(gains)]
    levels = [np.linalg.norm(running.reconstruct(frame).image) for frame in frames]
    assert np.divide(levels, levels[0]) == pytest.approx(gains, rel=0.01)


def test_movement_among_borrowed_spokes_costs_no_low_rank_trial_until_the_window_is_full():
    scan = replace(SCAN, spokes=17, errors=DELAY, snr=200)
    running = series(scan)
    spot = scan.subject.marker(1)
    samples = (scan.record(scan.subject.body + 3 * spot * (frame % 2), frame, 0, False) for frame in range(7))
    found = [running.reconstruct(KData(each, scan.k(frame))).diagnostics for frame, each in enumerate(samples)]
    assert ["lowrank" in each.timings for each in found if each.learnt] == [False, False, False, True]
