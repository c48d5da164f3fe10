"""The fit of the gradients' response: errors put in by the simulator's own filters, and found again."""

from dataclasses import astuple, replace

import numpy as np
import pytest

from support.played import SYSTEM
from tmussels.engine.algorithms.fading import unfading
from tmussels.engine.algorithms.survey import Survey
from tmussels.engine.data import Girf, ImageSize
from tmussels.engine.estimators.girf import decay, fitters, inward, judge
from tmussels.engine.estimators.girf.estimator import NOTHING_SHOWN
from tmussels.engine.estimators.girf.filters import FAMILIES, FilterBank, symmetric_basis
from tmussels.engine.estimators.girf.fit_data import StageData
from tmussels.engine.estimators.girf.fitted import FittedGirf
from tmussels.engine.estimators.girf.measured import measured_shifts
from tmussels.engine.estimators.girf.nuisance import affine_changes, project_out
from tmussels.engine.estimators.girf.prior import WIDTHS, prior_sds
from tmussels.engine.estimators.girf.subspace import GirfSubspace
from tmussels.engine.estimators.girf.validation import Validation
from tmussels.engine.results import Delay
from tmussels.engine.series import Series
from tmussels.settings import Settings
from tmussels.simulator.comparison import relative_error
from tmussels.simulator.geometry import OBLIQUE
from tmussels.simulator.gradients import Errors
from tmussels.simulator.hardware import Axis, GradientSystem, random_system
from tmussels.simulator.noncartesian import PathScan
from tmussels.simulator.phantoms import default_phantom, random_phantom
from tmussels.simulator.radial import RadialScan

LATE = GradientSystem(Axis(3.0), Axis(-2.0), Axis(1.0))
SCANS = {
    "ute": PathScan(path="ute", matrix=64, coils=2, phantom=random_phantom(3)),
    "spiral": PathScan(path="spiral", matrix=64, coils=2),
    "spiral-in, one coil": PathScan(path="spiral-in", matrix=64, coils=1, phantom=random_phantom(4)),
}


def results(scan, *frames, **settings):
    series = Series(scan.kind, ImageSize(scan.shape), Settings(**settings))
    return [series.reconstruct(frame) for frame in frames or [scan.acquire()]]


def error(scan, **settings):
    return relative_error(results(scan, **settings)[0].image, scan.truth())


@pytest.mark.parametrize("name", SCANS)
def test_delays_are_found_again(name):
    scan = replace(SCANS[name], system=LATE)
    [result] = results(scan)
    assert result.diagnostics.applied == ("response",)
    assert np.array(astuple(result.diagnostics.delay)[:3]) * scan.dwell == pytest.approx([-3, 2, 0], abs=0.7)
    assert relative_error(result.image, scan.truth()) < 0.4 * error(scan, method="none")


@pytest.mark.parametrize("name", ["ute", "spiral"])
def test_eddy_currents_on_a_tilted_slice_are_corrected(name):
    scan = replace(SCANS[name], system=SYSTEM, geometry=OBLIQUE)
    assert error(scan) < 0.6 * error(scan, method="none")


@pytest.mark.slow
def test_a_volumes_delay_along_z_is_found():
    scan = PathScan(path="ute", dimensions=3, matrix=32, coils=1, system=GradientSystem(z=Axis(4.0)))
    delay = results(scan)[0].diagnostics.delay
    assert np.array([delay.xx, delay.yy, delay.zz]) * scan.dwell == pytest.approx([0, 0, -4], abs=1)


@pytest.mark.parametrize("snr", [8, 150])
@pytest.mark.parametrize("name", SCANS)
def test_perfect_gradients_are_left_alone_and_the_findings_say_so(name, snr):
    scan = replace(SCANS[name], snr=snr)
    [result] = results(scan)
    assert (result.diagnostics.applied, result.diagnostics.undetermined) == ((), (NOTHING_SHOWN,))
    np.testing.assert_array_equal(result.image, results(scan, method="none")[0].image)


@pytest.mark.parametrize("size", [1.15, 1.6])
@pytest.mark.slow
def test_a_body_wider_than_the_view_is_corrected_and_never_harmed(size):
    scan = replace(SCANS["ute"], spokes=400, phantom=random_phantom(1, size))
    assert results(scan)[0].diagnostics.applied == ()
    late = replace(scan, system=LATE)
    assert error(late) < 0.4 * error(late, method="none")


