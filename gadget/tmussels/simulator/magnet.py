"""Fields that act along a readout: an imperfect shim, fat, and the gradients' concomitant fields."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tmussels.engine.data import Array
from tmussels.simulator.phantoms import Phantom, random_phase

GAMMA = 42.577e6  # hertz per tesla
FAT_SHIFT = -3.4e-6
USUAL_HERTZ = 123.2e6  # the resonance, if no field strength is given


@dataclass(frozen=True)
class Magnet:
    """A field that is higher by f hertz gives the signal exp(-2 pi i f t)."""

    shim: float = 0.0  # root mean square of a smooth field, hertz; in a volume it is linear
    offset: float = 0.0  # of the centre frequency, hertz
    drift: float = 0.0  # what that gains from the first frame to the last
    fat: bool = False  # in the body's rim
    tesla: float = 0.0  # the field strength, which brings concomitant fields; 0 for none
    echo_time: float = 0.0  # milliseconds from the excitation to the centre of k-space
    seed: int = 0  # of the shim

    @property
    def resonance(self) -> float:
        return self.tesla * GAMMA or USUAL_HERTZ

    def hertz(self, positions: Array) -> Array:
        """The field map [y, x] of the first frame, on the square grid with these `positions`."""
        return self.offset + random_phase(np.random.default_rng([self.seed, 1]), positions, self.shim)

    def slope(self) -> Array:
        """A volume's shim [(x, y, z)], in hertz per field of view."""
        way = np.random.default_rng([self.seed, 1]).normal(size=3)
        return way / np.linalg.norm(way) * self.shim * 12**0.5

    def concomitant(self, places: Array, gradients: Array, seconds: float) -> tuple[Array, Array]:
        """Maps [cause, pixel] and courses [cause, readout, sample] whose products sum to the phase in cycles.

        Places are [(x, y, z), pixel] in metres, and gradients [(x, y, z), readout, sample] in tesla per metre.
        """
        (x, y, z), (gx, gy, gz) = places, gradients
        products = np.array([gx**2 + gy**2, gz**2, gx * gz, gy * gz])
        courses = (np.cumsum(products, -1) - (products + products[..., :1]) / 2) * seconds * GAMMA / (2 * self.tesla)
        return np.array([z**2, (x**2 + y**2) / 4, -x * z, -y * z]), courses


def fatty(phantom: Phantom, positions: Array) -> Array:
    """The share of fat [y, x]: all that lies outside the phantom's second shape."""
    return 1 - phantom.shapes[1].cover(positions[None], positions[:, None], positions[1] - positions[0])


def separated(maps: Array, courses: Array) -> Iterator[tuple[Array, Array]]:
    """Factors [pixel] and [sample] whose products sum to exp(-2 pi i maps [cause, pixel] . courses [cause, sample]).

    The factor is taken exactly at some pixels, chosen by Gaussian elimination, and interpolated at the others.
    """
    rng = np.random.default_rng(0)
    pixels, samples = (rng.choice(each.shape[1], min(each.shape[1], 500), replace=False) for each in (maps, courses))
    left = np.exp(-2j * np.pi * maps[:, pixels].T @ courses[:, samples])
    found: list[tuple[Array, Array]] = []
    while np.abs(left).max() > 2e-4:
        row, column = np.unravel_index(np.abs(left).argmax(), left.shape)
        pixel, sample = pixels[row], samples[column]
        in_space = np.exp(-2j * np.pi * courses[:, sample] @ maps) - sum(a * b[sample] for a, b in found)
        in_time = np.exp(-2j * np.pi * maps[:, pixel] @ courses) - sum(a[pixel] * b for a, b in found)
        found.append((in_space / in_space[pixel], in_time))
        left -= np.outer(found[-1][0][pixels], in_time[samples])
        yield found[-1]
