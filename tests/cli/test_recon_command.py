"""`tmussels recon`: files and pipes in, whole files out, and one line for what cannot be done."""

import fcntl
import json
import os
import pty
import re
import resource
import shutil
import signal
import struct
import subprocess
import sys
import termios
from contextlib import suppress
from pathlib import Path

import h5py
import ismrmrd
import numpy as np
import pytest

from support.replay import CLOSE, HEADER, PATIENCE, READOUT, eventually, stored_images, text
from tmussels.cli import COMMANDS
from tmussels.settings import DEFINITIONS

RECON = [sys.executable, "-m", "tmussels", "recon"]


def files_here():
    return sorted(os.listdir())


def test_images_and_reports(tmussels, raw, pixels):
    outcome = tmussels("recon", raw, "-o", "out.h5", "--report", "r.json", "--report", "r.html")
    assert outcome.status == 0
    *lines, residual = outcome.stdout.splitlines()
    assert residual.startswith("residual: ")
    assert lines == [
        "verdict: not corrected: the setting method is none",
        "wrote 2 images to out.h5",
        "wrote r.json",
        "wrote r.html",
        "scan: 2D radial, 2 images of 32 x 32 from 24 spokes",
        "applied: no correction",
    ]
    assert files_here() == ["out.h5", "r.html", "r.json"]
    with h5py.File("out.h5") as file:
        assert len(file["dataset"]) == 2  # the header and one series: the page's "before" is not written
    np.testing.assert_array_equal(stored_images("out.h5").pixels, pixels)
    frames = json.loads(Path("r.json").read_text())["frames"]
    assert [set(frame["delay"]) for frame in frames] == [{"xx", "yy", "xy"}] * 2


def test_complex_images_and_a_second_series(tmussels, raw, pixels):
    assert tmussels("recon", raw, "-o", "out.h5", "--set", "output=complex", "--set", "uncorrected=yes").status == 0
    corrected = stored_images("out.h5")
    assert corrected.pixels.dtype == np.complex64
    np.testing.assert_allclose(abs(corrected.pixels), pixels, atol=1e-5 * pixels.max())
    with h5py.File("out.h5") as file:
        assert [len(series["data"]) for name, series in file["dataset"].items() if name != "xml"] == [2, 2]


def test_the_phase_is_a_series_beside_the_magnitudes(tmussels, raw):
    for output in ("complex", "phase"):
        assert tmussels("recon", raw, "-o", f"{output}.h5", "--set", f"output={output}").status == 0
    with h5py.File("complex.h5") as whole, h5py.File("phase.h5") as parts:
        expected = whole["dataset/image_1/data"][:].view(np.complex64)
        magnitude, phase = (parts[f"dataset/image_{series}/data"][:] for series in (1, 1001))
    np.testing.assert_allclose(magnitude * np.exp(1j * phase), expected, atol=1e-5 * magnitude.max())


@pytest.mark.parametrize(
    ("name", "start", "mark"),
    [
        ("a.PNG", 1, b"PNG"),
        pytest.param("a.gif", 0, b"GIF", marks=pytest.mark.slow),
        pytest.param("a.nii.gz", 0, b"\x1f\x8b", marks=pytest.mark.slow),
        ("dicom/", 128, b"DICM"),
    ],
)
def test_the_name_chooses_the_format(tmussels, raw, name, start, mark):
    assert tmussels("recon", raw, "-o", name).status == 0
    assert files_here() == [name.rstrip("/")]
    written = next(Path(name).iterdir()) if name.endswith("/") else Path(name)
    assert written.read_bytes()[start:].startswith(mark)


def test_a_report_may_lie_in_the_new_folder_of_the_images(tmussels, raw):
    assert tmussels("recon", raw, "-o", "new/", "--report", "new/r.json").status == 0
    assert len(os.listdir("new")) == 3 and Path("new/r.json").exists()


def test_the_same_command_twice_replaces_the_images(tmussels, raw, pixels):
    assert [tmussels("recon", raw, "-o", "out.h5").status for _ in range(2)] == [0, 0]
    assert tmussels("recon", "out.h5", "-o", "out.png").is_refusal("only images")
    np.testing.assert_array_equal(stored_images("out.h5").pixels, pixels)