@pytest.mark.slow
def test_a_delay_is_found_behind_a_dead_time():
    scan = RadialScan(
        matrix=64,
        coils=4,
        spokes=199,
        phantom=random_phantom(3),
        ordering="uniform360",
        echo=0,
        errors=Errors(Delay(0.8, 0.5, 0.1)),
    )
    whole = scan.acquire()
    late = replace(whole, samples=whole.samples[..., 2:], k=whole.k[:, 2:], kind="path")
    found = Series("path", ImageSize(scan.shape), Settings()).reconstruct(late).diagnostics.delay
    assert (found.xx, found.yy) == pytest.approx((0.8, 0.5), abs=0.15)


def test_a_later_frame_keeps_the_response_without_a_new_fit():
    scan = replace(SCANS["spiral"], system=LATE, frames=2)
    first, second = (result.diagnostics for result in results(scan, scan.acquire(0), scan.acquire(1)))
    assert "response" in first.timings and "response" not in second.timings
    assert second.delay == first.delay


def test_anatomy_that_mimics_a_response_is_left_alone_without_a_word():
    body = random_phantom(10, 0.568, (0.082, 0.148), 0.696, 0.339)
    scan = PathScan(
        path="spiral", matrix=96, dwell=1.5, coils=4, snr=100, spokes=32, arms=30, ramp=176, thinning=2, phantom=body
    )
    found = results(scan)[0].diagnostics
    assert (found.applied, found.warnings) == ((), ())


@pytest.mark.parametrize("ordering", ["uniform360", "tiny3"])
@pytest.mark.slow
def test_aliasing_does_not_pass_for_a_response(ordering):
    body = random_phantom(1, 1.0, phase=0.3, texture=0.05)
    scan = replace(SCANS["spiral"], coils=4, spokes=4, dwell=5, ramp=200, thinning=3, ordering=ordering, phantom=body)
    found = results(scan, fields="off")[0].diagnostics
    assert (found.applied, found.warnings) == ((), ())


def test_a_path_that_leaves_the_samples_unexplained_gains_no_smoothness():
    frame = SCANS["spiral-in, one coil"].acquire()
    bank, strengths = FilterBank(frame.k.shape[1], frame.dwell, frame.axes), np.zeros(WIDTHS.shape)
    window, wild = StageData(frame.samples, frame.k, frame.k, 16, (1.1, 1.1)), 30 * inward.guesses(bank, frame.k)
    validation = Validation(window, FittedGirf.from_magnet(bank, strengths))
    gains = [validation.gains(validation.start(), FittedGirf.from_magnet(bank, each)) for each in wild]
    assert np.max(np.sum(gains, 1)) < 0


def decayed(scan, e_foldings=2):
    frame = scan.acquire()
    envelope = np.exp(np.linspace(0, -e_foldings, frame.k.shape[1], dtype=np.float32))
    return replace(frame, samples=frame.samples * envelope)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "e_foldings"),
    [
        ({"dwell": 8, "ramp": 200}, 2),
        (
            {
                "dwell": 5,
                "ramp": 170,
                "phantom": default_phantom(),
                "snr": 200,
                "coils": 8,
                "matrix": 96,
                "spokes": 221,
            },
            0.9,
        ),
    ],
)
def test_decay_does_not_pass_for_a_response(change, e_foldings):
    scan = replace(SCANS["ute"], **change)
    found = results(scan, decayed(scan, e_foldings))[0].diagnostics
    assert (found.applied, found.warnings) == ((), ())


@pytest.mark.slow
def test_delays_are_found_under_decay():
    scan = replace(SCANS["ute"], dwell=8, ramp=200)
    ideal = results(scan, decayed(scan), method="none")[0].image
    late = decayed(replace(scan, system=GradientSystem(Axis(8.0), Axis(-6.0))))
    auto, none = (results(scan, late, method=each)[0].image for each in ("auto", "none"))
    assert relative_error(auto, ideal) < 0.4 * relative_error(none, ideal)


