"""Corrected readouts as .cfl, and the dwell time that an array lacks."""

from pathlib import Path

import h5py
import numpy as np
import pytest

from support.played import SYSTEM, save_girf, save_scan
from support.streams import DELAYS
from tmussels.simulator.comparison import relative_error
from tmussels.simulator.noncartesian import PathScan
from tmussels.simulator.radial import RadialScan, StackScan

NONE = ("--set", "method=none")


def read_cfl(name):
    """The array with BART's dimensions in their order."""
    shape = [int(word) for word in Path(f"{name}.hdr").read_text().splitlines()[1].split()]
    return np.fromfile(f"{name}.cfl", np.complex64).reshape(shape, order="F")


@pytest.mark.parametrize("options", [("--corrected-raw",), ("--set", "output=readouts", "-o")])
def test_the_trajectory_is_the_true_one_in_cycles_per_field_of_view(tmussels, options):
    scan = RadialScan(matrix=32, coils=3, spokes=55, errors=DELAYS)
    outcome = tmussels("recon", save_scan(scan), *options, "out.cfl")
    assert "wrote out_traj.cfl" in outcome.stdout
    assert read_cfl("out").shape == (1, 64, 55, 3, *[1] * 12)
    k = read_cfl("out_traj").squeeze().T
    np.testing.assert_allclose(k[..., :2], scan.true_k(), atol=0.05)
    assert not k[..., 2].any()
    assert tmussels("recon", "raw.h5", *options, "out.cfl").is_refusal("out.cfl exists")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scan", "sign", "loops"),
    [
        (RadialScan(matrix=20, coils=2, spokes=33, frames=2, slices=3), "minus", {10: 2, 13: 3}),
        (StackScan(matrix=20, coils=2, spokes=33, slices=4), "minus", {}),
        (StackScan(matrix=20, coils=2, spokes=33, slices=4), "plus", {}),
    ],
)
def test_the_arrays_give_the_scans_own_images(tmussels, scan, sign, loops):
    options = ("-o", "direct.npy", "--corrected-raw", "out.cfl", "--set", f"sign={sign}")
    assert tmussels("recon", save_scan(scan, trajectory=False), *NONE, "--set", "angles=golden", *options).status == 0
    assert {axis: size for axis, size in enumerate(read_cfl("out").shape) if axis > 3 and size > 1} == loops
    assert tmussels("recon", "out.cfl", "--trajectory", "out_traj.cfl", *NONE, "-o", "again.npy").status == 0
    assert relative_error(np.load("again.npy"), np.load("direct.npy")) < 0.03


def test_discarded_samples_are_cut_and_a_short_frame_is_filled_with_zeros(tmussels):
    scan = RadialScan(matrix=20, coils=2, spokes=33, frames=2)
    save_scan(scan, change=lambda readout: readout.head.__setitem__("discard_pre", 2))
    with h5py.File("raw.h5", "r+") as file:
        file["dataset/data"].resize(len(file["dataset/data"]) - 1, axis=0)
    assert "zeros in their gaps" in tmussels("recon", "raw.h5", *NONE, "--corrected-raw", "out.cfl").stderr
    samples = read_cfl("out").squeeze()  # [sample, readout, coil, frame]
    assert samples.shape == (38, 33, 2, 2) and samples[:, -1, :, 0].all() and not samples[:, -1, :, 1].any()
    np.testing.assert_allclose(read_cfl("out_traj").squeeze()[:2, :, :, 0].T, scan.k()[:, 2:], atol=1e-4)


def test_an_array_takes_its_dwell_time_from_the_command(tmussels):
    scan = PathScan(matrix=20, coils=3, system=SYSTEM, path="spiral", spokes=6)
    frame = scan.acquire()
    np.save("samples.npy", frame.samples)
    np.save("k.npy", frame.k)
    command = ("recon", "samples.npy", "--trajectory", "k.npy", "--girf", save_girf(), "-o", "out.npy")
    assert "blur from off-resonance stays; give --dwell" in tmussels(*command).stderr
    without = relative_error(np.load("out.npy"), scan.truth())
    assert "dwell" not in tmussels(*command, "--dwell", str(scan.dwell).replace(".", ",")).stderr
    assert relative_error(np.load("out.npy"), scan.truth()) < min(0.12, 0.6 * without)
    for in_another_unit in ("2.5e-6", "2500"):
        assert tmussels(*command, "--dwell", in_another_unit).is_refusal("in microseconds")
