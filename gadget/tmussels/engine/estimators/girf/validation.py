"""What a fitted GIRF does to data that it was not fitted to: the roughness of another coil's image."""

from dataclasses import dataclass, replace

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.estimators.girf.fit_data import StageData
from tmussels.engine.estimators.girf.fitted import FittedGirf
from tmussels.engine.estimators.girf.sparsity import N_TILES, SparsityCost
from tmussels.engine.operators.grid import tile_sums
from tmussels.parallel import parallel

FLOOR = 0.25  # of `SparsityCost`
# An image that leaves the samples unexplained is smooth for that reason alone, so beyond this growth of the misfit no
# gain counts. A right guess at an inward spiral raises the misfit up to eightfold at first.
MAX_MISFIT_RATIO = 16.0
ITERATIONS = (14, 6, 14)  # of conjugate gradients. An image that has not converged would give the other a false gain
# What a false GIRF can gain over the true one, in the logarithm of the roughness.
ANATOMY_GAIN = 0.02  # from a body's own features
ALIASING_GAIN = 0.04  # from aliasing, for each Nyquist distance by which the readouts lie too far apart
SINGLE_IMAGE_GAIN = 0.1  # of a fit to one coil over a fit to all, since the held-out image is aliased as that coil's is


@dataclass(frozen=True)
class ImageRoughness:
    """The image under one GIRF, as `SparsityCost` measures it."""

    roughness: Array  # [2, *shape]
    floors: Array  # [2, 1, ...]
    misfit: float
    magnitude: Array  # [*shape], the image itself

    def gains_over(self, before: "ImageRoughness") -> Array:
        """By how much the logarithm of the roughness has fallen in each tile of the image, [tile]."""
        floors = np.minimum(before.floors, self.floors)
        gains = np.log((before.roughness + floors) / (self.roughness + floors)).sum(0)
        if self.misfit > MAX_MISFIT_RATIO * before.misfit:
            gains = -np.abs(gains)
        n_axes = gains.ndim
        n_pixels = tile_sums(np.ones_like(gains), n_axes, N_TILES[n_axes])
        return tile_sums(gains, n_axes, N_TILES[n_axes]) / n_pixels


class Validation:
    """Images of the same data under several GIRFs, all held where `start` puts them. Each image is solved once."""

    def __init__(self, data: StageData, start: FittedGirf) -> None:
        self._data = data
        self._start = start
        self._measured: dict[tuple[bytes, float], ImageRoughness] = {}
        data.hold(start)

    def start(self, decay: float = 0.0) -> FittedGirf:
        """The GIRF before the fit, with a decay rate per sample."""
        return replace(self._start, decay=decay)

    def measure(self, girf: FittedGirf) -> ImageRoughness:
        key = (girf.coefficients.tobytes(), girf.decay)
        if key not in self._measured:
            cost = SparsityCost(self._data.grid, FLOOR, self._data.effort)
            misfit = cost.solve(self._data.corrected(girf), ITERATIONS)
            roughness = cost.roughness()
            assert cost.image is not None
            floors = cost.floors(roughness)
            self._measured[key] = ImageRoughness(roughness, floors, float(misfit @ misfit), np.abs(cost.image))
        return self._measured[key]

    def change(self, old: FittedGirf, new: FittedGirf) -> float:
        """By how much the image changes from `old` to `new`, as a share of its norm."""
        before, after = (image.magnitude for image in parallel(self.measure, [old, new]))
        return float(np.linalg.norm(after - before) / (np.linalg.norm(after) + 1e-30))

    def gains(self, old: FittedGirf, new: FittedGirf) -> Array:
        """By how much the logarithm of the roughness falls from `old` to `new` in each tile of the image, [tile]."""
        before, after = parallel(self.measure, [old, new])
        gains = after.gains_over(before)
        if self._data.effort > 1:
            # The image fills a gap at the centre of k-space with whatever smooths it, on a wrong trajectory too. That
            # error then shows in the whole cost, and not in the roughness.
            gains += np.log(before.misfit / after.misfit)
        return gains
