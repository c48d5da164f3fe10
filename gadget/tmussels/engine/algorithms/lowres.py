"""Coarse images of each coil, which need no coil maps."""

import numpy as np

from tmussels.engine.algorithms.sense import Operator, conjugate_gradients, unchanged
from tmussels.engine.data import Array
from tmussels.engine.operators.encoding import Encoding


def cosine_window(radius: Array, kmax: float) -> Array:
    """Falls from 1 at the centre of k-space to 0 at `kmax`, and stays 0 beyond."""
    return np.cos(np.pi / 2 * np.minimum(radius / kmax, 1))


def solve_coil_images(
    encoding: Encoding, samples: Array, steps: int, ridge: Array | float = 0.0, precondition: Operator = unchanged
) -> Array:
    """Images x [coil, *shape] that minimise |A x - samples|^2 + ridge |x|^2, for samples [coil, readout, sample]."""

    def normal(images: Array) -> Array:
        return encoding.normal(images) + ridge * images

    return conjugate_gradients(normal, encoding.adjoint(samples), steps, None, precondition)[0]
