"""Estimate the field map from one echo, as the smooth field under which the image is most nearly real.

The map is a sum of cosines, so it flattens peaks such as that above a sinus. It may also follow a fatty rim, and then
shows the fat and not the shim.
"""

import math

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.estimators.b0.autofocus import Autofocus, edge_phase
from tmussels.engine.operators.basis import CosineBasis

MAX_OFFSET = 200.0  # hertz by which the centre frequency may be off. A fit that goes farther has found the fat
LONGEST_SEARCHED = 0.02  # seconds of readout, which set the finest step of the search for that offset
FIRST_PRIOR_SD = 60.0  # hertz
FIRST_DURATION = 3e-3  # seconds, within which an ordinary shim turns the phase by under half a cycle
DURATION_GROWTH = 1.6  # from one stage of the fit to the next
N_COSINES = {2: (8, 14), 3: (4, 6)}  # along each axis, in the early and in the late stages, by the number of axes
N_STEPS = 3  # of Gauss-Newton in each stage
N_LAST_STEPS = 5  # in the stage that takes the whole readout
STEP_TOLERANCE = 0.1  # radians at the end of the readout; a smaller step is the last
IN_FOCUS = 0.11  # of `Autofocus.blurred_share`, below which no other start is tried
TISSUE_SHARE = 0.8  # of a phase that follows the brightness, this much is put down to the tissue
CORRELATED_PIXELS = 6.0  # share an error of the tissue's own phase, so that bright edges cannot outvote the rest


def blind_map(focus: Autofocus) -> Array:
    """The field map [*shape] in hertz, on the grid of `focus`.

    Fat and wraps of phase give the cost several minima, and a grid of lines is as real with its contrast reversed.
    So if the fit from no field leaves any blur, it is compared with fits from either side, and from the uniform field
    that the whole readout favours. A part that is still blurred may lie in another minimum. The last start therefore
    extrapolates the map from the parts that are sharp.
    """
    bases = [CosineBasis(focus.grid, count) for count in N_COSINES[len(focus.grid.shape)]]
    from_zero = _fit_in_stages(focus, 0.0, FIRST_DURATION, bases)
    if focus.blurred_share(from_zero) <= IN_FOCUS:
        return _best_plausible(focus, [from_zero])

    fits = [from_zero]
    for start in (-MAX_OFFSET / 2, MAX_OFFSET / 2):
        fits.append(_fit_in_stages(focus, start, FIRST_DURATION, bases))
    offset = _best_uniform_field(focus)
    if offset:
        fits.append(_fit_in_stages(focus, offset, focus.duration, bases))
    best = _best_plausible(focus, fits)

    if best.any() and focus.blurred_share(best) > IN_FOCUS:
        from_plane = _fit_in_stages(focus, _plane_through_sharp_parts(focus, best), FIRST_DURATION, bases)
        best = _best_plausible(focus, [best, from_plane])
    return best


def refined_map(focus: Autofocus, hertz: Array) -> Array:
    """Repeat the last stage of the fit, from a map [*shape] that is nearly right."""
    basis = CosineBasis(focus.grid, N_COSINES[hertz.ndim][-1])
    refined, _ = _gauss_newton(focus, hertz, FIRST_PRIOR_SD, math.inf, basis)
    return focus.clipped(refined)


def _best_uniform_field(focus: Autofocus) -> float:
    """The offset in hertz that gives the lowest cost, by a grid search."""
    step = 0.4 / min(focus.duration, LONGEST_SEARCHED)
    n_steps = MAX_OFFSET // step
    offsets: list[float] = (step * np.arange(-n_steps, n_steps + 1)).tolist()
    return min(offsets, key=lambda hertz: focus.cost(hertz).sum())


def _best_plausible(focus: Autofocus, fits: list[Array]) -> Array:
    """The sharpest of the maps that have not found the fat, or a map of zeros."""
    plausible = [hertz for hertz in fits if abs(np.median(hertz[focus.body])) < MAX_OFFSET]
    return focus.sharpest(plausible) if plausible else 0 * fits[0]


def _plane_through_sharp_parts(focus: Autofocus, hertz: Array) -> Array:
    """The linear field [*shape] that is nearest to a map, where that map brings the body into focus."""
    detail = focus.detail(hertz)[0]
    sharpness = focus.local_variance(detail.real) / focus.local_variance(detail.imag)
    weights = (np.maximum(sharpness - 1, 0) * focus.body).ravel()
    regressors = np.stack([np.ones_like(hertz), *focus.grid.positions()]).reshape(-1, hertz.size)
    coefficients = np.linalg.lstsq((regressors * weights).T, hertz.ravel() * weights, rcond=None)[0]
    return (coefficients @ regressors).reshape(hertz.shape)


def _fit_in_stages(focus: Autofocus, start: Array | float, first_duration: float, bases: list[CosineBasis]) -> Array:
    """Fit ever more of the readout, from `first_duration` seconds on, so that no phase has wrapped."""
    durations = [first_duration]
    while durations[-1] < 1.3 * focus.duration:
        durations.append(DURATION_GROWTH * durations[-1])
    durations[-1] = math.inf

    early_basis, late_basis = bases
    hertz = np.full(focus.grid.shape, start, np.float32)
    prior_sd = FIRST_PRIOR_SD
    for duration in durations:
        basis = late_basis if duration > focus.duration else early_basis
        hertz, prior_sd = _gauss_newton(focus, hertz, prior_sd, duration, basis)
    return focus.clipped(hertz)


def _gauss_newton(
    focus: Autofocus, hertz: Array, prior_sd: float, duration: float, basis: CosineBasis
) -> tuple[Array, float]:
    """Fit the map [*shape] and its prior's standard deviation to what was read within `duration` seconds.

    Each step finds the smooth map f that minimises the sum of (residual + slope (f - hertz))^2 / variance, where the
    residual is the imaginary part of the image's detail.
    """
    is_whole_readout = duration == math.inf
    for _ in range(N_LAST_STEPS if is_whole_readout else N_STEPS):
        detail = focus.detail(hertz, duration)
        residual, slope = detail.imag - (TISSUE_SHARE * focus.tissue_part(detail) if is_whole_readout else 0)
        tissue_variance = CORRELATED_PIXELS * edge_phase(detail) ** 2 * focus.local_variance(detail[0].real)
        weighted_slope = slope / (focus.local_variance(residual) + tissue_variance)
        previous = hertz
        hertz, prior_sd = basis.fit(weighted_slope * slope, weighted_slope * (slope * hertz - residual), prior_sd)
        step_radians = 2 * np.pi * min(duration, focus.duration) * focus.rms_in_body(hertz - previous)
        if step_radians < STEP_TOLERANCE:
            break
    return hertz, prior_sd
