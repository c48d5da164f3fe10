"""tmussels beside BART's RING on seeded random radial scans: the error as a multiple of the ideal.

In the part `corrections`, the first three columns share tmussels' SENSE, so they differ by the correction alone. The
fourth is BART from end to end. RING models a plain delay, so the scans that have nothing else stand apart.

The part `few-spokes` has plain delays, and compares priors. Each of BART's gets the strength that comes nearest to the
true image of that very scan, which no user could choose.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterable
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
FEW_SPOKES = (21, 34, 55)
PRIOR_COLUMNS = ("prior=linear", "tmussels", *(f"BART's best {prior}" for prior in bart.SPARSE_PICS))
NOTABLY = 0.98  # of tmussels' error; a peer below that is ahead


def ours(frame: KData, method: str, prior: str = "auto") -> Array:
    return Series("radial", ImageSize((MATRIX, MATRIX)), Settings(method=method, prior=prior)).reconstruct(frame).image


def scores(scan: RadialScan) -> list[float]:
    """For each of COLUMNS."""
    frame, truth, ideal = scan.acquire(), scan.truth(), ideal_error(scan)
    by_bart, ring_k = bart.at_its_best(frame, MATRIX)
    images = (ours(frame, "none"), ours(frame, "auto"), ours(replace(frame, k=ring_k), "none"), by_bart)
    return [nrmse(image, truth) / ideal for image in images]


def prior_scores(scan: RadialScan) -> list[float]:
    """For each of PRIOR_COLUMNS."""
    frame = scan.acquire()
    truth = scan.truth()
    errors = [nrmse(ours(frame, "auto", prior), truth) for prior in ("linear", "auto")]
    for images in bart.with_priors(frame, MATRIX).values():
        errors.append(min(nrmse(image, truth) for image in images))
    ideal = ideal_error(scan)
    return [error / ideal for error in errors]


def print_table(title: str, columns: tuple[str, ...], by_kind: dict[str, list[list[float]]]) -> None:
    """The second column is tmussels, and those after it are its peers."""
    if not by_kind:
        return
    every = np.concatenate(list(by_kind.values()))
    print(f"| {title}: median (worst) | {' | '.join(columns)} |\n{'|---' * (len(columns) + 1)}|")
    for name, rows in {**by_kind, f"all {len(every)}": every}.items():
        print(f"| {name} | {' | '.join(f'{np.median(each):.2f} ({each.max():.2f})' for each in np.transpose(rows))} |")
    ahead = (every[:, 2:] < NOTABLY * every[:, 1:2]).sum(0)
    print(f"| scans where it is ahead of tmussels | | | {' | '.join(map(str, ahead))} |\n")


def corrections(first_seed: int, n_scans: int | None) -> None:
    found = defaultdict(list)
    for seed in _seeds(first_seed, n_scans or 2 * len(KINDS)):
        kind, scan = random_scan(seed)
        found[kind].append(scores(scan if kind in BEYOND_RING else replace(scan, errors=Errors(scan.errors.delay))))
    for title, is_beyond in (("Plain delays", False), ("Beyond RING's model", True)):
        kinds = [kind for kind in KINDS if kind in found and (kind in BEYOND_RING) == is_beyond]
        print_table(title, COLUMNS, {kind: found[kind] for kind in kinds})


def few_spokes(first_seed: int, n_scans: int | None) -> None:
    found = defaultdict(list)
    for seed in _seeds(first_seed, n_scans or 3 * len(FEW_SPOKES)):
        _, scan = random_scan(seed * len(KINDS) + KINDS.index("delay"))
        n_spokes = FEW_SPOKES[(seed - first_seed) % len(FEW_SPOKES)]
        found[f"{n_spokes} spokes"].append(prior_scores(replace(scan, spokes=n_spokes, ordering="golden")))
    print_table("Few spokes", PRIOR_COLUMNS, found)


def _seeds(first: int, count: int) -> Iterable[int]:
    return tqdm(range(first, first + count), unit="scan", leave=False, disable=None)


def main() -> int:
    parts = {"corrections": corrections, "few-spokes": few_spokes}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--scans", type=int, help="in each part")
    parser.add_argument("--seed", type=int, default=1000, help="of the first scan; those below 1000 were used to tune")
    options = parser.parse_args()
    if not bart.INSTALLED:
        parser.error("bart is not on the PATH")
    for name, part in parts.items():
        if options.only in (None, name):
            part(options.seed, options.scans)
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
