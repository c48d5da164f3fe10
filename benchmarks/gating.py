"""Gating by the heart and by breathing, beside BART's pics: the error and the time. Then the time of a clinical cine.

tmussels starts from the raw file, and finds its own bins. BART gets the true bins, RING, ecalib, and total variation
from bin to bin at the best of several strengths; its time is that of one strength, without any reading of MRD.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import bart
import h5py
import numpy as np

from tmussels.engine.data import Array, KData
from tmussels.engine.results import Delay
from tmussels.mrd.hdf5 import write_raw
from tmussels.mrd.messages import Readout
from tmussels.simulator.gradients import Errors
from tmussels.simulator.living import LivingSimulation
from tmussels.simulator.physiology import Physiology
from tmussels.simulator.radial import RadialScan

ERRORS = Errors(Delay(xx=1.2, yy=0.6, xy=-0.2))  # a plain delay, which is all that RING models


@dataclass(frozen=True)
class Case:
    simulation: LivingSimulation
    setting: str
    n_bins: int

    def true_bins(self) -> Array:
        """Each spoke's bin."""
        physiology = self.simulation.physiology
        seconds = self.simulation.seconds()
        if self.setting == "cardiac":
            return (physiology.cardiac_position(seconds) * self.n_bins).astype(int)
        return physiology.depth(seconds).argsort().argsort() * self.n_bins // len(seconds)

    def truths(self) -> Array:
        """The magnitude [bin, y, x] of the chest in each bin's mean state."""
        physiology = self.simulation.physiology
        seconds = self.simulation.seconds()
        bins = self.true_bins()
        times = [seconds[bins == n] for n in range(self.n_bins)]
        states = [(physiology.contraction(own).mean(), physiology.depth(own).mean()) for own in times]
        return np.abs([self.simulation.truth(*state) for state in states])


def case_of(setting: str, n_bins: int, matrix: int, coils: int, seconds: float, tr_ms: float, ecg: bool = True) -> Case:
    scan = RadialScan(matrix=matrix, coils=coils, spokes=round(1000 * seconds / tr_ms), errors=ERRORS)
    physiology = Physiology(heart_rate=70) if setting == "cardiac" else Physiology(breathing_rate=15)
    return Case(LivingSimulation(scan, tr_ms=tr_ms, physiology=physiology, has_ecg=ecg), setting, n_bins)


# Spokes come more slowly than on a scanner, so that a bin is as sparse as at a clinical matrix.
CASES = {
    "16 phases, ECG": case_of("cardiac", 16, 96, 4, seconds=8, tr_ms=12),
    "16 phases, no ECG": case_of("cardiac", 16, 96, 4, seconds=8, tr_ms=12, ecg=False),
    "6 states": case_of("breathing", 6, 96, 4, seconds=30, tr_ms=80),
}
CLINICAL = case_of("cardiac", 20, 192, 8, seconds=15, tr_ms=3)


def nrmse(images: Array, truths: Array) -> float:
    """Of all bins together, at the best scale."""
    return float(np.sqrt(1 - np.vdot(images, truths) ** 2 / np.vdot(images, images) / np.vdot(truths, truths)))


def by_tmussels(case: Case, raw: Path) -> tuple[Array, float, float]:
    """The magnitudes [bin, y, x], and the seconds of the whole command on the clock and of the CPU."""
    output = raw.with_name("images.h5")
    command = [sys.executable, "-m", "tmussels", "recon", raw, "-o", output, "--set", f"{case.setting}={case.n_bins}"]
    cpu_before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    start = time.perf_counter()
    subprocess.run(list(map(str, command)), check=True, capture_output=True)
    seconds = time.perf_counter() - start
    cpu_seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - cpu_before
    with h5py.File(output) as file:
        return file["dataset/image_1/data"][:, 0, 0].astype(float), seconds, cpu_seconds


def by_bart(case: Case, readouts: list[Readout]) -> tuple[float, float]:
    """The least error, and the seconds for one strength."""
    matrix = case.simulation.scan.matrix
    spokes = [readout for readout in readouts if readout.traj is not None]
    frame = KData(np.stack([spoke.data for spoke in spokes], 1), matrix * np.array([spoke.traj for spoke in spokes]))
    choices, seconds = bart.with_bins(frame, case.true_bins(), matrix)
    truths = case.truths()
    return min(nrmse(np.abs(images).astype(float), truths) for images in choices), seconds


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("peer", "clinical"), help="run one of the two parts")
    options = parser.parse_args()
    if options.only != "clinical" and not bart.INSTALLED:
        parser.error("bart is not on the PATH")

    with tempfile.TemporaryDirectory() as folder:
        raw = Path(folder, "raw.h5")
        if options.only != "clinical":
            print("| Matrix 96, 4 coils | tmussels: NRMSE | Seconds | BART: NRMSE | Seconds |\n|---|---|---|---|---|")
            for name, case in CASES.items():
                messages = list(case.simulation.messages())
                write_raw(raw, case.simulation.xml, messages)
                images, seconds, _ = by_tmussels(case, raw)
                error, bart_seconds = by_bart(case, [each for each in messages if isinstance(each, Readout)])
                ours = f"{nrmse(images, case.truths()):.3f} | {seconds:.1f}"
                print(f"| {name} | {ours} | {error:.3f} | {bart_seconds:.1f} |", flush=True)
        if options.only != "peer":
            write_raw(raw, CLINICAL.simulation.xml, CLINICAL.simulation.messages())
            images, seconds, cpu_seconds = by_tmussels(CLINICAL, raw)
            print(
                f"20 phases at matrix 192 from 8 coils, acquired in 15 s: {seconds:.1f} s on the clock, "
                f"{cpu_seconds:.1f} s of CPU, NRMSE {nrmse(images, CLINICAL.truths()):.3f}"
            )
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
