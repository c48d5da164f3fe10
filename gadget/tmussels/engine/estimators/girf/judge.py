"""Whether a fitted GIRF is kept, and whether its images get a warning.

A fit is kept if `accept` finds that it smooths the second coil's image by more than chance does, and by more than a
false GIRF can. That coil shows the same body, so it is only partly independent, and a single coil has to judge itself.

A fit that is not kept leaves the data alone. If it was significant all the same, and more than the anatomy can mimic,
the images get the warning `UNDETERMINED`. They get none if a second coil has gained just what aliasing would, or if
the spokes are aligned. A fit that has left the range in which smoothness proves anything is never put to `accept`.
"""

import math
from dataclasses import dataclass

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.estimators.girf import inward
from tmussels.engine.estimators.girf.fit_data import MultiscaleData
from tmussels.engine.estimators.girf.fitted import FittedGirf
from tmussels.engine.estimators.girf.gauss_newton import GaussNewtonFit
from tmussels.engine.estimators.girf.validation import ALIASING_GAIN, ANATOMY_GAIN, Validation
from tmussels.engine.estimators.significance import Candidate, accept
from tmussels.engine.likelihood import GaussianLikelihood
from tmussels.engine.operators.grid import lengths

# In place of ALIASING_GAIN for a single coil, which is judged on the aliasing that it fitted. Volumes are exempt,
# since a true delay in a lung gains less than this would ask.
OWN_ALIASING_GAIN = 0.25
# On perfect gradients, a bright scalp has led to a gain of 0.1, and to a change of 0.03 to 0.04 of the image's norm. A
# true error adds to both. The fit helps once the true part is the larger, at about twice that gain or change's power.
MIMICKED_GAIN = 0.2
MIMICKED_CHANGE = 0.05
SLIGHT_TAPER = 0.5  # for that change, which must hold the outer k-space too
MAX_CENTRE_SHIFT = 0.1  # cycles. An alignment leaves about 0.01 near the centre, so a fit that moves more is wrong
UNDETERMINED = (
    "the image may be wrong, as it shows an error of the gradients that could not be determined; "
    "give the scanner's GIRF with --girf"
)


@dataclass(frozen=True)
class FitOutcome:
    likelihood: GaussianLikelihood | None = None  # None if the data cannot show a GIRF, or the fit is out of range
    is_significant: bool = False  # the data show a GIRF other than the one at the start
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Judge:
    """Judges the fits to one frame."""

    data: MultiscaleData
    probe_k: Array  # [readout, sample, axis], a few readouts that stand for all
    has_second_coil: bool
    is_aligned: bool  # the fit is on top of an alignment of whole spokes
    has_given_girf: bool

    def outcome(self, fit: GaussNewtonFit, validation: Validation) -> FitOutcome:
        if self._is_out_of_range(fit):
            return FitOutcome(warnings=self._doubts(fit))
        if not fit.is_promising:
            return FitOutcome(fit.likelihood)
        girf = fit.girf
        before = validation.start(girf.decay)
        gains = validation.gains(before, girf)
        gain = float(gains.mean())
        may_be_anatomy = self._may_be_anatomy(before, girf, gain)
        false_gain = math.inf if may_be_anatomy else self._false_gain(girf)
        if accept(Candidate(gains, gain, false_gain, fit.is_significant)):
            misses_centre = inward.centre_gap(girf, self.probe_k) > inward.DOUBTFUL_CENTRE_GAP
            return FitOutcome(fit.likelihood, True, (inward.MISSES_CENTRE,) if misses_centre else ())
        may_be_aliasing = gain > 0 and (self.has_second_coil or self.has_given_girf)
        return FitOutcome(fit.likelihood, warnings=() if may_be_anatomy or may_be_aliasing else self._doubts(fit))

    def _doubts(self, fit: GaussNewtonFit) -> tuple[str, ...]:
        """The warnings for a fit that is not kept. Aligned spokes have a check of their own, and need none."""
        return (UNDETERMINED,) if fit.is_significant and not self.is_aligned else ()

    def _is_out_of_range(self, fit: GaussNewtonFit) -> bool:
        """Whether the fit has gone where a smoother image proves nothing."""
        if not self.is_aligned:
            return fit.has_run_away or inward.centre_gap(fit.girf, self.probe_k) > inward.MAX_CENTRE_GAP
        shifts, _ = fit.girf.errors(self.probe_k)
        central_shifts = lengths(shifts)[lengths(self.probe_k) < self.data.min_kmax]
        return bool(np.median(central_shifts) > MAX_CENTRE_SHIFT)

    def _may_be_anatomy(self, before: FittedGirf, girf: FittedGirf, gain: float) -> bool:
        """Whether a GIRF does so little that most of it may be the body's doing.

        On top of an alignment or a given GIRF, a true error does little too.
        """
        if self.is_aligned or self.has_given_girf or (self.has_second_coil and gain > MIMICKED_GAIN):
            return False
        whole_image = Validation(self.data.strongest_coil(1, SLIGHT_TAPER), before)
        return whole_image.change(before, girf) < MIMICKED_CHANGE

    def _false_gain(self, girf: FittedGirf) -> float:
        """What a GIRF that is not there can gain."""
        is_planar = self.probe_k.shape[-1] == 2
        gain_per_gap = OWN_ALIASING_GAIN if is_planar and not self.has_second_coil else ALIASING_GAIN
        gain = gain_per_gap * self.data.excess_gap
        if self.is_aligned or not self.has_given_girf:  # `learn` refines a given GIRF from gains that are smaller
            gain += ANATOMY_GAIN
        if girf.decay:  # tissues differ in their decay
            gain += ANATOMY_GAIN
        return gain
