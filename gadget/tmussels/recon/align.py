"""Find each spoke's error by making the spokes agree near the centre of k-space.

The error model is freed in steps. A step is kept only if it better predicts samples that it was not fitted to.
"""

from dataclasses import dataclass, replace

import numpy as np

from tmussels.recon.centre import N_KINDS, N_RIGID, Centre, Fit, Slopes, per_spoke_system, window_radius
from tmussels.recon.error_model import FIELDS, FIRST_ORDER, HIGHER_HARMONICS, PER_SPOKE, ErrorModel, family_basis
from tmussels.recon.fourier import power
from tmussels.recon.frames import Array
from tmussels.recon.rays import Rays, unit_vectors

MOST_SPOKES = 96  # more add time and no accuracy; the others are then fitted to the images that these give
MOST_CHANNELS = 6
FEWEST_SPOKES = 5
# What each further step must take off the held-out error. Fields make the final solve several times dearer.
LEAST_GAIN = {HIGHER_HARMONICS: 0.03, FIELDS: 0.1, PER_SPOKE: 0.1}
DEBUG = False


@dataclass(frozen=True)
class Alignment:
    model: ErrorModel  # empty if the data show no error
    errors: Array  # [spoke, kind]
    misfit: float  # variance left per sample, in the data's unit squared
    relative_misfit: float  # the same, over the samples' mean power


def align(samples: Array, rays: Rays, object_radius: float) -> Alignment:
    """Learn the errors of samples [channel, spoke, sample] from nothing."""
    if len(rays.angles) < FEWEST_SPOKES or not samples.any():
        return Alignment(ErrorModel(), np.zeros((len(rays.angles), N_RIGID)), 0.0, 1.0)
    problem = _Problem(samples, rays, object_radius)
    centre, model, fit = _first_order(problem)
    untried = list(LEAST_GAIN)
    while names := _most_promising(centre, model, fit, untried):
        untried.remove(names)
        freer, freer_fit = _refine(centre, model.plus(names, centre.angles))
        if DEBUG: print("   try", names[0], fit.held_out, freer_fit.held_out, {n: round(w, 3) for n, w in freer.widths.items()})
        if _predicts_better(centre, freer_fit, fit, LEAST_GAIN[names]):
            model, fit = freer, freer_fit
            untried = [names for names in LEAST_GAIN if not set(names) & set(model.values)] if names == PER_SPOKE else untried
    centre.expect(fit.variance)
    nominal = centre.fit(ErrorModel().errors(centre.angles))
    if DEBUG: print("   nominal", nominal.held_out, fit.held_out, len(centre.points))
    if not _predicts_better(centre, fit, nominal, 0.01):
        return problem.conclude(centre, ErrorModel(), nominal)
    centre.use_all_samples()
    centre.expect(fit.variance)
    return problem.conclude(centre, *_refine(centre, model, fit.variance, steps=2))


def track(samples: Array, rays: Rays, object_radius: float, earlier: Alignment) -> Alignment:
    """Follow slow changes: the earlier families, fitted again from where they were."""
    if len(rays.angles) < FEWEST_SPOKES or not samples.any():
        return replace(earlier, errors=earlier.model.without(PER_SPOKE).errors(rays.angles))
    problem = _Problem(samples, rays, object_radius)
    model = earlier.model.without(PER_SPOKE)
    centre = problem.centre(model)
    centre.use_all_samples()
    if earlier.model.per_spoke:
        names = tuple(name for name in PER_SPOKE if name in earlier.model.values)
        model = replace(model.plus(names, centre.angles), widths=earlier.model.widths)
    return problem.conclude(centre, *_refine(centre, model, earlier.relative_misfit, learn_widths=False))