@pytest.mark.slow
def test_a_response_that_one_coil_shows_and_the_other_denies_is_left_alone_with_a_warning():
    scan = replace(SCANS["spiral"], coils=1, system=LATE)
    late, perfect = scan.acquire(), replace(scan, system=GradientSystem(), phantom=random_phantom(5)).acquire()
    other = 0.2 * perfect.samples * (np.linalg.norm(late.samples) / np.linalg.norm(perfect.samples))
    frame = replace(late, samples=np.concatenate([late.samples, other]).astype(np.complex64))
    survey = Survey(np.full(2, 1e-9 * np.abs(late.samples).max() ** 2), 0.5, (1.0, 1.0))
    bank, none = FilterBank(frame.k.shape[1], frame.dwell, frame.axes), np.zeros(WIDTHS.shape)
    assert fitters.SparsityFitter(late, bank, survey).fit(none).is_significant
    found = fitters.SparsityFitter(frame, bank, survey).fit(none)
    assert (found.is_significant, found.warnings) == (False, (judge.UNDETERMINED,))


@pytest.mark.slow
def test_an_inward_spiral_that_ends_far_from_the_centre_is_left_alone_with_a_warning():
    eddies = ((0.25, 1500.0),)
    scan = replace(
        SCANS["spiral-in, one coil"], system=GradientSystem(Axis(8.0, eddies=eddies), Axis(8.0, eddies=eddies))
    )
    assert np.linalg.norm(scan.true_k(), axis=-1).min() > inward.MAX_CENTRE_GAP
    found = results(scan)[0].diagnostics
    assert "response" not in found.applied and judge.UNDETERMINED in found.warnings


@pytest.mark.slow
def test_an_inward_spiral_that_ends_nearer_to_the_centre_is_improved_with_a_warning():
    eddies = ((0.12, 1500.0),)
    scan = replace(
        SCANS["spiral-in, one coil"], system=GradientSystem(Axis(8.0, eddies=eddies), Axis(8.0, eddies=eddies))
    )
    [result] = results(scan)
    assert relative_error(result.image, scan.truth()) < 0.5 * error(scan, method="none")
    assert inward.MISSES_CENTRE in result.diagnostics.warnings


@pytest.mark.slow
def test_an_inward_spiral_that_misses_the_centre_is_found_from_a_guess():
    scan = replace(SCANS["spiral-in, one coil"], coils=2, system=random_system(6, 2.5))
    assert error(scan) < 0.6 * error(scan, method="none")


@pytest.mark.slow
def test_delays_of_a_small_bore_scanner_are_found():
    scan = replace(SCANS["ute"], system=GradientSystem(Axis(12.0), Axis(5.0)))
    assert error(scan) < 0.3 * error(scan, method="none")


@pytest.mark.slow
def test_a_spiral_in_golden_steps_is_corrected():
    scan = replace(SCANS["spiral"], system=LATE, ordering="golden", spokes=21, arms=16)
    assert error(scan) < 0.4 * error(scan, method="none")


@pytest.mark.slow
def test_the_coils_unfold_an_undersampled_spiral_for_a_better_fit():
    scan = replace(SCANS["spiral"], matrix=96, coils=8, spokes=10, arms=8, thinning=2.5, snr=150)
    scan = replace(scan, system=random_system(9, 1.5), phantom=random_phantom(9))
    assert error(scan) < 0.077  # a fit to one coil leaves 0.086


@pytest.mark.slow
def test_a_plain_delay_is_spared_the_dearest_stage(monkeypatch):
    monkeypatch.setattr(fitters.GaussNewtonFit, "run_sense", lambda *_: pytest.fail("it ran"))
    assert results(replace(SCANS["spiral"], system=LATE))[0].diagnostics.applied == ("response",)


def test_a_measured_response_that_rings_beyond_the_readout_is_applied_as_in_time():
    dwell, hertz, times = 2.0, np.arange(0, 2e5, 5.0), np.arange(3000) * 2.0
    k = (times**2 / (times + 300) / 100 * np.exp(2j * np.pi * times / 900)).view(float).reshape(1, -1, 2)
    size, pole = 2e-5, (2j * np.pi * 1100e-6 - 1 / 20e3)  # per microsecond, so it rings for 20 ms
    s = 2j * np.pi * hertz * 1e-6
    girf = Girf(hertz, np.tile(1 + size / 2j * (1 / (s - pole) - 1 / (s - np.conj(pole))), (3, 1)))
    ringing = size * dwell * np.exp(pole * times).imag
    expected = np.stack([np.convolve(axis, ringing)[: len(times)] for axis in k[0].T], -1)
    found = measured_shifts(k, dwell, girf, np.eye(2, 3))[0]
    assert np.abs(found - expected).max() < 0.01 * np.abs(expected).max()


