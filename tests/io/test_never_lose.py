"""No file is replaced but our own earlier output, and a stopped or killed run leaves nothing in the way."""

import json
import os
import signal
import threading
from pathlib import Path

import h5py
import nibabel
import numpy as np
import PIL.Image
import pytest

from support.frames import make_image
from support.streams import SMALL
from tmussels.exceptions import InputError
from tmussels.interrupts import interrupted_by_signals
from tmussels.io.files.drafts import atomic_write
from tmussels.io.files.outputs import image_sink
from tmussels.io.files.own_files import is_replaceable
from tmussels.io.files.targets import check_targets
from tmussels.mrd import hdf5

FRAME = SMALL.acquire()
NOISE = np.random.default_rng(0).standard_normal((16, 32)).astype(np.float32).view(np.complex64)


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_images(name, pixels=NOISE):
    with image_sink(name, "<ismrmrdHeader/>") as sink:
        sink.add(make_image(pixels))


@pytest.mark.parametrize("name", ["a.h5", "a.MRD", "a.png", "a.gif", "a.nii", "a.nii.gz", "a.npy", "a.cfl"])
def test_our_own_images_are_replaced_whatever_they_show(name):
    write_images(name)
    before = Path(name).read_bytes()
    check_targets([name])
    write_images(name, NOISE[:8])
    assert Path(name).read_bytes() != before


def test_the_unmarked_images_of_earlier_releases_are_replaced(tmussels, raw):
    assert tmussels("recon", raw, "-o", "a.h5").status == 0
    with h5py.File("a.h5", "r+") as file:
        del file.attrs[hdf5.CREATOR]
        image = file["dataset/image_1/data"][0, 0, 0]
    np.save("real.npy", image)
    np.save("complex.npy", [image * np.exp(0.3j * np.arange(32), dtype=np.complex64)] * 3)
    assert check_targets(["a.h5", "real.npy", "complex.npy"]) is None


@pytest.mark.slow
def test_reports_are_replaced(tmussels, raw):
    assert [tmussels("recon", raw, "--report", "r.json", "--report", "r.html").status for _ in range(2)] == [0, 0]


def packed(name, raw):
    with h5py.File(raw) as source, h5py.File(name, "w") as copy:
        copy["dataset/xml"] = source["dataset/xml"][()]
        rows = source["dataset/data"][()]
        copy.create_dataset("dataset/data", data=rows, chunks=(8,), compression=32015, allow_unknown_filter=True)


def images_with_additions(name, _):
    write_images(name)
    with h5py.File(name, "r+") as file:
        file["segmentation"] = np.ones(9)


def cfl(name, dimensions):
    Path(name).write_bytes(bytes(800))
    Path(name).with_suffix(".hdr").write_text(f"# Dimensions\n{dimensions}\n")


OTHER_FILES = {
    "packed.h5": packed,
    "cut.h5": lambda name, raw: Path(name).write_bytes(raw.read_bytes()[:900]),
    "added.h5": images_with_additions,
    "version2.mrd": lambda name, _: Path(name).write_bytes(b"yardl" + bytes(500)),
    "samples.npy": lambda name, _: np.save(name, FRAME.samples.astype(np.complex64)),
    "cartesian.npy": lambda name, _: np.save(name, np.fft.fftshift(np.fft.fft2(SMALL.truth())).astype(np.complex64)),
    "trajectory.npy": lambda name, _: np.save(name, FRAME.k.astype(np.float32)),
    "complex-trajectory.npy": lambda name, _: np.save(name, (FRAME.k @ [1, 1j]).astype(np.complex64)),
    "weights.npy": lambda name, _: np.save(name, np.linalg.norm(FRAME.k, axis=-1).astype(np.float32)),
    "field.npy": lambda name, _: np.save(name, (SMALL.truth().real - 0.1).astype(np.float32)),
    "samples.cfl": lambda name, _: cfl(name, "1 10 10" + " 1" * 13),
    "barts-image.cfl": lambda name, _: cfl(name, "10 10" + " 1" * 14 + " \n# Creator\nBART"),
    "headless.cfl": lambda name, _: Path(name).write_bytes(bytes(8)),
    "photo.png": lambda name, _: PIL.Image.new("RGB", (99, 99), "red").save(name),
    "film.gif": lambda name, _: PIL.Image.new("RGB", (99, 99), "red").save(name, duration=100, loop=0),
    "t1.nii.gz": lambda name, _: nibabel.save(nibabel.Nifti1Image(NOISE.real, np.eye(4)), name),
    "settings.json": lambda name, _: Path(name).write_text(json.dumps({"version": 1, "settings": {"learn": "each"}})),
    "notes.html": lambda name, _: Path(name).write_text("<p>mine"),
    "measured.npz": lambda name, _: np.savez(name, hertz=np.arange(9), response=np.ones((3, 9))),
}


