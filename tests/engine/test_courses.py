"""A signal that changes from readout to readout is the patient's: it is not taken for an error, and stays."""

from dataclasses import astuple, replace

import numpy as np
import pytest

from support.arrays import DELAY, distance, error, series
from tmussels.engine.estimators.courses import find_courses, is_linear_order, passes_through_zero
from tmussels.engine.estimators.shot_phase.grouping import shots_by_centres
from tmussels.engine.estimators.significance import Candidate, accept, enough_folds, errors_by_block
from tmussels.engine.operators.grid import Grid
from tmussels.engine.operators.radial import RadialTrajectory
from tmussels.simulator.gradients import Errors
from tmussels.simulator.radial import RadialScan

SCAN = RadialScan(matrix=48, coils=4, spokes=151, snr=40, errors=DELAY)
COURSES = {  # of the left and the right half of the body, from the time 0 to 1
    "recovery": lambda time: 0.5 - 1.5 * np.exp(-time / np.c_[[0.25, 0.6]]),
    "bolus": lambda time: np.array([3 - 2 * np.exp(-5 * np.maximum(time - 0.25, 0)), np.ones_like(time)]),
    "fading": lambda time: np.exp(-np.array([time, time])),
}


def changing(scan, name, frame=0):
    """One frame of a body whose halves follow their own courses, and the mean image over its spokes."""
    time = (frame + np.arange(scan.spokes) / scan.spokes) / scan.frames
    body = scan.magnetisation(frame, 0)
    is_left = scan.subject.positions < 0
    samples = scan.noise(scan.k().shape[:2], 0, frame)
    mean = 0
    for half, course in zip((body * is_left, body * ~is_left), COURSES[name](time), strict=True):
        samples = samples + scan.record(half, frame, 0, False) * course[:, None]
        mean = mean + half * course.mean()
    return replace(scan.acquire(frame), samples=samples.astype(np.complex64)), scan.subject.resolved(mean, True)


@pytest.mark.parametrize("ordering", ["golden", "tiny5"])
@pytest.mark.parametrize("name", ["recovery", "bolus"])
@pytest.mark.slow
def test_the_delay_is_found_beside_a_change_of_contrast_which_stays_in_the_readouts(name, ordering):
    scan = replace(SCAN, ordering=ordering)
    diagnostics, correction = series(scan).corrected(changing(scan, name)[0])
    assert diagnostics.applied == ("align",)
    assert np.abs(diagnostics.spokes.shifts - scan.shifts()).max() < 0.03
    assert np.abs(correction.factors - 1).max() < 0.03


@pytest.mark.parametrize("ordering", ["golden", "uniform180"])
@pytest.mark.slow
def test_a_recovery_on_perfect_gradients_is_left_alone(ordering):
    scan = replace(SCAN, ordering=ordering, errors=Errors())
    result = series(scan, uncorrected=True).reconstruct(changing(scan, "recovery")[0])
    assert result.diagnostics.applied == ()
    assert distance(result.image, result.uncorrected) < 1e-3


@pytest.mark.parametrize(("name", "ordering"), [("bolus", "golden"), ("fading", "golden"), ("fading", "uniform180")])
@pytest.mark.slow
def test_the_image_is_the_mean_over_the_spokes(name, ordering):
    scan = replace(SCAN, ordering=ordering)
    kdata, mean = changing(scan, name)
    result = series(scan).reconstruct(kdata)
    assert astuple(result.diagnostics.delay) == pytest.approx(astuple(DELAY.delay), abs=0.03)
    assert error(result.image, mean) < 0.04


@pytest.mark.slow
def test_short_frames_keep_the_delay_and_their_sign_through_a_recovery():
    scan = replace(SCAN, spokes=21, frames=8)
    running = series(scan)
    for frame in range(scan.frames):
        diagnostics, correction = running.corrected(changing(scan, "recovery", frame)[0])
        assert astuple(diagnostics.delay) == pytest.approx(astuple(DELAY.delay), abs=0.1)
        assert np.abs(correction.factors - 1).max() < 0.1


@pytest.mark.slow
def test_shots_leave_the_phase_that_they_share_in_the_image():
    scan = replace(SCAN, coils=6, spokes=90, shots=3, shot_phase=0.6)
    running = series(scan)
    phase_maps = running.calibrated(scan.acquire()).calibration.phase_maps
    grid = running.state.coarse
    shared = phase_maps.of_each_readout(grid).maps.mean(0)
    weights = running.state.maps.brightness(grid) ** 2
    assert np.sqrt(np.average(np.angle(shared) ** 2, weights=weights)) < 0.08


def test_the_courses_span_those_of_the_tissues_and_a_steady_body_has_none():
    spokes = RadialTrajectory.of(SCAN.k())
    courses = find_courses(changing(SCAN, "recovery")[0].samples, spokes, SCAN.shifts())[:, :2]
    true = COURSES["recovery"](np.arange(SCAN.spokes) / SCAN.spokes).T
    assert distance(courses @ np.linalg.lstsq(courses, true, rcond=None)[0], true) < 0.03
    assert find_courses(SCAN.acquire().samples, spokes, SCAN.shifts()) is None


@pytest.mark.parametrize("ordering", ["uniform180", "uniform360", "golden", "tiny7"])
def test_only_uniform_orders_count_as_linear(ordering):
    assert is_linear_order(replace(SCAN, ordering=ordering).angles()) == ordering.startswith("uniform")


def test_a_sign_that_changes_through_zero_names_no_shots_and_one_that_jumps_does():
    recovery = 1 - 2 * np.exp(-np.arange(24) / 10)
    k = np.zeros((24, 1, 2))
    assert passes_through_zero(recovery[:, None] + 0j)
    assert shots_by_centres(recovery[None, :, None] + 0j, k, None) is None
    shots, _ = shots_by_centres(np.exp(3j * (recovery > 0))[None, :, None], k, None)
    assert np.array_equal(shots, recovery > 0)


def test_a_third_harmonic_of_the_golden_angle_is_not_taken_for_breathing():
    angles = SCAN.angles()
    k = np.stack([np.cos(angles), np.sin(angles)], 1)[:, None] * [[-1], [0], [1]]
    assert shots_by_centres(np.exp(0.2j * np.cos(3 * angles))[None, :, None] * np.ones(3), k, None) is None


def test_a_gain_in_one_block_is_not_accepted_and_the_same_gain_in_all_is():
    before = errors_by_block(np.ones((2, 8, 32)), np.ones((8, 32)))
    assert before.tolist() == [8] * 64
    assert accept(Candidate.of_errors(before, 0.99 * before, 0.005))
    assert not accept(Candidate.of_errors(before, before - 0.01 * before.sum() * (np.arange(64) == 0), 0.005))


@pytest.mark.parametrize(("n_readouts", "n_folds"), [(6, 6), (70, 1)])
def test_few_readouts_are_each_held_out_in_turn(n_readouts, n_folds):
    folds = enough_folds(np.zeros((n_readouts, 32, 2)), Grid((8, 8), (1, 1)), 7)
    assert len(folds) == n_folds
    assert np.sum(folds, 0).max() == 1
