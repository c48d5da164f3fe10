"""Objects to scan. Lengths are in fields of view, measured from the centre; y grows down the picture."""

from dataclasses import dataclass

import numpy as np

from tmussels.engine.data import Array

N_STATIONS = 6  # positions around the body that the marker can take


@dataclass(frozen=True)
class Shape:
    """An ellipse or a box, painted over the shapes before it."""

    centre: tuple[float, float]  # (x, y)
    half_axes: tuple[float, float]
    value: float
    turn: float = 0.0  # radians
    box: bool = False

    def cover(self, x: Array, y: Array, pixel: float) -> Array:
        """Return the share of each pixel, of side `pixel`, that lies inside the shape. This smooths the edges."""
        offset = (x - self.centre[0]) + 1j * (y - self.centre[1])
        local = offset * np.exp(-1j * self.turn)  # x + iy in the shape's own axes
        a, b = self.half_axes
        if self.box:
            distance_outside = np.maximum(abs(local.real) - a, abs(local.imag) - b)
        else:
            radius = np.hypot(local.real / a, local.imag / b) + 1e-9
            steepness = np.hypot(local.real / a**2, local.imag / b**2) + 1e-9
            distance_outside = (radius - 1) * radius / steepness
        return np.clip(0.5 - distance_outside / pixel, 0, 1)


@dataclass(frozen=True)
class Wave:
    """amplitude * cos(2 pi (fx x + fy y) + offset)."""

    amplitude: float
    fx: float
    fy: float
    offset: float = 0.0


@dataclass(frozen=True)
class Phantom:
    """Shapes, of which the first is the body and holds the others, under a texture and a smooth phase."""

    shapes: tuple[Shape, ...]
    texture: tuple[Wave, ...] = ()  # relative to the shapes' values
    phase: tuple[Wave, ...] = ()  # radians

    @property
    def extent(self) -> float:
        """The side of the centred square that holds both the body and the field of view."""
        body = self.shapes[0]
        a, b = body.half_axes
        cos = abs(np.cos(body.turn))
        sin = abs(np.sin(body.turn))
        combine = np.add if body.box else np.hypot
        max_x = abs(body.centre[0]) + combine(a * cos, b * sin)
        max_y = abs(body.centre[1]) + combine(a * sin, b * cos)
        return max(1.0, 2 * float(max(max_x, max_y)))

    def draw(self, positions: Array) -> Array:
        """Return the magnetisation [y, x], complex64, on the square grid with these evenly spaced `positions`."""
        pixel = positions[1] - positions[0]
        image = np.zeros((len(positions), len(positions)))
        for shape in self.shapes:
            radius = np.hypot(*shape.half_axes) + pixel  # only the shape's bounding box is painted
            centre_x, centre_y = shape.centre
            columns = slice(*np.searchsorted(positions, (centre_x - radius, centre_x + radius)))
            rows = slice(*np.searchsorted(positions, (centre_y - radius, centre_y + radius)))
            cover = shape.cover(positions[None, columns], positions[rows, None], pixel)
            image[rows, columns] += cover * (shape.value - image[rows, columns])
        gain = np.exp(_sum_of_waves(self.texture, positions) + 1j * _sum_of_waves(self.phase, positions))
        return (image * gain).astype(np.complex64)

    def marker(self, positions: Array, station: int) -> Array:
        """Return a Gaussian spot [y, x] of height 1 inside the body. Its position tells frames and slices apart."""
        body = self.shapes[0]
        angle = marker_angle(station)
        local = 0.7 * complex(body.half_axes[0] * np.cos(angle), body.half_axes[1] * np.sin(angle))
        centre = local * np.exp(1j * body.turn) + complex(*body.centre)
        along_y = np.exp(-(((positions - centre.imag) / 0.035) ** 2))
        along_x = np.exp(-(((positions - centre.real) / 0.035) ** 2))
        return np.outer(along_y, along_x).astype(np.float32)


def marker_angle(station: int) -> float:
    """Return the direction of the marker from the body's centre, in radians."""
    return 2 * np.pi * station / N_STATIONS + 0.3


def _sum_of_waves(waves: tuple[Wave, ...], positions: Array) -> Array:
    along_y = np.exp(2j * np.pi * np.outer(positions, [wave.fy for wave in waves]))
    along_x = np.exp(2j * np.pi * np.outer([wave.fx for wave in waves], positions))
    return ((along_y * [wave.amplitude * np.exp(1j * wave.offset) for wave in waves]) @ along_x).real


