"""T-MUSSELS (Mani, Magnotta and Jacob, arXiv:1802.01012) on the middle of k-space, for any trajectory.

Readouts that share an error form a segment, and each segment has its own image. The images differ by smooth
phases, so their block-Hankel matrix has low rank. Solving for them under that penalty gives the phases.
"""

from dataclasses import dataclass, replace

import numpy as np

from tmussels.engine.algorithms.sense import conjugate_gradients, sense
from tmussels.engine.data import Array
from tmussels.engine.estimators.mussels import hankel
from tmussels.engine.estimators.mussels.hankel import inverses, per_pixel
from tmussels.engine.operators import fourier
from tmussels.engine.operators.encoding import Encoding, WeightedData
from tmussels.engine.operators.grid import Grid
from tmussels.engine.operators.phase_maps import PhaseMaps
from tmussels.engine.results import Diagnostics, Segments
from tmussels.parallel import parallel

EXPONENTS = {"nonconvex": 2.0, "nuclear": 0.5}
FIRST_EPSILON, LAST_EPSILON = 0.05, 1e-3


@dataclass(frozen=True)
class LowRank:
    phases: PhaseMaps  # one unit-modulus map per segment
    singular_values: Array  # of the block-Hankel matrix, over the largest

    def on(self, grid: Grid) -> "LowRank":
        maps = fourier.phasor(np.angle(self.phases.on(grid)))
        return replace(self, phases=PhaseMaps(self.phases.mixing, maps, grid))

    def levelled(self, importance: Array) -> "LowRank":
        """With the common phase that leaves the maps nearest to planes, weighted by importance [y, x].

        The segments' mean passes through zero where their phases differ much, and maps that are counted from it jump.
        """
        maps, grid = self.phases.maps, self.phases.grid
        offsets, shifts = PhaseMaps(np.eye(len(maps)), maps * maps[0].conj(), grid).rigid_part(importance)
        offsets -= np.angle(fourier.phasor(offsets).sum())
        planes = offsets[:, None, None] - 2 * np.pi * np.tensordot(shifts - shifts.mean(0), grid.positions(), 1)
        common = np.angle((maps * fourier.phasor(-planes)).sum(0))
        return replace(self, phases=replace(self.phases, maps=maps * fourier.phasor(-common)))

    def described(self, diagnostics: Diagnostics, segments: Array, fov: Grid) -> Diagnostics:
        """`diagnostics` with the readouts' segments [readout] and their phases."""
        maps = np.angle(self.phases.on(Grid((32, 32), fov.extent)))
        return replace(diagnostics, segments=Segments(segments, maps, self.singular_values))


def segment_phases(
    readouts: WeightedData, maps: Array, start: PhaseMaps, taps: int, penalty: str, rounds: int, steps: int = 5
) -> LowRank:
    """Improve the segments' phases in `start`, given coil maps [coil, y, x] on the same canvas."""
    grid, count = start.grid, len(start.maps)
    inner = readouts.inner(grid, 0.96)
    # From zero, the penalty would keep each segment's image inside its own wedge of k-space.
    images = start.maps * sense(Encoding(inner.k, inner.weights, grid, start), inner.samples, maps)
    encoding = Encoding(inner.k, inner.evenly_weighted().weights, grid, start)
    conjugate, batches = maps.conj(), encoding.batches(len(maps))
    target = (conjugate * encoding.adjoint_terms(inner.samples)).sum(1)
    encoding.prepare()

    def data_term(segment_images: Array) -> Array:
        def through(coils: slice) -> Array:
            return (conjugate[coils] * encoding.normal_terms(maps[coils] * segment_images[:, None])).sum(1)

        return np.asarray(sum(parallel(through, batches)))

    def reweighted(current: Array, epsilon: float) -> Array:
        weights = hankel.weights(current, taps, epsilon, EXPONENTS[penalty])[0]
        inverse = inverses(weights + np.eye(count, dtype=np.float32)[..., None, None] * np.float32(0.7 / count))
        return conjugate_gradients(
            lambda x: data_term(x) + per_pixel(weights, x), target, steps, current, lambda x: per_pixel(inverse, x)
        )[0]

    for epsilon in np.maximum(np.geomspace(FIRST_EPSILON, LAST_EPSILON**2 / FIRST_EPSILON, rounds), LAST_EPSILON):
        images = reweighted(images, float(epsilon))
    weights, singular_values = hankel.weights(images, taps, LAST_EPSILON, EXPONENTS["nonconvex"])
    # The mixture of segments that costs nothing.
    free = np.linalg.eigh(weights.transpose(2, 3, 0, 1))[1][..., 0].transpose(2, 0, 1)
    # A phase common to all segments belongs to the image. Keep the one that the start had.
    common = (free * start.maps.conj()).sum(0)
    return LowRank(PhaseMaps(start.mixing, fourier.phasor(np.angle(free * common.conj())), grid), singular_values)
