"""How memory and time grow with the size of a scan, for whole `tmussels` processes."""

import json
import subprocess
import tempfile
from pathlib import Path

from processes import TMUSSELS, check, peak_mib, simulate, tmussels

from tmussels.server.launch import local_server

SERIES = {"matrix": 64, "coils": 4, "spokes": 51}
ARRAY = {"matrix": 256, "coils": 32, "spokes": 256}
BASE = {"matrix": 128, "coils": 4, "spokes": 101, "frames": 3}
ROUNDS = 3


def recon_peak(raw: Path) -> float:
    command = [*TMUSSELS, "recon", str(raw), "-o", str(raw.with_name("images.h5"))]
    return peak_mib(subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))


def serve_peak(raw: Path, frames: int) -> float:
    """The scanner sends without pause, so the reconstruction falls far behind."""
    with local_server() as server:
        lines = tmussels("scanner", raw, "--port", server.port, "-o", raw.with_name("images.h5"))
        if f"wrote {frames} images" not in lines:
            raise SystemExit(f"of {frames} frames, the scanner {lines.splitlines()[-1]}")
        server.process.terminate()
        return peak_mib(server.process)


def recon_seconds(raw: Path) -> float:
    """The best time of reading, reconstructing and writing. Start-up is left out, since it would hide any growth."""
    report, times = raw.with_name("report.json"), []
    for _ in range(ROUNDS):
        tmussels("recon", raw, "-o", raw.with_name("images.h5"), "--report", report)
        times.append(json.loads(report.read_text())["seconds"])
    return min(times)


def main() -> int:
    results, peaks = [], {}
    with tempfile.TemporaryDirectory() as name:
        raw = Path(name, "raw.h5")
        for frames in (100, 1000):
            simulate(raw, **SERIES, frames=frames)
            peaks[frames] = {"recon": recon_peak(raw), "serve": serve_peak(raw, frames)}
            raw.unlink()
        for door, short in peaks[100].items():
            long = peaks[1000][door]
            text = f"{door}: 100 frames peak at {short:.0f} MiB and 1,000 at {long:.0f} MiB, {long / short:.2f} x"
            results.append(check(long <= 1.1 * short, text))

        peak = recon_peak(simulate(raw, **ARRAY, frames=3))
        results.append(check(peak < 1024, f"32 coils, 256 spokes, matrix 256: peak {peak:.0f} MiB"))
        raw.unlink()

        base = recon_seconds(simulate(raw, **BASE))
        for size in ("spokes", "coils", "frames"):
            raw.unlink()
            ratio = recon_seconds(simulate(raw, **{**BASE, size: 10 * BASE[size]})) / base
            results.append(check(ratio <= 10, f"ten times the {size}: {ratio:.1f} x the time"))
    return int(not all(results))


if __name__ == "__main__":
    raise SystemExit(main())
