"""Find each spoke's error by making the spokes agree near the centre of k-space.

The error model is freed in steps. A step is kept only if it better predicts samples that it was not fitted to.
"""

from dataclasses import dataclass, replace

import numpy as np

from tmussels.engine.algorithms.survey import Survey
from tmussels.engine.data import Array
from tmussels.engine.estimators.radial_delay.centre import (
    GAIN,
    N_KINDS,
    N_RIGID,
    SHIFT,
    Centre,
    CentreFit,
    Slopes,
    enough_spokes,
    per_spoke_system,
    window_radius,
)
from tmussels.engine.estimators.radial_delay.error_model import (
    EVEN_HARMONICS,
    FIELDS,
    GAINS,
    JITTER,
    ODD_HARMONICS,
    PER_SPOKE,
    ErrorModel,
    family_shapes,
)
from tmussels.engine.estimators.radial_delay.first_order import first_order
from tmussels.engine.estimators.radial_delay.gauss_newton import refine
from tmussels.engine.estimators.significance import lowers_error
from tmussels.engine.operators.fourier import power
from tmussels.engine.operators.radial import RadialTrajectory

MOST_CHANNELS = 6
FEWEST_SPOKES = 5
LEAST_ERROR = 0.005  # samples or radians, that the coarse lattice leaves in the first order
# A step must remove this share of the misfit above the noise, and this share of the samples' power.
# Fields ask the most: they are the least well determined, and make the final solve several times dearer.
DEMANDS = {
    ODD_HARMONICS: (0.2, 5e-6),
    EVEN_HARMONICS: (0.2, 5e-6),
    GAINS: (0.2, 5e-6),
    JITTER: (0.3, 1e-5),
    FIELDS: (0.65, 5e-5),
}


@dataclass(frozen=True)
class Alignment:
    model: ErrorModel  # empty if the data show no error
    errors: Array  # [spoke, kind]
    misfit: float = 1.0  # what is left, over the samples' mean power
    noise: float = 1.0  # what noise alone would leave
    information: Array | None = None  # [5, 5], the inverse covariance of the model's `first_order`

    @property
    def unexplained(self) -> float:
        """The share of the samples' amplitude that neither the model nor noise accounts for."""
        return float(np.sqrt(max(self.misfit - self.noise, 0)))

    def worse_than(self, earlier: "Alignment") -> bool:
        """Whether the spokes agree far less well than they did, allowing for a change in the signal's strength."""
        return self.misfit > 2 * (earlier.unexplained**2 + self.noise) + 1e-5

    @classmethod
    def none(cls, n_spokes: int) -> "Alignment":
        return cls(ErrorModel(), np.zeros((n_spokes, N_RIGID)))


def align(
    samples: Array, rays: RadialTrajectory, survey: Survey, least_jitter: float = 0, expected: ErrorModel | None = None
) -> Alignment:
    """Learn the errors of samples [channel, spoke, sample]. `least_jitter` is in samples or radians."""
    problem = _Problem(samples, rays, survey)
    if problem.hopeless:
        return Alignment.none(len(rays.angles))
    centre, model, fit = first_order(problem.samples, problem.rays, problem.centre, expected)
    # A spoke on one side of the centre cannot tell a field from a shift, nor half a circle even harmonics from odd.
    unseen = [FIELDS] * rays.centre_out + [EVEN_HARMONICS] * (rays.widest_gap > 2)
    untried = [names for names in DEMANDS if names not in unseen]
    refused: list[tuple[str, ...]] = []
    while names := _most_promising(centre, model, fit, untried):
        untried.remove(names)
        least = _least_gain(names, centre, fit)
        freer, freer_fit = refine(centre, model.plus(names, centre.angles), fit.variance)
        slight = names == JITTER and max(freer.widths[name] for name in names) < least_jitter
        fits_better = freer_fit.variance < (1 - least) * fit.variance
        if fits_better and not slight and _predicts_better(centre, freer_fit, fit, least / 2):
            if freer_fit.variance < fit.variance / 3:  # with so much less in the way, the others may pay after all
                untried, refused = untried + refused, []
            model, fit = freer.pruned(), freer_fit
        else:
            refused.append(names)
            centre.expect(fit.variance)
    centre.expect(fit.variance)
    nominal = centre.fit(ErrorModel().errors(centre.angles))
    if not _predicts_better(centre, fit, nominal, 0.01):
        model, fit = ErrorModel(), nominal
    else:
        centre.use_all_samples()
        model, fit = refine(centre, model, fit.variance, steps=1)
    return replace(problem.conclude(centre, model, fit), information=_information(centre, model, fit))


