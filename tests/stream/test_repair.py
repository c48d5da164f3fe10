"""Common faults in the samples are repaired and named in a warning, and good samples are not changed."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

from support.deployment import ROOT
from support.streams import BASE, DELAYS, Stream, difference, stream
from tmussels.mrd.messages import READOUT_HEAD, Flag, Readout, blank_head
from tmussels.simulator.epi import EpiScan
from tmussels.stream.binning.held import HeldFrame, HeldReadout
from tmussels.stream.binning.raw_frame import gather
from tmussels.stream.preprocess.repair import NonCartesianRepair

SHARED_DATA = ROOT.parent / "shared" / "data"
SCAN = replace(BASE, spokes=55, errors=DELAYS)
EPI = EpiScan(matrix=32, coils=4)
RADII = {"spokes": np.arange(-64, 64) / 2, "half spokes": np.arange(128) / 4, "spiral": np.arange(128) / 4}
RADII["ramped"] = np.cumsum(np.minimum(np.arange(128) / 40, 1)) / 3.4
RADII["ball"] = RADII["half spokes"]
COIL_PHASES = np.exp(1j * np.arange(4))[:, None]


def acquired(path, blobs=None):
    """Return samples [coil, readout, sample] of Gaussian blobs at `blobs` [3, blob], and k [readout, sample, 3]."""
    rng = np.random.default_rng(0)
    radii = RADII[path]
    twist = radii / 8 if path == "spiral" else np.zeros_like(radii)
    angles = 2.39996 * np.arange(89)[:, None] + twist
    z = np.zeros_like(angles)
    if path == "ball":
        z += np.linspace(-1, 1, 89)[:, None]
    in_plane = np.sqrt(1 - z * z)
    k = radii[:, None] * np.stack([np.cos(angles) * in_plane, np.sin(angles) * in_plane, z], -1)
    positions = rng.uniform(-0.3, 0.3, (3, 40)) if blobs is None else blobs
    weights = rng.uniform(0.5, 1, (4, positions.shape[1])) * COIL_PHASES
    samples = np.moveaxis(np.exp(-2j * np.pi * k @ positions) @ weights.T, -1, 0) * np.exp(-((radii / 12) ** 2))
    noise = rng.normal(0, 1e-3, (*samples.shape, 2)) @ [1, 1j]
    return samples / abs(samples).max() + noise, k


def repaired(samples, k):
    readouts = [
        HeldReadout(Readout(blank_head(READOUT_HEAD), samples[:, n].astype(np.complex64), k[n]), n)
        for n in range(len(k))
    ]
    for readout in readouts:
        readout.ordinal = readout.number
    raw = gather(HeldFrame(readouts, 0, 0), conjugate=False)
    NonCartesianRepair().mend(raw)
    return raw


def only_warning(raw):
    (warning,) = raw.warnings
    return warning


@pytest.mark.parametrize("path", RADII)
class TestEveryPath:
    @pytest.mark.parametrize("gains", [1, 1e-25, 1e25, 1 - 2 * np.exp(-np.arange(89) / 60), 0.96 ** np.arange(89)])
    def test_good_data_pass_bit_for_bit(self, path, gains):
        samples, k = acquired(path)
        samples = (samples * np.reshape(gains, (-1, 1))).astype(np.complex64)
        raw = repaired(samples, k)
        assert not raw.warnings
        np.testing.assert_array_equal(raw.samples[0], samples)

    def test_spikes(self, path):
        clean, k = acquired(path)
        samples = clean.copy()
        samples[:, [3, 40, 70], [127, 110, 120]] += COIL_PHASES
        samples[:, 60, 113:116] += 0.5 * COIL_PHASES * [1, 0.5, 0.2]
        raw = repaired(samples, k)
        assert only_warning(raw).startswith("4 spikes")
        np.testing.assert_allclose(raw.samples[0], clean, atol=0.02)

    def test_the_peaks_of_a_grid_phantom_are_no_spikes(self, path):
        grid = np.stack([*np.indices((12, 12)).reshape(2, -1) / 12 - 0.46, np.zeros(144)])
        assert not repaired(*acquired(path, grid)).warnings

    def test_a_receivers_offset(self, path):
        clean, k = acquired(path)
        raw = repaired(clean + 0.01 * COIL_PHASES[..., None], k)
        assert "constant" in only_warning(raw)
        np.testing.assert_allclose(raw.samples[0], clean, atol=5e-4)

    def test_zeros_at_the_start(self, path):
        samples, k = acquired(path)
        samples[..., :3] = 0
        raw = repaired(samples, k)
        assert "3 zeros" in only_warning(raw)
        assert set(raw.starts) == {3}
        np.testing.assert_array_equal(raw.samples[0], samples[..., 3:].astype(np.complex64))
        np.testing.assert_array_equal(raw.traj, k[:, 3:, : 2 + (path == "ball")].astype(np.float32))

    def test_a_coil_of_noise(self, path):
        samples, k = acquired(path)
        samples[2] = np.random.default_rng(1).normal(0, 0.05, (*samples.shape[1:], 2)) @ [1, 1j]
        raw = repaired(samples, k)
        assert "noise were left out: 2" in only_warning(raw)
        np.testing.assert_array_equal(raw.samples[0], samples[[0, 1, 3]].astype(np.complex64))

    @pytest.mark.parametrize(
        "degrees", [pytest.param(50, marks=pytest.mark.slow), 117, pytest.param(115.4, marks=pytest.mark.slow)]
    )
    def test_the_phase_of_rf_spoiling(self, path, degrees):
        clean, k = acquired(path)
        raw = repaired(clean * np.exp(1j * np.radians(degrees) * np.arange(20, 109).cumsum())[:, None], k)
        assert f"steps of {degrees:.0f} degrees" in only_warning(raw)
        assert abs(np.vdot(raw.samples[0], clean)) > 0.995 * np.vdot(clean, clean).real


def test_readouts_of_both_directions_lose_their_own_padding():
    samples, k = acquired("spokes")
    samples[..., :40] = 0
    samples[:, 1::2] = samples[:, 1::2, ::-1].copy()
    k[1::2] = k[1::2, ::-1].copy()
    raw = repaired(samples, k)
    assert raw.starts[:2].tolist() == [40, 0]
    assert raw.samples.all()
    np.testing.assert_array_equal(raw.traj[1], k[1, :88, :2].astype(np.float32))


@pytest.mark.parametrize("name", ["phantom_69", "pulseq_siemens", "spiral_phantom", "lung_3d"])
def test_real_scans_raise_no_alarm(name):
    path = SHARED_DATA / f"{name}.h5"
    if not path.exists():
        pytest.skip("the real scans are not here")
    with h5py.File(path) as file:
        records = file["dataset/data"][:]
    shape = (len(records), records["head"]["number_of_samples"][0], -1)
    samples = np.stack(records["data"]).view(np.complex64).reshape(shape[0], -1, shape[1]).swapaxes(0, 1)
    k = np.stack(records["traj"]).reshape(shape) if records["traj"][0].size else [None] * len(records)
    raw = repaired(samples, k)
    assert not raw.warnings
    np.testing.assert_array_equal(raw.samples[0], samples)


def test_a_transient_is_seen_in_the_echo_while_the_gradient_rises():
    samples, k = acquired("ramped")
    samples[..., :3] += 0.5 * COIL_PHASES[..., None] * [1, 0.4, 0.15]
    raw = repaired(samples, k)
    assert "first 3 samples" in only_warning(raw)
    np.testing.assert_array_equal(raw.samples[0], samples[..., 3:].astype(np.complex64))


def spoiled(scan):
    for n, readout in enumerate(scan.readouts):
        readout.data = readout.data * np.complex64(np.exp(1j * np.radians(117) * n * (n + 1) / 2))
    return scan


def with_transient(scan):
    peak = max(abs(readout.data).max() for readout in scan.readouts)
    return scan.change(lambda data: data + 0.3 * peak * COIL_PHASES * 0.3 ** np.arange(data.shape[1]))


@pytest.mark.parametrize("trajectory", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("fault", "word"), [(spoiled, "spoiling"), (with_transient, "transient")])
def test_a_repaired_scan_gives_the_fault_free_image(fault, word, trajectory):
    (frame,) = fault(stream(SCAN, trajectory)).frames()
    assert word in frame.warnings[0]
    assert difference(frame.image.data[0, 0], stream(SCAN, trajectory).image()) < 0.03


def test_epi_loses_its_transient():
    (seen,) = with_transient(stream(EPI)).read()
    assert "transient" in seen.warnings
    assert not seen.data.samples[..., :3].any()


@pytest.mark.parametrize("sign", ["plus", "minus"])
def test_the_raw_copy_loses_the_spoiling_phase_and_keeps_its_length(sign):
    clean = stream(SCAN)
    scan = spoiled(with_transient(stream(SCAN)))
    (seen,) = scan.read(sign=sign)
    products = []
    for n, traj, factor in seen.frame.trajectories():
        np.testing.assert_allclose(traj, clean.readouts[n].traj, atol=1e-6)
        products.append(np.vdot(clean.readouts[n].data[:, 8:], factor * scan.readouts[n].data[:, 8:]))
    assert abs(np.sum(products)) > 0.99 * np.abs(products).sum()


@pytest.mark.parametrize("where", [slice(None), slice(20), slice(20, 30), slice(40, None)])
def test_imaging_readouts_with_the_surface_coil_flag_are_used(where):
    scan = stream(SCAN, frames=2)
    for readout in scan.readouts[where]:
        readout.head["flags"] |= np.uint64(Flag.SURFACE_COIL_SCAN)
    for seen, sound in zip(scan.read(), stream(SCAN, frames=2).read(), strict=True):
        np.testing.assert_array_equal(seen.data.samples, sound.data.samples)
    assert "surface-coil" in seen.warnings


def averaged(scan, change):
    first = stream(scan)
    second = stream(scan).set(average=1).change(change)
    return Stream(first.xml, first.readouts + second.readouts).limit("average", 1)


@pytest.mark.parametrize("scan", [SCAN, pytest.param(EPI, marks=pytest.mark.slow)])
def test_averages_of_opposite_phase_do_not_cancel(scan):
    (frame,) = averaged(scan, np.negative).frames()
    assert "differ in phase" in frame.warnings[0]
    single = stream(scan).image()
    assert np.linalg.norm(frame.image.data[0, 0] - single) < 0.03 * np.linalg.norm(single)


def test_averages_that_differ_in_gain_alone_are_added_as_samples():
    (seen,) = averaged(SCAN, lambda data: 0.5 * data).read()
    assert not seen.warnings
    np.testing.assert_allclose(seen.data.samples, 0.75 * stream(SCAN).only().samples, rtol=1e-5)


@pytest.mark.parametrize("counter", ["average", "segment", "user_2"])
def test_diffusion_weightings_get_images_of_their_own(counter):
    first = stream(EPI)
    second = stream(EPI).change(lambda data: 0.4 * data)
    second.set(**{"user": np.eye(8)[2]} if counter == "user_2" else {counter: 1})
    scan = Stream(first.xml, first.readouts + second.readouts).limit(counter, 1)
    one, other = scan.header({"sequenceParameters/diffusionDimension": counter}).read()
    np.testing.assert_allclose(other.data.samples, 0.4 * one.data.samples, rtol=1e-5)
    assert [(seen.head["average"], seen.head["image_index"]) for seen in (one, other)] == [(0, 1), (1, 2)]


@pytest.mark.parametrize("bipolar", [True, False])
def test_a_second_echo_that_runs_backwards_unflagged_is_turned_round(bipolar):
    first = stream(SCAN, False)
    second = stream(SCAN, False).set(contrast=1)
    second.change(lambda data: 0.5j * data[:, :: -1 if bipolar else 1])
    scan = Stream(first.xml, [echo for pair in zip(first.readouts, second.readouts, strict=True) for echo in pair])
    one, other = scan.limit("contrast", 1).frames()
    assert not one.warnings
    assert ["backwards" in warning for warning in other.warnings] == ([True] if bipolar else [])
    assert difference(other.image.data, one.image.data) < 0.03
