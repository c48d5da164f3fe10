"""The fit of the GIRF to one frame, from coarse images to fine ones, and what the judge makes of it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from tmussels.engine.algorithms.survey import Survey
from tmussels.engine.data import Array, KData, every_nth
from tmussels.engine.estimators.girf import inward
from tmussels.engine.estimators.girf.decay import is_outward
from tmussels.engine.estimators.girf.directions import COMMON_DELAY, DELAYS
from tmussels.engine.estimators.girf.filters import FAMILIES, FilterBank
from tmussels.engine.estimators.girf.fitted import FittedGirf
from tmussels.engine.estimators.girf.gauss_newton import Descent, Stage
from tmussels.engine.estimators.girf.prior import left_by
from tmussels.engine.estimators.girf.series_girf import FitOutcome
from tmussels.engine.estimators.girf.validation import Validation
from tmussels.engine.estimators.girf.windows import FARTHEST, RESTLESS, Windows
from tmussels.engine.estimators.significance import chance_limit, is_significant
from tmussels.engine.operators.grid import lengths
from tmussels.parallel import ahead, parallel

__all__ = ["FARTHEST", "FITTED_COILS", "JUDGED_COILS", "AlignedSpokes", "AnyTrajectory"]

JUDGED_COILS = 2  # the first is fitted, and the second is held out for the judge
FITTED_COILS = {2: 4, 3: JUDGED_COILS}  # by the number of axes, with those of the last stage

# By the number of axes. Delays come first, or other filters would take their place.
# A volume is fitted at so coarse a scale that its edges mimic more, so it gets more doubt.
STAGES = {
    2: (
        Stage(0.25, DELAYS, 0.3, 0.25, 6, 3),
        Stage(0.35, (4, 2, 1), 0.5, 0.25, 2, 4),
        Stage(0.6, (7, 3, 2), 1, 0.25, 1, 4),
        Stage(1, (14, 6, 3), 0.5, 0.08, 2, 6),
    ),
    3: (Stage(0.6, DELAYS, 0.3, 0.25, 4, 3), Stage(0.7, (3, 1, 1), 3, 0.25, 2, 4), Stage(1, (6, 2, 2), 5, 0.15, 1, 6)),
}
# The coils unfold the aliasing of one, so this stage can weigh the outer k-space, and finer shapes in time.
# An inward readout starts behind a prephaser that is not known, which leaves anatomy more to mimic.
UNFOLDED = Stage(1, (24, 8, 3), 0.5, 0.08, 1, 10, taper=0.6)
UNFOLDED_INWARD = replace(UNFOLDED, doubt=1, taper=0.3)
ONE_DELAY = (Stage(0.6, COMMON_DELAY, 0.3, 0.25, 5, 3), Stage(1, COMMON_DELAY, 0.3, 0.25, 2, 4))
EACH_DELAY = Stage(1, DELAYS, 0.3, 0.25, 3, 4)
FIRST_DECAY = Stage(0.35, COMMON_DELAY, 0.3, 0.25, 1, 4)  # a look at whether a decay is worth a full stage
GLANCE = Stage(0.5, (3, 2, 2), 0.1, 0.1, 1, 1)  # at spokes that have been aligned
ALIGNED = (Stage(0.6, (6, 6, 4), 0.1, 0.1, 2, 4), Stage(1, (12, 12, 6), 0.17, 0.08, 3, 5))
ALIGNED_TO = 0.1  # cycles. An alignment leaves about 0.01 near the centre, so a fit that moves it more has gone astray
# Of `Descent.effect` on aligned spokes, in the glance and in the whole fit. A thin layer of fat mimics smaller ones.
LEAST_EARLY_EFFECT, LEAST_EFFECT = 0.03, 0.22
MIMICRY = 0.02  # of the logarithm of the roughness: what a body's own features let a GIRF gain
ALIASING = 0.04  # the same for aliasing, for each Nyquist distance that the readouts lie too far apart
UNDETERMINED = (
    "the image may be wrong, as it shows an error of the gradients that could not be determined; "
    "give the scanner's GIRF with --girf"
)


class AnyTrajectory:
    """Fits the GIRF to a frame of virtual coils."""

    def __init__(self, frame: KData, bank: FilterBank, survey: Survey, k: Array | None = None) -> None:
        """The samples lie at `k` before the GIRF, if that is not the frame's."""
        self._windows, self._bank = Windows(frame, survey, frame.k if k is None else k), bank
        self._known, self._some = left_by(frame.girf), frame.k[every_nth(len(frame.k), 16)]
        self._stages: tuple[Stage, ...] = STAGES[frame.k.shape[-1]]
        self._glance = self._stages[-2].once()
        self._least_early_effect = 0.0

    def glance(self, start: Array) -> FitOutcome:
        if not self._windows.can_show:
            return FitOutcome()
        descent = self._windows.run(Descent(self._bank, start, self._known), self._glance)
        return FitOutcome(descent.found, _is_promising(descent) and descent.effect >= self._least_early_effect)

    def fit(self, start: Array) -> FitOutcome:
        windows, (first, second, *finer, last) = self._windows, self._stages
        if not windows.can_show:
            return FitOutcome()
        begin, in_plane = partial(Descent, self._bank, start, self._known), self._some.shape[-1] == 2
        descent, is_inward = windows.run(windows.first(begin, first), second), inward.is_inward(self._some)
        if in_plane and is_inward and _is_promising(descent):
            starts = inward.guesses(self._bank, self._some)
            descent = inward.best_start(windows, descent, begin, starts, second, MIMICRY)
        windows.run(descent, *finer)
        if not in_plane and descent.misfit >= RESTLESS:  # at so coarse a scale, movement mimics anything
            return self._delays_alone(start, ONE_DELAY, [EACH_DELAY])
        found = FitOutcome(descent.found)
        if _is_promising(descent):
            looked = ahead(partial(self._first_look, start))  # while the last stage solves its image on one core
            windows.run(descent, last)
            validation, decay = looked.result()
            if decay is not None:
                descent = self._or_with_decay(descent, last, validation, decay)
            found = self._judged(descent, validation)
            if found.is_significant and in_plane and descent.misfit < RESTLESS and _is_more_than_delays(descent):
                has_run = windows.run_unfolded(descent, UNFOLDED_INWARD if is_inward else UNFOLDED)
                return self._judged(descent, validation, was_shown=True) if has_run else found
        if found.is_significant or descent.misfit < RESTLESS or descent.girf.decay:
            return found
        return replace(self._delays_alone(start, ONE_DELAY), warnings=found.warnings)

    def _validation(self, start: Array) -> Validation:
        return Validation(self._windows.held_out(), FittedGirf.seen(self._bank, start))

    def _first_look(self, start: Array) -> tuple[Validation, float | None]:
        """What needs no fitted GIRF: a rough rate of decay if the readouts run outwards, and the image under it."""
        validation, decay = self._validation(start), None
        if is_outward(self._some):
            decay = self._windows.run(Descent(self._bank, start, self._known).with_decay(), FIRST_DECAY).girf.decay
            validation.trial(validation.start(decay))
        return validation, decay

    def _or_with_decay(self, descent: Descent, stage: Stage, validation: Validation, rough: float) -> Descent:
        """A free decay also takes up part of a true GIRF, so it must do more alone than that does."""

        def lead(decay: float) -> float:
            return float(validation.smoothing(descent.girf, validation.start(decay)).mean())

        parallel(validation.trial, [descent.girf, validation.start()])
        if lead(rough) < -MIMICRY:
            return descent
        rival = self._windows.run(descent.with_decay(), stage)
        return rival if lead(rival.girf.decay) > 0 else descent

    def _delays_alone(self, start: Array, *plans: Sequence[Stage]) -> FitOutcome:
        """Among so much else, nothing finer can be told from the body. Of the plans, the last that is shown counts."""
        descent, best = Descent(self._bank, start, self._known), FitOutcome()
        validation = self._validation(start)
        for stages in plans:
            self._windows.run(descent, *stages)
            found = self._judged(descent, validation) if _is_promising(descent) else FitOutcome(descent.found)
            best = found if found.is_significant or not best.is_significant else best
        return best

    def _judged(self, descent: Descent, validation: Validation, was_shown: bool = False) -> FitOutcome:
        """The fitted coil must show the GIRF, or the other must; and the other must gain more than is mimicked."""
        fitted = descent.girf
        gains = validation.smoothing(validation.start(fitted.decay), fitted)
        in_fit = was_shown or descent.evidence > chance_limit(descent.n_directions)
        mimicked = ALIASING * self._windows.excess_gap + MIMICRY * bool(fitted.decay)  # tissues differ in their decay
        if gains.mean() <= mimicked or not (in_fit or is_significant(gains - MIMICRY)):
            return FitOutcome(descent.found, False, (UNDETERMINED,) * bool(in_fit and gains.mean() <= 0))
        if inward.ends_short(fitted, self._some):
            return FitOutcome(descent.found, False, (UNDETERMINED,))
        return FitOutcome(descent.found, True)


