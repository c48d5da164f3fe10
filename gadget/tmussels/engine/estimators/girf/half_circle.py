"""The GIRF behind whole spokes that all travel to one side, and so have no opposites to be held against.

The sparsity cost cannot tell these spokes' errors from anatomy. But `HermitianFit` finds the shifts that the two halves
of a spoke share. The same filters cause the other shifts, which therefore follow from the prior.

The shifts are kept if they are significant and reach `MIN_GAIN`, and `accept` finds the image smoother. A part of the
error stays, since it is inferred and not seen. B0 phases that vary along these spokes are not corrected.
"""

from dataclasses import replace

import numpy as np

from tmussels.engine.algorithms.espirit import CoilMaps
from tmussels.engine.algorithms.sense import sense
from tmussels.engine.algorithms.survey import Survey
from tmussels.engine.calibration import Calibration
from tmussels.engine.data import Array, KData
from tmussels.engine.estimators.girf.filters import FAMILIES, FilterBank, symmetric_basis
from tmussels.engine.estimators.girf.fit_data import MultiscaleData
from tmussels.engine.estimators.girf.fitted import FittedGirf, design_in_magnet
from tmussels.engine.estimators.girf.hermitian import HermitianFit
from tmussels.engine.estimators.girf.judge import FitOutcome
from tmussels.engine.estimators.girf.prior import Posterior
from tmussels.engine.estimators.girf.validation import Validation
from tmussels.engine.estimators.significance import Candidate, accept, chance_limit
from tmussels.engine.likelihood import GaussianLikelihood
from tmussels.engine.operators.grid import Grid
from tmussels.engine.operators.radial import RadialTrajectory

N_IMAGED_COILS = 4  # the strongest virtual coils
SENSE_ITERATIONS = 4  # gridding alone would do, but for the uneven density of shifted spokes
N_SHAPES = 3  # of the shifts along a spoke
VARIANCE_INFLATION = 3.0  # on the variance that the tiles show
# The imaginary power that the shifts must cause, over the power that is left. A body's own phase has reached either
# this limit or significance, but not both.
MIN_GAIN = 0.05
ROUNDS = (0.5, 1)  # the fraction of both limits that each round must reach. The errors still blur the first image


def covers_half_circle(spokes: RadialTrajectory) -> bool:
    """Whether the spokes are whole, and travel in the directions of half a circle at most."""
    half_lengths = (-spokes.along[0, 0], spokes.along[0, -1])
    is_whole = bool(min(half_lengths) > 0.9 * max(half_lengths))
    return is_whole and spokes.widest_gap > 0.95 * np.pi


class HalfCircleFitter:
    """The `Fitter` for what an alignment has left. The virtual coils' samples already have the alignment's factors."""

    def __init__(self, kdata: KData, bank: FilterBank, survey: Survey, aligned: Calibration, maps: CoilMaps) -> None:
        self._kdata = kdata
        self._bank = bank
        self._aligned = aligned
        self._maps = maps
        self._data = MultiscaleData(kdata, survey, aligned.k)

    def score_test(self, start: Array) -> FitOutcome:
        return self._run(start, ROUNDS[:1])

    def fit(self, start: Array) -> FitOutcome:
        """A body's own phase can mimic the shifts, but correcting false shifts blurs the magnitude, so check that."""
        outcome = self._run(start, ROUNDS)
        if not (outcome.is_significant and outcome.likelihood):
            return outcome
        before = FittedGirf.from_magnet(self._bank, start)
        after = FittedGirf.from_magnet(self._bank, Posterior.of(outcome.likelihood).strengths)
        gains = Validation(self._data.strongest_coil(1), before).gains(before, after)
        return replace(outcome, is_significant=accept(Candidate(gains, float(gains.mean()), least_effect=0)))

    def _run(self, start: Array, rounds: tuple[float, ...]) -> FitOutcome:
        """In each round, image under the GIRF so far and fit the shifts that remain."""
        if not self._data.can_show_girf:
            return FitOutcome()
        kdata = self._kdata
        bank = self._bank
        kmax = self._data.kmax
        spokes = RadialTrajectory.of(kdata.k)
        grid = Grid.for_kmax(kmax + 1, self._data.support)
        near = spokes.near_centre(kmax + 2)
        maps = self._maps.strongest(len(kdata.samples)).on(grid)
        shared = _shared_shifts(bank, spokes.along[0], int(kmax) + 2)
        shift_rows = np.eye(len(bank.projection), len(symmetric_basis(2)))
        coefficients = start
        for fraction in rounds:
            encoding = self._shifted(coefficients).cut(near).encoding(grid)
            image = sense(encoding, kdata.samples[..., near], maps, steps=SENSE_ITERATIONS)
            symmetry = HermitianFit(image, grid, kmax, spokes.heading)
            weighted = shared * symmetry.importance(shared.shape[1])
            shapes = np.linalg.svd(weighted, full_matrices=False)[0][:, :N_SHAPES]  # [filter, shape]
            design = design_in_magnet(bank, np.kron(shift_rows, shapes))
            remaining = symmetry.fit(shapes.T @ shared)
            information = np.linalg.pinv(VARIANCE_INFLATION * remaining.covariance, hermitian=True)
            likelihood = GaussianLikelihood.of(design, coefficients.ravel() @ design + remaining.sizes, information)
            coefficients = Posterior.of(likelihood).strengths
            sizes = (coefficients - start).ravel() @ design
            chi_square = sizes @ information @ sizes
            gain = sizes @ remaining.gains @ sizes
            if not (chi_square > fraction * chance_limit(len(sizes)) and gain > fraction * MIN_GAIN):
                return FitOutcome(likelihood)
        return FitOutcome(likelihood, is_significant=True)

    def _shifted(self, coefficients: Array) -> Calibration:
        """The alignment, with a GIRF's shifts and without its phases."""
        if not coefficients.any():
            return self._aligned
        shifts, _ = FittedGirf.from_magnet(self._bank, coefficients).errors(self._kdata.k)
        return replace(self._aligned, k=self._aligned.k + shifts)


def _shared_shifts(bank: FilterBank, along: Array, n_radii: int) -> Array:
    """The mean [filter, n_radii] of the shifts at whole cycles before and after the centre of a spoke [sample]."""
    outputs = bank.outputs(along[None, :, None], np.eye(len(FAMILIES)))[:, 0, 0]
    radii = np.arange(n_radii)
    return np.array([np.interp(radii, along, shift) + np.interp(-radii, along, shift) for shift in outputs]) / 2
