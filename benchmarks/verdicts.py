"""How often a wrong image gets no warning, and a good one gets one, on random scans with and without a fault."""

import argparse
from dataclasses import replace

import numpy as np
from processes import check
from random_scans import MATRIX, ideal_error, nrmse, random_scan

from tmussels.engine.data import ImageSize, KData
from tmussels.engine.series import Series
from tmussels.settings import Settings
from tmussels.simulator.radial import RadialScan

FAULTS = ("order", "movement", "turn", "wild shifts", "stretch")
GOOD, WRONG, VISIBLE = 1.5, 2.5, 0.1  # the first two times the ideal error; a wrong image's is also above the third


def faulty(scan: RadialScan, fault: str, rng: np.random.Generator) -> KData:
    """What no gradient correction can mend, at a random strength."""
    frame, strength = scan.acquire(), rng.uniform(0.1, 1)
    later = slice(round(scan.spokes * rng.uniform(0.4, 0.7)), None)
    if fault == "order":
        chosen = rng.permutation(scan.spokes)[: round(strength * scan.spokes)]
        frame.samples[:, chosen] = frame.samples[:, np.roll(chosen, 1)]
    elif fault == "movement":
        moved = np.roll(scan.magnetisation(0, 0), round(30 * strength), rng.integers(2))
        frame.samples[:, later] += (scan.record(moved - scan.magnetisation(0, 0), 0, 0, False))[:, later]
    elif fault == "turn":
        body = scan.magnetisation(0, 0)
        turned = scan.record(body, 0, 0, False, twist=0.5 * strength) - scan.record(body, 0, 0, False)
        frame.samples[:, later] += turned[:, later]
    elif fault == "wild shifts":
        return replace(scan, errors=replace(scan.errors, jitter=6 * strength)).acquire()
    else:
        frame.k[later] *= 1 - 0.3 * strength
    return frame


def rates(seeds: range) -> bool:
    good, wrong = [], []  # whether each was warned of
    for seed in seeds:
        scan, fault = random_scan(seed)[1], FAULTS[seed % len(FAULTS)]
        ideal = ideal_error(scan)
        for frame in scan.acquire(), faulty(scan, fault, np.random.default_rng(seed)):
            result = Series("radial", ImageSize((MATRIX, MATRIX)), Settings()).reconstruct(frame)
            error, warned = nrmse(result.image, scan.truth()), bool(result.diagnostics.warnings)
            if error < GOOD * ideal:
                good.append(warned)
            elif error > max(WRONG * ideal, VISIBLE):
                wrong.append(warned)
    print(f"     {len(wrong) - sum(wrong)} of {len(wrong)} wrong images came without a warning")
    return check(not any(good), f"{sum(good)} of {len(good)} good images came with one")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scans", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1000)
    options = parser.parse_args()
    raise SystemExit(not rates(range(options.seed, options.seed + options.scans)))
