"""Fields that are put into simulated scans, and found again."""

from dataclasses import replace

import numpy as np
import pytest

from support.arrays import error
from tmussels.engine.data import ImageSize, MagnetGeometry
from tmussels.engine.estimators.b0.search import DROPPED, UNFOCUSED
from tmussels.engine.operators.fourier import forward
from tmussels.engine.operators.grid import Grid
from tmussels.engine.series import Series
from tmussels.engine.stack import new_series
from tmussels.engine.state import ScanState
from tmussels.settings import Settings
from tmussels.simulator.geometry import OBLIQUE
from tmussels.simulator.hardware import random_system
from tmussels.simulator.magnet import GAMMA, Magnet, separable_factors
from tmussels.simulator.noncartesian import PathScan, PathStack
from tmussels.simulator.phantoms import Phantom, Shape, default_phantom, random_phantom

SHIM = Magnet(shim=45, offset=30, echo_time=1, seed=3)
LONG = {"path": "spiral", "matrix": 64, "coils": 2, "spokes": 4, "dwell": 5, "ramp": 200, "phantom": random_phantom(1)}


def spiral(magnet=SHIM, **changes):
    return PathScan(**LONG | changes, magnet=magnet)


def series(scan, kind="path", shared=None, **settings):
    return Series(kind, ImageSize(scan.shape), Settings(**settings), shared)


def error_over_ideal(image, scan, frame=0):
    ideal = series(scan, method="none").reconstruct(scan.acquire(frame, perfect=True)).image
    return error(image, scan.truth(frame)) / error(ideal, scan.truth(frame))


