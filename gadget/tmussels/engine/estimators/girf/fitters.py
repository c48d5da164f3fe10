"""The fit of the GIRF to one frame: the stages from coarse images to fine ones.

1. Delays, on a coarse image of the strongest virtual coil. This is the first of `STAGES`.
2. For inward readouts in a plane, a search among guesses at their end point (inward.py).
3. More shapes in time, on ever finer images. Centre-out readouts are then fitted again with a T2* decay (decay.py).
4. `SENSE_STAGE` on several coils, for a fit in a plane that is kept and holds more than delays. The result is validated
   again, and gives way to that of stage 3 if the held-out coil clearly favours that.

A misfit above `MAX_MISFIT`, as after movement, rules out stage 4. A volume then gets delays alone, and so does a slice
on which nothing finer is shown. judge.py decides whether a fit is kept.

The fit has known biases. On an inward spiral, a skull's double edge can pass for a resonance. A bright rim on one side
of the body can pass for a B0 eddy current. In a body with soft edges, the fit leans towards too early a gradient, which
sharpens them. A small bright part far from the centre, such as an arm beside a coil, bends the outer k-space.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np

from tmussels.engine.algorithms.survey import Survey
from tmussels.engine.data import Array, KData, every_nth
from tmussels.engine.estimators.girf import inward
from tmussels.engine.estimators.girf.decay import LEAST_TRIAL_SHARE, TRIAL_DECAY, is_outward
from tmussels.engine.estimators.girf.filters import FAMILIES, FilterBank
from tmussels.engine.estimators.girf.fit_data import MultiscaleData
from tmussels.engine.estimators.girf.fitted import FittedGirf
from tmussels.engine.estimators.girf.gauss_newton import GaussNewtonFit, Stage
from tmussels.engine.estimators.girf.judge import FitOutcome, Judge
from tmussels.engine.estimators.girf.prior import prior_knowledge
from tmussels.engine.estimators.girf.stages import (
    ALIGNED_SCORE_TEST,
    ALIGNED_STAGES,
    AXIS_DELAY_STAGES,
    COMMON_DELAY_STAGES,
    SENSE_STAGE,
    STAGES,
)
from tmussels.engine.estimators.girf.validation import ANATOMY_GAIN, SINGLE_IMAGE_GAIN, Validation
from tmussels.engine.estimators.significance import Candidate, accept, chance_limit
from tmussels.parallel import ahead, parallel

N_BASIC_COILS = 2  # the first is fitted, and the second is held out
N_COILS = {2: 4, 3: N_BASIC_COILS}  # by the number of axes, with the coils of the SENSE stage

MAX_MISFIT = 0.008  # no error of the gradients leaves this much: the body is cut off, or has moved or faded
WIDE_GRID_GAIN = 6.0  # factor by which a wider grid must lower such a misfit
MIN_SCORE_TEST_EFFECT = 0.03  # the least `GaussNewtonFit.effect` of a first step for which aligned spokes get a fit


class Fitter(Protocol):
    """Fits the GIRF to one frame, from coefficients `start` [row, filter] in the magnet's axes."""

    def score_test(self, start: Array) -> FitOutcome:
        """Take one step, which shows whether a whole fit is worth its time."""

    def fit(self, start: Array) -> FitOutcome: ...


