"""EPI: where the lines, calibration lines and navigators lie."""

import re
from dataclasses import replace

import numpy as np
import pytest

from support.streams import DELAYS, assert_same, stream
from tmussels.exceptions import InputError
from tmussels.mrd.messages import Flag
from tmussels.simulator.epi import EpiScan

EPI = EpiScan(matrix=32, coils=3, errors=DELAYS)
ODD = slice(1, None, 2)
DESCRIPTION = "encoding/trajectoryDescription"


def assert_lines(found, expected):
    assert (found is None) == (expected is None)
    if expected is not None:
        np.testing.assert_array_equal(found.samples, expected.samples)
        np.testing.assert_allclose(found.kx, expected.kx, atol=1e-3)
        np.testing.assert_allclose(found.ky, expected.ky, atol=1e-3)


@pytest.mark.parametrize("trajectory", [False, True])
@pytest.mark.parametrize(
    "change",
    [
        {},
        pytest.param({"ramp_sampling": True}, marks=pytest.mark.slow),
        pytest.param({"oversampling": 1}, marks=pytest.mark.slow),
        {"partial_fourier": 0.75},
        pytest.param({"acceleration": 2, "calibration": 12}, marks=pytest.mark.slow),
        {"ramp_sampling": True, "navigators": 3, "calibration": 12},
    ],
)
def test_lines_of_each_slice_and_repetition(change, trajectory):
    scan = replace(EPI, slices=2, frames=2, **change)
    seen = stream(scan, trajectory).read()
    assert [(item.head["repetition"], item.head["slice"]) for item in seen] == list(np.ndindex(2, 2))
    for item, (frame, slice) in zip(seen, np.ndindex(2, 2), strict=True):
        expected = scan.acquire(frame, slice)
        assert_lines(item.data, expected)
        assert_lines(item.data.navigators, expected.navigators)
        assert_lines(item.data.calibration, scan.acquire(0, slice).calibration)
    assert seen[0].after == len(stream(scan, trajectory, slices=1, frames=1).readouts)


FAULTS = {
    "header says cartesian": lambda scan: scan.header({"encoding/trajectory": "cartesian"}),
    "rows flipped, no flags": lambda scan: scan.change(data=lambda data: data[:, ::-1], where=ODD).set(flags=0),
    "rows flipped, flags kept": lambda scan: scan.change(data=lambda data: data[:, ::-1], where=ODD),
    "no flags": lambda scan: scan.set(flags=0, center_sample=32),
    "one centre for both directions": lambda scan: scan.set(center_sample=32),
    "no centre": lambda scan: scan.set(center_sample=0),
    "no limits": lambda scan: scan.header({"encoding/encodingLimits": None}),
    "no line counter": lambda scan: scan.set(line=0),
    "odd lines in a segment of their own": lambda scan: scan.set(ODD, segment=1).limit("segment", 1),
    "oversampling not admitted": lambda scan: scan.space("encoded", matrix=(32,), fov=(256,)),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_converters_habits(fault):
    assert_lines(FAULTS[fault](stream(EPI)).only(), EPI.acquire())


@pytest.mark.parametrize("factor", [2 * np.pi, 32, (64, 32), 64, 125])
def test_trajectory_units(factor):
    assert_lines(stream(EPI, True).change(traj=lambda k: k * factor).only(), EPI.acquire())


def test_a_trajectory_of_kx_alone():
    scan = replace(EPI, ramp_sampling=True)
    found = stream(scan, True).header({DESCRIPTION: None}).change(traj=lambda k: k[:, :1]).only()
    assert_lines(found, scan.acquire())


def test_partial_fourier_counted_from_zero():
    scan = replace(EPI, partial_fourier=0.75)
    found = stream(scan).set(line=lambda n: n).header({"encoding/encodingLimits": None}).only()
    assert_lines(found, scan.acquire())


def test_phase_oversampling():
    found = stream(EPI).space("recon", matrix=(32, 24), fov=(256, 192)).only()
    np.testing.assert_allclose(found.ky, 0.75 * EPI.ky)


def test_navigators_stay_with_a_frame_that_ends_late():
    scan = replace(EPI, navigators=3, frames=2)
    unflagged = stream(scan).set(slice(34, None, 35), flags=Flag.REVERSE)
    for frame, item in enumerate(unflagged.read()):
        assert_lines(item.data.navigators, scan.acquire(frame).navigators)


def test_a_dead_channel_leaves_the_references_too():
    scan = stream(EPI, navigators=3, calibration=12).change(
        data=lambda data: data * [[1], [0], [1]], where=slice(15, None)
    )
    found = scan.only()
    assert [len(lines.samples) for lines in (found, found.calibration, found.navigators)] == [2, 2, 2]


def test_timings_that_contradict_each_other():
    scan = stream(EPI, ramp_sampling=True).header({f"{DESCRIPTION}/userParameterDouble/value": 50})
    with pytest.raises(InputError, match="ConventionalEPI"):
        scan.read()


def test_3d_epi_is_refused_by_name():
    scan = stream(EPI, frames=2).set(repetition=0, partition=lambda n: n // 32).limit("kspace_encoding_step_2", 1)
    with pytest.raises(InputError, match="3D EPI"):
        scan.read()


def test_the_ramps_lose_the_phase_of_a_shift_along_the_readout():
    scan = EpiScan(matrix=32, coils=2, ramp_sampling=True)
    centred = stream(scan, False).only()
    shifted = stream(scan, False).set(position=(40, 0, 0))
    imaging = [readout for readout in shifted.readouts if not readout.head["flags"] & np.uint64(Flag.PHASE_CORRECTION)]
    for readout, kx in zip(imaging[-len(centred.kx) :], centred.kx, strict=True):
        middle = len(kx) // 2
        steady = kx[middle] + (np.arange(len(kx)) - middle) * (kx[middle + 1] - kx[middle])
        readout.data = (readout.data * np.exp(-2j * np.pi * (kx - steady) * 40 / 256)).astype(np.complex64)
    assert_same(shifted.only(), centred)


def test_a_gradient_with_no_flat_top_means_even_samples():
    described = stream(EpiScan(matrix=32, coils=2, ramp_sampling=True), False)
    described.xml = re.sub(r"(flatTopTime</name>\s*<value>)\d+", r"\g<1>0", described.xml)
    assert np.ptp(np.abs(np.diff(described.only().kx))) < 1e-6
