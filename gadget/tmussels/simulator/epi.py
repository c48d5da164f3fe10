"""Simulated echo-planar scans, as arrays.

Lines run along +x and -x in turn, so the errors act with alternating sign: `delay.xx` and `phase[0]` make
the usual one-dimensional ghost, and `delay.xy` and `field` a two-dimensional one.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from tmussels.engine.data import Array, EpiData
from tmussels.simulator.experiment import JITTER, THERMAL, Scan
from tmussels.simulator.gradients import Errors, record

DWELL_US = 5.0  # from sample to sample
# The kinds of line. Each kind draws its own random numbers.
IMAGING = 0
CALIBRATION = 1
NAVIGATORS = 2


@dataclass(frozen=True)
class Trapezoid:
    """A readout gradient, in microseconds, as the header's ConventionalEPI description gives it."""

    ramp: int
    flat_top: int
    wait: int  # from the foot of the ramp to the opening of the receiver

    def area(self, time: Array) -> Array:
        """The gradient's integral from the middle of the flat top, with the top at 1."""
        from_middle = time - self.ramp - self.flat_top / 2
        on_ramp = np.maximum(abs(from_middle) - self.flat_top / 2, 0)
        return from_middle - np.sign(from_middle) * on_ramp**2 / (2 * self.ramp)


@dataclass(frozen=True, kw_only=True)
class EpiScan(Scan):
    """EPI of one or more slices and frames. Its `shots` interleave, and each has its own navigators."""

    ramp_sampling: bool = False
    acceleration: int = 1
    partial_fourier: float = 1.0  # share of ky acquired; the lowest lines are left out
    navigators: int = 0  # lines through ky = 0 ahead of each train
    calibration: int = 0  # central lines, all running forwards, ahead of each slice's first frame

    name: ClassVar[str] = "an EPI scan"
    fills_corners: ClassVar[bool] = True

    @property
    def encoded_width(self) -> int:
        """Evenly spaced samples that span a line."""
        return round(self.matrix * self.oversampling)

    @property
    def n_samples(self) -> int:
        return 2 * round(0.6 * self.encoded_width) if self.ramp_sampling else self.encoded_width

    @property
    def ky(self) -> Array:
        """The imaging lines [line] in the order of acquisition, in cycles per field of view."""
        first_line = self.matrix - round(self.partial_fourier * self.matrix)
        ky = np.arange(first_line, self.matrix) - self.matrix // 2
        acquired = ky[ky % self.acceleration == 0]
        return np.concatenate([acquired[shot :: self.shots] for shot in range(self.shots)])

    def shot_of(self, n_readouts: int) -> Array:
        return np.sort(np.arange(n_readouts) % self.shots)

    @property
    def trapezoid(self) -> Trapezoid:
        """The gradient under a ramp-sampled line."""
        duration = round(self.n_samples * DWELL_US)
        ramp = round(0.2 * duration)
        wait = round(0.05 * duration)
        return Trapezoid(ramp, duration + 2 * wait - 2 * ramp, wait)

    def acquire(self, frame: int = 0, slice: int = 0, perfect: bool = False) -> EpiData:
        """Acquire one frame of one slice. With `perfect`, the gradients have no error and the noise is the same."""
        acquire_lines = partial(self._acquire_lines, self.magnetisation(frame, slice), frame, slice, perfect)
        imaging = acquire_lines(IMAGING, self.ky)
        calibration = None
        if self.calibration and frame == 0:
            calibration = acquire_lines(CALIBRATION, np.arange(self.calibration) - self.calibration // 2)
        navigators = None
        if self.navigators:
            navigators = acquire_lines(NAVIGATORS, np.zeros(self.navigators * self.shots))
        noise = self.noise_covariance if self.coupling else None
        return replace(imaging, calibration=calibration, navigators=navigators, noise=noise)

    def _acquire_lines(self, image: Array, frame: int, slice: int, perfect: bool, kind: int, ky: Array) -> EpiData:
        """Acquire the lines of one `kind` at ky [line], from an image [y, x] on the fine grid."""
        errors = Errors() if perfect else self.errors
        if kind == CALIBRATION:
            shots = np.zeros(len(ky), int)
            backwards = np.zeros(len(ky), bool)
        else:
            shots = self.shot_of(len(ky))
            echo_in_train = np.arange(len(ky)) - np.searchsorted(shots, shots)
            backwards = echo_in_train % 2 == 1

        kx, speed = self._kx(backwards)
        angles = np.pi * backwards
        shifts = errors.shifts(angles, self.progress(frame), self.random(JITTER, frame, kind))
        nominal_k = np.stack(np.broadcast_arrays(kx, ky[:, None]), axis=-1)
        true_k = nominal_k + shifts[:, None] * speed[:, None]
        samples = self.noise(kx.shape, THERMAL, frame, slice, kind)
        for shot in np.unique(shots).tolist():
            rows = shots == shot
            shot_image = self.in_shot(image, frame, slice, None if perfect or kind == CALIBRATION else shot)
            samples[:, rows] += record(self.subject, shot_image, true_k[rows], angles[rows], errors)
        return EpiData.of(samples, kx, ky.astype(float))

    def _kx(self, backwards: Array) -> tuple[Array, Array]:
        """Return the nominal kx [line, sample] and its step per dwell time [sample], in cycles per field of view."""
        if not self.ramp_sampling:
            kx = (np.arange(self.n_samples) - self.n_samples // 2) / self.oversampling
            return np.where(backwards[:, None], kx[::-1], kx), np.full(len(kx), 1 / self.oversampling)
        # As in Gadgetron, a sample lies at the end of its dwell time.
        area = self.trapezoid.area(self.trapezoid.wait + DWELL_US * np.arange(self.n_samples + 1))
        edges = area * self.matrix / (area[-1] - area[0])
        return np.where(backwards[:, None], -edges[1:], edges[1:]), np.diff(edges)
