"""T2* decay along centre-out readouts. It spreads a haze as errors of the gradients do, and is fitted beside them."""

from collections.abc import Callable

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.estimators.girf.window import Window
from tmussels.engine.operators.grid import lengths

DEEPEST = 3.0  # e-foldings across a window; what lies beyond is noise
SMALL = 0.05  # the same, of a step that may be the last


def is_outward(k: Array) -> bool:
    """Of readouts k [readout, sample, axis]."""
    return bool(lengths(k[0]).argmin() < 0.1 * k.shape[1])


class Decay:
    """A rate for each sample, projected out of a Gauss-Newton step (Golub and Pereyra, SIAM J Numer Anal 1973)."""

    def __init__(self, window: Window, derive: Callable[[Array], Array], changes: Array, is_free: bool) -> None:
        """`derive` and `changes` are as in `Sharpness.jacobian`. A rate that is not free stays 0."""
        count, self._span = len(changes), 1.0
        if is_free:
            changes = np.concatenate([changes, np.zeros_like(changes[:1], np.complex64)])
            changes[-1, 0], self._span = 1j * window.times, float(np.ptp(window.times)) + 1  # an imaginary phase
        self.jacobian, self._slopes = np.split(derive(changes), [count])  # [direction, value] and [0 or 1, value]
        self._inverse = self._slopes / (np.sum(self._slopes**2) + np.float32(1e-30))
        self._mimicked = self._inverse @ self.jacobian.T
        for slope, shares in zip(self._slopes, self._mimicked, strict=True):
            self.jacobian -= np.outer(shares, slope)

    def split(self, rate: float, misfit: Array) -> tuple[Array, Callable[[Array], float]]:
        """What no rate explains of the misfit [value] at `rate`, and the best rate after a step [direction]."""
        alone = self._inverse @ misfit

        def follow(step: Array) -> float:
            return float(np.clip(rate + np.sum(alone - self._mimicked @ step), 0, DEEPEST / self._span))

        return misfit - alone @ self._slopes, follow

    def is_small(self, change: float) -> bool:
        return abs(change) * self._span < SMALL
