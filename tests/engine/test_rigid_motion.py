"""A rigid body that moves gets its poses. Nothing else does."""

from dataclasses import replace

import numpy as np
import pytest

from support.arrays import DELAY, distance, error, series
from tmussels import estimate_errors
from tmussels.engine.data import ImageSize
from tmussels.engine.estimators.rigid_motion import runs
from tmussels.engine.estimators.rigid_motion.score_test import signs_of_movement
from tmussels.engine.estimators.rigid_motion.spokes import Spokes, are_straight, travel_directions
from tmussels.engine.estimators.rigid_motion.total_variation import smoothed_step
from tmussels.engine.operators.poses import Poses
from tmussels.engine.results import Delay
from tmussels.engine.series import Series
from tmussels.settings import Settings
from tmussels.simulator.gradients import Errors
from tmussels.simulator.noncartesian import PathScan
from tmussels.simulator.radial import RadialScan, StackScan
from tmussels.stream.readouts.corrections import omission_warnings

STILL = RadialScan(matrix=48, coils=3, spokes=120, errors=replace(DELAY, phase=(0.4, -0.3)))
MOVING = replace(STILL, head_movement=1.5)


def spokes_of(kdata):
    return Spokes(kdata.samples, kdata.k, travel_directions(kdata.k), np.arange(kdata.n_readouts))


def signs_of(kdata):
    return signs_of_movement(spokes_of(kdata), 0.45, STILL.coils * STILL.noise_level**2)


def assert_true_poses(motion, scan):
    course = scan.head_course()
    angles = np.degrees(course.rotations[:, -motion.rotations.shape[1] :])
    assert np.abs(motion.translations - course.translations * scan.matrix).mean() < 0.05
    assert np.abs(motion.rotations - angles).mean() < 0.2


@pytest.mark.parametrize("n_axes", [2, 3])
def test_poses_undo_the_movement_of_a_point(n_axes):
    rng = np.random.default_rng(0)
    k = rng.normal(0, 5, (1, 20, n_axes)).astype(np.float32)
    shift = np.array([0.1, -0.2, 0.05])[:n_axes]
    poses = Poses(shift[None], np.array([[0, 0, np.pi / 2]])[:, 6 - 2 * n_axes :])
    at_rest = np.array([0.3, 0, 0.1])[:n_axes]
    moved = np.array([0, 0.3, 0.1])[:n_axes] + shift  # a quarter turn about z takes x to y

    body_k, factors = poses.to_body(k)
    assert np.allclose(np.exp(-2j * np.pi * k @ moved) * factors, np.exp(-2j * np.pi * body_k @ at_rest), atol=1e-4)
    fixed_k, inverse_factors = poses.to_scanner(body_k)
    assert np.allclose(fixed_k, k, atol=1e-4)
    assert np.allclose(factors * inverse_factors, 1, atol=1e-4)


def test_the_prior_smooths_noise_and_keeps_a_jump():
    truth = np.repeat([[0.0], [0.02]], 50, axis=0)
    measured = truth + np.random.default_rng(0).normal(0, 1e-3, truth.shape)
    hessians = np.full((100, 1, 1), 1e6)
    poses = measured
    for _ in range(10):
        poses = smoothed_step(poses, hessians, 1e6 * (measured - poses), creep=5e-4)
    assert np.std(poses - truth) < 0.7e-3
    assert poses[50, 0] - poses[49, 0] > 0.005


@pytest.mark.parametrize(
    ("extra", "expected"),
    [
        (lambda time: 100.0 * ((time >= 40) & (time < 55)), [range(40, 55)]),
        (lambda time: 100.0 * (time >= 110), []),
        (lambda time: 100.0 * (time == 40), []),
        (lambda time: 100.0 * ((time >= 60) & (time < 110)), []),
        (lambda time: 1e4 * np.exp(-time / 3), []),
        (lambda time: 1e4 * (time >= 40) * np.exp(-np.abs(time - 40) / 2), []),
    ],
    ids=["a run", "the end", "one readout", "too long", "a recovery", "a bolus"],
)
def test_only_abrupt_runs_count_as_spoilt(extra, expected):
    misfits = np.random.default_rng(0).uniform(0.7, 1.3, 120) + extra(np.arange(120))
    assert runs.spoilt_runs(misfits) == expected


def test_the_quick_test_measures_a_small_movement():
    scan = replace(MOVING, head_movement=0.5)
    course = scan.head_course()
    size = np.sqrt((course.translations**2).sum(1).mean() + (course.rotations**2).sum(1).mean() / 9)
    signs = signs_of(scan.acquire())
    assert signs.rigid_share > 0.6
    assert signs.displacement == pytest.approx(size, rel=0.3)


