"""Every method, and BART where it is installed, on seeded random scans: the error as a multiple of the ideal."""

import argparse
from collections import defaultdict

import bart
import numpy as np
from processes import check
from random_scans import KINDS, MATRIX, ideal_error, nrmse, random_scan
from tqdm import tqdm

from tmussels.engine.acquired import Array, Frame, Grid
from tmussels.engine.series import Series
from tmussels.settings import Settings

METHODS = ("auto", "align", "lowrank", "tracr", "none", *(["BART"] if bart.INSTALLED else []))


def image_by(method: str, frame: Frame) -> Array:
    if method == "BART":
        return bart.reconstruct(frame, MATRIX)[0]
    return Series("radial", Grid((MATRIX, MATRIX)), Settings(method=method)).reconstruct(frame).image


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scans", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1000, help="of the first scan; those below 1000 were used to tune")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    options = parser.parse_args()

    kinds, ratios = [], defaultdict(list)
    for seed in tqdm(range(options.seed, options.seed + options.scans), unit="scan", leave=False, disable=None):
        kind, scan = random_scan(seed)
        frame, truth, ideal = scan.acquire(), scan.truth(), ideal_error(scan)
        kinds.append(kind)
        for method in options.methods:
            ratios[method].append(nrmse(image_by(method, frame), truth) / ideal)

    print(f"| Median (worst) | {' | '.join(ratios)} |\n{'|---' * (len(ratios) + 1)}|")
    groups = {kind: np.array(kinds) == kind for kind in KINDS if kind in kinds} | {"all": np.full(len(kinds), True)}
    for name, members in groups.items():
        chosen = [np.array(values)[members] for values in ratios.values()]
        print(f"| {name} | {' | '.join(f'{np.median(each):.2f} ({each.max():.2f})' for each in chosen)} |")
    print(f"| scans over 1.5 | {' | '.join(str(np.sum(np.array(values) > 1.5)) for values in ratios.values())} |")
    if "auto" not in ratios:
        return 0
    median, share = np.median(ratios["auto"]), np.mean(np.array(ratios["auto"]) > 1.5)
    text = f"auto: median {median:.2f} (limit 1.15), {share:.0%} over 1.5 (limit 2%)"
    return int(not check(median <= 1.15 and share <= 0.02, text))


if __name__ == "__main__":
    raise SystemExit(main())
