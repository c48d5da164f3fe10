"""Where the header and the data disagree, or the scanner has left a mark on the samples, the data decide."""

import numpy as np
import pytest

from support.paths import ARMS, SPOKES, made, signal, turned
from support.streams import BASE, SMALL, assert_same, stream
from tmussels.engine.data import KData
from tmussels.mrd.messages import Flag
from tmussels.simulator.epi import EpiScan

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

VENDOR = "acquisitionSystemInformation/systemVendor"
CLEAN = SMALL.acquire()
DIRECTIONS = np.random.default_rng(0).normal(size=(120, 1, 3))
DIRECTIONS /= np.linalg.norm(DIRECTIONS, axis=-1, keepdims=True)


def as_philips(scan, side):
    scan.header({VENDOR: "PHILIPS"}).space("recon", matrix=(side, side))
    return scan.space("encoded", matrix=(2 * side, 2 * side), fov=(512, 512))


def as_siemens(scan):
    scan.header({VENDOR: "SIEMENS", "encoding/trajectory": "radial"}).space("recon", matrix=(64, 64))
    return scan.space("encoded", matrix=(64, 32), fov=(256, 256))


@pytest.mark.parametrize("trajectory", [False, True])
@pytest.mark.parametrize("side", [40, 48, 64])
def test_philips_interpolated_matrix(side, trajectory):
    (seen,) = as_philips(stream(trajectory=trajectory), side).read(angles="golden")
    assert_same(seen.data, CLEAN)
    assert f"interpolated {side / 32:g}-fold" in seen.warnings


@pytest.mark.parametrize(("trajectory", "echo"), [(False, 1), (False, 0), (True, 1)])
def test_siemens_interpolated_matrix(trajectory, echo):
    (seen,) = as_siemens(stream(trajectory=trajectory, echo=echo)).read(angles="golden", sign="minus")
    assert_same(seen.data, stream(echo=echo).only())
    assert "interpolated 2-fold" in seen.warnings


@pytest.mark.parametrize("unit", [1 / 32, 1 / 64, 1])
def test_a_spiral_under_siemens_interpolated_matrix(unit):
    scan = as_siemens(made(ARMS).change(traj=lambda k: k * unit))
    np.testing.assert_allclose(scan.only(sign="minus").k, ARMS, atol=0.02)


def test_epi_under_an_interpolated_matrix():
    scan = stream(EpiScan(matrix=32, coils=2), trajectory=False)
    expected = scan.only()
    scan.header({VENDOR: "PHILIPS"}).space("recon", matrix=(48, 48)).space("encoded", matrix=(96, 48))
    np.testing.assert_allclose(scan.only().k, expected.k, atol=1e-4)


@pytest.mark.parametrize("vendor", ["", "PHILIPS", "SIEMENS"])
@pytest.mark.parametrize("encoded", [1, 2])
def test_removed_oversampling_is_no_interpolation(vendor, encoded):
    scan = stream(trajectory=False).change(data=lambda data: data[:, ::2]).set(center_sample=16)
    scan.header({VENDOR: vendor}).space("encoded", matrix=(32 * encoded, 32), fov=(256 * encoded, 256))
    (seen,) = scan.read(angles="golden", sign="minus")
    np.testing.assert_allclose(seen.data.k, CLEAN.k[:, ::2], atol=1e-3)
    assert not seen.warnings


def test_a_small_body_with_no_oversampling_is_kept_with_a_warning():
    scan = stream(trajectory=False).space("recon", matrix=(64, 64)).space("encoded", matrix=(128, 64))
    (seen,) = scan.read(angles="golden")
    np.testing.assert_allclose(seen.data.k, 2 * CLEAN.k, atol=1e-3)
    assert "if the body is too small" in seen.warnings


@pytest.mark.parametrize("unit", [1, 2 * np.pi, 1e-3])
@pytest.mark.parametrize(("slices", "depth"), [(8, 256), (8, 16)])
def test_half_spokes_in_a_physical_unit_with_oblong_voxels(slices, depth, unit):
    k = DIRECTIONS * np.arange(0, 16, 0.5)[:, None] * (1, 1, slices / 32)
    scan = made(k).change(traj=lambda k: k * 1000 / np.array([256, 256, depth]) * unit)
    for space in ("encoded", "recon"):
        scan.space(space, matrix=(32, 32, slices), fov=(256, 256, depth))
    seen = scan.read()[0]
    np.testing.assert_allclose(seen.data.k, k, atol=1e-3)
    assert not seen.warnings


def test_a_measured_spiral_may_miss_the_edge():
    (seen,) = made(1.04 * ARMS).change(traj=lambda k: k / 0.256).read()
    np.testing.assert_allclose(seen.data.k, 1.04 * ARMS, atol=1e-3)
    assert "cycles per metre" in seen.warnings


def with_camera_columns(k, n_columns):
    """k0 in radians, then k in radians per metre, and then higher orders."""
    k0 = 0.3 * np.gradient(k[:, 0]) + np.linspace(0, 2, len(k))
    return np.pad(np.column_stack([k0, k * 2 * np.pi / 0.256]), [(0, 0), (0, n_columns - 1 - k.shape[1])])


@pytest.mark.parametrize("n_columns", [4, 16])
@pytest.mark.parametrize("k", [ARMS, SPOKES, DIRECTIONS * SPOKES[0, :, :1]], ids=["spiral", "spokes", "3D"])
def test_a_field_cameras_uniform_term_comes_first(k, n_columns):
    scan = made(k).change(traj=lambda k: with_camera_columns(k, n_columns))
    assert_same(scan.read()[0].data, KData(signal(k), k))