def test_the_strains_are_those_of_the_path_under_each_filter():
    frame = SCANS["spiral-in, one coil"].acquire()
    bank, window = (
        FilterBank(frame.k.shape[1], frame.dwell, frame.axes),
        StageData(frame.samples[:1], frame.k, frame.k, 20, (1, 1)),
    )
    values = (
        np.random.default_rng(0).normal(size=WIDTHS.shape) * ~np.isin(FAMILIES, ["delay", "bandwidth"]) * 0.1 * WIDTHS
    )
    shifts = FittedGirf.from_magnet(bank, values).errors(window.nominal)[0].reshape(-1, 2)[window.kept]
    weights = np.sqrt(window.importance)[:, None]
    linear = np.linalg.lstsq(window.nominal.reshape(-1, 2)[window.kept] * weights, shifts * weights, rcond=None)[0]
    expected = np.einsum("ab,mab->m", linear, symmetric_basis(2)) / 2
    found = values.ravel() @ GirfSubspace(bank, window, (2, 2, 1)).strains
    assert np.linalg.norm(found - expected) < 0.15 * np.linalg.norm(expected)


def test_a_step_that_the_prior_favours_does_what_the_jacobian_expects():
    frame = SCANS["spiral-in, one coil"].acquire()
    bank = FilterBank(frame.k.shape[1], frame.dwell, frame.axes)
    window = StageData(frame.samples, frame.k, frame.k, 17, (1.1, 1.1))
    start = FittedGirf.from_magnet(bank, np.zeros(WIDTHS.shape))
    held = window.hold(start)
    subspace = GirfSubspace(bank, window, (4, 2, 0))
    sds = WIDTHS.reshape(-1, 1)
    likeliest_steps = np.linalg.pinv(subspace.design * sds) * sds.T
    for step, change in zip(likeliest_steps, subspace.changes(start), strict=True):
        moved = window.corrected(FittedGirf.from_magnet(bank, 0.05 * step.reshape(WIDTHS.shape)))
        expected = 0.05 * change[1:].T
        assert np.linalg.norm(moved.k - held.k - expected) < 0.1 * np.linalg.norm(expected)


def test_a_stage_with_wrong_coil_maps_does_not_undo_the_fit_before(monkeypatch):
    scan = replace(SCANS["spiral"], system=SYSTEM, geometry=OBLIQUE)

    def halves_the_fit(fit, *_):
        fit._coefficients = fit._coefficients / 2
        fit.likelihood = replace(fit.likelihood, readings=fit.likelihood.readings / 2)
        return True

    monkeypatch.setattr(fitters, "_is_more_than_delays", lambda _: True)
    monkeypatch.setattr(fitters.GaussNewtonFit, "run_sense", lambda *_: False)
    without_the_stage = results(scan)[0].image
    monkeypatch.setattr(fitters.GaussNewtonFit, "run_sense", halves_the_fit)
    np.testing.assert_array_equal(results(scan)[0].image, without_the_stage)
    monkeypatch.setattr(fitters, "SINGLE_IMAGE_GAIN", np.inf)
    assert error(scan) > 1.2 * relative_error(without_the_stage, scan.truth())


def test_a_fit_whose_decay_ends_at_its_bound_is_dropped_with_a_warning(monkeypatch):
    scan = replace(SCANS["ute"], dwell=8, ramp=200, system=GradientSystem(Axis(8.0), Axis(-6.0)))
    monkeypatch.setattr(decay, "MAX_DECAY", 1.5)
    assert results(scan, decayed(scan, 1))[0].diagnostics.applied == ("response",)
    found = results(scan, decayed(scan, 2))[0].diagnostics
    assert (found.applied, found.warnings) == ((), (judge.UNDETERMINED,))


def test_the_first_filter_is_a_shift_in_time():
    times = np.arange(300.0)
    bank = FilterBank(len(times), 2.0, np.eye(2, 3))
    strengths = np.zeros(prior_sds(2).shape)
    strengths[0, 0] = 1

    def path(times):
        return np.stack([np.cos(times / 20), np.sin(times / 15)], -1)[None]

    shifts, phases = FittedGirf(bank, strengths).errors(path(times))
    np.testing.assert_allclose((path(times) + shifts)[:, 4:-4], path(times + bank.delay)[:, 4:-4], atol=2e-4)
    assert not phases.any()