class AlignedSpokes(AnyTrajectory):
    """Fits what an alignment has left, which mostly is nothing. `aligned` is the frame's k after that."""

    def __init__(self, frame: KData, bank: FilterBank, survey: Survey, aligned: Array) -> None:
        super().__init__(frame, bank, survey, aligned)
        self._glance = GLANCE
        self._least_early_effect = LEAST_EARLY_EFFECT

    def fit(self, start: Array) -> FitOutcome:
        if not (seen := self.glance(start)).is_significant:
            return seen
        descent = self._windows.run(Descent(self._bank, start, self._known), *ALIGNED)
        shifts = lengths(descent.girf.errors(self._some)[0])[lengths(self._some) < self._windows.nearest]
        if np.median(shifts) > ALIGNED_TO:  # the spokes' agreement is the better evidence there
            return FitOutcome()
        if descent.effect < LEAST_EFFECT:
            return FitOutcome(descent.found)
        return self._judged(descent, self._validation(start))


def _is_more_than_delays(descent: Descent) -> bool:
    """Whether the best delays leave more of the evidence unexplained than chance does."""
    assert descent.found
    readings = descent.found.readings
    delays = descent.found.design.reshape(-1, len(FAMILIES), len(readings))[:, 0].T
    unexplained = readings - delays @ np.linalg.lstsq(delays, readings, rcond=1e-6)[0]
    return bool(unexplained @ unexplained > chance_limit(len(readings)))


def _is_promising(descent: Descent) -> bool:
    """Whether it has gone farther than chance does on average. One that has not is not worth a finer image."""
    return descent.evidence > descent.n_directions
