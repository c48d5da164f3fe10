"""Seeded random scans, each with one kind of difficulty, and the error that perfect gradients would leave."""

from dataclasses import dataclass, replace

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.operators.encoding import Encoding
from tmussels.engine.operators.grid import Grid
from tmussels.engine.results import Delay
from tmussels.simulator.epi import EpiScan
from tmussels.simulator.gradients import Errors
from tmussels.simulator.noncartesian import PathScan
from tmussels.simulator.phantoms import random_phantom, random_phase
from tmussels.simulator.radial import RadialScan

KINDS = (
    *("no error", "delay", "large delay", "eddy currents", "34 spokes", "1 or 3 coils", "partial echo"),
    *("centre-out", "jitter", "steps", "eddy field", "wide body", "strong phase", "low SNR"),
)
SHOT_KINDS = ("spokes in runs", "breathing", "spiral in runs", "spiral, each arm", "two EPI shots", "diffusion EPI")
FEW_COILS = {"1 coil": 1, "2 coils": 2, "3 coils": 3, "3 combined coils": 3}
MATRIX = 128


@dataclass(frozen=True, kw_only=True)
class BreathingScan(RadialScan):
    """One smooth phase that swells and fades, in `shots` small steps that no counter names."""

    breaths: float = 2.0

    def in_shot(self, image: Array, frame: int, slice: int, shot: int | None) -> Array:
        depth = 0 if shot is None else 2 * np.sin(np.pi * self.breaths * shot / self.shots) ** 4
        phase = depth * random_phase(np.random.default_rng(self.seed), self.subject.positions, self.shot_phase)
        return image * np.exp(1j * phase).astype(np.complex64)


class CombinedCoilsScan(RadialScan):
    """Each channel sums several coils, so its phase turns quickly where one takes over from the next."""

    def record(self, image: Array, frame: int, slice: int, perfect: bool, twist: float = 0.0) -> Array:
        rng, channels = np.random.default_rng(self.seed), []
        for coil in range(self.coils):
            turn = np.exp(1.5j * np.tanh(random_phase(rng, self.subject.positions, 12)) * (not perfect))
            channels.append(super().record(image * turn, frame, slice, perfect, twist)[coil])
        return np.array(channels)


def random_scan(seed: int) -> tuple[str, RadialScan]:
    """The kinds take turns. Anatomy, position, ordering, coils, noise, and the errors' sizes and signs are drawn."""
    kind, rng = KINDS[seed % len(KINDS)], np.random.default_rng(seed)

    def pair(limit: float) -> tuple[float, float]:
        first, second = rng.uniform(-limit, limit, 2).tolist()
        return first, second

    size = rng.uniform(1.2, 1.75) if kind == "wide body" else rng.uniform(0.55, 0.95)
    phase = rng.uniform(1.5, 2.5) if kind == "strong phase" else rng.uniform(0.1, 0.8)
    delay = Errors(delay=Delay(*pair(1.5), xy=rng.uniform(-0.4, 0.4)))
    eddy = replace(delay, phase=pair(0.6), third=pair(0.2))
    large = (rng.choice([-1, 1]) * rng.uniform(2, 4, 2)).tolist()
    changes = {
        "no error": {"errors": Errors()},
        "delay": {"errors": delay},
        "large delay": {"errors": Errors(delay=Delay(*large, xy=delay.delay.xy))},
        "34 spokes": {"spokes": 34, "ordering": "golden", "coils": 8},
        "1 or 3 coils": {"coils": int(rng.choice([1, 3]))},
        "partial echo": {"echo": rng.uniform(0.12, 0.6), "ordering": "uniform360", "spokes": 256},
        "centre-out": {
            "echo": 0,
            "ordering": "uniform360",
            "spokes": 402,
            "errors": Errors(Delay(*rng.uniform(-0.5, 1, 2))),
        },
        "jitter": {"errors": replace(delay, jitter=rng.uniform(0.1, 0.3))},
        "steps": {"errors": Errors(sectors=tuple(pair(0.7) for _ in range(rng.integers(2, 5))))},
        "eddy field": {
            "errors": replace(delay, field=rng.uniform(0.4, 1), field_shape=tuple(rng.uniform(-1.5, 1.5, 6)))
        },
        "wide body": {"spokes": 377},
        "low SNR": {"snr": rng.uniform(3, 12)},
    }
    scan = RadialScan(
        matrix=MATRIX,
        coils=int(rng.choice([4, 6, 8, 12])),
        spokes=int(rng.integers(100, 220)) | 1,
        ordering=str(rng.choice(["golden", "golden", "tiny5", "uniform180", "uniform360"])),
        errors=eddy,
        snr=float(np.exp(rng.uniform(np.log(20), np.log(100)))),
        phantom=random_phantom(seed, size, pair(max((1 - size) / 2, 0.02)), phase),
        seed=seed,
    )
    return kind, replace(scan, **changes.get(kind, {}))


