"""The array layer against the signal equation, summed directly."""

from dataclasses import replace

import numpy as np
import pytest

from tmussels.engine.results import Delay
from tmussels.exceptions import InputError
from tmussels.simulator.epi import EpiScan
from tmussels.simulator.gradients import Errors
from tmussels.simulator.phantoms import random_phantom
from tmussels.simulator.radial import RadialScan, StackScan

SMALL = {"matrix": 24, "coils": 2, "snr": np.inf}


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def direct_sum(scan, k, phase=0.0, slice=0):
    """Samples [coil, sample] of one readout, with `phase` [y, x] on the object."""
    from sigpy.mri import birdcage_maps

    r = scan.subject.positions
    seen = birdcage_maps((scan.coils, len(r), len(r))) * scan.magnetisation(0, slice) * np.exp(1j * phase)
    along_x, along_y = np.exp(-2j * np.pi * k.T[:, :, None] * r)
    return np.einsum("cyx,sy,sx->cs", seen, along_y, along_x) * ((r[1] - r[0]) * scan.matrix) ** 2


@pytest.mark.parametrize("oversampling", [1, 2])
def test_spokes_follow_the_signal_equation_with_every_error(oversampling):
    errors = Errors(Delay(1.4, -0.6, 0.4), phase=(0.5, -0.3), third=(0.2, 0), sectors=((0.3, 0), (0, -0.4)), field=1.5)
    scan = RadialScan(**SMALL, spokes=7, errors=errors, oversampling=oversampling, phantom=random_phantom(1, size=1.4))
    frame = scan.acquire()
    x, y = np.meshgrid(*[2 * scan.subject.positions] * 2)
    for spoke, a in enumerate(np.radians(111.2461179750) * np.arange(7)):
        n = np.array([np.cos(a), np.sin(a)])
        shift = np.array([[1.4, 0.4], [0.4, -0.6]]) @ n + 0.2 * np.array([np.cos(3 * a), np.sin(3 * a)])
        shift += (0.3, 0) if a % np.pi < np.pi / 2 else (0, -0.4)
        phase = n @ (0.5, -0.3) + 1.5 * (n[0] * (x * x - y * y) + n[1] * 2 * x * y)
        k = np.outer(np.arange(-12, 12, 1 / oversampling), n)
        np.testing.assert_allclose(frame.k[spoke], k, atol=1e-6)
        assert distance(frame.samples[:, spoke], direct_sum(scan, k + shift / oversampling, phase)) < 1e-3


