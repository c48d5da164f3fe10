"""Stacks of stars: one correction, and each slice in its place."""

from dataclasses import replace

import numpy as np
import pytest

from support.arrays import EDDY, error, series
from tmussels.engine.data import ImageSize, StackData
from tmussels.engine.operators import partitions
from tmussels.engine.stack import new_series
from tmussels.settings import Settings
from tmussels.simulator.noncartesian import PathScan, PathStack
from tmussels.simulator.phantoms import random_phantom
from tmussels.simulator.radial import RadialScan, StackScan

SCAN = StackScan(matrix=48, coils=4, spokes=75, slices=5, snr=40, errors=EDDY)


@pytest.mark.parametrize(
    ("change", "limit"),
    [({}, 0.04), pytest.param({"extra_slices": 3}, 0.04, marks=pytest.mark.slow), ({"partial_fourier": 0.8}, 0.09)],
)
def test_each_slice_is_corrected_and_in_its_place(change, limit, monkeypatch):
    monkeypatch.setattr(partitions, "BATCH_BYTES", 1)  # as in a stack that is too large for one batch
    scan = replace(SCAN, **change)
    results = list(series(scan, "stack").images(scan.acquire()))
    errors = np.array([[error(result.image, scan.truth(0, z)) for z in range(5)] for result in results])
    assert errors.argmin(1).tolist() == list(range(5))
    assert errors.diagonal().max() < limit
    assert {result.diagnostics.delay for result in results} == {results[0].diagnostics.delay}


@pytest.mark.slow
def test_slices_with_no_signal_stay_empty_and_do_not_spoil_the_calibration():
    volume = SCAN.acquire()
    slices = np.fft.ifft(np.fft.ifftshift(volume.samples, 0), axis=0)
    slices[[0, 1, 2, 4]] = SCAN.noise(slices.shape[2:], 9) / 5  # only z = -2 keeps its signal
    emptied = replace(volume, samples=np.fft.fftshift(np.fft.fft(slices, axis=0), 0).astype(np.complex64))
    first, *others = series(SCAN, "stack").images(emptied)
    assert error(first.image, SCAN.truth(0, 0)) < 0.04
    assert all(np.linalg.norm(other.image) < 0.1 * np.linalg.norm(first.image) for other in others)


@pytest.mark.slow
def test_a_series_of_short_volumes_borrows_spokes_and_follows_drift():
    scan = replace(SCAN, spokes=21, slices=3, frames=6, moving=True, errors=replace(EDDY, drift=0.4))
    running = series(scan, "stack", uncorrected=True)
    last = [list(running.images(scan.acquire(frame))) for frame in range(6)][-1]
    alone = series(scan, "stack").images(scan.acquire(5))
    for z, (result, single) in enumerate(zip(last, alone, strict=True)):
        truth = scan.truth(5, z)
        assert error(result.image, truth) < 1.02 * error(single.image, truth)
        assert error(result.image, truth) < 0.4 * error(result.uncorrected, truth)
    assert last[0].diagnostics.delay.xx == pytest.approx(1.4, abs=0.05)


@pytest.mark.slow
def test_each_slice_of_a_sparse_series_draws_on_its_own_past():
    scan = replace(SCAN, spokes=9, slices=3, frames=8)
    errors = {}
    for temporal in ("auto", "off"):
        running = series(scan, "stack", temporal=temporal)
        last = [list(running.images(scan.acquire(frame))) for frame in range(8)][-1]
        errors[temporal] = np.array([error(result.image, scan.truth(7, z)) for z, result in enumerate(last)])
    assert np.all(errors["auto"] < 0.7 * errors["off"])


@pytest.mark.parametrize("batch_bytes", [1, 2**30])
@pytest.mark.parametrize("kept", [1, 2, 7, 12])
def test_the_sum_along_kz_is_an_inverse_fft(kept, batch_bytes, monkeypatch):
    monkeypatch.setattr(partitions, "BATCH_BYTES", batch_bytes)
    spectrum = np.random.default_rng(0).normal(size=(12, 2, 3, 8)).view(complex).astype(np.complex64)
    spectrum[:2] = 0  # partial Fourier
    volume = StackData(spectrum[2:], np.zeros((3, 4, 2)), kz=np.arange(-4, 6), encoded=12, slices=kept)
    slices = partitions.each_slice(lambda index, lent: (index, lent.copy()), volume)
    indices, spokes = zip(*slices, strict=True)
    expected = np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(spectrum, 0), axis=0), 0)
    assert indices == tuple(range(kept))
    np.testing.assert_allclose(spokes, expected[6 - kept // 2 :][:kept], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("acquired", [np.s_[6:], np.s_[:-5]])
def test_partitions_left_out_by_partial_fourier_are_restored(acquired):
    solid = PathScan(matrix=24, dimensions=3).solid_subject
    k = RadialScan(matrix=24, spokes=37).k()
    kz = np.arange(-10, 10)
    samples = np.array([solid.signal(0, np.insert(k, 2, level, -1)) for level in kz])

    def volume(samples, kz):
        stack = StackData(samples, k, kz=kz, encoded=20, slices=16)
        running = new_series(stack, ImageSize((24, 24)), Settings(method="none"))
        return np.array([result.image for result in running.images(stack)])

    whole = volume(samples, kz)
    zeros = np.zeros_like(samples)
    zeros[acquired] = samples[acquired]
    assert error(volume(samples[acquired], kz[acquired]), whole) < 0.5 * error(volume(zeros, kz), whole)


def test_a_stack_of_spirals_is_reconstructed():
    scan = PathStack(matrix=20, coils=3, spokes=6, slices=3)
    for z, result in enumerate(series(scan, "stack").images(scan.acquire())):
        assert error(result.image, scan.truth(0, z)) < 0.08


def test_after_a_movement_a_series_of_stacks_is_as_good_as_a_fresh_one():
    places = [random_phantom(1, size=0.45, offset=(shift, -shift)) for shift in (0.22, -0.22)]
    before, after = (replace(SCAN, matrix=32, spokes=21, slices=2, frames=5, phantom=place) for place in places)
    moved = series(after, "stack")
    fresh = series(after, "stack")
    for frame in range(3):
        list(moved.images(before.acquire(frame)))
    for frame in (3, 4):
        found = list(moved.images(after.acquire(frame)))[1].image
        expected = list(fresh.images(after.acquire(frame)))[1].image
    assert error(found, after.truth(4, 1)) < 1.1 * error(expected, after.truth(4, 1))
