"""Each shot gets a smooth phase of its own, which must be taken out again."""

from dataclasses import replace

import numpy as np
import pytest

from support.arrays import DELAY, error, perfect_error, series
from tmussels.engine.algorithms.partial_fourier import restored
from tmussels.engine.data import EpiData
from tmussels.engine.estimators.shot_phase.grouping import shots_by_centres, shots_of_lines
from tmussels.engine.results import Delay
from tmussels.simulator.epi import EpiScan
from tmussels.simulator.gradients import Errors
from tmussels.simulator.noncartesian import PathScan
from tmussels.simulator.phantoms import random_phantom
from tmussels.simulator.radial import RadialScan

COMMON = {"matrix": 48, "coils": 6, "snr": 30, "shot_phase": 0.6}
EPI = EpiScan(**COMMON, shots=2, errors=Errors(Delay(1.2), phase=(0.4, 0)))
SCANS = {
    "golden angle": RadialScan(**COMMON, shots=3, spokes=90, errors=DELAY),
    "spiral": PathScan(**COMMON, shots=4),
    "EPI": EPI,
}


@pytest.mark.parametrize(
    "name",
    ["golden angle", pytest.param("spiral", marks=pytest.mark.slow), pytest.param("EPI", marks=pytest.mark.slow)],
)
def test_the_phases_go_with_no_counter_and_no_calibration(name):
    scan = SCANS[name]
    kdata = replace(scan.acquire(), shots=None)
    result = series(scan, kdata.kind).reconstruct(kdata)
    assert "lowrank" in result.diagnostics.applied
    assert np.array_equal(result.diagnostics.segments.index, scan.shot_of(len(kdata.k)))
    assert error(result.image, scan.truth()) < 1.5 * perfect_error(scan, kdata.kind)
    assert not result.diagnostics.warnings


@pytest.mark.slow
def test_arms_that_passed_for_one_shot_are_parted_again():
    scan = PathScan(**COMMON, spokes=6, shots=6)
    kdata = scan.acquire()
    # Give the last five arms one counter, and one phase at the centre of k-space.
    counter = np.array([0, 1, 1, 1, 1, 1])
    centres = kdata.samples[:, :, 0]
    centre_phases = np.angle(centres[:, 0].conj() @ centres)
    factors = np.exp(1j * (counter - centre_phases)).astype(np.complex64)
    kdata = replace(kdata, samples=kdata.samples * factors[:, None], shots=counter)
    assert np.array_equal(shots_by_centres(kdata.samples, kdata.k, counter)[0], counter)
    result = series(scan, "path").reconstruct(kdata)
    assert result.diagnostics.segments.index.tolist() == list(range(6))
    assert error(result.image, scan.truth()) < 1.5 * perfect_error(scan, "path")


@pytest.mark.parametrize(("phase", "brighter"), [(0.6, 1), (1.6, 3)])
@pytest.mark.slow
def test_diffusion_weighted_frames_follow_one_whose_shots_agree(phase, brighter):
    scan = replace(EPI, shots=3, frames=2, shot_phase=phase)
    running = series(scan, "epi")
    first = replace(scan, shot_phase=0, snr=scan.snr * brighter).acquire()
    assert "lowrank" not in running.reconstruct(replace(first, samples=first.samples * brighter)).diagnostics.applied
    result = running.reconstruct(scan.acquire(1))
    assert error(result.image, scan.truth(1)) < 1.5 * perfect_error(scan, "epi")
    assert not result.diagnostics.warnings


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_strong_phases_go_with_calibration_lines(seed):
    scan = replace(EPI, shots=4, shot_phase=1.8, calibration=24, navigators=3, seed=seed)
    result = series(scan, "epi").reconstruct(scan.acquire())
    assert error(result.image, scan.truth()) < 2 * perfect_error(scan, "epi")
    assert not result.diagnostics.warnings


@pytest.mark.slow
def test_a_body_that_the_shots_move_across_the_edge_is_put_back_with_a_warning():
    scan = replace(EPI, shot_phase=0.3, navigators=3)
    kdata = scan.acquire()
    kdata.samples[:, scan.shot_of(len(kdata.k)) == 1] *= -1
    result = series(scan, "epi").reconstruct(kdata)
    assert error(result.image, scan.truth()) < 1.5 * perfect_error(scan, "epi")
    assert any("the body may be shifted or folded" in warning for warning in result.diagnostics.warnings)


@pytest.mark.slow
def test_shots_that_see_different_bodies_get_a_warning():
    scan = replace(EPI, shot_phase=1, calibration=24, navigators=3, phantom=random_phantom(0, 0.7))
    kdata = scan.acquire()
    moved = replace(scan, phantom=random_phantom(0, 0.7, (0.03, 0))).acquire()
    later = scan.shot_of(len(kdata.k)) == 1
    kdata.samples[:, later] = moved.samples[:, later]
    warnings = series(scan, "epi").reconstruct(kdata).diagnostics.warnings
    assert any("no smooth phases were found" in warning for warning in warnings)


def test_a_counter_that_follows_the_lines_direction_names_no_shots():
    lines = EpiData.of(np.ones((1, 32, 4)), np.ones((32, 4)), np.arange(32.0))
    assert shots_of_lines(replace(lines, shots=np.arange(32) % 2)) is None
    assert shots_of_lines(replace(lines, shots=np.arange(32) // 16)).sum() == 16


def test_breathing_is_binned_by_its_phase():
    breath = np.sin(np.arange(200) / 9)
    shots, offsets = shots_by_centres(np.exp(1j * breath)[None, :, None], np.zeros((200, 1, 2)), None)
    assert np.angle(np.exp(1j * (offsets[shots] - breath - offsets[shots[0]]))).std() < 0.1


@pytest.mark.parametrize(("roughness", "left"), [(0, 0.9), (3, 1.001)])
def test_partial_fourier_is_restored_only_where_the_phase_is_smooth(roughness, left):
    truth = np.abs(EPI.truth()) * np.exp(1j * roughness * np.random.default_rng(0).normal(size=(48, 48)))
    cut = np.fft.ifft(np.fft.fft(truth, axis=0) * (np.fft.fftfreq(48, 1 / 48) >= -10)[:, None], axis=0)
    assert error(restored(cut, -10, 23), truth) < left * error(cut, truth)


def test_a_change_of_contrast_and_an_eddy_phase_name_no_shots():
    angles = np.arange(200) * 1.94
    recovery = np.linspace(0.2, 1, 200)
    k = np.stack([np.cos(angles), np.sin(angles)], 1)[:, None] * [[-1], [0], [1]]
    for centres in (np.array([recovery, recovery[::-1]]), np.exp(0.5j * np.cos([angles, angles]))):
        assert shots_by_centres(centres[..., None] * np.ones(3), k, None) is None


def test_a_small_step_is_found_beside_a_large_one():
    phases = np.repeat([0, 0.1, 1.5], 40) + np.random.default_rng(0).normal(0, 0.005, 120)
    shots, _ = shots_by_centres(np.exp(1j * phases)[None, :, None], np.zeros((120, 1, 2)), None)
    assert np.array_equal(shots, np.arange(120) // 40)
