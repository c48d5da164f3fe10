"""Does a GIRF that is learnt from routine scans correct a protocol that cannot correct itself?"""

import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from processes import check
from systems import image_error, random_body, random_geometry, unlike_ours

from tmussels.engine.data import Girf, ImageSize
from tmussels.engine.series import Series
from tmussels.io.raw.girf_file import read_girf
from tmussels.mrd.hdf5 import write_raw
from tmussels.settings import Settings
from tmussels.simulator.geometry import OBLIQUE
from tmussels.simulator.hardware import GradientSystem, random_system
from tmussels.simulator.mrd_stream import Simulation
from tmussels.simulator.noncartesian import PathScan
from tmussels.simulator.phantoms import random_phantom

COUNTS = (1, 3, 10, 30)
SYSTEM = unlike_ours(random_system(7), np.random.default_rng(7))
HARD = PathScan(
    path="spiral", matrix=96, spokes=9, arms=8, thinning=3, ordering="golden", coils=8, snr=30,
    phantom=random_phantom(5), system=SYSTEM, geometry=OBLIQUE,
)  # fmt: skip


def routine(seed: int) -> PathScan:
    rng = np.random.default_rng(seed)
    path = ("spiral", "ute", "spiral", "spokes")[seed % 4]
    return PathScan(
        path=path, matrix=96, coils=4, dwell=float(rng.choice([2, 2.5, 4])), system=SYSTEM, seed=seed,
        spokes=int(rng.choice([8, 12, 16, 24])) * (path == "spiral"),
        phantom=random_body(seed, rng), geometry=random_geometry(rng),
    )  # fmt: skip


def error(scan: PathScan, girf: Girf | None = None, method: str = "auto") -> float:
    frame = replace(scan.acquire(), girf=girf, directions=scan.geometry.directions)
    series = Series(frame.kind, ImageSize(scan.shape), Settings(method=method, fields="off"))
    return image_error(series.reconstruct(frame).image, scan.truth())


def main() -> int:
    perfect = error(replace(HARD, system=GradientSystem()), method="none")
    errors = {"uncorrected": error(HARD, method="none"), "its own fit": error(HARD)}
    with tempfile.TemporaryDirectory() as folder:
        girf, done = Path(folder, "scanner.npz"), 0
        for count in COUNTS:
            files = [Path(folder, f"{seed}.h5") for seed in range(done, count)]
            for file in files:
                simulation = Simulation(routine(int(file.stem)))
                write_raw(file, simulation.xml, simulation.readouts())
            earlier = ["--girf", str(girf)] * bool(done)
            command = [sys.executable, "-m", "tmussels", "learn", *map(str, files), "-o", str(girf), *earlier]
            subprocess.run(command, check=True, capture_output=True)
            errors[f"learnt from {count}"], done = error(HARD, read_girf(girf)), count
    print(f"| {' | '.join(errors)} |\n{'|---' * len(errors)}|")
    print(f"| {' | '.join(f'{each / perfect:.2f}' for each in errors.values())} |")
    first, last = (errors[f"learnt from {count}"] for count in (COUNTS[0], COUNTS[-1]))
    return int(not check(last < min(first, errors["its own fit"]), "the error falls as more scans are learnt from"))


if __name__ == "__main__":
    raise SystemExit(main())
