"""What does a second core gain? Times `recon` on one core and on more, for three sorts of scan."""

import argparse
import os
import tempfile
import time
from pathlib import Path

from latency import REAL_TIME
from processes import simulate, tmussels

SCANS = {
    "Real time: 60 frames of 17 spokes, 16 coils, matrix 160": {**REAL_TIME, "frames": 60},
    "24 slices of 201 spokes, 16 coils, matrix 192": {"matrix": 192, "coils": 16, "slices": 24},
    "3D radial, 8 coils, matrix 96": {"kind": "radial3d", "matrix": 96},
}


def seconds_on(cores: list[int], raw: Path) -> float:
    """The whole process, which inherits the affinity and sizes its pool by it."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores)
    try:
        start = time.perf_counter()
        tmussels("recon", raw, "-o", raw.with_name("images.h5"))
        return time.perf_counter() - start
    finally:
        os.sched_setaffinity(0, allowed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cores", type=int, default=2, help="to compare with one")
    parser.add_argument("--repeats", type=int, default=3, help="of which the fastest counts")
    args, allowed = parser.parse_args(), sorted(os.sched_getaffinity(0))
    if not 1 < args.cores <= len(allowed):
        parser.error(f"--cores must be over 1, and this machine allows {len(allowed)}")
    print(f"| Scan | One core | {args.cores} cores | Gain |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for name, options in SCANS.items():
            raw = simulate(Path(folder) / "raw.h5", **options)
            runs = [[seconds_on(allowed[:count], raw) for count in (1, args.cores)] for _ in range(args.repeats)]
            one, more = map(min, zip(*runs, strict=True))
            print(f"| {name} | {one:.1f} s | {more:.1f} s | {one / more:.2f} x |", flush=True)


if __name__ == "__main__":
    main()
