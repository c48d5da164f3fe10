"""Things that went wrong for users of other MRD and radial tools, each through the real reconstruction."""

import logging
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from support.streams import BASE, DELAYS, copy_of, difference, stream
from tmussels.engine.results import Delay
from tmussels.exceptions import InputError
from tmussels.mrd.messages import Flag
from tmussels.simulator.gradients import Errors
from tmussels.simulator.radial import StackScan


@cache
def base_image():
    return stream(BASE).image()


def base_error():
    return difference(base_image(), BASE.truth())


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (lambda k: np.hypot(*k.T), "density weight"),
        pytest.param(lambda k: 0 * k[:, 0], "read as kz", marks=pytest.mark.slow),
    ],
)
def test_third_column(column, message, caplog):
    caplog.set_level(logging.INFO)
    image = stream(BASE).change(traj=lambda k: np.column_stack([k, column(k)])).image()
    assert difference(image, base_image()) < 1e-3
    assert message in caplog.text


@pytest.mark.parametrize(("factor", "message"), [(128, "readout samples"), (2 * np.pi, "radians per pixel")])
def test_other_units(factor, message, caplog):
    caplog.set_level(logging.INFO)
    assert difference(stream(BASE).change(traj=lambda k: k * factor).image(), base_image()) < 0.005
    assert message in caplog.text


@pytest.mark.parametrize("angles", ["golden", "auto"])
def test_no_trajectory(angles):
    assert difference(stream(BASE, trajectory=False).image(angles=angles), base_image()) < 0.005


def test_stack_of_stars_without_a_trajectory():
    scan = StackScan(matrix=32, spokes=55, slices=8)
    images = [frame.image.data[0, 0] for frame in stream(scan, trajectory=False).frames(angles="golden")]
    assert len(images) == 8
    for z, image in enumerate(images):
        errors = [difference(image, scan.truth(0, other)) for other in range(8)]
        assert errors[z] < min(0.1, 1.01 * min(errors))


def test_samples_half_way_between_their_plotted_positions():
    (frame,) = stream(BASE, errors=Errors(delay=Delay(xx=0.5, yy=0.5))).frames()
    assert (frame.diagnostics.delay.xx, frame.diagnostics.delay.yy) == pytest.approx((0.5, 0.5), abs=0.05)
    assert difference(frame.image.data[0, 0], BASE.truth()) < 1.2 * base_error()


def test_delays_are_corrected_and_a_clean_scan_is_not_made_worse():
    delayed = stream(BASE, errors=DELAYS)
    assert difference(delayed.image(), BASE.truth()) < 1.2 * base_error()
    assert difference(delayed.image(method="none"), BASE.truth()) > 3 * base_error()
    assert base_error() < 1.05 * difference(stream(BASE).image(method="none"), BASE.truth())


def test_field_of_view_shifted_with_the_nominal_trajectory():
    scan = replace(BASE, errors=DELAYS)
    offset = np.array([40 / 256, 0])  # fields of view
    delayed = stream(scan)
    for readout, left_over in zip(delayed.readouts, (scan.true_k() - scan.k()) @ offset, strict=True):
        readout.data *= np.exp(-2j * np.pi * left_over).astype(np.complex64)
    assert difference(delayed.image(), BASE.truth()) < 1.2 * base_error()


def test_true_3d_radial_is_read_as_a_volume():
    tilted = stream(BASE)
    for readout, height in zip(tilted.readouts, np.linspace(-0.9, 0.9, 101), strict=True):
        along = np.linspace(-0.5, 0.5, 128, endpoint=False)
        readout.traj = np.column_stack([readout.traj * np.sqrt(1 - height**2), along * height])
    assert {seen.frame.kind for seen in tilted.read()} == {"volume"}


def test_one_coil():
    delayed = stream(BASE, errors=DELAYS, coils=1)
    assert difference(delayed.image(), BASE.truth()) < 0.5 * difference(delayed.image(method="none"), BASE.truth())


def test_siemens_sign():
    siemens = stream(BASE).change(data=np.conj).header({"acquisitionSystemInformation/systemVendor": "SIEMENS"})
    np.testing.assert_array_equal(siemens.image(), base_image())
    turned = np.roll(siemens.image(sign="minus")[::-1, ::-1], 1, (0, 1))
    assert difference(turned, base_image()) < 0.03 < difference(turned[::-1, ::-1], base_image())


def test_noise_and_bright_dummy_readouts():
    noisy = stream(BASE, noise_readouts=2)
    noisy.readouts[2:2] = map(copy_of, noisy.readouts[2:12])
    noisy.set(slice(2, 12), flags=Flag.DUMMY).change(data=lambda data: 10 * data, where=slice(2, 12))
    assert difference(noisy.image(), BASE.truth()) < 1.1 * base_error()


def test_missing_noise_dependency(caplog):
    caplog.set_level(logging.INFO)
    (frame,) = stream(BASE).header({"measurementInformation/measurementDependency/dependencyType": "Noise"}).frames()
    np.testing.assert_array_equal(frame.image.data[0, 0], base_image())
    assert "not whitened" in caplog.text


def test_no_flags_and_no_counters():
    np.testing.assert_array_equal(stream(BASE).set(flags=0, line=0).image(), base_image())


def test_header_with_no_readouts():
    with pytest.raises(InputError, match="no readouts"):
        stream(BASE).pick([]).image()


def test_header_with_only_the_required_fields():
    optional = ("measurementInformation", "acquisitionSystemInformation", "sequenceParameters")
    bare = stream(BASE).header(dict.fromkeys([*optional, "encoding/encodingLimits"]))
    np.testing.assert_array_equal(bare.image(), base_image())
