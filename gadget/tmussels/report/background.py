"""Measures an image's background-to-object ratio, which streaks and ghosts raise."""

import numpy as np
from scipy import ndimage

from tmussels.engine.data import Array

TISSUE_THRESHOLD = 0.15  # share of the 99th percentile above which a pixel is tissue
MARGIN = 0.03  # gap between object and background, as a share of the image's side
MIN_BACKGROUND = 0.02  # share of the image; a smaller background gives no ratio


def find_object(magnitude: Array) -> Array:
    """Return the mask [y, x] of the pixels that have tissue on both sides, along the row and along the column."""
    smooth = ndimage.uniform_filter(magnitude, 3)
    bright = smooth > TISSUE_THRESHOLD * np.percentile(smooth, 99)
    tissue = ndimage.grey_closing(bright, _filter_size(magnitude))  # bridges dark bands
    inside = np.ones_like(tissue)
    for axis in (0, 1):
        n_so_far = tissue.cumsum(axis, np.int16)
        n_in_line = n_so_far.take([-1], axis)
        inside &= tissue | ((n_so_far > 0) & (n_so_far < n_in_line))
    return inside


def background_ratios(inside: Array, *magnitudes: Array) -> list[float | None]:
    """Return the mean background over the mean object of each image [y, x], or None if either is too small."""
    background = ~ndimage.maximum_filter(inside, _filter_size(inside))
    if background.mean() < MIN_BACKGROUND or not inside.any():
        return [None] * len(magnitudes)
    ratios = []
    for image in magnitudes:
        object_mean = float(image[inside].mean())
        background_mean = float(image[background].mean())
        ratios.append(background_mean / object_mean if object_mean else None)
    return ratios


def _filter_size(image: Array) -> int:
    """Return the side, in pixels, of a filter that extends MARGIN to either side."""
    return 2 * max(1, round(MARGIN * max(image.shape))) + 1
