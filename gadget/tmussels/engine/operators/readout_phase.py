"""Phase that varies in space and along the readout, as a short sum of maps times courses.

The sum is a low-rank approximation of the exact factor (Fessler et al., IEEE Trans Signal Process 2005), found from a
few pixels and samples that span the rest.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tmussels.engine.data import Array, every_nth
from tmussels.engine.operators.fourier import phasor
from tmussels.engine.operators.grid import Grid

TOLERANCE = 0.004  # RMS error of the factor, which is then well below the noise of a good scan
N_NODES = 64  # pixels, and samples; also the most terms
NEARNESS = 2.5  # how much less a pair of pixels counts, as a natural logarithm, if their fields differ most
MOST_MOMENTS = 16
MOST_SHARES = 3.5  # in sum of their sizes. Larger ones cancel only for the pairs that were tried, and SENSE diverges
BATCH = 1 << 14  # pixels or samples at a time


@dataclass(frozen=True, eq=False)
class ReadoutPhase:
    """A sample sees the object times exp(-2 pi i sum of maps * courses): hertz times seconds, for off-resonance."""

    maps: Array  # [cause, *shape], float32
    courses: Array  # [cause, 1 or readout, sample], float32; zero at the centre of k-space
    grid: Grid  # of the maps
    _known: dict[tuple, Any] = field(default_factory=dict, init=False, repr=False)  # a series asks in every frame

    def __add__(self, other: "ReadoutPhase") -> "ReadoutPhase":
        maps = np.concatenate([self.maps, other.grid.resample(other.maps, self.grid)])
        return ReadoutPhase(maps, np.array(np.broadcast_arrays(*self.courses, *other.courses)), self.grid)

    def equals(self, other: "ReadoutPhase") -> bool:
        return np.array_equal(self.maps, other.maps) and np.array_equal(self.courses, other.courses)

    def cut(self, samples: slice) -> "ReadoutPhase":
        return replace(self, courses=self.courses[..., samples])

    def terms(self, grid: Grid, tolerance: float = TOLERANCE) -> tuple[Array, Array]:
        """Maps [term, *shape] and courses [term, 1 or readout, sample], complex64, whose products sum to the factor."""
        if (grid, tolerance) not in self._known:
            self._known[grid, tolerance] = self._terms(grid, tolerance)
        return self._known[grid, tolerance]

    def moments(self, grid: Grid) -> tuple[Array, Array] | None:
        """The factor [moment, *shape] at a few moments, and each sample's real share [moment, 1 or readout, sample].

        These interpolate the ratio of the factors in two pixels, which is all that the normal operator needs, and
        best where they differ little. None if a few will not do.
        """
        if (grid,) not in self._known:
            self._known[grid,] = self._moments(grid)
        return self._known[grid,]

    def _points(self, grid: Grid) -> tuple[Array, Array, Array, Array]:
        """All pixels and all samples, [cause, point], and a few of each that span them."""
        maps = self.grid.resample(self.maps, grid).reshape(len(self.maps), -1)
        courses = self.courses.reshape(len(maps), -1)
        samples = np.hstack([0 * courses[:, :1], _spanning(courses, np.ptp(maps, axis=1))])
        return maps, courses, _spanning(maps, np.ptp(courses, axis=1)), samples

    def _moments(self, grid: Grid) -> tuple[Array, Array] | None:
        maps, courses, pixels, samples = self._points(grid)
        apart = np.diff(pixels, axis=1) * np.linspace(1, 0, N_NODES - 1)
        apart = np.hstack([apart, -apart])
        spread = np.abs(apart.T @ samples).max(1)
        weights = np.exp(-NEARNESS * spread / (spread.max() + 1e-9))[:, None]
        exact, mean = weights * np.exp(-2j * np.pi * apart.T @ samples), self.courses.mean(1)
        centre = np.abs(mean).sum(0).argmin()
        for count in range(1, MOST_MOMENTS + 1):
            # Chebyshev's nodes, but one lies at the centre of k-space, which holds most of the signal.
            nodes = np.round((1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2 * (mean.shape[1] - 1))
            nodes[np.abs(nodes - centre).argmin()] = centre
            chosen = mean[:, nodes.astype(int)]
            basis = weights * np.exp(-2j * np.pi * apart.T @ chosen)
            inverse = np.linalg.pinv(basis, 1e-3)
            if np.abs(shares := inverse @ exact).sum(0).max() > MOST_SHARES:
                break
            if np.linalg.norm(basis @ shares - exact) < TOLERANCE * np.linalg.norm(exact):
                factors = phasor(np.dot(-2 * np.pi * chosen.T, maps)).reshape(count, *grid.shape)
                return factors, _mixed(inverse * weights.T, apart, courses).real.reshape(count, *self.courses.shape[1:])
        return None

    def _terms(self, grid: Grid, tolerance: float) -> tuple[Array, Array]:
        maps, courses, pixels, samples = self._points(grid)
        # Most of the signal is read near the centre of k-space, so an error there counts for more.
        spread = np.ptp(pixels.T @ samples, axis=0)
        weights = (0.03 + spread / (spread.max() + 1e-9)) ** -0.5
        left, sizes, right = np.linalg.svd(np.exp(-2j * np.pi * pixels.T @ samples) * weights, full_matrices=False)
        count = int(np.sum(np.cumsum(sizes[::-1] ** 2) > tolerance**2 * np.sum(sizes**2)))
        in_space = _mixed(right[:count].conj() * weights / sizes[:count, None], samples, maps)
        in_time = _mixed(left[:, :count].conj().T, pixels, courses)
        return in_space.reshape(count, *grid.shape), in_time.reshape(count, *self.courses.shape[1:])


def _spanning(points: Array, scales: Array) -> Array:
    """Some of points [cause, point] that lie far apart, where each cause counts by its scale [cause]."""
    some = points[:, every_nth(points.shape[1], 4096)]
    some = np.hstack([some, points[:, points.argmin(1)], points[:, points.argmax(1)]])
    scaled, nearest, chosen = some * scales[:, None], np.full(some.shape[1], np.inf), [some.shape[1] - 1]
    for _ in range(N_NODES - 1):
        nearest = np.minimum(nearest, ((scaled - scaled[:, chosen[-1:]]) ** 2).sum(0))
        chosen.append(int(nearest.argmax()))
    return some[:, chosen].astype(float)


def _mixed(mixing: Array, nodes: Array, points: Array) -> Array:
    """mixing [term, node] times the exact factor between nodes [cause, node] and points [cause, point]."""
    mixing, rates = mixing.astype(np.complex64), (-2 * np.pi * nodes.T).astype(np.float32)
    mixed = np.empty((len(mixing), points.shape[1]), np.complex64)
    for first in range(0, points.shape[1], BATCH):
        mixed[:, first : first + BATCH] = mixing @ phasor(np.dot(rates, points[:, first : first + BATCH]))
    return mixed
