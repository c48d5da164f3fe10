"""Readouts that end at the centre of k-space. Their errors add up to miss the centre, and the cost has many minima.

The guesses only matter where the end misses the centre by 0.3 cycles or more, as on badly worn gradients.
"""

from collections.abc import Callable

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.estimators.girf.filters import FAMILIES, FilterBank
from tmussels.engine.estimators.girf.fit_data import MultiscaleData
from tmussels.engine.estimators.girf.fitted import FittedGirf
from tmussels.engine.estimators.girf.gauss_newton import GaussNewtonFit, Stage
from tmussels.engine.estimators.girf.prior import WIDTHS
from tmussels.engine.estimators.girf.validation import Validation
from tmussels.engine.operators.grid import lengths
from tmussels.parallel import parallel

N_GUESSES = 5  # at the end point, on a ring around the centre
GUESS_RADIUS = 0.4  # cycles
# A guess starts with eddy currents, which the usual first stage could not move.
GUESS_STAGE = Stage(0.25, (4, 2, 0), inflation=0.3, floor=0.25, n_rounds=3, n_steps=4)
MAX_CENTRE_GAP = 0.5  # cycles. Beyond Nyquist's distance the centre is left free, and then any image looks sharp
DOUBTFUL_CENTRE_GAP = 0.25  # cycles. A fit to a gap beyond MAX_CENTRE_GAP can end as low as this
MISSES_CENTRE = (
    "the image's shading may be wrong, as the gradients' errors keep the readouts from the centre of k-space; "
    "give the scanner's GIRF with --girf, or use outward readouts"
)


def is_inward(k: Array) -> bool:
    """Whether readouts k [readout, sample, axis] end at the centre of k-space."""
    return bool(lengths(k[0]).argmin() >= 0.9 * k.shape[1])


def centre_gap(girf: FittedGirf, k: Array) -> float:
    """The cycles by which a GIRF keeps readouts k [readout, sample, axis] from the centre, if they are inward."""
    if not is_inward(k):
        return 0.0
    shifts, _ = girf.errors(k)
    added_gaps = lengths(k + shifts).min(1) - lengths(k).min(1)
    return float(np.median(added_gaps))


def guesses(bank: FilterBank, k: Array) -> Array:
    """The likeliest coefficients [guess, row, filter] that put the end of k [readout, sample, 2] around the centre."""
    angles = np.arange(N_GUESSES) * 2 * np.pi / N_GUESSES
    end_points = GUESS_RADIUS * np.stack([np.cos(angles), np.sin(angles)], 1)
    end_shifts = bank.outputs(k[:1], np.eye(len(FAMILIES)))[:, :, 0, -1]  # [filter, axis]
    coefficients = np.zeros((N_GUESSES, *WIDTHS.shape))
    coefficients[:, 0] = end_points @ np.linalg.pinv(end_shifts)
    return coefficients


def best_fit(
    data: MultiscaleData,
    usual: GaussNewtonFit,
    new_fit: Callable[[Array], GaussNewtonFit],
    starts: Array,
    stage: Stage,
    margin: float,
) -> GaussNewtonFit:
    """The `usual` fit, which has run `stage`, unless a fit from one of `starts` gains more than `margin` over it."""
    validation = Validation(data.strongest_coil(stage.fraction), usual.girf)

    def try_guess(guess: Array) -> tuple[float, GaussNewtonFit]:
        fit = new_fit(guess).run(data, GUESS_STAGE, stage)
        return float(validation.gains(usual.girf, fit.girf).mean()), fit

    candidates = [(margin, usual), *parallel(try_guess, starts)]
    _, best = max(candidates, key=lambda candidate: candidate[0])
    return best
