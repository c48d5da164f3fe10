"""The images of all bins of a gated run, solved together as in XD-GRASP (Feng et al., Magn Reson Med 2016).

The images x_b minimise

    sum over b of  |A_b (S x_b) - y_b|^2 + x_b^H R x_b   +   weight * sum over neighbours a, b of  |x_a - x_b|_1

with one set of coil maps S, and the regulariser R of a single frame. Cardiac phases are neighbours in a ring, and
breathing states in a row. The 1-norm lets a still pixel draw on the readouts of all bins, and lets a moving edge move.
It is minimised by reweighted least squares. Linear images have a squared 2-norm of fixed weight in its place.

Neither norm bears on what all bins share. Where no readout determines that, as between skipped partitions, it would
grow from step to step. So each round ties the bins' mean weakly to where it was, starting from the whole run's image.
"""

from dataclasses import dataclass, replace

import numpy as np

from tmussels.engine.algorithms.sense import NormalEquations, conjugate_gradients, dot
from tmussels.engine.calibration import Calibration
from tmussels.engine.data import Array, every_nth
from tmussels.engine.gating.bins import Bins
from tmussels.engine.imaging.sense_model import SenseModel
from tmussels.engine.imaging.temporal import Solution
from tmussels.engine.operators.dcf import density_weights
from tmussels.engine.operators.encoding import Encoding
from tmussels.engine.operators.fourier import filter_in_place, images, power, spectra
from tmussels.engine.operators.grid import Grid, lengths
from tmussels.engine.results import DataFit
from tmussels.parallel import parallel

MOST_AREA = 1.0  # across a readout, in cycles or their square, that a sample stands for; it cannot tell of more
NOISE_WEIGHT = 0.6  # of the 1-norm, times the noise of one bin's pixel
LEAST_WEIGHT = 0.0025  # times the tissue's brightness; streaks need this much even where there is no noise
# Changes far below a round's softness count as none. It falls from round to round, in units of the weight.
SOFTNESS = (8.0, 2.0, 0.7, 0.5, 0.5)
CG_STEPS = 5  # in each round
LINEAR_TIE = 0.12  # the weight of the squared 2-norm; more would blur the movement, and less would leave streaks
LINEAR_STEPS = 15  # in one run
ANCHOR = 0.08  # well above the error of the Toeplitz form, which makes the normal operator slightly indefinite
DATA_TERM = 0.5  # the size of a sparse bin's normal operator, as the preconditioner takes it
RIDGE_SHARE = 0.1  # of a single frame's ridge, since the other bins hold streaks down too
MOST_SHIFT = 1.5  # cycles by which the gradients' errors may take a few samples beyond the image's k-space
STATE_AXIS = 0
PHASE_AXIS = 1
BIN_AXES = (STATE_AXIS, PHASE_AXIS)


def image_bins(
    model: SenseModel, calibration: Calibration, encoding: Encoding, samples: Array, bins: Bins, allows_prior: bool
) -> tuple[Array, DataFit]:
    """Return the wanted images [bin, *fov.shape], with the phase as the inner loop, and the fit of all bins.

    `samples` [virtual coil, readout, sample] have had the calibration's factors applied. `encoding` is the whole run's.
    """
    problem = _BinProblem(model, calibration, samples, bins, ridge_share=RIDGE_SHARE if allows_prior else 1.0)
    mean, _ = model.solve_on_grid(encoding, samples)
    solution = np.tile(mean.image, (*bins.shape, *[1] * mean.image.ndim))
    gradient = problem.target - problem.normal(solution)  # of all terms but the ties, downhill
    if allows_prior:
        gradient = _reweighted_descent(problem, solution, gradient)
    else:
        gradient = _descend(problem, _Ties.even(solution.shape, LINEAR_TIE), solution, gradient, LINEAR_STEPS)
    fit = replace(problem.fit(solution, gradient), bins=allows_prior)
    wanted = solution[: bins.n_wanted_states].reshape(-1, *model.grid.shape)
    wanted *= 1 + problem.ridge  # makes good the ridge's loss of brightness
    # The ties differ from pixel to pixel, and so put noise at frequencies that no sample has measured.
    passband = 1 - _beyond_kmax(calibration.k, model.fov)
    return np.array([filter_in_place(model.image_of(Solution(image)), passband) for image in wanted]), fit


