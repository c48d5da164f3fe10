"""The delay matrix and the first-order phase, found from nothing. The cost has false minima, so starts matter."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.estimators.radial_delay.centre import Centre, CentreFit
from tmussels.engine.estimators.radial_delay.error_model import FIRST_ORDER, ErrorModel
from tmussels.engine.estimators.radial_delay.gauss_newton import refine
from tmussels.engine.operators.fourier import power
from tmussels.engine.operators.radial import RadialTrajectory, unit_vectors

CONVINCING = 2e-3  # a misfit below which no other start is tried


def first_order(
    samples: Array, rays: RadialTrajectory, around: Callable[[ErrorModel], Centre], expected: ErrorModel | None
) -> tuple[Centre, ErrorModel, CentreFit]:
    """Samples are [channel, spoke, sample]. `around` gives those that lie near the centre under a model.

    `expected` is what other slices or echoes have shown. If the spokes agree near it, no other start is tried.
    """
    if expected:
        model, fit = refine(centre := around(expected), expected)
        if fit.variance < CONVINCING + 3 * centre.noise and not _far_apart(model, expected):
            return centre, model, fit
    still = ErrorModel().plus(FIRST_ORDER, rays.angles)
    echo = replace(still, values=still.values | {"delay": _echo_delay(samples, rays)})
    centre = around(echo)
    first, second = sorted([echo, still], key=lambda start: centre.fit(start.errors(centre.angles)).cost)
    model, fit = refine(centre, first)
    # Spokes that start at the centre also agree once they are all pushed away from it, and so do whole spokes that
    # all travel to one side.
    if fit.variance > (0 if rays.centre_out or _far_apart(model, echo) else CONVINCING):
        model, fit = min((model, fit), refine(centre, second), key=lambda found: found[1].variance)
    if fit.variance > 10 * CONVINCING and fit.variance > 3 * centre.noise:
        model, fit = min((model, fit), refine(centre, _best_phase(centre, echo)), key=lambda found: found[1].variance)
    if _far_apart(model, echo) and fit.variance < 0.3 and not rays.centre_out:
        centre = around(model)
        return centre, *refine(centre, model, fit.variance)
    return centre, model, fit


def _far_apart(model: ErrorModel, other: ErrorModel) -> bool:
    """Whether their delays differ by more than a sample."""
    return bool(np.abs(model.values["delay"] - other.values["delay"]).max() > 1)


def _echo_delay(samples: Array, rays: RadialTrajectory) -> Array:
    """A rough (xx, yy, xy) from where each spoke's echo peaks."""
    weights = power(samples).sum(0).astype(float)
    weights = (weights / (weights.max(1, keepdims=True) + 1e-300)) ** 3
    peaks = (weights * rays.along).sum(1) / (weights.sum(1) + 1e-300) / rays.spacing
    cos, sin = unit_vectors(rays.angles).T
    terms = np.stack([cos**2, sin**2, 2 * cos * sin, cos, sin], 1)  # the last two: a phase slope in the object
    return np.linalg.solve(terms.T @ terms + 1e-3 * len(terms) * np.diag([1, 1, 1, 10, 10]), -terms.T @ peaks)[:3]


def _best_phase(centre: Centre, model: ErrorModel) -> ErrorModel:
    """`model` with the first-order phase, of up to a turn either way, under which the images explain the most."""
    centre.expect(0.01)
    fit = centre.fit(model.errors(centre.angles))
    back = fit.whitener @ (fit.waves.conj().transpose(0, 2, 1) @ (centre.values * centre.fitted[..., None]))
    flat = back.reshape(len(back), -1)
    candidates = np.mgrid[-5:5.1:0.25, -5:5.1:0.25].reshape(2, -1).T
    phasors = np.exp(-1j * candidates @ unit_vectors(centre.angles).T)
    explained = ((phasors @ (flat @ flat.conj().T)) * phasors.conj()).sum(1).real
    return replace(model, values=model.values | {"b0": candidates[np.argmax(explained)]})
