"""The scans that frozen.py freezes, and the changes to raw files that the simulator has no option for."""

import contextlib
import io
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import h5py
import ismrmrd
import numpy as np

from tmussels.cli import main

NOISE = np.uint64(1 << (ismrmrd.ACQ_IS_NOISE_MEASUREMENT - 1))
NAVIGATOR = np.uint64(1 << (ismrmrd.ACQ_IS_PHASECORR_DATA - 1))
CALIBRATION = np.uint64(1 << (ismrmrd.ACQ_IS_PARALLEL_CALIBRATION - 1))
ECHO_TIMES = (1.0, 3.0)  # milliseconds


@dataclass(frozen=True)
class Scan:
    simulate: str  # options of `tmussels simulate`
    settings: str = ""
    options: str = ""  # of `tmussels recon`; {folder} holds the inputs, and {scratch} the outputs
    alter: Callable[[Path], None] | None = None
    door: str = "recon"  # or "learn" or "arrays"
    matrix: int = 48
    coils: int = 4

    def write(self, folder: Path) -> None:
        raw = folder / "raw.h5"
        command("simulate", "-o", raw, "--matrix", self.matrix, "--coils", self.coils, *self.simulate.split())
        if self.alter:
            self.alter(raw)


def command(*words: object) -> None:
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
    if status:
        raise RuntimeError(printed.getvalue().strip()[-400:])


def read_rows(raw: Path) -> np.ndarray:
    """The readouts, without those of noise."""
    with h5py.File(raw, "r") as file:
        rows = file["dataset/data"][:]
    return rows[rows["head"]["flags"] & NOISE == 0]


def write_rows(raw: Path, rows: np.ndarray) -> None:
    """Replace the readouts behind those of noise."""
    with h5py.File(raw, "r+") as file:
        stored = file["dataset/data"]
        first = np.count_nonzero(stored[:]["head"]["flags"] & NOISE)
        rows["head"]["scan_counter"] = stored[first]["head"]["scan_counter"] + np.arange(len(rows))
        stored.resize((first + len(rows),))
        stored[first:] = rows


def samples_of(row: np.void) -> np.ndarray:
    """A view [coil, sample]."""
    return row["data"].view(np.complex64).reshape(row["head"]["active_channels"], -1)


def trajectory_of(row: np.void) -> np.ndarray:
    """A view [sample, axis]."""
    return row["traj"].reshape(row["head"]["number_of_samples"], -1)


