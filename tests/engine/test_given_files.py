"""A given GIRF or field map is evidence: gaps in it are filled, and the data may overrule it."""

from dataclasses import replace

import numpy as np
import pytest

from support.arrays import error, perfect_error, series
from tmussels.engine.estimators.b0.given import GivenFieldMap
from tmussels.engine.estimators.girf.given_check import CONTRADICTED
from tmussels.exceptions import InputError
from tmussels.io.raw.girf_file import read_girf
from tmussels.simulator.hardware import Axis, GradientSystem, random_system
from tmussels.simulator.magnet import Magnet
from tmussels.simulator.noncartesian import PathScan

HERTZ = np.arange(0, 20001, 20.0)
RESPONSE = random_system(1).girf(20000, 20).response
LATE = GradientSystem(Axis(4.0), Axis(2.5), Axis(3.0))
EARLY = GradientSystem(Axis(-3.0), Axis(-4.0), Axis(-2.0))
SPIRAL = PathScan(path="spiral", matrix=48, coils=2, spokes=8, system=LATE)
SPOKES = PathScan(path="spokes", ordering="golden", spokes=55, matrix=48, coils=2, system=LATE)


@pytest.mark.parametrize("value", [0, np.nan, np.inf])
@pytest.mark.parametrize("where", [HERTZ == 0, HERTZ < 90, abs(HERTZ - 7000) < 300])
def test_unknown_values_of_a_girf_are_filled_in(where, value):
    girf = read_girf({"hertz": HERTZ, "response": np.where(where, value, RESPONSE)})
    np.testing.assert_allclose(girf.response, RESPONSE, atol=0.02)
    np.testing.assert_array_equal(girf.response[:, ~where], RESPONSE[:, ~where])


def test_a_girf_that_ends_in_zeros_goes_on_as_a_delay():
    delays = LATE.girf(20000, 20).response
    girf = read_girf({"hertz": HERTZ, "response": delays * (HERTZ < 8000)})
    np.testing.assert_allclose(girf.response, delays, atol=1e-6)


@pytest.mark.parametrize("at", [0, 1, 250, -1])
def test_a_spike_in_a_girf_is_filled_in(at):
    response = RESPONSE.copy()
    response[1, at] = 0.4 - 2j
    np.testing.assert_allclose(read_girf({"hertz": HERTZ, "response": response}).response, RESPONSE, atol=0.005)


def test_a_girf_may_begin_above_zero_and_lack_an_axis_but_not_everything(caplog):
    girf = read_girf({"hertz": HERTZ[1:], "response": RESPONSE[:, 1:] * [[1], [1], [0]]})
    np.testing.assert_allclose(girf.response, [*RESPONSE[:2], RESPONSE[:2].mean(0)], atol=0.005)
    assert "has no values for z" in caplog.text
    with pytest.raises(InputError, match="is 0 or not finite"):
        read_girf({"hertz": HERTZ, "response": 0 * RESPONSE})


@pytest.mark.parametrize("outside", [0, np.nan])
def test_a_map_goes_on_beyond_its_mask_within_each_slice(outside):
    hertz = np.full((3, 2, 8), outside, float)
    hertz[0, :, 1:3] = [10, 20]
    hertz[1, :, 6] = -30
    filled = GivenFieldMap.checked(hertz, "the map").hertz
    np.testing.assert_array_equal(filled[:, 0], [[10, 10, *[20] * 6], [-30] * 8, [-30] * 8])


def test_a_placed_map_is_filled_from_the_nearest_voxel_in_millimetres():
    hertz = np.zeros((4, 1, 3))
    hertz[3, 0, 0] = 10
    hertz[0, 0, 2] = 20
    thin_along_z = np.diag([1.0, 0.25, 0.25, 0])[:3]
    assert GivenFieldMap.checked(hertz, "the map", thin_along_z).hertz[0, 0, 0] == 10


@pytest.mark.slow
@pytest.mark.parametrize(("scan", "kind"), [(SPIRAL, "path"), (SPOKES, "radial")])
def test_a_wrong_girf_gives_the_image_of_none_and_a_warning_in_every_frame(scan, kind):
    kdata = scan.acquire()
    without = series(scan, kind).reconstruct(kdata)
    with_file = series(scan, kind)
    first, second = (with_file.reconstruct(replace(kdata, girf=EARLY.girf(3e4))) for _ in range(2))
    np.testing.assert_array_equal(first.image, without.image)
    assert first.diagnostics.warnings == second.diagnostics.warnings == (CONTRADICTED,)
    assert "girf" not in second.diagnostics.applied


@pytest.mark.slow
@pytest.mark.parametrize("given", [LATE, replace(LATE, x=Axis(3.0), y=Axis(1.5))], ids=["right", "1 us off"])
def test_a_girf_that_is_right_or_nearly_so_is_used(given):
    result = series(SPIRAL, "path").reconstruct(replace(SPIRAL.acquire(), girf=given.girf(3e4)))
    assert "girf" in result.diagnostics.applied and not result.diagnostics.warnings
    assert error(result.image, SPIRAL.truth()) < 1.3 * perfect_error(SPIRAL, "path")


@pytest.mark.slow
def test_off_resonance_is_not_held_against_a_right_girf():
    scan = replace(SPIRAL, matrix=64, spokes=4, dwell=5, ramp=200, magnet=Magnet(shim=70, offset=30, seed=3))
    diagnostics = series(scan, "path").reconstruct(replace(scan.acquire(), girf=LATE.girf(3e4))).diagnostics
    assert {"girf", "fieldmap"} <= set(diagnostics.applied) and not diagnostics.warnings