def few_coils_scan(seed: int) -> tuple[str, RadialScan]:
    """Spokes over half a circle, where none has an opposite to be checked against, with a delay and an eddy phase."""
    name, coils = list(FEW_COILS.items())[seed % len(FEW_COILS)]
    scan = replace(random_scan(seed * len(KINDS) + KINDS.index("eddy currents"))[1], coils=coils, ordering="uniform180")
    return name, CombinedCoilsScan(**vars(scan)) if "combined" in name else scan


def shot_scan(seed: int) -> tuple[str, RadialScan | PathScan | EpiScan]:
    """Each shot has a smooth phase of its own, on top of the gradients' errors."""
    kind, rng = SHOT_KINDS[seed % len(SHOT_KINDS)], np.random.default_rng(seed)
    spokes = random_scan(seed * len(KINDS) + KINDS.index("eddy currents"))[1]
    spokes = replace(spokes, coils=int(rng.choice([6, 8, 12])), shot_phase=rng.uniform(0.3, 0.9))
    shared = {name: getattr(spokes, name) for name in ("matrix", "coils", "snr", "phantom", "seed", "shot_phase")}
    spiral = PathScan(**shared, path="spiral", errors=Errors(spokes.errors.delay))
    lines = EpiScan(**shared, errors=Errors(Delay(spokes.errors.delay.xx), phase=(spokes.errors.phase[0], 0)))
    scans = (
        replace(spokes, shots=int(rng.integers(2, 8))),
        BreathingScan(**vars(spokes) | {"shots": 40}, breaths=rng.uniform(1.5, 3)),
        replace(spiral, shots=int(rng.integers(2, 5))),
        replace(spiral, spokes=6, shots=6),
        replace(lines, shots=2),
        replace(lines, shots=4, shot_phase=rng.uniform(1, 2), snr=rng.uniform(10, 25), calibration=24, navigators=3),
    )
    return kind, scans[SHOT_KINDS.index(kind)]


def nrmse(image: Array, truth: Array) -> float:
    """Error of the magnitude over the whole field of view, up to one gain."""
    image, truth = np.abs(image).astype(float), np.abs(truth)
    return float(np.linalg.norm(image * np.vdot(image, truth) / np.vdot(image, image) - truth) / np.linalg.norm(truth))


def ideal_error(scan: RadialScan) -> float:
    """The least error along 30 steps of CG-SENSE with true coil maps, the same noise and perfect gradients."""
    perfect, maps, truth = scan.acquire(perfect=True), scan.maps(wide=True), scan.truth()
    canvas = Grid(maps.shape[1:], (maps.shape[1] / scan.matrix,) * 2)
    encoding = Encoding(perfect.k, np.maximum(np.linalg.norm(perfect.k, axis=-1), 0.125), canvas)
    residual = (maps.conj() * encoding.adjoint(perfect.samples)).sum(0)
    image, direction, energy, least = np.zeros_like(residual), residual, np.vdot(residual, residual).real, 1.0
    for _ in range(30):
        moved = (maps.conj() * encoding.normal(maps * direction)).sum(0)
        length = energy / np.vdot(direction, moved).real
        image, residual = image + length * direction, residual - length * moved
        previous, energy = energy, np.vdot(residual, residual).real
        direction = residual + energy / previous * direction
        least = min(least, nrmse(canvas.crop(image, truth.shape), truth))
    return least
