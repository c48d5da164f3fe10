"""Stacks that are twisted, spiral or incomplete, and shots with phases of their own."""

from dataclasses import replace

import numpy as np
import pytest

from tmussels.engine.results import Delay
from tmussels.mrd.messages import Flag
from tmussels.simulator.epi import EpiScan
from tmussels.simulator.gradients import Errors
from tmussels.simulator.hardware import random_system
from tmussels.simulator.mrd_stream import Simulation
from tmussels.simulator.noncartesian import PathScan, PathStack
from tmussels.simulator.radial import RadialScan, StackScan

SMALL = {"matrix": 32, "coils": 3, "snr": np.inf}
SKIPPING = {"acceleration": 2, "calibration": 3}


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def summed(seen, k, positions):
    """Samples [coil, readout, sample] of coil images [coil, y, x]."""
    along_x, along_y = np.exp(-2j * np.pi * np.moveaxis(k, -1, 0)[..., None] * positions)
    return np.einsum("cyx,rsx,rsy->crs", seen, along_x, along_y, optimize=True)


@pytest.mark.parametrize(
    "scan",
    [
        StackScan(**SMALL, spokes=3, twist=0.3, errors=Errors(Delay(1, 0.4, 0.2)), partitions_first=True),
        StackScan(**SMALL, spokes=3, **SKIPPING),
        PathStack(**SMALL, spokes=4, system=random_system(0)),
        PathStack(**SMALL, spokes=4, system=random_system(0), twist=0.3, **SKIPPING),
    ],
    ids=["twisted", "skipping", "spirals", "all"],
)
def test_a_partition_is_the_sum_of_the_slices_on_its_own_path(scan):
    stack = scan.acquire()
    twist = scan.twist * (1 + 4)
    assert list(stack.kz) == ([-4, -2, -1, 0, 1, 2] if scan.acceleration > 1 else list(range(-4, 4)))
    partition = list(stack.kz).index(1)
    seen = sum(scan.maps(slice=z) * scan.truth(0, z) * np.exp(-2j * np.pi * (z - 4) / 8) for z in range(8))
    expected = summed(seen, scan.true_k(0, twist), np.arange(-16, 16) / 32)
    if isinstance(scan, PathStack):
        expected *= np.exp(1j * scan.true_phase(0, twist))
    resolved = np.linalg.norm(scan.k(), axis=-1) < 14
    assert distance(stack.samples[partition][:, resolved], expected[:, resolved]) < 0.01
    assert (distance(abs(scan.maps(slice=0)), abs(scan.maps(slice=4))) > 0.3) == (scan.acceleration > 1)

    sent = [readout for readout in Simulation(scan).readouts() if readout.head["idx"]["kspace_encode_step_2"] == 5]
    assert np.array_equal(np.stack([readout.data for readout in sent], 1), stack.samples[partition])
    turned = scan.k() @ (1, 1j) * np.exp(1j * twist)
    np.testing.assert_allclose(32 * np.array([readout.traj for readout in sent]) @ (1, 1j), turned, atol=1e-5)


@pytest.mark.parametrize(
    ("scan", "last_shot"),
    [
        (RadialScan(**SMALL, spokes=6), [4, 5]),
        (PathScan(**SMALL, path="spiral", spokes=3), [2]),
        (EpiScan(**SMALL), list(range(22, 32))),
    ],
    ids=["spokes", "arms", "lines"],
)
def test_each_shot_sees_the_object_under_its_own_smooth_phase(scan, last_shot):
    scan = replace(scan, shots=3, shot_phase=0.6)
    frame = scan.acquire()
    perfect = scan.acquire(perfect=True)
    flat = np.ones_like(scan.subject.body)
    first, last = (scan.in_shot(flat, 0, 0, shot)[::2, ::2] for shot in (0, 2))
    assert 0.1 < np.angle(first / last).std() < 2
    assert abs(np.angle(last[1:] / last[:-1])).max() < 0.3
    seen = scan.maps() * scan.truth()
    k = frame.k[last_shot]
    positions = np.arange(-16, 16) / 32
    resolved = np.linalg.norm(k, axis=-1) < 12
    for acquired, phase in ((frame, last), (perfect, 1)):
        assert (
            distance(acquired.samples[:, last_shot][:, resolved], summed(seen * phase, k, positions)[:, resolved])
            < 0.02
        )


def test_shots_of_a_volume_differ_in_phase_at_the_centre():
    scan = PathScan(**SMALL, dimensions=3, spokes=4, shots=2, shot_phase=1)
    centres = scan.acquire().samples[0, :, 0]
    assert centres[0] == pytest.approx(centres[1])
    assert abs(np.angle(centres[2] / centres[1])) > 0.1


@pytest.mark.parametrize("segments", [True, False])
def test_epi_shots_interleave_and_each_starts_forwards_after_its_navigators(segments):
    simulation = Simulation(EpiScan(**{**SMALL, "matrix": 6}, shots=2, navigators=1), segments=segments)
    heads = [readout.head for readout in simulation.readouts()]
    assert [head["idx"]["kspace_encode_step_1"] for head in heads] == [3, 0, 2, 4, 3, 1, 3, 5]
    assert [bool(int(head["flags"]) & Flag.PHASE_CORRECTION) for head in heads] == [1, 0, 0, 0] * 2
    assert [bool(int(head["flags"]) & Flag.REVERSE) for head in heads] == [0, 0, 1, 0] * 2
    assert [head["idx"]["segment"] for head in heads] == [0] * 4 + [segments] * 4
    assert ("<segment>" in simulation.xml) == segments
