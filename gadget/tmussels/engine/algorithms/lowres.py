"""Coarse images of each coil, which need no coil maps."""

import numpy as np

from tmussels.engine.algorithms.sense import Operator, conjugate_gradients, unchanged
from tmussels.engine.data import Array
from tmussels.engine.operators.encoding import Encoding


def cosine_window(radius: Array, kmax: float) -> Array:
    """Return a window over |k| that falls from 1 at the centre of k-space to 0 at `kmax`, and stays 0 beyond."""
    return np.cos(np.pi / 2 * np.minimum(radius / kmax, 1))


def solve_coil_images(
    encoding: Encoding, samples: Array, steps: int, ridge: Array | float = 0.0, precondition: Operator = unchanged
) -> Array:
    """Return images x [coil, *shape] that minimise |A x - samples|^2 + ridge |x|^2.

    The samples are [coil, readout, sample]. The solver takes at most `steps` of conjugate gradients.
    """

    def normal(images: Array) -> Array:
        return encoding.normal(images) + ridge * images

    images, _ = conjugate_gradients(normal, encoding.adjoint(samples), steps, precondition=precondition)
    return images
