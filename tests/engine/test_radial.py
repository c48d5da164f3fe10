"""Errors are put into one frame, and must be found again."""

from dataclasses import astuple, replace

import numpy as np
import pytest

from support.arrays import DELAY, EDDY, distance, error, oracle_error, perfect_error, series
from tmussels.engine.data import ImageSize, KData
from tmussels.engine.results import Delay
from tmussels.engine.series import Series
from tmussels.settings import Settings
from tmussels.simulator.gradients import Errors, record
from tmussels.simulator.phantoms import random_phantom
from tmussels.simulator.radial import RadialScan

SCAN = RadialScan(matrix=48, coils=4, spokes=75, snr=40, errors=EDDY)
STEPS = Errors(sectors=((0.6, -0.4), (-0.5, 0.5)))
HARD = {
    "eddy currents": {},
    "half circle": {"ordering": "uniform180"},
    "large delay and phase": {
        "errors": Errors(Delay(4, -3, 0.5), phase=(2, -1.5)),
    },
    "few spokes": {"spokes": 21},
    "one coil": {"coils": 1},
    "partial echo": {"echo": 0.3, "ordering": "uniform360", "spokes": 150},
    "centre-out": {"echo": 0, "ordering": "uniform360", "spokes": 150, "errors": Errors(Delay(0.8, 0.5, 0.1))},
    "no oversampling": {"oversampling": 1, "errors": Errors(Delay(0.6, -0.4, 0.1))},
    "jitter": {"errors": replace(DELAY, jitter=0.25)},
    "eddy field": {"errors": replace(DELAY, field=1), "ordering": "uniform180"},
    "wide body": {"phantom": random_phantom(1, size=1.6), "spokes": 131},
    "off centre": {"phantom": random_phantom(2, size=0.5, offset=(0.22, -0.2), phase=2)},
    "coupled noise": {"coupling": 0.5},
}
QUICK = ("half circle", "few spokes", "one coil", "partial echo", "jitter")


@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in HARD]
)
def test_the_default_gives_the_image_of_the_true_trajectory(name):
    scan = replace(SCAN, **HARD[name])
    result = series(scan).reconstruct(scan.acquire())
    assert error(result.image, scan.truth()) < 1.12 * oracle_error(scan)
    assert np.abs(result.diagnostics.spokes.shifts - scan.shifts()).mean() < 0.06
    assert "align" in result.diagnostics.applied


def test_the_image_has_the_objects_scale_and_the_report_its_errors():
    result = series(SCAN).reconstruct(SCAN.acquire())
    assert error(result.image, SCAN.truth()) < 0.04
    assert astuple(result.diagnostics.delay) == pytest.approx(astuple(EDDY.delay), abs=0.02)
    assert result.diagnostics.spokes.eddy_phase == pytest.approx(EDDY.phase, abs=0.02)


@pytest.mark.parametrize(
    ("settings", "errors", "left"),
    [
        ({"method": "lowrank", "segments": 4}, STEPS, 0.3),
        pytest.param({"method": "lowrank", "segments": 4, "penalty": "nuclear"}, STEPS, 0.7, marks=pytest.mark.slow),
        ({"method": "tracr"}, DELAY, 0.15),
        ({"method": "align"}, STEPS, 0.2),
    ],
)
def test_each_method_removes_most_of_the_error(settings, errors, left):
    scan = replace(SCAN, errors=errors, ordering="uniform180", spokes=76)
    result = series(scan, uncorrected=True, **settings).reconstruct(scan.acquire())
    assert result.diagnostics.applied == (settings["method"],)
    assert error(result.image, scan.truth()) < left * error(result.uncorrected, scan.truth())


@pytest.mark.slow
def test_low_rank_alone_leaves_no_seam_where_the_segments_mean_phase_flips():
    scan = replace(SCAN, matrix=96, spokes=151, snr=100, errors=Errors(Delay(1.8, 1.2, -0.5)))
    image = series(scan, method="lowrank").reconstruct(scan.acquire()).image
    truth = np.abs(scan.truth())
    assert np.abs(np.abs(image) - truth).max() < 0.15 * truth.max()


@pytest.mark.slow
def test_the_low_rank_stage_takes_over_where_no_model_fits():
    scan = replace(SCAN, ordering="uniform180", spokes=96, errors=DELAY)
    x, y = np.meshgrid(2 * scan.subject.positions, 2 * scan.subject.positions)
    samples = scan.acquire().samples
    for part, phase in zip(
        np.split(np.arange(96), 4), (x * x - y * y, -2 * x * y, y * y - x * x, 2 * x * y), strict=True
    ):
        bent = scan.magnetisation(0, 0) * np.exp(0.8j * phase)
        samples[:, part] = record(scan.subject, bent, scan.true_k()[part], scan.angles()[part], scan.errors)
    aligned, both = (series(scan, method=name).reconstruct(KData(samples, scan.k())) for name in ("align", "auto"))
    assert both.diagnostics.applied == ("align", "lowrank")
    assert error(both.image, scan.truth()) < 0.8 * error(aligned.image, scan.truth())


