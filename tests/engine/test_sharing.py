"""All series of a scan share one GIRF, and all echoes of a slice share one phase and one geometry."""

from dataclasses import astuple, replace

import numpy as np
import pytest

from support.arrays import DELAY, distance
from tmussels.engine.data import ImageSize
from tmussels.engine.estimators.coregistration import Warp, estimate_warp, thumbnail
from tmussels.engine.estimators.girf.scan_girf import MOST_OF_A_PROTOCOL, Origin
from tmussels.engine.estimators.significance import FALSE_ALARMS, chance_limit, is_significant
from tmussels.engine.operators import fourier
from tmussels.engine.operators.grid import Grid
from tmussels.engine.results import Delay, ReadoutCorrection
from tmussels.engine.series import Series
from tmussels.engine.stack import new_series
from tmussels.engine.state import ScanState
from tmussels.settings import Settings
from tmussels.simulator.geometry import OBLIQUE
from tmussels.simulator.gradients import Errors
from tmussels.simulator.hardware import Axis, GradientSystem
from tmussels.simulator.noncartesian import PathScan
from tmussels.simulator.phantoms import random_phantom
from tmussels.simulator.radial import RadialScan, StackScan

LATE = GradientSystem(Axis(3.0), Axis(-2.0), Axis(1.0))
UTE = PathScan(path="ute", matrix=64, coils=2, phantom=random_phantom(3), system=LATE)
SPOKES = RadialScan(matrix=48, coils=4, spokes=75, errors=DELAY)


def together(frames, one_slice=False, **settings):
    """The results of frames that arrive at once, as echoes of one slice or as slices."""
    scan = ScanState()
    size = ImageSize((2 * round(float(np.abs(frames[0].k).max()) / 8) * 8,) * 2)
    pairs = []
    for n, kdata in enumerate(frames):
        origin = Origin(0, n) if one_slice else Origin(n, 0)
        pairs.append((new_series(kdata, size, Settings(**settings), scan, origin), kdata))
    for series, kdata in sorted(pairs, key=lambda pair: -pair[1].energy):
        series.study(kdata)
    return [list(series.images(kdata)) for series, kdata in pairs]


def faint(scan):
    kdata = replace(scan, snr=1.5, seed=1).acquire()
    return replace(kdata, samples=kdata.samples / 30)


def phase_apart(one, other):
    """Root mean square over the body, in radians."""
    return np.sqrt(np.average(np.angle(one * other.conj()) ** 2, weights=np.abs(one * other)))


@pytest.mark.parametrize("scan", [pytest.param(UTE, marks=pytest.mark.slow), SPOKES], ids=["ute", "spokes"])
def test_a_faint_slice_gets_the_delay_of_a_strong_one(scan):
    [weak], [strong] = together([faint(scan), scan.acquire()])
    assert astuple(weak.diagnostics.delay) == pytest.approx(astuple(strong.diagnostics.delay), abs=0.005)
    assert abs(strong.diagnostics.delay.xx) > 1 and not weak.diagnostics.departs


@pytest.mark.slow
def test_a_tilted_slice_takes_the_delays_of_the_magnets_axes():
    sagittal = replace(UTE.geometry, read_dir=(0, 1, 0), phase_dir=(0, 0, 1))
    planes = [replace(UTE, geometry=geometry) for geometry in (UTE.geometry, sagittal, OBLIQUE)]
    frames = [planes[0].acquire(), planes[1].acquire(), faint(planes[2])]
    axes = [plane.geometry.directions.astype(float) for plane in planes]
    [found] = together([replace(f, directions=own) for f, own in zip(frames, axes, strict=True)])[2]
    expected = -axes[2][:2] @ np.diag([3.0, -2.0, 1.0]) @ axes[2][:2].T
    assert np.array(astuple(found.diagnostics.delay)[:3]) * UTE.dwell == pytest.approx(
        expected.flat[[0, 3, 1]], abs=0.7
    )
    assert found.diagnostics.gradients.microseconds == pytest.approx([-3, 2, -1], abs=0.8)


def test_an_echo_with_a_delay_of_its_own_keeps_it_and_is_named():
    other = replace(SPOKES, errors=Errors(Delay(0.7, -0.7, 0.3))).acquire()
    [first], [second] = together([SPOKES.acquire(), replace(other, samples=other.samples / 2)], one_slice=True)
    assert (first.diagnostics.delay.xx, second.diagnostics.delay.xx) == pytest.approx((1.3, 0.7), abs=0.03)
    assert (first.diagnostics.departs, second.diagnostics.departs) == (False, True)


