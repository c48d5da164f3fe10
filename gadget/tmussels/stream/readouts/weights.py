"""Density weights for a reconstruction that does not iterate, and so needs them exact (Pipe and Menon, 1999)."""

import numpy as np

from tmussels.engine.operators.dcf import density_weights
from tmussels.engine.operators.fourier import Planned
from tmussels.engine.operators.grid import Grid, fast_length
from tmussels.mrd.messages import Array

# The kernel is a Gaussian, whose transform has this standard deviation in fields of view. A narrower kernel
# amplifies the streaks of few spokes, and a wider one misses the gaps that delays leave near the centre.
_SIGMA = 0.35
_SIDE = 6 * _SIGMA
_MARGIN = 2  # cycles beyond the trajectory, so that the kernel does not wrap
_ROUNDS = 6
_LEAST_DENSITY = 0.05  # where the transforms' own error could outweigh it


def gridding_weights(k: Array) -> Array:
    """The area [readout, sample] that each sample stands for; k [readout, sample, 2] is in cycles per FOV."""
    count = fast_length(int(np.ceil(2 * _SIDE * (np.abs(k).max() + _MARGIN))))
    canvas = Grid((count, count), (_SIDE, _SIDE))
    window = (np.exp(-np.sum(canvas.positions() ** 2, 0) / (2 * _SIGMA**2)) * canvas.pixel.prod()).astype(np.float32)
    plan, weights = Planned(k.reshape(-1, 2), canvas), density_weights(k).ravel()
    for _ in range(_ROUNDS):
        density = plan.forward(window * plan.adjoint(weights.astype(np.complex64))).real
        weights = weights / np.maximum(density, _LEAST_DENSITY)
    return weights.reshape(k.shape[:2])
