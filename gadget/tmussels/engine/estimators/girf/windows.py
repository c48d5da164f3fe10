"""How far out in k-space a frame can show the GIRF, and the windows within that."""

from collections.abc import Callable

import numpy as np

from tmussels.engine.algorithms.espirit import estimate_maps
from tmussels.engine.algorithms.fading import unfading
from tmussels.engine.algorithms.survey import Survey, coarse_grid
from tmussels.engine.data import Array, KData, every_nth
from tmussels.engine.estimators.girf.fitted import FittedGirf
from tmussels.engine.estimators.girf.gauss_newton import Descent, Stage
from tmussels.engine.estimators.girf.window import TAPER, Window
from tmussels.engine.operators.dcf import density_weights, gaps
from tmussels.engine.operators.encoding import WeightedData
from tmussels.engine.operators.fourier import phasor, power
from tmussels.engine.operators.grid import Grid, lengths, near_centre

FARTHEST = {2: 64.0, 3: 19.0}  # cycles, by the number of axes, so that the cost does not grow with the matrix
NEAREST = 12.0  # cycles for an object of one view; an image coarser than this shows too few edges
WIDEST_GAP = 2.2  # cycles between readouts, beyond which aliasing outweighs the errors
MARGIN, WIDE_MARGIN = 1.1, 1.35  # times the body's size. The second is for one that turns out not to fit
HELD_OUT = 0.5  # of the reach, in which the judge looks at the second coil
RESTLESS = 0.008  # a misfit that no error of the gradients leaves: the body is cut off, or has moved or faded
RELIEF = 6.0  # times, that the wider canvas must lower such a misfit


class Windows:
    """A frame's virtual coils, lying at `k`. Each stage sees a share of `kmax`, on a canvas of `support`."""

    def __init__(self, frame: KData, survey: Survey, k: Array) -> None:
        side = max(*survey.support, 1)
        self.kmax = _useful_reach(frame.samples[0], frame.k, float(survey.noise[0]), side)
        self.nearest, self.support = NEAREST / side, tuple(MARGIN * max(each, 0.8) for each in survey.support)
        self._samples, self._nominal, self._k = frame.samples * unfading(frame.samples[0], frame.k), frame.k, k
        apart = gaps(frame.k, np.array([max(HELD_OUT * self.kmax, self.nearest)]))[0] * max(survey.support)
        self.excess_gap = max(float(apart) - 1, 0)  # in Nyquist distances, at the edge of `held_out`
        self._wide = tuple(WIDE_MARGIN * max(each, 1) for each in survey.support)

    @property
    def can_show(self) -> bool:
        return self.kmax >= self.nearest

    def run(self, descent: Descent, *stages: Stage) -> Descent:
        """On the strongest coil."""
        for stage in stages:
            descent.run(self.fitted(stage.share, stage.taper), stage)
        return descent

    def run_unfolded(self, descent: Descent, stage: Stage) -> bool:
        """On all the coils, through the maps that they show under the GIRF so far. Says whether it could."""
        window = self._window(slice(None), stage.share, stage.taper)
        if window.effort > 1:  # a gap at the centre spoils the maps, and would take minutes
            return False
        descent.run(window, stage, self._maps(descent.girf, window.grid) if len(self._samples) > 1 else None)
        return True

    def first(self, begin: Callable[[], Descent], stage: Stage) -> Descent:
        """The first stage, which also shows whether the body fits into the canvas."""
        tight, descent = self.support, self.run(begin(), stage)
        if descent.misfit > RESTLESS:
            self.support = self._wide
            if (wider := self.run(begin(), stage)).misfit < descent.misfit / RELIEF:
                return wider
        self.support = tight
        return descent

    def fitted(self, share: float, taper: float = TAPER) -> Window:
        """Of the strongest coil."""
        return self._window(slice(1), share, taper)

    def held_out(self) -> Window:
        """Of the second coil, if there is one."""
        return self._window(slice(1, 2) if len(self._samples) > 1 else slice(1), HELD_OUT)

    def _window(self, coils: slice, share: float, taper: float = TAPER) -> Window:
        kmax = max(share * self.kmax, self.nearest)
        return Window(self._samples[coils], self._nominal, self._k, kmax, self.support, taper)

    def _maps(self, girf: FittedGirf, grid: Grid) -> Array:
        coarse, (shifts, phases) = coarse_grid(grid, self.support), girf.errors(self._nominal)
        near = near_centre(self._nominal, coarse.kmax + 2)
        k, samples = (self._k + shifts)[:, near], self._samples[..., near] * phasor(-phases[:, near])
        return estimate_maps(WeightedData(samples, k, density_weights(k)), coarse).on(grid)


def _useful_reach(samples: Array, k: Array, noise: float, side: float) -> float:
    """How far out the signal stands above the noise and the readouts lie within WIDEST_GAP."""
    some = every_nth(len(k), 64)
    radius = lengths(k[some]).ravel()
    rings = (radius / 4).astype(int)
    counts = np.maximum(np.bincount(rings), 1)
    signal = np.bincount(rings, power(samples[some]).ravel()) / counts
    middles = 4 * np.arange(len(counts)) + 2.0
    # Readouts that lie closer than an image needs average their noise.
    apart = gaps(k, middles) * side
    useful = (signal - noise > 0.3 * noise * np.minimum(apart, 1) ** (k.shape[-1] - 1)) & (apart < WIDEST_GAP)
    edge = middles[np.argmin(useful | (middles < radius.min() + 2))] if not useful[1:].all() else np.inf
    return float(min(FARTHEST[k.shape[-1]] / side, radius.max(), edge * 1.2))