def _reweighted_descent(problem: "_BinProblem", solution: Array, gradient: Array) -> Array:
    """Improve the solution, which starts as the mean image, in place under the 1-norm. Return the new gradient."""
    brightness = float(np.quantile(np.abs(solution[0, 0]), 0.9))
    weight = float(np.hypot(NOISE_WEIGHT * problem.pixel_noise, LEAST_WEIGHT * brightness))
    if weight > 0:
        for softness in SOFTNESS:
            ties = _Ties.around(solution, weight, softness * weight)
            gradient = _descend(problem, ties, solution, gradient, CG_STEPS)
    return gradient


def _descend(problem: "_BinProblem", ties: "_Ties", solution: Array, gradient: Array, n_steps: int) -> Array:
    """Improve the solution in place under fixed ties, and return the new gradient."""

    def normal(step: Array) -> Array:
        return problem.normal(step) + ties.pull(step) + ANCHOR * step.mean(BIN_AXES)

    precondition = _Tridiagonal(ties, DATA_TERM + problem.ridge)
    step, residual = conjugate_gradients(normal, gradient - ties.pull(solution), n_steps, precondition=precondition)
    solution += step
    return residual + ties.pull(solution) + ANCHOR * step.mean(BIN_AXES)


class _BinProblem:
    """The quadratic terms, in which each bin stands alone. Images are [state, phase, *grid.shape]."""

    def __init__(
        self, model: SenseModel, calibration: Calibration, samples: Array, bins: Bins, ridge_share: float
    ) -> None:
        self._grid = model.grid
        self._noise = model.noise
        self.ridge = ridge_share * model.ridge
        self._beyond_kmax = _beyond_kmax(calibration.k, model.grid)
        maps = model.full_maps
        # In a plane, the run's weights follow the gaps between its angles, which are not those of a bin.
        areas = density_weights(calibration.k) if len(model.grid.shape) == 2 else calibration.weights
        members = bins.members(len(areas))
        n_usual = float(np.mean([len(rows) for rows in members]))

        def set_up(rows: Array) -> tuple[Encoding, NormalEquations] | None:
            if not len(rows):
                return None
            encoding = _bin_encoding(calibration, rows, areas[rows] * np.float32(len(areas) / n_usual), model.grid)
            return encoding, NormalEquations(encoding, samples[:, rows], maps)

        parts = parallel(set_up, members)
        self._encodings = [part[0] for part in parts if part]
        self._equations = [part[1] if part else None for part in parts]
        self.target = np.zeros((*bins.shape, *model.grid.shape), np.complex64)
        for target, equations in zip(self._flat(self.target), self._equations, strict=True):
            if equations:
                target[...] = equations.target
                equations.target = target  # frees the first copy

    @property
    def pixel_noise(self) -> float:
        """The standard deviation of the noise in one pixel of a bin's target."""
        squared_weights = np.mean([np.square(encoding.weights, dtype=float).sum() for encoding in self._encodings])
        return float(np.sqrt(self._noise.mean() * squared_weights))

    def normal(self, bin_images: Array) -> Array:
        """Apply the left-hand side of the normal equations, with the bins side by side on the cores."""
        products = np.empty_like(bin_images)

        def apply(index: int) -> None:
            image = self._flat(bin_images)[index]
            equations = self._equations[index]
            product = self._regulariser(image)
            self._flat(products)[index] = product + equations.normal(image) if equations else product

        parallel(apply, range(len(self._equations)))
        return products

    def fit(self, solution: Array, gradient: Array) -> DataFit:
        """How well the solution explains the samples, where `gradient` is target - normal(solution)."""
        energy = sum(equations.energy for equations in self._equations if equations) + 1e-30
        penalty = sum(dot(image, self._regulariser(image)) for image in self._flat(solution))
        misfit = energy - dot(solution, self.target + gradient) - penalty
        noise = self._noise.sum() * sum(float(encoding.weights.sum()) for encoding in self._encodings)
        return DataFit(float(np.sqrt(max(misfit, 0) / energy)), float(np.sqrt(noise / energy)), temporal=True)

    def _regulariser(self, image: Array) -> Array:
        spectrum = spectra(image, image.shape)
        spectrum *= self._beyond_kmax
        return images(spectrum, image.shape) + self.ridge * image

    def _flat(self, bin_images: Array) -> Array:
        return bin_images.reshape(-1, *self._grid.shape)


