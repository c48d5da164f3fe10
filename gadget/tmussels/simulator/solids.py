"""Bodies in three dimensions, inside rings of coils. Lengths are in fields of view, as (x, y, z) from the centre.

A body is a sum of ellipsoids and a coil's map a sum of plane waves, so the signal has a closed form. It needs no
grid, and its cost does not depend on the matrix.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import ClassVar

import numpy as np

from tmussels.engine.data import Array
from tmussels.simulator.geometry import Vector
from tmussels.simulator.image_body import VoxelSolid, sum_of_plane_waves
from tmussels.simulator.phantoms import marker_angle

# The waves in the coils' maps [wave, (x, y, z)], in cycles per field of view.
WAVES = 0.5 * np.array([wave for wave in product((-1, 0, 1), repeat=3) if not all(wave)])
BLOCK = 2048  # samples computed at once, to stay in the cache


@dataclass(frozen=True)
class Ellipsoid:
    """An ellipsoid, whose value adds to whatever else lies there."""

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
        """Return the Fourier transform [wave, sample], complex64, at k [sample, 3] minus each of `waves` [wave, 3].

        An ellipsoid is a stretched unit ball, whose transform is 4 pi (sin x - x cos x) / x^3 at x = 2 pi |k|.
        """
        scaled_k = (2 * np.pi * self.axes @ k.T).astype(np.float32)
        scaled_waves = (2 * np.pi * self.axes @ waves.T).astype(np.float32)
        squared = sum((row - offset[:, None]) ** 2 for row, offset in zip(scaled_k, scaled_waves, strict=True))
        x = np.sqrt(squared) + np.float32(1e-6)
        ball = (np.sin(x) / x - np.cos(x)) / (x * x)
        small = x < 0.5  # here the difference loses its digits, so the Taylor series is used
        ball[small] = (1 - x[small] ** 2 / 10 + x[small] ** 4 / 280) / 3
        amplitude = 4 * np.pi * np.prod(self.half_axes) * self.value * np.exp(2j * np.pi * waves @ self.centre)
        translation = np.exp(-2j * np.pi * (k @ self.centre)).astype(np.complex64)
        return np.outer(amplitude.astype(np.complex64), translation) * ball


@dataclass(frozen=True)
class Solid:
    """Ellipsoids, of which the first is the body and holds the others, under a linear phase."""

    parts: tuple[Ellipsoid, ...]
    slope: Vector = (0.0, 0.0, 0.0)  # of the phase, in cycles per field of view

    readouts_at_once: ClassVar[int] = 256

    @property
    def tissue(self) -> float:
        """The body's mean value."""
        content = sum(part.value * np.prod(part.half_axes) for part in self.parts)
        return float(content / np.prod(self.parts[0].half_axes))

    def marked(self, station: int) -> "Solid":
        """Return the solid with a bright ball, whose position tells frames apart."""
        body = self.parts[0]
        angle = marker_angle(station)
        x, y, z = body.centre + 0.7 * np.array([np.cos(angle), np.sin(angle), 0]) @ body.axes
        marker = Ellipsoid((x, y, z), (0.04, 0.04, 0.04), 0.4)
        return Solid((*self.parts, marker), self.slope)

    def spectrum(self, k: Array, waves: Array, weights: Array) -> Array:
        """Return samples [coil, ...] at k [..., 3]. The coil maps sum `waves` [wave, 3] by `weights` [coil, wave]."""
        points = k.reshape(-1, 3) - self.slope
        samples = np.empty((len(weights), len(points)), np.complex64)
        for start in range(0, len(points), BLOCK):
            block = slice(start, start + BLOCK)
            samples[:, block] = weights @ sum(part.spectrum(points[block], waves) for part in self.parts)
        return samples.reshape(len(weights), *k.shape[:-1])


class SolidSubject:
    """A solid inside a coil array. Gives the coils' signal, the true image and the true coil maps."""

    def __init__(self, solid: Solid | VoxelSolid, matrix: int, coils: int) -> None:
        self.solid = solid
        self.matrix = matrix
        self.weights = _coil_weights(coils)
        self.tissue = solid.tissue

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
        return (image * self._root_sum_of_squares()).astype(np.complex64)

    def maps(self) -> Array:
        """Coil sensitivities [coil, z, y, x], complex64, whose squares sum to 1."""
        return np.array([self._map(weights) for weights in self.weights]) / self._root_sum_of_squares()

    def _root_sum_of_squares(self) -> Array:
        return np.sqrt(sum(abs(self._map(weights)) ** 2 for weights in self.weights))

    def _map(self, weights: Array) -> Array:
        return sum_of_plane_waves(WAVES, weights, self.matrix)


def _coil_weights(coils: int) -> Array:
    """Fit the weights [coil, wave] of WAVES to loop coils that lie around z, above and below the middle in turn."""
    grid = np.array(list(product(np.linspace(-0.5, 0.5, 9), repeat=3)))
    grid = grid[np.linalg.norm(grid, axis=1) < 0.55]
    angles = 2 * np.pi * np.arange(coils) / coils
    places = np.column_stack([0.7 * np.cos(angles), 0.7 * np.sin(angles), 0.35 * (-1.0) ** np.arange(coils)])
    x, y, z = np.moveaxis(grid[:, None] - places, -1, 0)
    loops = np.exp(1j * (np.arctan2(y, x) - angles + z * np.sign(places[:, 2]))) / (x * x + y * y + z * z + 0.1)
    loops /= np.linalg.norm(loops, axis=1, keepdims=True)
    basis = np.exp(2j * np.pi * grid @ WAVES.T)
    regularised_gram = basis.conj().T @ basis + 0.1 * np.eye(len(WAVES))
    weights = np.linalg.solve(regularised_gram, basis.conj().T @ loops)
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
    inner = rng.uniform(0.85, 0.93)  # the size of the tissue inside the rim, relative to the body
    rim = rng.uniform(0.4, 1)
    tissue = rng.uniform(0.3, 0.6)
    body = Ellipsoid(vector(rng.uniform(-0.02, 0.02, 3)), vector(half_axes), rim, vector(rng.normal(size=3)))
    parts = [body, Ellipsoid(body.centre, vector(inner * half_axes), tissue - rim, body.turn)]
    radii = half_axes.min() * np.exp(rng.uniform(np.log(0.12), np.log(0.5), 16))
    for radius in np.sort(radii)[::-1]:
        # Try 20 random places, and take the first at which the organ overlaps no other.
        directions = rng.normal(size=(20, 3))
        distances = (inner - radius / half_axes.min()) * rng.uniform(size=(20, 1)) ** (1 / 3)
        places = body.centre + distances * directions / np.linalg.norm(directions, axis=1, keepdims=True) @ body.axes
        for other in parts[2:]:
            places = places[np.linalg.norm(places - other.centre, axis=1) > radius + other.half_axes[0]]
        if len(places):
            axes = vector(radius * np.append(1, rng.uniform(0.4, 1, 2)))
            parts.append(Ellipsoid(vector(places[0]), axes, rng.uniform() - tissue, vector(rng.normal(size=3))))
    return Solid(tuple(parts), vector(rng.uniform(-0.3, 0.3, 3)))
