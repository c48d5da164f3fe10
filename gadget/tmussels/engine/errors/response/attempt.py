"""Whether, and how far out in k-space, the gradients' response is fitted to a frame."""

from dataclasses import replace

import numpy as np

from tmussels.engine.acquired import Array, Frame
from tmussels.engine.errors.response.descent import Descent, Stage
from tmussels.engine.errors.response.directions import DELAYS
from tmussels.engine.errors.response.filters import FilterBank
from tmussels.engine.errors.response.fitted import Response
from tmussels.engine.errors.response.window import Window, is_inward
from tmussels.engine.errors.response.witness import Attempt
from tmussels.engine.imaging.survey import Survey
from tmussels.engine.operators.canvas import lengths
from tmussels.engine.operators.density import gaps
from tmussels.engine.operators.fourier import power

FITTED_COILS = 1  # more showed the errors no better
FARTHEST = {2: 64.0, 3: 19.0}  # cycles, by the number of axes, so that the cost does not grow with the matrix
NEAREST = 12.0  # cycles for an object of one view; an image coarser than this shows too few edges
# Cycles between readouts. Beyond the first, aliasing outweighs the errors; beyond the second, it can pass for them.
WIDEST_GAP, SAFE_GAP = 2.2, 1.4
MARGIN, WIDE_MARGIN = 1.1, 1.35  # times the body's size. The second is for one that turns out not to fit
FADING = 0.15  # the least change in the signal at the centre that is taken off

# By the number of axes. Delays come first, or other filters would take their place. The last stage only refines.
# A volume is fitted at so coarse a scale that its edges mimic more, so it gets more doubt.
FIRST = {2: Stage(0.25, DELAYS, 0.3, 0.1, 6, 3), 3: Stage(0.5, DELAYS, 0.3, 0.1, 4, 3)}
FURTHER = {
    2: (
        Stage(0.31, (4, 2, 1), 0.5, 0.1, 2, 4),
        Stage(0.56, (7, 3, 2), 1, 0.1, 2, 4),
        Stage(1, (14, 6, 3), 0.6, 0.05, 2, 6),
    ),
    3: (Stage(0.6, (3, 1, 1), 3, 0.1, 2, 4), Stage(1, (6, 2, 2), 8, 0.05, 1, 6)),
}
NOISY = 0.008  # a misfit above which nothing but delays can be told from the anatomy
UNEXPLAINED = 0.04  # and one above which the image itself is wrong, as when the body does not fit into it
ONLY_DELAYS = Stage(0.9, DELAYS, 0.1, 0.12, 4, 10)
# For spokes that have been aligned.
GLANCE = Stage(0.5, (3, 2, 2), 0.1, 0.1, 1, 1)
ALIGNED = (Stage(0.6, (6, 6, 4), 0.1, 0.1, 2, 4), Stage(1, (12, 12, 6), 0.17, 0.08, 3, 5))
WORTH_A_FIT = 0.03  # the gain that the glance must find
# Of `Descent.merit`. Anatomy and off-resonance mimic a delay less well than the other errors.
PROMISING, SHOWN, DELAYS_SHOWN = 10.0, 50.0, 200.0
LASTING_GAIN = 0.05  # that delays from a coarse image must still have in the finest
LATE_GAIN = 3.0  # times that of the stage before the last, at most: a real error shows in a coarser image too
SLIGHT_GAIN = 0.22  # a response that gains less, with no clear delays, harms as often as it helps
# Real gradients nearly always give delays some gain. Without that hint, a response must gain more than anatomy can.
HINT, BEYOND_MIMICRY = 0.04, 1.5
INWARD_GAIN = 0.5  # that any response must have on an inward path, where off-resonance mimics delays too
WIDEST_HOLE = 0.27  # cycles. An inward path that is moved off the centre leaves it free, and then any image looks sharp
FARTHEST_MOVE = 0.9  # cycles, on average. Fits that moved an inward path farther did no good
OFF_CENTRE = (
    "the image may be wrong, as the readouts seem to end too far from the centre of k-space to be corrected; "
    "give the gradients' measured response with --girf"
)
TOO_FAR = (
    "the image may be wrong, as the readouts seem to lie too far from their trajectory to be corrected; "
    "give the gradients' measured response with --girf"
)


class Windows:
    """A frame's strongest virtual coil, lying at `k`. Each stage sees a share of `reach`, on a canvas of `sides`."""

    def __init__(self, frame: Frame, survey: Survey, k: Array) -> None:
        side = max(*survey.sides, 1)
        self.reach, self.safe_reach = _useful_reaches(frame.samples[0], frame.k, float(survey.noise[0]), side)
        self.nearest, self.sides = NEAREST / side, tuple(MARGIN * max(each, 0.8) for each in survey.sides)
        self._samples, self._nominal, self._k = _unfaded(frame.samples[0], frame.k), frame.k, k

    def run(self, descent: Descent, *stages: Stage) -> Descent:
        for stage in stages:
            reach = max(stage.share * self.reach, self.nearest)
            descent.run(Window(self._samples, self._nominal, self._k, reach, self.sides), stage)
        return descent

    def shows(self, descent: Descent, stages: tuple[Stage, ...], least_gain: float, is_known: bool = False) -> bool:
        """Run the stages, and say whether to keep the result.

        One of the last two must gain `least_gain`. `is_known` says that a coarse image has already shown delays.
        """
        if self.run(descent, *stages[:-1]).merit < PROMISING and not is_known:
            return False
        coarse_gain = descent.gain
        self.run(descent, stages[-1])
        if max(descent.gain, coarse_gain) < least_gain:
            return False
        if is_known and descent.gain > LASTING_GAIN:
            return True
        return descent.merit >= SHOWN and descent.gain < LATE_GAIN * (coarse_gain + 0.1)