@pytest.mark.parametrize("odd_one", [False, True])
@pytest.mark.parametrize("name", ["ute", "spiral-in, one coil"])
def test_readouts_are_filtered_together_as_each_is_alone(name, odd_one):
    k = SCANS[name].k().astype(np.float32)
    k[1] += odd_one * np.sin(np.arange(k.shape[1]) / 9)[:, None]  # no turn of the others
    bank = FilterBank(k.shape[1], 2.5, np.eye(2, 3))
    strengths = np.random.default_rng(0).normal(size=(3, 2, len(FAMILIES)))
    alone = np.concatenate([bank.mixed(readout[None], strengths) for readout in k], 1)
    np.testing.assert_allclose(bank.mixed(k, strengths), alone, atol=2e-3)


def test_no_affine_map_of_the_image_is_left_in_a_jacobian():
    rng = np.random.default_rng(0)
    k = rng.uniform(-20, 20, (50, 2)).astype(np.float32)
    sensitivity = rng.normal(size=(3 * len(k), 400)).astype(np.float32)

    def jacobian_of(changes):
        return changes.reshape(len(changes), -1) @ sensitivity

    affine = rng.normal(size=(3, 2)).astype(np.float32) @ k.T
    curved = 1e-2 * np.array([k[:, 0] ** 2, k[:, 0] * k[:, 1], k[:, 1] ** 2])
    jacobian = jacobian_of(np.array([affine, curved, affine + curved]))
    project_out(jacobian, jacobian_of(affine_changes(k)))
    of_affine, of_curved, of_both = jacobian
    assert np.linalg.norm(of_affine) < 1e-4 * np.linalg.norm(jacobian_of(affine[None]))
    assert np.linalg.norm(of_curved) > 0.5 * np.linalg.norm(jacobian_of(curved[None]))
    assert np.linalg.norm(of_both - of_curved) < 1e-3 * np.linalg.norm(of_curved)


def centres_of_arms_in_order(magnitudes):
    """Samples [readout, 1] and their k, which is the centre."""
    return magnitudes[:, None].astype(np.complex64), np.zeros((len(magnitudes), 1, 2))


@pytest.mark.parametrize("direction", [0, 1, 2])
def test_a_centre_that_follows_the_arms_direction_is_no_fading(direction):
    samples, k = centres_of_arms_in_order(1 + 0.15 * np.cos(np.arange(16) * np.pi / 8 - direction))
    assert (unfading(samples, k) == 1).all()


def test_a_fading_is_taken_off():
    samples, k = centres_of_arms_in_order(0.95 ** np.arange(16))
    assert np.ptp(np.abs(samples * unfading(samples, k))) < 0.01


def surveyed_width(n_arms, size):
    """Of a body of this size, from arms in the golden steps of whole spokes, which cover a circle unevenly."""
    scan = replace(SCANS["spiral"], matrix=32, spokes=360, arms=16, phantom=random_phantom(2, size))
    frame, arms = scan.acquire(), np.round(111.246 * np.arange(n_arms)).astype(int) % 360
    series = Series(scan.kind, ImageSize(scan.shape), Settings(method="none"))
    series.reconstruct(replace(frame, samples=frame.samples[:, arms], k=frame.k[arms]))
    return max(series.state.survey.support)


@pytest.mark.parametrize("n_arms", [29, 32])
def test_the_streaks_of_uneven_arms_do_not_pass_for_a_wide_body(n_arms):
    assert surveyed_width(n_arms, 0.95) == 1
    assert surveyed_width(n_arms, 1.5) > 1.2


def test_a_fit_that_does_no_more_than_anatomy_can_is_dropped_without_a_word(monkeypatch):
    scan = replace(SCANS["spiral"], coils=1, snr=150, system=GradientSystem(Axis(0.4), Axis(0.4)))
    found = results(scan)[0].diagnostics
    assert (found.applied, found.warnings) == ((), ())
    monkeypatch.setattr(judge, "MIMICKED_CHANGE", 0)
    assert results(scan)[0].diagnostics.applied == ("response",)
