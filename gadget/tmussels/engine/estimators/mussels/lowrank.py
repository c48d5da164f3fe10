"""T-MUSSELS (Mani, Magnotta and Jacob, arXiv:1802.01012) on the middle of k-space, for any trajectory.

Readouts that share an error form a segment, and each segment has its own image. The images differ by smooth
phases, so their block-Hankel matrix has low rank. The solver finds the images under a penalty on that rank, and
then reads the phases from the null space. `segment_phases` lists the steps.
"""

from dataclasses import dataclass, replace

import numpy as np

from tmussels.engine.algorithms.sense import conjugate_gradients, sense
from tmussels.engine.data import Array
from tmussels.engine.estimators.mussels import hankel
from tmussels.engine.operators import fourier
from tmussels.engine.operators.encoding import Encoding, WeightedData
from tmussels.engine.operators.grid import Grid
from tmussels.engine.operators.phase_maps import PhaseMaps
from tmussels.engine.results import Diagnostics, Segments
from tmussels.parallel import parallel

EXPONENTS = {"nonconvex": 2.0, "nuclear": 0.5}  # of `hankel.weights`, for each value of the setting `penalty`
# Eigenvalues of the Gram matrix below epsilon, relative to the largest, count as the null space.
FIRST_EPSILON = 0.05
LAST_EPSILON = 1e-3


@dataclass(frozen=True)
class LowRank:
    """The result of a low-rank solve."""

    phases: PhaseMaps  # one map of modulus 1 for each segment
    singular_values: Array  # of the block-Hankel matrix, relative to the largest

    def on(self, grid: Grid) -> "LowRank":
        """The same phases, interpolated to another grid."""
        maps = fourier.phasor(np.angle(self.phases.on(grid)))
        return replace(self, phases=PhaseMaps(self.phases.mixing, maps, grid))

    def nearest_to_planes(self, importance: Array) -> "LowRank":
        """Choose the common phase so that each map is nearest to a plane, weighted by importance [y, x].

        The mean of the segments is a poor reference. The mean passes through zero where the segments' phases differ
        much, and maps that are measured from the mean jump there.
        """
        maps = self.phases.maps
        grid = self.phases.grid
        relative_to_first = PhaseMaps(np.eye(len(maps)), maps * maps[0].conj(), grid)
        offsets, shifts = relative_to_first.rigid_part(importance)
        offsets -= np.angle(fourier.phasor(offsets).sum())
        ramps = 2 * np.pi * np.tensordot(shifts - shifts.mean(0), grid.positions(), 1)
        planes = offsets[:, None, None] - ramps
        common_phase = np.angle((maps * fourier.phasor(-planes)).sum(0))
        return replace(self, phases=replace(self.phases, maps=maps * fourier.phasor(-common_phase)))

    def described(self, diagnostics: Diagnostics, segments: Array, fov: Grid) -> Diagnostics:
        """Add each readout's segment [readout], and small pictures of the segments' phases, to the report."""
        maps = np.angle(self.phases.on(Grid((32, 32), fov.extent)))
        return replace(diagnostics, segments=Segments(segments, maps, self.singular_values))


def segment_phases(
    data: WeightedData, maps: Array, start: PhaseMaps, taps: int, penalty: str, rounds: int, steps: int = 5
) -> LowRank:
    """Improve the segments' phase maps in `start`, given coil maps [coil, y, x] on the same grid.

    The annihilating filters have taps x taps coefficients, and `penalty` is a key of `EXPONENTS`. Each of the
    `rounds` computes new weights for the rank penalty, and then takes `steps` steps of conjugate gradients.
    """
    data = data.inner(start.grid, 0.96)
    images = _first_images(data, maps, start)
    data_term = _DataTerm(data, maps, start)
    for epsilon in _epsilon_schedule(rounds):
        weights, _ = hankel.weights(images, taps, float(epsilon), EXPONENTS[penalty])
        images = _solve_weighted(data_term, weights, images, steps)
    return _phases_from_null_space(images, start, taps)


class _DataTerm:
    """The normal equations of the sum over the segments j of |A_j I_j - y_j|^2."""

    def __init__(self, data: WeightedData, maps: Array, segments: PhaseMaps) -> None:
        self._encoding = Encoding(data.k, data.evenly_weighted().weights, segments.grid, segments)
        self._maps = maps
        self._conjugate_maps = maps.conj()
        self._coil_batches = self._encoding.batches(len(maps))
        # A_j^H y_j, [segment, y, x]
        self.right_hand_side = (self._conjugate_maps * self._encoding.adjoint_terms(data.samples)).sum(1)
        self._encoding.prepare()

    def normal(self, images: Array) -> Array:
        """Apply A_j^H A_j to each of the images [segment, y, x]."""

        def for_coils(coils: slice) -> Array:
            coil_images = self._maps[coils] * images[:, None]
            return (self._conjugate_maps[coils] * self._encoding.normal_terms(coil_images)).sum(1)

        return np.asarray(sum(parallel(for_coils, self._coil_batches)))


def _first_images(data: WeightedData, maps: Array, start: PhaseMaps) -> Array:
    """Images [segment, y, x] to start from: one SENSE image of all readouts, times each segment's phase map.

    If the images started from zero, the penalty would keep each segment's image inside its own wedge of k-space.
    """
    return start.maps * sense(Encoding(data.k, data.weights, start.grid, start), data.samples, maps)


def _epsilon_schedule(rounds: int) -> Array:
    """Epsilon [round] falls geometrically during the first half of the rounds, and then stays at `LAST_EPSILON`."""
    falling = np.geomspace(FIRST_EPSILON, LAST_EPSILON**2 / FIRST_EPSILON, rounds)
    return np.maximum(falling, LAST_EPSILON)


def _solve_weighted(data_term: _DataTerm, weights: Array, images: Array, steps: int) -> Array:
    """Improve images I [segment, y, x] towards the solution of (A^H A + W) I = A^H y, with the weights W fixed."""
    n_segments = len(images)
    # The preconditioner takes A^H A for a multiple of the identity, which leaves one small matrix in each pixel.
    identity = np.eye(n_segments, dtype=np.float32)[..., None, None]
    inverse = hankel.invert_per_pixel(weights + identity * np.float32(0.7 / n_segments))

    def normal(x: Array) -> Array:
        return data_term.normal(x) + hankel.multiply_per_pixel(weights, x)

    def precondition(x: Array) -> Array:
        return hankel.multiply_per_pixel(inverse, x)

    return conjugate_gradients(normal, data_term.right_hand_side, steps, images, precondition)[0]


def _phases_from_null_space(images: Array, start: PhaseMaps, taps: int) -> LowRank:
    """Read the phase maps from the filters that annihilate the spectra of images [segment, y, x].

    The penalty costs nothing for the true phases. So in each pixel the vector of the segments' phases is the
    eigenvector of W with the smallest eigenvalue.
    """
    weights, singular_values = hankel.weights(images, taps, LAST_EPSILON, EXPONENTS["nonconvex"])
    _, eigenvectors = np.linalg.eigh(weights.transpose(2, 3, 0, 1))
    null_vectors = eigenvectors[..., 0].transpose(2, 0, 1)  # [segment, y, x]
    # A phase that is common to all segments belongs to the image. Keep the common phase that the start had.
    common = (null_vectors * start.maps.conj()).sum(0)
    phase_maps = fourier.phasor(np.angle(null_vectors * common.conj()))
    return LowRank(PhaseMaps(start.mixing, phase_maps, start.grid), singular_values)
