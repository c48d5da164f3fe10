"""Bases of smooth maps: polynomials, the eigenfunctions of a Gaussian process, and cosines."""

from collections.abc import Iterable
from functools import cache, reduce

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.operators.grid import Grid, along_each_axis

N_GAUSSIAN_SHAPES = 32  # eigenfunctions of the Gaussian process that are kept
CORRELATION_LENGTH = 0.32  # the prior's correlation length, as a share of the grid's side
DECAY_POWER = 2.0  # the prior's standard deviation falls with this power of a cosine's order


def polynomials(x: Array, y: Array, powers: Iterable[tuple[int, int]]) -> Array:
    """Return the terms x^i y^j [term, ...] at positions in fields of view, scaled to be 1 at the edge."""
    return np.array([(2 * x) ** i * (2 * y) ** j for i, j in powers])


@cache
def gaussian_process_basis(grid: Grid) -> Array:
    """Return maps [shape, y, x] whose sum under unit Gaussian coefficients is smooth, with a variance near 1.

    The covariance is separable, so each map is a product of eigenfunctions along y and x. The eigenfunctions are found
    on fixed nodes, and are extended to the pixels through the covariance.
    """
    nodes = np.linspace(-0.5, 0.5, 65)
    values, vectors = np.linalg.eigh(_covariance(nodes, nodes))
    values = values[:-10:-1]  # the nine largest, in falling order
    vectors = vectors[:, :-10:-1]

    def eigenfunctions(axis: int) -> Array:
        positions = grid.axis(axis) / grid.extent[axis]
        return (_covariance(positions, nodes) @ vectors / values**0.5).T

    variances = np.outer(values, values).ravel()
    strongest = np.argsort(-variances, kind="stable")[:N_GAUSSIAN_SHAPES]
    y_orders, x_orders = np.divmod(strongest, len(values))
    along_y = eigenfunctions(0)[y_orders, :, None]
    along_x = eigenfunctions(1)[x_orders, None]
    return (along_y * along_x).astype(np.float32)


def _covariance(first: Array, second: Array) -> Array:
    """Return the squared-exponential covariance [first, second] between positions along one axis."""
    return np.exp(-0.5 * (np.subtract.outer(first, second) / CORRELATION_LENGTH) ** 2)


class CosineBasis:
    """Products of `count` cosines along each axis of a grid, with a Gaussian prior that favours the slow ones."""

    def __init__(self, grid: Grid, count: int) -> None:
        orders = np.arange(count)
        self._shape = (count,) * len(grid.shape)
        self._cosines = []  # for each axis, [pixel, order]
        self._products = []  # for each axis, [pair of orders, pixel]
        for n_pixels in grid.shape:
            cosines = np.cos(np.pi * np.outer(np.arange(n_pixels) + 0.5, orders) / n_pixels).astype(np.float32)
            products = cosines[:, :, None] * cosines[:, None]
            self._cosines.append(cosines)
            self._products.append(products.reshape(n_pixels, -1).T)
        along_axes = [(orders * max(grid.extent) / side) ** 2 for side in grid.extent]
        squared_frequencies = reduce(np.add.outer, along_axes).ravel()
        self._penalty = (1 + squared_frequencies) ** DECAY_POWER * (squared_frequencies > 0)

    def fit(self, weights: Array, weighted: Array, spread: float) -> tuple[Array, float]:
        """Fit a map [*shape] to the values `weighted / weights`, where `weights` [*shape] are inverse variances.

        `spread` is the prior's standard deviation for the slowest cosines. Returns the map, and the standard deviation
        that the data favour (MacKay, Neural Comput 1992).
        """
        n_axes = len(self._shape)
        size = len(self._penalty)
        normal = along_each_axis(self._products, weights).reshape(self._shape * 2).astype(float)
        row_axes = range(0, 2 * n_axes, 2)
        column_axes = range(1, 2 * n_axes, 2)
        normal = normal.transpose(*row_axes, *column_axes).reshape(size, size)

        precision = self._penalty / spread**2 + 1e-6
        covariance = np.linalg.inv(normal + np.diag(precision))
        projections = along_each_axis([cosines.T for cosines in self._cosines], weighted).ravel()
        coefficients = covariance @ projections
        fitted = along_each_axis(self._cosines, coefficients.reshape(self._shape).astype(np.float32))

        n_determined = float(np.sum(1 - (precision * covariance.diagonal())[1:]))
        favoured_spread = np.sqrt(self._penalty @ coefficients**2 / max(n_determined, 1e-3))
        return fitted, float(favoured_spread) + 1e-3