def track(samples: Array, rays: RadialTrajectory, survey: Survey, earlier: Alignment, informed: bool) -> Alignment:
    """Follow slow changes: the earlier families, fitted again. Only an `informed` one has its `information`."""
    problem = _Problem(samples, rays, survey)
    model = earlier.model.without(PER_SPOKE)
    if problem.hopeless:
        return replace(earlier, errors=model.errors(rays.angles))
    centre = problem.centre(model)
    centre.use_all_samples()
    own = tuple(name for name in PER_SPOKE if name in earlier.model.values)
    model = replace(model.plus(own, centre.angles), widths=earlier.model.widths)
    model, fit = refine(centre, model, earlier.misfit, steps=8, learn_widths=False)
    information = _information(centre, model, fit) if informed else None
    return replace(problem.conclude(centre, model, fit), information=information)


def _information(centre: Centre, model: ErrorModel, fit: CentreFit) -> Array:
    """On the first order, whatever the other families may be."""
    first = ErrorModel.of_first_order(model.first_order)
    whole = ErrorModel(first.values | model.values, first.widths | model.widths)
    hessian = centre.slopes(fit, whole.n_kinds).along(whole.basis(centre.angles))[1]
    # The images also hold fitted noise, whose slopes tell nothing; the samples' mean power is 1.
    signal = max(1 - fit.variance, 0) ** 2
    covariance = np.linalg.inv(hessian * signal / centre.doubt(fit) + np.diag(whole.precisions()))[:5, :5]
    return np.linalg.inv(covariance + LEAST_ERROR**2 * np.eye(5))


