"""From a raw file of an asymmetric phantom on oblique slices to what each format's usual reader shows."""

import json
from dataclasses import replace

import nibabel
import numpy as np
import PIL.Image
import PIL.ImageSequence
import pydicom
import pytest

from support.frames import dicom_values
from tmussels.cli import main
from tmussels.engine.results import Delay
from tmussels.mrd.hdf5 import write_raw
from tmussels.simulator.comparison import relative_error
from tmussels.simulator.epi import EpiScan
from tmussels.simulator.geometry import OBLIQUE
from tmussels.simulator.gradients import Errors
from tmussels.simulator.mrd_stream import Simulation
from tmussels.simulator.radial import RadialScan, StackScan

SMALL = {"matrix": 32, "coils": 3, "snr": 200, "moving": True}
SLICES = RadialScan(**SMALL, spokes=55, slices=2, frames=2)
SCANS = {
    "slices": SLICES,
    "odd matrix": replace(SLICES, matrix=33, slices=1, frames=1),
    "stack": StackScan(**SMALL, spokes=55, slices=4, extra_slices=2),
    "epi": EpiScan(**SMALL, slices=2),
}
DELAYED = replace(SLICES, slices=1, frames=1, errors=Errors(Delay(1.5, 1.0, -0.5), phase=(0.4, -0.3)))
RIGHT = 0.1  # the phantom flipped, transposed or moved by a pixel is more than twice as far from the truth


@pytest.fixture
def recon(tmp_path):
    def recon(scan, ending, *options, edit=lambda xml: xml):
        simulation = Simulation(scan, OBLIQUE)
        raw = tmp_path / "raw.h5"
        output = f"{tmp_path}/out{ending}"
        write_raw(raw, edit(simulation.xml), simulation.messages())
        assert main(["recon", str(raw), "-o", output, *options]) == 0
        return tmp_path / f"out{ending}"

    return recon


def read_nifti(path):
    """For each plane: its frame, its pixels, and their places [..., axis] in MRD's patient axes."""
    volume = nibabel.load(path)
    data = np.asarray(volume.dataobj).reshape(*volume.shape[:3], -1)
    places = nibabel.affines.apply_affine(volume.affine, np.moveaxis(np.indices(data.shape[:3]), 0, -1)) * (-1, -1, 1)
    return [(frame, data[:, :, z, frame], places[:, :, z]) for z, frame in np.ndindex(data.shape[2:])]


def read_dicom(folder):
    planes = []
    for file in map(pydicom.dcmread, sorted(folder.iterdir())):
        steps = np.reshape(file.ImageOrientationPatient, (2, 3))[::-1] * np.reshape(file.PixelSpacing, (2, 1))
        places = np.moveaxis(np.indices(file.pixel_array.shape), 0, -1) @ steps + file.ImagePositionPatient
        planes.append((file.AcquisitionNumber - 1, dicom_values(file), places))
    return planes


