"""T2* decay along centre-out readouts. Decay spreads a haze as gradient errors do, so both are fitted together."""

from collections.abc import Callable

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.estimators.girf.fit_data import StageData
from tmussels.engine.estimators.girf.nuisance import project_out
from tmussels.engine.operators.grid import lengths

MAX_DECAY = 3.0  # e-foldings across a stage's samples. What lies beyond is noise
TRIAL_DECAY = 0.25  # e-foldings across the readout; a larger trial would overshoot a slight decay
LEAST_TRIAL_SHARE = 0.05  # of the GIRF's gain on the held-out coil. Where a decay rivals the GIRF, it is 0.1 or more
DECAY_TOLERANCE = 0.05  # e-foldings. A step that changes the decay by less may be the last


def is_outward(k: Array) -> bool:
    """Whether readouts k [readout, sample, axis] start at the centre of k-space."""
    return bool(lengths(k[0]).argmin() < 0.1 * k.shape[1])


class DecayProjection:
    """Projects a decay rate per sample out of a Gauss-Newton step.

    `jacobian_of` and `changes` are as in `SparsityCost.jacobian`. A rate that is not free stays 0. `jacobian`
    [direction, value] is the GIRF's Jacobian without the part that a change of the rate could mimic.
    """

    def __init__(self, data: StageData, jacobian_of: Callable[[Array], Array], changes: Array, is_free: bool) -> None:
        n_directions = len(changes)
        self._duration = 1.0  # in samples, of the part of the times that the fit sees
        self.max_rate = MAX_DECAY / data.nominal.shape[1]
        if is_free:
            changes = np.concatenate([changes, np.zeros_like(changes[:1], np.complex64)])
            changes[-1, 0] = 1j * data.times  # a decay is an imaginary phase
            self._duration = float(np.ptp(data.times)) + 1
        self.jacobian, self._rate_jacobian = np.split(jacobian_of(changes), [n_directions])  # the second: [0 or 1, ...]
        self._inverse = self._rate_jacobian / (np.sum(self._rate_jacobian**2) + np.float32(1e-30))
        self._coupling = project_out(self.jacobian, self._rate_jacobian).T  # [0 or 1, direction]

    def split(self, rate: float, misfit: Array) -> tuple[Array, Callable[[Array], float]]:
        """Split a misfit [value] at `rate`.

        Returns the part that no rate explains, and a function from a step [direction] to the best rate after that step.
        """
        rate_change = self._inverse @ misfit

        def best_rate(step: Array) -> float:
            unbounded = rate + np.sum(rate_change - self._coupling @ step)
            return float(np.clip(unbounded, 0, self.max_rate))

        return misfit - rate_change @ self._rate_jacobian, best_rate

    def is_small(self, rate_change: float) -> bool:
        return abs(rate_change) * self._duration < DECAY_TOLERANCE
