"""One frame's image, as a pure function of its samples, its calibration, the coil maps and the frame before."""

from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from tmussels.engine.algorithms.fading import unfading
from tmussels.engine.calibration import Calibration
from tmussels.engine.data import Array, every_nth
from tmussels.engine.gating.bins import Bins
from tmussels.engine.imaging.bins import image_bins
from tmussels.engine.imaging.edges import LinearSolve, image_with_edges
from tmussels.engine.imaging.lagged import solve_lagged
from tmussels.engine.imaging.sense_model import SenseModel
from tmussels.engine.imaging.temporal import Solution
from tmussels.engine.operators.encoding import Encoding
from tmussels.engine.operators.fourier import power
from tmussels.engine.operators.grid import box, lengths
from tmussels.engine.quality import is_poor
from tmussels.engine.results import DataFit
from tmussels.offload import offloaded

MOST_LAG_FAILURES = 2  # frames in a row, after which phase maps are applied in full until the next calibration
OUTLINE_READOUTS = 8  # by which two frames' trajectories are compared
SAME_PLACE = 0.5  # cycles; samples this near each other hold nearly the same


class UseOfPast(Enum):
    """What the image of the frame before is used for."""

    NONE = auto()
    PHASE_MAPS = auto()  # only to apply phase maps cheaply
    PRIOR = auto()  # also as a temporal prior


@dataclass(frozen=True)
class PreviousFrame:
    """What one frame hands on to the next."""

    model: SenseModel
    solution: Solution
    use: UseOfPast
    residual: float  # as in `DataFit`
    n_lag_failures: int  # frames in a row in which `solve_lagged` did not give the image
    outline: Array  # k [some readouts, sample, axis]


@dataclass(frozen=True)
class ImagingTask:
    """All that one image depends on."""

    samples: Array  # [channel, readout, sample], as recorded
    calibration: Calibration
    encoding: Encoding  # of the calibration, on the model's grid
    model: SenseModel
    effort: int = 1  # times the usual steps of conjugate gradients
    use_of_past: UseOfPast = UseOfPast.NONE
    previous: PreviousFrame | None = None
    allows_prior: bool = False  # the nonlinear one: on edges or, in a gated run, from bin to bin
    bins: Bins | None = None
    is_corrected: bool = False  # the samples are those of the virtual coils, and have had the factors applied

    @property
    def factors(self) -> Array | None:
        return None if self.is_corrected else self.calibration.factors


@dataclass(frozen=True)
class FrameImage:
    image: Array  # [[bin,] [z,] y, x], complex64, in the field of view
    fit: DataFit
    for_next_frame: PreviousFrame | None
    linear_image: Array | None = None  # the image before the prior on edges, if that was used


def image_frame(task: ImagingTask) -> FrameImage:
    """Make the image. The task is left unchanged, so frames and slices may be imaged side by side.

    The fit, and all that the next frame gets, are the linear image's. So the prior on edges changes pixels alone.
    """
    if task.bins:
        samples = task.model.corrected(task.encoding, task.samples, task.factors)
        images, fit = image_bins(task.model, task.calibration, task.encoding, samples, task.bins, task.allows_prior)
        return FrameImage(images, fit, None)
    # A side process has one core. Frames with phase maps wait for each other, so each had better use all cores.
    if len(task.model.grid.shape) > 2 or task.use_of_past is UseOfPast.PHASE_MAPS:
        return _single_image(task)
    return offloaded(_single_image, task)


def _single_image(task: ImagingTask) -> FrameImage:
    if task.use_of_past is UseOfPast.NONE and not task.allows_prior:
        image, fit = task.model.solve(task.encoding, task.samples, task.factors, task.effort)
        return FrameImage(image, _rechecked(fit, task), None)

    previous = task.previous
    if previous and previous.use is not task.use_of_past:
        previous = None
    linear, n_lag_failures = _solve_linear(task, previous)
    fit = linear.fit if task.use_of_past is UseOfPast.PHASE_MAPS else _rechecked(linear.fit, task)
    image = task.model.image_of(linear.solution)

    for_next_frame = None
    if task.use_of_past is not UseOfPast.NONE:
        for_next_frame = PreviousFrame(
            task.model, linear.solution, task.use_of_past, linear.fit.residual, n_lag_failures, _outline(task.encoding)
        )
    # Earlier frames with other readouts fill the gaps in k-space better than a prior can guess them.
    is_filled_by_past = previous and fit.temporal and not _repeats_trajectory(task.encoding, previous)
    if is_filled_by_past or not task.allows_prior:
        return FrameImage(image, fit, for_next_frame)
    return FrameImage(image_with_edges(task.model, linear), replace(fit, edges=True), for_next_frame, image)


