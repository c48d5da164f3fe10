"""A wrong image comes with a warning, and a good one without."""

from dataclasses import replace

import numpy as np
import pytest

from support.arrays import DELAY, EDDY, error, random_complex, series
from tmussels.engine import quality as verdict
from tmussels.engine.motion_check import has_jolt
from tmussels.engine.results import Delay
from tmussels.simulator.gradients import Errors
from tmussels.simulator.noncartesian import PathScan
from tmussels.simulator.phantoms import random_phantom
from tmussels.simulator.radial import RadialScan

SCAN = RadialScan(matrix=48, coils=4, spokes=75, snr=40, errors=DELAY, phantom=random_phantom(0, 0.6, (0.15, -0.1)))
STEPS = Errors(sectors=((0.6, -0.4), (-0.5, 0.5)))


def warnings_of(frame, **settings):
    return series(SCAN, **settings).reconstruct(frame).diagnostics.warnings


@pytest.mark.parametrize("change", [{}, {"snr": 3}, {"spokes": 9}, {"coils": 1}, {"errors": EDDY, "snr": np.inf}])
def test_good_scans_are_quiet(change):
    assert not warnings_of(replace(SCAN, **change).acquire())


@pytest.mark.parametrize("coils", [1, 4])
def test_another_scans_trajectory(coils):
    frame = replace(replace(SCAN, ordering="tiny7", coils=coils).acquire(), k=SCAN.k())
    result = series(SCAN).reconstruct(frame)
    assert error(result.image, SCAN.truth()) > 0.2
    assert "trajectory" in result.diagnostics.warnings[0]


def test_a_movement_within_the_frame():
    frame, later = SCAN.acquire(), replace(SCAN, phantom=random_phantom(0, 0.6, (-0.15, 0.15))).acquire()
    frame.samples[:, 40:] = later.samples[:, 40:]
    assert warnings_of(frame)[0].endswith(verdict.MOVED)


@pytest.mark.parametrize(("errors", "shift", "warned"), [(DELAY, 0.1, True), (DELAY, 0, False), (STEPS, 0, False)])
def test_a_sudden_movement_among_spokes_in_linear_order(errors, shift, warned):
    scan = replace(SCAN, ordering="uniform180", spokes=100, errors=errors)
    frame, later = scan.acquire(), replace(scan, phantom=random_phantom(0, 0.6, (0.15, shift - 0.1))).acquire()
    frame.samples[:, 55:] = later.samples[:, 55:]
    frame.samples[0, 20] *= 1.5
    result = series(scan).reconstruct(frame)
    assert (error(result.image, scan.truth()) > 0.15) == warned == has_jolt(frame, result.diagnostics)
    assert bool(result.diagnostics.warnings) == warned


def test_delays_beyond_reach():
    frame = replace(SCAN, errors=Errors(Delay(14, -9, 3), jitter=3)).acquire()
    assert warnings_of(frame)[0].endswith(verdict.DELAYED)


def test_errors_that_were_left_on_purpose():
    assert "method=auto" in warnings_of(SCAN.acquire(), method="none")[0]


@pytest.mark.parametrize(("coils", "every", "warned"), [(6, 1, False), (6, 4, True), (1, 1, False), (1, 2, True)])
def test_a_spiral_with_too_few_arms(coils, every, warned):
    scan = PathScan(path="spiral", matrix=48, coils=coils, spokes=12)
    frame = scan.acquire(perfect=True)
    frame = replace(frame, samples=frame.samples[:, ::every], k=frame.k[::every])
    result = series(scan, "path", method="none").reconstruct(frame)
    assert (error(result.image, scan.truth()) > 0.15) == warned == (verdict.ALIASED in result.diagnostics.warnings)


def test_noise_alone():
    frame = SCAN.acquire()
    assert "only noise" in warnings_of(replace(frame, samples=random_complex(0, *frame.samples.shape)))[0]
