"""Waveforms, gradient systems and solids, against sums and filters that are worked out another way."""

from dataclasses import replace

import numpy as np
import pytest

from tmussels.engine.results import Delay
from tmussels.simulator.geometry import OBLIQUE
from tmussels.simulator.gradients import Errors
from tmussels.simulator.hardware import Axis, GradientSystem, random_system
from tmussels.simulator.mrd_stream import Simulation
from tmussels.simulator.noncartesian import PathScan
from tmussels.simulator.radial import RadialScan
from tmussels.simulator.solids import random_solid

SMALL = {"matrix": 16, "coils": 2, "snr": np.inf, "spokes": 5}
PATHS = [(2, "spokes"), (2, "ute"), (2, "spiral"), (2, "spiral-in"), (3, "spokes"), (3, "ute"), (3, "cones")]


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def summed(seen, k, matrix):
    """Samples [coil, readout, sample] of coil images [coil, [z,] y, x]."""
    r = (np.arange(seen.shape[-1]) - seen.shape[-1] // 2) / matrix
    waves = np.exp(-2j * np.pi * k.reshape(-1, k.shape[-1]).T[:, :, None] * r)
    formula = "cyx,sx,sy->cs" if len(waves) == 2 else "czyx,sx,sy,sz->cs"
    return np.einsum(formula, seen, *waves, optimize=True).reshape(len(seen), *k.shape[:2])


@pytest.mark.parametrize(
    ("dimensions", "path"), [case if case[0] == 2 else pytest.param(*case, marks=pytest.mark.slow) for case in PATHS]
)
def test_truth_maps_and_the_true_path_explain_the_samples(dimensions, path):
    scan = PathScan(
        **{**SMALL, "matrix": 32}, dimensions=dimensions, path=path, system=random_system(1), geometry=OBLIQUE
    )
    frame = scan.acquire()
    seen = scan.maps() * scan.truth()
    expected = summed(seen, scan.true_k(), 32) * np.exp(1j * scan.true_phase())
    inside = np.linalg.norm(scan.true_k(), axis=-1) < 14
    assert distance(frame.samples[:, inside], expected[:, inside]) < 0.01
    assert distance(scan.acquire(perfect=True).samples[:, inside], summed(seen, frame.k, 32)[:, inside]) < 0.01
    assert distance(scan.acquire(perfect=True).samples, frame.samples) > 0.03
    assert 15 < np.linalg.norm(frame.k, axis=-1).max() <= 16.001
    assert frame.dwell == 2.5


@pytest.mark.parametrize(("dimensions", "path"), PATHS)
def test_waveforms_keep_to_the_strength_and_the_slew_rate(dimensions, path):
    scan = PathScan(matrix=48, dimensions=dimensions, path=path, dwell=4, ramp=80, thinning=3)
    moves = np.diff(scan.waveform.k[::16, :2], axis=0, prepend=0)
    assert 0.49 < np.linalg.norm(moves, axis=1).max() < 0.501
    assert np.linalg.norm(np.diff(moves, axis=0), axis=1).max() < 1.05 * 0.5 * 4 / 80
    assert np.linalg.norm(scan.k()[0, scan.centre_sample]) < 1e-6
    np.testing.assert_allclose(scan.true_k(), scan.k(), atol=1e-6)


@pytest.mark.parametrize("path", ["spokes", "ute", "spiral-in"])
def test_the_girf_predicts_what_is_played_on_a_tilted_slice(path):
    scan = PathScan(matrix=32, spokes=3, path=path, system=random_system(3, wear=2), geometry=OBLIQUE)
    girf = scan.system.girf(highest=3.2e6, step=25)
    waveform = scan.waveform
    directions = OBLIQUE.directions[:2]
    size = round(1e6 / 25 / waveform.raster)
    wanted = np.diff(waveform.k, axis=0, prepend=0) @ scan.rotations()[1].T @ directions
    reached = np.fft.irfft(np.fft.rfft(wanted.T, size) * girf.response, size)
    k = np.cumsum(np.roll(reached, 100, axis=1), axis=1)[:, 100 : 100 + len(wanted)]
    assert abs(scan.true_k() - scan.k()).max() > 0.2
    np.testing.assert_allclose(waveform.sampled(k.T) @ directions.T, scan.true_k()[1], atol=2e-3)


def test_a_late_system_is_a_negative_delay_in_samples():
    late = PathScan(path="spiral", system=GradientSystem(Axis(5.0), Axis(2.5)))
    np.testing.assert_allclose(late.true_k()[:, 2:, 0], late.k()[:, :-2, 0], atol=1e-6)
    np.testing.assert_allclose(PathScan(path="spiral", errors=Errors(Delay(-2, -1))).true_k(), late.true_k(), atol=1e-6)
    errors = Errors(Delay(1.2, -0.5, 0.4), phase=(0.3, -0.2))
    plain = RadialScan(**SMALL, errors=errors).acquire()
    played = PathScan(**SMALL, path="spokes", ordering="golden", errors=errors).acquire()
    assert distance(played.samples, plain.samples) < 1e-4


def test_a_b0_eddy_current_settles_on_a_flat_top():
    scan = PathScan(path="ute", ramp=10, system=GradientSystem(Axis(b0=((0.02, 15),))))
    assert scan.true_phase()[0, -1] == pytest.approx(0.02 * 15 * 0.5 / 2.5, rel=1e-3)


def test_a_dead_time_leaves_a_hole_and_frames_turn():
    assert np.linalg.norm(PathScan(ramp=10, dead_time=15).k()[:, 0], axis=1) == pytest.approx(2)
    scan = PathScan(path="spiral", turning=True)
    first, second = (scan.k(frame)[0, -1] @ (1, 1j) for frame in (0, 1))
    assert np.degrees(np.angle(second / first)) == pytest.approx(137.508, abs=1e-3)


def test_a_solid_is_its_ellipsoids_and_the_coils_vary_along_z():
    scan = PathScan(dimensions=3, matrix=32, solid=random_solid(2))
    z, y, x = (np.indices((32,) * 3) - 16) / 32
    drawn = sum(
        part.value * (np.linalg.norm((np.stack([x, y, z], -1) - part.centre) @ np.linalg.inv(part.axes), axis=-1) < 1)
        for part in scan.solid.marked(0).parts
    )
    assert distance(abs(scan.truth()), drawn) < 0.25
    assert all(distance(abs(np.flip(scan.truth(), axis)), drawn) > 0.3 for axis in range(3))
    assert abs(scan.maps()[0, 26, 16, 16]) > 1.5 * abs(scan.maps()[0, 6, 16, 16])


def test_a_volume_is_sent_with_three_columns_and_its_dwell_time():
    scan = PathScan(**{**SMALL, "spokes": 300}, dimensions=3, dwell=4, system=random_system(0))
    simulation = Simulation(scan, OBLIQUE)
    readouts = list(simulation.readouts())
    frame = replace(scan, geometry=OBLIQUE).acquire()
    assert np.array_equal(np.stack([readout.data for readout in readouts], 1), frame.samples)
    np.testing.assert_allclose([readout.traj for readout in readouts], frame.k / 16, atol=1e-7)
    assert (readouts[0].head["trajectory_dimensions"], readouts[0].head["sample_time_us"]) == (3, 4)
    assert simulation.xml.count("<z>16</z>") == 2