@pytest.mark.slow
def test_two_runs_at_once_on_a_read_only_file_that_another_program_has_locked(tmp_path, raw, pixels):
    copy = Path(shutil.copy(raw, tmp_path))
    copy.chmod(0o444)
    before = copy.stat().st_mtime_ns
    with copy.open() as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        runs = [subprocess.Popen([*RECON, copy, "-o", tmp_path / name]) for name in ("a.h5", "b.h5")]
        assert [run.wait(PATIENCE) for run in runs] == [0, 0]
    assert (copy.read_bytes(), copy.stat().st_mtime_ns) == (raw.read_bytes(), before)
    for name in ("a.h5", "b.h5"):
        np.testing.assert_array_equal(stored_images(tmp_path / name).pixels, pixels)


@pytest.mark.slow
def test_a_group_of_any_name_is_found_and_one_of_several_must_be_chosen(tmussels, scan, pixels):
    scan.save("raw.h5", "2024-01-01 10:00")
    assert tmussels("recon", "raw.h5", "-o", "out.h5").status == 0
    np.testing.assert_array_equal(stored_images("out.h5").pixels, pixels)
    del scan.data[-24:]
    scan.save("raw.h5", "short")
    assert tmussels("recon", "raw.h5", "-o", "out.h5").is_refusal("choose one with --group")
    assert tmussels("recon", "raw.h5", "-o", "out.h5", "--group", "shrot").is_refusal("'/short'")
    assert "\nwrote 1 image to out.h5\n" in tmussels("recon", "raw.h5", "-o", "out.h5", "--group", "short").stdout


@pytest.mark.parametrize("kind", ["stream", "hdf5"])
def test_a_named_pipe(tmussels, scan, raw, pixels, kind):
    Path("source").write_bytes(raw.read_bytes() if kind == "hdf5" else scan.whole[len(scan.config) :])
    os.mkfifo("pipe")
    with subprocess.Popen(["cp", "source", "pipe"]):
        assert tmussels("recon", "pipe", "-o", "out.h5").status == 0
    np.testing.assert_array_equal(stored_images("out.h5").pixels, pixels)


def test_a_cut_stream_file_gives_even_a_frame_that_no_flag_has_ended(tmussels, scan):
    unflagged = [message[:4] + bytes(8) + message[12:] for message in scan.data[-24:]]
    Path("cut.bin").write_bytes(scan.opening + b"".join(unflagged) + READOUT)
    outcome = tmussels("recon", "cut.bin", "-o", "out.h5")
    assert outcome.status == 0 and "warning: the stream was cut" in outcome.stderr
    assert len(stored_images("out.h5").images) == 1


def test_a_cut_hdf5_file_gives_its_complete_frames_and_fails(tmussels, raw, pixels):
    Path("Doe.h5").write_bytes(raw.read_bytes()[:-30_000])
    outcome = tmussels("recon", "Doe.h5", "-o", "out.h5", "--report", "r.json")
    assert outcome.status == 1 and "cut or damaged" in outcome.stderr.splitlines()[-1]
    np.testing.assert_array_equal(stored_images("out.h5").pixels[0], pixels[0])
    error = json.loads(Path("r.json").read_text())["error"]
    assert "cut or damaged" in error and "Doe" not in error


def cartesian(scan):
    lines = [item for item in scan.objects() if isinstance(item, ismrmrd.Acquisition)][-24:]
    for number, line in enumerate(lines):
        line.traj[:, 0], line.traj[:, 1] = np.linspace(-0.5, 0.5, len(line.traj)), number / 24 - 0.5
    return scan.opening + b"".join(READOUT + line.to_bytes() for line in lines) + CLOSE


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lambda _: b"", "is empty"),
        (lambda _: b"name,value\n", "neither an MRD file"),
        (lambda _: b"\x89HDF\r\n\x1a\n" + bytes(99), "cut or damaged"),
        (lambda _: CLOSE, "no MRD header"),
        (lambda scan: scan.opening + CLOSE, "no readouts"),
        (lambda scan: b"".join(scan.data), "no MRD header"),
        (lambda scan: text(HEADER, "<a>") + b"".join(scan.data), "not XML"),
        (cartesian, "radial"),
    ],
)
def test_input_that_cannot_be_used(tmussels, scan, content, cause):
    Path("in").write_bytes(content(scan))
    Path("out.h5").write_text("earlier")
    assert tmussels("recon", "in", "-o", "out.h5", "--report", "r.json").is_refusal(cause)
    assert files_here() == ["in", "out.h5"] and Path("out.h5").read_text() == "earlier"


