"""Bases of smooth maps: polynomials, the eigenfunctions of a Gaussian process, and cosines."""

from collections.abc import Iterable
from functools import cache, reduce

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.operators.grid import Grid, along_each_axis

N_GAUSSIAN_SHAPES = 32
SMOOTHNESS = 0.32  # the prior's correlation length, as a share of the canvas
FALL = 2.0  # the power of the order with which the prior's deviation falls


def polynomials(x: Array, y: Array, powers: Iterable[tuple[int, int]]) -> Array:
    """The terms x^i y^j [term, ...] at positions in fields of view, scaled to be 1 at the edge."""
    return np.array([(2 * x) ** i * (2 * y) ** j for i, j in powers])


@cache
def gaussian_process_basis(grid: Grid) -> Array:
    """Fields [shape, y, x] whose sum under unit Gaussian weights is smooth, with a variance near 1."""
    fine = np.linspace(-0.5, 0.5, 65)
    values, vectors = np.linalg.eigh(np.exp(-0.5 * (np.subtract.outer(fine, fine) / SMOOTHNESS) ** 2))
    values, vectors = values[:-10:-1], vectors[:, :-10:-1]
    along_y, along_x = (
        (np.exp(-0.5 * (np.subtract.outer(grid.axis(axis) / side, fine) / SMOOTHNESS) ** 2) @ vectors / values**0.5).T
        for axis, side in enumerate(grid.extent)
    )
    rows, columns = np.divmod(
        np.argsort(-np.outer(values, values).ravel(), kind="stable")[:N_GAUSSIAN_SHAPES], len(values)
    )
    return (along_y[rows, :, None] * along_x[columns, None]).astype(np.float32)


class CosineBasis:
    """`count` along each axis of a canvas."""

    def __init__(self, grid: Grid, count: int) -> None:
        orders = np.arange(count)
        self._shape = (count,) * len(grid.shape)
        self._waves = [np.cos(np.pi * np.outer(np.arange(n) + 0.5, orders) / n).astype(np.float32) for n in grid.shape]
        self._pairs = [(wave[:, :, None] * wave[:, None]).reshape(len(wave), -1).T for wave in self._waves]
        rates = reduce(np.add.outer, [(orders * max(grid.extent) / side) ** 2 for side in grid.extent]).ravel()
        self._stiffness = (1 + rates) ** FALL * (rates > 0)

    def fit(self, weights: Array, weighted: Array, spread: float) -> tuple[Array, float]:
        """The map [*shape] nearest to weighted / weights, where weights are inverse variances.

        `spread` is the prior's deviation for the slowest cosines. The one that the data favour comes back too
        (MacKay, Neural Comput 1992).
        """
        n_axes, size = len(self._shape), len(self._stiffness)
        normal = along_each_axis(self._pairs, weights).reshape(self._shape * 2).astype(float)
        normal = normal.transpose(*range(0, 2 * n_axes, 2), *range(1, 2 * n_axes, 2)).reshape(size, size)
        prior = self._stiffness / spread**2 + 1e-6
        covariance = np.linalg.inv(normal + np.diag(prior))
        strengths = covariance @ along_each_axis([wave.T for wave in self._waves], weighted).ravel()
        determined = float(np.sum(1 - (prior * covariance.diagonal())[1:]))
        favoured = np.sqrt(self._stiffness @ strengths**2 / max(determined, 1e-3))
        return along_each_axis(self._waves, strengths.reshape(self._shape).astype(np.float32)), float(favoured) + 1e-3