@pytest.mark.parametrize(
    "change",
    [{}, {"errors": Errors(jitter=0.3)}, {"errors": replace(DELAY, field=0.8)}],
    ids=["delay", "jitter", "eddy field"],
)
def test_the_quick_test_sees_no_pose_in_other_errors(change):
    signs = signs_of(replace(STILL, **change).acquire())
    assert signs.rigid_share < 0.2
    assert not signs.has_spoilt_runs


def test_the_quick_test_sees_no_pose_in_a_recovery():
    kdata = STILL.acquire()
    recovery = 1 - 2 * np.exp(-np.arange(120, dtype=np.float32) / 30)
    signs = signs_of(replace(kdata, samples=kdata.samples * recovery[:, None]))
    assert signs.rigid_share < 0.2
    assert not signs.has_spoilt_runs


def test_which_readouts_can_get_poses():
    assert spokes_of(STILL.acquire()).are_interleaved()
    assert not spokes_of(replace(STILL, ordering="uniform360").acquire()).are_interleaved()
    assert not spokes_of(replace(STILL, echo=0).acquire()).are_whole(3)
    assert are_straight(STILL.k())
    assert not are_straight(PathScan(path="spiral", matrix=48).k())


@pytest.mark.slow
def test_a_still_body_is_not_fitted():
    kdata = STILL.acquire()
    result = series(STILL, method="align").reconstruct(kdata)
    assert "motion" not in result.diagnostics.timings
    assert np.array_equal(result.image, series(STILL, method="align", motion="off").reconstruct(kdata).image)


@pytest.mark.slow
def test_a_moving_head_in_a_slice():
    result = series(MOVING, method="align").reconstruct(MOVING.acquire())
    found = result.diagnostics
    assert_true_poses(found.motion, MOVING)
    assert (found.delay.xx, found.delay.yy, found.delay.xy) == pytest.approx((1.3, -0.7, 0.3), abs=0.02)
    assert not found.warnings
    at_rest = series(STILL, method="align").reconstruct(STILL.acquire())
    assert error(result.image, STILL.truth()) < 1.3 * error(at_rest.image, STILL.truth())


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [{"spokes": 48}, {"head_movement": 6}, {"errors": Errors(Delay(3.5, -3, 0.5), phase=(2, -1.5))}],
    ids=["few spokes", "a large movement", "large gradient errors"],
)
def test_harder_scans_get_their_poses(change):
    scan = replace(MOVING, **change)
    assert_true_poses(series(scan, method="align").calibrated(scan.acquire()).diagnostics.motion, scan)


@pytest.mark.slow
def test_a_moving_head_in_a_volume():
    errors = Errors(Delay(0.8, -0.4, 0.1, zz=0.5))
    protocol = {"matrix": 20, "coils": 2, "spokes": 600, "ordering": "golden", "head_movement": 0.8}
    scan = PathScan(path="spokes", dimensions=3, errors=errors, **protocol)
    result = Series("volume", ImageSize(scan.shape), Settings()).reconstruct(scan.acquire())
    found = result.diagnostics
    assert np.abs(found.motion.translations - scan.head_course().translations * 20).mean() < 0.05
    assert (found.delay.xx, found.delay.yy, found.delay.zz) == pytest.approx((0.8, -0.4, 0.5), abs=0.05)
    perfect = Series("volume", ImageSize(scan.shape), Settings(method="none")).reconstruct(scan.acquire(perfect=True))
    assert error(result.image, scan.truth()) < 1.4 * error(perfect.image, scan.truth())


@pytest.mark.slow
def test_a_spoilt_run_is_left_out_and_named():
    kdata = STILL.acquire()
    kdata.samples[:, 50:62] = replace(STILL, shots=40, shot_phase=1.5).acquire().samples[:, 50:62]
    result = series(STILL, method="align").reconstruct(kdata)
    found = result.diagnostics
    assert found.motion.left_out == (range(50, 62),)
    assert found.motion.translations is None
    assert "readouts 50 to 61" in found.warnings[0]
    at_rest = series(STILL, method="align").reconstruct(STILL.acquire())
    assert error(result.image, STILL.truth()) < 1.3 * error(at_rest.image, STILL.truth())


@pytest.mark.slow
def test_an_organ_that_slides_gets_no_pose():
    kdata = STILL.acquire()
    body = STILL.magnetisation(0, 0)
    x, y = np.meshgrid(STILL.subject.positions, STILL.subject.positions)
    slid = np.where(np.hypot(x, y) < 0.25, np.roll(body, 3, 0), body)
    kdata.samples[:, 60:] += STILL.record(slid - body, 0, 0, False)[:, 60:]
    assert series(STILL, method="align").calibrated(kdata).diagnostics.motion is None