def test_the_evidence_that_is_held_does_not_grow_with_the_slices():
    scan = ScanState()
    kdata = SPOKES.acquire()
    for n in range(MOST_OF_A_PROTOCOL + 3):
        Series("radial", ImageSize(SPOKES.shape), Settings(), scan, Origin(n)).study(kdata)
    assert len(scan.girf._contributions) == MOST_OF_A_PROTOCOL


def mixed(kdata, seed):
    """As if the body's brightness had shifted between the coils, which reorders their principal components."""
    gains = np.random.default_rng(seed).uniform(0.5, 2, kdata.samples.shape[-3]).astype(np.float32)
    return replace(kdata, samples=kdata.samples * gains[:, None, None])


@pytest.mark.parametrize("lost", [None, 1])
def test_an_echos_phase_differs_by_its_own_alone_even_if_it_lacks_a_channel(lost):
    kdata = replace(SPOKES, coils=8).acquire()
    kept = np.flatnonzero(np.arange(8) != lost)
    later = replace(kdata, samples=mixed(kdata, 0).samples[kept] * np.complex64(np.exp(0.8j)), channels=kept)
    [first], [second] = together([kdata, later], one_slice=True)
    assert phase_apart(second.image, first.image * np.exp(0.8j)) < 0.02


def test_the_phase_survives_learning_anew():
    series = Series("radial", ImageSize(SPOKES.shape), Settings(learn="each"))
    kdata = SPOKES.acquire()
    first, second = (series.reconstruct(each).image for each in (kdata, mixed(kdata, 1)))
    assert phase_apart(second, first) < 0.02


def test_the_echoes_of_a_stack_share_their_phase_in_every_slice():
    volume = StackScan(matrix=32, coils=4, spokes=51, slices=4).acquire()
    first, second = together([volume, mixed(volume, 2)], one_slice=True)
    assert max(phase_apart(one.image, other.image) for one, other in zip(first, second, strict=True)) < 0.03


FOV = Grid((64, 64), (1.0, 1.0))
WARP = Warp(np.array([[1.008, 0.002], [-0.001, 0.994]]), np.array([0.003, -0.002]))


def test_a_warp_moves_an_image_as_it_moves_the_readouts():
    image = UTE.truth().astype(np.complex64)
    k = UTE.k()[:40, :40].astype(np.float32)
    moved = WARP.of_readouts(ReadoutCorrection(k, np.ones((40, 1), np.complex64)), FOV)
    samples = fourier.forward(image[None], k, FOV) * moved.factors
    assert distance(fourier.forward(WARP.of_image(image, FOV)[None], moved.k, FOV), samples) < 0.01


def test_a_warp_is_found_again_under_another_contrast_and_none_in_noise():
    image = UTE.truth()
    x, y = FOV.positions()
    echo = image * (1 - 0.6 * np.exp(-((x - 0.1) ** 2 + y**2) / 0.02))
    found = estimate_warp([thumbnail(echo)], [thumbnail(WARP.of_image(image, FOV))], FOV.extent)
    assert found.matrix == pytest.approx(WARP.matrix, abs=1.5e-3) and found.shift == pytest.approx(WARP.shift, abs=3e-4)
    noise = np.random.default_rng(0).normal(0, 0.02 * np.abs(image).max(), (2, *image.shape))
    assert estimate_warp([thumbnail(image + noise[0])], [thumbnail(image + noise[1])], FOV.extent) is None


def test_an_echo_along_another_trajectory_is_laid_over_the_first():
    ute, spokes = (replace(UTE, system=GradientSystem(), path=path).acquire() for path in ("ute", "spokes"))
    frames = [ute, replace(spokes, k=spokes.k * np.float32(0.99))]
    [first], [second] = together(frames, one_slice=True)
    [_], [plain] = together(frames)
    assert "overlay" in second.diagnostics.applied
    assert distance(abs(second.image), abs(first.image)) < 0.5 * distance(abs(plain.image), abs(first.image))


@pytest.mark.parametrize("count", [6, 32, 100])
def test_chance_passes_the_significance_tests_no_more_often_than_stated(count):
    chance = np.random.default_rng(count).normal(size=(50_000, count))
    assert np.mean((chance**2).sum(1) > chance_limit(count)) == pytest.approx(FALSE_ALARMS, rel=0.5)
    assert np.mean([is_significant(gains) for gains in chance]) < 1.3 * FALSE_ALARMS


@pytest.mark.slow
def test_a_slice_that_shows_no_girf_decides_for_slices_that_are_no_stronger():
    perfect = replace(UTE, system=GradientSystem())
    frames = [replace(perfect, seed=seed).acquire() for seed in (0, 1)]
    weaker = replace(UTE.acquire(), samples=0.9 * UTE.acquire().samples)
    assert [results[0].diagnostics.applied for results in together([*frames, weaker])] == [()] * 3
    assert together([weaker])[0][0].diagnostics.applied == ("response",)
