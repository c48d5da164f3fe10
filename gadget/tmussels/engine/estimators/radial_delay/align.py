"""Find each spoke's error by making the spokes agree near the centre of k-space.

The model starts with the first order, and grows by forward selection. A score test proposes the next group of error
families. That group is kept only if it better predicts samples that were held out of the fit.
A signal that changes in time is modelled before those families, which would otherwise mimic the change.

The stages are:

1. The first order, which is the delay matrix and a phase that goes with the cosine and sine of the angle.
2. Courses in time, one after another. Each must remove `COURSE_EFFECT`.
3. The groups of families in `error_model`. Each must remove its share in `MINIMUM_EFFECTS`.

If the result does not beat the nominal trajectory, as on a clean scan or on noise, nothing is applied. The low-rank
correction follows only if `Alignment.leaves_errors`.

The delay is less certain where the signal changes in linear order, as that looks like an error by angle. On spokes over
180 degrees, other errors can mimic a part of the delay, so the shifts are more certain than the delay that is reported.
Centre-out spokes that start over about 1.5 samples from the centre hardly overlap, and are corrected less well.
"""

from dataclasses import dataclass, replace

import numpy as np

from tmussels.engine.algorithms.survey import Survey
from tmussels.engine.data import Array
from tmussels.engine.estimators.courses import FAINT, is_change_of_size, is_deep
from tmussels.engine.estimators.radial_delay.centre import (
    GAIN,
    N_KINDS,
    N_RIGID,
    CentreFit,
    CentreSamples,
    Linearisation,
)
from tmussels.engine.estimators.radial_delay.error_model import (
    EVEN_HARMONICS,
    FIELDS,
    GAINS,
    JITTER,
    ODD_HARMONICS,
    PER_SPOKE,
    ErrorModel,
)
from tmussels.engine.estimators.radial_delay.first_order import fit_first_order, guess_from_echo_peaks
from tmussels.engine.estimators.radial_delay.gauss_newton import refine
from tmussels.engine.estimators.radial_delay.selection import SpokeSelection
from tmussels.engine.estimators.significance import Candidate, accept
from tmussels.engine.operators.fourier import power
from tmussels.engine.operators.radial import RadialTrajectory

WORTH_A_FURTHER_STAGE = 0.01  # the share of the signal that a model must leave unexplained
BORROWED_JITTER = 0.05  # samples or radians. With borrowed spokes, less jitter than this is caused by movement.
BORROWED_CHANGE = 0.1  # share of the signal. With borrowed spokes, a smaller change is not worth the time of a fit.
MIMICKED_SPREAD = 0.15  # the spread of the gains that errors of the gradients can mimic in linear order
CONFOUNDED_GAIN = 0.3  # share of the held-out error that false errors remove, where the signal changes in linear order
UNMODELLED_CHANGE = 0.1  # share of the signal's change that the courses may miss, and that jitter may not claim
COURSE_ERROR = 0.01  # share of the signal's change by which an inexact course can mimic a delay
LEAST_GAIN = 0.01  # share of the held-out error that any term must remove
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
COURSE_EFFECT = MinimumEffect(0.1, 1e-4)  # of one more course in time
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
    n_courses: int = 0  # in time, of the patient's signal; 0 if that is steady but for the gains in `errors`
    change: float = 0.0  # the RMS share of the samples that follows those courses, and stays in the data

    @property
    def unexplained(self) -> float:
        """The share of the samples' amplitude that neither one image under these errors nor noise accounts for."""
        return float(np.sqrt(max(self.misfit - self.noise, 0) + self.change**2))

    @property
    def leaves_errors(self) -> bool:
        """Whether a further stage has errors to find. Such a stage assumes one image, so they must exceed `change`."""
        return self.misfit - self.noise > max(WORTH_A_FURTHER_STAGE, self.change) ** 2

    def worse_than(self, earlier: "Alignment") -> bool:
        """Whether the spokes agree far less well than they did, allowing for a change in the signal's strength."""
        return self.misfit + self.change**2 > 2 * (earlier.unexplained**2 + self.noise) + 1e-5

    @classmethod
    def none(cls, n_spokes: int) -> "Alignment":
        return cls(ErrorModel(), np.zeros((n_spokes, N_RIGID)))


