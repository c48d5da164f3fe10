"""BART's and NumPy's arrays, in and out, and trajectories from files."""

import json
import resource
from pathlib import Path

import numpy as np
import pytest

from support.replay import Recorded, is_upright_f, stored_images
from tmussels.io.files.inputs import open_source
from tmussels.io.raw.trajectory_file import read_trajectory
from tmussels.mrd.header import parse_header

SPOKES = [item for item in Recorded.of("client_name").objects() if getattr(item, "trajectory_dimensions", 0)]
# [frame, coil, spoke, sample]
SAMPLES = np.array([spoke.data for spoke in SPOKES]).reshape(2, 24, 4, 64).swapaxes(1, 2)
K = 32 * np.array([spoke.traj for spoke in SPOKES]).reshape(2, 24, 64, 2)
QUICK = ("--set", "method=none")


def save_cfl(name, array, frames=False):
    """Save an array for BART, with its axes reversed. With `frames`, the first axis goes into BART's dimension 10."""
    sides = array.shape[::-1]
    if frames:
        sides = sides[:-1] + (1,) * (11 - array.ndim) + sides[-1:]
    Path(f"{name}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, sides))} \n# Command\nphantom 7\n")
    array.astype("<c8").tofile(f"{name}.cfl")


def streamed(name, trajectory):
    with open_source(str(name), trajectory=read_trajectory(trajectory)) as source:
        header, *readouts = source.items
    return parse_header(header.body), readouts


@pytest.fixture(autouse=True)
def files(tmussels):
    np.save("samples.npy", SAMPLES)
    np.save("k.npy", K)
    save_cfl("samples", SAMPLES[..., None], frames=True)
    save_cfl("k", np.pad(K, [(0, 0)] * 3 + [(0, 1)]), frames=True)


@pytest.mark.parametrize(
    ("data", "k"),
    [("samples.npy", "k.npy"), ("samples.cfl", "k.hdr"), pytest.param("samples", "k.npy", marks=pytest.mark.slow)],
)
def test_arrays_give_upright_images_and_a_copy_that_stands_alone(tmussels, data, k):
    assert not tmussels("recon", data, "--trajectory", k, "-o", "out.npy", "--corrected-raw", "copy.h5", *QUICK).status
    images = np.load("out.npy")
    assert images.shape == (2, 32, 32) and images.dtype == np.float32 and all(map(is_upright_f, images))
    assert not tmussels("recon", "copy.h5", "-o", "again.cfl", *QUICK).status
    assert Path("again.hdr").read_text().split()[2:14] == ["32", "32", *["1"] * 8, "2", "1"]
    np.testing.assert_allclose(np.fromfile("again.cfl", "<c8").reshape(2, 32, 32), images, atol=1e-3 * images.max())


def test_a_trajectory_or_its_angles_give_what_the_stored_one_does(tmussels, raw, server, pixels):
    travel = (K[:, :, -1] - K[:, :, 0]).reshape(-1, 2)
    np.savetxt("angles.txt", np.degrees(np.arctan2(travel[:, 1], travel[:, 0])))
    for command, k in (["recon"], "angles.txt"), (["scanner", "--port", server.port], "k.cfl"):
        assert not tmussels(*command, raw, "--trajectory", k, "-o", "out.h5").status
        np.testing.assert_allclose(stored_images("out.h5").pixels, pixels, atol=2e-3 * pixels.max())


def test_a_cut_file_still_gives_its_whole_frames(tmussels, scan):
    Path("cut.bin").write_bytes(scan.halves[0])
    done = tmussels("recon", "cut.bin", "--trajectory", "k.npy", "-o", "out.npy")
    assert done.status == 1 and "has 48 readouts, and the data have 29" in done.stderr
    assert is_upright_f(np.load("out.npy"))


def test_one_frames_trajectory_serves_each_frame():
    np.save("one.npy", K[0, ..., 0] + 1j * K[0, ..., 1])
    _, readouts = streamed("samples.cfl", "one.npy")
    np.testing.assert_array_equal([readout.traj for readout in readouts], [*K[0], *K[0]])


