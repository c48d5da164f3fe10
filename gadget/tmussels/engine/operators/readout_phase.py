"""Phase that varies in space and along the readout, as a short sum of maps times a temporal basis.

The sum is a low-rank approximation of the exact factor (Fessler et al., IEEE Trans Signal Process 2005), found from a
few pixels and samples that span the rest.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from tmussels.engine.data import Array, every_nth
from tmussels.engine.operators.fourier import phasor
from tmussels.engine.operators.grid import Grid
from tmussels.parallel import parallel

TOLERANCE = 0.004  # RMS error of the factor, which is then well below the noise of a good scan
N_NODES = 64  # pixels, and as many samples, stand for all; this also bounds the number of terms
PAIR_WEIGHT_DECAY = 2.5  # how much less a pair of pixels counts, as a natural logarithm, if their fields differ most
MOST_SEGMENTS = 16  # time segments; each costs a convolution
# Limit on the summed magnitudes. Larger interpolators cancel only for the pairs that were tried, and SENSE diverges.
MOST_INTERPOLATOR_SUM = 3.5
BATCH = 1 << 11  # pixels or samples at a time, whose factors stay in the CPU's cache


@dataclass(frozen=True)
class TimeSegments:
    """The phase factor at a few times, and how to interpolate between those times.

    The segments give the ratio of the factors in two pixels, which is all that the normal operator needs. They are
    most accurate where the two fields differ little.
    """

    factors: Array  # [segment, *shape], complex64
    interpolators: Array  # [segment, 1 or readout, sample], real


@dataclass(frozen=True)
class _Points:
    """The maps at all pixels and the time courses at all samples, with a few nodes that span each set."""

    pixels: Array  # [field, pixel]
    samples: Array  # [field, sample]
    pixel_nodes: Array  # [field, node]
    sample_nodes: Array  # [field, node]


@dataclass(frozen=True, eq=False)
class ReadoutPhase:
    """A sample sees the object times exp(-2 pi i sum of maps * courses): hertz times seconds, for off-resonance."""

    maps: Array  # [field, *shape], float32
    courses: Array  # [field, 1 or readout, sample], float32; zero at the centre of k-space
    grid: Grid  # of the maps
    # A series asks for the same approximations in every frame.
    _cached_terms: dict[tuple[Grid, float], tuple[Array, Array]] = field(default_factory=dict, init=False, repr=False)
    _cached_segments: dict[Grid, TimeSegments | None] = field(default_factory=dict, init=False, repr=False)

    def __add__(self, other: "ReadoutPhase") -> "ReadoutPhase":
        maps = np.concatenate([self.maps, other.grid.resample(other.maps, self.grid)])
        courses = np.array(np.broadcast_arrays(*self.courses, *other.courses))
        return ReadoutPhase(maps, courses, self.grid)

    def equals(self, other: "ReadoutPhase") -> bool:
        return np.array_equal(self.maps, other.maps) and np.array_equal(self.courses, other.courses)

    def cut(self, samples: slice) -> "ReadoutPhase":
        return replace(self, courses=self.courses[..., samples])

    def terms(self, grid: Grid, tolerance: float = TOLERANCE) -> tuple[Array, Array]:
        """Return maps [term, *shape] and a temporal basis [term, 1 or readout, sample], both complex64.

        Their products sum to the phase factor, with a relative RMS error of about `tolerance`.
        """
        if (grid, tolerance) not in self._cached_terms:
            self._cached_terms[grid, tolerance] = self._fit_terms(grid, tolerance)
        return self._cached_terms[grid, tolerance]

    def time_segments(self, grid: Grid) -> TimeSegments | None:
        """Return the time segments for the normal operator on a grid, or None if a few segments will not do."""
        if grid not in self._cached_segments:
            self._cached_segments[grid] = self._fit_segments(grid)
        return self._cached_segments[grid]

    def _points(self, grid: Grid) -> _Points:
        maps = self.grid.resample(self.maps, grid).reshape(len(self.maps), -1)
        times = self.courses.reshape(len(maps), -1)
        at_centre = 0 * times[:, :1]
        sample_nodes = np.hstack([at_centre, _spanning_nodes(times, np.ptp(maps, axis=1))])
        pixel_nodes = _spanning_nodes(maps, np.ptp(times, axis=1))
        return _Points(maps, times, pixel_nodes, sample_nodes)

    def _fit_segments(self, grid: Grid) -> TimeSegments | None:
        """Add segments until they interpolate the ratio of the factors within pairs of pixels."""
        points = self._points(grid)
        differences = np.diff(points.pixel_nodes, axis=1) * np.linspace(1, 0, N_NODES - 1)
        differences = np.hstack([differences, -differences])  # [field, pair]; both signs make the interpolators real
        cycles = np.abs(differences.T @ points.sample_nodes).max(1)
        weights = np.exp(-PAIR_WEIGHT_DECAY * cycles / (cycles.max() + 1e-9))[:, None]
        exact = weights * np.exp(-2j * np.pi * differences.T @ points.sample_nodes)
        mean_readout = self.courses.mean(1)
        for count in range(1, MOST_SEGMENTS + 1):
            times = _segment_times(mean_readout, count)
            basis = weights * np.exp(-2j * np.pi * differences.T @ times)
            inverse = np.linalg.pinv(basis, 1e-3)
            coefficients = inverse @ exact
            if np.abs(coefficients).sum(0).max() > MOST_INTERPOLATOR_SUM:
                break
            if np.linalg.norm(basis @ coefficients - exact) < TOLERANCE * np.linalg.norm(exact):
                factors = phasor(np.dot(-2 * np.pi * times.T, points.pixels)).reshape(count, *grid.shape)
                interpolators = _mixed_factors(inverse * weights.T, differences, points.samples).real
                return TimeSegments(factors, interpolators.reshape(count, *self.courses.shape[1:]))
        return None

    def _fit_terms(self, grid: Grid, tolerance: float) -> tuple[Array, Array]:
        """Truncate the SVD of the factor at the nodes, and extend its vectors to all pixels and samples."""
        points = self._points(grid)
        # Most of the signal is read near the centre of k-space, so an error there counts for more.
        cycles = np.ptp(points.pixel_nodes.T @ points.sample_nodes, axis=0)
        weights = (0.03 + cycles / (cycles.max() + 1e-9)) ** -0.5
        exact = np.exp(-2j * np.pi * points.pixel_nodes.T @ points.sample_nodes) * weights
        left, singular_values, right = np.linalg.svd(exact, full_matrices=False)
        energies = singular_values**2
        count = int(np.sum(np.cumsum(energies[::-1]) > tolerance**2 * np.sum(energies)))
        mixing = right[:count].conj() * weights / singular_values[:count, None]
        in_space = _mixed_factors(mixing, points.sample_nodes, points.pixels)
        in_time = _mixed_factors(left[:, :count].conj().T, points.pixel_nodes, points.samples)
        return in_space.reshape(count, *grid.shape), in_time.reshape(count, *self.courses.shape[1:])


def _segment_times(readout: Array, count: int) -> Array:
    """Pick `count` samples [field, segment] of the time courses [field, sample] of one readout.

    They lie at Chebyshev's nodes, but one is moved to the centre of k-space, which holds most of the signal.
    """
    centre = np.abs(readout).sum(0).argmin()
    fractions = (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2
    nodes = np.round(fractions * (readout.shape[1] - 1))
    nodes[np.abs(nodes - centre).argmin()] = centre
    return readout[:, nodes.astype(int)]


def _spanning_nodes(points: Array, scales: Array) -> Array:
    """Pick nodes [field, node] among points [field, point], each as far as possible from the earlier nodes.

    In that distance, each field counts by its scale [field].
    """
    subset = points[:, every_nth(points.shape[1], 4096)]
    candidates = np.hstack([subset, points[:, points.argmin(1)], points[:, points.argmax(1)]])
    scaled = candidates * scales[:, None]
    to_nearest_node = np.full(candidates.shape[1], np.inf)
    chosen = [candidates.shape[1] - 1]
    for _ in range(N_NODES - 1):
        to_last_node = ((scaled - scaled[:, chosen[-1:]]) ** 2).sum(0)
        to_nearest_node = np.minimum(to_nearest_node, to_last_node)
        chosen.append(int(to_nearest_node.argmax()))
    return candidates[:, chosen].astype(float)


def _mixed_factors(mixing: Array, nodes: Array, points: Array) -> Array:
    """Return mixing [term, node] times the exact factor between nodes [field, node] and points [field, point]."""
    mixing = mixing.astype(np.complex64)
    rates = (-2 * np.pi * nodes.T).astype(np.float32)
    mixed = np.empty((len(mixing), points.shape[1]), np.complex64)

    def fill(first: int) -> None:
        batch = slice(first, first + BATCH)
        mixed[:, batch] = mixing @ phasor(np.dot(rates, points[:, batch]))

    parallel(fill, range(0, points.shape[1], BATCH))
    return mixed
