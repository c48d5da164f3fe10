"""B0 field maps and concomitant fields, through the command line and through the functions on arrays."""

import json
import re
from dataclasses import replace

import nibabel
import numpy as np
import pytest
import sigpy

import tmussels
from support.arrays import distance
from tmussels.cli import main
from tmussels.mrd.hdf5 import write_raw
from tmussels.simulator.comparison import relative_error
from tmussels.simulator.epi import EpiScan
from tmussels.simulator.geometry import OBLIQUE, Geometry
from tmussels.simulator.magnet import Magnet
from tmussels.simulator.mrd_stream import Simulation
from tmussels.simulator.noncartesian import PathScan

LONG = {"path": "spiral", "matrix": 64, "coils": 2, "spokes": 4, "dwell": 5, "ramp": 200}
SHIM = Magnet(shim=70, offset=30, seed=3)
HERTZ = SHIM.hertz((np.arange(64) - 32) / 64)


def written(path, magnet=SHIM, geometry=None, **changes):
    """Write a simulated spiral scan with long readouts to `path`, and return the scan."""
    simulation = Simulation(PathScan(**LONG | changes, magnet=magnet), geometry or Geometry())
    write_raw(path, simulation.xml, simulation.messages())
    return simulation.scan


def recon(raw, *options):
    """The images, and the JSON report."""
    out = raw.with_suffix(".out.npy")
    report = raw.with_suffix(".json")
    assert main(["recon", *map(str, [raw, "-o", out, "--report", report, "--set", "offcentre=shifted", *options])]) == 0
    return np.load(out).squeeze(), json.loads(report.read_text())


def test_the_reports_tell_the_field_and_its_source(tmp_path, capsys):
    raw = tmp_path / "raw.h5"
    scan = written(raw)
    page = tmp_path / "report.html"
    image, report = recon(raw, "--report", page)
    found = report["frames"][0]["field_map"]
    tissue = HERTZ[np.abs(scan.truth()) > 0.2]
    assert relative_error(image, scan.truth()) < 0.05 and not report["warnings"]
    assert (found["lowest_hz"], found["highest_hz"]) == pytest.approx((tissue.min(), tissue.max()), abs=15)
    assert re.search(r"field map: -?\d+ to \d+ Hz, from the blur of one echo", "".join(capsys.readouterr()))
    assert '"fieldMap":"data:image/png' in page.read_text()


@pytest.mark.slow
def test_the_header_gives_the_concomitant_fields_of_each_slice(tmp_path):
    raw = tmp_path / "raw.h5"
    scan = written(raw, Magnet(tesla=0.2), OBLIQUE, slices=2)
    on, report = recon(raw)
    off, _ = recon(raw, "--set", "fields=off")
    assert [frame["applied"] for frame in report["frames"]] == [["concomitant"]] * 2
    assert relative_error(on[1], scan.truth(0, 1)) < 0.3 * relative_error(off[1], scan.truth(0, 1))


@pytest.mark.slow
@pytest.mark.parametrize("shim", [0, 70])
def test_the_raw_copy_lacks_the_uniform_field_and_warns_of_the_rest(tmp_path, shim):
    raw = tmp_path / "raw.h5"
    scan = written(raw, Magnet(shim, offset=90, seed=3))
    copy = tmp_path / "copy.h5"
    _, report = recon(raw, "--corrected-raw", copy)
    assert ["cannot hold fields" in warning for warning in report["warnings"]] == [True] * bool(shim)
    before, after = (relative_error(recon(each, "--set", "method=none")[0], scan.truth()) for each in (raw, copy))
    assert after < (0.7 if shim else 0.15) * before


def as_nifti(geometry):
    """The map as a NIfTI volume whose axes run otherwise than the slice's."""
    read, phase, normal = geometry.directions
    affine = np.eye(4)
    affine[:3] = np.column_stack(
        [9 * normal, -4 * phase, 4 * read, geometry.position - 9 * normal + 124 * phase - 128 * read]
    )
    planes = np.array([0 * HERTZ, HERTZ[::-1], 0 * HERTZ], np.float32)
    return nibabel.Nifti1Image(planes, np.diag([-1, -1, 1, 1]) @ affine)