class AlignedSpokes:
    """Fits what an alignment has left in a frame of virtual coils. `aligned` is its k after that."""

    def __init__(self, frame: Frame, bank: FilterBank, survey: Survey, aligned: Array) -> None:
        self._windows, self._bank = Windows(frame, survey, aligned), bank

    def glance(self, start: Array) -> Attempt:
        if self._windows.reach < self._windows.nearest:
            return Attempt()
        descent = self._windows.run(Descent(self._bank, start), GLANCE)
        return Attempt(descent.found, descent.gain >= WORTH_A_FIT)

    def fit(self, start: Array) -> Attempt:
        if not self.glance(start).is_shown:
            return Attempt()
        is_shown = self._windows.shows(descent := Descent(self._bank, start), ALIGNED, SLIGHT_GAIN)
        return Attempt(descent.found, is_shown)


class AnyPath:
    """Fits the response to a frame of virtual coils."""

    def __init__(self, frame: Frame, bank: FilterBank, survey: Survey) -> None:
        self._frame, self._bank, self._survey = frame, bank, survey

    def glance(self, start: Array) -> Attempt:
        windows = Windows(self._frame, self._survey, self._frame.k)
        if windows.reach < windows.nearest:
            return Attempt()
        stage = replace(FURTHER[self._frame.k.shape[-1]][-2], rounds=1, steps=1)
        descent = windows.run(Descent(self._bank, start), stage)
        return Attempt(descent.found, descent.gain >= WORTH_A_FIT)

    def fit(self, start: Array) -> Attempt:
        return _fit_to_path(self._frame, self._bank, self._survey, start)


def _fit_to_path(frame: Frame, bank: FilterBank, survey: Survey, start: Array) -> Attempt:
    """The delays first and then, unless the misfit stays high, the rest."""
    windows, n_axes = Windows(frame, survey, frame.k), frame.k.shape[-1]
    if windows.reach < windows.nearest:
        return Attempt()
    descent = windows.run(Descent(bank, start), FIRST[n_axes])
    if descent.misfit > NOISY:
        tight, windows.sides = windows.sides, tuple(WIDE_MARGIN * max(each, 1) for each in survey.sides)
        wider = windows.run(Descent(bank, start), FIRST[n_axes])
        descent, windows.sides = (wider, windows.sides) if wider.misfit < descent.misfit / 6 else (descent, tight)
    has_delays = descent.merit >= DELAYS_SHOWN
    least_gain = 0.0 if has_delays else SLIGHT_GAIN if descent.gain >= HINT else BEYOND_MIMICRY
    least_gain = max(least_gain, INWARD_GAIN * is_inward(frame.k))
    if descent.misfit > NOISY and windows.run(descent, ONLY_DELAYS).misfit > NOISY:
        is_shown = descent.merit >= SHOWN and descent.misfit < UNEXPLAINED
    else:
        windows.reach = windows.reach if has_delays else max(windows.safe_reach, windows.nearest)
        is_shown = windows.shows(descent, FURTHER[n_axes], least_gain, has_delays)
    if is_shown and is_inward(frame.k) and (doubt := _inward_doubt(descent.response, frame.k)):
        return Attempt(warnings=(doubt,))
    return Attempt(descent.found, is_shown)


def _inward_doubt(response: Response, k: Array) -> str | None:
    """A warning, if a response is not to be trusted on readouts that end at the centre."""
    some = k[:: max(len(k) // 16, 1)]
    moves = response.errors(some)[0]
    if np.median(lengths(some + moves).min(1) - lengths(some).min(1)) > WIDEST_HOLE:
        return OFF_CENTRE
    return TOO_FAR if lengths(moves).mean() > FARTHEST_MOVE else None


def _unfaded(samples: Array, k: Array) -> Array:
    """Samples [readout, sample] without a slow change of their strength, as of a hyperpolarised gas."""
    centre = int(lengths(k[0]).argmin())
    if len(k) < 32 or centre > 2 or lengths(k[:, centre]).max() > 0.25:
        return samples
    order = np.linspace(-1, 1, len(k))
    gains = np.polyval(np.polyfit(order, np.abs(samples[:, centre]), 3), order)
    fades = np.ptp(gains) > FADING * gains.mean() and gains.min() > 0.1 * gains.max()
    return samples * (gains.mean() / gains).astype(np.float32)[:, None] if fades else samples


def _useful_reaches(samples: Array, k: Array, noise: float, side: float) -> list[float]:
    """How far out the signal stands above the noise and the readouts lie within WIDEST_GAP, and within SAFE_GAP."""
    some = slice(None, None, max(len(k) // 64, 1) | 1)
    radius = lengths(k[some]).ravel()
    rings = (radius / 4).astype(int)
    counts = np.maximum(np.bincount(rings), 1)
    signal = np.bincount(rings, power(samples[some]).ravel()) / counts
    middles = 4 * np.arange(len(counts)) + 2.0
    # Readouts that lie closer than an image needs average their noise.
    apart = gaps(k, middles) * side
    strong, reaches = signal - noise > 0.3 * noise * np.minimum(apart, 1) ** (k.shape[-1] - 1), []
    for useful in (strong & (apart < gap) for gap in (WIDEST_GAP, SAFE_GAP)):
        edge = middles[np.argmin(useful | (middles < radius.min() + 2))] if not useful[1:].all() else np.inf
        reaches.append(float(min(FARTHEST[k.shape[-1]] / side, radius.max(), edge * 1.2)))
    return reaches