def true_map(scan, size=24):
    return scan.magnet.hertz((np.arange(size) - size // 2) / size).astype(np.float32)


def rms_error_hertz(found, scan):
    tissue = np.abs(scan.truth()) > 0.2 * np.abs(scan.truth()).max()
    step = len(tissue) // len(found.hertz)
    return np.sqrt(np.mean((found.hertz - true_map(scan, len(found.hertz)))[tissue[::step, ::step]] ** 2))


@pytest.mark.parametrize("path", ["spiral", pytest.param("spiral-in", marks=pytest.mark.slow)])
def test_one_echo_gives_the_field_map(path):
    scan = spiral(path=path)
    result, plain = (series(scan, fields=each).reconstruct(scan.acquire()) for each in ("auto", "off"))
    assert (result.diagnostics.applied, result.diagnostics.field_map.source) == (("fieldmap",), "blind")
    assert rms_error_hertz(result.diagnostics.field_map, scan) < 5 and not result.diagnostics.warnings
    assert error_over_ideal(result.image, scan) < 1.3 and error_over_ideal(plain.image, scan) > 3


@pytest.mark.slow
def test_field_and_gradients_do_not_pass_for_each_other():
    scan = spiral(system=random_system(3), spokes=6, dwell=4, ramp=150)
    found = series(scan).reconstruct(scan.acquire()).diagnostics
    alone = series(scan).reconstruct(replace(scan, magnet=Magnet()).acquire()).diagnostics
    assert found.applied == ("response", "fieldmap") and alone.applied == ("response",)
    assert rms_error_hertz(found.field_map, scan) < 6
    assert (found.delay.xx, found.delay.yy) == pytest.approx((alone.delay.xx, alone.delay.yy), abs=0.15)


@pytest.mark.parametrize("scan", [spiral(Magnet()), spiral(path="ute", spokes=150, dwell=2.5)], ids=["none", "short"])
@pytest.mark.slow
def test_without_a_field_that_matters_the_image_is_that_with_the_fields_off(scan):
    on, off = (series(scan, fields=each).reconstruct(scan.acquire()).image for each in ("auto", "off"))
    assert np.array_equal(on, off)


@pytest.mark.parametrize("radius", [0.35, 0.45])
@pytest.mark.slow
def test_aliasing_passes_neither_for_a_field_nor_for_blur(radius):
    disc = Phantom((Shape((0, 0), (radius, radius), 1.0), Shape((0, 0.2), (0.11, 0.05), 0.0)))
    scan = spiral(Magnet(), phantom=disc, coils=4, spokes=3, thinning=3, dwell=8, ramp=320)
    found = series(scan).reconstruct(scan.acquire()).diagnostics
    assert "fieldmap" not in found.applied and UNFOCUSED not in found.warnings


@pytest.mark.slow
def test_aliasing_does_not_bend_the_map():
    scan = spiral(coils=4, spokes=6, arms=4, thinning=3, ordering="golden", phantom=default_phantom())
    assert error_over_ideal(series(scan).reconstruct(scan.acquire()).image, scan) < 1.1


def test_method_none_corrects_no_field():
    scan = spiral()
    assert (
        series(scan, method="none").reconstruct(replace(scan.acquire(), field_map=true_map(scan))).diagnostics.applied
        == ()
    )


@pytest.mark.parametrize(
    ("sign", "offset"),
    [(1, 0), pytest.param(-1, 0, marks=pytest.mark.slow), pytest.param(1, 15, marks=pytest.mark.slow)],
)
def test_a_given_map_serves_with_either_sign_and_another_centre_frequency(sign, offset):
    scan = spiral()
    result = series(scan).reconstruct(replace(scan.acquire(), field_map=sign * true_map(scan) + offset))
    assert result.diagnostics.field_map.source == "file" and not result.diagnostics.warnings
    assert rms_error_hertz(result.diagnostics.field_map, scan) < 3 and error_over_ideal(result.image, scan) < 1.15


def test_a_map_that_blurs_the_image_is_dropped_with_a_warning():
    scan = spiral(Magnet())
    result = series(scan).reconstruct(replace(scan.acquire(), field_map=true_map(spiral())))
    assert result.diagnostics.warnings == (DROPPED,) and error_over_ideal(result.image, scan) < 1.02


@pytest.mark.slow
def test_echoes_share_a_map_that_is_found_through_wraps():
    magnet = replace(SHIM, shim=150, offset=130)
    shared = ScanState()
    scans = [spiral(replace(magnet, echo_time=time)) for time in (1, 9)]
    assert np.ptp(true_map(scans[0])) * 8e-3 > 1
    frames = [replace(scan.acquire(), echo_time=scan.magnet.echo_time) for scan in scans]
    each = [series(scan, shared=shared) for scan in scans]
    for one, frame in zip(each, frames, strict=True):
        one.study(frame)
    first, second = (one.reconstruct(frame).diagnostics.field_map for one, frame in zip(each, frames, strict=True))
    assert first.source == "echoes" and np.array_equal(first.hertz, second.hertz)
    assert rms_error_hertz(first, scans[0]) < 4


@pytest.mark.parametrize("shim", [0, pytest.param(30, marks=pytest.mark.slow)])
@pytest.mark.parametrize("is_present", [True, False])
def test_concomitant_fields_are_corrected_if_the_data_have_them(is_present, shim):
    scan = spiral(Magnet(shim, tesla=0.15 * is_present), geometry=OBLIQUE)
    bore = MagnetGeometry(0.15 * 42.577e6, np.divide(OBLIQUE.position, 1000), OBLIQUE.directions, 0.256)
    result = series(scan).reconstruct(replace(scan.acquire(), bore=bore))
    assert result.diagnostics.applied == ("fieldmap",) * bool(shim) + ("concomitant",) * is_present
    assert error_over_ideal(result.image, scan) < 1.3


@pytest.mark.parametrize("magnet", [Magnet(drift=40), pytest.param(replace(SHIM, drift=-40), marks=pytest.mark.slow)])
def test_a_series_follows_the_drift(magnet):
    scan = spiral(magnet, frames=3, turning=True)
    running = series(scan, learn="first")
    results = [running.reconstruct(scan.acquire(frame)) for frame in range(3)]
    assert [result.diagnostics.drift for result in results] == pytest.approx(
        np.array([0, 0.5, 1]) * magnet.drift, abs=2
    )
    assert error_over_ideal(results[2].image, scan, 2) < 1.3


def test_a_steady_series_has_no_drift():
    scan = spiral(Magnet(), frames=3, turning=True, moving=True)
    running = series(scan)
    assert [running.reconstruct(scan.acquire(frame)).diagnostics.applied for frame in range(3)] == [()] * 3


@pytest.mark.parametrize("offset", [0, 84])
@pytest.mark.slow
def test_fat_does_not_draw_the_water_out_of_focus(offset):
    scan = spiral(Magnet(offset=offset, fat=True, echo_time=2), dwell=3, ramp=110)
    on, off = (series(scan, fields=each).reconstruct(scan.acquire()).image for each in ("auto", "off"))
    water = (slice(22, 42),) * 2
    assert error(on, scan.truth()) < 1.05 * error(off, scan.truth())
    assert error(on[water], scan.truth()[water]) < 1.05 * error(off[water], scan.truth()[water])


@pytest.mark.parametrize("magnet", [Magnet(offset=84, fat=True, echo_time=2), Magnet(offset=320)], ids=["fat", "far"])
def test_a_blur_that_no_fitted_field_explains_gets_a_warning(magnet):
    scan = spiral(magnet, dwell=3, ramp=110)
    found = series(scan).reconstruct(scan.acquire()).diagnostics
    assert UNFOCUSED in found.warnings and not found.field_map


@pytest.mark.slow
def test_fat_that_a_given_map_leaves_blurred_gets_a_warning():
    scan = spiral(replace(SHIM, fat=True, echo_time=2), dwell=3, ramp=110)
    assert UNFOCUSED in series(scan).reconstruct(replace(scan.acquire(), field_map=true_map(scan))).diagnostics.warnings


@pytest.mark.parametrize("twist", [0, 0.3])
@pytest.mark.parametrize("is_given", [False, True])
@pytest.mark.slow
def test_a_stack_is_sharpened(twist, is_given):
    scan = PathStack(**LONG, magnet=SHIM, slices=4, twist=twist)
    stack = replace(scan.acquire(), field_map=np.array([true_map(scan)] * 3) if is_given else None)
    size = ImageSize(scan.shape)
    on = list(new_series(stack, size, Settings(fields="auto")).images(stack))
    off = list(new_series(stack, size, Settings(fields="off")).images(stack))
    for z in range(4):
        assert error(on[z].image, scan.truth(0, z)) < 0.45 * error(off[z].image, scan.truth(0, z))
        assert on[z].diagnostics.field_map.source == ("file" if is_given else "blind")
        assert rms_error_hertz(on[z].diagnostics.field_map, scan) < 8


@pytest.mark.slow
def test_a_volume_is_sharpened():
    scan = PathScan(path="cones", dimensions=3, matrix=24, coils=2, dwell=40, ramp=800, magnet=Magnet(40, 60))
    on, off = (series(scan, "volume", fields=each).reconstruct(scan.acquire()) for each in ("auto", "off"))
    found = on.diagnostics.field_map
    true = 60 + np.tensordot(scan.magnet.slope(), Grid(found.hertz.shape, (1.0,) * 3).positions(), 1)
    assert np.sqrt(np.mean((found.hertz - true)[found.body] ** 2)) < 15
    assert error(on.image, scan.truth()) < 0.6 * error(off.image, scan.truth())


@pytest.mark.slow
def test_a_volumes_concomitant_fields_are_corrected():
    scan = PathScan(path="cones", dimensions=3, matrix=24, coils=1, dwell=40, ramp=800)
    frame = scan.acquire()
    grid = Grid(scan.shape, (1.0,) * 3)
    magnet = Magnet(tesla=0.004)
    bore = MagnetGeometry(magnet.resonance, np.array([0, 0.02, 0.08]), OBLIQUE.directions, 0.256)
    places = bore.position[:, None] + bore.directions.T @ grid.positions().reshape(3, -1) * bore.metres
    gradients = np.gradient(frame.k, scan.dwell * 1e-6, axis=1) @ bore.directions / (bore.metres * GAMMA)
    maps, temporal = magnet.concomitant(places, np.moveaxis(gradients, -1, 0), scan.dwell * 1e-6)
    samples = sum(
        forward(scan.maps() * scan.truth() * in_space.reshape(scan.shape), frame.k, grid)
        * in_time.reshape(frame.k.shape[:2]).astype(np.complex64)
        for in_space, in_time in separable_factors(maps, temporal.reshape(len(maps), -1))
    )
    frame = replace(frame, samples=samples + scan.noise(frame.k.shape[:2]), bore=bore)
    on, off = (series(scan, "volume", fields=each).reconstruct(frame) for each in ("auto", "off"))
    assert on.diagnostics.applied == ("concomitant",)
    assert error(on.image, scan.truth()) < 0.6 * error(off.image, scan.truth())


@pytest.mark.slow
def test_a_map_that_blurs_a_fatty_rim_further_is_not_kept():
    magnet = Magnet(shim=44, offset=36, fat=True, tesla=1.5, echo_time=4.26, seed=1118)
    body = random_phantom(1118, 0.8, (0.034, -0.087), 1.11, 0.18)
    scan = spiral(magnet, matrix=96, coils=1, spokes=19, arms=19, thinning=1.5, dwell=3, ramp=120, snr=14, phantom=body)
    on, off = (series(scan, fields=each).reconstruct(scan.acquire()).image for each in ("auto", "off"))
    assert error(on, scan.truth()) < 1.05 * error(off, scan.truth())


@pytest.mark.slow
def test_fat_that_a_strong_field_blurs_on_one_side_gets_a_warning():
    magnet = Magnet(shim=121, offset=13, fat=True, tesla=1.5, echo_time=4.3, seed=1068)
    body = random_phantom(1068, 0.57, (0.12, 0.12), 1.41, 0.3)
    scan = spiral(magnet, matrix=96, coils=4, spokes=13, dwell=2.4, ramp=95, snr=20, phantom=body)
    assert UNFOCUSED in series(scan).reconstruct(scan.acquire()).diagnostics.warnings


@pytest.mark.slow
def test_the_sharp_part_of_a_body_leads_the_rest_out_of_a_wrong_minimum():
    magnet = Magnet(shim=115, offset=25, echo_time=12.9, seed=3181)
    disc = Phantom((Shape((0.01, 0.01), (0.483, 0.483), 1.0), Shape((0.01, 0.2), (0.12, 0.048), 0.0)))
    scan = spiral(magnet, path="spiral-in", spokes=3, dwell=3.44, ramp=138, snr=23, phantom=disc)
    assert error_over_ideal(series(scan).reconstruct(scan.acquire()).image, scan) < 1.7


@pytest.mark.slow
def test_a_body_of_rough_phase_is_not_called_blurred():
    scan = spiral(Magnet())
    frame = scan.acquire()
    rng = np.random.default_rng(0)
    places = rng.uniform(-0.3, 0.3, (2, 1500))
    spins = np.exp(2j * np.pi * rng.uniform(size=1500)) * np.exp(1j * np.outer([1, -2], places.sum(0)))
    samples = np.moveaxis(np.exp(-2j * np.pi * frame.k @ places) @ spins.T, -1, 0).astype(np.complex64)
    found = series(scan).reconstruct(replace(frame, samples=samples)).diagnostics
    assert not found.applied and UNFOCUSED not in found.warnings
    assert any("off-resonance" in part for part in found.undetermined)
