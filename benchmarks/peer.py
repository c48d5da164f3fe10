"""tmussels beside BART's RING on seeded random radial scans: the error as a multiple of the ideal.

The first three columns share tmussels' SENSE, so they differ by the correction alone. The fourth is BART from end
to end. RING models a plain delay, so the scans that have nothing else stand apart from those that do.
"""

import argparse
from collections import defaultdict
from dataclasses import replace

import bart
import numpy as np
from random_scans import KINDS, MATRIX, ideal_error, nrmse, random_scan
from tqdm import tqdm

from tmussels.engine.data import Array, ImageSize, KData
from tmussels.engine.series import Series
from tmussels.settings import Settings
from tmussels.simulator.gradients import Errors
from tmussels.simulator.radial import RadialScan

BEYOND_RING = ("eddy currents", "centre-out", "jitter", "steps", "eddy field")
COLUMNS = ("uncorrected", "tmussels", "RING, our SENSE", "RING, BART's pics")
NOTABLY = 0.98  # of tmussels' error; a peer below that is ahead


def ours(frame: KData, method: str) -> Array:
    return Series("radial", ImageSize((MATRIX, MATRIX)), Settings(method=method)).reconstruct(frame).image


def scores(scan: RadialScan) -> list[float]:
    """For each of COLUMNS."""
    frame, truth, ideal = scan.acquire(), scan.truth(), ideal_error(scan)
    by_bart, ring_k = bart.at_its_best(frame, MATRIX)
    images = (ours(frame, "none"), ours(frame, "auto"), ours(replace(frame, k=ring_k), "none"), by_bart)
    return [nrmse(image, truth) / ideal for image in images]


def print_table(title: str, by_kind: dict[str, list[list[float]]]) -> None:
    if not by_kind:
        return
    every = np.concatenate(list(by_kind.values()))
    print(f"| {title}: median (worst) | {' | '.join(COLUMNS)} |\n{'|---' * (len(COLUMNS) + 1)}|")
    for name, rows in {**by_kind, f"all {len(every)}": every}.items():
        print(f"| {name} | {' | '.join(f'{np.median(each):.2f} ({each.max():.2f})' for each in np.transpose(rows))} |")
    ahead = (every[:, 2:] < NOTABLY * every[:, 1:2]).sum(0)
    print(f"| scans where it is ahead of tmussels | | | {' | '.join(map(str, ahead))} |\n")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scans", type=int, default=2 * len(KINDS))
    parser.add_argument("--seed", type=int, default=1000, help="of the first scan; those below 1000 were used to tune")
    options = parser.parse_args()
    if not bart.INSTALLED:
        parser.error("bart is not on the PATH")

    found = defaultdict(list)
    for seed in tqdm(range(options.seed, options.seed + options.scans), unit="scan", leave=False, disable=None):
        kind, scan = random_scan(seed)
        found[kind].append(scores(scan if kind in BEYOND_RING else replace(scan, errors=Errors(scan.errors.delay))))
    for title, is_beyond in (("Plain delays", False), ("Beyond RING's model", True)):
        print_table(
            title, {kind: found[kind] for kind in KINDS if kind in found and (kind in BEYOND_RING) == is_beyond}
        )
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