@pytest.mark.parametrize(("matrix", "size"), [(32, 0.8), (33, 0.8), (32, 1.5)])
def test_truth_and_maps_explain_the_perfect_samples(matrix, size):
    scan = RadialScan(matrix=matrix, coils=3, spokes=9, snr=np.inf, phantom=random_phantom(2, size, (0.05, -0.04)))
    frame = scan.acquire(perfect=True)
    seen = scan.maps(wide=True) * scan.truth(wide=True)
    r = (np.arange(seen.shape[-1]) - seen.shape[-1] // 2) / matrix
    along_x, along_y = np.exp(-2j * np.pi * frame.k.reshape(-1, 2).T[:, :, None] * r)
    assert distance(np.einsum("cyx,sy,sx->cs", seen, along_y, along_x), frame.samples.reshape(3, -1)) < 0.01
    assert scan.truth().shape == (matrix, matrix)
    assert (len(r) > matrix) == (size > 1)


@pytest.mark.parametrize(
    ("ordering", "step"), [("uniform180", 18), ("uniform360", 36), ("golden", 111.246118), ("tiny7", 23.628143)]
)
def test_orderings(ordering, step):
    scan = RadialScan(spokes=10, ordering=ordering)
    np.testing.assert_allclose(np.degrees(np.diff(scan.angles())) % 360, step, atol=1e-5)
    assert np.degrees(scan.angles(1)[0]) == pytest.approx(0 if "uniform" in ordering else 10 * step % 360, abs=1e-4)


def test_an_unknown_ordering_is_named():
    with pytest.raises(InputError, match="spiral"):
        RadialScan(ordering="spiral")


@pytest.mark.parametrize(("echo", "first"), [(1, -32), (0.25, -8), (0, 0)])
def test_partial_echo_drops_the_start_of_the_spoke(echo, first):
    np.testing.assert_allclose(RadialScan(echo=echo).k()[0, :, 0], np.arange(first, 32, 0.5))


def test_drift_grows_to_its_whole_size_and_jitter_is_drawn_anew():
    drifting = RadialScan(frames=5, ordering="uniform180", errors=Errors(Delay(1, 1, 0), drift=0.8))
    np.testing.assert_allclose([np.hypot(*drifting.shifts(frame).T).mean() for frame in (0, 2, 4)], [1, 1.4, 1.8])
    jittery = RadialScan(spokes=2000, frames=2, errors=Errors(jitter=0.25))
    assert jittery.shifts(0).std() == pytest.approx(0.25, rel=0.05)
    assert abs(np.corrcoef(jittery.shifts(0).ravel(), jittery.shifts(1).ravel())[0, 1]) < 0.06


def test_noise_has_the_stated_covariance_and_does_not_depend_on_the_errors():
    scan = RadialScan(matrix=24, coils=3, spokes=400, coupling=0.5, errors=Errors(Delay(1, 0.5, 0), jitter=0.2))
    quiet = replace(scan, snr=np.inf)
    noise = scan.acquire().samples - quiet.acquire().samples
    assert distance(scan.acquire(perfect=True).samples - quiet.acquire(perfect=True).samples, noise) < 1e-4
    flat = noise.reshape(3, -1)
    assert distance(flat @ flat.conj().T / flat.shape[1], scan.acquire().noise) < 0.03


def test_snr_is_that_of_a_cartesian_image():
    scan = EpiScan(matrix=48, coils=1, oversampling=1, snr=25)
    noise = np.fft.ifft2(scan.acquire().samples - replace(scan, snr=np.inf).acquire().samples)
    truth = abs(scan.truth())
    assert truth[truth > 0.15 * truth.max()].mean() / noise.std() == pytest.approx(25, rel=0.1)


def test_seeds_repeat_and_differ():
    first, again, other = (RadialScan(matrix=24, seed=seed).acquire().samples for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    assert random_phantom(1) == random_phantom(1) != random_phantom(2)


@pytest.mark.parametrize("partitions_first", [False, True])
def test_partitions_are_the_transform_of_the_slices(partitions_first):
    scan = StackScan(
        **SMALL, spokes=3, slices=5, extra_slices=3, partial_fourier=0.75, partitions_first=partitions_first
    )
    stack = scan.acquire()
    z = np.arange(-4, 4)
    slices = np.array([direct_sum(scan, stack.k[2], slice=position + 2) for position in z])
    assert list(stack.kz) == [-2, -1, 0, 1, 2, 3]
    expected = np.tensordot(np.exp(-2j * np.pi * np.outer(stack.kz, z) / 8), slices, 1)
    assert distance(stack.samples[:, :, 2], expected) < 1e-3
    assert [place[:2] for place in scan.readouts()][1] == ((1, 0) if partitions_first else (0, 1))


def test_epi_lines_alternate_in_direction_and_in_error():
    errors = Errors(Delay(xx=0.6, xy=0.2), phase=(0.3, 0), field=0.4)
    scan = EpiScan(**SMALL, errors=errors, acceleration=2, partial_fourier=0.75, navigators=3, calibration=8)
    train = scan.acquire()
    x, y = np.meshgrid(*[2 * scan.subject.positions] * 2)
    assert list(train.ky) == list(range(-6, 12, 2))
    for lines, line, sign in (
        (train, 2, 1),
        (train, 3, -1),
        (train.navigators, 1, -1),
        (train.calibration, 3, 1),
    ):
        k = np.column_stack([np.arange(-12, 12, 0.5)[::sign], np.full(48, lines.ky[line])])
        np.testing.assert_allclose(lines.kx[line], k[:, 0])
        expected = direct_sum(scan, k + sign * np.array([0.3, 0.1]), sign * (0.3 + 0.4 * (x * x - y * y)))
        assert distance(lines.samples[:, line], expected) < 1e-3


def test_on_the_ramps_a_delay_is_a_shift_in_time():
    scan = EpiScan(**SMALL, ramp_sampling=True, errors=Errors(Delay(xx=-1)))
    late = scan.acquire()
    perfect = scan.acquire(perfect=True)
    steps = np.diff(late.kx[0])
    assert steps[0] < steps.max() / 2
    np.testing.assert_allclose(late.samples[..., 1:], perfect.samples[..., :-1], atol=1e-4 * abs(late.samples).max())