class _Problem:
    """All spokes of a frame, and the few that the model is fitted to."""

    def __init__(self, samples: Array, rays: RadialTrajectory, survey: Survey) -> None:
        columns = rays.near_centre(window_radius(rays, survey) + max(15 * rays.spacing, 7.5))
        self.samples, self.rays = samples[:MOST_CHANNELS, :, columns], rays.cut(columns)
        self.chosen, self.survey = rays.spread(enough_spokes(rays, survey)), survey
        self.hopeless = len(rays.angles) < FEWEST_SPOKES or not self.samples.any()

    def centre(self, guess: ErrorModel) -> Centre:
        rays = self.rays.subset(self.chosen)
        return Centre(self.samples[:, self.chosen], rays, guess.errors(rays.angles)[:, SHIFT], self.survey)

    def conclude(self, centre: Centre, model: ErrorModel, fit: CentreFit) -> Alignment:
        """Extend the model from the chosen spokes to all."""
        errors = model.without(PER_SPOKE).errors(self.rays.angles)
        if model.per_spoke:
            smooth = errors.copy()
            errors[self.chosen] = model.errors(centre.angles)
            others = np.setdiff1d(np.arange(len(errors)), self.chosen)
            for batch in np.array_split(others, len(others) // 256 + 1) if len(others) else []:
                errors[batch] = self._fit_alone(batch, smooth[batch], model, centre.norm, fit)
        errors[:, GAIN] = np.clip(errors[:, GAIN] - np.log(np.exp(errors[:, GAIN]).mean()), -0.5, 0.5)
        return Alignment(model, errors, fit.variance, centre.noise)

    def _fit_alone(self, spokes: Array, smooth: Array, model: ErrorModel, norm: float, fit: CentreFit) -> Array:
        """Errors [spoke, kind] of further spokes, each against the images that are already known."""
        rays = self.rays.subset(spokes)
        centre = Centre(self.samples[:, spokes], rays, smooth[:, SHIFT], self.survey, norm)
        centre.use_all_samples()
        names = [name for name in PER_SPOKE if name in model.values]
        basis = np.stack([family_shapes(name, rays.angles)[:, :N_RIGID, 0] for name in names], 2)
        prior = np.array([centre.doubt(fit) / model.widths[name] ** 2 for name in names])
        own_errors, errors = np.zeros((len(spokes), len(names), 1)), smooth.copy()
        for _ in range(6):
            waves = centre.waves(errors)
            residual = (centre.values - waves @ fit.images) * centre.inside[..., None]
            gradient, hessian = per_spoke_system(centre.derivatives(waves, fit.images, N_RIGID), residual)
            across = basis.transpose(0, 2, 1)
            descent = across @ gradient[..., None] - prior[:, None] * own_errors
            step = np.linalg.solve(across @ hessian @ basis + np.diag(prior), descent)
            own_errors += np.clip(step, -0.7, 0.7)
            errors[:, :N_RIGID] = smooth[:, :N_RIGID] + (basis @ own_errors)[..., 0]
            if np.abs(step).max() < 0.01:
                break
        return errors


def _most_promising(
    centre: Centre, model: ErrorModel, fit: CentreFit, untried: list[tuple[str, ...]]
) -> tuple[str, ...]:
    """The step worth fitting next, judged from the slopes alone; none if no step would pay."""
    if not untried or fit.variance > 0.7:
        return ()
    slopes = centre.slopes(fit, N_KINDS if FIELDS in untried else model.n_kinds)
    gains = {names: _expected_gain(slopes, model, names, centre, fit) for names in untried}
    # The slopes understate what fields achieve. Free spokes can mimic much of any smooth error, so they go first
    # only when they promise far more.
    promises = {names: gain * (2 if names == FIELDS else 1) for names, gain in gains.items()}
    worthwhile = [names for names in untried if min(promises[names], 1) > _least_gain(names, centre, fit)]
    ranking: dict[tuple[str, ...], float] = {GAINS: 1.5, FIELDS: 0.6, JITTER: 0.5}
    return max(worthwhile, key=lambda names: promises[names] * ranking.get(names, 1), default=())


def _expected_gain(slopes: Slopes, model: ErrorModel, names: tuple[str, ...], centre: Centre, fit: CentreFit) -> float:
    """The share of the misfit that more families would remove, beyond what they would take from noise."""
    noise = max(fit.variance, 1e-7) / 2
    if names in (JITTER, GAINS):
        kinds = slice(GAIN) if names == JITTER else slice(GAIN, N_RIGID)
        gradient = slopes.gradient[:, kinds, None]
        steps = np.linalg.solve(slopes.own[:, kinds, kinds] + noise * np.eye(gradient.shape[1]), gradient)
        gain, count = float((gradient * steps).sum()), gradient.size
    else:
        freer = model.plus(names, centre.angles)
        gradient, hessian = slopes.along(freer.basis(centre.angles))
        prior = centre.doubt(fit) * freer.precisions()
        gradient = gradient - prior * freer.parameters()
        gain = float(gradient @ np.linalg.solve(hessian + np.diag(prior), gradient))
        count = len(gradient) - len(model.parameters())
    return (gain - noise * (count + 3 * np.sqrt(2 * count))) / max(float(power(fit.residual).sum()), 1e-12)


def _least_gain(names: tuple[str, ...], centre: Centre, fit: CentreFit) -> float:
    """The share of the misfit that a step must remove."""
    of_excess, of_power = DEMANDS[names]
    return max(0.01, max(of_excess * (fit.variance - centre.noise), of_power) / max(fit.variance, 1e-12))


def _predicts_better(centre: Centre, fit: CentreFit, rival: CentreFit, least_gain: float) -> bool:
    count = max(int((centre.inside & ~centre.fitted).sum()) * centre.values.shape[2], 1)
    return lowers_error(rival.held_out, fit.held_out, least_gain / (1 + least_gain), count)
