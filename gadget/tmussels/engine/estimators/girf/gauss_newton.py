"""Gauss-Newton steps on the GIRF's coefficients, which lower the sparsity cost of ever finer images."""

import copy
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.estimators.girf.decay import DecayProjection
from tmussels.engine.estimators.girf.filters import FilterBank
from tmussels.engine.estimators.girf.fit_data import TAPER, MultiscaleData, StageData
from tmussels.engine.estimators.girf.fitted import FittedGirf
from tmussels.engine.estimators.girf.nuisance import affine_changes, fat_jacobian, project_out
from tmussels.engine.estimators.girf.prior import Posterior
from tmussels.engine.estimators.girf.sparsity import SparsityCost
from tmussels.engine.estimators.girf.subspace import GirfSubspace
from tmussels.engine.estimators.significance import chance_limit
from tmussels.engine.likelihood import GaussianLikelihood
from tmussels.parallel import ahead

# The least iterations of conjugate gradients. The penalty is reweighted between the entries of a tuple.
FIRST_ITERATIONS = (7, 3, 7)  # for a stage's first image
ROUND_ITERATIONS = (3, 2, 3)  # before each later Jacobian
STEP_ITERATIONS = (1, 2)  # after a step
MOMENTUM = 0.5  # reweighting favours the image as it is, so plain steps fall short. More would follow the anatomy
STEP_TOLERANCE = 0.5  # a step with a smaller chi-square is the round's last
ROUND_TOLERANCE = 0.02  # fraction of the misfit. A round that explained less has not outdated its Jacobian
VARIANCE_INFLATION = 2.5  # on the variance that the scatter shows, since anatomy's bias is partly the same everywhere


@dataclass(frozen=True)
class Stage:
    """The settings of the fit at one resolution."""

    fraction: float  # of the frame's useful kmax
    n_shapes: tuple[int, int, int]  # as in `GirfSubspace`
    inflation: float  # times VARIANCE_INFLATION. A large error also scatters, so a first stage needs a low value
    floor: float  # of `SparsityCost`. A high floor finds a large error, and a low one is less swayed by the anatomy
    n_rounds: int  # each with a new Jacobian
    n_steps: int  # in each round, at most
    taper: float = TAPER
    n_independent: float = 400.0  # samples that the image's texture counts as, however well its parts agree
    is_all_texture: bool = False  # the misfit in the samples is no noise, so it counts as texture too
    # The terms of nuisance.py, which cost six and two more columns of the Jacobian in a plane.
    allows_affine: bool = False
    allows_fat: bool = False

    def single_step(self) -> "Stage":
        return replace(self, n_rounds=1, n_steps=1)