def _bin_encoding(calibration: Calibration, rows: Array, areas: Array, grid: Grid) -> Encoding:
    """The encoding of some readouts, whose samples stand for `areas` [readout, sample] of k-space."""
    k = calibration.k[rows]
    widest = MOST_AREA * lengths(np.gradient(k, axis=1)).clip(0.05, 1)
    if len(grid.shape) == 3:
        widest /= min(*grid.extent, 1)  # a thin slab's partitions lie far apart
    phase_maps = calibration.phase_maps.subset(rows) if calibration.phase_maps else None
    fields = calibration.fields
    if fields and fields.courses.shape[1] > 1:
        fields = replace(fields, courses=fields.courses[:, rows])
    return Encoding(k, np.minimum(areas, widest), grid, phase_maps, fields)


def _beyond_kmax(k: Array, grid: Grid) -> Array:
    """A penalty [*shape], in FFT order, of 1 on the frequencies that lie farther out than any sample."""
    kmax = lengths(k[every_nth(len(k), 64)]).max()
    if kmax < grid.kmax + MOST_SHIFT:
        kmax = min(kmax, grid.kmax)
    penalty = (grid.frequencies() > 1.0001 * kmax).astype(np.float32)
    if len(grid.shape) == 2:
        return penalty
    return np.maximum(penalty, _beyond_kmax(k[..., :2], Grid(grid.shape[1:], grid.extent[1:])))  # a stack's cylinder


@dataclass(frozen=True)
class _Ties:
    """A quadratic penalty: how strongly each pixel of a bin is tied to that of the next bin."""

    strengths: dict[int, Array]  # [state, phase, *shape], for each axis that has several bins

    @classmethod
    def around(cls, solution: Array, weight: float, softness: float) -> "_Ties":
        """The 1-norm's stand-in near a solution."""
        strengths = {}
        for axis in BIN_AXES:
            if solution.shape[axis] == 1:
                continue
            change = (np.roll(solution, -1, axis) - solution) / np.float32(softness)
            strengths[axis] = np.float32(weight / softness) / np.sqrt(_pooled(power(change)) + 1)
        return cls._with_states_in_a_row(strengths)

    @classmethod
    def even(cls, shape: tuple[int, ...], strength: float) -> "_Ties":
        """The same for all pixels of images of a `shape` [state, phase, ...], whatever they show."""
        by_bin = (*shape[:2], *[1] * (len(shape) - 2))
        axes = [axis for axis in BIN_AXES if shape[axis] > 1]
        return cls._with_states_in_a_row({axis: np.full(by_bin, strength, np.float32) for axis in axes})

    @classmethod
    def _with_states_in_a_row(cls, strengths: dict[int, Array]) -> "_Ties":
        if STATE_AXIS in strengths:
            strengths[STATE_AXIS][-1] = 0  # end-inspiration is no neighbour of end-expiration
        return cls(strengths)

    def pull(self, bin_images: Array) -> Array:
        """Apply D^H diag(strengths) D, where D takes the differences between neighbouring bins."""
        total = np.zeros_like(bin_images)
        for axis, strength in self.strengths.items():
            force = np.roll(bin_images, -1, axis)
            force -= bin_images
            force *= strength
            total -= force
            total += np.roll(force, 1, axis)
        return total


def _pooled(values: Array) -> Array:
    """Blur values [state, phase, *shape] over neighbouring pixels, since tissue moves in patches and noise does not."""
    for axis in range(2, values.ndim):
        values = 0.56 * values + 0.22 * (np.roll(values, 1, axis) + np.roll(values, -1, axis))
    return values


class _Tridiagonal:
    """The preconditioner: each pixel's own system along the longer axis of bins, solved by the Thomas algorithm."""

    def __init__(self, ties: _Ties, data_term: Array) -> None:
        diagonal = data_term + sum(strength + np.roll(strength, 1, axis) for axis, strength in ties.strengths.items())
        self._axis = max(ties.strengths, key=lambda axis: diagonal.shape[axis])
        links = ties.strengths[self._axis].swapaxes(0, self._axis)
        pivots = diagonal.swapaxes(0, self._axis)
        for n in range(1, len(pivots)):
            pivots[n] -= links[n - 1] ** 2 / pivots[n - 1]
        self._inverse_pivots = 1 / pivots
        self._ratios = links / pivots

    def __call__(self, residual: Array) -> Array:
        solved = residual.copy()
        rows = solved.swapaxes(0, self._axis)
        for n in range(1, len(rows)):
            rows[n] += self._ratios[n - 1] * rows[n - 1]
        rows *= self._inverse_pivots
        for n in reversed(range(len(rows) - 1)):
            rows[n] += self._ratios[n] * rows[n + 1]
        return solved
