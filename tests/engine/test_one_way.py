"""Whole spokes over half a circle, whose response shows only as a broken symmetry."""

from dataclasses import replace

import numpy as np
import pytest

from tmussels.engine.data import ImageSize
from tmussels.engine.estimators.girf.half_circle import covers_half_circle
from tmussels.engine.estimators.girf.hermitian import HermitianFit
from tmussels.engine.operators.grid import Grid
from tmussels.engine.operators.radial import RadialTrajectory, unit_vectors
from tmussels.engine.results import Delay
from tmussels.engine.series import Series
from tmussels.settings import Settings
from tmussels.simulator.gradients import Errors
from tmussels.simulator.hardware import Axis, GradientSystem
from tmussels.simulator.noncartesian import PathScan
from tmussels.simulator.phantoms import random_phantom
from tmussels.simulator.radial import RadialScan

SCAN = PathScan(path="spokes", ordering="uniform180", matrix=96, spokes=151, coils=4, phantom=random_phantom(3))
WORN = GradientSystem(Axis(1.0, eddies=((-0.04, 90),)), Axis(2.0, eddies=((0.06, 120),)))


def result(scan, frame):
    return Series(scan.kind, ImageSize(scan.shape), Settings()).reconstruct(frame)


def curved_part(shifts):
    """Shifts [spoke, sample, axis] without what only moves a spoke or scales it."""
    by_sample = np.moveaxis(shifts, 1, 0).reshape(shifts.shape[1], -1)
    line = np.vander(np.linspace(-1, 1, len(by_sample)), 2)
    return by_sample - line @ np.linalg.lstsq(line, by_sample, rcond=None)[0]


@pytest.mark.parametrize(
    "turn", [0.0, pytest.param(2.0, marks=pytest.mark.slow), pytest.param(-1.2, marks=pytest.mark.slow)]
)
def test_eddy_currents_are_found_whichever_way_the_spokes_travel(turn):
    scan = replace(SCAN, system=WORN)
    frame, rotation = scan.acquire(), unit_vectors(np.array([turn, turn + np.pi / 2])).astype(np.float32)
    found = result(scan, replace(frame, k=frame.k @ rotation))
    true = curved_part((scan.true_k() - scan.k()) @ rotation)
    assert found.diagnostics.applied == ("align", "response")
    assert np.linalg.norm(curved_part(found.corrected().k - frame.k @ rotation) - true) < 0.5 * np.linalg.norm(true)


@pytest.mark.parametrize("decay", [np.inf, 1500])
@pytest.mark.parametrize("seed", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_delays_and_decay_are_not_taken_for_eddy_currents(seed, decay):
    scan = replace(SCAN, system=GradientSystem(Axis(3.0), Axis(-2.0)), phantom=random_phantom(seed, phase=1.5))
    frame = scan.acquire()
    fading = np.exp(-np.arange(frame.k.shape[1], dtype=np.float32) * scan.dwell / decay)
    assert result(scan, replace(frame, samples=frame.samples * fading)).diagnostics.applied == ("align",)


@pytest.mark.slow
def test_a_bodys_own_phase_in_one_coil_is_not_taken_for_eddy_currents():
    errors, body = Errors(Delay(0.9, 0.6, -0.1), (-0.4, -0.3)), random_phantom(3, phase=1.0)
    scan = RadialScan(matrix=128, coils=1, spokes=197, ordering="uniform180", snr=80, errors=errors, phantom=body)
    assert result(scan, scan.acquire()).diagnostics.applied == ("align",)


def test_the_hermitian_fit_finds_a_shift_that_was_put_in_by_a_direct_sum():
    grid, kmax, ahead = Grid((40, 36), (1.0, 0.9)), 18, np.array([0.6, 0.8])
    x, y = grid.positions()
    body = (np.hypot(x / 0.3, y / 0.4) < 1) + 0.5 * (np.hypot(x - 0.1, y) < 0.1)
    k = np.stack(np.meshgrid(*map(np.fft.fftfreq, grid.shape[::-1], grid.pixel[::-1])), -1)
    radius = np.linalg.norm(k, axis=-1, keepdims=True)
    travel = k * np.sign(k @ ahead)[..., None] / (radius + 1e-9)
    shifts = (radius / kmax) ** 2 * travel @ [[0.13, 0.04], [0.04, -0.03]]
    spectrum = np.exp(-2j * np.pi * (k + shifts) @ grid.positions().reshape(2, -1)) @ body.ravel()
    image = np.fft.fftshift(np.fft.ifft2(spectrum * (radius[..., 0] < kmax))) * np.exp(1j)
    reading = HermitianFit(image, grid, kmax, ahead).fit((np.arange(kmax + 2)[None] / kmax) ** 2)
    assert reading.sizes == pytest.approx([0.05, 0.08, 0.04], abs=0.015)


@pytest.mark.parametrize(
    ("changes", "expected"), [({}, True), ({"ordering": "golden"}, False), ({"echo": 0.3}, False)], ids=str
)
def test_only_whole_spokes_without_opposites_count(changes, expected):
    scan = replace(RadialScan(matrix=32, spokes=51, coils=1, ordering="uniform180"), **changes)
    assert covers_half_circle(RadialTrajectory.of(scan.acquire().k)) == expected
