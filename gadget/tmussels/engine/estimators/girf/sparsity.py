"""The cost that the GIRF's fit lowers: how much of an image lies where there should be nothing.

A true image has edges, and is flat or empty between them. A wrong trajectory moves the image's frequency bands against
each other, which spreads ripples from every edge. So the cost penalises the finite differences wherever the
neighbourhood has almost none, and the values wherever the neighbourhood is almost empty. These are reweighted
penalties on the rank of a Hankel matrix, as in the MUSSELS paper, for the spectra of the differences and of the image
(Ongie and Jacob, IEEE Trans Comput Imaging 2017).
"""

import threading
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.estimators.girf.fit_data import CorrectedSamples, squared_radius
from tmussels.engine.operators import fourier
from tmussels.engine.operators.grid import Grid, along_each_axis, blur_matrix, tile_sums
from tmussels.parallel import even_slices, parallel, parallel_sum

CORNER_FREQUENCY = 8.0  # cycles. Samples are weighted as differences are, but no less below this frequency
NOISE_FLOOR = 4.0  # the least floor, in units of the power in the quietest twentieth of the image
FLAT_SD = 0.5  # pixels, the standard deviation of a neighbourhood that may count as flat
EMPTY_SD = 1.0  # pixels, the same for empty
DENOISING_STEPS = 2  # down the penalty before derivatives are taken, or ripples would pass for the body
# Conjugate gradients stop when an iteration gains less than this fraction of the misfit.
IMAGE_TOLERANCE = 0.015  # a residual that has not converged would be taken for an error of the trajectory
JACOBIAN_TOLERANCE = 0.2  # a derivative's aliasing would pass for curvature of the cost
MAX_ITERATIONS = 40  # a gap at the centre of k-space takes longest
N_TILES = {2: 10, 3: 5}  # that get a score each, along each side, by the number of axes
N_RUNS = 32  # of samples that get a score each


class _CoilNufft:
    """A NUFFT at k [sample, axis] between an image and samples [coil, sample], through maps [coil, *shape] if any."""

    def __init__(self, k: Array, grid: Grid, maps: Array | None, for_jacobian: bool = False) -> None:
        """The coils or the samples are spread over the cores, for which each needs its own plan.

        A Jacobian's columns are spread instead, and they may be rough.
        """
        may_split = not for_jacobian
        accuracy = fourier.ROUGH_ACCURACY if for_jacobian else fourier.ACCURACY
        n_coils = 1 if maps is None else len(maps)
        self._coils = even_slices(n_coils, n_coils if may_split else 1)
        self._plans = parallel(lambda _: fourier.Planned(k, grid, may_split and n_coils == 1, accuracy), self._coils)
        self._maps = maps

    def forward(self, image: Array) -> Array:
        maps = self._maps
        if maps is None:
            return self._plans[0].forward(image)[None]

        def of_coils(index: int) -> list[Array]:
            return [self._plans[index].forward(coil_map * image) for coil_map in maps[self._coils[index]]]

        return np.concatenate(parallel(of_coils, range(len(self._plans))))

    def adjoint(self, samples: Array) -> Array:
        maps = self._maps
        if maps is None:
            return self._plans[0].adjoint(samples[0])

        def of_coils(index: int) -> Array:
            coils = self._coils[index]
            return (maps[coils].conj() * np.array([self._plans[index].adjoint(coil) for coil in samples[coils]])).sum(0)

        return parallel_sum(of_coils, range(len(self._plans)))


@dataclass(frozen=True)
class _Solution:
    image: Array  # [*shape]
    residual: Array  # [coil, sample], of the weighted samples
    penalty: Array  # [axis and then the image itself, *shape], weighted


