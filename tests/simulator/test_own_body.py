"""`--body`, which scans a user's own image."""

import argparse

import nibabel
import numpy as np
import PIL.Image
import pytest

from tmussels.cli import main
from tmussels.cli.simulate import add_scan_arguments, simulation_from
from tmussels.io.raw.body_file import read_body
from tmussels.simulator.comparison import relative_error

PERFECT = "--delay 0 0 0 --snr inf"


def scan_of(path, options):
    parser = argparse.ArgumentParser()
    add_scan_arguments(parser)
    return simulation_from(parser.parse_args(["--body", str(path), *options.split()])).scan


def blobs(*sides, extents=(1, 1, 1)):
    """Two complex Gaussians with no symmetry, on a grid [[z,] y, x] that covers `extents` of the field of view."""
    axes = [(np.arange(side) - side // 2) / side * extent for side, extent in zip(sides, extents, strict=False)]
    places = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    centres = np.array([(0.08, -0.06, 0.2), (-0.1, 0.05, -0.15)])[:, -len(sides) :]
    first, second = (np.exp(-((places - centre) ** 2).sum(-1) / 0.12**2) for centre in centres)
    return first + 0.5j * second


def distance(found, true):
    """The complex error at the best positive scale."""
    return np.linalg.norm(found / np.linalg.norm(found) - true / np.linalg.norm(true))


def saved(tmp_path, values):
    np.save(tmp_path / "body.npy", values)
    return tmp_path / "body.npy"


@pytest.mark.parametrize("sides", [(32, 32), (19, 19), (201, 201), (45, 60)])
def test_an_image_of_any_size_keeps_its_place_shape_and_phase(sides, tmp_path):
    body = 1e30 * blobs(*sides, extents=(sides[0] / sides[1], 1))
    assert distance(scan_of(saved(tmp_path, body), "--matrix 32").truth(), blobs(32, 32)) < 0.005


def test_a_picture_comes_back_from_recon(tmp_path):
    picture = np.zeros((40, 40), np.uint8)
    picture[8:32, 10:30] = 100
    picture[10:16, 12:20] = 250
    PIL.Image.fromarray(picture).save(tmp_path / "body.png")
    raw, image = str(tmp_path / "raw.h5"), str(tmp_path / "image.npy")
    options = ["--matrix", "40", "--coils", "3", "--spokes", "63"]
    assert main(["simulate", "-o", raw, "--body", str(tmp_path / "body.png"), *options]) == 0
    assert main(["recon", raw, "-o", image]) == 0
    assert relative_error(np.load(image), picture) < 0.08 < relative_error(np.load(image), picture[::-1]) / 3


def test_a_volume_gives_the_samples_of_the_signal_equation(tmp_path):
    scan = scan_of(saved(tmp_path, blobs(21, 21, 21)), f"--kind radial3d --matrix 16 --coils 2 --spokes 5 {PERFECT}")
    coil_images = scan.maps() * scan.truth()
    assert distance(scan.truth(), blobs(16, 16, 16) * scan.solid_subject._root_sum_of_squares()) < 0.01
    frame = scan.acquire()
    x, y, z = np.exp(-2j * np.pi * frame.k.reshape(-1, 3).T[:, :, None] * (np.arange(16) - 8) / 16)
    expected = np.einsum("czyx,sz,sy,sx->cs", coil_images, z, y, x, optimize=True)
    assert np.linalg.norm(frame.samples.reshape(2, -1) - expected) < 0.01 * np.linalg.norm(expected)


def test_slices_and_a_stack_step_through_a_volume(tmp_path):
    volume = blobs(9, 16, 16, extents=(0.4, 1, 1))
    options = f"--matrix 16 --coils 2 --spokes 3 --slices 3 {PERFECT}"
    slices = scan_of(saved(tmp_path, volume), options)
    assert distance(np.array([slices.truth(0, z) for z in range(3)]), volume[1::3]) < 0.01
    partitions = scan_of(saved(tmp_path, volume), f"{options} --kind stack").acquire().samples
    of_stack = np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(partitions, 0), axis=0), 0)
    np.testing.assert_allclose(of_stack, [slices.acquire(0, z).samples for z in range(3)], atol=1e-3)


