"""The GIRF behind whole spokes that all travel to one side, and so have no opposites to be held against.

Sharpness cannot tell their errors from anatomy. But `Mirror` reads the shifts that the two halves of a spoke share,
and since the same filters cause the rest, that follows from the prior.
"""

from dataclasses import replace

import numpy as np

from tmussels.engine.algorithms.espirit import CoilMaps
from tmussels.engine.algorithms.sense import sense
from tmussels.engine.algorithms.survey import Survey
from tmussels.engine.calibration import Calibration
from tmussels.engine.data import Array, KData
from tmussels.engine.estimators.girf.filters import FAMILIES, FilterBank, mixes
from tmussels.engine.estimators.girf.fitted import FittedGirf, in_magnet
from tmussels.engine.estimators.girf.hermitian import Mirror
from tmussels.engine.estimators.girf.prior import Posterior
from tmussels.engine.estimators.girf.series_girf import FitOutcome
from tmussels.engine.estimators.girf.validation import Validation
from tmussels.engine.estimators.girf.windows import Windows
from tmussels.engine.likelihood import GaussianLikelihood
from tmussels.engine.operators.grid import Grid
from tmussels.engine.operators.radial import RadialTrajectory

IMAGED_COILS, STEPS = 4, 4  # gridding alone would do, but for the uneven density of shifted spokes
SHAPES = 3  # along the spoke
DOUBT = 3.0  # times the variance that the tiles show
# A body's own phase has mimicked either of these, but not both.
EVIDENCE = 30.0  # the shifts' squared distance from none, in standard errors
GAIN = 0.05  # the imaginary power that they cause, over that which is left
ROUNDS = (0.5, 1)  # the share of those that each must reach. The first falls short, as the errors blur its image


def are_one_way(rays: RadialTrajectory) -> bool:
    """Whether whole spokes travel in the directions of half a circle at most."""
    support = -rays.along[0, 0], rays.along[0, -1]
    return bool(min(support) > 0.9 * max(support)) and rays.widest_gap > 0.95 * np.pi


class OneWaySpokes:
    """Fits what an alignment has left in a frame of virtual coils, whose samples already have its factors."""

    def __init__(self, frame: KData, bank: FilterBank, survey: Survey, aligned: Calibration, maps: CoilMaps) -> None:
        self._frame, self._bank, self._aligned, self._maps = frame, bank, aligned, maps
        self._windows = Windows(frame, survey, aligned.k)

    def glance(self, start: Array) -> FitOutcome:
        return self._rounds(start, ROUNDS[:1])

    def fit(self, start: Array) -> FitOutcome:
        """A body's own phase can mimic the shifts, but taking those out then blurs its magnitude."""
        if not ((found := self._rounds(start, ROUNDS)).is_significant and found.evidence):
            return found
        before, after = (FittedGirf.seen(self._bank, each) for each in (start, Posterior.of(found.evidence).strengths))
        gains = Validation(self._windows.fitted(1), before).smoothing(before, after)
        return replace(found, is_significant=bool(gains.sum() > 0))

    def _rounds(self, start: Array, shares: tuple[float, ...]) -> FitOutcome:
        frame, bank, windows, rays = self._frame, self._bank, self._windows, RadialTrajectory.of(self._frame.k)
        if not windows.can_show:
            return FitOutcome()
        grid, near = Grid.for_kmax(windows.kmax + 1, windows.support), rays.near_centre(windows.kmax + 2)
        sensitivities = self._maps.strongest(len(frame.samples)).on(grid)
        shared, strengths = _shared_shifts(bank, rays.along[0], int(windows.kmax) + 2), start
        for share in shares:
            moved = self._aligned
            if strengths.any():
                moved = replace(moved, k=moved.k + FittedGirf.seen(bank, strengths).errors(frame.k)[0])
            encoding = moved.cut(near).encoding(grid)
            image = sense(encoding, frame.samples[..., near], sensitivities, steps=STEPS)
            mirror = Mirror(image, grid, windows.kmax, rays.heading)
            sums = np.linalg.svd(shared * mirror.importance(shared.shape[1]), full_matrices=False)[0][:, :SHAPES]
            seen = in_magnet(bank, np.kron(np.eye(len(bank.projection), len(mixes(2))), sums))
            reading = mirror.read(sums.T @ shared)
            shown = np.linalg.pinv(DOUBT * reading.covariance, hermitian=True)
            evidence = GaussianLikelihood.of(seen, strengths.ravel() @ seen + reading.sizes, shown)
            strengths = Posterior.of(evidence).strengths
            sizes = (strengths - start).ravel() @ seen
            if not (sizes @ shown @ sizes > share * EVIDENCE and sizes @ reading.gains @ sizes > share * GAIN):
                return FitOutcome(evidence)
        return FitOutcome(evidence, True)


def _shared_shifts(bank: FilterBank, along: Array, count: int) -> Array:
    """The mean [filter, count] of the shifts at whole cycles before and after the centre of a spoke [sample]."""
    outputs, radii = bank.outputs(along[None, :, None], np.eye(len(FAMILIES)))[:, 0, 0], np.arange(count)
    return np.array([np.interp(radii, along, each) + np.interp(-radii, along, each) for each in outputs]) / 2
