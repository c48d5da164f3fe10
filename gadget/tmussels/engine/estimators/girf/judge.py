"""Whether a fitted GIRF is kept, and whether its images get a warning.

A fit is kept if it smooths the second coil's image by more than chance does, and by more than a false GIRF can. That
coil shows the same body, so it is only partly independent, and a single coil has to judge itself. So a fit must also
do more than the anatomy can mimic.

A fit that is not kept leaves the data alone. If it was significant all the same, and more than the anatomy can mimic,
the images get the warning `UNDETERMINED`. They get none if a second coil has gained just what aliasing would.
"""

from dataclasses import dataclass

from tmussels.engine.data import Array
from tmussels.engine.estimators.girf import inward
from tmussels.engine.estimators.girf.fit_data import MultiscaleData
from tmussels.engine.estimators.girf.fitted import FittedGirf
from tmussels.engine.estimators.girf.gauss_newton import GaussNewtonFit
from tmussels.engine.estimators.girf.validation import ALIASING_GAIN, ANATOMY_GAIN, Validation
from tmussels.engine.estimators.significance import Candidate, accept
from tmussels.engine.likelihood import GaussianLikelihood

# In place of ALIASING_GAIN for a single coil, which is judged on the aliasing that it fitted. Volumes are exempt,
# since a true delay in a lung gains less than this would ask.
OWN_ALIASING_GAIN = 0.25
# On perfect gradients, a bright scalp has led to a gain of 0.1, and to a change of 0.03 to 0.04 of the image's norm. A
# true error adds to both. The fit helps once the true part is the larger, at about twice that gain or change's power.
MIMICKED_GAIN = 0.2
MIMICKED_CHANGE = 0.05
SLIGHT_TAPER = 0.5  # for that change, which must hold the outer k-space too
UNDETERMINED = (
    "the image may be wrong, as it shows an error of the gradients that could not be determined; "
    "give the scanner's GIRF with --girf"
)


@dataclass(frozen=True)
class FitOutcome:
    likelihood: GaussianLikelihood | None = None  # None if the data cannot show a GIRF
    is_significant: bool = False  # the data show a GIRF other than the one at the start
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Judge:
    """Judges the fits to one frame."""

    data: MultiscaleData
    probe_k: Array  # [readout, sample, axis], a few readouts that stand for all
    has_second_coil: bool
    # On top of a given GIRF or an alignment, a true error is small too, so it need not beat what anatomy mimics.
    only_refines: bool

    def outcome(self, fit: GaussNewtonFit, validation: Validation) -> FitOutcome:
        girf = fit.girf
        before = validation.start(girf.decay)
        gains = validation.gains(before, girf)
        gain = float(gains.mean())
        is_confirmed = accept(Candidate(gains, gain, self._false_gain(girf), fit.is_significant))
        shows_an_error = is_confirmed or fit.is_significant
        if not shows_an_error or self._may_be_anatomy(before, girf, gain):
            return FitOutcome(fit.likelihood)
        if not is_confirmed:
            coils_disagree = gain <= 0
            judges_itself = not (self.has_second_coil or self.only_refines)
            is_doubtful = coils_disagree or judges_itself
            return FitOutcome(fit.likelihood, warnings=(UNDETERMINED,) if is_doubtful else ())
        centre_gap = inward.centre_gap(girf, self.probe_k)
        if centre_gap > inward.MAX_CENTRE_GAP:
            return FitOutcome(fit.likelihood, warnings=(UNDETERMINED,))
        warnings = (inward.MISSES_CENTRE,) if centre_gap > inward.DOUBTFUL_CENTRE_GAP else ()
        return FitOutcome(fit.likelihood, is_significant=True, warnings=warnings)

    def _may_be_anatomy(self, before: FittedGirf, girf: FittedGirf, gain: float) -> bool:
        """Whether a GIRF does so little that most of it may be the body's doing."""
        if self.only_refines or (self.has_second_coil and gain > MIMICKED_GAIN):
            return False
        whole_image = Validation(self.data.strongest_coil(1, SLIGHT_TAPER), before)
        return whole_image.change(before, girf) < MIMICKED_CHANGE

    def _false_gain(self, girf: FittedGirf) -> float:
        """What a GIRF that is not there can gain."""
        is_planar = self.probe_k.shape[-1] == 2
        gain_per_gap = OWN_ALIASING_GAIN if is_planar and not self.has_second_coil else ALIASING_GAIN
        gain = gain_per_gap * self.data.excess_gap
        if not self.only_refines:
            gain += ANATOMY_GAIN
        if girf.decay:  # tissues differ in their decay
            gain += ANATOMY_GAIN
        return gain
