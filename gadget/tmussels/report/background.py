"""The background-to-object ratio, which streaks and ghosts raise."""

import numpy as np
from scipy import ndimage

from tmussels.engine.data import Array

BRIGHT = 0.15  # share of the 99th percentile above which a pixel is tissue
MARGIN = 0.03  # gap between object and background, as a share of the image's side


def find_object(magnitude: Array) -> Array:
    """The pixels [y, x] that have tissue on both sides, along the row and along the column."""
    smooth = ndimage.uniform_filter(magnitude, 3)
    tissue = ndimage.grey_closing(smooth > BRIGHT * np.percentile(smooth, 99), _margin(magnitude))  # bridges dark bands
    inside = np.ones_like(tissue)
    for axis in (0, 1):
        passed = tissue.cumsum(axis, np.int16)
        inside &= tissue | ((passed > 0) & (passed < passed.take([-1], axis)))
    return inside


def background_ratios(inside: Array, *magnitudes: Array) -> list[float | None]:
    """Mean background over mean object in each image [y, x]; None if there is too little of either."""
    background = ~ndimage.maximum_filter(inside, _margin(inside))
    if background.mean() < 0.02 or not inside.any():
        return [None] * len(magnitudes)
    means = [(float(image[background].mean()), float(image[inside].mean())) for image in magnitudes]
    return [outer / inner if inner else None for outer, inner in means]


def _margin(image: Array) -> int:
    """The side of a filter that reaches MARGIN to either side."""
    return 2 * max(1, round(MARGIN * max(image.shape))) + 1
