"""Whether, and how far out in k-space, the gradients' response is fitted to a frame."""

from dataclasses import dataclass

import numpy as np

from tmussels.engine.acquired import Array, Frame
from tmussels.engine.errors.response.descent import Descent, Stage, Window
from tmussels.engine.errors.response.filters import FilterBank
from tmussels.engine.errors.response.fitted import Response
from tmussels.engine.imaging.survey import Survey
from tmussels.engine.operators.canvas import lengths
from tmussels.engine.operators.density import gaps
from tmussels.engine.operators.fourier import power

FITTED_COILS = 2
FARTHEST = {2: 64.0, 3: 24.0}  # cycles, by the number of axes, so that the cost does not grow with the matrix
NEAREST = 12.0  # an image coarser than this shows too few edges
WIDEST_GAP = 2.2  # cycles between readouts, beyond which aliasing outweighs the errors
STAGES = {
    2: (
        Stage(0.31, (3, 2, 1), 100, 0.1, 1, 3),
        Stage(0.56, (7, 3, 2), 100, 0.1, 2, 2),
        Stage(1, (14, 6, 3), 100, 0.05, 1, 5),
    ),
    3: (Stage(0.5, (3, 1, 1), 200, 0.1, 2, 3), Stage(1, (6, 2, 2), 200, 0.05, 1, 4)),
}
GLANCE, ALIGNED = Stage(0.7, (1, 1, 1), 300, 0.1, 1, 1), (Stage(1, (4, 4, 3), 300, 0.05, 2, 3),)  # for aligned spokes
WORTH_A_FIT = 10.0  # the evidence that the glance must find
LEAST_EVIDENCE = 10.0  # scans without any error give up to 5
NOTHING_SHOWN = "the gradients' response, as no fit was shown to be better than none"


@dataclass(frozen=True)
class Outcome:
    response: Response | None = None
    undetermined: tuple[str, ...] = ()


def fit_response(
    frame: Frame, bank: FilterBank, survey: Survey, start: Array | None = None, earlier: Response | None = None
) -> Outcome:
    """For a frame of virtual coils. `start` is its k after an alignment, if there was one.

    From an `earlier` response, only the last stage is run.
    """
    samples, n_axes, side = frame.samples[:FITTED_COILS], frame.k.shape[-1], max(*survey.sides, 1)
    reach = _useful_reach(samples, frame.k, float(survey.noise[:FITTED_COILS].sum()), side)
    if reach < NEAREST:
        return Outcome(None, (NOTHING_SHOWN,) * (start is None))
    sides = tuple(1.1 * max(each, 0.8) for each in survey.sides)

    def window(stage: Stage, coils: int = FITTED_COILS) -> Window:
        return Window(
            samples[:coils],
            survey.noise[:coils],
            frame.k,
            frame.k if start is None else start,
            max(stage.share * reach, 8),
            sides,
        )

    if start is not None and not earlier:
        glance = Descent(bank, n_axes)
        glance.run(window(GLANCE, 1), GLANCE)
        if glance.evidence < WORTH_A_FIT:
            return Outcome()
    descent, stages = Descent(bank, n_axes, earlier), STAGES[n_axes] if start is None else ALIGNED
    for stage in stages[-1:] if earlier else stages:
        descent.run(window(stage), stage)
    if descent.evidence < LEAST_EVIDENCE:
        return Outcome(None, (NOTHING_SHOWN,) * (start is None))
    return Outcome(*descent.concluded())


def _useful_reach(samples: Array, k: Array, noise: float, side: float) -> float:
    """How far out the readouts lie close enough together, and the signal stands above the noise."""
    some = slice(None, None, max(len(k) // 64, 1) | 1)
    radius = lengths(k[some]).ravel()
    rings = (radius / 4).astype(int)
    counts = np.maximum(np.bincount(rings), 1)
    signal = np.bincount(rings, power(samples[:, some]).sum(0).ravel()) / counts
    middles = 4 * np.arange(len(counts)) + 2.0
    # Readouts that lie closer than an image needs average their noise.
    apart = gaps(k, middles) * side
    useful = (apart < WIDEST_GAP) & (signal - noise > 0.3 * noise * np.minimum(apart, 1) ** (k.shape[-1] - 1))
    edge = middles[np.argmin(useful | (middles < radius.min() + 2))] if not useful[1:].all() else np.inf
    return float(min(FARTHEST[k.shape[-1]] / side, radius.max(), edge * 1.2))
