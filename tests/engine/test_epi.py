"""Ghosts are put into echo trains, and must be taken out again."""

from dataclasses import replace

import numpy as np
import pytest

from support.arrays import error, perfect_error, series
from tmussels.engine.results import Delay
from tmussels.exceptions import InputError
from tmussels.simulator.epi import EpiScan
from tmussels.simulator.gradients import Errors
from tmussels.simulator.phantoms import random_phantom

FLAT = Errors(Delay(1.2), phase=(0.4, 0))
OBLIQUE = Errors(Delay(-1.2, 0, 0.15), phase=(0.4, 0), field=0.3)
SCAN = EpiScan(matrix=48, coils=4, snr=30, errors=FLAT)
CASES = {
    "no reference": {},
    "oblique": {"errors": OBLIQUE},
    "ramp sampling": {"ramp_sampling": True},
    "partial Fourier": {"partial_fourier": 0.75},
    "accelerated and oblique": {"acceleration": 2, "calibration": 24, "coils": 8, "errors": OBLIQUE},
    "large phase": {"errors": Errors(Delay(0.5), phase=(1.2, 0)), "phantom": random_phantom(0, 0.6)},
    "off centre": {"phantom": random_phantom(1, 0.4, (0.1, 0.25))},
    "only navigators tell the twin": {
        "errors": Errors(Delay(0.5), phase=(1.3, 0)),
        "phantom": random_phantom(1, 0.35, (0, 0.25)),
        "navigators": 3,
    },
    "no error": {"errors": Errors()},
}


@pytest.mark.parametrize("name", CASES)
def test_the_ghost_goes(name):
    scan = replace(SCAN, **CASES[name])
    result = series(scan, "epi").reconstruct(scan.acquire())
    assert error(result.image, scan.truth()) < 1.15 * perfect_error(scan, "epi")
    assert result.diagnostics.delay.xx == pytest.approx(scan.errors.delay.xx, abs=0.05)


def test_one_coil_is_enough_for_most_of_a_one_dimensional_ghost():
    scan = replace(SCAN, coils=1)
    result = series(scan, "epi", uncorrected=True).reconstruct(scan.acquire())
    assert error(result.image, scan.truth()) < 0.1 * error(result.uncorrected, scan.truth())


def test_the_image_has_the_objects_scale():
    assert perfect_error(SCAN, "epi") < 0.05


def test_the_low_rank_core_alone_removes_a_two_dimensional_ghost():
    scan = replace(SCAN, errors=OBLIQUE, calibration=24, coils=8)
    result = series(scan, "epi", method="lowrank").reconstruct(scan.acquire())
    assert "lowrank" in result.diagnostics.applied
    assert error(result.image, scan.truth()) < 1.25 * perfect_error(scan, "epi")


def test_a_series_learns_once_and_follows_drift():
    scan = replace(SCAN, frames=4, moving=True, errors=replace(FLAT, drift=0.5))
    running = series(scan, "epi")
    results = [running.reconstruct(scan.acquire(frame)) for frame in range(4)]
    assert [result.diagnostics.learnt for result in results] == [True, False, False, False]
    assert error(results[3].image, scan.truth(3)) < 1.15 * perfect_error(scan, "epi")


def test_skipped_lines_without_calibration_are_refused():
    scan = replace(SCAN, acceleration=2)
    with pytest.raises(InputError, match="no calibration lines"):
        series(scan, "epi").reconstruct(scan.acquire())


@pytest.mark.parametrize("level", [0, 1])
def test_an_empty_slice_gives_an_image_and_no_delay(level):
    train = SCAN.acquire()
    noise = level * SCAN.noise(train.kx.shape, 0)
    result = series(SCAN, "epi").reconstruct(replace(train, samples=noise))
    assert np.isfinite(result.image).all()
    assert (result.diagnostics.applied, result.diagnostics.delay) == ((), Delay())
