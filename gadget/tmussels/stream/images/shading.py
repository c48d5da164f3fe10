"""Bias-field correction: estimates the coils' fall-off from an image alone, and divides it out.

Anatomy changes the logarithm of the brightness in steps, and the coils change it smoothly. So a polynomial is fitted
to the slopes between neighbouring pixels, with a robust (Cauchy) loss that steps hardly move.

That raises the noise where it raises the signal, and also flattens slow changes that belong to the body.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.legendre import legvander

from tmussels.engine.results import Result
from tmussels.mrd.messages import Array
from tmussels.stream.binning.raw_frame import RawFrame
from tmussels.stream.preprocess.slice_position import same_plane

DEGREE = 4  # of the polynomial
MAX_CELLS = {2: 64, 3: 32}  # along each axis of the coarse image that is fitted, in 2D and in 3D
BODY_THRESHOLD = 0.08  # of the peak; dimmer cells are background
EDGE_SCALE = 0.05  # a slope's misfit, in the logarithm, beyond which it counts as an edge
RIDGE = 0.1  # keeps the few slopes of a coarse image from bending the fit
MAX_LOG_GAIN = np.log(4)  # limits both gain and loss
N_ITERATIONS = 12  # of reweighted least squares
MIN_SLOPES = 10  # for each coefficient

Outcome = tuple[Result, str]  # a slice's result, and its failure message or ""


@dataclass(frozen=True)
class BiasField:
    """The smooth intensity variation of one slice or volume."""

    coefficients: Array  # [degree along z, y, x] of Legendre polynomials: the logarithm of the fall-off
    span: tuple[float, float]  # the logarithm's range within the body, to which it is clipped outside

    def gain(self, shape: tuple[int, ...], z: int) -> Array:
        """Return the correcting gain [y, x] for slice `z` of a volume of `shape` (z, y, x)."""
        along_z, along_y, along_x = (_legendre(np.arange(count), count) for count in shape)
        field = along_y @ np.tensordot(along_z[z], self.coefficients, 1) @ along_x.T
        return np.exp(-field.clip(*self.span)).astype(np.float32)


def find_shading(slices: list[Array]) -> BiasField | None:
    """Fit the bias field of slices [y, x], scaled to keep the body's median brightness. None if too little shows."""
    shape = (len(slices), *slices[0].shape)
    max_cells = MAX_CELLS[2 if len(slices) == 1 else 3]
    cell_size = [-(-count // max_cells) for count in shape]  # pixels along z, y and x
    cells = np.array([_block_means(np.abs(pixels), cell_size[1:]) for pixels in slices])
    cells = _block_means(cells, cell_size[:1])
    # The darkest cells show the noise, unless the body fills the field of view.
    noise_level = min(2 * np.quantile(cells, 0.05), 0.3 * cells.max())
    body = cells > max(BODY_THRESHOLD * np.quantile(cells, 0.995), noise_level)

    orders = _polynomial_orders(len(cells))
    basis = _basis(orders, cell_size, cells.shape, shape)
    basis_slopes = _slopes_within(body, basis)
    slopes = _slopes_within(body, np.log(cells + 1e-30))
    if len(slopes) < MIN_SLOPES * basis_slopes.shape[1]:
        return None
    fitted = _robust_fit(basis_slopes, slopes)

    log_field = basis[body] @ fitted
    median = np.median(log_field)
    coefficients = np.zeros((DEGREE + 1,) * 3)
    coefficients[tuple(orders)] = fitted
    coefficients[0, 0, 0] = -median
    low, high = np.clip([log_field.min() - median, log_field.max() - median], -MAX_LOG_GAIN, MAX_LOG_GAIN)
    return BiasField(coefficients, (low, high))


def _polynomial_orders(n_cells_z: int) -> Array:
    """Return the degrees [(z, y, x), term] of all terms but the constant. A thin slab gets a lower degree along z."""
    orders = np.indices((DEGREE + 1,) * 3).reshape(3, -1)[:, 1:]
    return orders[:, (orders.sum(0) <= DEGREE) & (orders[0] <= (n_cells_z - 1) // 3)]


def _basis(orders: Array, cell_size: list[int], n_cells: tuple[int, ...], n_pixels: tuple[int, ...]) -> Array:
    """Return the polynomial terms [z, y, x, term] at the centres of the cells."""
    factors = []
    for axis, size in enumerate(cell_size):
        centres = size * np.arange(n_cells[axis]) + (size - 1) / 2
        factors.append(_legendre(centres, n_pixels[axis])[:, orders[axis]])
    along_z, along_y, along_x = factors
    return along_z[:, None, None] * along_y[:, None] * along_x


def _slopes_within(body: Array, values: Array) -> Array:
    """Return the differences [pair, ...] of values [z, y, x, ...] between neighbouring cells inside `body`."""
    slopes = []
    for axis in range(3):
        both_inside = np.delete(body, 0, axis) & np.delete(body, -1, axis)
        slopes.append(np.diff(values, axis=axis)[both_inside])
    return np.concatenate(slopes)


def _robust_fit(regressors: Array, slopes: Array) -> Array:
    """Fit slopes [pair] with regressors [pair, term], weighting a residual r by 1 / (1 + (r / EDGE_SCALE)²)."""
    fitted = np.zeros(regressors.shape[1])
    for _ in range(N_ITERATIONS):
        residual = slopes - regressors @ fitted
        weighted = regressors.T / (1 + (residual / EDGE_SCALE) ** 2)
        fitted = np.linalg.solve(weighted @ regressors + RIDGE * np.eye(len(fitted)), weighted @ slopes)
    return fitted


class BiasFieldCorrector:
    """Applies one bias field to all frames and echoes of a slice or volume, so that their ratios are kept."""

    def __init__(self) -> None:
        self._known: dict[tuple[int, int], tuple[bytes, BiasField]] = {}  # a plane and its field, by encoding and slice

    def evened(self, raw: RawFrame, n_slices: int, outcomes: Iterable[Outcome]) -> Iterator[Outcome]:
        """Yield the frame's slices without the bias field, which is fitted for a new slice or a moved plane."""
        key = (raw.key.encoding, raw.key.slice)
        plane = raw.held.readouts[0].plane
        known_plane, field = self._known.get(key, (plane, None))
        if field is None or not same_plane(known_plane, plane, any_turn=raw.traj is None):
            outcomes = list(outcomes)
            field = find_shading([result.image for result, _ in outcomes])
            if field is not None:
                self._known[key] = (plane, field)
        for z, (result, failure) in enumerate(outcomes):
            gain = 1 if field is None else field.gain((n_slices, *result.image.shape), z)
            uncorrected = None if result.uncorrected is None else result.uncorrected * gain
            yield replace(result, image=result.image * gain, uncorrected=uncorrected), failure


def _legendre(pixels: Array, count: int) -> Array:
    """Return the Legendre polynomials [pixel, degree] at the given positions along an axis of `count` pixels."""
    return legvander((2 * pixels + 1) / count - 1, DEGREE)


def _block_means(values: Array, steps: list[int]) -> Array:
    """Average over blocks of `steps` values along the first axes. Values beyond the last whole block are dropped."""
    for axis, step in enumerate(steps):
        blocks = np.moveaxis(values, axis, 0)[: values.shape[axis] // step * step]
        values = np.moveaxis(blocks.reshape(-1, step, *blocks.shape[1:]).mean(1, float), 0, axis)
    return values
