"""Fields that act along a readout: an imperfect shim, fat, and the gradients' concomitant fields."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tmussels.engine.data import Array
from tmussels.simulator.phantoms import Phantom, random_phase

GAMMA = 42.577e6  # hertz per tesla
FAT_SHIFT = -3.4e-6  # the chemical shift of fat, as a share of the resonance frequency
DEFAULT_RESONANCE_HZ = 123.2e6  # if no field strength is given
MAX_PROBES = 500  # pixels, and samples, on which the error of `separable_factors` is measured
SEPARATION_TOLERANCE = 2e-4  # the largest error there, of a factor whose magnitude is 1


@dataclass(frozen=True)
class Magnet:
    """The main field's imperfections. A field that is higher by f hertz multiplies the signal by exp(-2 pi i f t)."""

    shim: float = 0.0  # root mean square of a smooth field, hertz; in a volume it is linear
    offset: float = 0.0  # of the centre frequency, hertz
    drift: float = 0.0  # hertz that the offset gains from the first frame to the last
    fat: bool = False  # in the body's rim
    tesla: float = 0.0  # the field strength, which brings concomitant fields; 0 for none
    echo_time: float = 0.0  # milliseconds from the excitation to the centre of k-space
    seed: int = 0  # of the shim

    @property
    def resonance(self) -> float:
        return self.tesla * GAMMA or DEFAULT_RESONANCE_HZ

    def hertz(self, positions: Array) -> Array:
        """The field map [y, x] of the first frame, on the square grid with these `positions`."""
        return self.offset + random_phase(np.random.default_rng([self.seed, 1]), positions, self.shim)

    def slope(self) -> Array:
        """A volume's shim [(x, y, z)], in hertz per field of view."""
        direction = np.random.default_rng([self.seed, 1]).normal(size=3)
        return direction / np.linalg.norm(direction) * self.shim * 12**0.5

    def concomitant(self, places: Array, gradients: Array, seconds: float) -> tuple[Array, Array]:
        """Return maps [term, pixel] and time courses [term, readout, sample], whose products sum to a phase in cycles.

        `places` are [(x, y, z), pixel] in metres, `gradients` are [(x, y, z), readout, sample] in tesla per metre,
        and `seconds` is the dwell time. The field is that of Bernstein et al., Magn Reson Med 1998:
        ((gx^2 + gy^2) z^2 + gz^2 (x^2 + y^2) / 4 - gx gz x z - gy gz y z) / (2 B0).
        """
        x, y, z = places
        gx, gy, gz = gradients
        maps = np.array([z**2, (x**2 + y**2) / 4, -x * z, -y * z])
        products = np.array([gx**2 + gy**2, gz**2, gx * gz, gy * gz])
        integrals = np.cumsum(products, -1) - (products + products[..., :1]) / 2  # the trapezoidal rule
        return maps, integrals * seconds * GAMMA / (2 * self.tesla)


def fat_fraction_map(phantom: Phantom, positions: Array) -> Array:
    """The share of fat [y, x]: all that lies outside the phantom's second shape."""
    return 1 - phantom.shapes[1].cover(positions[None], positions[:, None], positions[1] - positions[0])


def separable_factors(maps: Array, courses: Array) -> Iterator[tuple[Array, Array]]:
    """Yield factors [pixel] and [sample] whose outer products sum to exp(-2 pi i maps^T courses).

    `maps` are [term, pixel] and the time `courses` [term, sample]. This is a cross approximation: Gaussian
    elimination on a random submatrix chooses the pixels at which the sum is exact. Other pixels are interpolated.
    """
    rng = np.random.default_rng(0)
    n_pixels = maps.shape[1]
    n_samples = courses.shape[1]
    pixels = rng.choice(n_pixels, min(n_pixels, MAX_PROBES), replace=False)
    samples = rng.choice(n_samples, min(n_samples, MAX_PROBES), replace=False)
    residual = np.exp(-2j * np.pi * maps[:, pixels].T @ courses[:, samples])
    factors: list[tuple[Array, Array]] = []
    while np.abs(residual).max() > SEPARATION_TOLERANCE:
        row, column = np.unravel_index(np.abs(residual).argmax(), residual.shape)
        pixel = pixels[row]
        sample = samples[column]
        spatial = np.exp(-2j * np.pi * courses[:, sample] @ maps) - sum(a * b[sample] for a, b in factors)
        temporal = np.exp(-2j * np.pi * maps[:, pixel] @ courses) - sum(a[pixel] * b for a, b in factors)
        spatial = spatial / spatial[pixel]
        factors.append((spatial, temporal))
        residual -= np.outer(spatial[pixels], temporal[samples])
        yield spatial, temporal
