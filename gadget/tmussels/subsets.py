"""A few readouts that stand for all, in whatever order the scan took them."""

import numpy as np
from numpy.typing import NDArray


def scattered(count: int, most: int) -> NDArray[np.intp]:
    """Rising indices of at most `most` of `count` readouts: the first, then one from each further equal stretch.

    An even stride can fall in step with the order of the readouts, and so see one partition or one latitude alone.
    """
    if count <= most:
        return np.arange(count)
    edges = np.arange(most + 1) * count // most
    shares = np.arange(most) ** 2 * np.sqrt(2) % 1  # without a period, and the same in every run
    offsets = (shares * np.diff(edges)).astype(np.intp)
    return edges[:-1] + offsets
