"""Does a series keep up with the scanner? Streams cardiac-size frames from `tmussels scanner` to `tmussels serve`.

A frame's delay runs from its last readout leaving the scanner to its image arriving there, and is given as a share
of the time that the frame took to acquire.
"""

import argparse
import re
import tempfile
import time
from pathlib import Path

import numpy as np
from processes import check, simulate, tmussels

from tmussels.doors.network.launch import local_server

SPOKES, TR_MS = 253, 3.0
FRAME_SECONDS = SPOKES * TR_MS / 1000
SETTLING = 5  # first frames, which learn the correction and are listed apart
MOST_GROWTH = 0.1  # of a frame's time, from the first quarter of the rest to the last


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=100)
    frames = parser.parse_args().frames
    with tempfile.TemporaryDirectory() as name:
        # Simulated beforehand, so that the simulator takes no core from the server.
        raw = simulate(Path(name, "raw.h5"), matrix=256, coils=3, spokes=SPOKES, frames=frames, drift=0.2)
        with local_server() as server:
            start = time.monotonic()
            lines = tmussels("scanner", raw, "--port", server.port, "--tr", TR_MS, "-o", Path(name, "images.h5"))
            seconds = time.monotonic() - start
    shares = np.array(re.findall(r"([\d.]+) s after its last readout", lines), float) / FRAME_SECONDS
    print(f"{frames * FRAME_SECONDS:.1f} s of scan took {seconds:.1f} s; first delays {shares[:SETTLING].round(2)}")
    median, slowest = np.percentile(shares[SETTLING:], [50, 99])
    early, *_, late = map(np.median, np.array_split(shares[SETTLING:], 4))
    results = [
        check(len(shares) == frames, f"{len(shares)} images of {frames} frames"),
        check(median < 1, f"median delay {median:.2f} of a frame's {FRAME_SECONDS:.3f} s"),
        check(slowest < 1, f"99th percentile {slowest:.2f}"),
        check(late - early < MOST_GROWTH, f"median {early:.2f} in the first quarter and {late:.2f} in the last"),
    ]
    return int(not all(results))


if __name__ == "__main__":
    raise SystemExit(main())
