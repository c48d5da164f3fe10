"""Rotations as Siemens and Pulseq store them."""

import numpy as np

from tmussels.mrd.messages import Array


def rotation_matrices(quaternions: Array) -> Array:
    """Return matrices [rotation, 3, 3] from unit quaternions [rotation, (w, x, y, z)].

    R = I + 2 w V + 2 V V, where V is the matrix of the cross product with (x, y, z).
    """
    cross = np.cross(np.eye(3), quaternions[:, None, 1:])
    return np.eye(3) + 2 * quaternions[:, :1, None] * cross + 2 * cross @ cross
