"""Readouts that end at the centre of k-space: all their errors add up to miss it, and the cost has several minima."""

from collections.abc import Callable

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.estimators.girf.filters import FAMILIES, FilterBank
from tmussels.engine.estimators.girf.fitted import FittedGirf
from tmussels.engine.estimators.girf.gauss_newton import Descent, Stage
from tmussels.engine.estimators.girf.prior import WIDTHS
from tmussels.engine.estimators.girf.validation import Validation
from tmussels.engine.estimators.girf.windows import Windows
from tmussels.engine.operators.grid import lengths
from tmussels.parallel import parallel

STARTS, RING = 5, 0.4  # ends that are tried, and their distance from the centre in cycles
FROM_A_GUESS = Stage(0.25, (4, 2, 0), 0.3, 0.25, 3, 4)
WIDEST_HOLE = 0.5  # cycles. Beyond Nyquist's distance the centre is left free, and then any image looks sharp


def is_inward(k: Array) -> bool:
    """Of readouts k [readout, sample, axis]."""
    return bool(lengths(k[0]).argmin() >= 0.9 * k.shape[1])


def ends_short(girf: FittedGirf, k: Array) -> bool:
    """Whether readouts k [readout, sample, axis] that should end at the centre stay too far from it."""
    if not is_inward(k):
        return False
    return bool(np.median(lengths(k + girf.errors(k)[0]).min(1) - lengths(k).min(1)) > WIDEST_HOLE)


def guesses(bank: FilterBank, k: Array) -> Array:
    """The likeliest strengths [guess, row, filter] that put the end of k [readout, sample, 2] around the centre."""
    angles = np.arange(STARTS) * 2 * np.pi / STARTS
    effects = bank.outputs(k[:1], np.eye(len(FAMILIES)))[:, :, 0, -1]
    strengths = np.zeros((STARTS, *WIDTHS.shape))
    strengths[:, 0] = RING * np.stack([np.cos(angles), np.sin(angles)], 1) @ np.linalg.pinv(effects)
    return strengths


def best_start(
    windows: Windows, usual: Descent, begin: Callable[[Array], Descent], starts: Array, stage: Stage, margin: float
) -> Descent:
    """The `usual` descent, which has run `stage`, unless one from `starts` is smoother by `margin`."""
    validation = Validation(windows.fitted(stage.share), usual.girf)

    def rival(guess: Array) -> tuple[float, Descent]:
        descent = windows.run(begin(guess), FROM_A_GUESS, stage)
        return float(validation.smoothing(usual.girf, descent.girf).mean()), descent

    return max([(margin, usual), *parallel(rival, starts)], key=lambda pair: pair[0])[1]
