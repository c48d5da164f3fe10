"""The random scans of `systems`, on many kinds of body that have fat, take contrast agent, or have a rough phase."""

from dataclasses import dataclass, replace

import numpy as np
import systems
from drawn_brain import drawn_brain
from scipy import ndimage

from tmussels.engine.data import Array
from tmussels.simulator.chest import chest_phantom
from tmussels.simulator.magnet import DEFAULT_RESONANCE_HZ, FAT_SHIFT
from tmussels.simulator.phantoms import Shape

FAT_HERTZ = FAT_SHIFT * DEFAULT_RESONANCE_HZ
ROUGH_PHASE_SD = 0.012  # of the field of view, over which a rough phase stays alike


@dataclass(frozen=True, kw_only=True)
class PatientScan(systems.LivingScan):
    """None of these is the scanner's error. The true image is the mean over the readouts, at the echo."""

    fat_rim: float = 0.0  # thickness of the fat under the skin, as a share of the field of view
    enhancement: float = 0.0  # an organ's signal rises during the scan, by this many times its mean
    rough_phase: float = 0.0  # root mean square, radians

    def magnetisation(self, frame: int, slice: int) -> Array:
        body = super().magnetisation(frame, slice)
        noise = np.random.default_rng(self.seed).normal(size=body.shape)
        phase = ndimage.gaussian_filter(noise, ROUGH_PHASE_SD / self._pixel)
        return body * np.exp(1j * self.rough_phase * phase / phase.std()).astype(np.complex64)

    def samples_of(self, image: Array, perfect: bool) -> Array:
        since_echo = (self.waveform.times - self.waveform.times[self.centre_sample]) * 1e-6
        samples = super().samples_of(image, perfect)
        if self.fat_rim:
            fat = super().samples_of(image * self._fat_fraction(), perfect)
            samples = samples + fat * (np.exp(-2j * np.pi * FAT_HERTZ * since_echo) - 1)
        if self.enhancement:
            organ = super().samples_of(image * self._organ(), perfect)
            arrival = np.tanh(np.linspace(-3, 3, organ.shape[1]))[:, None]
            samples = samples + organ * arrival * self.enhancement / 2
        return samples

    @property
    def _pixel(self) -> float:
        return float(self.subject.positions[1] - self.subject.positions[0])

    def _is_inside(self) -> Array:
        return ndimage.binary_fill_holes(np.abs(self.subject.body) > 0.15 * self.subject.tissue)

    def _fat_fraction(self) -> Array:
        depth = ndimage.distance_transform_edt(self._is_inside()) * self._pixel
        return ndimage.gaussian_filter(1.0 * (depth < self.fat_rim), 1)

    def _organ(self) -> Array:
        positions = self.subject.positions
        y, x = np.interp(ndimage.center_of_mass(self._is_inside()), np.arange(len(positions)), positions)
        return Shape((x + 0.05, y - 0.03), (0.14, 0.09), 1.0).cover(positions[None], positions[:, None], self._pixel)


def patient_scan(seed: int) -> tuple[str, PatientScan]:
    """Spirals have their fat saturated, as in practice."""
    system, scan = systems.random_scan(seed)
    rng = np.random.default_rng([seed, 1])
    bodies = (scan.phantom, drawn_brain(), chest_phantom(rng.uniform(), rng.uniform()))
    has_fat = "spiral" not in scan.path and rng.uniform() < 0.7
    patient = PatientScan(
        **vars(replace(scan, phantom=bodies[seed % len(bodies)])),
        fat_rim=rng.uniform(0.02, 0.06) * has_fat,
        enhancement=rng.uniform(0.3, 1.5) * (rng.uniform() < 0.5),
        rough_phase=rng.uniform(0.1, 0.5) * (rng.uniform() < 0.4),
    )
    return system, patient
