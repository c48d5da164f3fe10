"""Does the correction ever do harm? `auto` beside `none` on seeded random gradient systems, paths and bodies."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from processes import check
from scipy import ndimage, signal, stats
from scipy.spatial.transform import Rotation
from tqdm import tqdm

from tmussels.engine.data import Array, ImageSize, KData
from tmussels.engine.estimators.significance import FALSE_ALARMS
from tmussels.engine.results import Result
from tmussels.engine.series import Series
from tmussels.settings import Settings
from tmussels.simulator.geometry import Geometry
from tmussels.simulator.hardware import Axis, GradientSystem, random_system
from tmussels.simulator.noncartesian import PathScan
from tmussels.simulator.phantoms import Phantom, Shape, default_phantom, random_phantom, random_phase
from tmussels.simulator.waveforms import GradientWaveform
from tmussels.stream.trajectory.classify import trajectory_type

PATHS = ("spokes", "ute", "spiral", "spiral-in")
SYSTEMS = ("perfect", "usual", "worn", "perfect, off resonance", "usual, off resonance")
UNEVEN = ("golden", "tiny3")
HARM = 1.05  # times the error without correction
MOST_STRAIN, MOST_SHIFT = 0.04, 2.0  # share of a length, and pixels


@dataclass(frozen=True, kw_only=True)
class LivingScan(PathScan):
    """With what tissue adds along a readout, none of which is a gradient error."""

    hertz: float = 0.0  # root mean square of a smooth off-resonance
    decay: float = np.inf  # T2*, microseconds
    fading: float = 0.0  # share of the signal that is lost from the first readout to the last

    def samples_of(self, image: Array, perfect: bool) -> Array:
        """The samples [coil, readout, sample] of an image [y, x] on the fine grid, with no noise."""
        return self.record(image, 0, 0, perfect)

    def frame(self, perfect: bool = False) -> KData:
        k = self.k().astype(np.float32)
        times = self.waveform.times - self.waveform.times[self.centre_sample]
        field = 2e-6 * np.pi * random_phase(np.random.default_rng(self.seed), self.subject.positions, self.hertz)
        nodes = np.linspace(times[0], times[-1], 1 + int(np.ceil(2 * np.abs(field).max() * np.ptp(times))))
        samples = sum(
            self.samples_of(self.magnetisation(0, 0) * np.exp(1j * field * node), perfect)
            * np.interp(times, nodes, share)
            for node, share in zip(nodes, np.eye(len(nodes)), strict=True)
        )
        samples = (
            samples
            * np.geomspace(1, 1 - self.fading, len(k))[:, None]
            / np.geomspace(1, 1 - self.fading, len(k)).mean()
        )
        samples = samples * np.exp(-times / self.decay) + self.noise(k.shape[:2])
        return KData(samples.astype(np.complex64), k, kind=trajectory_type(k)[0], dwell=self.dwell)


@dataclass(frozen=True)
class Amplified(Axis):
    """With what the fit has no filter for: an amplifier of the third order, and a shield's skin effect."""

    cutoff: float = np.inf  # hertz
    skin: float = 0.0  # share of the gradient that is lost at 1 kHz; it grows with the root of the frequency

    def play(self, waveform: GradientWaveform) -> tuple[Array, Array]:
        size = 8 * len(waveform.k) + round(3e4 / waveform.raster)
        hertz = np.fft.rfftfreq(size, waveform.raster * 1e-6)
        lag = 2 / self.cutoff  # which a scanner's calibration takes out
        gain = signal.freqs(*signal.butter(3, self.cutoff, analog=True), hertz)[1] * np.exp(1j * lag * hertz)
        gain /= 1 + self.skin * np.sqrt(1j * hertz / 1000)
        steps = np.fft.rfft(np.diff(waveform.k, axis=0, prepend=0), size, axis=0) * gain[:, None]
        k = np.roll(np.fft.irfft(steps, size, axis=0), size // 4, 0).cumsum(0)[size // 4 :][: len(waveform.k)]
        return super().play(replace(waveform, k=k))


def unlike_ours(system: GradientSystem, rng: np.random.Generator) -> GradientSystem:
    axes = (system.x, system.y, system.z)
    return GradientSystem(
        *(Amplified(**vars(axis), cutoff=rng.uniform(14e3, 25e3), skin=rng.uniform(0, 0.008)) for axis in axes)
    )


def random_geometry(rng: np.random.Generator) -> Geometry:
    read, phase, _ = map(tuple, Rotation.from_rotvec(rng.uniform(-1, 1, 3)).as_matrix().tolist())
    return Geometry(read_dir=read, phase_dir=phase)


def random_body(seed: int, rng: np.random.Generator) -> Phantom:
    size = rng.uniform(0.5, 1)
    x, y = (rng.uniform(-0.5, 0.5, 2) * (1 - size)).tolist()
    bodies = (
        random_phantom(seed, size, (x, y), rng.uniform(0.1, 1.5), rng.uniform(0.1, 0.35)),
        random_phantom(seed, size, (x, y), rng.uniform(0.1, 0.8), 0.05),
        default_phantom(),
        Phantom((Shape((x, y), (size / 2, size / 2), 1.0), Shape((x, y + size / 5), (size / 8, size / 20), 0.0))),
    )
    return bodies[rng.choice(len(bodies), p=(0.45, 0.25, 0.15, 0.15))]


def random_scan(seed: int) -> tuple[str, LivingScan]:
    """The paths and the sorts of system take turns, and all else is drawn."""
    path, system, rng = PATHS[seed % len(PATHS)], SYSTEMS[seed % len(SYSTEMS)], np.random.default_rng(seed)
    wear = rng.uniform(1.5, 3) if system == "worn" else rng.uniform(0.2, 1.2)
    scan = LivingScan(
        path=path,
        matrix=int(rng.choice([64, 96, 128, 160])),
        dwell=float(rng.choice([1.5, 2.5, 4, 8])),
        ramp=rng.uniform(60, 200),
        coils=int(rng.choice([1, 2, 4, 8])),
        snr=float(np.exp(rng.uniform(np.log(10), np.log(150)))),
        phantom=random_body(seed, rng),
        system=GradientSystem() if "perfect" in system else random_system(seed, wear),
        geometry=random_geometry(rng) if rng.uniform() < 0.5 else Geometry(),
        seed=seed,
    )
    if "spiral" in path:
        arms = scan.matrix // int(rng.choice([3, 4, 8]))
        scan = replace(scan, spokes=arms, arms=round(arms * rng.uniform(0.7, 1)), thinning=rng.choice([1, 1, 2, 3]))
        if rng.uniform() < 0.5:
            scan = replace(scan, spokes=round(arms * rng.uniform(1.2, 2)), ordering=str(rng.choice(UNEVEN)))
    else:
        spokes = round(scan.n_readouts * rng.uniform(0.6, 1.1)) | 1
        scan = replace(scan, spokes=spokes, ordering=str(rng.choice([*UNEVEN, "uniform360"])))
    if "off resonance" in system:
        scan = replace(scan, hertz=rng.uniform(15, 60), decay=rng.uniform(5e3, 4e4))
    if path == "spokes" and rng.uniform() < 0.4:
        scan = replace(scan, ordering="uniform180")
    if "perfect" not in system and rng.uniform() < 0.5:
        scan = replace(scan, system=unlike_ours(scan.system, rng))
    if path in ("ute", "spiral") and rng.uniform() < 0.25:
        scan = replace(scan, fading=rng.uniform(0.2, 0.6))
    return system, scan


def sparse_scan(seed: int) -> tuple[str, LivingScan]:
    """A spiral of few arms and variable density on a body that fills the view, where aliasing most resembles errors."""
    path, system, rng = PATHS[2 + seed % 2], ("perfect", "perfect", "usual")[seed % 3], np.random.default_rng(seed)
    arms = int(rng.choice([3, 4, 6, 8, 12]))
    return system, LivingScan(
        path=path,
        matrix=int(rng.choice([64, 96])),
        spokes=arms,
        arms=arms,
        ordering=str(rng.choice([*UNEVEN, "uniform360", "uniform360"])),
        thinning=rng.uniform(1.5, 3),
        dwell=float(rng.choice([2.5, 5])),
        ramp=rng.uniform(100, 200),
        coils=int(rng.choice([1, 2, 4, 8])),
        snr=rng.uniform(40, 150),
        phantom=random_phantom(seed, rng.uniform(0.9, 1.05), (0, 0), rng.uniform(0.1, 0.5), 0.05),
        system=GradientSystem() if system == "perfect" else random_system(seed, rng.uniform(0.2, 1.2)),
        seed=seed,
    )


def decaying_scan(seed: int) -> tuple[str, LivingScan]:
    """UTE or a short spiral on tissue such as lung, whose T2* is near the length of the readout."""
    path, system, rng = PATHS[1 + seed % 2], ("perfect", "perfect", "usual")[seed % 3], np.random.default_rng(seed)
    scan = LivingScan(
        path=path,
        matrix=int(rng.choice([64, 96, 128])),
        dwell=float(rng.choice([2.5, 5, 8])),
        ramp=rng.uniform(60, 250),
        coils=int(rng.choice([1, 2, 4, 8])),
        snr=float(np.exp(rng.uniform(np.log(20), np.log(200)))),
        phantom=random_body(seed, rng),
        system=GradientSystem() if system == "perfect" else random_system(seed, rng.uniform(0.2, 1.2)),
        seed=seed,
    )
    scan = replace(scan, spokes=round(scan.n_readouts * rng.uniform(0.5, 1) * (1 if path == "ute" else 3)))
    return system, replace(scan, decay=np.ptp(scan.waveform.times) / rng.uniform(0.3, 2))


def image_error(image: Array, truth: Array) -> float:
    """NRMSE of the magnitude, up to a gain and a small affine map, since no scan shows its own size and place."""
    image, size = np.abs(image).astype(float), len(truth)
    fine = np.abs(np.fft.ifft2(np.fft.ifftshift(np.pad(np.fft.fftshift(np.fft.fft2(truth)), size // 2))))
    terms = np.concatenate([np.indices(truth.shape) / size - 0.5, np.ones((1, size, size))])
    moves, bound, least = np.zeros((2, 3)), np.array([MOST_STRAIN * size] * 2 + [MOST_SHIFT]), np.inf
    for _ in range(8):
        seen = ndimage.map_coordinates(fine, 2 * (np.indices(truth.shape) + np.tensordot(moves, terms, 1)))
        gain = np.vdot(image, seen) / np.vdot(image, image)
        least = min(least, float(np.linalg.norm(gain * image - seen) / np.linalg.norm(seen)))
        causes = np.array([slope * term for slope in np.gradient(seen) for term in terms] + [image])
        step = np.linalg.lstsq(causes.reshape(7, -1).T, -seen.ravel(), rcond=None)[0][:6]
        moves = np.clip(moves + 0.7 * step.reshape(2, 3), -bound, bound)
    return least


def result_by(method: str, frame: KData, shape: tuple[int, ...]) -> Result:
    return Series(frame.kind, ImageSize(shape), Settings(method=method)).reconstruct(frame)


def print_ratios(
    title: str, ratios: dict[tuple[str, str], list[float]], rows: Iterable[str], paths: Sequence[str]
) -> None:
    print(f"\n| {title}: median (worst) | {' | '.join(paths)} |\n{'|---' * (len(paths) + 1)}|")
    for row in rows:
        cells = (ratios[row, path] for path in paths)
        print(f"| {row} | {' | '.join(f'{np.median(c):.2f} ({max(c):.2f})' if c else '' for c in cells)} |")


def does_no_harm(seeds: range, draw: Callable[[int], tuple[str, LivingScan]] = random_scan) -> bool:
    """Print the error of `auto` over that of `none`, by path and system, and say whether it was never harmful."""
    ratios: dict[tuple[str, str], list[float]] = {(system, path): [] for system in SYSTEMS for path in PATHS}
    harmed, alarms = [], []
    for seed in tqdm(seeds, unit="scan", leave=False, disable=None):
        system, scan = draw(seed)
        frame, truth = scan.frame(), scan.truth()
        auto, none = (result_by(method, frame, truth.shape) for method in ("auto", "none"))
        ratios[system, scan.path].append(ratio := image_error(auto.image, truth) / image_error(none.image, truth))
        if "perfect" in system:
            alarms.append("response" in auto.diagnostics.applied)
        if ratio > HARM:
            harmed.append(f"seed {seed}: {ratio:.2f}")

    print_ratios("auto over none", ratios, SYSTEMS, PATHS)
    text = f"auto is over {HARM - 1:.0%} worse than none on {len(harmed)} of {len(seeds)} scans"
    most = int(stats.binom.ppf(0.95, len(alarms), 2 * FALSE_ALARMS))  # either of two coils may show a response
    calm = check(sum(alarms) <= most, f"{sum(alarms)} false alarms on {len(alarms)} perfect systems (limit {most})")
    return check(not harmed, "; ".join([text, *harmed])) and calm
