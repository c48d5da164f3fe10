"""Contrast that changes during a spiral or UTE frame does not hide the GIRF, and stays in the data."""

from dataclasses import replace

import numpy as np
import pytest

from support.arrays import distance, error, series
from tmussels.engine.estimators.changing_signal import changing_part
from tmussels.engine.estimators.courses import changes_of_size
from tmussels.engine.operators.dcf import density_weights
from tmussels.engine.operators.encoding import WeightedData
from tmussels.simulator.hardware import GradientSystem, random_system
from tmussels.simulator.noncartesian import PathScan

UTE = PathScan(path="ute", matrix=48, coils=3, spokes=151, ordering="golden", snr=100, system=GradientSystem())
SPIRAL = replace(UTE, path="spiral", spokes=41, arms=12)


def organ_samples(scan):
    positions = scan.subject.positions
    organ = np.hypot(positions - 0.1, positions[:, None]) < 0.15
    return scan.record(scan.magnetisation(0, 0) * organ, 0, 0, False)


def arrival(scan):
    return 0.8 * np.tanh(np.linspace(-3, 3, scan.spokes))[:, None]


def found_in(kdata, course):
    data = WeightedData(kdata.samples.astype(np.complex64), kdata.k, density_weights(kdata.k))
    return changing_part(data, (course - course.mean()) / course.std(), (1.0, 1.0))


@pytest.mark.parametrize("scan", [UTE, SPIRAL], ids=["ute", "spiral"])
def test_an_enhancing_organ_is_found_again(scan):
    kdata = scan.acquire()
    added = organ_samples(scan) * arrival(scan)
    found = found_in(replace(kdata, samples=kdata.samples + added), arrival(scan))
    assert distance(found, added) < 0.15


def test_the_course_is_read_at_the_centre_of_k_space():
    kdata = UTE.acquire()
    angles = np.arctan2(*kdata.k[:, -1].T)
    assert changes_of_size(kdata.samples[..., 0].T, angles) is None
    enhancing = kdata.samples + organ_samples(UTE) * arrival(UTE)
    courses = changes_of_size(enhancing[..., 0].T, angles)
    assert abs(np.corrcoef(courses[:, 0], arrival(UTE)[:, 0])[0, 1]) > 0.99


def test_a_fading_body_and_a_change_of_phase_are_left_to_their_own_models():
    kdata = UTE.acquire()
    fading = np.geomspace(1, 0.5, UTE.spokes)[:, None]
    assert found_in(replace(kdata, samples=kdata.samples * fading), fading) is None
    turned = kdata.samples + organ_samples(UTE) * (np.exp(0.5j * arrival(UTE)) - 1)
    assert found_in(replace(kdata, samples=turned), arrival(UTE)) is None


@pytest.mark.slow
def test_the_girf_is_fitted_beside_an_enhancing_organ_which_stays_in_the_readouts():
    scan = replace(SPIRAL, matrix=64, spokes=51, arms=16, system=random_system(3, 1.5))

    steady = scan.acquire()
    samples = steady.samples + organ_samples(scan) * arrival(scan)
    result = series(scan, "path").reconstruct(replace(steady, samples=samples.astype(np.complex64)))
    assert result.diagnostics.applied == ("response",)
    expected = series(scan, "path", uncorrected=True).reconstruct(steady)
    assert error(result.image, expected.image) < 0.2 * error(expected.uncorrected, expected.image)
    np.testing.assert_allclose(np.abs(result.corrected().factors), 1, atol=1e-5)
