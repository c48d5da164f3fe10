"""What a fitted GIRF does to evidence that it was not fitted to: the roughness of another coil's image."""

import numpy as np

from tmussels.engine.acquired import Array
from tmussels.engine.errors.girf.fitted import FittedGirf
from tmussels.engine.errors.girf.sharpness import TILES, Sharpness
from tmussels.engine.errors.girf.window import Window
from tmussels.engine.operators.canvas import tile_sums
from tmussels.threads import parallel

FLOOR = 0.25  # of `Sharpness`
# Times the misfit. An image that leaves the samples unexplained is smooth for that reason alone. A right guess at an
# inward spiral raises it up to eightfold at first.
ASTRAY = 16.0
STEPS = (14, 6, 14)  # of conjugate gradients: what one image lacked of being solved would count as a gain


def smoothing(window: Window, start: FittedGirf, fitted: FittedGirf) -> Array:
    """By how much the logarithm of the roughness falls in each tile of the image, [tile]."""

    def cost_at(placed: tuple[Array, Array, Array]) -> tuple[Sharpness, float]:
        misfit = (cost := Sharpness(window.canvas, FLOOR, window.effort)).place(*placed, STEPS)
        return cost, float(misfit @ misfit)

    costs, misfits = zip(*parallel(cost_at, [window.held(start), window.under(fitted)]), strict=True)
    before, after = (cost.roughness() for cost in costs)
    floors, n_axes = np.minimum(costs[0].floors(before), costs[1].floors(after)), len(window.canvas.shape)
    gains = np.log((before + floors) / (after + floors)).sum(0)
    if misfits[1] > ASTRAY * misfits[0]:
        gains = -np.abs(gains)
    return tile_sums(gains, n_axes, TILES[n_axes]) / tile_sums(np.ones_like(gains), n_axes, TILES[n_axes])
