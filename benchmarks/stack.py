"""Memory and time of a large stack of stars, beside later frames of a 2D series of the same size."""

import subprocess
import tempfile
import time
from pathlib import Path

from processes import TMUSSELS, check, peak_mib, simulate

SIZE = {"matrix": 256, "coils": 16, "spokes": 400}
SLICES = 64
FRAMES = 17


def recon(raw: Path) -> tuple[float, float]:
    """Seconds and peak MiB of the whole process."""
    start, command = time.perf_counter(), [*TMUSSELS, "recon", str(raw), "-o", str(raw.with_name("images.h5"))]
    peak = peak_mib(subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))
    return time.perf_counter() - start, peak


def main() -> int:
    with tempfile.TemporaryDirectory() as name:
        one, many = (simulate(Path(name, f"{count}.h5"), **SIZE, frames=count) for count in (1, FRAMES))
        stack = simulate(Path(name, "stack.h5"), **SIZE, kind="stack", slices=SLICES)
        rounds = [[recon(raw) for raw in (one, many, stack)] for _ in range(2)]
    first, series, volume = (min(seconds for seconds, _ in runs) for runs in zip(*rounds, strict=True))
    peak, ratio = max(runs[2][1] for runs in rounds), volume / SLICES / ((series - first) / (FRAMES - 1))
    results = [
        check(peak < 4096, f"peak memory {peak:.0f} MiB (limit 4096)"),
        check(ratio <= 1, f"a slice takes {ratio:.2f} x a later 2D frame (limit 1); the volume took {volume:.1f} s"),
    ]
    return int(not all(results))


if __name__ == "__main__":
    raise SystemExit(main())