class SparsityCost:
    """The minimum over the image x of |W (y - A x)|^2 + |u D x|^2 + |v x|^2, where D takes finite differences.

    The weights u and v are near 1 where a neighbourhood is flat or empty, and near 0 elsewhere. A neighbourhood is flat
    if its differences have less than the fraction `floor` of their mean power. With coil maps [coil, *shape], A is
    SENSE's operator, and the coils unfold what one alone would see aliased. `effort` multiplies the iterations.

    A misfit [value] holds the real and imaginary parts of all three terms, over the norm of the weighted samples.
    """

    # `solve` sets these.
    _k: Array  # [sample, axis]
    _sample_weights: Array  # [sample], W
    _nufft: _CoilNufft
    _n_samples: int  # of all coils
    _norm: np.float32

    def __init__(self, grid: Grid, floor: float, effort: int = 1, maps: Array | None = None) -> None:
        self.grid = grid
        self.image: Array | None = None
        self._flat_floor = floor
        self._effort = effort
        self._maps = maps
        self._n_axes = len(grid.shape)
        self._difference_scales = (1 / (2 * np.pi * grid.pixel)).tolist()
        self._flat_blurs = [blur_matrix(count, FLAT_SD) for count in grid.shape]
        self._empty_blurs = [blur_matrix(count, EMPTY_SD) for count in grid.shape]

        # Sampling just the field of view aliases the body into the corners, so the corners start out as empty.
        radius = np.sqrt(squared_radius(grid))
        self._probed_pixels = np.flatnonzero(radius < 0.5)[::3]
        initial_weights = np.interp(radius, (0.45, 0.52), (0.1, 1)).astype(np.float32)
        self._penalty_weights = np.array([initial_weights] * (self._n_axes + 1))  # u for each axis, then v

        frequencies = map(np.fft.fftfreq, grid.shape, grid.pixel)
        difference_power = reduce(np.add.outer, map(self._difference_power, frequencies, grid.axes))
        self._preconditioner = (1 / (CORNER_FREQUENCY**2 + difference_power)).astype(np.float32)
        self._mask = np.interp(radius, (0.43, 0.55), (1, 0.25)).astype(np.float32)

    def solve(self, data: CorrectedSamples, rounds: tuple[int, ...]) -> Array:
        """Update the image, and return the misfit. Each round has so many iterations, with reweighting in between."""
        k = data.k
        emphasis = CORNER_FREQUENCY**2 + sum(self._difference_power(k[:, -1 - i], i) for i in range(k.shape[1]))
        self._k = k
        self._sample_weights = np.sqrt(data.weights * emphasis * self.grid.pixel.prod()).astype(np.float32)
        self._nufft = _CoilNufft(k, self.grid, self._maps)
        residual = (data.samples * self._sample_weights).astype(np.complex64, order="C")
        self._n_samples = residual.size
        self._norm = np.float32(np.sqrt(fourier.power(residual).sum()) + 1e-15)
        if self.image is not None:
            residual = residual - self._nufft.forward(self.image) * self._sample_weights
        for index, iterations in enumerate(rounds):
            if index:
                self._reweight()
            solution = self._cgls(self._nufft, residual, self.image, iterations, IMAGE_TOLERANCE)
            self.image = solution.image
            residual = solution.residual
        return self._misfit(solution)

    def jacobian(self, changes: Array, region: Array | float = 1.0) -> Array:
        """How the misfit falls [change, value] under changes [change, phase and each axis, sample], as x follows.

        The changes act on the signal of a `region` [*shape] of the image.
        """
        ramps = (-2j * np.pi * self.grid.positions()).astype(np.complex64)
        image = self._denoised_image() * region
        derivatives = np.array([self._nufft.forward(image * ramp) * self._sample_weights for ramp in (1j, *ramps)])
        jacobian = np.empty((len(changes), 2 * (self._n_samples + self._penalty_weights.size)), np.float32)

        nuffts = threading.local()  # each thread plans its own, once

        def fill(index: int) -> None:
            if not hasattr(nuffts, "own"):
                nuffts.own = _CoilNufft(self._k, self.grid, self._maps, for_jacobian=True)
            samples = (derivatives * changes[index, :, None]).sum(0)
            jacobian[index] = self._misfit(self._cgls(nuffts.own, samples, None, 1, JACOBIAN_TOLERANCE))

        parallel(fill, range(len(changes)))
        return jacobian

    def scores(self, jacobian: Array, misfit: Array) -> Array:
        """Split jacobian @ misfit into [change, part], for runs of samples and tiles of the image."""
        n_data = 2 * self._n_samples
        n_terms = len(self._penalty_weights)
        bounds = np.arange(N_RUNS + 1) * n_data // N_RUNS
        runs = [jacobian[:, start:stop] @ misfit[start:stop] for start, stop in pairwise(bounds)]
        penalty_jacobian = jacobian[:, n_data:].reshape(len(jacobian), n_terms, -1)
        pixels = np.einsum("ctp,tp->cp", penalty_jacobian, misfit[n_data:].reshape(n_terms, -1))
        pixels = pixels.reshape(len(jacobian), *self.grid.shape[:-1], -1)
        tiles = tile_sums(pixels, self._n_axes, N_TILES[self._n_axes])
        return np.hstack([np.transpose(runs), tiles]).astype(float)

    def penalty_power(self, misfit: Array) -> float:
        """The part of a misfit's power that lies in the image, and not in the samples."""
        penalty = misfit[2 * self._n_samples :]
        return float(penalty @ penalty) + 1e-30

    def roughness(self) -> Array:
        """The power [2, *shape] of the differences and of the values in each neighbourhood of the image."""
        assert self.image is not None
        *differences, values = fourier.power(self._differences(self.image))
        centred = sum(each + np.roll(each, 1, axis) for axis, each in enumerate(differences)) / 2
        # The penalty's shrinkage is undone, or faint parts would fade further with each round.
        of_differences = along_each_axis(self._flat_blurs, centred * (1 + self._penalty_weights[0] ** 2) ** 2)
        of_values = along_each_axis(self._empty_blurs, values * (1 + self._penalty_weights[-1] ** 2) ** 2)
        return np.array([of_differences, of_values])

    def floors(self, roughness: Array) -> Array:
        """The powers [2, 1, ...] below which a neighbourhood counts as flat, and as empty.

        Only what is as faint as the quietest part of the image is empty. Faint tissue, such as bone, would otherwise
        draw the fit towards a GIRF that darkens it.
        """
        by_pixel = roughness.reshape(2, -1)
        ranked = np.sort(by_pixel[:, self._probed_pixels])
        quiet = ranked[:, ranked.shape[1] // 20]
        floors = NOISE_FLOOR * quiet + 1e-30
        floors[0] = max(floors[0], self._flat_floor * by_pixel[0].mean())
        return floors.astype(np.float32).reshape(2, *[1] * self._n_axes)

    def _reweight(self) -> None:
        roughness = self.roughness()
        floors = self.floors(roughness)
        self._penalty_weights[:-1], self._penalty_weights[-1] = floors / (roughness + floors)

    def _denoised_image(self) -> Array:
        assert self.image is not None
        image = self.image
        for _ in range(DENOISING_STEPS):
            gradient = np.zeros_like(image)
            self._subtract_adjoint(gradient, self._differences(image) * self._penalty_weights**2)
            image = image + fourier.filter_in_place(gradient, self._preconditioner)
        return image

    def _misfit(self, solution: _Solution) -> Array:
        return np.concatenate([solution.residual.T.ravel(), solution.penalty.ravel()]).view(np.float32) / self._norm

    def _difference_power(self, k: Array, axis: int) -> Array:
        """The factor by which the difference along an axis multiplies the power of a wave of frequency k."""
        return (2 * self._difference_scales[axis] * np.sin(np.pi * float(self.grid.pixel[axis]) * k)) ** 2

    def _differences(self, image: Array) -> Array:
        """Cyclic forward differences along each axis, and then the scaled image itself: [axis + 1, *shape]."""
        differences = np.empty((self._n_axes + 1, *image.shape), np.complex64)
        np.multiply(image, CORNER_FREQUENCY, out=differences[-1])
        for axis, scale in enumerate(self._difference_scales):
            difference = differences[axis].swapaxes(0, axis)
            values = image.swapaxes(0, axis)
            np.subtract(values[1:], values[:-1], out=difference[:-1])
            np.subtract(values[0], values[-1], out=difference[-1])
            difference *= scale
        return differences

    def _subtract_adjoint(self, gradient: Array, differences: Array) -> None:
        """Subtract the adjoint of `_differences` from `gradient`. Both arguments are overwritten."""
        gradient -= CORNER_FREQUENCY * differences[-1]
        for axis, scale in enumerate(self._difference_scales):
            difference = differences[axis].swapaxes(0, axis)
            values = gradient.swapaxes(0, axis)
            difference *= scale
            values += difference
            values[1:] -= difference[:-1]
            values[0] -= difference[-1]

    def _cgls(
        self, nufft: _CoilNufft, residual: Array, start: Array | None, iterations: int, tolerance: float
    ) -> _Solution:
        """Minimise the cost from an image `start` that leaves `residual` of the weighted samples.

        Conjugate gradients in the form for least squares update both parts of the misfit as they go. They run for at
        least `iterations`, and on until one iteration gains less than the fraction `tolerance` of the misfit.
        """
        image = np.zeros(1, np.complex64)
        penalty = None
        if start is not None:
            image = start
            penalty = self._differences(start) * self._penalty_weights
        direction = np.zeros(1, np.complex64)
        previous_product = 1.0
        min_iterations = iterations * self._effort
        for n_done in range(1, 1 + max(MAX_ITERATIONS, min_iterations)):
            gradient = nufft.adjoint(residual * self._sample_weights)
            if penalty is not None:
                self._subtract_adjoint(gradient, penalty * self._penalty_weights)
            preconditioned = fourier.filter_in_place(gradient * self._mask, self._preconditioner) * self._mask
            product = float(np.vdot(gradient, preconditioned).real)
            direction = preconditioned + direction * (product / previous_product)
            previous_product = product + 1e-30

            data_change = nufft.forward(direction) * self._sample_weights
            penalty_change = self._differences(direction)
            penalty_change *= self._penalty_weights
            curvature = np.vdot(data_change, data_change).real + np.vdot(penalty_change, penalty_change).real
            step = product / float(curvature + 1e-30)
            image = image + step * direction
            residual = residual - step * data_change
            penalty_change *= step
            penalty = penalty_change if penalty is None else penalty + penalty_change

            if n_done >= min_iterations:
                misfit = (np.vdot(residual, residual) + np.vdot(penalty, penalty)).real
                if step * product < tolerance * misfit:
                    break
        assert penalty is not None
        return _Solution(image, residual, penalty)
