"""Stacks of stars: partitions, kz and slice positions."""

from dataclasses import replace

import numpy as np
import pytest

from support.streams import assert_same, stream
from tmussels.exceptions import InputError
from tmussels.mrd.messages import Flag
from tmussels.simulator.radial import StackScan

STACK = StackScan(matrix=32, coils=3, spokes=21, slices=6)
loop_orders = pytest.mark.parametrize("inner", [False, True])
PARTITIONS = "kspace_encoding_step_2"


def assert_volume(seen, scan, frame=0):
    expected = scan.acquire(frame)
    assert_same(seen[0].data, expected)
    assert (seen[0].data.kz.tolist(), seen[0].data.encoded) == (expected.kz.tolist(), expected.encoded)
    assert [item.head["slice"] for item in seen] == list(range(scan.slices))
    assert [item.head["position"][2] for item in seen] == [5 * (z - scan.slices // 2) for z in range(scan.slices)]
    assert {item.head["field_of_view"][2] for item in seen} == {5}


@loop_orders
@pytest.mark.parametrize("trajectory", [True, False])
@pytest.mark.parametrize(
    "change",
    [
        {},
        pytest.param({"slices": 5}, marks=pytest.mark.slow),
        pytest.param({"extra_slices": 2}, marks=pytest.mark.slow),
        {"slices": 8, "partial_fourier": 0.75},
    ],
)
def test_loop_orders_oversampling_and_partial_fourier(inner, trajectory, change):
    scan = replace(STACK, partitions_first=inner, **change)
    seen = stream(scan, trajectory).read()
    assert_volume(seen, scan)
    assert seen[0].after == 21 * len(scan.kz) + (not trajectory)  # so few spokes wait for more evidence


FAULTS = {
    "no flags": lambda scan: scan.set(flags=0),
    "a flag on each partition": lambda scan: scan.set(slice(20, None, 21), flags=Flag.LAST_IN_SLICE),
    "a flag on each spoke's last partition": lambda scan: scan.set(slice(5, None, 6), flags=Flag.LAST_IN_SLICE),
    "no limits": lambda scan: scan.header({"encoding/encodingLimits": None}),
    "no centre": lambda scan: scan.header({f"encoding/encodingLimits/{PARTITIONS}/center": 0}),
    "limit too high": lambda scan: scan.limit(PARTITIONS, 6),
    "no line counter": lambda scan: scan.set(line=0),
    "header of one partition": lambda scan: (
        scan.limit(PARTITIONS, 0).space("encoded", matrix=(64, 32, 1)).space("recon", matrix=(32, 32, 1))
    ),
}


@loop_orders
@pytest.mark.parametrize(
    "fault",
    [
        fault if fault in ("no flags", "no limits", "limit too high") else pytest.param(fault, marks=pytest.mark.slow)
        for fault in FAULTS
    ],
)
def test_volumes_survive_wrong_flags_and_limits(inner, fault):
    scan = replace(STACK, partitions_first=inner, frames=2)
    seen = FAULTS[fault](stream(scan)).read()
    assert_volume(seen[:6], scan)
    assert_volume(seen[6:], scan, 1)


@pytest.mark.parametrize("counted", [True, False])
def test_kz_in_the_trajectory(counted):
    scan = stream(STACK)
    for n, readout in enumerate(scan.readouts):
        readout.traj = np.column_stack([readout.traj, np.full(64, (n // 21 - 3) / 6)])
    assert_volume((scan if counted else scan.set(partition=0)).read(), STACK)


def test_partitions_in_centric_order():
    order = [21 * partition + spoke for partition in (3, 2, 4, 1, 5, 0) for spoke in range(21)]
    assert_volume(stream(STACK).set(flags=0).pick(order).read(), STACK)


@pytest.mark.parametrize(("slices", "kz"), [(12, range(-3, 3)), (3, range(-1, 2))])
def test_slices_thinner_or_thicker_than_encoded(slices, kz):
    seen = stream(STACK).space("recon", matrix=(32, 32, slices)).read()
    assert (len(seen), seen[0].data.encoded, seen[0].data.kz.tolist()) == (slices, slices, list(kz))
    assert seen[1].head["position"][2] - seen[0].head["position"][2] == 30 / slices


@loop_orders
def test_spokes_cuts_a_run_into_volumes(inner):
    whole = STACK.acquire()
    seen = stream(STACK, partitions_first=inner).read(spokes=9, stride=6)
    assert [item.head["repetition"] for item in seen] == [0] * 6 + [1] * 6 + [2] * 6
    for item, start in zip(seen[::6], (0, 6, 12), strict=True):
        window = slice(start, start + 9)
        assert_same(item.data, replace(whole, samples=whole.samples[:, :, window], k=whole.k[window]))


def test_a_spoke_that_lacks_a_partition_is_left_out():
    whole = STACK.acquire()
    seen = stream(STACK).change(data=lambda data: data * np.nan, where=slice(21, 22)).read()
    assert_same(seen[0].data, replace(whole, samples=whole.samples[:, :, 1:], k=whole.k[1:]))


@pytest.mark.parametrize("partitions", [1, 3])
def test_a_last_volume_that_was_cut_short_gives_no_slices(partitions, caplog):
    assert len(stream(STACK, frames=2).pick(range(21 * (6 + partitions))).read()) == 6
    assert f"only {partitions} of its 6 partitions" in caplog.text


class Turned(StackScan):
    """Golden angles that run on from one partition to the next."""

    def readouts(self, frame=0, perfect=False):
        for partition, spoke, samples in StackScan.readouts(replace(self, spokes=self.spokes + 6), frame, perfect):
            if 0 <= spoke - partition < self.spokes:
                yield partition, spoke - partition, samples


@loop_orders
def test_turned_spokes_keep_their_own_directions(inner):
    scan = stream(STACK, partitions_first=inner)
    for readout in scan.readouts:
        angle = 0.02 * readout.head["idx"]["kspace_encode_step_2"]
        readout.traj = readout.traj @ np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    k = scan.read()[0].data.k @ [1, 1j]
    np.testing.assert_allclose(k, np.multiply.outer(np.exp(0.02j * np.arange(6)), STACK.k() @ [1, 1j]), atol=2e-3)


def test_turned_spokes_show_in_the_data_too():
    with pytest.raises(InputError, match="turned between partitions"):
        stream(Turned(matrix=32, coils=3, spokes=21, slices=6), trajectory=False).read(angles="golden")


def test_skipped_partitions_with_no_centre_are_refused_by_name():
    with pytest.raises(InputError, match="nothing to unfold it with"):
        stream(STACK).pick([n for n in range(126) if n // 21 % 2]).image()


@pytest.mark.parametrize("block", [20_000, 1000])  # a readout has 1536 bytes
def test_large_volumes_are_gathered_alike(monkeypatch, block):
    monkeypatch.setattr("tmussels.stream.binning.memory.LARGE_BYTES", block)
    assert_volume(stream(STACK, partitions_first=True).read(), STACK)