class GaussNewtonFit:
    """The state of one fit, which is carried from stage to stage.

    The fit begins at coefficients `start` [row, filter], in the magnet's axes, plus a `guess`. `known` is what is
    known before the data.
    """

    def __init__(self, bank: FilterBank, start: Array, known: GaussianLikelihood, guess: Array | float = 0.0) -> None:
        self.likelihood: GaussianLikelihood | None = None  # of the last step
        self.chi_square = 0.0  # the GIRF's squared distance from the start, in standard errors
        self.n_directions = 1  # the degrees of freedom of that distance
        self.misfit = 0.0  # as a fraction of the samples' power
        self.effect = 0.0  # how much greater the misfit would be at the start, as a fraction of the misfit
        self.was_promising = False  # at the end of any stage so far
        self.has_run_away = False  # the decay has ended at its bound, so it stands for something else in the body
        self._bank = bank
        self._known = known
        self._start = start.ravel()
        self._coefficients = (start + guess).ravel()
        self._decay = 0.0
        self._fits_decay = False

    @property
    def girf(self) -> FittedGirf:
        n_rows = self._bank.projection.shape[1]
        return FittedGirf.from_magnet(self._bank, self._coefficients.reshape(n_rows, -1), self._decay)

    @property
    def is_promising(self) -> bool:
        """Whether the fit has gone farther than chance does on average, and so is worth a finer image."""
        return self.chi_square > self.n_directions

    @property
    def is_significant(self) -> bool:
        """Whether the fit has gone farther than chance is at all likely to."""
        return self.chi_square > chance_limit(self.n_directions)

    def with_decay(self) -> "GaussNewtonFit":
        """A copy that goes on to fit the signal's decay too."""
        other = copy.copy(self)
        other._fits_decay = True
        return other

    def run(self, data: MultiscaleData, *stages: Stage) -> "GaussNewtonFit":
        """Run stages on the strongest coil, and return this fit."""
        for stage in stages:
            self._run_stage(data.strongest_coil(stage.fraction, stage.taper), stage)
        return self

    def run_sense(self, data: MultiscaleData, stage: Stage) -> bool:
        """Run a stage on all coils, through the maps under the GIRF so far. Returns False if that cannot be done."""
        coils = data.all_coils(stage.fraction, stage.taper)
        if coils.effort > 1:  # a gap at the centre spoils the maps, and would take minutes
            return False
        self._run_stage(coils, stage, data.coil_maps(self.girf, coils.grid))
        return True

    def _run_stage(self, data: StageData, stage: Stage, maps: Array | None = None) -> None:
        subspace = cache(partial(GirfSubspace, self._bank, data, stage.n_shapes))
        cost = SparsityCost(data.grid, stage.floor, data.effort, maps)
        jacobian_of = partial(_jacobian, cost, data, stage)
        for _ in range(stage.n_rounds):
            corrected = data.hold(self.girf)
            changes = ahead(lambda: subspace().changes(self.girf))  # meanwhile, the image is solved on one core
            misfit = cost.solve(corrected, FIRST_ITERATIONS if cost.image is None else ROUND_ITERATIONS)
            projection = DecayProjection(data, jacobian_of, changes.result(), self._fits_decay)
            explained = self._run_round(data, stage, cost, subspace(), projection, misfit)
            if explained < ROUND_TOLERANCE * self.misfit:
                break
        self.was_promising |= self.is_promising

    def _run_round(
        self,
        data: StageData,
        stage: Stage,
        cost: SparsityCost,
        subspace: GirfSubspace,
        projection: DecayProjection,
        misfit: Array,
    ) -> float:
        """Take steps with one Jacobian, from a misfit [value]. Returns the misfit's power that the steps explain."""
        design = subspace.design
        jacobian = projection.jacobian
        hessian = (jacobian @ jacobian.T).astype(float)
        hessian += np.diag(1e-4 * np.diag(hessian) + 1e-20)  # against rounding
        round_start = self._coefficients
        last_target = self._coefficients  # where the last step went before momentum was added
        for step in range(stage.n_steps):
            before = self._coefficients
            decay_before = self._decay
            self.misfit = float(misfit @ misfit) + 1e-30
            unexplained, best_decay = projection.split(decay_before, misfit)
            scores = cost.scores(jacobian, unexplained)
            texture = self.misfit if stage.is_all_texture else cost.penalty_power(misfit)
            information = self._step(subspace, hessian, scores, texture, stage)
            target = self._coefficients
            self._decay = best_decay((target - before) @ design)

            from_start = (target - self._start) @ design
            self.chi_square = float(from_start @ information @ from_start)
            self.n_directions = len(from_start)
            self.effect = float(from_start @ hessian @ from_start / self.misfit)

            change = (target - last_target) @ design
            is_small = change @ information @ change < STEP_TOLERANCE
            if (is_small and projection.is_small(self._decay - decay_before)) or step == stage.n_steps - 1:
                break

            self._coefficients = target + MOMENTUM * (target - last_target)
            last_target = target
            self._decay = best_decay((self._coefficients - before) @ design)
            misfit = cost.solve(data.corrected(self.girf), STEP_ITERATIONS)
        self.has_run_away = self._decay >= projection.max_rate
        moved = (self._coefficients - round_start) @ design
        return float(moved @ hessian @ moved)

    def _step(self, subspace: GirfSubspace, hessian: Array, scores: Array, texture: float, stage: Stage) -> Array:
        """Go to the posterior mean, and return the data's information matrix [direction, direction].

        The step's covariance comes from how the scores [direction, part] scatter over the image. Noise, texture and
        off-resonance all show there (the sandwich estimate; White, Econometrica 1980).

        The parts may also agree because the anatomy is alike all round, so the `texture` that the penalty meets sets a
        least covariance. In a slice, the misfit in the samples is mostly noise, which averages out.
        """
        inverse = np.linalg.inv(hessian)
        steps = inverse @ scores
        mean_scatter = np.vdot(steps, scores) / len(hessian) + 1e-20
        sandwich = (steps @ steps.T + mean_scatter * inverse) * (stage.inflation * VARIANCE_INFLATION)
        least_covariance = inverse * (texture * stage.inflation / stage.n_independent)
        information = np.linalg.inv(sandwich + least_covariance)
        observations = steps.sum(1) + self._coefficients @ subspace.design
        of_data = GaussianLikelihood.of(subspace.design, observations, information)
        of_data = replace(of_data, strains=subspace.strains, scale=self._known.scale)
        self.likelihood = GaussianLikelihood.total([self._known, of_data])
        self._coefficients = Posterior.of(self.likelihood).strengths.ravel()
        return information


def _jacobian(cost: SparsityCost, data: StageData, stage: Stage, changes: Array) -> Array:
    """`SparsityCost.jacobian`, less what the stage's nuisance terms can mimic."""
    n_changes = len(changes)
    if stage.allows_affine:
        changes = np.concatenate([changes, affine_changes(data.held_k)])
    jacobian, nuisance = np.split(cost.jacobian(changes), [n_changes])
    if stage.allows_fat:
        nuisance = np.concatenate([nuisance, fat_jacobian(cost, data)])
    project_out(jacobian, nuisance)
    return jacobian
