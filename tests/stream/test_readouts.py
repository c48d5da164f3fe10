"""What a readout's header says about its samples, and readouts that cannot be used."""

import numpy as np
import pytest

from support.streams import SMALL, assert_same, copy_of, stream
from tmussels.engine.data import KData
from tmussels.exceptions import InputError
from tmussels.mrd.messages import Flag

CLEAN = SMALL.acquire()
SIEMENS = {"acquisitionSystemInformation/systemVendor": "Siemens Healthineers"}
with_and_without_trajectory = pytest.mark.parametrize("trajectory", [True, False])


def without(spokes):
    return KData(np.delete(CLEAN.samples, spokes, 1), np.delete(CLEAN.k, spokes, 0))


@with_and_without_trajectory
def test_discarded_samples(trajectory):
    scan = stream(trajectory=trajectory).change(data=lambda data: np.pad(data, ((0, 0), (5, 3)), constant_values=1e9))
    if trajectory:
        scan.change(traj=lambda k: np.pad(k, ((5, 3), (0, 0)), constant_values=np.nan))
    assert_same(scan.set(discard_pre=5, discard_post=3, center_sample=37).only(angles="golden"), CLEAN)


@pytest.mark.parametrize(("echo", "centre"), [(1, 0), (1, 999), (0.25, 20), (0, 16)])
def test_a_wrong_centre_gives_way_to_the_echo(echo, centre):
    (seen,) = stream(trajectory=False, echo=echo).set(center_sample=centre).read(angles="golden")
    assert_same(seen.data, stream(echo=echo).only())
    assert "center_sample" in seen.warnings


@pytest.mark.parametrize(
    ("where", "centre", "header"),
    [(slice(1, None, 2), 31, {}), (slice(1, None, 2), 32, {}), (slice(None), 31, {}), (slice(None), 31, SIEMENS),
     (slice(None), 32, SIEMENS)],
)  # fmt: skip
def test_reversed_readouts_keep_their_direction_of_travel(where, centre, header):
    scan = stream(trajectory=False).header(header).change(data=lambda data: data[:, ::-1], where=where)
    found = scan.set(where, flags=Flag.REVERSE, center_sample=centre).only(angles="golden")
    expected = CLEAN.k.copy()
    expected[where] = expected[where, ::-1]
    np.testing.assert_allclose(found.k, expected, atol=1e-3)


def test_a_supplied_trajectory_is_not_reversed_again():
    assert_same(stream().set(flags=Flag.REVERSE).only(), CLEAN)


@with_and_without_trajectory
def test_negated_odd_lines(trajectory):
    scan = stream(trajectory=trajectory).change(data=np.negative, where=slice(1, None, 2))
    assert_same(scan.only(angles="golden"), CLEAN)


@pytest.mark.parametrize(
    "flag",
    [Flag.CALIBRATION, Flag.NAVIGATOR, Flag.PHASE_CORRECTION, Flag.HP_FEEDBACK, Flag.DUMMY, Flag.RT_FEEDBACK,
     Flag.SURFACE_COIL_SCAN, Flag.PHASE_STABILISATION, Flag.PHASE_STABILISATION_REFERENCE, Flag.NOISE],
)  # fmt: skip
def test_other_readouts_of_any_shape_are_no_image_data(flag):
    scan = stream()
    for place in (21, 10, 0):
        other = copy_of(scan.readouts[0])
        other.data = np.ones((2, 7), np.complex64)
        other.traj = None
        other.head["flags"] = flag | Flag.LAST_IN_SLICE
        other.head["encoding_space_ref"] = 3
        scan.readouts.insert(place, other)
    assert_same(scan.only(), CLEAN)


@pytest.mark.parametrize("flags", [Flag.CALIBRATION_AND_IMAGING, Flag.CALIBRATION_AND_IMAGING | Flag.CALIBRATION])
def test_calibration_and_imaging_is_image_data(flags):
    assert_same(stream().set(flags=flags).only(), CLEAN)


@pytest.mark.parametrize("sign", ["minus", "plus"])
def test_noise_covariance(sign):
    scan = stream(coupling=0.6, noise_readouts=16).change(data=np.conj if sign == "plus" else None)
    apart = np.subtract.outer(np.arange(3), np.arange(3))
    np.testing.assert_allclose(scan.only(sign=sign).noise, 0.6 ** abs(apart) * np.exp(0.7j * apart), atol=0.06)


def test_noise_of_other_channels_is_not_used():
    (seen,) = stream(noise_readouts=2).change(data=lambda data: data[:2], where=slice(2)).read()
    assert seen.data.noise is None
    assert "not whitened" in seen.warnings


@with_and_without_trajectory
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_readouts_that_are_not_finite_are_left_out(value, trajectory):
    scan = stream(trajectory=trajectory)
    scan.readouts[0].data[1, 7] = scan.readouts[9].data[:] = value
    (seen,) = scan.read(angles="golden")
    assert_same(seen.data, without([0, 9]))
    assert "2 readouts with NaN or infinity" in seen.warnings


def test_an_absurd_sample_is_left_out():
    scan = stream()
    scan.readouts[5].data[0, 3] = -3e38
    assert_same(scan.only(), without([5]))


@pytest.mark.parametrize("value", [np.nan, 0, 1e30])
def test_a_readout_with_a_broken_trajectory_is_left_out(value):
    (seen,) = stream().change(traj=lambda k: k * value, where=slice(4, 5)).read()
    assert_same(seen.data, without([4]))
    assert "trajectory" in seen.warnings


@pytest.mark.parametrize("value", [0, np.nan, 3 + 1j])
def test_dead_channels_are_left_out(value):
    scan = stream(noise_readouts=4)
    for readout in scan.readouts:
        readout.data[1] = value
    (seen,) = scan.read()
    assert_same(seen.data, KData(CLEAN.samples[[0, 2]], CLEAN.k))
    assert seen.data.noise.shape == (2, 2)
    assert "dead channels were left out: 1" in seen.warnings


@pytest.mark.parametrize("spoil", [lambda data: data[:2], lambda data: data[:, :20], lambda data: 0 * data])
def test_a_readout_unlike_the_rest_is_left_out(spoil):
    (seen,) = stream().change(data=spoil, where=slice(0, 1)).read()
    assert_same(seen.data, without([0]))
    assert seen.warnings


def test_a_frame_of_nan_costs_only_itself(caplog):
    seen = stream(frames=3).change(data=lambda data: data * np.nan, where=slice(21)).read()
    assert [item.head["repetition"] for item in seen] == [1, 2]
    assert "a frame gave no image" in caplog.text


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda scan: scan.change(data=lambda data: data * np.nan), "NaN"),
        (lambda scan: scan.set(discard_pre=40, discard_post=40), "discards"),
        (lambda scan: scan.set(flags=Flag.NOISE), "no imaging readouts"),
        (lambda scan: scan.change(data=lambda data: np.ones((257, 8))), "257 channels, over the limit"),
        (lambda scan: scan.change(data=lambda data: np.ones((1, 65536))), "65536 samples, over the limit"),
    ],
)
def test_a_scan_with_nothing_to_use_says_why(spoil, cause):
    with pytest.raises(InputError, match=cause):
        spoil(stream()).read()


def test_the_readouts_are_not_written_to():
    scan = stream(frames=2, trajectory=False).change(data=np.negative, where=slice(1, None, 2))
    for readout in scan.readouts:
        readout.data.flags.writeable = False
    assert len(scan.read(sign="plus", angles="golden", spokes=21, stride=7)) == 4
