"""The course of a heartbeat and of breathing. Times are in seconds from the start of the scan."""

import math
from dataclasses import dataclass

import numpy as np

from tmussels.engine.data import Array

BEAT_SPREAD = 0.06  # share by which beats differ from the mean, at most
BREATH_SPREAD = 0.15  # the same for the length and the depth of breaths
SYSTOLE = 0.38  # share of the mean beat that has the same length in every beat
# The ventricle's contraction through one beat: ejection, rapid filling, diastasis and the atrial kick.
CONTRACTION = {0.0: 0.0, 0.04: 0.0, 0.2: 0.55, 0.34: 1.0, 0.42: 1.0, 0.58: 0.3, 0.84: 0.2, 1.0: 0.0}
# The P, R, S and T waves as Gaussians: the height, the time after the R wave, and the width.
ECG_WAVES = ((150, -0.16, 0.03), (1500, 0.0, 0.01), (-300, 0.025, 0.01), (350, 0.275, 0.055))
ECG_BASELINE = 2048
_BEATS, _BREATHS, _DEPTHS = range(3)  # streams of random numbers


@dataclass(frozen=True)
class Physiology:
    """Rates are per minute, and 0 for a heart or a chest that stands still."""

    heart_rate: float = 0.0
    breathing_rate: float = 0.0
    seed: int = 0

    def triggers(self, until: float) -> Array:
        """The R waves, from the last before the scan to one beyond `until`."""
        return self._starts(_BEATS, self.heart_rate, BEAT_SPREAD, until)

    def cardiac_position(self, seconds: Array) -> Array:
        """Where each time lies in the mean beat, from 0 to 1. Diastole takes up the beats' differences."""
        triggers = self.triggers(float(np.max(seconds)))
        beat = np.searchsorted(triggers, seconds, "right") - 1
        since = (seconds - triggers[beat]) * self.heart_rate / 60
        length = np.diff(triggers)[beat] * self.heart_rate / 60
        return np.where(since < SYSTOLE, since, SYSTOLE + (1 - SYSTOLE) * (since - SYSTOLE) / (length - SYSTOLE))

    def contraction(self, seconds: Array) -> Array:
        """From 0 at end-diastole to 1 at end-systole."""
        return contraction_at(self.cardiac_position(seconds)) if self.heart_rate else np.zeros(np.shape(seconds))

    def depth(self, seconds: Array) -> Array:
        """From 0 at end-expiration, where the chest dwells, to about 1 at end-inspiration."""
        if not self.breathing_rate:
            return np.zeros(np.shape(seconds))
        starts = self._starts(_BREATHS, self.breathing_rate, BREATH_SPREAD, float(np.max(seconds)))
        breaths = np.interp(seconds, starts, np.arange(len(starts)))
        depths = self._factors(_DEPTHS, BREATH_SPREAD, len(starts))
        return depths[breaths.astype(int)] * np.sin(np.pi * breaths) ** 4

    def _starts(self, stream: int, rate: float, spread: float, until: float) -> Array:
        mean = 60 / rate
        count = math.ceil(until / (mean * (1 - spread))) + 3
        return mean * (np.r_[0, np.cumsum(self._factors(stream, spread, count))] - 0.4)

    def _factors(self, stream: int, spread: float, count: int) -> Array:
        """Random factors near 1. The first ones do not depend on how many are drawn."""
        return np.random.default_rng([self.seed, stream]).uniform(1 - spread, 1 + spread, count)


def contraction_at(position: Array) -> Array:
    """The contraction at positions from 0 to 1 in the mean beat."""
    return np.interp(position, list(CONTRACTION), list(CONTRACTION.values()))


def ecg_lead(seconds: Array, triggers: Array) -> Array:
    """One lead of the ECG [sample] at the times `seconds`."""
    since = seconds[:, None] - triggers[np.abs(triggers - seconds[0]) < 1 + np.ptp(seconds)]
    waves = (height * np.exp(-(((since - time) / width) ** 2)).sum(1) for height, time, width in ECG_WAVES)
    return ECG_BASELINE + np.sum(list(waves), 0)