class _Problem:
    """All spokes of a frame, and the few that the model is fitted to."""

    def __init__(self, samples: Array, rays: Rays, object_radius: float) -> None:
        columns = rays.near_centre(3.5 * window_radius(rays))
        self.samples, self.rays = samples[:MOST_CHANNELS, :, columns], rays.cut(columns)
        self.chosen, self.object_radius = rays.spread(MOST_SPOKES), object_radius

    def centre(self, guess: ErrorModel) -> Centre:
        rays = self.rays.subset(self.chosen)
        return Centre(self.samples[:, self.chosen], rays, guess.errors(rays.angles)[:, 1:N_RIGID], self.object_radius)

    def conclude(self, centre: Centre, model: ErrorModel, fit: Fit) -> Alignment:
        """Extend the model from the chosen spokes to all."""
        errors = model.without(PER_SPOKE).errors(self.rays.angles)
        if model.per_spoke:
            smooth = errors.copy()
            errors[self.chosen] = model.errors(centre.angles)
            others = np.setdiff1d(np.arange(len(errors)), self.chosen)
            for batch in np.array_split(others, len(others) // 256 + 1) if len(others) else []:
                errors[batch] = self._fit_alone(batch, smooth[batch], model, centre.norm, fit)
        return Alignment(model, errors, fit.variance * centre.norm**2, fit.variance)

    def _fit_alone(self, spokes: Array, smooth: Array, model: ErrorModel, norm: float, fit: Fit) -> Array:
        """Errors [spoke, kind] of further spokes, each against the images that are already known."""
        rays = self.rays.subset(spokes)
        centre = Centre(self.samples[:, spokes], rays, smooth[:, 1:N_RIGID], self.object_radius, norm)
        centre.use_all_samples()
        names = [name for name in PER_SPOKE if name in model.values]
        basis = np.stack([family_basis(name, rays.angles)[:, :N_RIGID].sum(2) for name in names], 2)
        prior = np.array([fit.variance / 2 / model.widths[name] ** 2 for name in names])
        own_errors, errors = np.zeros((len(spokes), len(names), 1)), smooth.copy()
        for _ in range(6):
            waves = centre.waves(errors)
            residual = (centre.values - waves @ fit.images) * centre.inside[..., None]
            gradient, hessian = per_spoke_system(centre.derivatives(waves, fit.images, N_RIGID), residual)
            across = basis.transpose(0, 2, 1)
            downhill = across @ gradient[..., None] - prior[:, None] * own_errors
            step = np.linalg.solve(across @ hessian @ basis + np.diag(prior), downhill)
            own_errors += np.clip(step, -0.7, 0.7)
            errors[:, :N_RIGID] = smooth[:, :N_RIGID] + (basis @ own_errors)[..., 0]
            if np.abs(step).max() < 0.01:
                break
        return errors


def _first_order(problem: _Problem) -> tuple[Centre, ErrorModel, Fit]:
    """The delay matrix and the first-order phase, from the best of a few starts."""
    angles = problem.rays.angles[problem.chosen]
    still = ErrorModel().plus(FIRST_ORDER, angles)
    echo = replace(still, values=still.values | {"delay": _echo_delay(problem.samples, problem.rays)})
    centre = problem.centre(echo)
    starts = sorted([echo, still], key=lambda start: centre.fit(start.errors(angles)).cost)
    model, fit = _refine(centre, starts[0])
    if fit.variance > 2e-3:
        model, fit = min((model, fit), _refine(centre, starts[1]), key=lambda found: found[1].variance)
    if np.abs(model.values["delay"] - echo.values["delay"]).max() > 1 and fit.variance < 0.3:
        centre = problem.centre(model)
        model, fit = _refine(centre, model, fit.variance)
    return centre, model, fit


def _echo_delay(samples: Array, rays: Rays) -> Array:
    """A rough (xx, yy, xy) from where each spoke's echo peaks."""
    weights = power(samples).sum(0).astype(float)
    weights = (weights / (weights.max(1, keepdims=True) + 1e-300)) ** 3
    peaks = (weights * rays.along).sum(1) / (weights.sum(1) + 1e-300) / rays.spacing
    cos, sin = unit_vectors(rays.angles).T
    terms = np.stack([cos**2, sin**2, 2 * cos * sin, cos, sin], 1)  # the last two: a phase slope in the object
    return np.linalg.solve(terms.T @ terms + 1e-3 * len(terms) * np.diag([1, 1, 1, 10, 10]), -terms.T @ peaks)[:3]


def _refine(
    centre: Centre, model: ErrorModel, variance: float = 0, steps: int = 14, learn_widths: bool = True
) -> tuple[ErrorModel, Fit]:
    """Damped Gauss-Newton. The ridge follows the misfit down, and the priors' widths follow the evidence."""
    basis = model.basis(centre.angles)
    centre.expect(variance or centre.fit(basis @ model.parameters()).variance)
    fit = centre.fit(basis @ model.parameters())
    for _ in range(steps if model.values else 0):
        if not 0.25 < centre.ridge / len(centre.points) / max(fit.variance, 1e-6) < 4:
            centre.expect(fit.variance)
            fit = centre.fit(basis @ model.parameters())
        gradient, hessian = centre.slopes(fit, model.n_kinds).along(basis)
        start, noise = model.parameters(), max(fit.variance, 1e-7) / 2
        if learn_widths:
            model = _with_likelier_widths(model, gradient, hessian, noise)
        prior = noise * model.precisions()
        downhill, before = gradient - prior * start, fit.cost + prior @ start**2
        for damping in (0, 1e-3, 0.03, 1):
            step = np.linalg.solve(hessian + np.diag(prior + damping * np.abs(np.diag(hessian))), downhill)
            trial = centre.fit(basis @ (start + step))
            if (after := trial.cost + prior @ (start + step) ** 2) < before:
                model, fit = replace(model, values=model.each(start + step)), trial
                break
        if DEBUG > 1: print("      ", damping, before, after, fit.variance)
        # Done when the step gained nothing, or what the quadratic model promised: then it has hit the minimum.
        if before - after < 2e-3 * before or (not damping and abs(before - after - downhill @ step) < 2e-3 * after and after > 0.5 * before):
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
        widths = {
            name: float(np.clip(np.sqrt(values[name] @ values[name] / max(determined[name].sum(), 1e-9)), 2e-3, 2))
            for name in free
        }
        model = replace(model, widths=model.widths | widths)
    return model


def _most_promising(centre: Centre, model: ErrorModel, fit: Fit, untried: list[tuple[str, ...]]) -> tuple[str, ...]:
    """The step worth fitting next, judged from the slopes alone; none if no step would pay."""
    if not untried or fit.variance > 0.7:
        return ()
    slopes = centre.slopes(fit, N_KINDS if FIELDS in untried else model.n_kinds)
    gains = {names: _expected_gain(slopes, model, names, centre, fit) for names in untried}
    if DEBUG: print("   promise", fit.variance, {n[0]: round(g, 3) for n, g in gains.items()})
    worthwhile = [names for names in untried if gains[names] > LEAST_GAIN[names]]
    # Free spokes can mimic much of any smooth error, so they go first only when they promise far more.
    return max(worthwhile, key=lambda names: gains[names] * (0.5 if names == PER_SPOKE else 1), default=())


def _expected_gain(slopes: Slopes, model: ErrorModel, names: tuple[str, ...], centre: Centre, fit: Fit) -> float:
    """The share of the misfit that more families would remove, beyond what they would take from noise."""
    noise = max(fit.variance, 1e-7) / 2
    if names == PER_SPOKE:
        gradient = slopes.gradient[:, :N_RIGID, None]
        steps = np.linalg.solve(slopes.own[:, :N_RIGID, :N_RIGID] + noise * np.eye(N_RIGID), gradient)
        gain, count = float((gradient * steps).sum()), gradient.size
    else:
        freer = model.plus(names, centre.angles)
        gradient, hessian = slopes.along(freer.basis(centre.angles))
        prior = noise * freer.precisions()
        gradient = gradient - prior * freer.parameters()
        gain = float(gradient @ np.linalg.solve(hessian + np.diag(prior), gradient))
        count = len(gradient) - len(model.parameters())
    return (gain - noise * (count + 3 * np.sqrt(2 * count))) / max(float(power(fit.residual).sum()), 1e-12)


def _predicts_better(centre: Centre, fit: Fit, rival: Fit, least_gain: float) -> bool:
    """Whether the held-out error falls by `least_gain`, and by three standard deviations of what chance gives."""
    count = max(int((centre.inside & ~centre.fitted).sum()) * centre.values.shape[2], 1)
    return rival.held_out > fit.held_out * (1 + max(least_gain, 18 / count))
