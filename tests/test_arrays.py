"""The public functions on arrays, fed by sigpy alone."""

from dataclasses import replace

import numpy as np
import pytest
import sigpy
import sigpy.mri
from threadpoolctl import threadpool_info, threadpool_limits

import tmussels
from support.arrays import DELAY, distance, error, random_complex
from tmussels.simulator.radial import RadialScan

SHAPE = (40, 48)


@pytest.fixture(scope="module")
def scan():
    """(ksp, nominal coord, true coord, image); the readouts are delayed by 1 sample along y and -0.5 along x."""
    y, x = np.mgrid[-20:20, -24:24]
    image = (np.exp(-((y / 13) ** 6) - (x / 17) ** 6) * (1 + (np.hypot(y + 5, x - 6) < 4))).astype(np.complex64)
    angles = np.arange(89) * np.pi * 0.618034
    travel = np.stack([np.sin(angles), np.cos(angles)], -1)[:, None] * np.divide(SHAPE, 96)
    coord = np.arange(-44, 44)[:, None] * travel
    true_coord = coord + travel * [1, -0.5]
    maps = sigpy.mri.birdcage_maps((4, *SHAPE), dtype=np.complex64)
    return sigpy.nufft(maps * image, true_coord, oversamp=2, width=6), coord, true_coord, image


def test_reconstruct(scan):
    ksp, coord, _, image = scan
    assert error(tmussels.reconstruct(ksp, coord, SHAPE), image) < 0.04
    assert error(tmussels.reconstruct(ksp, coord, SHAPE, method="none"), image) > 0.08


def test_few_spokes_get_the_prior_unless_it_is_turned_off(scan):
    ksp, _, true_coord, image = scan
    few = ksp[:, :13], true_coord[:13], SHAPE
    linear = tmussels.reconstruct(*few, method="none", prior="linear")
    assert error(tmussels.reconstruct(*few, method="none"), image) < 0.8 * error(linear, image)


def test_the_shape_defaults_to_the_square_that_coord_fills():
    frame = RadialScan(matrix=32, spokes=51).acquire()
    assert tmussels.reconstruct(frame.samples, frame.k[..., ::-1]).shape == (32, 32)


def test_estimate_errors(scan):
    ksp, coord, true_coord, _ = scan
    estimate = tmussels.estimate_errors(ksp, coord, SHAPE)
    assert estimate.delay == pytest.approx({"xx": -0.5, "yy": 1, "xy": 0}, abs=0.01)
    assert estimate.coord == pytest.approx(true_coord, abs=0.01)
    assert estimate.factors == pytest.approx(1, abs=0.01)
    assert (estimate.applied, estimate.complete) == (("align",), True)


def test_the_factors_take_off_an_eddy_current_phase(scan):
    ksp, coord, *_ = scan
    turn = np.exp(0.6j * np.cos(np.arange(89) * np.pi * 0.618034))
    assert tmussels.estimate_errors(ksp * turn[:, None], coord, SHAPE).factors * turn == pytest.approx(1, abs=0.01)


def test_the_forward_model_explains_the_recorded_data_and_has_an_adjoint():
    simulated = RadialScan(matrix=48, spokes=75, snr=np.inf, errors=replace(DELAY, phase=(0.5, 0.2), field=0.8))
    frame = simulated.acquire()
    model = tmussels.forward_model(frame.samples, frame.k[..., ::-1])
    solved = sigpy.app.LinearLeastSquares(model, frame.samples, max_iter=40, show_pbar=False).run()
    assert distance(model(solved), frame.samples) < 0.02
    assert error(solved / 48, simulated.truth()) < 0.05
    image, samples = random_complex(0, *model.ishape), random_complex(1, *model.oshape)
    assert np.vdot(samples, model(image)) == pytest.approx(np.vdot(model.H(samples), image), rel=1e-3)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda ksp, coord: (ksp[0], coord, SHAPE), r"\[coil, spoke, sample\]"),
        (lambda ksp, coord: (ksp * np.nan, coord, SHAPE), "NaN"),
        (lambda ksp, coord: (ksp, coord / 48, SHAPE), "cycles per field of view"),
        (lambda ksp, coord: (ksp, coord[:1] + np.arange(89)[:, None, None] * [0.2, 0], SHAPE), "not radial"),
        (lambda ksp, coord: (ksp, coord, 48), "shape must be"),
    ],
)
def test_bad_arrays_are_refused_by_cause(scan, spoil, cause):
    with pytest.raises(tmussels.InputError, match=cause):
        tmussels.reconstruct(*spoil(*scan[:2]))


@pytest.mark.parametrize(
    ("settings", "cause"), [({"metod": "none"}, "did you mean method"), ({"spokes": 21}, "no meaning")]
)
def test_bad_settings_are_refused_by_cause(scan, settings, cause):
    with pytest.raises(tmussels.InputError, match=cause):
        tmussels.estimate_errors(*scan[:2], **settings)


def test_the_callers_arrays_and_threads_are_left_alone(scan, monkeypatch):
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    ksp, coord = scan[0].copy(), scan[1].copy()
    with threadpool_limits(2, user_api="blas"):
        before = threadpool_info()
        tmussels.reconstruct(ksp, coord, SHAPE)
        assert all(library in threadpool_info() for library in before)
    assert np.array_equal(ksp, scan[0])
    assert np.array_equal(coord, scan[1])


def test_the_public_names():
    assert all(callable(getattr(tmussels, name)) for name in tmussels.__all__)
    assert not hasattr(tmussels, "RadialSeries")


def test_a_bolus_stays_in_the_corrected_samples():
    scan = RadialScan(matrix=32, coils=4, spokes=89, snr=60, errors=DELAY)
    frame = scan.acquire()
    bolus = np.linspace(1, 1.8, scan.spokes)[:, None]
    found = tmussels.estimate_errors(frame.samples * bolus, frame.k[..., ::-1])
    assert found.delay["xx"] == pytest.approx(DELAY.delay.xx, abs=0.03)
    assert np.abs(found.factors[:, None] * found.sample_factors) == pytest.approx(1, abs=1e-5)