class SparsityFitter:
    """The `Fitter` for virtual coils on any trajectory. The samples lie at `k` before the GIRF, if `k` is given."""

    def __init__(self, kdata: KData, bank: FilterBank, survey: Survey, k: Array | None = None) -> None:
        self._data = MultiscaleData(kdata, survey, kdata.k if k is None else k)
        self._bank = bank
        # A learnt GIRF lacks narrow resonances, which only the last stage shows.
        self._follows_learnt_girf = bool(kdata.girf and kdata.girf.learnt)
        self._known = prior_knowledge(kdata.girf)
        self._probe_k = kdata.k[every_nth(len(kdata.k), 16)]  # a few readouts that stand for all
        self._judge = Judge(
            self._data,
            self._probe_k,
            has_second_coil=len(kdata.samples) > 1,
            is_aligned=k is not None,
            has_given_girf=kdata.girf is not None,
        )
        self._stages: tuple[Stage, ...] = STAGES[kdata.k.shape[-1]]
        self._score_test_stage = self._stages[-2].single_step()
        self._min_score_test_effect = 0.0

    def score_test(self, start: Array) -> FitOutcome:
        if not self._data.can_show_girf:
            return FitOutcome()
        fit = self._new_fit(start).run(self._data, self._score_test_stage)
        return FitOutcome(fit.likelihood, fit.is_promising and fit.effect >= self._min_score_test_effect)

    def fit(self, start: Array) -> FitOutcome:
        if not self._data.can_show_girf:
            return FitOutcome()
        fit = self._coarse_fit(start)
        if not self._is_planar and fit.misfit >= MAX_MISFIT:  # at so coarse a scale, movement mimics anything
            return self._delays_alone(start, COMMON_DELAY_STAGES, AXIS_DELAY_STAGES)
        outcome = FitOutcome(fit.likelihood)
        if fit.was_promising or self._follows_learnt_girf:
            fit, validation = self._fine_fit(fit, start)
            outcome = self._judge.outcome(fit, validation)
            if outcome.is_significant and self._is_planar and fit.misfit < MAX_MISFIT and _is_more_than_delays(fit):
                return self._on_all_coils(fit, validation, outcome)
        if outcome.is_significant or fit.misfit < MAX_MISFIT or fit.girf.decay:
            return outcome
        return replace(self._delays_alone(start, COMMON_DELAY_STAGES), warnings=outcome.warnings)

    @property
    def _is_planar(self) -> bool:
        return bool(self._probe_k.shape[-1] == 2)

    def _new_fit(self, start: Array, guess: Array | float = 0.0) -> GaussNewtonFit:
        return GaussNewtonFit(self._bank, start, self._known, guess)

    def _new_validation(self, start: Array) -> Validation:
        return Validation(self._data.held_out(), FittedGirf.from_magnet(self._bank, start))

    def _coarse_fit(self, start: Array) -> GaussNewtonFit:
        """Run all stages but the last."""
        first, second, *finer, _ = self._stages
        fit = self._first_stage(start, first).run(self._data, second)
        if self._is_planar and inward.is_inward(self._probe_k) and fit.is_promising:
            guesses = inward.guesses(self._bank, self._probe_k)
            fit = inward.best_fit(self._data, fit, partial(self._new_fit, start), guesses, second, ANATOMY_GAIN)
        return fit.run(self._data, *finer)

    def _first_stage(self, start: Array, stage: Stage) -> GaussNewtonFit:
        """Run the first stage, and widen the grid for all stages if the body turns out not to fit."""
        data = self._data
        fit = self._new_fit(start).run(data, stage)
        if fit.misfit > MAX_MISFIT:
            tight_support = data.support
            data.support = data.wide_support
            wide_fit = self._new_fit(start).run(data, stage)
            if wide_fit.misfit < fit.misfit / WIDE_GRID_GAIN:
                return wide_fit
            data.support = tight_support
        return fit

    def _fine_fit(self, fit: GaussNewtonFit, start: Array) -> tuple[GaussNewtonFit, Validation]:
        """Run the last stage, with a decay if that explains the data."""

        def prepare_validation() -> Validation:
            validation = self._new_validation(start)
            validation.measure(validation.start())
            return validation

        prepared = ahead(prepare_validation)  # while the stage solves its image on one core
        fit.run(self._data, self._stages[-1])
        validation = prepared.result()
        if fit.is_promising and is_outward(self._probe_k):
            fit = self._with_decay_if_better(fit, validation)
        return fit, validation

    def _on_all_coils(self, fit: GaussNewtonFit, validation: Validation, earlier: FitOutcome) -> FitOutcome:
        """Run the SENSE stage. The `earlier` outcome stands if that stage cannot run, or poor coil maps spoil it."""
        earlier_girf = fit.girf
        if not fit.run_sense(self._data, SENSE_STAGE):
            return earlier
        outcome = self._judge.outcome(fit, validation)
        if not outcome.is_significant:  # the earlier fit has followed the aliasing that these coils unfold
            return outcome
        gains = validation.gains(fit.girf, earlier_girf)
        is_earlier_better = accept(Candidate(gains, float(gains.mean()), SINGLE_IMAGE_GAIN))
        return earlier if is_earlier_better else outcome

    def _with_decay_if_better(self, fit: GaussNewtonFit, validation: Validation) -> GaussNewtonFit:
        """T2* and the GIRF are confounded, and a free T2* takes up a part of a true GIRF.

        So T2* is kept only if it leaves no more GIRF than chance, or if it alone smooths the held-out coil more. It is
        not fitted if a trial decay does next to nothing for that coil. Asking only which of the two fits smooths that
        coil more would let a slight decay pass for a GIRF.
        """
        start = validation.start()
        trial = validation.start(TRIAL_DECAY / self._probe_k.shape[1])
        parallel(validation.measure, [fit.girf, trial])
        if validation.gains(start, trial).mean() < LEAST_TRIAL_SHARE * validation.gains(start, fit.girf).mean():
            return fit
        one_round = replace(self._stages[-1], n_rounds=1)
        with_decay = fit.with_decay().run(self._data, one_round)
        decay_alone = validation.start(with_decay.girf.decay)
        if with_decay.is_promising and validation.gains(fit.girf, decay_alone).mean() <= 0:
            return fit
        return with_decay.run(self._data, one_round)

    def _delays_alone(self, start: Array, *plans: Sequence[Stage]) -> FitOutcome:
        """Under a high misfit, nothing finer can be told from the body. The last significant plan counts."""
        fit = self._new_fit(start)
        validation = self._new_validation(start)
        best = FitOutcome()
        for stages in plans:
            fit.run(self._data, *stages)
            outcome = self._judge.outcome(fit, validation)
            if outcome.is_significant or not best.is_significant:
                best = outcome
        return best