@pytest.mark.parametrize("name", OTHER_FILES)
def test_other_files_are_not(name, raw):
    OTHER_FILES[name](name, raw)
    with pytest.raises(InputError, match=f"{name} exists, and is not known to be an earlier output"):
        check_targets([name], simulated=True)


def test_a_report_that_gives_the_settings_is_an_input(tmussels, raw):
    assert tmussels("recon", raw, "--report", "r.json").status == 0
    assert tmussels("recon", raw, "--settings", "r.json", "--report", "r.json").is_refusal("is the input")


@pytest.mark.parametrize("n_writes_before", range(0, 24, 4))
def test_a_signal_within_hdf5_waits_until_the_call_has_ended(monkeypatch, n_writes_before):
    write = hdf5._DeferredErrorFile.write
    writes = []

    def write_with_signal(file, buffer):
        writes.append("begun")
        if len(writes) == n_writes_before + 1:
            signal.raise_signal(signal.SIGTERM)
        writes[-1] = "ended"
        return write(file, buffer)

    monkeypatch.setattr(hdf5._DeferredErrorFile, "write", write_with_signal)
    with pytest.raises(KeyboardInterrupt), interrupted_by_signals(), image_sink("out.h5", "<ismrmrdHeader/>") as sink:
        for _ in range(16):
            sink.add(make_image(NOISE))
    assert set(writes) == {"ended"} and not os.listdir()


def test_the_echo_of_a_signal_does_not_cut_the_cleaning_up():
    cleaned = []
    with pytest.raises(KeyboardInterrupt), interrupted_by_signals():
        try:
            signal.raise_signal(signal.SIGTERM)
        finally:
            signal.raise_signal(signal.SIGTERM)
            cleaned.append(True)
    assert cleaned


def leave_draft(name, folder):
    """Leave a draft with no lock, as a killed run does."""
    with pytest.raises(KeyboardInterrupt), atomic_write(Path(name), folder) as draft:
        draft.rename("kept")
        raise KeyboardInterrupt
    Path("kept").rename(draft)
    return draft


@pytest.mark.parametrize(("name", "exists"), [("out.h5", False), ("dicom/", False), ("dicom/", True)])
def test_the_next_run_removes_the_draft_of_a_killed_one(name, exists):
    if exists:
        Path(name, "lost+found").mkdir(parents=True)
    draft = leave_draft(name, folder=name.endswith("/"))
    check_targets([name])
    write_images(name)
    assert not draft.exists() and os.listdir() == [name.rstrip("/")]


def test_the_draft_of_a_living_run_is_kept_and_named():
    os.mkdir("dicom")
    with atomic_write(Path("dicom"), folder=True) as folder, atomic_write(Path("a.png")) as file:
        with pytest.raises(InputError, match=f"holds the draft {folder.name} of another run"):
            check_targets(["dicom/"])
        write_images("a.png")
        assert folder.exists() and file.exists()


@pytest.mark.parametrize(
    ("name", "start"), [("pipe", b"\3\0"), ("pipe.mrd", b"\3\0"), ("pipe.h5", b"\x89HDF"), ("pipe.npy", b"\x93NUMPY")]
)
def test_a_named_pipe_gets_a_stream_or_the_format_of_its_ending(tmussels, raw, name, start):
    os.mkfifo(name)
    reader = threading.Thread(target=lambda: Path("copy").write_bytes(Path(name).read_bytes()), daemon=True)
    reader.start()
    assert tmussels("recon", raw, "-o", name).status == 0
    reader.join()
    received = Path("copy").read_bytes()
    assert Path(name).is_fifo() and received.startswith(start)
    if start == b"\3\0":
        assert received.count(b"</ismrmrdMeta>") == 2 and received.endswith(b"\4\0")
    else:
        assert tmussels("recon", raw, "-o", f"file{Path(name).suffix}").status == 0
        assert len(received) == os.path.getsize(f"file{Path(name).suffix}")


@pytest.mark.parametrize(
    ("text", "is_ours"), [('{"frames": [{"seconds": 1.5}]}', True), ('{"frames": [{"file_path": "a.png"}]}', False)]
)
def test_a_report_that_is_cut_down_to_its_frames_is_still_ours(text, is_ours, tmp_path):
    path = tmp_path / "report.json"
    path.write_text(text)
    assert is_replaceable(path, ".json") == is_ours