@dataclass(frozen=True)
class _Fitted:
    """A model, with the samples that it was fitted to."""

    selection: SpokeSelection
    centre: CentreSamples
    model: ErrorModel
    fit: CentreFit

    @classmethod
    def of(cls, selection: SpokeSelection, model: ErrorModel, variance: float) -> "_Fitted":
        """The images under a model that leaves a misfit of about `variance`."""
        centre = selection.centre_under(model)
        centre.assume_variance(variance)
        return cls(selection, centre, model, centre.fit(model.errors(centre.angles)))

    @property
    def change(self) -> float:
        """As in `Alignment`. In linear order, gains may stand for a change that is not uniform."""
        if self.selection.courses is not None:
            return self.centre.change(self.fit, self.model.errors(self.centre.angles))
        return _gain_spread(self.model) if self.model.per_spoke and self.selection.is_linear else 0.0

    def refined(self, more: Families = ()) -> "_Fitted":
        model, fit = refine(self.centre, self.model.plus(more, self.centre.angles), self.fit.variance)
        return replace(self, model=model, fit=fit)

    def with_courses(self, courses: Array) -> "_Fitted":
        """The same errors and samples, with images for other courses [spoke, course]."""
        selection = self.selection.with_courses(courses)
        centre = self.centre.with_courses(courses[selection.chosen])
        return _Fitted(selection, centre, self.model, centre.fit(self.model.errors(centre.angles)))

    def beats(self, rival: "_Fitted") -> bool:
        """Whether one more course is kept."""
        return _predicts_better(self.fit, rival.fit, _required_gain(COURSE_EFFECT, rival.centre, rival.fit))

    def alignment(self) -> Alignment:
        """Gains are divided out only where one image fits all spokes. Only then is the result their mean image."""
        errors = self.selection.errors_of_all(self.centre, self.model, self.fit)
        alignment = Alignment(self.model, errors, self.fit.variance, self.centre.noise, change=self.change)
        if self.selection.courses is None:
            log_mean_gain = np.log(np.exp(errors[:, GAIN]).mean())
            errors[:, GAIN] = np.maximum(errors[:, GAIN] - log_mean_gain, np.log(FAINT))
            return alignment
        errors[:, GAIN] = 0
        return replace(alignment, model=self.model.without(GAINS), n_courses=self.centre.courses.shape[1])


def align(
    samples: Array,
    spokes: RadialTrajectory,
    survey: Survey,
    is_borrowed: bool = False,
    expected: ErrorModel | None = None,
) -> Alignment:
    """Estimate the errors of samples [channel, spoke, sample], whose spokes are in order of time.

    `is_borrowed` if they span several frames. `expected` is what the rest of the scan has shown.
    """
    selection = SpokeSelection(samples, spokes, survey)
    if not selection.can_be_aligned:
        return Alignment.none(len(spokes.angles))
    steady = _Fitted(selection, *fit_first_order(selection.samples, selection.spokes, selection.centre_under, expected))
    least_misfit = 2 * steady.centre.noise + (BORROWED_CHANGE if is_borrowed else WORTH_A_FURTHER_STAGE) ** 2
    start = _with_changing_signal(steady, expected) if steady.fit.variance > least_misfit else steady
    least_jitter = BORROWED_JITTER if is_borrowed else 0
    is_confounded = selection.is_linear and start is not steady
    centre = start.centre
    model, fit = _add_families(start, _identifiable_groups(start.selection, is_confounded), least_jitter)

    # The gains are the patient's, so they do not count as evidence of the scanner's errors.
    nominal, nominal_fit = refine(centre, model.only(GAINS), fit.variance, steps=3)
    minimum = MinimumEffect(CONFOUNDED_GAIN if is_confounded else 0, (COURSE_ERROR * start.change) ** 2)
    if _predicts_better(fit, nominal_fit, _required_gain(minimum, centre, fit)):
        centre.use_all_samples()
        model, fit = refine(centre, model, fit.variance, steps=1)
    else:
        model = nominal
        fit = nominal_fit
    alignment = replace(start, model=model, fit=fit).alignment()
    return replace(alignment, information=_information(centre, model, fit))


def track(
    samples: Array, spokes: RadialTrajectory, survey: Survey, earlier: Alignment, with_information: bool
) -> Alignment:
    """Follow slow changes: fit the families of the `earlier` alignment again, to samples [channel, spoke, sample]."""
    selection = SpokeSelection(samples, spokes, survey)
    model = earlier.model.without(PER_SPOKE)
    if not selection.can_be_aligned:
        return replace(earlier, errors=model.errors(spokes.angles))
    courses = selection.find_courses() if earlier.n_courses else None
    if courses is not None:
        selection = selection.with_courses(courses[:, : earlier.n_courses])
    centre = selection.centre_under(model)
    centre.use_all_samples()
    # These are new spokes, so the per-spoke families start again from zero.
    per_spoke = tuple(name for name in PER_SPOKE if name in earlier.model.values)
    model = replace(model.plus(per_spoke, centre.angles), widths=earlier.model.widths)
    model, fit = refine(centre, model, earlier.misfit, steps=8, learn_widths=False)
    information = _information(centre, model, fit) if with_information else None
    return replace(_Fitted(selection, centre, model, fit).alignment(), information=information)


def _with_changing_signal(steady: _Fitted, expected: ErrorModel | None) -> _Fitted:
    """The first order beside a model of the signal's change in time, or `steady` if no such model is kept."""
    courses = steady.selection.find_courses()
    if courses is None:
        return steady
    deep = _with_deep_course(steady, courses[:, :1], expected)
    if steady.selection.is_linear:  # a second image could stand for any error by angle
        return deep.refined(GAINS) if deep else _with_slow_gains(steady, courses[:, 0])

    one_image = deep or _Fitted.of(steady.selection.with_courses(None), steady.model, steady.fit.variance)
    is_recovery = deep is not None and _changes_sign(courses[:, 0])  # which shots do not resemble
    best = None
    for count in range(2, courses.shape[1] + 1):
        trial = (best or one_image).with_courses(courses[:, :count])
        if not (is_recovery or is_change_of_size(trial.centre.images_by_course(trial.fit))):
            break
        trial = trial.refined()
        if not trial.beats(best or one_image.refined(GAINS)):
            break
        best = trial
    return best or (deep.refined(GAINS) if deep else steady)


