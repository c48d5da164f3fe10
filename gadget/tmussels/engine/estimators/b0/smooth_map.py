"""Smooth maps as sums of cosines, fitted by weighted least squares under a prior whose width the data set."""

from functools import reduce

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.operators.grid import Grid, along_each_axis

FALL = 2.0  # the power of the order with which the prior's deviation falls


class Cosines:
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
