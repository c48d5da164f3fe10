"""What do more cores gain? Prints the share of `recon`'s work that is serial, and predicts the gain on 8 and 32 cores.

To find that share, `recon` is told that it has 32 cores, but is kept to one. Its threads and side processes then share
that core evenly, so a second of CPU time in which n of them are ready stands for 1/n seconds on the large machine.
Waits for the GIL count, but a shortage of memory bandwidth does not. This needs Linux, and other load hardly matters.

The measured gain is by the clock, and needs an idle machine.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from latency import REAL_TIME
from processes import simulate, tmussels

SCANS = {
    "slices": ("24 slices of 201 spokes, 16 coils, matrix 192", {"matrix": 192, "coils": 16, "slices": 24}),
    "cine": ("30 frames of 253 spokes, 8 coils, matrix 256", {"matrix": 256, "coils": 8, "spokes": 253, "frames": 30}),
    "stack": ("Stack of 48 slices, 12 coils, matrix 160", {"kind": "stack", "matrix": 160, "coils": 12, "slices": 48}),
    "real-time": ("Real time: 60 frames of 17 spokes, 16 coils, matrix 160", {**REAL_TIME, "frames": 60}),
    "volume": ("3D radial, 8 coils, matrix 80", {"kind": "radial3d", "matrix": 80}),
}
PREDICTED_CORES = (8, 32)
SAMPLING_SECONDS = 0.004
PRETENDING = """
import os, sys
from tmussels import cli, cores
n_cores = int(sys.argv.pop(1))
os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
cores.allowed_cores = lambda: n_cores
sys.exit(cli.main())
"""


def emulated_seconds(raw: Path, n_cores: int) -> tuple[float, float]:
    """The CPU time of `recon`, and the time that it would take on so many cores."""
    output = raw.with_name("images.h5")
    command = [sys.executable, "-c", PRETENDING, str(n_cores), "recon", str(raw), "-o", str(output)]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    used_by_thread: dict[str, float] = {}
    used = 0.0
    elapsed = 0.0
    while process.poll() is None:
        time.sleep(SAMPLING_SECONDS)
        n_ready = sample_threads(process.pid, used_by_thread)
        step = sum(used_by_thread.values()) - used
        used += step
        elapsed += step / min(max(n_ready, 1), n_cores)
    if process.returncode:
        raise RuntimeError(f"recon failed on {raw}")
    return used, elapsed


def sample_threads(process_id: int, used_by_thread: dict[str, float]) -> int:
    """Update the CPU seconds of each thread and side process, and return how many run or wait for a core."""
    n_ready = 0
    threads = Path(f"/proc/{process_id}/task")
    children = (threads / str(process_id) / "children").read_text().split()
    for folder in [*threads.iterdir(), *(Path("/proc", child) for child in children)]:
        with suppress(OSError):
            n_ready += (folder / "stat").read_text().rpartition(")")[2].split()[0] == "R"
            used_by_thread[folder.name] = int((folder / "schedstat").read_text().split()[0]) / 1e9
    return n_ready


def serial_share(raw: Path) -> float:
    """The s for which Amdahl's law gives the emulated gain (Karp and Flatt, Commun ACM 1990)."""
    n_cores = max(PREDICTED_CORES)
    one_core, _ = emulated_seconds(raw, 1)
    _, many_cores = emulated_seconds(raw, n_cores)
    return (many_cores / one_core - 1 / n_cores) / (1 - 1 / n_cores)


def amdahl_gain(share: float, n_cores: int) -> float:
    return 1 / (share + (1 - share) / n_cores)


def seconds_on(cores: list[int], raw: Path) -> float:
    """The whole process, which inherits the affinity and counts its cores by it."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores)
    try:
        start = time.perf_counter()
        tmussels("recon", raw, "-o", raw.with_name("images.h5"))
        return time.perf_counter() - start
    finally:
        os.sched_setaffinity(0, allowed)


def measured(raw: Path, cores: list[int], repeats: int) -> list[str]:
    runs = [[seconds_on(some, raw) for some in (cores[:1], cores)] for _ in range(repeats)]
    one, more = map(min, zip(*runs, strict=True))
    return [f"{one:.1f} s", f"{more:.1f} s", f"{one / more:.2f} x"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=list(SCANS), help=", ".join(SCANS))
    parser.add_argument("--cores", type=int, default=2, help="to compare with one")
    parser.add_argument("--repeats", type=int, default=3, help="of which the fastest counts; 0 only predicts")
    args = parser.parse_args()
    allowed = sorted(os.sched_getaffinity(0))
    if args.repeats and not 1 < args.cores <= len(allowed):
        parser.error(f"--cores must be over 1, and this machine allows {len(allowed)}")
    if unknown := set(args.names) - set(SCANS):
        parser.error(f"there is no scan called {unknown.pop()}")

    titles = ["Scan", "One core", f"{args.cores} cores", "Measured gain"] if args.repeats else ["Scan"]
    titles += ["Serial share", *(f"Predicted gain on {count}" for count in PREDICTED_CORES)]
    print(f"| {' | '.join(titles)} |\n{'|---' * len(titles)}|")
    with tempfile.TemporaryDirectory() as folder:
        for name in args.names:
            title, options = SCANS[name]
            raw = simulate(Path(folder) / "raw.h5", **options)
            cells = [title, *measured(raw, allowed[: args.cores], args.repeats)] if args.repeats else [title]
            share = serial_share(raw)
            cells += [f"{share:.0%}", *(f"{amdahl_gain(share, count):.1f} x" for count in PREDICTED_CORES)]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
