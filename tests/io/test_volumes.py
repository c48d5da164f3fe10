"""True 3D through the command line and the server. Below 24 pixels nothing is fitted, which keeps these quick."""

import json
import re
from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest

import tmussels as package
from support.played import SYSTEM, save_girf, save_scan
from support.replay import exchange, stored_images
from tmussels import limits
from tmussels.cli import console, recon
from tmussels.exceptions import InputError
from tmussels.mrd.header import parse_header
from tmussels.mrd.protocol import CLOSE, Id, Text
from tmussels.mrd.wire import encode
from tmussels.server.launch import local_server
from tmussels.settings import Settings
from tmussels.simulator.comparison import relative_error
from tmussels.simulator.geometry import OBLIQUE
from tmussels.simulator.mrd_stream import Simulation
from tmussels.simulator.noncartesian import PathScan
from tmussels.simulator.radial import StackScan
from tmussels.stream.pipeline import reconstruct_scan

VOLUME = PathScan(matrix=16, coils=2, dimensions=3, path="spokes", ordering="golden", system=SYSTEM, geometry=OBLIQUE)
HUGE = replace(VOLUME, matrix=1024, coils=64, spokes=65536)


@pytest.mark.parametrize(
    "path", ["spokes", pytest.param("ute", marks=pytest.mark.slow), pytest.param("cones", marks=pytest.mark.slow)]
)
def test_a_volume_and_its_raw_copy_are_corrected(tmussels, path):
    scan = replace(VOLUME, path=path, spokes=400)
    raw = save_scan(scan)
    reports = ("--report", "r.json", "--corrected-raw", "copy.h5")
    outcome = tmussels("recon", raw, "-o", "out.h5", "--girf", save_girf(), *reports)
    assert "scan: 3D non-Cartesian, 1 volume of 16 x 16 x 16 from 400 readouts" in outcome.stdout
    stored = stored_images("out.h5")
    assert relative_error(stored.pixels, scan.truth()) < 0.12
    late = OBLIQUE.directions @ np.diag([5.0, -1.5, 3.0]) @ OBLIQUE.directions.T
    for term in ("zz", "xz", "yz"):
        put_in = -late["xyz".index(term[0]), 2] / scan.dwell
        assert float(stored.images[0].meta[f"tmussels_delay_{term}"]) == pytest.approx(put_in, abs=0.2)
    assert len(json.loads(Path("r.json").read_text())["frames"][0]["delay_us"]) == 6
    tmussels("recon", "copy.h5", "-o", "copy.npy", "--set", "method=none")
    assert relative_error(np.load("copy.npy"), stored.pixels) < 0.02


@pytest.mark.slow
def test_every_format_puts_a_voxel_at_the_same_place(tmussels):
    raw = save_scan(VOLUME)
    for output in ("out.h5", "out.nii", "dicom/"):
        assert tmussels("recon", raw, "-o", output, "--set", "method=none").status == 0
    x, y, z = 3, 12, 5
    expected = OBLIQUE.position + 16.0 * (np.array([x, y, z]) - 8) @ OBLIQUE.directions
    image = stored_images("out.h5").images[z]
    assert image.position + 16.0 * np.array([x - 8, y - 8]) @ OBLIQUE.directions[:2] == pytest.approx(
        expected, abs=0.01
    )
    nifti = nibabel.load("out.nii")
    assert (nifti.affine @ [x, y, z, 1])[:3] * [-1, -1, 1] == pytest.approx(expected, abs=0.01)
    np.testing.assert_allclose(nifti.get_fdata()[:, :, z].squeeze().T, image.data[0, 0])
    file = sorted(map(pydicom.dcmread, Path("dicom").iterdir()), key=lambda file: file.InstanceNumber)[z]
    steps = np.reshape(file.ImageOrientationPatient, (2, 3)) * np.array(file.PixelSpacing)[::-1, None]
    assert np.array(file.ImagePositionPatient) + [x, y] @ steps == pytest.approx(expected, abs=0.01)
    assert file.SliceThickness == 16