class AlignedSpokeFitter(SparsityFitter):
    """Fits what an alignment has left, which mostly is nothing. `aligned` is the frame's k after the alignment."""

    def __init__(self, kdata: KData, bank: FilterBank, survey: Survey, aligned: Array) -> None:
        super().__init__(kdata, bank, survey, aligned)
        self._score_test_stage = ALIGNED_SCORE_TEST
        self._min_score_test_effect = MIN_SCORE_TEST_EFFECT

    def fit(self, start: Array) -> FitOutcome:
        tested = self.score_test(start)
        if not tested.is_significant:
            return tested
        fit = self._new_fit(start).run(self._data, *ALIGNED_STAGES)
        # What an alignment leaves shows only in the outer k-space, so the second coil is seen as far out as the first.
        last = ALIGNED_STAGES[-1]
        held_out = self._data.held_out(last.fraction, last.taper)
        return self._judge.outcome(fit, Validation(held_out, FittedGirf.from_magnet(self._bank, start)))


def _is_more_than_delays(fit: GaussNewtonFit) -> bool:
    """Whether the best delays leave more of the observations unexplained than chance does."""
    assert fit.likelihood
    observations = fit.likelihood.readings
    delay_design = fit.likelihood.design.reshape(-1, len(FAMILIES), len(observations))[:, 0].T
    delays = np.linalg.lstsq(delay_design, observations, rcond=1e-6)[0]
    residual = observations - delay_design @ delays
    return bool(residual @ residual > chance_limit(len(observations)))
