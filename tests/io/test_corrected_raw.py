"""`recon --corrected-raw`: a reconstruction that corrects nothing must get the corrected image from the copy."""

from contextlib import closing
from dataclasses import replace

import ismrmrd
import nibabel
import numpy as np
import pytest

from support.frames import make_frame
from tmussels.cli import main
from tmussels.engine.results import Delay, Diagnostics
from tmussels.io.files.corrected_raw import Corrections
from tmussels.mrd.hdf5 import write_raw
from tmussels.mrd.messages import Flag, Readout
from tmussels.simulator.comparison import relative_error
from tmussels.simulator.epi import EpiScan
from tmussels.simulator.gradients import Errors
from tmussels.simulator.mrd_stream import Simulation
from tmussels.simulator.radial import RadialScan, StackScan

SMALL = {"matrix": 32, "coils": 3, "spokes": 55, "errors": Errors(Delay(1.5, 1.0, -0.5), phase=(0.4, -0.3))}
BASE = Simulation(RadialScan(**SMALL))


def in_other_units(readout):
    readout.traj = np.column_stack([readout.traj * 2 * np.pi, np.hypot(*readout.traj.T)])
    readout.head["trajectory_dimensions"] = 3


def with_discards(readout):
    readout.head["discard_pre"] = 3
    readout.head["discard_post"] = 2


def fading(readout):
    readout.data = readout.data * np.float32(0.6 + 1.2 * np.exp(-int(readout.head["scan_counter"]) / 15))


def conjugated(readout):
    readout.data = readout.data.conj()


CASES = {
    "base": (BASE, None, ()),
    "slices and frames": (Simulation(RadialScan(**SMALL, slices=2, frames=2)), None, ()),
    "stack": (Simulation(StackScan(**SMALL, slices=3)), None, ()),
    "no trajectory": (replace(BASE, trajectory=False), None, ()),
    "radians and weights": (BASE, in_other_units, ()),
    "discards": (BASE, with_discards, ()),
    "other sign": (BASE, conjugated, ("--set", "sign=plus")),
    "sliding window": (BASE, None, ("--set", "spokes=45", "--set", "stride=10")),
}


def write(path, simulation, change=None):
    messages = list(simulation.messages())
    for message in messages if change else ():
        if isinstance(message, Readout) and not int(message.head["flags"]) & Flag.NOISE:
            change(message)
    write_raw(path, simulation.xml, messages)


def images(*arguments):
    assert main(["recon", *arguments, "-o", "out.nii.gz"]) == 0
    return nibabel.load("out.nii.gz").get_fdata()


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "name",
    [name if name in ("base", "no trajectory") else pytest.param(name, marks=pytest.mark.slow) for name in CASES],
)
def test_the_copy_needs_no_correction(name):
    simulation, change, settings = CASES[name]
    write("raw.h5", simulation, change)
    corrected = images("raw.h5", "--corrected-raw", "copy.h5", *settings)
    raw, copy = (images(path, "--set", "method=none", *settings) for path in ("raw.h5", "copy.h5"))
    assert relative_error(copy, corrected) < 0.02 < 0.15 < relative_error(raw, corrected)


def test_the_copy_of_a_scan_with_no_steady_state_keeps_its_course_and_gets_the_true_trajectory():
    write("raw.h5", BASE, fading)
    images("raw.h5", "--corrected-raw", "copy.h5")
    with closing(ismrmrd.Dataset("raw.h5")) as raw, closing(ismrmrd.Dataset("copy.h5")) as copy:
        old, new = ([file.read_acquisition(n) for n in range(8, file.number_of_acquisitions())] for file in (raw, copy))
    np.testing.assert_allclose(
        [abs(readout.data) for readout in new], [abs(readout.data) for readout in old], rtol=1e-5
    )
    np.testing.assert_allclose([32 * readout.traj for readout in new], BASE.scan.true_k(), atol=0.03)


def test_the_copy_has_the_true_trajectory_and_all_else_as_it_was(tmp_path):
    write("raw.h5", BASE)
    before = (tmp_path / "raw.h5").read_bytes()
    images("raw.h5", "--corrected-raw", "copy.h5")
    assert (tmp_path / "raw.h5").read_bytes() == before
    with closing(ismrmrd.Dataset("raw.h5")) as raw, closing(ismrmrd.Dataset("copy.h5")) as copy:
        assert copy.read_xml_header() == raw.read_xml_header()
        assert copy.number_of_waveforms() == raw.number_of_waveforms() > 0
        old, new = ([file.read_acquisition(n) for n in range(file.number_of_acquisitions())] for file in (raw, copy))
    assert [bytes(readout.getHead()) for readout in new] == [bytes(readout.getHead()) for readout in old]
    assert np.array_equal(new[0].data, old[0].data), "noise"
    np.testing.assert_allclose(abs(new[-1].data), abs(old[-1].data), rtol=1e-5)
    np.testing.assert_allclose([32 * readout.traj for readout in new[8:]], BASE.scan.true_k(), atol=0.03)


@pytest.mark.parametrize("has_phase_maps", [False, True])
def test_a_correction_that_no_trajectory_can_hold_is_pointed_out(has_phase_maps, caplog):
    frame = make_frame(
        diagnostics=Diagnostics(has_phase_maps=has_phase_maps),
        trajectories=lambda: iter([(8, np.zeros((64, 2)), np.ones(1))]),
    )
    with closing(Corrections()) as corrections:
        corrections.add(frame)
        assert not list(corrections.applied_to(BASE.readouts()))[8].traj.any()
    assert ("cannot hold the phase maps" in caplog.text) == has_phase_maps


def test_epi_is_refused(tmp_path, capsys):
    write("raw.h5", Simulation(EpiScan(matrix=16)))
    assert main(["recon", "raw.h5", "-o", "out.h5", "--corrected-raw", "copy.h5"]) == 1
    assert "EPI" in capsys.readouterr().err
    assert not (tmp_path / "copy.h5").exists()


def test_the_copy_and_the_readouts_agree_where_frames_overlap():
    write("raw.h5", Simulation(RadialScan(**SMALL)))
    window = ("--set", "spokes=35", "--set", "stride=20")
    images("raw.h5", "--corrected-raw", "copy.h5", *window)
    assert main(["recon", "raw.h5", "-o", "step.h5", "--set", "output=readouts", *window]) == 0
    found = []
    for path in ("copy.h5", "step.h5"):
        with ismrmrd.File(path, "r") as file:
            found.append([one.traj for one in file["dataset"].acquisitions[:] if one.traj.size])
    np.testing.assert_allclose(*found, atol=1e-6)
