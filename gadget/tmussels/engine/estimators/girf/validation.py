"""What a fitted GIRF does to evidence that it was not fitted to: the roughness of another coil's image."""

from dataclasses import dataclass, replace

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.estimators.girf.fitted import FittedGirf
from tmussels.engine.estimators.girf.sparsity import TILES, Sharpness
from tmussels.engine.estimators.girf.window import Window
from tmussels.engine.operators.grid import tile_sums
from tmussels.parallel import parallel

FLOOR = 0.25  # of `Sharpness`
# Times the misfit. An image that leaves the samples unexplained is smooth for that reason alone. A right guess at an
# inward spiral raises it up to eightfold at first.
ASTRAY = 16.0
STEPS = (14, 6, 14)  # of conjugate gradients: what one image lacked of being solved would count as a gain


@dataclass(frozen=True)
class Trial:
    """The image under one GIRF."""

    roughness: Array  # these two as in `Sharpness`
    floors: Array
    misfit: float


class Validation:
    """Images of a window under several GIRFs, all held in place where `start` puts them. Each is solved once."""

    def __init__(self, window: Window, start: FittedGirf) -> None:
        self._window, self._start, self._trials = window, start, dict[tuple[bytes, float], Trial]()
        window.held(start)

    def start(self, decay: float = 0.0) -> FittedGirf:
        return replace(self._start, decay=decay)

    def trial(self, girf: FittedGirf) -> Trial:
        if (key := (girf.strengths.tobytes(), girf.decay)) not in self._trials:
            cost = Sharpness(self._window.grid, FLOOR, self._window.effort)
            misfit = cost.place(*self._window.under(girf), STEPS)
            self._trials[key] = Trial(roughness := cost.roughness(), cost.floors(roughness), float(misfit @ misfit))
        return self._trials[key]

    def smoothing(self, old: FittedGirf, new: FittedGirf) -> Array:
        """By how much the logarithm of the roughness falls in each tile of the image, [tile]."""
        before, after = parallel(self.trial, [old, new])
        floors, n_axes = np.minimum(before.floors, after.floors), len(self._window.grid.shape)
        gains = np.log((before.roughness + floors) / (after.roughness + floors)).sum(0)
        if after.misfit > ASTRAY * before.misfit:
            gains = -np.abs(gains)
        return tile_sums(gains, n_axes, TILES[n_axes]) / tile_sums(np.ones_like(gains), n_axes, TILES[n_axes])
