"""Fit an error model to the centre of k-space: Gauss-Newton steps under Gaussian priors."""

from dataclasses import replace

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.estimators.radial_delay.centre import INITIAL_VARIANCE, MIN_VARIANCE, CentreFit, CentreSamples
from tmussels.engine.estimators.radial_delay.error_model import FIRST_ORDER, MIN_WIDTH, ErrorModel

DAMPINGS = (0, 1e-3, 0.03, 1)  # Levenberg-Marquardt factors, which are tried in turn until a step lowers the cost


def refine(
    centre: CentreSamples, model: ErrorModel, variance: float = 0, steps: int = 14, learn_widths: bool = True
) -> tuple[ErrorModel, CentreFit]:
    """Minimise  cost(p) + noise * sum of (p / width)^2  over the model's parameters p, in at most `steps` steps.

    The images' ridge starts at the misfit `variance`, and follows the misfit as that falls. With `learn_widths`, the
    widths of the priors are estimated along with the parameters.
    """
    basis = model.basis(centre.angles)
    centre.assume_variance(variance or INITIAL_VARIANCE)
    fit = centre.fit(basis @ model.parameters())
    if not model.values:
        return model, fit
    for _ in range(steps):
        gradient, hessian = centre.linearise(fit, model.n_kinds).in_basis(basis)
        start = model.parameters()
        noise = centre.inflated_variance(fit)
        if learn_widths:
            model = _with_likelier_widths(model, gradient, hessian, noise)
        prior = noise * model.precisions()
        descent = gradient - prior * start
        cost_before = fit.cost + prior @ start**2

        is_ridge_stale = not 0.25 < centre.assumed_variance / max(fit.variance, MIN_VARIANCE) < 4
        if is_ridge_stale:
            cost_before += centre.ridge_cost_change(fit)
            centre.assume_variance(fit.variance)

        for damping in DAMPINGS:
            step = np.linalg.solve(hessian + np.diag(prior + damping * np.abs(np.diag(hessian))), descent)
            parameters = start + step
            fit = centre.fit(basis @ parameters)
            cost_after = fit.cost + prior @ parameters**2
            if cost_after < cost_before:
                break
        else:  # no step lowers the cost
            return model, centre.fit(basis @ start)
        model = replace(model, values=model.by_family(parameters))

        if not learn_widths and np.abs(basis @ step).max() < 0.05:  # so short a step cannot have missed the minimum
            break
        # An undamped step that gains what the quadratic model predicted has landed on the minimum.
        gain = cost_before - cost_after
        is_as_predicted = abs(gain - descent @ step) < 0.01 * cost_after
        has_landed = not damping and is_as_predicted and cost_after > 0.5 * cost_before
        has_stalled = gain < 2e-3 * cost_before
        if not is_ridge_stale and (has_landed or has_stalled):
            break
    return model, fit


def _with_likelier_widths(model: ErrorModel, gradient: Array, hessian: Array, noise: float) -> ErrorModel:
    """Update the priors' widths by maximising the marginal likelihood (MacKay, Neural Comput 1992).

    A family's new variance is |p|^2 over the number of its parameters that the data determine. So a family that the
    data do not need shrinks towards nothing. The first order keeps its widths.
    """
    names = [name for name in model.values if name not in FIRST_ORDER]
    if not names:
        return model
    right_hand_side = gradient + hessian @ model.parameters()
    n_updates = 1 if model.per_spoke else 4
    for _ in range(n_updates):
        prior = noise * model.precisions()
        inverse = np.linalg.inv(hessian + np.diag(prior))
        values = model.by_family(inverse @ right_hand_side)
        determined = model.by_family(1 - prior * np.diag(inverse))
        widths = dict(model.widths)
        for name in names:
            variance = values[name] @ values[name] / max(determined[name].sum(), 1e-9)
            widths[name] = min(max(float(variance) ** 0.5, MIN_WIDTH), 2.0)
        model = replace(model, widths=widths)
    return model
