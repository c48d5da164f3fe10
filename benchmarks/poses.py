"""How many scans without rigid movement get a pose, and what poses gain where a head does move."""

import argparse
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from processes import check
from random_scans import KINDS, MATRIX, nrmse, random_scan, shot_scan

from tmussels.engine.data import Array, ImageSize, KData
from tmussels.engine.series import Series
from tmussels.settings import Settings
from tmussels.simulator.hardware import random_system
from tmussels.simulator.magnet import Magnet
from tmussels.simulator.noncartesian import PathScan
from tmussels.simulator.radial import RadialScan

LEVELS = 8  # states of a body that changes its shape
SIZE = ImageSize((MATRIX, MATRIX))


def golden_scan(seed: int, kind: str | None = None) -> RadialScan:
    """A random scan in an order that can get poses."""
    seed = seed if kind is None else seed * len(KINDS) + KINDS.index(kind)
    return replace(random_scan(seed)[1], ordering="tiny5" if seed % 3 == 0 else "golden")


def in_states(scan: RadialScan, body_at: Callable[[float], Array], course: Array) -> KData:
    """A body [y, x] that depends on a depth, which follows a course [spoke] from 0 to 1."""
    frame = scan.acquire()
    levels = np.round(course * (LEVELS - 1))
    for level in np.unique(levels):
        change = body_at(level / (LEVELS - 1)) - scan.magnetisation(0, 0)
        frame.samples[:, levels == level] += scan.record(change, 0, 0, False)[:, levels == level]
    return frame


def with_contrast(scan: RadialScan, part: Array, course: Array) -> KData:
    """A part [y, x] of the body is added in proportion to a course [spoke]."""
    frame = scan.acquire()
    added = scan.record(scan.magnetisation(0, 0) * part, 0, 0, False) * course[:, None]
    return replace(frame, samples=frame.samples + added.astype(np.complex64))


def still_frame(seed: int) -> tuple[str, KData]:
    """Every other scan has gradient errors alone. The rest take turns at what may pass for a pose."""
    if seed % 2:
        return random_scan(seed // 2)[0], golden_scan(seed // 2).acquire()
    rng = np.random.default_rng(seed)
    scan = golden_scan(seed, "eddy currents")
    body = scan.magnetisation(0, 0)
    x, y = np.meshgrid(scan.subject.positions, scan.subject.positions)
    from_heart = np.hypot(x - rng.uniform(-0.1, 0.1), y - rng.uniform(-0.1, 0.1))
    time = np.arange(scan.spokes) / scan.spokes

    def heart() -> KData:
        beats = np.sin(np.pi * rng.uniform(1, 12) * time) ** 2
        return in_states(scan, lambda depth: body * (1 + 1.5 * (from_heart < 0.12 - 0.05 * depth)), beats)

    def breathing() -> KData:
        breaths = np.sin(np.pi * rng.uniform(1, 6) * time) ** 4
        travel = rng.uniform(4, 20)  # pixels of the fine grid
        is_organ = from_heart < 0.22
        return in_states(scan, lambda depth: np.where(is_organ, np.roll(body, round(travel * depth), 0), body), breaths)

    def bolus() -> KData:
        since_arrival = np.maximum(time - rng.uniform(0.1, 0.7), 0) / rng.uniform(0.02, 0.15)
        return with_contrast(scan, from_heart < 0.15, 3 * since_arrival * np.exp(1 - since_arrival))

    def recovery() -> KData:
        return with_contrast(scan, 1 - 0.5 * (from_heart < 0.2), -2 * np.exp(-time / rng.uniform(0.05, 0.5)))

    def fat() -> KData:
        shared = {name: getattr(scan, name) for name in ("matrix", "coils", "snr", "phantom", "spokes", "ordering")}
        magnet = Magnet(30, 20, seed=seed, fat=True)
        return PathScan(**shared, path="spokes", system=random_system(seed), magnet=magnet).acquire()

    def shots() -> KData:
        return replace(shot_scan(6 * seed + rng.integers(2))[1], ordering="golden").acquire()

    mimics = (heart, breathing, bolus, recovery, fat, shots)
    mimic = mimics[seed // 2 % len(mimics)]
    return mimic.__name__, mimic()


def still_scans(seeds: range) -> bool:
    n_fitted = 0
    n_warned = 0
    posed = []
    for seed in seeds:
        kind, frame = still_frame(seed)
        # The other estimators have no say in whether a frame gets poses, so the quickest method will do.
        diagnostics = Series("radial", SIZE, Settings(method="align")).calibrated(frame).diagnostics
        n_fitted += "motion" in diagnostics.timings
        n_warned += any("subject moved" in warning for warning in diagnostics.warnings)
        if diagnostics.motion:
            posed.append(f"{kind} (seed {seed})")
    print(f"     {n_fitted} of {len(seeds)} went on from the quick test to a fit; {n_warned} were said to have moved")
    return check(not posed, f"{len(posed)} of {len(seeds)} got poses or lost readouts {', '.join(posed)}")


def moving_scans(seeds: range) -> bool:
    n_harmed = 0
    for seed in seeds:
        pixels = float(np.exp(np.random.default_rng(seed).uniform(np.log(0.3), np.log(8))))
        still = golden_scan(seed)
        frame = replace(still, head_movement=pixels).acquire()
        runs = ((still.acquire(), "auto"), (frame, "off"), (frame, "auto"))
        results = [Series("radial", SIZE, Settings(motion=motion)).reconstruct(kdata) for kdata, motion in runs]
        at_rest, without_poses, error = (nrmse(result.image, still.truth()) for result in results)
        found = results[-1].diagnostics
        outcome = "poses" if found.motion else "a warning" if found.warnings else "nothing"
        print(
            f"     {random_scan(seed)[0]:14} {pixels:4.1f} pixels: NRMSE {without_poses:.3f} -> {error:.3f}, "
            f"at rest {at_rest:.3f}; {outcome}"
        )
        n_harmed += error > 1.05 * without_poses
    return check(not n_harmed, f"{n_harmed} of {len(seeds)} moving heads came out worse than with motion=off")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--still", type=int, default=200, help="scans without rigid movement")
    parser.add_argument("--moving", type=int, default=28, help="scans of a head that moves")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    first = options.seed
    passed = [still_scans(range(first, first + options.still)), moving_scans(range(first, first + options.moving))]
    raise SystemExit(not all(passed))
