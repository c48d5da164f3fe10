"""One frame's image, as a pure function of its samples, its calibration, the coil maps and the frame before."""

from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from tmussels.engine.algorithms.fading import unfading
from tmussels.engine.data import Array
from tmussels.engine.imaging.lagged import solve_lagged
from tmussels.engine.imaging.sense_model import SenseModel
from tmussels.engine.imaging.temporal import Past
from tmussels.engine.operators.encoding import Encoding
from tmussels.engine.operators.fourier import power
from tmussels.engine.operators.grid import box
from tmussels.engine.quality import is_poor
from tmussels.engine.results import DataFit

MOST_LAG_FAILURES = 2  # frames in a row, after which phase maps are applied in full until the next calibration


class UseOfPast(Enum):
    """What the image of the frame before is used for."""

    NONE = auto()
    PHASE_MAPS = auto()  # only to apply phase maps cheaply
    PRIOR = auto()  # also as a temporal prior


@dataclass(frozen=True)
class PreviousFrame:
    """What one frame hands on to the next."""

    model: SenseModel
    solution: Past
    use: UseOfPast
    residual: float
    n_lag_failures: int  # frames in a row in which the cheap way with phase maps did not converge


@dataclass(frozen=True)
class ImagingTask:
    samples: Array  # [channel, readout, sample], as recorded
    factors: Array  # [readout, 1 or sample], of the calibration
    encoding: Encoding  # of the calibration, on the model's grid
    model: SenseModel
    effort: int = 1  # times the usual steps of conjugate gradients
    use_of_past: UseOfPast = UseOfPast.NONE
    previous: PreviousFrame | None = None


@dataclass(frozen=True)
class FrameImage:
    image: Array  # [[z,] y, x], complex64, in the field of view
    fit: DataFit
    for_next_frame: PreviousFrame | None


def image_frame(task: ImagingTask) -> FrameImage:
    if task.use_of_past is UseOfPast.NONE:
        image, fit = task.model.solve(task.encoding, task.samples, task.factors, task.effort)
        return FrameImage(image, _reviewed(fit, task), None)
    imaged = _image_in_series(task)
    if task.use_of_past is UseOfPast.PRIOR:
        return replace(imaged, fit=_reviewed(imaged.fit, task))
    return imaged


def _image_in_series(task: ImagingTask) -> FrameImage:
    model = task.model
    previous = task.previous if task.previous and task.previous.use is task.use_of_past else None
    is_prior = task.use_of_past is UseOfPast.PRIOR
    solved = None
    n_failures = 0
    if previous and previous.model is model:
        if task.encoding.term_maps is not None and previous.n_lag_failures < MOST_LAG_FAILURES:
            solved = solve_lagged(
                model,
                task.encoding,
                task.samples,
                task.factors,
                task.effort,
                previous.solution,
                previous.residual,
                is_prior,
            )
        n_failures = 0 if solved else previous.n_lag_failures + 1
    if not solved:
        prior = None
        if is_prior and previous and previous.model.coils.matrix.shape[1] == len(task.samples):
            prior = _in_model(previous, model)
        samples = model.corrected(task.encoding, task.samples, task.factors)
        solved = model.solve_after(prior, task.encoding, samples, task.effort)
    solution, fit = solved
    return FrameImage(
        model.viewed(solution), fit, PreviousFrame(model, solution, task.use_of_past, fit.residual, n_failures)
    )


def _in_model(previous: PreviousFrame, new: SenseModel) -> Past:
    """The previous frame's solution, as another model's coils and maps see it."""
    old = previous.model
    past = previous.solution
    if old is new:
        return past
    shared_shape = tuple(map(min, old.grid.shape, new.grid.shape))

    def shared_part(images: Array) -> Array:
        shape = images.shape[-len(shared_shape) :]
        starts = [have // 2 - want // 2 for have, want in zip(shape, shared_shape, strict=True)]
        return box(images, starts, shared_shape)

    old_to_new = new.coils.matrix @ np.linalg.pinv(old.coils.matrix)
    old_maps = np.tensordot(old_to_new, shared_part(old.full_maps), 1)
    image = np.zeros(new.grid.shape, np.complex64)
    shared_part(image)[...] = shared_part(past.image) * (shared_part(new.full_maps).conj() * old_maps).sum(0)
    return Past(image, past.changes if image.shape == past.image.shape else 0.0)


def _reviewed(fit: DataFit, task: ImagingTask) -> DataFit:
    """A poor fit gets a second look, as the solver's residual also holds its penalties and any fading of the signal."""
    if fit.temporal or not is_poor(fit):
        return fit
    model = task.model
    encoding = task.encoding
    samples = model.corrected(encoding, task.samples, task.factors)
    samples *= unfading(samples[0], encoding.k)
    solution, _ = model.solve_after(None, encoding, samples, task.effort)
    missed = 0.0
    energy = 0.0
    for coil_map, coil_samples in zip(model.full_maps, samples, strict=True):
        missed += encoding.misfit(coil_map[None] * solution.image, coil_samples[None])
        energy += float((power(coil_samples) * encoding.weights).sum())
    return replace(fit, residual=min(fit.residual, (missed / energy) ** 0.5))