def _solve_linear(task: ImagingTask, previous: PreviousFrame | None) -> tuple[LinearSolve, int]:
    """Solve with the help of the previous frame, if there is one. Also return the new `n_lag_failures`."""
    model = task.model
    n_lag_failures = 0
    if previous and previous.model is model:
        lagged = _try_lagged(task, previous)
        if lagged:
            return lagged, 0
        n_lag_failures = previous.n_lag_failures + 1
    prior = _temporal_prior(task, previous)
    samples = model.corrected(task.encoding, task.samples, task.factors)
    solution, fit = model.solve_on_grid(task.encoding, samples, task.effort, prior)
    return LinearSolve(task.encoding, samples, solution, fit), n_lag_failures


def _outline(encoding: Encoding) -> Array:
    """Return k [some readouts, sample, axis], enough to tell one frame's trajectory from another's."""
    return encoding.k[every_nth(len(encoding.k), OUTLINE_READOUTS)].copy()


def _repeats_trajectory(encoding: Encoding, previous: PreviousFrame) -> bool:
    """Whether the frame's samples lie where the previous frame's lay, as in most cines."""
    outline = _outline(encoding)
    if outline.shape != previous.outline.shape:
        return False
    return bool(np.mean(lengths(outline - previous.outline) < SAME_PLACE) > 0.9)


def _try_lagged(task: ImagingTask, previous: PreviousFrame) -> LinearSolve | None:
    """Apply the phase maps the cheap way, if there are any and that way has not failed too often."""
    if task.encoding.term_maps is None or previous.n_lag_failures >= MOST_LAG_FAILURES:
        return None
    return solve_lagged(
        task.model,
        task.encoding,
        task.samples,
        task.calibration.factors,
        task.effort,
        previous.solution,
        previous.residual,
        is_prior=task.use_of_past is UseOfPast.PRIOR,
    )


def _temporal_prior(task: ImagingTask, previous: PreviousFrame | None) -> Solution | None:
    """Return the previous solution in the task's model, if a prior is wanted and the channels are as many."""
    if not previous or task.use_of_past is not UseOfPast.PRIOR:
        return None
    n_previous_channels = previous.model.coils.matrix.shape[1]
    if n_previous_channels != len(task.samples):
        return None
    return _in_new_model(previous.solution, previous.model, task.model)


def _in_new_model(solution: Solution, old: SenseModel, new: SenseModel) -> Solution:
    """Convert a solution to another model's grid, virtual coils and maps: x_new = S_new^H C S_old x_old.

    S are the coil maps, and C turns the old virtual coils into the new ones.
    """
    if old is new:
        return solution
    shared_shape = tuple(map(min, old.grid.shape, new.grid.shape))

    def shared_part(images: Array) -> Array:
        shape = images.shape[-len(shared_shape) :]
        starts = [side // 2 - shared // 2 for side, shared in zip(shape, shared_shape, strict=True)]
        return box(images, starts, shared_shape)

    old_to_new = new.coils.matrix @ np.linalg.pinv(old.coils.matrix)
    old_maps = np.tensordot(old_to_new, shared_part(old.full_maps), 1)
    image = np.zeros(new.grid.shape, np.complex64)
    shared_part(image)[...] = shared_part(solution.image) * (shared_part(new.full_maps).conj() * old_maps).sum(0)
    changes = solution.changes if image.shape == solution.image.shape else 0.0
    return Solution(image, changes)


def _rechecked(fit: DataFit, task: ImagingTask) -> DataFit:
    """Measure a poor fit again, because the solver's residual also holds its penalties and any fading of the signal."""
    if fit.temporal or task.is_corrected or not is_poor(fit):
        return fit
    model = task.model
    encoding = task.encoding
    samples = model.corrected(encoding, task.samples, task.factors)
    samples *= unfading(samples[0], encoding.k)
    solution, _ = model.solve_on_grid(encoding, samples, task.effort)
    misfit = 0.0
    energy = 0.0
    for coil_map, coil_samples in zip(model.full_maps, samples, strict=True):
        misfit += encoding.misfit(coil_map[None] * solution.image, coil_samples[None])
        energy += float((power(coil_samples) * encoding.weights).sum())
    residual = (misfit / energy) ** 0.5
    return replace(fit, residual=min(fit.residual, residual))
