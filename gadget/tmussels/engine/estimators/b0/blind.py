"""The field map from one echo: the smooth field under which the image is most nearly real."""

import math

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.estimators.b0.autofocus import Focus, roughness
from tmussels.engine.operators.basis import CosineBasis

FARTHEST = 200.0  # hertz by which the centre frequency may be off. A fit that goes farther has found the fat
LONGEST_SEARCHED = 0.02  # seconds, which set the finest step of the search for it
SPREAD = 60.0  # hertz, the prior's width to begin with
FIRST_DURATION, GROWTH = 3e-3, 1.6  # seconds, within which an ordinary shim turns the phase by under half a cycle
N_COSINES = {2: (8, 14), 3: (4, 6)}  # along each axis, at first and at last, by the number of axes
STEPS, LAST_STEPS = 3, 5
SETTLED = 0.1  # radians at the end of the readout; a step that is smaller is the last
IN_FOCUS = 0.11  # of `Focus.blurred_share`, below which no other start is tried
TISSUE = 0.8  # the share of a phase that goes with the brightness which is put down to the tissue
CORRELATED = 6.0  # pixels that share an error of the tissue's own phase, so that bright edges cannot outvote the rest


def blind_map(focus: Focus) -> Array:
    """Hertz [*shape] on the focus's canvas.

    Fat and wraps of phase give the cost several minima, and a grid of lines is as real with its contrast reversed.
    So a fit from no field that leaves any blur is held against fits from either side, and from the uniform field that
    the whole readout favours. A part that is still blurred may lie in another minimum, which the rest leads it out of.
    """
    cosines = [CosineBasis(focus.grid, count) for count in N_COSINES[len(focus.grid.shape)]]
    best = _descended(focus, 0.0, FIRST_DURATION, cosines)
    if focus.blurred_share(best) <= IN_FOCUS:
        return _likeliest(focus, [best])
    fits = [best, *(_descended(focus, side * FARTHEST / 2, FIRST_DURATION, cosines) for side in (-1, 1))]
    step = 0.4 / min(focus.duration, LONGEST_SEARCHED)
    offsets = step * np.arange(-(FARTHEST // step), FARTHEST // step + 1)
    if start := min(offsets.tolist(), key=lambda hertz: focus.cost(hertz).sum()):
        fits.append(_descended(focus, start, focus.duration, cosines))
    best = _likeliest(focus, fits)
    if best.any() and focus.blurred_share(best) > IN_FOCUS:
        best = _likeliest(focus, [best, _descended(focus, _trend(focus, best), FIRST_DURATION, cosines)])
    return best


def _likeliest(focus: Focus, fits: list[Array]) -> Array:
    plausible = (hertz for hertz in fits if abs(np.median(hertz[focus.body])) < FARTHEST)
    return min(plausible, key=lambda hertz: focus.cost(hertz).sum(), default=0 * fits[0])


def _trend(focus: Focus, hertz: Array) -> Array:
    """The plane [*shape] through a map where that brings the body into focus."""
    detail = focus.detail(hertz)[0]
    real, imaginary = focus.variance(detail.real), focus.variance(detail.imag)
    trust = (np.maximum(real / imaginary - 1, 0) * focus.body).ravel()
    terms = np.stack([np.ones_like(hertz), *focus.grid.positions()]).reshape(-1, hertz.size)
    return (np.linalg.lstsq((terms * trust).T, hertz.ravel() * trust, rcond=None)[0] @ terms).reshape(hertz.shape)


def refined_map(focus: Focus, hertz: Array) -> Array:
    """From a map [*shape] that is nearly right."""
    cosines = CosineBasis(focus.grid, N_COSINES[hertz.ndim][-1])
    return focus.bounded(_stepped(focus, hertz, SPREAD, math.inf, cosines)[0])


def _descended(focus: Focus, start: Array | float, first: float, cosines: list[CosineBasis]) -> Array:
    """Gauss-Newton steps on ever more of the readout, from the `first` seconds on, so that no phase has wrapped."""
    durations = [first]
    while durations[-1] < 1.3 * focus.duration:
        durations.append(GROWTH * durations[-1])
    durations[-1] = math.inf
    hertz, spread = np.full(focus.grid.shape, start, np.float32), SPREAD
    for duration in durations:
        hertz, spread = _stepped(focus, hertz, spread, duration, cosines[duration > focus.duration])
    return focus.bounded(hertz)


def _stepped(focus: Focus, hertz: Array, spread: float, duration: float, cosines: CosineBasis) -> tuple[Array, float]:
    """The map [*shape] and the prior's width, fitted to what was read within `duration`."""
    is_whole = duration == math.inf
    for _ in range(LAST_STEPS if is_whole else STEPS):
        detail = focus.detail(hertz, duration)
        left, slope = detail.imag - (TISSUE * focus.tissue_part(detail) if is_whole else 0)
        own = CORRELATED * roughness(detail) ** 2 * focus.variance(detail[0].real)
        before, trust = hertz, slope / (focus.variance(left) + own)
        hertz, spread = cosines.fit(trust * slope, trust * (slope * hertz - left), spread)
        if 2 * np.pi * min(duration, focus.duration) * focus.spread(hertz - before) < SETTLED:
            break
    return hertz, spread
