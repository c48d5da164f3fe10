"""Find each spoke's error by making the spokes agree near the centre of k-space.

The model starts with the first order, and grows by forward selection. A score test proposes the next group of error
families. That group is kept only if it better predicts samples that were held out of the fit.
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
    CentreFit,
    CentreSamples,
    Linearisation,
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
from tmussels.engine.estimators.radial_delay.first_order import fit_first_order
from tmussels.engine.estimators.radial_delay.gauss_newton import refine
from tmussels.engine.estimators.significance import lowers_error
from tmussels.engine.operators.fourier import power
from tmussels.engine.operators.radial import RadialTrajectory

MOST_CHANNELS = 6  # the strongest virtual coils, which the fit uses
MIN_SPOKES = 5  # fewer spokes are not aligned
LATTICE_ERROR = 0.005  # samples or radians: the error that the coarse lattice leaves in the first order

Families = tuple[str, ...]


@dataclass(frozen=True)
class MinimumEffect:
    """How much misfit a group of families must remove to be kept. Both shares must be met."""

    of_excess: float  # share of the misfit above the noise
    of_power: float  # share of the samples' power


# Fields must remove the most: they are the least well determined, and make the final solve several times dearer.
MINIMUM_EFFECTS: dict[Families, MinimumEffect] = {
    ODD_HARMONICS: MinimumEffect(0.2, 5e-6),
    EVEN_HARMONICS: MinimumEffect(0.2, 5e-6),
    GAINS: MinimumEffect(0.2, 5e-6),
    JITTER: MinimumEffect(0.3, 1e-5),
    FIELDS: MinimumEffect(0.65, 5e-5),
}
# Factors on the expected gains, which decide the group that is tried first. Jitter can mimic much of any smooth
# error, so jitter goes first only when it promises far more.
PRIORITIES: dict[Families, float] = {GAINS: 1.5, FIELDS: 0.6, JITTER: 0.5}


@dataclass(frozen=True)
class Alignment:
    """The errors of a set of spokes, and how well the spokes agree once those errors are undone."""

    model: ErrorModel  # empty if the data show no error
    errors: Array  # [spoke, kind]
    misfit: float = 1.0  # the variance of the residual, relative to the samples' mean power
    noise: float = 1.0  # the misfit that noise alone would leave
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
    samples: Array,
    spokes: RadialTrajectory,
    survey: Survey,
    least_jitter: float = 0,
    expected: ErrorModel | None = None,
) -> Alignment:
    """Estimate the errors of samples [channel, spoke, sample].

    Jitter below `least_jitter`, in samples or radians, is ignored. `expected` is what the rest of the scan has shown.
    """
    selection = _SpokeSelection(samples, spokes, survey)
    if not selection.can_be_aligned:
        return Alignment.none(len(spokes.angles))
    centre, model, fit = fit_first_order(selection.samples, selection.spokes, selection.centre_under, expected)
    model, fit = _add_families(centre, model, fit, _identifiable_groups(spokes), least_jitter)

    centre.assume_variance(fit.variance)
    nominal_fit = centre.fit(ErrorModel().errors(centre.angles))
    if _predicts_better(centre, fit, nominal_fit, 0.01):
        centre.use_all_samples()
        model, fit = refine(centre, model, fit.variance, steps=1)
    else:
        model = ErrorModel()
        fit = nominal_fit
    alignment = selection.extend_to_all(centre, model, fit)
    return replace(alignment, information=_information(centre, model, fit))


def track(
    samples: Array, spokes: RadialTrajectory, survey: Survey, earlier: Alignment, with_information: bool
) -> Alignment:
    """Follow slow changes: fit the families of the `earlier` alignment again, to samples [channel, spoke, sample]."""
    selection = _SpokeSelection(samples, spokes, survey)
    model = earlier.model.without(PER_SPOKE)
    if not selection.can_be_aligned:
        return replace(earlier, errors=model.errors(spokes.angles))
    centre = selection.centre_under(model)
    centre.use_all_samples()
    # These are new spokes, so the per-spoke families start again from zero.
    per_spoke = tuple(name for name in PER_SPOKE if name in earlier.model.values)
    model = replace(model.plus(per_spoke, centre.angles), widths=earlier.model.widths)
    model, fit = refine(centre, model, earlier.misfit, steps=8, learn_widths=False)
    information = _information(centre, model, fit) if with_information else None
    return replace(selection.extend_to_all(centre, model, fit), information=information)


def _identifiable_groups(spokes: RadialTrajectory) -> list[Families]:
    """The groups of families that these spokes can tell apart."""
    groups = list(MINIMUM_EFFECTS)
    if spokes.centre_out:  # a spoke on one side of the centre cannot tell a field from a shift
        groups.remove(FIELDS)
    if spokes.widest_gap > 2:  # half a circle cannot tell even harmonics from odd ones
        groups.remove(EVEN_HARMONICS)
    return groups


def _add_families(
    centre: CentreSamples, model: ErrorModel, fit: CentreFit, groups: list[Families], least_jitter: float
) -> tuple[ErrorModel, CentreFit]:
    """Forward selection: try the most promising group of families, until no group is worth a try."""
    untried = list(groups)
    rejected: list[Families] = []
    while names := _most_promising(centre, model, fit, untried):
        untried.remove(names)
        required_gain = _required_gain(names, centre, fit)
        new_model, new_fit = refine(centre, model.plus(names, centre.angles), fit.variance)
        is_slight = names == JITTER and max(new_model.widths[name] for name in names) < least_jitter
        fits_better = new_fit.variance < (1 - required_gain) * fit.variance
        if fits_better and not is_slight and _predicts_better(centre, new_fit, fit, required_gain / 2):
            if new_fit.variance < fit.variance / 3:  # with so much less misfit, the rejected groups may now matter
                untried += rejected
                rejected = []
            model = new_model.pruned()
            fit = new_fit
        else:
            rejected.append(names)
            centre.assume_variance(fit.variance)
    return model, fit


def _most_promising(centre: CentreSamples, model: ErrorModel, fit: CentreFit, untried: list[Families]) -> Families:
    """The group to fit next, by a score test on the linearised cost. The result is empty if no group is worth a fit."""
    if not untried or fit.variance > 0.7:
        return ()
    linearisation = centre.linearise(fit, N_KINDS if FIELDS in untried else model.n_kinds)
    scores = {}
    for names in untried:
        gain = _expected_gain(linearisation, model, names, centre, fit)
        if names == FIELDS:
            gain *= 2  # the linearisation understates what fields achieve
        if min(gain, 1) > _required_gain(names, centre, fit):
            scores[names] = gain * PRIORITIES.get(names, 1)
    return max(scores, key=lambda names: scores[names], default=())


def _expected_gain(
    linearisation: Linearisation, model: ErrorModel, names: Families, centre: CentreSamples, fit: CentreFit
) -> float:
    """The share of the misfit that one Gauss-Newton step with more families would remove, beyond chance."""
    noise = max(fit.variance, 1e-7) / 2
    if names in (JITTER, GAINS):
        kinds = slice(GAIN) if names == JITTER else slice(GAIN, N_RIGID)
        gradient = linearisation.gradient[:, kinds, None]
        hessians = linearisation.spoke_hessians[:, kinds, kinds]
        steps = np.linalg.solve(hessians + noise * np.eye(gradient.shape[1]), gradient)
        gain = float((gradient * steps).sum())
        n_added = gradient.size
    else:
        larger = model.plus(names, centre.angles)
        gradient, hessian = linearisation.in_basis(larger.basis(centre.angles))
        prior = centre.inflated_variance(fit) * larger.precisions()
        gradient = gradient - prior * larger.parameters()
        gain = float(gradient @ np.linalg.solve(hessian + np.diag(prior), gradient))
        n_added = len(gradient) - len(model.parameters())
    chance_gain = noise * (n_added + 3 * np.sqrt(2 * n_added))  # chi-squared's mean plus three standard deviations
    misfit = max(float(power(fit.residual).sum()), 1e-12)
    return (gain - chance_gain) / misfit


def _required_gain(names: Families, centre: CentreSamples, fit: CentreFit) -> float:
    """The share of the misfit that a group of families must remove."""
    minimum = MINIMUM_EFFECTS[names]
    variance = max(minimum.of_excess * (fit.variance - centre.noise), minimum.of_power)
    return max(0.01, variance / max(fit.variance, 1e-12))


def _predicts_better(centre: CentreSamples, fit: CentreFit, baseline: CentreFit, required_gain: float) -> bool:
    """Whether the baseline's held-out error exceeds the fit's by the share `required_gain`, and by more than chance."""
    n_held_out = int((centre.is_inside & ~centre.is_fitted).sum())
    n_values = max(n_held_out * centre.values.shape[2], 1)
    return lowers_error(baseline.held_out_error, fit.held_out_error, required_gain / (1 + required_gain), n_values)


def _information(centre: CentreSamples, model: ErrorModel, fit: CentreFit) -> Array:
    """The inverse covariance [5, 5] of the first order, with all other families marginalised out."""
    first = ErrorModel.of_first_order(model.first_order)
    whole = ErrorModel(first.values | model.values, first.widths | model.widths)  # the first order comes first
    _, hessian = centre.linearise(fit, whole.n_kinds).in_basis(whole.basis(centre.angles))
    # The images also hold fitted noise, whose derivatives carry no information. The samples' mean power is 1.
    signal = max(1 - fit.variance, 0) ** 2
    precision = hessian * signal / centre.inflated_variance(fit) + np.diag(whole.precisions())
    covariance = np.linalg.inv(precision)[:5, :5]
    return np.linalg.inv(covariance + LATTICE_ERROR**2 * np.eye(5))


class _SpokeSelection:
    """The middle of all spokes of a frame, and the subset of spokes that the model is fitted to."""

    def __init__(self, samples: Array, spokes: RadialTrajectory, survey: Survey) -> None:
        room_for_shifts = max(15 * spokes.spacing, 7.5)  # cycles
        columns = spokes.near_centre(window_radius(spokes, survey) + room_for_shifts)
        self.samples = samples[:MOST_CHANNELS, :, columns]
        self.spokes = spokes.cut(columns)
        self.chosen = spokes.spread(enough_spokes(spokes, survey))
        self.survey = survey
        self.can_be_aligned = len(spokes.angles) >= MIN_SPOKES and self.samples.any()

    def centre_under(self, model: ErrorModel) -> CentreSamples:
        """The samples of the chosen spokes that lie near the centre if the model is right."""
        spokes = self.spokes.subset(self.chosen)
        shifts = model.errors(spokes.angles)[:, SHIFT]
        return CentreSamples(self.samples[:, self.chosen], spokes, shifts, self.survey)

    def extend_to_all(self, centre: CentreSamples, model: ErrorModel, fit: CentreFit) -> Alignment:
        """The errors of all spokes, from a model that was fitted to the chosen ones."""
        errors = model.without(PER_SPOKE).errors(self.spokes.angles)
        if model.per_spoke:
            errors[self.chosen] = model.errors(centre.angles)
            others = np.setdiff1d(np.arange(len(errors)), self.chosen)
            if len(others):
                for batch in np.array_split(others, len(others) // 256 + 1):
                    errors[batch] = self._fit_each_spoke(batch, errors[batch], model, centre.norm, fit)
        log_mean_gain = np.log(np.exp(errors[:, GAIN]).mean())
        errors[:, GAIN] = np.clip(errors[:, GAIN] - log_mean_gain, -0.5, 0.5)
        return Alignment(model, errors, fit.variance, centre.noise)

    def _fit_each_spoke(self, indices: Array, smooth: Array, model: ErrorModel, norm: float, fit: CentreFit) -> Array:
        """The errors [spoke, kind] of further spokes, each fitted to the images that are already known.

        The per-spoke families are added to the errors `smooth` [spoke, kind] of the other families.
        """
        spokes = self.spokes.subset(indices)
        centre = CentreSamples(self.samples[:, indices], spokes, smooth[:, SHIFT], self.survey, norm)
        centre.use_all_samples()
        names = [name for name in PER_SPOKE if name in model.values]
        basis = np.stack([family_shapes(name, spokes.angles)[:, :N_RIGID, 0] for name in names], 2)
        transposed_basis = basis.transpose(0, 2, 1)
        prior = np.array([centre.inflated_variance(fit) / model.widths[name] ** 2 for name in names])
        parameters = np.zeros((len(indices), len(names), 1))
        errors = smooth.copy()
        for _ in range(6):  # Gauss-Newton steps
            encoding = centre.encoding(errors)
            residual = (centre.values - encoding @ fit.images) * centre.is_inside[..., None]
            gradient, hessian = per_spoke_system(centre.jacobian(encoding, fit.images, N_RIGID), residual)
            descent = transposed_basis @ gradient[..., None] - prior[:, None] * parameters
            step = np.linalg.solve(transposed_basis @ hessian @ basis + np.diag(prior), descent)
            parameters += np.clip(step, -0.7, 0.7)
            errors[:, :N_RIGID] = smooth[:, :N_RIGID] + (basis @ parameters)[..., 0]
            if np.abs(step).max() < 0.01:
                break
        return errors