@pytest.mark.parametrize("mode", ["L", "P", "RGB", "I;16", "transparent"])
def test_every_kind_of_png_gives_its_brightness(mode, tmp_path):
    grey = np.arange(120, dtype=np.uint8).reshape(10, 12)
    if mode == "transparent":
        picture = PIL.Image.fromarray(np.dstack([np.full_like(grey, 255), grey]))
    elif mode == "I;16":
        picture = PIL.Image.fromarray(grey.astype(np.uint16) * 500)
    else:
        picture = PIL.Image.fromarray(grey).convert(mode)
    picture.save(tmp_path / "body.PNG", "PNG")
    np.testing.assert_allclose(read_body(str(tmp_path / "body.PNG")).values, [grey / 119], atol=1e-5)


def test_a_nifti_file_is_turned_to_axial_slices_and_keeps_its_voxels(tmp_path):
    axial = blobs(10, 16, 20, extents=(0.9, 0.6, 1)).astype(np.complex64)  # towards superior, posterior and left
    sagittal = axial.transpose(1, 0, 2)[::-1, :, ::-1]  # towards anterior, superior and right
    affine = np.array([[0, 0, 5.0, 0], [3.75, 0, 0, 0], [0, 9.0, 0, 0], [0, 0, 0, 1]])
    nibabel.save(nibabel.Nifti1Image(sagittal, affine), tmp_path / "body.nii.gz")
    body = read_body(str(tmp_path / "body.nii.gz"))
    assert distance(body.values, axial) < 1e-5
    assert distance(body.as_solid(16).values, blobs(28, 28, 28)) < 0.02

    nibabel.save(nibabel.Nifti1Image(sagittal[..., -1:], affine), tmp_path / "slice.nii")
    body = read_body(str(tmp_path / "slice.nii"))
    assert body.voxel[1:] == (9.0, 3.75)
    assert distance(body.values[0], axial[::-1, :, 0]) < 1e-5, "the head is at the top"


@pytest.mark.parametrize(
    ("name", "content", "options", "cause"),
    [
        ("body.png", None, "", "No such file"),
        ("body.dcm", b"", "", "must end in"),
        ("body.png", b"\x89PNG\r\n\x1a\n", "", "not a whole .png"),
        ("body.npy", b"", "", "not a whole .npy"),
        ("body.nii.gz", b"text", "", "not a whole .nii.gz"),
        ("body.npy", np.full((9, 9), "a"), "", "numbers"),
        ("body.npy", np.ones((9, 9, 3)), "", "[9, 9, 3]"),
        ("body.npy", np.ones((2, 2, 9, 9)), "", "one image"),
        ("body.npy", np.full((9, 9), np.nan), "", "NaN"),
        ("body.npy", np.zeros((9, 9)), "", "0 everywhere"),
        ("body.npy", np.ones((3, 9, 9)) * [[[1]], [[0]], [[1]]], "", "middle slice"),
        ("body.npy", np.ones((9, 9)), "--kind cones", "give a volume"),
        ("body.npy", np.ones((9, 9)), "--fat", "--fat"),
        ("body.npy", np.ones((9, 9)), "--heartbeat 60", "--body"),
    ],
)
def test_a_bad_body_gets_one_line_and_no_file(name, content, options, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    if isinstance(content, bytes):
        (tmp_path / name).write_bytes(content)
    elif content is not None:
        np.save(name, content)
    assert main(["simulate", "-o", "raw.h5", "--body", name, *options.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not (tmp_path / "raw.h5").exists()


@pytest.mark.parametrize("command", [("demo", "-o", "."), ("scanner", "-o", "before-after.png")])
def test_no_output_replaces_the_body(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    PIL.Image.new("L", (9, 9), 1).save("before-after.png")
    monkeypatch.setattr("tmussels.server.client.connect", lambda *_: pytest.fail("the scan was played"))
    assert main([*command, "--body", "before-after.png"]) == 1
    assert "is the input" in capsys.readouterr().err
