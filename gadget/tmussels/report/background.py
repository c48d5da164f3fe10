"""The background-to-object ratio, which streaks and ghosts raise."""

import numpy as np

from tmussels.recon.frames import Array

BRIGHT = 0.15  # share of the 99th percentile above which a pixel is tissue
MARGIN = 0.03  # gap between object and background, as a share of the image's side


def find_object(magnitude: Array) -> Array:
    """The pixels [y, x] that have tissue on both sides, along the row and along the column."""
    smooth = _box_mean(magnitude, 1)
    tissue = smooth > BRIGHT * np.percentile(smooth, 99)
    inside = np.ones_like(tissue)
    for axis in (0, 1):
        inside &= np.maximum.accumulate(tissue, axis) & np.flip(
            np.maximum.accumulate(np.flip(tissue, axis), axis), axis
        )
    return inside


def background_ratios(inside: Array, *magnitudes: Array) -> list[float | None]:
    """Mean background over mean object in each image [y, x]; None if there is too little of either."""
    background = _box_mean(inside, max(1, round(MARGIN * max(inside.shape)))) == 0
    if background.mean() < 0.02 or not inside.any():
        return [None] * len(magnitudes)
    means = [(float(image[background].mean()), float(image[inside].mean())) for image in magnitudes]
    return [outer / inner if inner else None for outer, inner in means]


def _box_mean(image: Array, radius: int) -> Array:
    side = 2 * radius + 1
    sums = np.pad(image, (radius + 1, radius), mode="edge").cumsum(0, float).cumsum(1)
    return (sums[side:, side:] - sums[:-side, side:] - sums[side:, :-side] + sums[:-side, :-side]) / side**2