def test_a_file_with_a_header_alone(tmussels, scan):
    scan.data.clear()
    assert tmussels("recon", scan.save("in.h5"), "-o", "out.h5").is_refusal("no MRD readouts")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("absent.h5 -o out.h5", "cannot read absent.h5: No such file"),
        (". -o out.h5", "Is a directory"),
        ("in.h5", "give -o"),
        ("in.h5 -o out.h5 --set metod=none", "did you mean method"),
        ("in.h5 -o out.h5 --set method=ring", "method cannot be 'ring'"),
        ("in.h5 -o out.h5 --set method", "NAME=VALUE"),
        ("in.h5 -o out.jpg", "cannot tell what to write"),
        ("in.h5 -o absent/out.h5", "there is no folder"),
        ("in.h5 -o .", "or in / for DICOM"),
        ("in.h5 -o ./", "not an empty folder"),
        ("in.h5 -o out.h5 --report r.txt", "end it in .json or .html"),
        ("in.h5 -o ./in.h5", "holds raw data"),
        ("in.h5 -o link.png", "is the input"),
        ("in.h5 -o other.h5", "holds raw data"),
        ("in.h5 -o out.h5 --corrected-raw in.h5", "holds raw data"),
        ("in.h5 -o out.h5 --corrected-raw other.h5", "holds raw data"),
        ("in.h5 -o out.h5 --corrected-raw out.h5", "two outputs"),
        ("in.h5 -o out.h5 --corrected-raw copy.png", "writes HDF5"),
        ("- -o out.h5 --corrected-raw copy.h5", "not a pipe"),
    ],
)
def test_commands_that_are_refused(tmussels, raw, arguments, cause):
    for name in ("in.h5", "other.h5"):
        shutil.copy(raw, name)
    os.symlink("in.h5", "link.png")
    assert tmussels("recon", *arguments.split()).is_refusal(cause)
    assert files_here() == ["in.h5", "link.png", "other.h5"]
    assert Path("in.h5").read_bytes() == Path("other.h5").read_bytes() == raw.read_bytes()


@pytest.mark.slow
def test_a_full_disk_leaves_no_output(tmp_path, raw):
    with subprocess.Popen([*RECON, raw, "-o", tmp_path / "out.h5"], stderr=subprocess.PIPE, text=True) as run:
        resource.prlimit(run.pid, resource.RLIMIT_FSIZE, (12_000, 12_000))
        errors = [line for line in run.stderr if not line.startswith(("note:", "warning:"))]
    assert run.returncode == 1 and len(errors) == 1 and "cannot write" in errors[0]
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("sign", [signal.SIGTERM, signal.SIGHUP])
def test_a_stop_signal_leaves_no_output(tmp_path, scan, sign):
    heeding = ["env", "--default-signal=HUP", *RECON, "-", "-o", tmp_path / "out.h5"]  # even under nohup
    with subprocess.Popen(heeding, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as run:
        run.stdin.write(scan.halves[0])
        run.stdin.flush()
        eventually(lambda: any(path.stat().st_size for path in tmp_path.iterdir()))
        run.send_signal(sign)
        assert run.stderr.read().endswith(b"interrupted\n")
    assert run.returncode == 130 and not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_terminal_gets_a_progress_bar_and_nothing_slow_is_imported(tmp_path, raw):
    screen, terminal = pty.openpty()
    fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    script = "import sys; from tmussels.cli import main; main(sys.argv[1:]); print(*sys.modules)"
    command = [sys.executable, "-c", script, "recon", raw, "-o", tmp_path / "out.h5", "--report", tmp_path / "r.json"]
    modules = subprocess.run(command, stdout=subprocess.PIPE, stderr=terminal, text=True, check=True).stdout.split()
    os.close(terminal)
    shown = b""
    with open(screen, "rb", buffering=0) as file, suppress(OSError):  # how a terminal says that it has ended
        while chunk := file.read(4096):
            shown += chunk
    assert b"/52 [" in shown
    assert "h5py" in modules and not {"ismrmrd", "sigpy", "PIL", "nibabel", "pydicom"} & set(modules)


@pytest.mark.parametrize("command", COMMANDS)
def test_help(tmussels, command):
    outcome = tmussels(command, "--help")
    assert outcome.status == 0 and outcome.stdout.startswith(f"usage: tmussels {command}")
    options = re.findall(r"^  (-\S+(?: \S+)*)\s+(\S.*)", outcome.stdout, re.M)
    assert options and all(text[0].isupper() for flag, text in options if flag != "-h, --help"), "in sentences"
    if command in ("recon", "serve", "scanner"):
        assert all(f"\n  {name} " in outcome.stdout for name in DEFINITIONS)
