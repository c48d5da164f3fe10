"""Memory and time of true 3D scans: one of a real size, and the growth with ten times the spokes.

To hold the scan of real size against an earlier commit, in the same run:

    git worktree add ../earlier COMMIT
    python benchmarks/volume.py --only real-size --against ../earlier
"""

import argparse
import json
import os
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

from processes import TMUSSELS, check, peak_mib, simulate

REAL_MATRIX, REAL_COILS, REAL_SPOKES = 256, 16, 50_000
GROWING = {"matrix": 96, "coils": 8}
FEW_SPOKES, TIMES = 3000, 10
WORKING_GIB = 4
MOST_OF_EARLIER = 0.65  # of the time of version 0.3.0, commit f8ea675


def volume(folder: Path, **size: int) -> Path:
    return simulate(folder / "raw.h5", kind="radial3d", gradients=1, **size)


def recon(raw: Path, checkout: Path | None = None) -> tuple[float, float]:
    """Seconds and peak GiB of the whole process, with the installed package or with that of a checkout."""
    environment = os.environ | ({"PYTHONPATH": str(checkout.resolve() / "gadget")} if checkout else {})
    with tempfile.TemporaryDirectory() as name:
        report = Path(name) / "report.json"
        command = [*TMUSSELS, "recon", str(raw), "-o", str(Path(name) / "images.npy"), "--report", str(report)]
        start = time.perf_counter()
        peak = peak_mib(subprocess.Popen(command, stdout=subprocess.DEVNULL, env=environment, cwd=name))
        seconds = time.perf_counter() - start
        if "response" not in json.loads(report.read_text())["frames"][0]["applied"]:
            raise SystemExit("the volume was not corrected")
    return seconds, peak / 1024


def real_size(folder: Path, matrix: int, earlier: Path | None) -> bool:
    spokes = round(REAL_SPOKES * (matrix / REAL_MATRIX) ** 2)
    raw = volume(folder, matrix=matrix, coils=REAL_COILS, spokes=spokes)
    samples_gib = 8 * REAL_COILS * spokes * 2 * matrix / 2**30
    limit = 2 * samples_gib + WORKING_GIB
    seconds, peak = recon(raw)
    text = f"{samples_gib:.1f} GiB of samples: {seconds:.0f} s, peak {peak:.1f} GiB (limit {limit:.1f})"
    results = [check(peak <= limit, text)]
    if earlier:
        earlier_seconds, earlier_peak = recon(raw, earlier)
        share = seconds / earlier_seconds
        text = f"{share:.2f} x the earlier {earlier_seconds:.0f} s (limit {MOST_OF_EARLIER})"
        results.append(check(share <= MOST_OF_EARLIER, text))
        results.append(check(peak <= earlier_peak, f"{peak / earlier_peak:.2f} x the earlier {earlier_peak:.1f} GiB"))
    return all(results)


def growth(folder: Path) -> bool:
    few, many = (recon(volume(folder, **GROWING, spokes=FEW_SPOKES * times)) for times in (1, TIMES))
    slower, larger = many[0] / few[0], many[1] / few[1]
    return check(
        max(slower, larger) <= TIMES, f"{TIMES} times the spokes: {slower:.1f} x the time, {larger:.1f} x the memory"
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", choices=("real-size", "growth"))
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="of an earlier commit")
    parser.add_argument("--matrix", type=int, default=REAL_MATRIX, help="the limits are meant for the default")
    args = parser.parse_args()
    if args.against and not (args.against / "gadget" / "tmussels").is_dir():
        parser.error(f"{args.against} is no checkout of tmussels")
    parts = {"real-size": partial(real_size, matrix=args.matrix, earlier=args.against), "growth": growth}
    with tempfile.TemporaryDirectory() as name:
        results = [part(Path(name)) for key, part in parts.items() if args.only in (None, key)]
    return int(not all(results))


if __name__ == "__main__":
    raise SystemExit(main())
