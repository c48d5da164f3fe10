"""Poses from the data alone, after aligned SENSE (Cordero-Grande et al., IEEE Trans Comput Imaging 2016).

Images and poses are fitted in turn, from coarse to fine. Only that part of k-space is used which the spokes sample
more than fully, so each coil can have a free image and no coil maps are needed. The coils are taken to move with the
body.
"""

from dataclasses import dataclass

import numpy as np

from tmussels.engine.algorithms.sense import conjugate_gradients
from tmussels.engine.data import Array
from tmussels.engine.estimators.rigid_motion import delay, runs
from tmussels.engine.estimators.rigid_motion.score_test import LEVER
from tmussels.engine.estimators.rigid_motion.spokes import Spokes
from tmussels.engine.estimators.rigid_motion.total_variation import smoothed_step
from tmussels.engine.operators.dcf import density_weights
from tmussels.engine.operators.encoding import Encoding
from tmussels.engine.operators.fourier import forward, power
from tmussels.engine.operators.grid import Grid, lengths
from tmussels.engine.operators.poses import Poses, rotation_generators

MOST_POSES = 600  # beyond this, neighbouring spokes share a pose
CREEP = 0.002  # cycles of phase at a stage's kmax, from one pose to the next, above which a move counts as sudden
SETTLED = 0.001  # cycles of phase at kmax; a stage ends once the poses change by less
MOST_ROUNDS = 10  # in one stage
FIRST_STEPS = 10  # of conjugate gradients, for images from nothing
LATER_STEPS = 3  # for images from those of the round before
N_PARTS = 4  # of a spoke, which count as independent in a test
LEAST_EXCESS = 0.1  # of an error counts as beyond noise, since the noise is known only roughly
MARGIN = 2.0  # cycles beyond a stage's kmax that its grid holds, for the delay


@dataclass(frozen=True)
class CoilFit:
    """Coil images in the body's axes, and how they explain the spokes."""

    images: Array  # [coil, *grid.shape]
    grid: Grid
    true_k: Array  # [spoke, sample, axis], in the fixed axes
    body_k: Array  # the same in the body's axes
    fitted: Array  # [coil, spoke, sample]
    residual: Array  # [coil, spoke, sample]


