"""The prior on edges improves undersampled frames, and changes nothing but their pixels."""

from dataclasses import replace

import numpy as np
import pytest

from support.arrays import DELAY, distance, error, random_complex, series
from tmussels.engine.data import ImageSize
from tmussels.engine.imaging.edges import EdgePenalty
from tmussels.engine.operators.grid import Grid
from tmussels.engine.sampling.base import is_undersampled
from tmussels.engine.series import Series
from tmussels.settings import Settings
from tmussels.simulator.noncartesian import PathScan
from tmussels.simulator.phantoms import random_phantom
from tmussels.simulator.radial import RadialScan, StackScan

SPARSE = RadialScan(matrix=48, coils=4, spokes=15, snr=40, errors=DELAY, phantom=random_phantom(1))


def both(scan, kind="radial", **settings):
    """The first frame's result with the prior, and without."""
    kdata = scan.acquire()
    return [series(scan, kind, prior=prior, **settings).reconstruct(kdata) for prior in ("auto", "linear")]


@pytest.fixture(scope="module")
def sparse():
    return both(SPARSE)


@pytest.mark.parametrize("shape", [(6, 8), (4, 6, 8)])
def test_the_penalty_is_the_weighted_sum_of_squared_differences(shape):
    penalty = EdgePenalty.near(random_complex(0, *shape), 0.05)
    image = random_complex(1, *shape)
    slopes = sum(abs(np.roll(image, -1, axis) - image) ** 2 for axis in range(len(shape)))
    expected = (penalty.smoothing * slopes + penalty.ridge * abs(image) ** 2).sum()
    assert np.vdot(image, penalty(image)) == pytest.approx(expected, rel=1e-4)


def test_few_spokes_give_a_better_image_of_the_same_brightness_and_phase(sparse):
    edges, linear = sparse
    assert (edges.diagnostics.fit.prior, linear.diagnostics.fit.prior) == ("edges", "linear")
    assert edges.image.dtype == np.complex64
    assert error(edges.image, SPARSE.truth()) < 0.75 * error(linear.image, SPARSE.truth())
    assert np.vdot(linear.image, edges.image) / np.vdot(linear.image, linear.image) == pytest.approx(1, abs=0.02)


def test_the_correction_and_the_residual_are_those_of_the_linear_image(sparse):
    edges, linear = sparse
    assert np.array_equal(edges.linear, linear.image)
    assert replace(edges.diagnostics.fit, edges=False) == linear.diagnostics.fit
    assert edges.diagnostics.delay == linear.diagnostics.delay


def test_the_strength_does_not_depend_on_the_unit_of_the_data(sparse):
    kdata = SPARSE.acquire()
    scaled = series(SPARSE).reconstruct(replace(kdata, samples=kdata.samples * 2.0**-20)).image
    assert distance(scaled * 2.0**20, sparse[0].image) < 1e-3


def test_a_dense_frame_is_left_linear():
    auto, linear = both(replace(SPARSE, spokes=35), method="none")
    assert auto.diagnostics.fit.prior == "linear"
    assert np.array_equal(auto.image, linear.image)


@pytest.mark.parametrize(("spokes", "matrix", "expected"), [(55, 128, True), (89, 128, False), (89, 256, False)])
def test_undersampling_is_judged_where_the_data_end_and_not_the_matrix(spokes, matrix, expected):
    k = RadialScan(matrix=128, spokes=spokes).k(0)
    assert is_undersampled(k, Grid((matrix, matrix), (1.0, 1.0))) == expected


def test_a_frame_of_zeros_gives_zeros():
    kdata = SPARSE.acquire()
    image = series(SPARSE, method="none").reconstruct(replace(kdata, samples=0 * kdata.samples)).image
    assert not image.any()


@pytest.mark.slow
@pytest.mark.parametrize("snr", [4, 1e4])
def test_the_strength_suits_any_noise(snr):
    scan = replace(SPARSE, snr=snr)
    edges, linear = both(scan)
    assert error(edges.image, scan.truth()) < 0.92 * error(linear.image, scan.truth())


@pytest.mark.slow
def test_a_faint_small_spot_keeps_its_contrast():
    scan = replace(SPARSE, matrix=64, spokes=29, snr=60)
    body = scan.subject.body
    spotted = body * (1 - 0.15 * abs(scan.subject.marker(1)) / abs(scan.subject.marker(1)).max())
    kdata = scan.acquire()
    change = scan.record(spotted, 0, 0, False) - scan.record(body, 0, 0, False)
    without, with_spot = (
        series(scan).reconstruct(replace(kdata, samples=kdata.samples + part)) for part in (0, change)
    )
    true = abs(scan.subject.resolved(spotted, disc=True)) - abs(scan.subject.resolved(body, disc=True))
    shown = abs(with_spot.image) - abs(without.image)
    assert with_spot.diagnostics.fit.edges
    assert (shown * true).sum() / (true**2).sum() == pytest.approx(1, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("ordering", "later_prior"), [("uniform180", "edges"), ("golden", "linear")])
def test_a_series_has_the_prior_unless_its_past_brings_other_spokes(ordering, later_prior):
    scan = replace(SPARSE, spokes=11, ordering=ordering, frames=4)
    frames = [scan.acquire(frame) for frame in range(4)]
    auto, linear = (list(map(series(scan, prior=prior).reconstruct, frames)) for prior in ("auto", "linear"))
    assert [result.diagnostics.fit.prior for result in auto] == ["edges", *3 * [later_prior]]
    assert all(np.array_equal(ours.linear, plain.image) for ours, plain in zip(auto, linear, strict=True))
    share = error(auto[-1].image, scan.truth(3)) / error(linear[-1].image, scan.truth(3))
    assert share < 0.85 if later_prior == "edges" else share == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "scan",
    [
        PathScan(matrix=64, coils=4, snr=40, path="ute", spokes=45, ordering="golden"),
        PathScan(matrix=64, coils=4, snr=40, path="spiral", spokes=8, thinning=4),
        PathScan(matrix=32, coils=4, snr=40, path="spokes", dimensions=3, spokes=200),
    ],
    ids=["UTE", "spiral", "volume"],
)
def test_any_sparse_trajectory_gains(scan):
    kdata = scan.acquire()
    size = ImageSize((scan.matrix,) * scan.dimensions)
    result = Series(kdata.kind, size, Settings(method="none")).reconstruct(kdata)
    assert error(result.image, scan.truth()) < 0.92 * error(result.linear, scan.truth())


@pytest.mark.slow
@pytest.mark.parametrize("change", [{}, {"partial_fourier": 0.8}, {"twist": 0.3}], ids=str)
def test_the_slices_of_a_sparse_stack_gain(change):
    scan = StackScan(matrix=48, coils=4, spokes=15, slices=5, snr=40, errors=DELAY, **change)
    auto, linear = (list(series(scan, "stack", prior=prior).images(scan.acquire())) for prior in ("auto", "linear"))
    truth = np.array([scan.truth(0, z) for z in range(5)])
    plain = np.array([result.image for result in linear])
    assert np.array_equal([result.linear for result in auto], plain)
    assert error(np.array([result.image for result in auto]), truth) < 0.9 * error(plain, truth)