def move_suddenly(raw: Path) -> None:
    """Shift the last two fifths of the readouts by five pixels."""
    rows = read_rows(raw)
    for row in rows[len(rows) * 3 // 5 :]:
        samples_of(row)[:] *= np.exp(2j * np.pi * 5 * trajectory_of(row)[:, 0])
    write_rows(raw, rows)


def slices_to_echoes(raw: Path) -> None:
    rows = read_rows(raw)
    counters = rows["head"]["idx"]
    counters["contrast"] = counters["slice"]
    counters["slice"] = 0
    rows["head"]["position"] = rows["head"]["position"][0]
    write_rows(raw, rows)
    with h5py.File(raw, "r+") as file:
        header = ismrmrd.xsd.CreateFromDocument(file["dataset/xml"][0])
        limits = header.encoding[0].encodingLimits
        limits.contrast = limits.slice
        limits.slice = None
        header.sequenceParameters.TE = list(ECHO_TIMES)
        file["dataset/xml"][0] = ismrmrd.xsd.ToXML(header).encode()


def scan_in_known_field(raw: Path) -> None:
    """Replace the samples by those of a few discs in a field, whose map is stored beside them."""
    y, x = np.mgrid[-24:24, -24:24]
    hertz = 20 + 2.5 * x + 0.15 * y**2
    body = (np.hypot(x, y) < 19) - 0.6 * (np.hypot(x - 6, y) < 5) + 0.5 * (np.hypot(x + 7, y - 6) < 3)
    corners = [(-20, -20), (-20, 20), (20, -20), (20, 20)]
    seen = np.array([body * np.exp(-((x - a) ** 2 + (y - b) ** 2) / 1200 + 1j * a * y / 800) for a, b in corners])
    inside = body != 0
    rows = read_rows(raw)
    random = np.random.default_rng(0)
    for row in rows:
        k = trajectory_of(row)
        start = ECHO_TIMES[row["head"]["idx"]["contrast"]] * 1e-3
        seconds = start + np.arange(len(k)) * row["head"]["sample_time_us"] * 1e-6
        cycles = np.outer(x[inside], k[:, 0]) + np.outer(y[inside], k[:, 1]) + np.outer(hertz[inside], seconds)
        signal = seen[:, inside] @ np.exp(-2j * np.pi * cycles)
        signal += 0.2 * (random.normal(size=signal.shape) + 1j * random.normal(size=signal.shape))
        samples_of(row)[:] = signal * np.abs(samples_of(row)).max() / np.abs(signal).max()
    write_rows(raw, rows)
    np.save(raw.with_name("field.npy"), hertz)


def echoes_in_known_field(raw: Path) -> None:
    slices_to_echoes(raw)
    scan_in_known_field(raw)


def add_dead_time(raw: Path) -> None:
    """Drop each readout's samples within 0.018 cycles per pixel of the centre."""
    rows = read_rows(raw)
    lost = int(np.count_nonzero(np.linalg.norm(trajectory_of(rows[0]), axis=1) < 0.018))
    for row in rows:
        row["data"] = samples_of(row)[:, lost:].ravel().view(np.float32)
        row["traj"] = trajectory_of(row)[lost:].ravel()
    rows["head"]["number_of_samples"] -= lost
    write_rows(raw, rows)


def drop_first_partitions(raw: Path) -> None:
    rows = read_rows(raw)
    write_rows(raw, rows[rows["head"]["idx"]["kspace_encode_step_2"] >= 2])


def skip_partitions(raw: Path) -> None:
    rows = read_rows(raw)
    write_rows(raw, rows[~np.isin(rows["head"]["idx"]["kspace_encode_step_2"], (1, 6))])


def drop_first_lines(raw: Path) -> None:
    rows = read_rows(raw)
    write_rows(raw, rows[rows["head"]["idx"]["kspace_encode_step_1"] >= 12])


def drop_navigators(raw: Path) -> None:
    rows = read_rows(raw)
    write_rows(raw, rows[rows["head"]["flags"] & NAVIGATOR == 0])


def accelerate(raw: Path) -> None:
    """Keep every third line, so that they still alternate, behind the central ones as calibration lines."""
    rows = read_rows(raw)
    lines = rows["head"]["idx"]["kspace_encode_step_1"]
    is_navigator = rows["head"]["flags"] & NAVIGATOR != 0
    calibration = rows[~is_navigator & (lines >= 12) & (lines < 36)]
    calibration["head"]["flags"] |= CALIBRATION
    write_rows(raw, np.concatenate([calibration, rows[is_navigator | (lines % 3 == 0)]]))


def add_second_scan(raw: Path) -> None:
    options = "--kind ute --gradients 1 --matrix 32 --coils 4"
    command("simulate", "-o", raw.with_name("second.h5"), *options.split())


def learn_girf(raw: Path) -> None:
    command("learn", raw, "-o", raw.with_name("girf.npz"))


RADIAL = "--spokes 75 --phase 0.3 -0.2"
SPIRAL = "--kind spiral --spokes 8"
LONG_SPIRAL = "--kind spiral --spokes 3 --dwell 5"
STACK = "--kind stack --spokes 51"
EDDY = "--spokes 75 --field 3"
FEW_SEGMENTS = "segments=6 filter=3"  # to save time
COPY = "--corrected-raw {scratch}/copy.h5"

SCANS = {
    "radial-auto": Scan(f"{RADIAL} --oblique", coils=6),
    "radial-align": Scan(RADIAL, "method=align shading=remove"),
    "radial-lowrank": Scan(RADIAL, "method=lowrank segments=6", matrix=32),
    "radial-tracr": Scan(RADIAL, "method=tracr", matrix=32),
    "radial-none": Scan(RADIAL, "method=none"),
    "radial-jitter": Scan(f"{RADIAL} --jitter 0.3 --frames 2"),
    "radial-few-coils": Scan(f"{RADIAL} --no-trajectory --echo 0.5", coils=2),
    "radial-uncorrected": Scan(RADIAL, "uncorrected=true", matrix=32),
    "radial-slices": Scan(f"{RADIAL} --slices 3", matrix=32),
    "radial-echoes": Scan(f"{RADIAL} --slices 2", alter=slices_to_echoes, matrix=32),
    "radial-jolt": Scan(RADIAL, alter=move_suddenly, matrix=32),
    "radial-lowrank-eddy": Scan(EDDY, FEW_SEGMENTS, options=COPY, matrix=32),
    "radial-eddy-weak": Scan(f"{RADIAL} --field 1.5"),
    "radial-lowrank-series-dense": Scan(f"{EDDY} --frames 3", FEW_SEGMENTS, matrix=32),
    "radial-lowrank-series-sparse": Scan(
        "--spokes 13 --field 1 --frames 5 --delay 0.3 0.2 0", f"method=lowrank learn=first {FEW_SEGMENTS}"
    ),
    "radial-shots": Scan("--spokes 96 --shots 3 --frames 2", matrix=32),
    "radial-girf-full": Scan("--spokes 153 --gradients 1 --snr 300 --slices 2", matrix=96),
    "radial-girf-half": Scan("--spokes 120 --gradients 1 --dwell 2.5 --snr 200 --ordering uniform180", matrix=64),
    "radial-series-drift": Scan("--spokes 13 --frames 12 --drift 0.5"),
    "radial-series-window": Scan("--spokes 84", "spokes=21 stride=7", matrix=32),
    "radial-series-each": Scan("--spokes 21 --frames 3", "learn=each temporal=off", matrix=32),
    "radial-series-movement": Scan("--spokes 21 --frames 10", alter=move_suddenly, matrix=32),
    "radial-readouts": Scan(f"{RADIAL} --frames 2", "output=readouts", matrix=32),
    "radial-readouts-gridding": Scan(RADIAL, "output=readouts downstream=gridding", matrix=32),
    "radial-readouts-copy": Scan(RADIAL, options=COPY, matrix=32),
    "radial-arrays": Scan(RADIAL, door="arrays", matrix=32),
    "radial-lowrank-arrays": Scan(RADIAL, f"method=lowrank {FEW_SEGMENTS}", door="arrays", matrix=32),
    "spiral-girf": Scan(f"{SPIRAL} --gradients 1 --oblique", options=COPY),
    "spiral-girf-given": Scan(f"{SPIRAL} --gradients 1", options="--girf {folder}/girf.npz", alter=learn_girf),
    "spiral-girf-learn": Scan(f"{SPIRAL} --gradients 1", alter=add_second_scan, door="learn"),
    "spiral-shots": Scan(f"{SPIRAL} --shots 4", matrix=32, coils=6),
    "spiral-fields-blind": Scan(f"{LONG_SPIRAL} --offresonance 30 50"),
    "spiral-fields-echoes": Scan(f"{LONG_SPIRAL} --slices 2", alter=echoes_in_known_field),
    "spiral-fields-given": Scan(LONG_SPIRAL, options="--fieldmap {folder}/field.npy", alter=scan_in_known_field),
    "spiral-fields-concomitant": Scan(f"{LONG_SPIRAL} --tesla 0.1 --oblique"),
    "spiral-fields-series": Scan(f"{LONG_SPIRAL} --offresonance 60 20 --frames 3 --drift 0.3"),
    "spiral-series-sparse": Scan("--kind spiral --spokes 12 --frames 2", "spokes=2", matrix=32),
    "spiral-fields-arrays": Scan(f"{LONG_SPIRAL} --offresonance 30 50", door="arrays", matrix=32),
    "ute-girf": Scan("--kind ute --gradients 1", matrix=32),
    "ute-dead-time": Scan("--kind ute", alter=add_dead_time, matrix=64),
    "volume-ball": Scan("--kind radial3d --spokes 600", matrix=24),
    "volume-cones-girf": Scan("--kind cones --gradients 2 --delay 2 1 0", matrix=28),
    "stack-plain": Scan(f"{STACK} --slices 4", options=COPY, matrix=32),
    "stack-series": Scan("--kind stack --spokes 9 --slices 4 --frames 4", matrix=32),
    "stack-turned": Scan(f"{STACK} --slices 4 --twist 20", options=COPY, matrix=32),
    "stack-skipped": Scan(f"{STACK} --slices 12 --skip 2", matrix=32),
    "stack-partial-fourier": Scan(STACK, alter=drop_first_partitions, matrix=32),
    "stack-readouts": Scan(f"{STACK} --slices 4", "output=readouts", matrix=32),
    "stack-spiral-fields": Scan("--kind spiral-stack --spokes 2 --dwell 5 --slices 4 --offresonance 60 40", matrix=32),
    "stack-spiral-fields-turned": Scan(
        "--kind spiral-stack --spokes 2 --dwell 5 --slices 4 --offresonance 60 40 --twist 40", matrix=32
    ),
    "motion-head": Scan("--spokes 151 --move 2 --gradients 1", options=COPY),
    "motion-head-volume": Scan("--kind radial3d --spokes 900 --move 1.5", matrix=24),
    "gated-cine": Scan("--heartbeat 70", "cardiac=6 uncorrected=true", options=COPY, matrix=32),
    "gated-readouts": Scan("--breathing 15", "breathing=3 output=readouts", matrix=32),
    "gated-spiral": Scan("--kind spiral --spokes 1600 --heartbeat 70", "cardiac=4", matrix=24),
    "gated-volume": Scan("--kind radial3d --breathing 15", "breathing=2", matrix=20),
    "gated-stack": Scan("--kind stack --breathing 15", "breathing=2", alter=drop_first_partitions, matrix=24),
    "gated-stack-skipped": Scan("--kind stack --breathing 15", "breathing=2", alter=skip_partitions, matrix=24),
    "epi-plain": Scan("--kind epi --phase 0.3 0"),
    "epi-no-navigators": Scan("--kind epi", alter=drop_navigators),
    "epi-lowrank-ghost-2d": Scan("--kind epi --delay 0.6 0.6 0.3 --field 1", "method=lowrank", coils=6),
    "epi-ghost-2d": Scan("--kind epi --delay 0.6 0.6 0.3 --field 1", coils=6),
    "epi-accelerated": Scan("--kind epi", alter=accelerate, coils=6),
    "epi-partial-fourier": Scan("--kind epi", alter=drop_first_lines),
    "epi-series": Scan("--kind epi --frames 4 --drift 0.3", matrix=32),
    "epi-shots-series": Scan("--kind epi --shots 2 --frames 2", matrix=32, coils=6),
    "epi-align": Scan("--kind epi", "method=align", matrix=32),
    "epi-lowrank": Scan("--kind epi", "method=lowrank", matrix=32),
    "epi-none": Scan("--kind epi", "method=none", matrix=32),
}