def test_a_field_cameras_columns_keep_their_order_in_corrected_readouts():
    scan = made(SPOKES).change(traj=lambda k: with_camera_columns(k, 4))
    sent = [item for item in scan.frames(output="readouts", method="none") if hasattr(item, "traj")]
    np.testing.assert_allclose([item.traj for item in sent], [item.traj for item in scan.readouts], atol=1e-3)


def test_a_fourth_column_does_not_displace_a_kx_that_starts_at_zero():
    k = SPOKES[..., ::-1]
    scan = made(k).change(traj=lambda k: np.column_stack([k, 0 * k[:, 0], np.hypot(*k.T)]))
    assert_same(scan.only(), KData(signal(k), k))


@pytest.mark.parametrize("stated", [2.5, 2500, 2.5e-3, 2.5e-6])
def test_a_dwell_time_in_another_unit(stated):
    (seen,) = stream().set(sample_time_us=stated).read()
    assert seen.data.dwell == pytest.approx(2.5)
    assert ("dwell time" in seen.warnings) == (stated != 2.5)


def add_tone(scan, frequencies, strength):
    rng = np.random.default_rng(0)
    coils = strength * abs(scan.readouts[0].data).max() * np.exp(1j * np.arange(scan.readouts[0].data.shape[0]))
    for readout, frequency in zip(scan.readouts, np.resize(frequencies, len(scan.readouts)), strict=True):
        turns = rng.random() + frequency * np.arange(readout.data.shape[1])
        readout.data += np.outer(coils, np.exp(2j * np.pi * turns))
    return scan


@pytest.mark.parametrize(
    ("changes", "tones", "strength"),
    [
        ({}, [0.403], 0.1),
        ({}, [-0.499], 0.01),
        ({"trajectory": False}, [0.31], 3),
        ({"echo": 0}, [-0.37], 0.1),
        ({}, [0.3, -0.41], 0.1),
        ({}, [0.4 + 0.05 * np.cos(BASE.angles())], 0.1),
    ],
    ids=["strong", "weak at the edge", "no trajectory", "half spokes", "two", "under a shifted field of view"],
)
def test_a_pilot_tone_is_subtracted(changes, tones, strength):
    clean = stream(BASE, **changes).only(angles="golden").samples
    scan = stream(BASE, **changes)
    for frequencies in tones:
        add_tone(scan, frequencies, strength)
    (seen,) = scan.read(angles="golden")
    assert np.std(seen.data.samples - clean) < 1e-3 * abs(clean).max()
    assert "pilot tone" in seen.warnings


def test_a_point_beside_the_body_is_no_tone():
    scan = stream(BASE)
    for readout in scan.readouts:
        readout.data += 0.1 * abs(readout.data).max() * np.exp(-2j * np.pi * 64 * readout.traj @ (0.1, 0.9))
    assert "tone" not in scan.read()[0].warnings


def shifted_from_the_first_sample(scan, k, shift):
    for readout, first_k in zip(scan.readouts, k[:, 0], strict=True):
        readout.data *= np.exp(2j * np.pi * first_k @ shift)
    return scan


def assert_same_but_for_a_small_phase(found, expected):
    ratios = np.sum(found * expected.conj(), (0, 2))
    assert abs(np.angle(ratios)).max() < 0.1


@pytest.mark.parametrize("trajectory", [True, False])
@pytest.mark.parametrize("shift", [(0.02, 0), (0.12, -0.07), (-0.6, 0.5)])
def test_the_phase_of_a_shift_from_the_first_sample(shift, trajectory):
    clean = BASE.acquire()
    (seen,) = shifted_from_the_first_sample(stream(BASE, trajectory), clean.k, shift).read()
    assert_same_but_for_a_small_phase(seen.data.samples, clean.samples)
    assert "counted from their first sample" in seen.warnings


@pytest.mark.slow
def test_that_phase_in_three_dimensions_and_in_corrected_readouts():
    k = DIRECTIONS * SPOKES[0, :, :1]
    scan = shifted_from_the_first_sample(made(k), k, (0.1, -0.2, 0.3))
    sent = [item.data for item in scan.frames(output="readouts", method="none") if hasattr(item, "traj")]
    assert_same_but_for_a_small_phase(np.stack(sent, 1), signal(k))


def test_random_phases_are_no_shift():
    scan = stream(BASE)
    for readout, angle in zip(scan.readouts, np.random.default_rng(0).uniform(0, 7, 101), strict=True):
        readout.data *= np.exp(1j * angle)
    assert "first sample" not in scan.read()[0].warnings


@pytest.mark.parametrize("is_left", [False, True])
def test_a_spiral_far_off_centre_is_shifted_only_if_the_scanner_has_not(is_left):
    shift = np.array([0.8, -0.5])
    scan = made(ARMS).set(position=(*256 * shift, 0))
    for readout in scan.readouts:
        readout.data *= np.exp(-2j * np.pi * is_left * readout.traj @ shift)
    found = scan.only()
    assert_same(found, KData(signal(ARMS), ARMS))
    np.testing.assert_allclose(found.off_centre, shift, atol=1e-6)


def test_a_table_that_moves_during_the_scan_gets_a_warning():
    first, second = stream(frames=2).set(slice(21, None), patient_table_position=(0, 0, 150)).read()
    assert not first.warnings
    assert "the table has moved" in second.warnings


def test_shells_and_one_readout_at_the_centre_fill_the_gap():
    radii = np.arange(2, 16.1, 0.25)
    k = np.concatenate([turned(radii, 64), turned(radii / 2, 8), turned(0 * radii, 1)])
    (seen,) = made(k).set(slice(-1, None), flags=Flag.LAST_IN_SLICE).read()
    assert abs(seen.data.k[:, 0]).max() < 1e-4
    np.testing.assert_allclose(seen.data.samples, signal(seen.data.k), atol=0.02 * abs(signal(k)).max())
    assert not seen.warnings