def default_phantom() -> Phantom:
    """An oval with a bright rim, an upright F at its upper left, a comb, and rows of ever smaller dots."""
    body = [Shape((0, 0), (0.37, 0.43), 0.85), Shape((0, 0), (0.345, 0.405), 0.4)]
    letter = [
        Shape((-0.165, -0.12), (0.025, 0.14), 1.0, box=True),
        Shape((-0.1, -0.235), (0.09, 0.025), 1.0, box=True),
        Shape((-0.12, -0.13), (0.07, 0.025), 1.0, box=True),
    ]
    pools = [Shape((0.13, -0.13), (0.075, 0.12), 0.05, turn=-0.4), Shape((0.13, -0.12), (0.03, 0.045), 0.7, turn=-0.4)]
    comb = [Shape((-0.2 + 0.042 * n - 0.002 * n * n, 0.14), (0.01 - 0.001 * n, 0.06), 0.0, box=True) for n in range(6)]
    dots = [
        Shape((0.05 + 3.6 * radius * column, row), (radius, radius), 1.0)
        for row, radius, count in ((0.09, 0.021, 2), (0.16, 0.014, 3), (0.215, 0.01, 4), (0.26, 0.007, 5))
        for column in range(count)
    ]
    return Phantom((*body, *letter, *pools, *comb, *dots), phase=(Wave(0.6, 0.3, 0.5, 1.0),))


def random_phantom(
    seed: int, size: float = 0.85, offset: tuple[float, float] = (0.0, 0.0), phase: float = 0.5, texture: float = 0.15
) -> Phantom:
    """A body of random organs, the same for the same seed.

    `size` is its longest diameter, and may be more than the field of view. `offset` is its centre (x, y).
    `phase` (radians) and `texture` (relative brightness) are root-mean-square values.
    """
    rng = np.random.default_rng(seed)
    a = size / 2
    b = size / 2 * rng.uniform(0.65, 1)
    turn = rng.uniform(0, np.pi)
    inner = rng.uniform(0.88, 0.95)  # the size of the tissue inside the rim, relative to the body
    shapes = [
        Shape(offset, (a, b), rng.uniform(0.4, 1), turn),
        Shape(offset, (a * inner, b * inner), rng.uniform(0.25, 0.6), turn),
    ]
    n_organs = int(rng.integers(12, 28))
    radii = b * np.exp(rng.uniform(np.log(0.03), np.log(0.5), n_organs))
    for radius in np.sort(radii)[::-1]:  # small organs are painted over large organs
        in_unit_disc = (inner - radius / b) * np.sqrt(rng.uniform()) * np.exp(2j * np.pi * rng.uniform())
        place = complex(a * in_unit_disc.real, b * in_unit_disc.imag) * np.exp(1j * turn) + complex(*offset)
        box = bool(rng.uniform() < 0.2)
        half = radius * (0.7 if box else 1)
        axes = (half, half * rng.uniform(0.25, 1))
        shapes.append(Shape((place.real, place.imag), axes, rng.uniform(0, 1), rng.uniform(0, np.pi), box))
    texture_waves = _random_waves(rng, count=60, lowest=2, highest=40, rms=texture)
    phase_waves = _random_waves(rng, count=6, lowest=0.3, highest=1.2, rms=phase)
    return Phantom(tuple(shapes), texture_waves, phase_waves)


def random_phase(rng: np.random.Generator, positions: Array, rms: float) -> Array:
    """A smooth phase [y, x], in radians, on the square grid with these `positions`."""
    return _sum_of_waves(_random_waves(rng, 6, 0.2, 0.9, rms), positions)


def _random_waves(rng: np.random.Generator, count: int, lowest: float, highest: float, rms: float) -> tuple[Wave, ...]:
    """Draw waves in random directions, from `lowest` to `highest` cycles per field of view, whose sum has this rms."""
    frequencies = np.exp(rng.uniform(np.log(lowest), np.log(highest), count) + 2j * np.pi * rng.uniform(size=count))
    amplitudes = abs(frequencies) ** -0.5
    amplitudes *= rms * np.sqrt(2) / np.linalg.norm(amplitudes)
    return tuple(
        Wave(amplitude, frequency.real, frequency.imag, rng.uniform(0, 2 * np.pi))
        for amplitude, frequency in zip(amplitudes, frequencies, strict=True)
    )
