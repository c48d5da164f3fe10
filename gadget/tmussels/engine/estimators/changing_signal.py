"""Contrast that changes during a spiral or UTE frame, as when a bolus arrives. It is the patient's, and stays in.

Each coil's image is modelled as a steady image, plus one more image for each course in time (courses.py). Later
estimators see the samples without the changing part, which would pass for shots or hide the GIRF. The image is made
from the samples as they came. Whole spokes have the same model within their alignment.

The model is kept if it predicts held-out readouts better than one image that fades as a whole. That takes more readouts
than one image needs, and directions that do not follow the time. Volumes get no such model.
"""

from dataclasses import dataclass, replace

import numpy as np

from tmussels.engine.algorithms.fading import unfading
from tmussels.engine.algorithms.sense import conjugate_gradients
from tmussels.engine.data import Array
from tmussels.engine.estimators.base import CalibrationWindow, Estimator
from tmussels.engine.estimators.courses import changes_of_size, is_change_of_size, is_linear_order
from tmussels.engine.estimators.girf.fit_data import MAX_KMAX
from tmussels.engine.estimators.significance import Candidate, accept, errors_by_block
from tmussels.engine.operators import fourier
from tmussels.engine.operators.dcf import density_weights
from tmussels.engine.operators.encoding import Encoding, WeightedData
from tmussels.engine.operators.grid import Grid, lengths
from tmussels.engine.operators.phase_maps import PhaseMaps

COARSE_KMAX = 15.0  # cycles, of the grid on which the change is tested and located
N_FOLDS = 4  # one readout in so many is held out at a time
LEAST_GAIN = 0.3  # of the held-out error. An organ that enhances gains about 0.9
N_STEPS = 12  # of conjugate gradients
# The ridges stand beside a data term of about 1.
STEADY_RIDGE = 1e-3
CHANGE_RIDGE = 0.02  # where the change is largest; it rises as the change's power falls
FAINTEST_CHANGE = 0.005  # of that largest power, below which the ridge rises no further


class ChangingSignal(Estimator):
    """Leaves the window's readouts without their changing part, for the estimators that follow."""

    def fit(self, window: CalibrationWindow) -> None:
        state = self.state
        kdata = window.kdata
        if kdata.k.shape[-1] != 2:
            return
        angles = np.arctan2(*(kdata.k[:, -1] - kdata.k[:, 0]).T)
        nearest = lengths(kdata.k).argmin(1)
        centres = state.coils(np.take_along_axis(kdata.samples, nearest[None, :, None], 2))
        courses = changes_of_size(centres[..., 0].T, angles)
        if courses is None or is_linear_order(angles):
            return
        with window.stopwatch("response"):
            data = WeightedData(state.coils(kdata.samples), kdata.k, density_weights(kdata.k))
            changing = changing_part(data, courses, state.survey.support)
        if changing is not None:
            to_real_coils = np.linalg.pinv(state.coils.matrix)
            window.steadied = replace(kdata, samples=kdata.samples - np.tensordot(to_real_coils, changing, 1))


def changing_part(data: WeightedData, courses: Array, support: tuple[float, ...]) -> Array | None:
    """The part [coil, readout, sample] of the samples that follows courses [readout, course] of mean 0, if any does."""
    with_steady = np.column_stack([np.ones(len(courses)), courses]).astype(np.float32)
    coarse = _CourseModel(with_steady, Grid.for_kmax(COARSE_KMAX, support))
    fading = _CourseModel(1 / unfading(data.samples[0], data.k), coarse.grid)
    centre = data.inner(coarse.grid, 0.8)
    if not accept(Candidate.of_errors(fading.held_out_errors(centre), coarse.held_out_errors(centre), LEAST_GAIN)):
        return None
    images = coarse.images(centre)
    by_point = images.reshape(*images.shape[:2], -1).swapaxes(1, 2)
    if not is_change_of_size(by_point[:2]):
        return None

    # Farther out the readouts are too few for several images, so the change is held to where the coarse images show it.
    kmax = min(MAX_KMAX[2], float(lengths(data.k).max()))
    fine = _CourseModel(with_steady, Grid.for_kmax(kmax + 2, support))
    change_power = coarse.grid.resample(fourier.power(images[1:]).sum((0, 1)), fine.grid).clip(0)
    images = fine.images(data, CHANGE_RIDGE / (change_power / change_power.max() + FAINTEST_CHANGE))
    images[0] = 0
    return fine.samples(images, data.k)


@dataclass(frozen=True)
class _CourseModel:
    """Coil images [course, coil, *shape] on a grid, which each readout sees times its courses. The first is steady."""

    courses: Array  # [readout, course], float32
    grid: Grid

    def subset(self, readouts: Array) -> "_CourseModel":
        return replace(self, courses=self.courses[readouts])

    def images(self, data: WeightedData, change_ridge: Array | float = CHANGE_RIDGE) -> Array:
        """The least-squares images, with a ridge [*shape] on all but the steady ones."""
        shape = (self.courses.shape[1], *self.grid.shape)
        terms = PhaseMaps(self.courses, np.ones(shape, np.complex64), self.grid)
        encoding = Encoding(data.k, data.weights, self.grid, terms)
        ridges = np.full(shape, change_ridge, np.float32)[:, None]
        ridges[0] = STEADY_RIDGE
        diagonal = ridges + (self.courses**2).mean(0).reshape(-1, 1, 1, 1)
        images, _ = conjugate_gradients(
            lambda images: encoding.normal_terms(images) + ridges * images,
            encoding.adjoint_terms(data.samples),
            N_STEPS,
            precondition=lambda residual: residual / diagonal,
        )
        return images

    def samples(self, images: Array, k: Array) -> Array:
        """The images' samples [coil, readout, sample] at k. Beyond the grid's kmax they are 0."""
        is_held = self.grid.holds(k)
        by_course = np.array([fourier.forward(coils, k * is_held[..., None], self.grid) for coils in images])
        return np.asarray(np.einsum("tcrs,rt->crs", by_course, self.courses) * is_held)

    def held_out_errors(self, data: WeightedData) -> Array:
        """The errors [block] with which the other readouts predict every second readout."""
        folds = np.arange(len(self.courses)) % N_FOLDS
        errors = []
        for fold in range(1, N_FOLDS, 2):
            is_held_out = folds == fold
            images = self.subset(~is_held_out).images(data.subset(~is_held_out))
            test = data.subset(is_held_out)
            predicted = self.subset(is_held_out).samples(images, test.k)
            errors.append(errors_by_block(predicted - test.samples, test.weights > 0))
        return np.concatenate(errors)