def in_phantom(scan, places):
    """The slice, rows and columns of the simulator's true images that lie at these places."""
    axes = np.array([OBLIQUE.slice_dir, OBLIQUE.phase_dir, OBLIQUE.read_dir])
    sizes = (OBLIQUE.thickness, *[OBLIQUE.fov / scan.matrix] * 2)
    middle = scan.slices // 2 if isinstance(scan, StackScan) else (scan.slices - 1) / 2
    indices = (places - OBLIQUE.position) @ axes.T / sizes + (middle, scan.matrix // 2, scan.matrix // 2)
    np.testing.assert_allclose(indices, indices.round(), atol=1e-3)
    slices, rows, columns = np.moveaxis(indices.round().astype(int), -1, 0)
    return np.unique(slices).item(), rows, columns


def assert_shows(scan, pixels, frame, slice, at=np.s_[:, :]):
    """Slices and frames differ only in where a small marker lies, so no other place of it may fit better."""
    errors = [relative_error(pixels, scan.truth(frame, slice + n)[at]) for n in (0, -1, 1, 2)]
    assert errors[0] == min(errors) < RIGHT


def test_a_misplaced_phantom_would_show():
    truth = SLICES.truth()
    wrong = (truth[::-1], truth[:, ::-1], truth.T, np.roll(truth, 1, 0), np.roll(truth[:, ::-1], 1, 1))
    assert min(relative_error(one, truth) for one in wrong) > 2 * RIGHT


@pytest.mark.parametrize(
    "name", [name if name == "slices" else pytest.param(name, marks=pytest.mark.slow) for name in SCANS]
)
@pytest.mark.parametrize(("ending", "read"), [(".nii.gz", read_nifti), ("/", read_dicom)])
def test_the_phantom_lies_where_it_was_scanned(recon, name, ending, read):
    scan = SCANS[name]
    seen = []
    for frame, pixels, places in read(recon(scan, ending, "--set", "method=none")):
        slice, rows, columns = in_phantom(scan, places)
        assert_shows(scan, pixels, frame, slice, (rows, columns))
        seen.append((frame, slice))
    assert sorted(seen) == list(np.ndindex(scan.frames, scan.slices))


@pytest.mark.slow
def test_png_and_gif_show_it_upright_with_slices_across_and_frames_in_turn(recon):
    with PIL.Image.open(recon(SLICES, ".png", "--set", "method=none")) as png:
        rows = np.vsplit(np.asarray(png), 2)
    with PIL.Image.open(recon(SLICES, ".gif", "--set", "method=none")) as gif:
        assert np.array_equal([frame.convert("L") for frame in PIL.ImageSequence.Iterator(gif)], rows)
    for frame, slice in np.ndindex(2, 2):
        assert_shows(SLICES, np.hsplit(rows[frame], 2)[slice], frame, slice)


@pytest.mark.slow
def test_complex_output_and_the_second_series(recon, capsys):
    settings = ("--set", "output=complex", "--set", "uncorrected=true")
    ((_, pixels, places),) = read_nifti(recon(DELAYED, ".nii.gz", *settings))
    assert "series 1 alone" in capsys.readouterr().err
    after, before, phase, _ = planes = read_dicom(recon(DELAYED, "/", *settings))
    for _, _, elsewhere in planes:
        np.testing.assert_allclose(elsewhere, places.swapaxes(0, 1), atol=1e-3)
    np.testing.assert_allclose(after[1] * np.exp(1j * phase[1]), pixels.T, atol=1e-3 * abs(pixels).max())
    assert np.ptp(phase[1]) > 0.5
    assert relative_error(after[1], DELAYED.truth()) < RIGHT < relative_error(before[1], DELAYED.truth())


def test_reports_name_the_errors_and_not_the_patient(recon, tmp_path):
    patient = (
        "<subjectInformation><patientName>Roe^Jane</patientName><patientID>Roe4711</patientID></subjectInformation>"
    )
    reports = [tmp_path / "r.json", tmp_path / "r.html"]

    def with_patient(xml):
        return xml.replace("<measurementInformation>", f"{patient}<measurementInformation>")

    folder = recon(DELAYED, "/", *(f"--report={path}" for path in reports), edit=with_patient)
    (file,) = map(pydicom.dcmread, folder.iterdir())
    assert file.PatientID == "Roe4711"
    assert not any("Roe^" in path.read_text("utf-8") or "Roe4711" in path.read_text("utf-8") for path in reports)
    (frame,) = json.loads(reports[0].read_text())["frames"]
    assert frame["delay"] == pytest.approx({"xx": 1.5, "yy": 1.0, "xy": -0.5}, abs=0.05)
    assert frame["eddy_phase"] == pytest.approx({"x": 0.4, "y": -0.3}, abs=0.05)
    assert '"before":"data:image/png' in reports[1].read_text("utf-8")