class PoseFit:
    """The poses, the delay and the trust in each spoke, which `refine` improves."""

    def __init__(self, spokes: Spokes, radius: float, support: tuple[float, ...]) -> None:
        """The body lies within `radius` of the centre, and in a box of the sides `support`, in fields of view."""
        self.spokes = spokes
        self.trust = np.ones(len(spokes), np.float32)
        self.misfits = np.ones(len(spokes))
        self.errors = delay.first_guess(spokes)
        self._radius = radius
        self._extent = tuple(1.1 * max(side, 0.8) for side in support)
        n_poses = min(len(spokes), MOST_POSES)
        self._pose_index = np.arange(len(spokes)) * n_poses // len(spokes)
        n_parameters = spokes.n_axes + len(rotation_generators(spokes.n_axes))
        self._parameters = np.zeros((n_poses, n_parameters))  # displacements in fields of view; shifts come first

    @property
    def poses(self) -> Poses:
        return self._as_poses(self._parameters)

    @property
    def at_rest(self) -> Poses:
        return self._as_poses(np.zeros_like(self._parameters))

    def refine(self, kmax: float, is_used: Array) -> None:
        """One stage, on the samples within `kmax` of the spokes that is_used [spoke] marks."""
        spokes = self.spokes.within(kmax)
        fit = None
        for _ in range(MOST_ROUNDS):
            fit = self._coil_fit(spokes, self.poses, self.trust * is_used, fit)
            errors = power(fit.residual).sum(0, float)
            self.misfits = errors @ _emphasis(spokes)
            self.trust = runs.trust(self.misfits)
            before = self._parameters
            after = self._next_parameters(fit, self._precisions(errors) * is_used[:, None], CREEP / kmax)
            # The images would follow the poses anywhere, so the mean pose is held at rest.
            self._parameters = after - np.average(after[self._pose_index], 0, self.trust)
            if lengths(self._parameters - before).mean() * kmax < SETTLED:
                break

    def refine_delay(self, poses: Poses, weights: Array, steps: int) -> None:
        """Fit the delay and the phase under these poses, with weights [spoke]."""
        for _ in range(steps):
            self.errors = delay.refined(self.errors, self.spokes, poses, weights, self._radius)

    def errors_of(self, kmax: float, poses: Poses, is_used: Array, noise: float) -> Array:
        """The squared error [spoke, part] beyond noise, against images of the spokes that is_used [spoke] marks.

        `noise` is a sample's variance, summed over coils.
        """
        spokes = self.spokes.within(kmax)
        fit = self._coil_fit(spokes, poses, is_used.astype(np.float32))
        fit = self._coil_fit(spokes, poses, is_used.astype(np.float32), fit)
        emphasis = _emphasis(spokes)
        starts = np.arange(N_PARTS) * len(emphasis) // N_PARTS
        errors = np.add.reduceat(power(fit.residual).sum(0, float) * emphasis, starts, 1)
        from_noise = noise * np.add.reduceat(emphasis, starts)
        return np.maximum(errors - from_noise, LEAST_EXCESS * errors)

    def _as_poses(self, parameters: Array) -> Poses:
        translations, arcs = np.split(parameters[self._pose_index], [self.spokes.n_axes], 1)
        return Poses(translations, arcs / LEVER)

    def _coil_fit(self, spokes: Spokes, poses: Poses, weights: Array, start: CoilFit | None = None) -> CoilFit:
        true_k, factors = self.errors.corrected(spokes.k, spokes.directions)
        body_k, ramps = poses.to_body(true_k)
        samples = spokes.samples * (factors * ramps)
        grid = start.grid if start else Grid.for_kmax(float(lengths(true_k).max()) + MARGIN, self._extent)
        encoding = Encoding(body_k, density_weights(true_k) * (weights / weights.mean())[:, None], grid)
        steps = LATER_STEPS if start else FIRST_STEPS
        first_images = start.images if start else None
        images, _ = conjugate_gradients(encoding.normal, encoding.adjoint(samples), steps, first_images)
        fitted = forward(images, body_k, grid)
        return CoilFit(images, grid, true_k, body_k, fitted, samples - fitted)

    def _precisions(self, errors: Array) -> Array:
        """Inverse variances [spoke, sample], from squared errors that are summed over the coils.

        What the model lacks is largest at the centre of k-space, and in spokes whose pose is still wrong.
        """
        by_sample = self.trust @ errors / self.trust.sum() + 1e-30
        by_spoke = np.maximum((errors / by_sample).mean(1), 1)
        return len(self.spokes.samples) / np.outer(by_spoke, by_sample)

    def _next_parameters(self, fit: CoilFit, precisions: Array, creep: float) -> Array:
        """One Gauss-Newton step of the poses, with the images held fixed."""
        n_axes = self.spokes.n_axes
        effects = [-2j * np.pi * fit.true_k[..., axis] * fit.fitted for axis in range(n_axes)]
        radians_per_cycle = (-2j * np.pi * fit.grid.positions()).astype(np.complex64)
        slopes = [forward(fit.images * factor, fit.body_k, fit.grid) for factor in radians_per_cycle]
        for generator in rotation_generators(n_axes):
            moves = fit.body_k @ (generator / LEVER).astype(np.float32)
            effects.append(sum(slope * moves[..., axis] for axis, slope in enumerate(slopes)))

        columns = np.array([*effects, fit.residual], np.complex64) * np.sqrt(precisions, dtype=np.float32)
        by_spoke = np.ascontiguousarray(np.moveaxis(columns, 2, 0)).reshape(len(precisions), len(columns), -1)
        real_parts = by_spoke.view(np.float32)
        products = (real_parts @ real_parts.swapaxes(1, 2)).astype(float)
        starts = np.flatnonzero(np.diff(self._pose_index, prepend=-1))
        by_pose = np.add.reduceat(products, starts)
        return smoothed_step(self._parameters, by_pose[:, :-1, :-1], by_pose[:, :-1, -1], creep)


def _emphasis(spokes: Spokes) -> Array:
    """Weights [sample] for squared errors. They favour edges, as the centre mostly shows the body's contrast."""
    return lengths(spokes.k).mean(0).astype(float) ** spokes.n_axes
