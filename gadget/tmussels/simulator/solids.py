"""Bodies in three dimensions, inside rings of coils. Lengths are in fields of view, as (x, y, z) from the centre.

A body is a sum of ellipsoids and a coil's map a sum of plane waves, so the signal has a closed form. It needs no
grid, and its cost does not depend on the matrix.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from tmussels.engine.data import Array
from tmussels.simulator.geometry import Vector
from tmussels.simulator.phantoms import N_STATIONS

# The waves in the coils' maps [wave, (x, y, z)], in cycles per field of view.
WAVES = 0.5 * np.array([wave for wave in product((-1, 0, 1), repeat=3) if not all(wave)])
BLOCK = 2048  # samples computed at once, to stay in the cache


@dataclass(frozen=True)
class Ellipsoid:
    """It adds its value to whatever else lies there."""

    centre: Vector
    half_axes: Vector
    value: float
    turn: Vector = (0.0, 0.0, 0.0)  # rotation vector, radians

    @cached_property
    def axes(self) -> Array:
        """The half axes as vectors, [axis, (x, y, z)]."""
        angle = np.linalg.norm(self.turn)
        cross = np.cross(np.eye(3), np.divide(self.turn, angle or 1))
        rotation = np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * cross @ cross
        return (rotation * self.half_axes).T

    def spectrum(self, k: Array, waves: Array) -> Array:
        """Its Fourier transform at k [sample, 3] less each of `waves` [wave, 3]: [wave, sample], complex64."""
        scaled, offsets = ((2 * np.pi * self.axes @ points.T).astype(np.float32) for points in (k, waves))
        squared = sum((row - offset[:, None]) ** 2 for row, offset in zip(scaled, offsets, strict=True))
        x = np.sqrt(squared) + np.float32(1e-6)
        ball = (np.sin(x) / x - np.cos(x)) / (x * x)
        near = x < 0.5  # where that difference loses its digits
        ball[near] = (1 - x[near] ** 2 / 10 + x[near] ** 4 / 280) / 3
        height = 4 * np.pi * np.prod(self.half_axes) * self.value * np.exp(2j * np.pi * waves @ self.centre)
        moved = np.exp(-2j * np.pi * (k @ self.centre)).astype(np.complex64)
        return np.outer(height.astype(np.complex64), moved) * ball


@dataclass(frozen=True)
class Solid:
    """Ellipsoids, of which the first is the body and holds the others, under a linear phase."""

    parts: tuple[Ellipsoid, ...]
    slope: Vector = (0.0, 0.0, 0.0)  # of the phase, in cycles per field of view

    def marked(self, station: int) -> "Solid":
        """With a bright ball, whose place tells frames apart."""
        body, around = self.parts[0], 2 * np.pi * station / N_STATIONS + 0.3
        x, y, z = body.centre + 0.7 * np.array([np.cos(around), np.sin(around), 0]) @ body.axes
        return Solid((*self.parts, Ellipsoid((x, y, z), (0.04, 0.04, 0.04), 0.4)), self.slope)

    def spectrum(self, k: Array, waves: Array, weights: Array) -> Array:
        """[coil, ...] at k [..., 3], under maps that are `weights` [coil, wave] of `waves` [wave, 3]."""
        points = k.reshape(-1, 3) - self.slope
        samples = np.empty((len(weights), len(points)), np.complex64)
        for start in range(0, len(points), BLOCK):
            block = slice(start, start + BLOCK)
            samples[:, block] = weights @ sum(part.spectrum(points[block], waves) for part in self.parts)
        return samples.reshape(len(weights), *k.shape[:-1])


class SolidSubject:
    """What the coils see of a solid, and what a perfect scan of it would show."""

    def __init__(self, solid: Solid, matrix: int, coils: int) -> None:
        self.solid, self.matrix = solid, matrix
        self.weights = _coil_weights(coils)
        content = sum(part.value * np.prod(part.half_axes) for part in solid.parts)
        self.tissue = float(content / np.prod(solid.parts[0].half_axes))

    def signal(self, station: int, k: Array) -> Array:
        """Samples [coil, ...] at k [..., (x, y, z)] in cycles per field of view."""
        return self.solid.marked(station).spectrum(k, WAVES, self.weights * np.float32(self.matrix**3))

    def resolved(self, station: int) -> Array:
        """The image [z, y, x] from a ball of k-space, as bright as the coils together see it."""
        steps = np.arange(self.matrix) - self.matrix // 2
        inside = steps**2 + steps[:, None] ** 2 + steps[:, None, None] ** 2 <= self.matrix**2 / 4
        spectrum = np.zeros(inside.shape, np.complex64)
        k = steps[np.argwhere(inside)[:, ::-1]]
        spectrum[inside] = self.solid.marked(station).spectrum(k, np.zeros((1, 3)), np.ones((1, 1)))[0]
        image = np.fft.fftshift(np.fft.ifftn(np.fft.ifftshift(spectrum), norm="forward"))
        return (image * self._brightness()).astype(np.complex64)

    def maps(self) -> Array:
        """Coil sensitivities [coil, z, y, x], complex64, whose squares sum to 1."""
        return np.array([self._map(weights) for weights in self.weights]) / self._brightness()

    def _brightness(self) -> Array:
        return np.sqrt(sum(abs(self._map(weights)) ** 2 for weights in self.weights))

    def _map(self, weights: Array) -> Array:
        positions = (np.arange(self.matrix) - self.matrix // 2) / self.matrix
        x, y, z = np.exp(2j * np.pi * WAVES.T[:, :, None] * positions).astype(np.complex64)
        return np.tensordot(weights[:, None] * z, y[:, :, None] * x[:, None], (0, 0))


def _coil_weights(coils: int) -> Array:
    """[coil, wave], complex64, for loops that lie around z, above and below the middle in turn."""
    grid = np.array(list(product(np.linspace(-0.5, 0.5, 9), repeat=3)))
    grid = grid[np.linalg.norm(grid, axis=1) < 0.55]
    around = 2 * np.pi * np.arange(coils) / coils
    places = np.column_stack([0.7 * np.cos(around), 0.7 * np.sin(around), 0.35 * (-1.0) ** np.arange(coils)])
    x, y, z = np.moveaxis(grid[:, None] - places, -1, 0)
    loops = np.exp(1j * (np.arctan2(y, x) - around + z * np.sign(places[:, 2]))) / (x * x + y * y + z * z + 0.1)
    loops /= np.linalg.norm(loops, axis=1, keepdims=True)
    basis = np.exp(2j * np.pi * grid @ WAVES.T)
    weights = np.linalg.solve(basis.conj().T @ basis + 0.1 * np.eye(len(WAVES)), basis.conj().T @ loops)
    return weights.T.astype(np.complex64)


def default_solid() -> Solid:
    """An egg with a bright rim, an upright F at the upper left of its middle slice, a pool above it and balls below."""
    body = [Ellipsoid((0, 0, 0), (0.37, 0.43, 0.4), 0.85), Ellipsoid((0, 0, 0), (0.335, 0.395, 0.365), -0.45)]
    letter = [
        Ellipsoid((-0.17, -0.09, 0), (0.03, 0.17, 0.09), 0.6),
        Ellipsoid((-0.075, -0.22, 0), (0.085, 0.03, 0.09), 0.6),
        Ellipsoid((-0.08, -0.1, 0), (0.062, 0.03, 0.09), 0.6),
    ]
    pool = Ellipsoid((0.12, -0.05, 0.1), (0.075, 0.12, 0.18), -0.35, (0.3, -0.2, -0.4))
    rod = Ellipsoid((-0.02, 0.17, -0.02), (0.17, 0.025, 0.06), -0.4, (0, 0, 0.2))
    balls = [
        Ellipsoid((x, 0, z), (radius, radius, radius), 0.6)
        for x, z, radius in ((-0.11, -0.2, 0.06), (0.02, -0.23, 0.04), (0.11, -0.22, 0.028), (0, 0.29, 0.035))
    ]
    return Solid((*body, *letter, pool, rod, *balls), (0.1, -0.15, 0.08))


def random_solid(seed: int, size: float = 0.85) -> Solid:
    """A body of random organs, the same for the same seed. `size` is its longest diameter."""
    rng = np.random.default_rng(seed)

    def vector(values: Array) -> Vector:
        return float(values[0]), float(values[1]), float(values[2])

    half_axes = size / 2 * np.append(1, rng.uniform(0.7, 1, 2))
    inner, rim, tissue = rng.uniform(0.85, 0.93), rng.uniform(0.4, 1), rng.uniform(0.3, 0.6)
    body = Ellipsoid(vector(rng.uniform(-0.02, 0.02, 3)), vector(half_axes), rim, vector(rng.normal(size=3)))
    parts = [body, Ellipsoid(body.centre, vector(inner * half_axes), tissue - rim, body.turn)]
    for radius in np.sort(half_axes.min() * np.exp(rng.uniform(np.log(0.12), np.log(0.5), 16)))[::-1]:
        ways = rng.normal(size=(20, 3))
        rooms = (inner - radius / half_axes.min()) * rng.uniform(size=(20, 1)) ** (1 / 3)
        places = body.centre + rooms * ways / np.linalg.norm(ways, axis=1, keepdims=True) @ body.axes
        for other in parts[2:]:
            places = places[np.linalg.norm(places - other.centre, axis=1) > radius + other.half_axes[0]]
        for place in places[:1]:
            axes = vector(radius * np.append(1, rng.uniform(0.4, 1, 2)))
            parts.append(Ellipsoid(vector(place), axes, rng.uniform() - tissue, vector(rng.normal(size=3))))
    return Solid(tuple(parts), vector(rng.uniform(-0.3, 0.3, 3)))