@pytest.mark.slow
def test_a_map_is_placed_by_its_affine_as_by_its_shape(tmp_path):
    raw = tmp_path / "raw.h5"
    scan = written(raw, geometry=OBLIQUE)
    np.save(tmp_path / "hertz.npy", HERTZ)
    nibabel.save(as_nifti(OBLIQUE), tmp_path / "hertz.nii.gz")
    image, report = recon(raw, "--fieldmap", tmp_path / "hertz.npy")
    placed, _ = recon(raw, "--fieldmap", tmp_path / "hertz.nii.gz")
    assert report["frames"][0]["field_map"]["source"] == "file" and not report["warnings"]
    assert relative_error(image, scan.truth()) < 0.03 and distance(placed, image) < 1e-3

    nibabel.save(as_nifti(replace(OBLIQUE, position=(0, 0, 400))), tmp_path / "far.nii")
    assert "does not reach this slice" in recon(raw, "--fieldmap", tmp_path / "far.nii")[1]["warnings"][0]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "No such file"),
        (b"hertz", "not a whole .npy or NIfTI file"),
        (HERTZ[0], r"has the shape \[64\]"),
        (np.array([HERTZ] * 3), r"this scan needs \[y, x\]"),
        (HERTZ + 0j, "real numbers"),
        (HERTZ * np.nan, "not finite"),
        (HERTZ / 123.2, "not in hertz"),
        (HERTZ + 123.2e6, "not in hertz"),
        (HERTZ, "cannot be used for EPI"),
    ],
)
def test_a_map_that_cannot_serve_gets_one_line(tmp_path, capsys, content, cause):
    simulation = Simulation(EpiScan(matrix=32, coils=2) if "EPI" in cause else PathScan(**LONG))
    raw = tmp_path / "raw.h5"
    write_raw(raw, simulation.xml, simulation.messages())
    given = tmp_path / "hertz.npy"
    if isinstance(content, bytes):
        given.write_bytes(content)
    elif content is not None:
        np.save(given, content)
    out = tmp_path / "out.npy"
    assert main(["recon", str(raw), "-o", str(out), "--fieldmap", str(given)]) != 0
    assert re.search(f"field map.*{cause}", capsys.readouterr().err.splitlines()[-1]) and not out.exists()


@pytest.mark.slow
def test_interleaved_echoes_give_the_map_of_both(tmp_path):
    each = [Simulation(PathScan(**LONG, magnet=replace(SHIM, echo_time=time)), noise_readouts=0) for time in (1, 4)]
    readouts = [readout for pair in zip(*(one.readouts() for one in each), strict=True) for readout in pair]
    for number, readout in enumerate(readouts):
        readout.head["idx"]["contrast"] = number % 2
        readout.head["scan_counter"] = number + 1
    contrasts = "<contrast><minimum>0</minimum><maximum>1</maximum><center>0</center></contrast><repetition>"
    xml = each[0].xml.replace("</TR>", "</TR><TE>1</TE><TE>4</TE>").replace("<repetition>", contrasts)
    raw = tmp_path / "raw.h5"
    write_raw(raw, xml, readouts)
    assert [frame["field_map"]["source"] for frame in recon(raw)[1]["frames"]] == ["echoes"] * 2


@pytest.mark.slow
def test_the_functions_on_arrays_give_the_map_and_take_it():
    scan = PathScan(**LONG, magnet=SHIM)
    frame = scan.acquire()
    tissue = np.abs(scan.truth()) > 0.2
    arrays = frame.samples, frame.k[..., ::-1], scan.shape
    estimate = tmussels.estimate_errors(*arrays, dwell=scan.dwell)
    assert np.std((estimate.fieldmap - HERTZ)[tissue]) < 6 and not estimate.complete
    turn = np.exp(2j * np.pi * estimate.offset * np.arange(frame.k.shape[1]) * scan.dwell * 1e-6)
    assert distance(estimate.sample_factors[0], turn) < 1e-3
    assert tmussels.estimate_errors(*arrays).fieldmap is None

    image = tmussels.reconstruct(*arrays, dwell=scan.dwell, fieldmap=-HERTZ[::2, ::2])
    assert relative_error(image, scan.truth()) < 0.04
    model = tmussels.forward_model(*arrays, dwell=scan.dwell, fieldmap=HERTZ)
    weights = sigpy.linop.Multiply(model.oshape, np.sqrt(np.linalg.norm(frame.k, axis=-1) + 0.1))
    solved = sigpy.app.LinearLeastSquares(weights * model, weights * frame.samples, max_iter=15, show_pbar=False).run()
    assert relative_error(sigpy.resize(solved, scan.shape), scan.truth()) < 0.07
    with pytest.raises(tmussels.InputError, match="fieldmap needs dwell"):
        tmussels.reconstruct(*arrays, fieldmap=HERTZ)
