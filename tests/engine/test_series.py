"""What a series carries forward, and when it learns anew."""

from dataclasses import replace

import numpy as np
import pytest

from support.arrays import DELAY, EDDY, error, oracle_error, perfect_error, series
from tmussels.engine.data import KData
from tmussels.engine.history import History
from tmussels.engine.kinds.radial import POOL
from tmussels.engine.results import Delay
from tmussels.simulator.gradients import Errors
from tmussels.simulator.phantoms import random_phantom
from tmussels.simulator.radial import RadialScan

SCAN = RadialScan(matrix=48, coils=4, spokes=55, frames=6, snr=40, moving=True, errors=replace(DELAY, drift=0.6))


def play(scan, **settings):
    running = series(scan, **settings)
    return [running.reconstruct(scan.acquire(frame)) for frame in range(scan.frames)]


@pytest.mark.parametrize(
    ("learn", "expected"), [("auto", [0]), ("first", [0]), ("each", [0, 1, 2, 3, 4, 5]), (4, [0, 4])]
)
def test_the_setting_says_which_frames_learn(learn, expected):
    results = play(SCAN, learn=learn)
    assert [frame for frame, result in enumerate(results) if result.diagnostics.learnt] == expected
    for frame, result in enumerate(results):
        source = frame if learn == "auto" else max(learnt for learnt in expected if learnt <= frame)
        assert result.diagnostics.delay.xx == pytest.approx(SCAN.errors.delay_at(SCAN.progress(source)).xx, abs=0.02)


@pytest.mark.parametrize("errors", [replace(EDDY, drift=0.6), replace(DELAY, jitter=0.2), Errors(drift=0.6)])
def test_every_frame_of_a_changing_series_is_right(errors):
    scan = replace(SCAN, errors=errors)
    for frame, result in enumerate(play(scan)):
        assert error(result.image, scan.truth(frame)) < 1.15 * oracle_error(scan, frame)


@pytest.mark.parametrize("spokes", [13, 55])
@pytest.mark.parametrize(
    "change",
    [{"phantom": random_phantom(0, 0.5, (-0.2, 0.2))}, {"errors": Errors(Delay(-2, 2, 0), third=(0.3, 0))}],
    ids=["the patient moves", "the errors jump"],
)
def test_it_learns_anew_when_the_data_stop_fitting(change, spokes):
    before = replace(SCAN, spokes=spokes, errors=DELAY, phantom=random_phantom(0, 0.5, (0.2, -0.2)))
    after, running = replace(before, **change), series(before)
    for frame in range(2):
        running.reconstruct(before.acquire(frame))
    result = running.reconstruct(after.acquire(2))
    assert result.diagnostics.learnt
    assert error(result.image, after.truth(2)) < 1.1 * error(
        series(after).reconstruct(after.acquire(2)).image, after.truth(2)
    )


def test_maps_from_a_faint_frame_are_not_kept_when_the_signal_returns():
    scan, running = replace(SCAN, errors=DELAY), series(SCAN)
    faint = replace(scan, snr=2).acquire(0)
    running.reconstruct(replace(faint, samples=faint.samples / 20))
    assert error(running.reconstruct(scan.acquire(1)).image, scan.truth(1)) < 1.1 * oracle_error(scan, 1)


def test_short_frames_borrow_spokes_for_the_maps_but_not_for_the_image():
    scan = replace(SCAN, spokes=13, frames=10, coils=8, errors=replace(EDDY, drift=0.5))
    results, truth = play(scan), scan.truth(9)
    last = results[-1]
    assert [frame for frame, result in enumerate(results) if result.diagnostics.learnt] == [
        0,
        1,
        3,
        7,
    ]  # as spokes double
    assert error(last.image, truth) < 1.1 * perfect_error(scan)
    assert last.diagnostics.spokes.shifts == pytest.approx(scan.shifts(9), abs=0.06)
    # Earlier spokes would show the marker where it used to be.
    moved = np.abs(truth) - np.abs(scan.truth(8))
    assert np.vdot(np.abs(last.image) - np.abs(scan.truth(8)), moved) / np.vdot(moved, moved) > 0.8


def test_history_holds_each_spoke_of_a_sliding_window_once():
    history, numbers = History(), np.arange(300.0)
    for start in range(0, 200, 5):
        window = numbers[start : start + 21]
        pool = history.add(
            KData(window[None, :, None], np.tile(window[:, None, None], 2), None, 16 * bool(start)), POOL
        )
        assert pool.samples.ravel().tolist() == pool.k[:, 0, 0].tolist() == numbers[: start + 21][-POOL:].tolist()


def test_brightness_follows_the_signal_and_not_the_learning():
    scan = replace(SCAN, errors=DELAY, moving=False)
    running, gains = series(scan, learn="each"), [1, 1, 0.2]
    frames = [KData(scan.acquire(n).samples * np.float32(gain), scan.k(n)) for n, gain in enumerate(gains)]
    levels = [np.linalg.norm(running.reconstruct(frame).image) for frame in frames]
    assert np.divide(levels, levels[0]) == pytest.approx(gains, rel=0.01)


def test_movement_among_borrowed_spokes_costs_no_low_rank_trial_until_the_pool_is_full():
    scan = replace(SCAN, spokes=17, errors=DELAY, snr=200)
    running, spot = series(scan), scan.subject.marker(1)
    samples = (scan.record(scan.subject.body + 3 * spot * (frame % 2), frame, 0, False) for frame in range(7))
    found = [running.reconstruct(KData(each, scan.k(frame))).diagnostics for frame, each in enumerate(samples)]
    assert ["lowrank" in each.timings for each in found if each.learnt] == [False, False, False, True]
