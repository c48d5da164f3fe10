"""Accuracy on seeded random scans, in parts that can be run alone."""

import argparse
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

import bart
import numpy as np
import off_resonance
import patients
import systems
import verdicts
from processes import check
from random_scans import MATRIX, few_coils_scan, ideal_error, nrmse, random_scan, shot_scan
from tqdm import tqdm

from tmussels.engine.data import Array, ImageSize, KData
from tmussels.engine.series import Series
from tmussels.settings import Settings
from tmussels.simulator.radial import RadialScan

METHODS = ("auto", "align", "lowrank", "tracr", "none", *(["BART"] if bart.INSTALLED else []))
Ratios = dict[str, dict[str, list[float]]]  # by method and kind of scan


def image_by(method: str, frame: KData) -> Array:
    if method == "BART":
        return bart.reconstruct(frame, MATRIX)[0]
    return Series(frame.kind, ImageSize((MATRIX, MATRIX)), Settings(method=method)).reconstruct(frame).image


def table(title: str, draw: Callable, standard: Callable, seeds: range, methods: Sequence[str]) -> Ratios:
    """Print each method's error on the scans that `draw` gives, as a multiple of their `standard` error."""
    ratios: Ratios = {method: defaultdict(list) for method in methods}
    for seed in tqdm(seeds, unit="scan", leave=False, disable=None):
        kind, scan = draw(seed)
        frame, truth, unit = scan.acquire(), scan.truth(), standard(scan)
        for method in methods:
            ratios[method][kind].append(nrmse(image_by(method, frame), truth) / unit)
    for kinds in ratios.values():
        kinds["all"] = [ratio for each in kinds.values() for ratio in each]
    print(f"\n| {title}: median (worst) | {' | '.join(methods)} |\n{'|---' * (len(methods) + 1)}|")
    for kind in ratios[methods[0]]:
        cells = (ratios[method][kind] for method in methods)
        print(f"| {kind} | {' | '.join(f'{np.median(cell):.2f} ({max(cell):.2f})' for cell in cells)} |")
    counts = (sum(ratio > 1.5 for ratio in kinds["all"]) for kinds in ratios.values())
    print(f"| scans over 1.5 | {' | '.join(map(str, counts))} |")
    return ratios


def spokes(seeds: range, methods: Sequence[str]) -> bool:
    ratios = table("Times the ideal", random_scan, ideal_error, seeds, methods)
    if "auto" not in ratios:
        return True
    median, share = np.median(ratios["auto"]["all"]), np.mean(np.array(ratios["auto"]["all"]) > 1.5)
    text = f"auto: median {median:.2f} (limit 1.15), {share:.0%} over 1.5 (limit 2%)"
    return check(median <= 1.15 and share <= 0.02, text)


def coils(seeds: range) -> bool:
    worst = max(table("Times the ideal", few_coils_scan, ideal_error, seeds, ("auto", "none"))["auto"]["all"])
    return check(worst <= 1.25, f"few coils over 180 degrees: at worst {worst:.2f} (limit 1.25)")


def shots(seeds: range) -> bool:
    def without_phases(scan: RadialScan) -> float:
        return nrmse(image_by("auto", replace(scan, shot_phase=0).acquire()), scan.truth())

    ratios = table("Times the error with no shot phases", shot_scan, without_phases, seeds, ("auto", "align", "none"))
    auto, align = (np.array(ratios[method]["all"]) for method in ("auto", "align"))
    median, lead, loss = np.median(auto), np.median(align / auto), np.max(auto / align)
    text = f"auto: median {median:.2f} (limit 1.25), {lead:.1f} times below align (at least 2)"
    return check(median <= 1.25 and lead >= 2, f"{text}; at worst {loss:.2f} times align")


def main() -> int:
    parts = {  # each with its usual seeds
        "spokes": (lambda seeds: spokes(seeds, options.methods), range(1000, 1100)),
        "coils": (coils, range(1000, 1040)),
        "shots": (shots, range(1000, 1072)),
        "systems": (systems.does_no_harm, range(1000, 1200)),
        "patients": (lambda seeds: systems.does_no_harm(seeds, patients.patient_scan), range(1000, 1060)),
        "sparse": (lambda seeds: systems.does_no_harm(seeds, systems.sparse_scan), range(1000, 1150)),
        "decay": (lambda seeds: systems.does_no_harm(seeds, systems.decaying_scan), range(1000, 1090)),
        "fields": (off_resonance.does_no_harm, range(1000, 1120)),
        "verdicts": (verdicts.rates, range(1000, 1100)),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)} (default: all)")
    parser.add_argument("--scans", type=int, help="in each part")
    parser.add_argument("--seed", type=int, help="of the first scan; the usual ones were not used to tune")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS, help="for the part spokes")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    passed = []
    for run, usual in (parts[name] for name in options.parts or parts):
        first = usual.start if options.seed is None else options.seed
        passed.append(run(range(first, first + (options.scans or len(usual)))))
    return int(not all(passed))


if __name__ == "__main__":
    raise SystemExit(main())
