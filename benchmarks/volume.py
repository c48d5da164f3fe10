"""Memory and time of true 3D scans: one of a real size, and the growth with ten times the spokes."""

import argparse
import json
import subprocess
import tempfile
import time
from pathlib import Path

from processes import TMUSSELS, check, peak_mib, simulate

REAL_SIZE = {"matrix": 256, "coils": 16, "spokes": 50_000}
GROWING = {"matrix": 96, "coils": 8}
FEW_SPOKES, TIMES = 3000, 10
WORKING_GIB = 4


def recon(folder: Path, **size: int) -> tuple[float, float, float]:
    """Seconds and peak GiB of the whole process, and the GiB of the samples."""
    raw, report = simulate(folder / "raw.h5", kind="radial3d", gradients=1, **size), folder / "report.json"
    command = [*TMUSSELS, "recon", str(raw), "-o", str(folder / "images.npy"), "--report", str(report)]
    start = time.perf_counter()
    peak = peak_mib(subprocess.Popen(command, stdout=subprocess.DEVNULL))
    seconds = time.perf_counter() - start
    if "response" not in json.loads(report.read_text())["frames"][0]["applied"]:
        raise SystemExit(f"the volume of {size} was not corrected")
    return seconds, peak / 1024, 8 * size["coils"] * size["spokes"] * 2 * size["matrix"] / 2**30


def real_size(folder: Path) -> bool:
    seconds, peak, raw = recon(folder, **REAL_SIZE)
    limit = 2 * raw + WORKING_GIB
    return check(peak <= limit, f"{raw:.1f} GiB of samples: {seconds:.0f} s, peak {peak:.1f} GiB (limit {limit:.1f})")


def growth(folder: Path) -> bool:
    few, many = (recon(folder, **GROWING, spokes=FEW_SPOKES * times) for times in (1, TIMES))
    slower, larger = many[0] / few[0], many[1] / few[1]
    return check(
        max(slower, larger) <= TIMES, f"{TIMES} times the spokes: {slower:.1f} x the time, {larger:.1f} x the memory"
    )


def main() -> int:
    parts = {"real-size": real_size, "growth": growth}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    only = parser.parse_args().only
    with tempfile.TemporaryDirectory() as name:
        results = [part(Path(name)) for key, part in parts.items() if only in (None, key)]
    return int(not all(results))


if __name__ == "__main__":
    raise SystemExit(main())