def _with_deep_course(steady: _Fitted, course: Array, expected: ErrorModel | None) -> _Fitted | None:
    """One image times a course [spoke, 1] that no gains can follow. The steady fit may have gone astray under it."""
    if not is_deep(course[:, 0]):
        return None
    selection = steady.selection.with_courses(course)
    if selection.is_linear and _changes_sign(course):
        # A recovery leaves a misfit that false delays remove, by pushing the spokes apart. The echo's peak does not
        # depend on the signal's sign, so that is the only start, and the rival has the same delay.
        guess = guess_from_echo_peaks(selection.samples, selection.spokes)
        centre = selection.centre_under(guess)
        fitted = _Fitted(selection, centre, *refine(centre, guess))
        rival_model = fitted.model
    else:
        first_order = fit_first_order(selection.samples, selection.spokes, selection.centre_under, expected)
        fitted = _Fitted(selection, *first_order)
        rival_model = steady.model
    rival = replace(fitted, model=rival_model).with_courses(np.ones_like(course))
    return fitted if fitted.beats(rival) else None


def _changes_sign(course: Array) -> bool:
    return bool(course.min() < 0 < course.max())


def _with_slow_gains(steady: _Fitted, course: Array) -> _Fitted:
    """In linear order a delay can mimic a course [spoke], so the first order is found anew, together with gains."""
    if course.std() < MIMICKED_SPREAD / 2:
        return steady
    centre = steady.centre  # the same samples, so that both fits hold out the same ones
    guess = guess_from_echo_peaks(steady.selection.samples, steady.selection.spokes)
    fitted = _Fitted(steady.selection, centre, *refine(centre, guess.plus(GAINS, centre.angles)))
    return fitted if _gain_spread(fitted.model) > MIMICKED_SPREAD and fitted.beats(steady) else steady


def _gain_spread(model: ErrorModel) -> float:
    """The standard deviation of the spokes' gains, as a share of their mean."""
    gains = np.exp(model.only(GAINS).parameters())
    return float(gains.std() / gains.mean()) if gains.size else 0.0


def _identifiable_groups(selection: SpokeSelection, is_confounded: bool) -> list[Families]:
    """The groups of families that these spokes can tell apart. `is_confounded` if the signal changes with the angle."""
    if is_confounded and selection.courses is not None:  # one course leaves too much of a recovery to any family
        return []
    spokes = selection.spokes
    groups = list(MINIMUM_EFFECTS)
    if spokes.centre_out or is_confounded:  # a field then passes for a shift, or for a change of contrast
        groups.remove(FIELDS)
    if spokes.widest_gap > 2:  # half a circle cannot tell even harmonics from odd ones
        groups.remove(EVEN_HARMONICS)
    return groups


def _add_families(start: _Fitted, groups: list[Families], least_jitter: float) -> tuple[ErrorModel, CentreFit]:
    """Forward selection: try the most promising group of families, until no group is worth a try."""
    centre = start.centre
    model = start.model
    fit = start.fit
    least_jitter_misfit = (UNMODELLED_CHANGE * start.change) ** 2
    untried = [names for names in groups if names[0] not in model.values]
    while names := _most_promising(centre, model, fit, untried):
        untried.remove(names)
        required_gain = _required_gain(MINIMUM_EFFECTS[names], centre, fit)
        new_model, new_fit = refine(centre, model.plus(names, centre.angles), fit.variance)
        is_patients = names == JITTER and (
            max(new_model.widths[name] for name in names) < least_jitter
            or fit.variance - new_fit.variance < least_jitter_misfit
        )
        fits_better = new_fit.variance < (1 - required_gain) * fit.variance
        if fits_better and not is_patients and _predicts_better(new_fit, fit, required_gain / 2):
            model = new_model.pruned()
            fit = new_fit
        else:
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
        if min(gain, 1) > _required_gain(MINIMUM_EFFECTS[names], centre, fit):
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


def _required_gain(minimum: MinimumEffect, centre: CentreSamples, fit: CentreFit) -> float:
    """The share of the misfit that a further term must remove."""
    variance = max(minimum.of_excess * (fit.variance - centre.noise), minimum.of_power)
    return max(LEAST_GAIN, variance / max(fit.variance, 1e-12))


def _predicts_better(fit: CentreFit, baseline: CentreFit, required_gain: float) -> bool:
    """Whether the baseline's held-out error exceeds the fit's by the share `required_gain`, and by more than chance."""
    least_effect = required_gain / (1 + required_gain)
    return accept(Candidate.of_errors(baseline.held_out_errors, fit.held_out_errors, least_effect))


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