def test_a_volume_with_no_trajectory_is_told_how_to_supply_one(tmussels):
    raw = save_scan(VOLUME, trajectory=False)
    assert tmussels("recon", raw, "-o", "out.npy").is_refusal("true 3D scan, but the readouts carry no trajectory")
    np.save("path.npy", VOLUME.k())
    assert tmussels("recon", raw, "-o", "out.npy", "--trajectory", "path.npy", "--girf", save_girf()).status == 0
    assert relative_error(np.load("out.npy"), VOLUME.truth()) < 0.12


def test_arrays_take_a_volume():
    frame = VOLUME.acquire(perfect=True)
    image = package.reconstruct(frame.samples, frame.k[..., ::-1], dwell=2.5)
    assert relative_error(image, VOLUME.truth()) < 0.12
    estimate = package.estimate_errors(frame.samples, frame.k[..., ::-1], (12, 16, 16))
    assert len(estimate.delay) == 6 and estimate.coord.shape == frame.k.shape


@pytest.mark.slow
def test_a_worker_that_sees_one_volume_numbers_its_slices_as_one_server_does():
    simulation = Simulation(replace(VOLUME, frames=2), noise_readouts=0)

    def numbers(readouts):
        frames = reconstruct_scan(parse_header(simulation.xml), Settings(method="none"), readouts)
        return [tuple(frame.image.head[["image_index", "slice", "repetition"]]) for frame in frames]

    second = (readout for readout in simulation.readouts() if readout.head["idx"]["repetition"])
    assert numbers(second) == numbers(simulation.readouts())[16:] == [(17 + z, z, 1) for z in range(16)]


def test_a_lengthy_volume_tells_its_progress(tmussels, monkeypatch):
    monkeypatch.setattr(recon, "LENGTHY_VOXELS", 16**3)
    monkeypatch.setattr(console, "LOGGED_READOUTS", 100)
    told = re.findall(r"^after \d+ s: (.*)", tmussels("recon", save_scan(VOLUME), "-o", "out.h5").stderr, re.M)
    assert told[:2] == ["100 of 213 readouts taken in", "200 of 213 readouts taken in"]
    assert told[-2:] == ["estimating the coil maps", "solving for the image"]


def first_frame(xml, readouts, **settings):
    return next(reconstruct_scan(parse_header(xml), Settings(**settings), readouts))


def test_a_volume_too_large_is_refused_at_the_header_with_its_need(monkeypatch):
    monkeypatch.setattr(limits, "machine_memory", lambda: 4 << 30)
    xml = Simulation(replace(VOLUME, matrix=256, coils=16, spokes=50_000)).xml
    with pytest.raises(InputError, match=r"256 x 256 x 256 from 50,000 readouts .* needs 5\.5 GiB .* has 4\.0 GiB"):
        first_frame(xml, [])
    with pytest.raises(InputError, match="has no readouts"):
        first_frame(xml, [], matrix=128)
    with pytest.raises(InputError, match="has no readouts"):  # a stack needs little more than its samples
        first_frame(Simulation(StackScan(matrix=256, slices=256, coils=16, spokes=101)).xml, [])


def test_a_header_that_hides_the_size_is_found_out_at_the_first_readouts(monkeypatch):
    monkeypatch.setattr(limits, "machine_memory", lambda: 300_000)
    readouts = Simulation(VOLUME, noise_readouts=0).readouts()
    with pytest.raises(InputError, match="of 2 channels needs"):
        first_frame(Simulation(VOLUME).xml.replace("<z>16</z>", "<z>1</z>"), readouts)
    assert next(readouts).head["scan_counter"] < 12


def test_a_cap_on_the_process_counts_as_the_machines_memory(monkeypatch):
    monkeypatch.setattr(limits.resource, "getrlimit", lambda kind: (1 << 20, -1))
    assert limits.machine_memory.__wrapped__() == 1 << 20


def test_a_refused_volume_is_still_saved(tmp_path):
    stream = Text(Id.HEADER, Simulation(HUGE).xml.encode()).encode()
    stream += b"".join(map(encode, Simulation(VOLUME).readouts())) + CLOSE
    with local_server("--save", tmp_path) as server:
        assert "GiB of memory" in exchange(server.port, stream).failures[0]
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [stream]
