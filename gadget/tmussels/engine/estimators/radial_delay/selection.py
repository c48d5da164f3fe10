"""The spokes that an error model is fitted to, and the way from their errors to those of all spokes."""

from copy import copy

import numpy as np

from tmussels.engine.algorithms.survey import Survey
from tmussels.engine.data import Array
from tmussels.engine.estimators.courses import find_courses, is_linear_order
from tmussels.engine.estimators.radial_delay.centre import (
    N_RIGID,
    SHIFT,
    CentreFit,
    CentreSamples,
    enough_spokes,
    per_spoke_system,
    window_radius,
)
from tmussels.engine.estimators.radial_delay.error_model import PER_SPOKE, ErrorModel, family_shapes
from tmussels.engine.estimators.radial_delay.first_order import guess_from_echo_peaks
from tmussels.engine.operators.radial import RadialTrajectory

MOST_CHANNELS = 6  # the strongest virtual coils, which the fit uses
MIN_SPOKES = 5  # fewer spokes are not aligned


class SpokeSelection:
    """The middle of all spokes of a frame, and the subset of spokes that the model is fitted to."""

    def __init__(self, samples: Array, spokes: RadialTrajectory, survey: Survey) -> None:
        room_for_shifts = max(15 * spokes.spacing, 7.5)  # cycles
        columns = spokes.near_centre(window_radius(spokes, survey) + room_for_shifts)
        self.samples = samples[:MOST_CHANNELS, :, columns]
        self.spokes = spokes.cut(columns)
        self.chosen = spokes.spread(enough_spokes(spokes, survey))
        self.survey = survey
        self.can_be_aligned = len(spokes.angles) >= MIN_SPOKES and self.samples.any()
        self.courses: Array | None = None  # [spoke, course]; None for a steady signal

    @property
    def is_linear(self) -> bool:
        return is_linear_order(self.spokes.angles)

    def find_courses(self) -> Array | None:
        """The courses [spoke, course] that the signal may follow, or None if its size is steady."""
        shifts = guess_from_echo_peaks(self.samples, self.spokes).errors(self.spokes.angles)[:, SHIFT]
        return find_courses(self.samples, self.spokes, shifts)

    def with_courses(self, courses: Array | None) -> "SpokeSelection":
        """With courses [spoke, course] in the model, and with twice the spokes to determine their images."""
        selection = copy(self)
        selection.courses = courses
        selection.chosen = self.spokes.spread(2 * enough_spokes(self.spokes, self.survey))
        return selection

    def centre_under(self, model: ErrorModel) -> CentreSamples:
        """The samples of the chosen spokes that lie near the centre if the model is right."""
        return self._centre(self.chosen, model.errors(self.spokes.angles[self.chosen])[:, SHIFT])

    def errors_of_all(self, centre: CentreSamples, model: ErrorModel, fit: CentreFit) -> Array:
        """The errors [spoke, kind] of all spokes, from a model that was fitted to the chosen ones."""
        errors = model.without(PER_SPOKE).errors(self.spokes.angles)
        if model.per_spoke:
            errors[self.chosen] = model.errors(centre.angles)
            others = np.setdiff1d(np.arange(len(errors)), self.chosen)
            if len(others):
                for batch in np.array_split(others, len(others) // 256 + 1):
                    errors[batch] = self._fit_each_spoke(batch, errors[batch], model, centre.norm, fit)
        return errors

    def _centre(self, indices: Array, shifts: Array, norm: float = 0) -> CentreSamples:
        centre = CentreSamples(self.samples[:, indices], self.spokes.subset(indices), shifts, self.survey, norm)
        return centre if self.courses is None else centre.with_courses(self.courses[indices])

    def _fit_each_spoke(self, indices: Array, smooth: Array, model: ErrorModel, norm: float, fit: CentreFit) -> Array:
        """The errors [spoke, kind] of further spokes, each fitted to the images that are already known.

        The per-spoke families are added to the errors `smooth` [spoke, kind] of the other families.
        """
        centre = self._centre(indices, smooth[:, SHIFT], norm)
        centre.use_all_samples()
        names = [name for name in PER_SPOKE if name in model.values]
        basis = np.stack([family_shapes(name, centre.angles)[:, :N_RIGID, 0] for name in names], 2)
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
