"""Fit the GIRF: Gauss-Newton steps on the sharpness of ever finer images."""

import copy
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.estimators.girf.decay import Decay
from tmussels.engine.estimators.girf.directions import Directions
from tmussels.engine.estimators.girf.filters import FilterBank
from tmussels.engine.estimators.girf.fitted import FittedGirf
from tmussels.engine.estimators.girf.prior import Posterior
from tmussels.engine.estimators.girf.sparsity import Sharpness
from tmussels.engine.estimators.girf.window import TAPER, Window
from tmussels.engine.likelihood import GaussianLikelihood
from tmussels.parallel import ahead

# Of conjugate gradients, at least.
FIRST_STEPS, ROUND_STEPS, SOLVE_STEPS, CHANGE_STEPS = (7, 3, 7), (3, 2, 3), (1, 2), 1
MOMENTUM = 0.5  # reweighting favours the image as it is, so plain steps fall short. More runs after the anatomy
OVERSHOT = 1.1  # times the misfit before a step
SETTLED = 0.5  # a step's evidence
STALE = 0.02  # of the misfit: a round that explained less has not outdated its derivatives
DOUBT = 2.5  # times the variance that the scatter shows, since part of what anatomy mimics is the same everywhere
WORTH = 1500.0  # independent samples that an image counts as at most, however well its parts agree


@dataclass(frozen=True)
class Stage:
    share: float  # of the farthest reach
    shapes: tuple[int, int, int]  # in time, for each of the prior's blocks
    doubt: float  # times DOUBT. A large error also scatters, so a first stage must be bold
    floor: float  # of `Sharpness`. A high one finds a large error, and a low one is less swayed by the anatomy
    rounds: int  # of derivatives
    steps: int  # with each
    taper: float = TAPER

    def once(self) -> "Stage":
        return replace(self, rounds=1, steps=1)


class Descent:
    def __init__(self, bank: FilterBank, start: Array, known: GaussianLikelihood, guess: Array | float = 0.0) -> None:
        """From strengths [row, filter] in the magnet's axes plus a `guess`, with what is `known` before the data."""
        self._known = known
        self._bank, self._start, self._values = bank, start.ravel(), (start + guess).ravel()
        self.found: GaussianLikelihood | None = None  # of the last step
        self.evidence = 0.0  # the GIRF's squared distance from the start, in standard errors
        self.n_directions = 1
        self.misfit = 0.0  # as a share of the samples' power
        self.effect = 0.0  # how much greater the misfit would be at the start, as a share of it
        self._decay, self._fits_decay = 0.0, False

    @property
    def girf(self) -> FittedGirf:
        return FittedGirf.seen(self._bank, self._values.reshape(self._bank.projection.shape[1], -1), self._decay)

    def with_decay(self) -> "Descent":
        """A copy that goes on to fit the signal's decay too."""
        other = copy.copy(self)
        other._fits_decay = True
        return other

    def run(self, window: Window, stage: Stage, maps: Array | None = None) -> None:
        """A window of several coils needs their maps [coil, *shape]."""
        chosen = cache(lambda: Directions(self._bank, window, stage.shapes))
        cost = Sharpness(window.grid, stage.floor, window.effort, maps)
        for _ in range(stage.rounds):
            placed = window.held(self.girf)
            changes = ahead(lambda: chosen().changes(self.girf))  # the image is solved on one core
            misfit = cost.place(*placed, FIRST_STEPS if cost.image is None else ROUND_STEPS)
            decay = Decay(window, partial(cost.jacobian, steps=CHANGE_STEPS), changes.result(), self._fits_decay)
            jacobian, directions = decay.jacobian, chosen()
            hessian = (jacobian @ jacobian.T).astype(float)
            hessian += np.diag(1e-4 * np.diag(hessian) + 1e-20)  # against rounding
            first = aim = self._values
            for step in range(stage.steps):
                here, size = self._values, float(misfit @ misfit) + 1e-30
                rate, (rest, follow) = self._decay, decay.split(self._decay, misfit)
                shown = self._step(directions, hessian, cost.scores(jacobian, rest), stage.doubt, size)
                self._decay = follow((self._values - here) @ directions.seen)
                moved, last = (self._values - self._start) @ directions.seen, (self._values - aim) @ directions.seen
                self.evidence = float(moved @ shown @ moved)
                self.misfit, self.n_directions = size, len(moved)
                self.effect = float(moved @ hessian @ moved / size)
                if (last @ shown @ last < SETTLED and decay.is_small(self._decay - rate)) or step == stage.steps - 1:
                    break
                self._values, aim = self._values + MOMENTUM * (self._values - aim), self._values
                self._decay = follow((self._values - here) @ directions.seen)
                misfit = cost.place(*window.under(self.girf), SOLVE_STEPS)
                if misfit @ misfit > OVERSHOT * size:
                    self._values = aim = (here + aim) / 2
                    self._decay = (rate + self._decay) / 2
                    misfit = cost.place(*window.under(self.girf), SOLVE_STEPS)
            gone = (self._values - first) @ directions.seen
            if gone @ hessian @ gone < STALE * size:
                break

    def _step(self, directions: Directions, hessian: Array, scores: Array, doubt: float, size: float) -> Array:
        """Go to the likeliest values, and return the data's information [direction, direction].

        How far to believe the step is read from how the scores [direction, part] scatter over the image.
        Noise, texture and off-resonance all show there (the sandwich estimate; White, Econometrica 1980).
        """
        inverse, seen = np.linalg.inv(hessian), directions.seen
        steps = inverse @ scores
        level = np.vdot(steps, scores) / len(hessian) + 1e-20
        covariance = (steps @ steps.T + level * inverse) * (doubt * DOUBT) + inverse * (size * doubt / WORTH)
        shown = np.linalg.inv(covariance)
        data = GaussianLikelihood.of(seen, steps.sum(1) + self._values @ seen, shown)
        self.found = GaussianLikelihood.total(
            [self._known, replace(data, strains=directions.strains, scale=self._known.scale)]
        )
        self._values = Posterior.of(self.found).strengths.ravel()
        return shown