@pytest.mark.parametrize("snr", [0.5, 3, 30, np.inf])
def test_a_scan_with_no_error_is_not_harmed(snr):
    scan = replace(SCAN, errors=Errors(), snr=snr)
    assert error(series(scan).reconstruct(scan.acquire()).image, scan.truth()) < 1.02 * perfect_error(scan)


@pytest.mark.parametrize("level", [0, 1])
@pytest.mark.parametrize("spokes", [1, 7, 75])
def test_an_empty_frame_gives_an_image_and_no_delay(spokes, level):
    scan = replace(SCAN, spokes=spokes)
    result = series(scan).reconstruct(KData(level * scan.noise(scan.k().shape[:2], 0), scan.k()))
    assert np.isfinite(result.image).all()
    assert result.image.any() == bool(level)
    assert (result.diagnostics.applied, result.diagnostics.delay) == ((), Delay())


def test_a_faint_spot_in_the_air_keeps_its_brightness():
    scan = replace(SCAN, snr=np.inf, phantom=random_phantom(3, size=0.45))
    kdata = scan.acquire()
    spot = np.zeros_like(scan.magnetisation(0, 0))
    spot[12:18, 46:52] = 0.03
    with_spot = kdata.samples + record(scan.subject, spot, scan.true_k(), scan.angles(), scan.errors)
    image = series(scan).reconstruct(KData(with_spot, kdata.k)).image
    assert abs(image[7, 24]) == pytest.approx(abs((scan.truth() + scan.subject.resolved(spot, True))[7, 24]), rel=0.15)


@pytest.mark.parametrize(
    "factor", [1e-12, pytest.param(1e12, marks=pytest.mark.slow), pytest.param(1j, marks=pytest.mark.slow)]
)
def test_the_image_follows_the_datas_scale_and_phase(factor):
    kdata = SCAN.acquire()
    scaled = series(SCAN).reconstruct(KData(kdata.samples * np.complex64(factor), kdata.k)).image
    assert distance(scaled.astype(complex) / factor, series(SCAN).reconstruct(kdata).image) < 5e-3


def test_a_rectangular_field_of_view_is_a_cut_from_the_square_one():
    kdata = SCAN.acquire()
    narrow = Series("radial", ImageSize((32, 48), 32 / 48), Settings()).reconstruct(
        KData(kdata.samples, kdata.k * [1, 32 / 48])
    )
    assert error(narrow.image, SCAN.truth()[8:40]) < 0.04


def test_asking_to_compare_adds_the_low_rank_picture_and_changes_no_pixel():
    plain, compared = (series(SCAN, uncorrected=flag).reconstruct(SCAN.acquire()) for flag in (False, True))
    assert np.array_equal(plain.image, compared.image)
    assert compared.diagnostics.applied == ("align",)
    assert len(compared.diagnostics.segments.phase_maps) == compared.diagnostics.segments.index.max() + 1 == 8


@pytest.mark.parametrize("change", ["a moving marker", "another contrast"])
@pytest.mark.slow
def test_phase_maps_taken_off_by_the_image_before_do_as_well_as_solving_under_them(change):
    scan = replace(SCAN, errors=replace(DELAY, field=1), frames=2, moving=True)
    first = scan.acquire(0)
    second = scan.acquire(1)
    truth = scan.truth(1)
    if change == "another contrast":
        other = 1.5 * scan.magnetisation(1, 0) * (np.abs(scan.subject.body) < 0.5 * np.abs(scan.subject.body).max())
        second.samples[...] -= scan.record(other, 1, 0, False)
        truth = truth - scan.subject.resolved(other, True)
    lagged, exact = (series(scan, learn="first", temporal=setting) for setting in ("auto", "off"))
    assert all(each.reconstruct(first).diagnostics.has_phase_maps for each in (lagged, exact))
    assert error(lagged.reconstruct(second).image, truth) < 1.1 * error(exact.reconstruct(second).image, truth)


@pytest.mark.slow
def test_three_coils_whose_phases_turn_sharply_lose_no_signal():
    scan = replace(SCAN, matrix=96, spokes=151, coils=3, ordering="uniform180")
    x, y = np.meshgrid(scan.subject.positions, scan.subject.positions)
    turns = np.exp(1.5j * np.tanh(50 * np.array([x - 0.1, y + 0.1, -x - y])))
    samples = [scan.record(scan.magnetisation(0, 0) * turn, 0, 0, False)[coil] for coil, turn in enumerate(turns)]
    assert error(series(scan).reconstruct(KData(np.array(samples), scan.k())).image, scan.truth()) < 0.015


def test_spokes_over_half_a_circle_are_not_pushed_the_wrong_way():
    scan = replace(SCAN, ordering="uniform180", phantom=random_phantom(9), errors=Errors(Delay(-5, -5.8, -0.3)))
    found = series(scan, method="align").reconstruct(scan.acquire()).diagnostics.delay
    assert astuple(found) == pytest.approx(astuple(scan.errors.delay), abs=0.05)