@pytest.mark.slow
def test_the_phases_of_shots_get_no_pose():
    scan = replace(STILL, shots=4, shot_phase=0.6)
    found = series(scan, method="align").calibrated(scan.acquire()).diagnostics
    assert found.motion is None
    assert not found.warnings


@pytest.mark.slow
@pytest.mark.parametrize("motion", ["auto", "rigid"])
def test_readouts_hold_poses_only_if_asked(motion):
    kdata = MOVING.acquire()
    diagnostics, correction = series(MOVING, method="align", motion=motion).corrected(kdata)
    body = STILL.magnetisation(0, 0)
    if motion == "rigid":
        expected = STILL.subject.signal(body, correction.k)
    else:
        assert np.abs(correction.k - MOVING.true_k()).max() < 0.02
        expected = MOVING.head_course().signal(lambda k: STILL.subject.signal(body, k), correction.k, np.arange(120))
    assert distance(kdata.samples * correction.factors, expected) < 0.05
    assert any("motion=rigid" in text for text in omission_warnings(diagnostics)) == (motion == "auto")


@pytest.mark.slow
def test_estimate_errors_leaves_the_poses_in():
    kdata = MOVING.acquire()
    estimate = estimate_errors(kdata.samples, kdata.k[..., ::-1], (48, 48), method="align")
    assert np.abs(estimate.coord[..., ::-1] - MOVING.true_k()).max() < 0.02
    assert not estimate.complete
    with_poses = estimate_errors(kdata.samples, kdata.k[..., ::-1], (48, 48), method="align", motion="rigid")
    assert with_poses.complete
    assert np.abs(with_poses.coord - estimate.coord).max() > 0.1


@pytest.mark.slow
@pytest.mark.parametrize("learn", ["auto", "first"])
def test_each_frame_of_a_series_has_its_own_poses(learn):
    frames = series(STILL, method="align", learn=learn)
    for number, scan in enumerate([MOVING, STILL, MOVING]):
        result = frames.reconstruct(scan.acquire(number))
        assert ("motion" in result.diagnostics.applied) == (scan is MOVING)
        assert result.diagnostics.delay.xx == pytest.approx(1.3, abs=0.02)


@pytest.mark.slow
def test_switched_off_the_movement_gets_a_warning_that_names_the_setting():
    found = series(MOVING, method="align", motion="off").reconstruct(MOVING.acquire()).diagnostics
    assert found.motion is None
    assert found.warnings[0].endswith("the subject moved during the frame: try motion=auto")


def shifted_from(kdata, first, pixels, last=None):
    samples = kdata.samples.copy()
    samples[:, first:last] *= np.exp(-2j * np.pi * kdata.k[first:last] @ (np.array([0.8, 0.6]) * pixels / 32))
    return replace(kdata, samples=samples)


@pytest.mark.parametrize(
    ("protocol", "pixels"),
    [
        ({"path": "ute", "ordering": "uniform360"}, 1),
        ({"path": "ute", "ordering": "golden"}, 3),
        ({"path": "spiral", "spokes": 16}, 3),
        ({"path": "spiral", "spokes": 64, "arms": 12, "ordering": "golden"}, 1),
    ],
    ids=["linear UTE", "golden UTE", "linear spiral", "golden spiral"],
)
def test_readouts_that_get_no_poses_name_a_movement_and_nothing_else(protocol, pixels):
    scan = PathScan(matrix=32, coils=3, **protocol)
    still = scan.acquire()
    first = still.n_readouts * 3 // 5
    gains = np.where(np.arange(still.n_readouts) < first, 1, np.complex64(0.6j))[:, None]

    def is_said_to_move(kdata):
        found = series(scan, "path", method="align").calibrated(kdata).diagnostics
        return any("the subject moved" in warning for warning in found.warnings)

    assert is_said_to_move(shifted_from(still, first, pixels))
    one_odd_readout = shifted_from(still, 4, pixels, last=5)
    assert not is_said_to_move(replace(still, samples=one_odd_readout.samples * gains))


@pytest.mark.slow
def test_a_stack_gets_a_warning_in_place_of_poses():
    scan = StackScan(matrix=48, coils=3, spokes=120, slices=2, errors=DELAY, head_movement=1, partitions_first=True)
    for result in series(scan, "stack", method="align").images(scan.acquire()):
        assert result.diagnostics.motion is None
        assert "the subject moved" in result.diagnostics.warnings[0]
