"""A wrong image comes with a warning, and a good one without."""

from dataclasses import replace

import numpy as np
import pytest

from support.arrays import DELAY, EDDY, error, random_complex, series
from tmussels.engine import quality
from tmussels.engine.estimators.girf.estimator import SeriesGirf
from tmussels.engine.motion_check import has_sudden_movement
from tmussels.engine.results import Delay
from tmussels.simulator.gradients import Errors
from tmussels.simulator.noncartesian import PathScan
from tmussels.simulator.phantoms import random_phantom
from tmussels.simulator.radial import RadialScan

SCAN = RadialScan(matrix=48, coils=4, spokes=75, snr=40, errors=DELAY, phantom=random_phantom(0, 0.6, (0.15, -0.1)))
STEPS = Errors(sectors=((0.6, -0.4), (-0.5, 0.5)))


def warnings_of(kdata, **settings):
    return series(SCAN, **settings).reconstruct(kdata).diagnostics.warnings


def recovering(scan):
    """A frame after an inversion pulse, in which an organ recovers more slowly than the body."""
    kdata = scan.acquire()
    organ = replace(scan, phantom=random_phantom(5, 0.3, (0.1, -0.1)), snr=np.inf).acquire().samples
    progress = np.linspace(0, 1, scan.spokes, dtype=np.float32)[:, None]
    samples = kdata.samples * (1 - 2 * np.exp(-3 * progress)) + organ * (1 - 2 * np.exp(-progress))
    return replace(kdata, samples=samples)


@pytest.mark.parametrize("change", [{}, {"snr": 3}, {"spokes": 9}, {"coils": 1}, {"errors": EDDY, "snr": np.inf}])
def test_good_scans_are_quiet(change):
    assert not warnings_of(replace(SCAN, **change).acquire())


@pytest.mark.parametrize("coils", [1, pytest.param(4, marks=pytest.mark.slow)])
def test_another_scans_trajectory(coils):
    kdata = replace(replace(SCAN, ordering="tiny7", coils=coils).acquire(), k=SCAN.k())
    result = series(SCAN).reconstruct(kdata)
    assert error(result.image, SCAN.truth()) > 0.2
    assert "trajectory" in result.diagnostics.warnings[0]


def test_a_movement_within_the_frame():
    kdata = SCAN.acquire()
    later = replace(SCAN, phantom=random_phantom(0, 0.6, (-0.15, 0.15))).acquire()
    kdata.samples[:, 40:] = later.samples[:, 40:]
    assert warnings_of(kdata)[-1].endswith(quality.MOVED)


@pytest.mark.parametrize(
    ("errors", "shift", "warned"),
    [pytest.param(DELAY, 0.1, True, marks=pytest.mark.slow), (DELAY, 0, False), (STEPS, 0, False)],
)
def test_a_sudden_movement_among_spokes_in_linear_order(errors, shift, warned):
    scan = replace(SCAN, ordering="uniform180", spokes=100, errors=errors)
    kdata = scan.acquire()
    later = replace(scan, phantom=random_phantom(0, 0.6, (0.15, shift - 0.1))).acquire()
    kdata.samples[:, 55:] = later.samples[:, 55:]
    kdata.samples[0, 20] *= 1.5
    result = series(scan).reconstruct(kdata)
    assert (error(result.image, scan.truth()) > 0.15) == warned == has_sudden_movement(kdata, result.diagnostics)
    assert bool(result.diagnostics.warnings) == warned


@pytest.mark.slow
def test_delays_too_large_to_correct():
    kdata = replace(SCAN, errors=Errors(Delay(14, -9, 3), jitter=3)).acquire()
    assert warnings_of(kdata)[0].endswith(quality.DELAYED)


def test_errors_that_were_left_on_purpose():
    assert "method=auto" in warnings_of(SCAN.acquire(), method="none")[0]


@pytest.mark.parametrize(("coils", "every", "warned"), [(6, 1, False), (6, 4, True), (1, 1, False), (1, 2, True)])
def test_a_spiral_with_too_few_arms(coils, every, warned):
    scan = PathScan(path="spiral", matrix=48, coils=coils, spokes=12)
    kdata = scan.acquire(perfect=True)
    kdata = replace(kdata, samples=kdata.samples[:, ::every], k=kdata.k[::every])
    result = series(scan, "path", method="none").reconstruct(kdata)
    assert (error(result.image, scan.truth()) > 0.15) == warned == (quality.ALIASED in result.diagnostics.warnings)


def test_noise_alone():
    kdata = SCAN.acquire()
    assert "only noise" in warnings_of(replace(kdata, samples=random_complex(0, *kdata.samples.shape)))[0]


@pytest.mark.parametrize("ordering", [pytest.param("golden", marks=pytest.mark.slow), "uniform360"])
def test_an_inversion_recovery_is_named_as_a_change_of_the_signal(ordering):
    assert warnings_of(recovering(replace(SCAN, ordering=ordering))) == (quality.CHANGED,)


def test_an_inversion_recovery_over_half_a_circle_keeps_its_delay():
    scan = replace(SCAN, ordering="uniform180", spokes=101)
    found = series(scan).reconstruct(recovering(scan)).diagnostics.delay
    assert (found.xx, found.yy) == pytest.approx((DELAY.delay.xx, DELAY.delay.yy), abs=0.4)


@pytest.mark.parametrize(
    ("acquire", "n_fits"), [(RadialScan.acquire, 1), (recovering, 0)], ids=["steady", "recovering"]
)
def test_a_girf_is_fitted_only_to_spokes_that_show_one_image(acquire, n_fits, monkeypatch):
    fits = []
    monkeypatch.setattr(SeriesGirf, "contribute", lambda *arguments: fits.append(arguments))
    warnings_of(acquire(replace(SCAN, ordering="uniform360", spokes=101)))
    assert len(fits) == n_fits
