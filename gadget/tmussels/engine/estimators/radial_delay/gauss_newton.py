"""Fit an error model to the centre of k-space: Gauss-Newton steps under Gaussian priors."""

from dataclasses import replace

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.estimators.radial_delay.centre import Centre, CentreFit
from tmussels.engine.estimators.radial_delay.error_model import FIRST_ORDER, NARROWEST, ErrorModel


def refine(
    centre: Centre, model: ErrorModel, variance: float = 0, steps: int = 14, learn_widths: bool = True
) -> tuple[ErrorModel, CentreFit]:
    """The ridge follows the misfit down from `variance`, and the priors' widths follow the evidence."""
    basis = model.basis(centre.angles)
    centre.expect(variance or 0.01)
    fit = centre.fit(basis @ model.parameters())
    for _ in range(steps if model.values else 0):
        gradient, hessian = centre.slopes(fit, model.n_kinds).along(basis)
        start, noise = model.parameters(), centre.doubt(fit)
        if learn_widths:
            model = _with_likelier_widths(model, gradient, hessian, noise)
        prior = noise * model.precisions()
        descent, before = gradient - prior * start, fit.cost + prior @ start**2
        stale_ridge = not 0.25 < centre.expected / max(fit.variance, centre.LEAST_VARIANCE) < 4
        if stale_ridge:
            before += centre.ridge_change(fit)
            centre.expect(fit.variance)
        for damping in (0, 1e-3, 0.03, 1):
            step = np.linalg.solve(hessian + np.diag(prior + damping * np.abs(np.diag(hessian))), descent)
            trial = centre.fit(basis @ (start + step))
            if (after := trial.cost + prior @ (start + step) ** 2) < before:
                model, fit = replace(model, values=model.each(start + step)), trial
                break
        else:
            return model, centre.fit(basis @ start)
        # A full step that gains what the quadratic model promised has landed on the minimum.
        landed = not damping and abs(before - after - descent @ step) < 0.01 * after and after > 0.5 * before
        if not learn_widths and np.abs(basis @ step).max() < 0.05:  # too short a step to have missed
            break
        if not stale_ridge and (landed or before - after < 2e-3 * before):
            break
    return model, fit


def _with_likelier_widths(model: ErrorModel, gradient: Array, hessian: Array, noise: float) -> ErrorModel:
    """MacKay's evidence updates: a family that the data do not ask for shrinks towards nothing."""
    free = [name for name in model.values if name not in FIRST_ORDER]
    target = gradient + hessian @ model.parameters()
    for _ in range(0 if not free else 1 if model.per_spoke else 4):
        prior = noise * model.precisions()
        inverse = np.linalg.inv(hessian + np.diag(prior))
        values, determined = model.each(inverse @ target), model.each(1 - prior * np.diag(inverse))
        variances = {name: values[name] @ values[name] / max(determined[name].sum(), 1e-9) for name in free}
        widths = {name: min(max(float(variance) ** 0.5, NARROWEST), 2.0) for name, variance in variances.items()}
        model = replace(model, widths=model.widths | widths)
    return model
