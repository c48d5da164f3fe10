"""The whole `tmussels recon` process beside BART's commands, at the paper's three scan sizes."""

import tempfile
import time
from pathlib import Path

import bart
from processes import simulate, tmussels

from tmussels.simulator.radial import RadialScan

SIZES = ({"spokes": 253, "coils": 3}, {"spokes": 201, "coils": 14}, {"spokes": 256, "coils": 32})
MATRIX = 256
FRAMES = 9
ROUNDS = 3


def seconds(raw: Path) -> float:
    start = time.perf_counter()
    tmussels("recon", raw, "-o", raw.with_name("images.h5"))
    return time.perf_counter() - start


def main() -> int:
    if not bart.INSTALLED:
        raise SystemExit("this benchmark needs `bart` on PATH")
    print("| Frame, coils | BART | First frame, with start-up | Each further frame |\n|---|---|---|---|")
    for size in SIZES:
        frame = RadialScan(matrix=MATRIX, **size).acquire()
        with tempfile.TemporaryDirectory() as name:
            one, many = (simulate(Path(name, f"{n}.h5"), matrix=MATRIX, **size, frames=n) for n in (1, FRAMES))
            rounds = [(bart.reconstruct(frame, MATRIX)[1], seconds(one), seconds(many)) for _ in range(ROUNDS)]
        peer, first, series = map(min, zip(*rounds, strict=True))
        later = (series - first) / (FRAMES - 1)
        print(f"| {size['spokes']}, {size['coils']} | {peer:.1f} s | {first / peer:.2f} x | {later / peer:.3f} x |")
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
