"""Find the delay matrix and the first-order phase. The cost has local minima, so several starts are tried.

The later starts matter only for large errors, such as a delay of 3 samples or a phase of 2 radians.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.estimators.radial_delay.centre import INITIAL_VARIANCE, CentreFit, CentreSamples
from tmussels.engine.estimators.radial_delay.error_model import FIRST_ORDER, ErrorModel
from tmussels.engine.estimators.radial_delay.gauss_newton import refine
from tmussels.engine.operators.fourier import power
from tmussels.engine.operators.radial import RadialTrajectory, unit_vectors

GOOD_MISFIT = 2e-3  # share of the samples' power, below which no other start is tried


def fit_first_order(
    samples: Array,
    spokes: RadialTrajectory,
    centre_under: Callable[[ErrorModel], CentreSamples],
    expected: ErrorModel | None,
) -> tuple[CentreSamples, ErrorModel, CentreFit]:
    """Fit the first order to samples [channel, spoke, sample]. Returns the samples used, the model and its fit.

    `centre_under` selects the samples that lie near the centre of k-space under a model. `expected` is the model
    that other slices or echoes have shown. If the spokes agree near that model, no other start is tried.
    """
    if expected:
        centre = centre_under(expected)
        model, fit = refine(centre, expected)
        if fit.variance < GOOD_MISFIT + 3 * centre.noise and not _far_apart(model, expected):
            return centre, model, fit

    no_error = ErrorModel().plus(FIRST_ORDER, spokes.angles)
    from_peaks = guess_from_echo_peaks(samples, spokes)
    centre = centre_under(from_peaks)
    starts = sorted([from_peaks, no_error], key=lambda start: centre.fit(start.errors(centre.angles)).cost)
    model, fit = refine(centre, starts[0])

    # A small misfit can deceive. Centre-out spokes also agree once they are all pushed away from the centre, and so
    # do whole spokes that all travel to one side.
    may_deceive = spokes.centre_out or _far_apart(model, from_peaks)
    if fit.variance > (0 if may_deceive else GOOD_MISFIT):
        model, fit = _try_start(centre, starts[1], model, fit)
    if fit.variance > 10 * GOOD_MISFIT and fit.variance > 3 * centre.noise:
        model, fit = _try_start(centre, _with_best_phase(centre, from_peaks), model, fit)
    return centre, model, fit


def _try_start(
    centre: CentreSamples, start: ErrorModel, model: ErrorModel, fit: CentreFit
) -> tuple[ErrorModel, CentreFit]:
    """Fit from another start, and keep the result if its misfit is lower than that of the `model` so far."""
    new_model, new_fit = refine(centre, start)
    if new_fit.variance < fit.variance:
        return new_model, new_fit
    return model, fit


def _far_apart(model: ErrorModel, other: ErrorModel) -> bool:
    """Whether the two models' delays differ by more than a sample."""
    return bool(np.abs(model.values["delay"] - other.values["delay"]).max() > 1)


def guess_from_echo_peaks(samples: Array, spokes: RadialTrajectory) -> ErrorModel:
    """A rough delay and no phase, from a ridge regression on the position of each spoke's echo peak."""
    weights = power(samples).sum(0).astype(float)
    weights = (weights / (weights.max(1, keepdims=True) + 1e-300)) ** 3
    peaks = (weights * spokes.along).sum(1) / (weights.sum(1) + 1e-300) / spokes.spacing
    cos, sin = unit_vectors(spokes.angles).T
    # The last two regressors take up a linear phase in the object, which also moves the peaks.
    regressors = np.stack([cos**2, sin**2, 2 * cos * sin, cos, sin], 1)
    ridge = 1e-3 * len(regressors) * np.diag([1, 1, 1, 10, 10])
    coefficients = np.linalg.solve(regressors.T @ regressors + ridge, -regressors.T @ peaks)
    return ErrorModel.of_first_order(np.r_[coefficients[:3], 0, 0])


def _with_best_phase(centre: CentreSamples, model: ErrorModel) -> ErrorModel:
    """Search a grid of first-order phases, up to 5 radians either way, for the one that explains the most signal."""
    centre.assume_variance(INITIAL_VARIANCE)
    fit = centre.fit(model.errors(centre.angles))
    fitted_values = centre.values * centre.is_fitted[..., None]
    back_projections = fit.whitener @ (fit.encoding.conj().transpose(0, 2, 1) @ fitted_values)
    per_spoke = back_projections.reshape(len(back_projections), -1)
    overlaps = per_spoke @ per_spoke.conj().T  # [spoke, spoke]
    candidates = np.mgrid[-5:5.1:0.25, -5:5.1:0.25].reshape(2, -1).T
    phasors = np.exp(-1j * candidates @ unit_vectors(centre.angles).T)  # [candidate, spoke]
    explained = ((phasors @ overlaps) * phasors.conj()).sum(1).real
    return replace(model, values=model.values | {"b0": candidates[np.argmax(explained)]})