def test_echoes_and_slices_keep_their_own_paths():
    data = np.arange(6).reshape(3, 2, 1, 1, 1) + np.zeros((1, 24, 64))  # [frame, echo, coil, spoke, sample]
    Path("echoes.hdr").write_text("# Dimensions\n1 64 24 1 1 2 1 1 1 1 3")
    data.astype("<c8").tofile("echoes.cfl")
    save_cfl("turns", np.stack([K[0], K[1], -K[0]]), frames=True)
    for readout in streamed("echoes.cfl", "turns.cfl")[1]:
        line, echo, frame = (readout.head["idx"][name] for name in ("kspace_encode_step_1", "contrast", "repetition"))
        assert readout.data[0, 0] == 2 * frame + echo
        np.testing.assert_array_equal(readout.traj, [K[0], K[1], -K[0]][frame][line])


def test_paths_of_any_shape_pass_unchanged_and_set_the_matrix():
    radii = np.linspace(0, 1, 64)
    directions = np.random.default_rng(0).normal(size=(24, 1, 3))
    ball = 31 * radii[:, None] ** 2 * directions / np.linalg.norm(directions, axis=-1, keepdims=True)
    arms = 24 * radii * np.exp(2j * np.pi * (radii + np.arange(24)[:, None] / 24))
    stack = np.dstack([K[0], np.arange(24)[:, None] % 4 - 2 + np.zeros(64)])
    for k, matrix in (ball, (64, 64, 64)), (np.dstack([arms.real, arms.imag]), (48, 48, 1)), (stack, (32, 32, 4)):
        np.save("path.npy", k)
        header, readouts = streamed("samples.npy", "path.npy")
        assert header.encoding.recon.matrix == header.encoding.encoded.matrix == matrix
        assert json.loads(header.parameters["tmussels"]) == {"unit": "fov"}
        np.testing.assert_allclose([readout.traj for readout in readouts[:24]], k, atol=1e-5)


@pytest.mark.parametrize(
    ("k", "cause"),
    [
        (K[0, :20], "has 20 readouts, and the data have 48"),
        (K[0, :12], "has 12 readouts, and the data have 48"),
        (np.concatenate([*K, K[0]]), "has 72 readouts, and the data have 48"),
        (K[:, :, :60], "has 60 samples in readout 0, and the data have 64"),
        (K / 32, "cycles per field of view"),
        (K * np.nan, "not finite"),
        (K[0].T, "must be [readout, sample, (kx, ky[, kz])]"),
        (np.array([{}]), "Python objects"),
    ],
)
def test_a_trajectory_that_does_not_fit_is_refused(tmussels, raw, k, cause):
    np.save("wrong.npy", k)
    for data in "samples.npy", raw:
        assert tmussels("recon", data, "--trajectory", "wrong.npy", "-o", "out.h5").is_refusal(cause)
        assert not Path("out.h5").exists()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("k.npy -o out.h5", "must be complex"),
        ("k.cfl -o out.h5", "must be [1, sample, readout, coil]"),
        ("cut.npy -o out.h5", "cut.npy is cut: it has 200 bytes"),
        ("records.npy -o out.h5", "holds records"),
        ("long.cfl -o out.h5", "70000 samples in a readout, over the limit of 65535"),
        ("cut.cfl -o out.h5", "has 8 bytes"),
        ("samples --trajectory k -o samples.cfl", "is the input"),
        ("samples --trajectory k.npy -o k.npy", "is the input"),
        ("samples --trajectory none.npy -o out.h5", "No such file"),
        ("samples --trajectory k --set unit=pixel -o out.h5", "leave out the setting unit"),
    ],
)
def test_wrong_arrays_are_refused(tmussels, line, cause):
    Path("cut.npy").write_bytes(Path("samples.npy").read_bytes()[:200])
    np.save("records.npy", np.zeros(4, [("real", "f4"), ("imag", "f4")]))
    save_cfl("long", np.zeros((1, 1, 70000, 1)))
    save_cfl("cut", SAMPLES)
    Path("cut.cfl").write_bytes(bytes(8))
    assert tmussels("recon", *line.split()).is_refusal(cause)


def test_an_array_that_a_memory_cap_keeps_out_names_the_cap(tmussels):
    Path("huge.hdr").write_text("# Dimensions\n1 32768 32768 256\n")
    with Path("huge.cfl").open("wb") as file:
        file.truncate(1 << 41)
    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (1 << 40, before[1]))
    try:
        assert tmussels("recon", "huge.cfl", "-o", "out.h5").is_refusal("limit of 1024.0 GiB of address space")
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)
        Path("huge.cfl").unlink()
