"""Does a series keep up with the scanner? Streams frames to `tmussels serve`, and times those of `recon`.

A frame's delay runs from its last readout leaving the scanner to its image arriving there, and is given as a share
of the time that the frame took to acquire.
"""

import argparse
import json
import re
import tempfile
from pathlib import Path

import numpy as np
from processes import check, simulate, tmussels

from tmussels.server.launch import local_server

CARDIAC, CARDIAC_TR_MS = {"matrix": 256, "coils": 3, "spokes": 253}, 3.0
REAL_TIME, REAL_TIME_TR_MS = {"matrix": 160, "coils": 16, "spokes": 17}, 2.5
SETTLING = 10  # first frames, which learn the correction and are left out
MOST_GROWTH = 0.1  # of a frame's time, from the first quarter of the rest to the last
MOST_FOR_REAL_TIME = 0.6  # of a frame's acquisition
MOST_FOR_REPORT = 0.05  # of a frame's time
MOST_FOR_RESPONSE = 1.5  # times an uncorrected frame
MOST_FOR_PHASE_MAPS = 2.0  # times a frame with a plain delay
MOST_FOR_FIELDS = 3.0  # times a frame without


def delays(raw: Path, *flags: object) -> np.ndarray:
    """Each cardiac frame's delay, from a server with these flags."""
    with local_server(*flags) as server:
        lines = tmussels("scanner", raw, "--port", server.port, "--tr", CARDIAC_TR_MS, "-o", raw.with_name("images.h5"))
    seconds = np.array(re.findall(r"([\d.]+) s after its last readout", lines), float)
    return seconds / (CARDIAC["spokes"] * CARDIAC_TR_MS / 1000)


def later_frames(raw: Path, *flags: object) -> tuple[float, str]:
    """The mean seconds for a settled frame of `recon`, and the stages that shaped the last one."""
    report = raw.with_suffix(".json")
    tmussels("recon", raw, "-o", raw.with_name("images.h5"), "--report", report, *flags)
    frames = json.loads(report.read_text())["frames"][SETTLING:]
    return float(np.mean([frame["seconds"] for frame in frames])), "+".join(frames[-1]["applied"])


def stream(folder: Path, frames: int) -> list[bool]:
    # Simulated beforehand, so that the simulator takes no core from the server.
    raw = simulate(folder / "raw.h5", **CARDIAC, frames=frames, drift=0.2)
    shares, reported = delays(raw), delays(raw, "--report", folder / "reports")
    median, slowest = np.percentile(shares[SETTLING:], [50, 99])
    early, *_, late = map(np.median, np.array_split(shares[SETTLING:], 4))
    with_report = np.median(reported[SETTLING:])
    return [
        check(len(shares) == len(reported) == frames, f"{len(shares)} images; the first one's delay {shares[0]:.2f}"),
        check(median < 1, f"median delay {median:.2f}"),
        check(slowest < 1, f"99th percentile {slowest:.2f}"),
        check(late - early < MOST_GROWTH, f"median {early:.2f} in the first quarter and {late:.2f} in the last"),
        check(with_report - median < MOST_FOR_REPORT, f"median {with_report:.2f} with --report"),
    ]


def phase_maps(folder: Path, frames: int) -> list[bool]:
    plain, _ = later_frames(raw := simulate(folder / "raw.h5", **CARDIAC, frames=frames))
    found = {"method=lowrank, 1.5 samples late": later_frames(raw, "--set", "method=lowrank")}
    simulate(raw, **CARDIAC, frames=frames, delay="0.6 0.4 -0.2")
    found["method=lowrank, 0.6 samples late"] = later_frames(raw, "--set", "method=lowrank")
    found["an eddy field"] = later_frames(simulate(raw, **CARDIAC, frames=frames, field=0.5))
    return [
        check(
            seconds < MOST_FOR_PHASE_MAPS * plain, f"{name} ({applied}): {seconds / plain:.2f} x a plain delay's frame"
        )
        for name, (seconds, applied) in found.items()
    ]


def real_time(folder: Path, frames: int) -> list[bool]:
    seconds, _ = later_frames(simulate(folder / "raw.h5", **REAL_TIME, frames=frames))
    share = seconds / (REAL_TIME["spokes"] * REAL_TIME_TR_MS / 1000)
    text = f"a frame of {REAL_TIME['spokes']} spokes takes {share:.2f} x its acquisition (limit {MOST_FOR_REAL_TIME})"
    return [check(share <= MOST_FOR_REAL_TIME, text)]


def paths(folder: Path, frames: int) -> list[bool]:
    results = []
    for kind in ("spiral", "ute"):
        raw = simulate(folder / "raw.h5", kind=kind, gradients=3, frames=frames)
        (seconds, applied), (plain, _) = later_frames(raw), later_frames(raw, "--set", "method=none")
        text = f"{kind} ({applied}): a later frame takes {seconds / plain:.2f} x an uncorrected one"
        results.append(check(applied == "response" and seconds < MOST_FOR_RESPONSE * plain, text))
    return results


def fields(folder: Path, frames: int) -> list[bool]:
    scan = {"kind": "spiral", "spokes": 8, "gradients": 3, "frames": frames}
    raw, blurred = simulate(folder / "raw.h5", **scan), simulate(folder / "blurred.h5", **scan, offresonance="30 50")
    # In turn, and the best of each, since a shared machine changes its pace from one run to the next.
    runs = [(later_frames(raw, "--set", "fields=off"), later_frames(raw), later_frames(blurred)) for _ in range(3)]
    (plain, _), (looked, _), (seconds, applied) = map(min, zip(*runs, strict=True))
    text = f"a field ({applied}): a later frame takes {seconds / plain:.2f} x one without"
    return [
        check("fieldmap" in applied and seconds < MOST_FOR_FIELDS * plain, text),
        check(looked < MOST_FOR_RESPONSE * plain, f"no field: {looked / plain:.2f} x a frame with fields=off"),
    ]


def main() -> int:
    parts = {"stream": stream, "phase-maps": phase_maps, "real-time": real_time, "paths": paths, "fields": fields}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--frames", type=int, default=50)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        results = [part(Path(name), args.frames) for key, part in parts.items() if args.only in (None, key)]
    return int(not all(map(all, results)))


if __name__ == "__main__":
    raise SystemExit(main())
