"""Imperfect gradients: where a readout really lies, and what it then records.

Every error depends on the readout's direction of travel, so one model serves spokes and EPI lines.
"""

from dataclasses import dataclass, replace

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.results import Delay
from tmussels.simulator.subject import Subject


@dataclass(frozen=True)
class Errors:
    """What is wrong with the gradients. Shifts are in readout samples, and a readout travels at the angle a."""

    delay: Delay = Delay()  # noqa: RUF009 (frozen)
    phase: tuple[float, float] = (0.0, 0.0)  # B0 eddy current: radians per cos a and per sin a
    third: tuple[float, float] = (0.0, 0.0)  # the shift (x, y) at a = 0 of a term that turns with 3a
    jitter: float = 0.0  # standard deviation of a shift drawn anew for each readout
    sectors: tuple[tuple[float, float], ...] = ()  # one shift (x, y) for each equal part of 180 degrees
    field: float = 0.0  # second-order eddy field: radians at the edge of the field of view
    # That field's weights of x^2, xy and y^2: first for a readout along x, then for one along y.
    field_shape: tuple[float, float, float, float, float, float] = (1.0, 0.0, -1.0, 0.0, 2.0, 0.0)
    drift: float = 0.0  # delay that both axes gain from the first frame to the last

    def delay_at(self, progress: float) -> Delay:
        """The delay when `progress` (0 to 1) of the scan has passed."""
        gained = self.drift * progress
        return replace(self.delay, xx=self.delay.xx + gained, yy=self.delay.yy + gained)

    def shifts(self, angles: Array, progress: float, rng: np.random.Generator) -> Array:
        """Return the true minus the nominal position [readout, (x, y)] in samples, for `angles` [readout] in radians.

        A readout along the unit vector n is shifted by D n, where D is the symmetric matrix of delays.
        """
        delay = self.delay_at(progress)
        cos = np.cos(angles)
        sin = np.sin(angles)
        shift = (delay.xx * cos + delay.xy * sin) + 1j * (delay.xy * cos + delay.yy * sin)
        shift = shift + complex(*self.third) * np.exp(3j * angles)
        jitter = rng.normal(0, self.jitter, (len(angles), 2))
        shifts = np.stack([shift.real, shift.imag], axis=-1) + jitter
        if self.sectors:
            # Without the nudge, rounding would decide the sector of a spoke that lies on a border.
            sector = np.floor(angles / np.pi * len(self.sectors) + 1e-9).astype(int) % len(self.sectors)
            shifts += np.asarray(self.sectors)[sector]
        return shifts

    def phases(self, angles: Array) -> Array:
        """The phase [readout] that the B0 eddy current adds, in radians."""
        return self.phase[0] * np.cos(angles) + self.phase[1] * np.sin(angles)

    def field_maps(self, positions: Array) -> Array:
        """The second-order field's phase [(along x, along y), y, x], in radians."""
        x, y = np.meshgrid(2 * positions, 2 * positions)
        return self.field * np.tensordot(np.reshape(self.field_shape, (2, 3)), [x * x, x * y, y * y], 1)


def record(subject: Subject, image: Array, k: Array, angles: Array, errors: Errors) -> Array:
    """Noise-free samples [coil, readout, sample] of a fine image at the true k [readout, sample, 2]."""
    phasors = np.exp(1j * errors.phases(angles)).astype(np.complex64)[:, None]
    if not errors.field:
        return subject.signal(image, k) * phasors

    from scipy.special import jv

    # Jacobi-Anger: exp(i s cos(a - b)) = sum over n of i^n J_n(s) exp(i n (a - b)), which separates the readout's
    # angle a from the pixel's field, of strength s and direction b. So each term of the sum needs one NUFFT.
    along_x, along_y = errors.field_maps(subject.positions)
    inside = image != 0
    strength = np.hypot(along_x, along_y)[inside]
    direction = np.arctan2(along_y, along_x)[inside]
    n_orders = int(1.5 * strength.max(initial=0)) + 5
    samples = np.zeros((subject.coils, *k.shape[:-1]), np.complex64)
    term = np.zeros_like(image)
    for order in range(n_orders):
        weighted = image[inside] * 1j**order * jv(order, strength)
        for n in {order, -order}:
            term[inside] = weighted * np.exp(-1j * n * direction)
            samples += subject.signal(term, k) * np.exp(1j * n * angles).astype(np.complex64)[:, None]
    return samples * phasors
