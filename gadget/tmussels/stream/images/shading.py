"""The coils' fall-off, found from an image alone and taken out.

Anatomy changes the logarithm of the brightness in steps, and the coils change it smoothly. So a polynomial is fitted
to the slopes between neighbouring pixels, by a norm that steps hardly move.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.legendre import legvander

from tmussels.engine.results import Result
from tmussels.mrd.messages import Array
from tmussels.stream.binning.raw_frame import RawFrame
from tmussels.stream.preprocess.slice_position import same_plane

DEGREE = 4
CELLS = {2: 64, 3: 32}  # at most, along each axis of the fit
FAINTEST = 0.08  # of the peak, that counts as the body
FLAT = 0.05  # a slope's misfit, in the logarithm, beyond which it counts as an edge
RIDGE = 0.1  # keeps the few slopes of a coarse image from bending the fit
STRONGEST = np.log(4)  # gain or loss

Outcome = tuple[Result, str]


@dataclass(frozen=True)
class Shading:
    coefficients: Array  # [degree along z, y, x] of Legendre polynomials: the logarithm of the fall-off
    span: tuple[float, float]  # its range within the body, to which it is held outside

    def gain(self, shape: tuple[int, ...], z: int) -> Array:
        """[y, x] for slice `z` of images [z, y, x] of that shape."""
        along_z, along_y, along_x = (_polynomials(np.arange(count), count) for count in shape)
        field = along_y @ np.tensordot(along_z[z], self.coefficients, 1) @ along_x.T
        return np.exp(-field.clip(*self.span)).astype(np.float32)


def find_shading(slices: list[Array]) -> Shading | None:
    """Of slices [y, x], so that the body's typical brightness stays. None if too little of a body shows."""
    shape = (len(slices), *slices[0].shape)
    steps = [-(-count // CELLS[2 if shape[0] == 1 else 3]) for count in shape]
    cells = np.array([_means(np.abs(pixels), steps[1:]) for pixels in slices])
    cells = _means(cells, steps[:1])
    # The darkest cells show the noise, unless the body fills the view.
    body = cells > max(FAINTEST * np.quantile(cells, 0.995), min(2 * np.quantile(cells, 0.05), 0.3 * cells.max()))
    orders = np.indices((DEGREE + 1,) * 3).reshape(3, -1)[:, 1:]
    orders = orders[:, (orders.sum(0) <= DEGREE) & (orders[0] <= (cells.shape[0] - 1) // 3)]
    z, y, x = (
        _polynomials(step * np.arange(n) + (step - 1) / 2, count)[:, own]
        for step, n, count, own in zip(steps, cells.shape, shape, orders, strict=True)
    )
    terms, levels = z[:, None, None] * y[:, None] * x, np.log(cells + 1e-30)
    pairs = [np.delete(body, 0, axis) & np.delete(body, -1, axis) for axis in range(3)]
    causes, slopes = (
        np.concatenate([np.diff(values, axis=axis)[both] for axis, both in enumerate(pairs)])
        for values in (terms, levels)
    )
    if len(slopes) < 10 * causes.shape[1]:
        return None
    found = np.zeros(causes.shape[1])
    for _ in range(12):
        weighted = causes.T / (1 + ((slopes - causes @ found) / FLAT) ** 2)
        found = np.linalg.solve(weighted @ causes + RIDGE * np.eye(len(found)), weighted @ slopes)
    field, coefficients = terms[body] @ found, np.zeros((DEGREE + 1,) * 3)
    coefficients[tuple(orders)], coefficients[0, 0, 0] = found, -np.median(field)
    low, high = np.clip([field.min(), field.max()] - np.median(field), -STRONGEST, STRONGEST)
    return Shading(coefficients, (low, high))


class Evener:
    """One gain for each slice or volume, shared by its frames and echoes so that their ratios stay."""

    def __init__(self) -> None:
        self._known: dict[tuple[int, int], tuple[bytes, Shading]] = {}

    def evened(self, raw: RawFrame, n_slices: int, outcomes: Iterable[Outcome]) -> Iterator[Outcome]:
        key, plane = (raw.key.encoding, raw.key.slice), raw.held.readouts[0].plane
        earlier, shading = self._known.get(key, (plane, None))
        if shading is None or not same_plane(earlier, plane, any_turn=raw.traj is None):
            outcomes = list(outcomes)
            if shading := find_shading([result.image for result, _ in outcomes]):
                self._known[key] = plane, shading
        for z, (result, failure) in enumerate(outcomes):
            gain = shading.gain((n_slices, *result.image.shape), z) if shading else 1
            plain = None if result.uncorrected is None else result.uncorrected * gain
            yield replace(result, image=result.image * gain, uncorrected=plain), failure


def _polynomials(pixels: Array, count: int) -> Array:
    """[pixel, degree] along an axis of `count` pixels."""
    return legvander((2 * pixels + 1) / count - 1, DEGREE)


def _means(values: Array, steps: list[int]) -> Array:
    """Over blocks of so many values along the first axes."""
    for axis, step in enumerate(steps):
        blocks = np.moveaxis(values, axis, 0)[: values.shape[axis] // step * step]
        values = np.moveaxis(blocks.reshape(-1, step, *blocks.shape[1:]).mean(1, float), 0, axis)
    return values
