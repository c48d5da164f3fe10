"""How much of an image lies where there should be nothing.

A true image has edges, and between them is flat or empty. A wrong trajectory moves its bands of frequency against
each other, which spreads ripples from every edge. So the cost penalises the image's slopes (finite differences)
wherever the neighbourhood has almost none, and its values wherever it is almost empty. These are reweighted penalties
on the rank of a Hankel matrix, as in the paper, for the spectra of the slopes and of the image (Ongie and Jacob, IEEE
Trans Comput Imaging 2017).
"""

from functools import reduce
from itertools import pairwise

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.operators import fourier
from tmussels.engine.operators.grid import Grid, along_each_axis, blur_matrix, tile_sums
from tmussels.parallel import parallel, shares

LOWEST = 8.0  # cycles; the data count as slopes do, but below this frequency they count no less
QUIET = 4.0  # times the power of the slopes in the quietest twentieth of the image: the least floor
NEIGHBOURS = 0.5  # pixels, the standard deviation of a neighbourhood
REGION = 1.0  # pixels, the same for what counts as empty
FAINT = 0.002  # of the image's mean power: the least floor of what counts as empty
CLEANINGS = 2  # steps down the penalty before derivatives are taken, or ripples would pass for the body
# What an unfinished first image lacks would be taken for an error of the trajectory. A gap at the centre takes longest.
SLOPE_FINISHED = 0.2  # the same for a derivative, whose aliasing would pass for curvature of the cost
FINISHED, MOST_STEPS = 0.015, 40  # share of the misfit that a step gains, and steps
TILES = {2: 10, 3: 5}  # along each side, by the number of axes
RUNS = 32  # of samples


class _Sense:
    """A NUFFT at k [sample, axis] between an image and samples [coil, sample], through maps [coil, *shape] if any."""

    def __init__(self, k: Array, grid: Grid, maps: Array | None) -> None:
        self._plan, self._maps = fourier.Planned(k, grid), maps

    def forward(self, image: Array) -> Array:
        if self._maps is None:
            return self._plan.forward(image)[None]
        return np.array([self._plan.forward(seen) for seen in self._maps * image])

    def adjoint(self, samples: Array) -> Array:
        if self._maps is None:
            return self._plan.adjoint(samples[0])
        return (self._maps.conj() * np.array([self._plan.adjoint(coil) for coil in samples])).sum(0)


class Sharpness:
    """The cost |samples - A x|^2 + |u slopes(x)|^2 + |v x|^2 on a canvas, at its least over the image x.

    A misfit [value] holds the two terms' real and imaginary parts, over the norm of the samples.
    """

    def __init__(self, grid: Grid, floor: float, effort: int = 1, maps: Array | None = None) -> None:
        """A neighbourhood counts as flat if its slopes have less than the share `floor` of their mean power.

        With coil maps [coil, *shape], A is SENSE's operator, and the coils unfold what one alone would see aliased.
        """
        self.grid, self._floor_share, self._effort, self._maps = grid, floor, effort, maps
        self.image: Array | None = None
        # Just sampling the field of view aliases the body into the corners, so these start out as empty.
        radius = np.sqrt(
            sum((along / side) ** 2 for along, side in zip(grid.positions(), grid.extent[::-1], strict=True))
        )
        self._inside = np.flatnonzero(radius < 0.5)[::3]
        self._penalty_weights = np.interp(radius, (0.45, 0.52), (0.1, 1)).astype(np.float32)
        self._penalty_weights = np.array([self._penalty_weights] * (len(grid.shape) + 1))
        self._steps = (1 / (2 * np.pi * grid.pixel)).tolist()
        frequencies = map(np.fft.fftfreq, grid.shape, grid.pixel)
        self._preconditioner = 1 / (LOWEST**2 + reduce(np.add.outer, map(self._slope_power, frequencies, grid.axes)))
        self._preconditioner = self._preconditioner.astype(np.float32)
        self._mask = np.interp(radius, (0.43, 0.55), (1, 0.25)).astype(np.float32)
        self._blurs, self._wide = ([blur_matrix(count, w) for count in grid.shape] for w in (NEIGHBOURS, REGION))

    def place(self, samples: Array, k: Array, weights: Array, rounds: tuple[int, ...]) -> Array:
        """Fit samples [coil, sample] at k [sample, axis] in `rounds` of so many steps, reweighting between them."""
        emphasis = LOWEST**2 + sum(self._slope_power(k[:, -1 - axis], axis) for axis in range(k.shape[1]))
        self._k, self._scales = k, np.sqrt(weights * emphasis * self.grid.pixel.prod()).astype(np.float32)
        self._plan = _Sense(k, self.grid, self._maps)
        residual = self._samples = (samples * self._scales).astype(np.complex64, order="C")
        self._norm = np.float32(np.sqrt(fourier.power(residual).sum()) + 1e-15)
        if self.image is not None:
            residual = residual - self._plan.forward(self.image) * self._scales
        for done, steps in enumerate(rounds):
            if done:
                self._reweigh()
            self.image, residual, penalised = self._solve(self._plan, residual, self.image, steps, FINISHED)
        return self._flat(residual, penalised)

    def jacobian(self, changes: Array, steps: int) -> Array:
        """How the misfit falls [change, value] with changes [change, phase and each axis, sample], as x follows."""
        ramps = (-2j * np.pi * self.grid.positions()).astype(np.complex64)
        assert self.image is not None
        image = self.image
        for _ in range(CLEANINGS):
            gradient = np.zeros_like(image)
            self._subtract_penalty(gradient, self._slopes(image) * self._penalty_weights**2)
            image = image + fourier.filter_in_place(gradient, self._preconditioner)
        causes = np.array([self._plan.forward(image * ramp) * self._scales for ramp in (1j, *ramps)])
        jacobian = np.empty((len(changes), 2 * (self._samples.size + self._penalty_weights.size)), np.float32)

        def fill(some: slice) -> None:
            plan = _Sense(self._k, self.grid, self._maps)
            for row, change in zip(jacobian[some], changes[some], strict=True):
                samples = (causes * change[:, None]).sum(0)
                row[:] = self._flat(*self._solve(plan, samples, None, steps, SLOPE_FINISHED)[1:])

        parallel(fill, shares(len(changes)))
        return jacobian

    def scores(self, jacobian: Array, misfit: Array) -> Array:
        """jacobian @ misfit as [change, part], for runs of readouts and tiles of the image."""
        split, n_axes, terms = 2 * self._samples.size, len(self._steps), len(self._penalty_weights)
        runs = [jacobian[:, a:b] @ misfit[a:b] for a, b in pairwise(np.arange(RUNS + 1) * split // RUNS)]
        pixels = np.einsum(
            "ctp,tp->cp", jacobian[:, split:].reshape(len(jacobian), terms, -1), misfit[split:].reshape(terms, -1)
        )
        tiles = tile_sums(pixels.reshape(len(jacobian), *self.grid.shape[:-1], -1), n_axes, TILES[n_axes])
        return np.hstack([np.transpose(runs), tiles]).astype(float)

    def _flat(self, samples: Array, slopes: Array) -> Array:
        return np.concatenate([samples.T.ravel(), slopes.ravel()]).view(np.float32) / self._norm

    def _slope_power(self, k: Array, axis: int) -> Array:
        """What the difference between neighbouring pixels makes of a wave's power."""
        return (2 * self._steps[axis] * np.sin(np.pi * float(self.grid.pixel[axis]) * k)) ** 2

    def _slopes(self, image: Array) -> Array:
        """[axis and then the image itself, *shape]."""
        slopes = np.empty((len(self._steps) + 1, *image.shape), np.complex64)
        np.multiply(image, LOWEST, out=slopes[-1])
        for axis, step in enumerate(self._steps):
            slope, values = slopes[axis].swapaxes(0, axis), image.swapaxes(0, axis)
            np.subtract(values[1:], values[:-1], out=slope[:-1])
            np.subtract(values[0], values[-1], out=slope[-1])
            slope *= step
        return slopes

    def _subtract_penalty(self, gradient: Array, slopes: Array) -> None:
        """Take the adjoint of `_slopes` off `gradient`; both are changed."""
        gradient -= LOWEST * slopes[-1]
        for axis, step in enumerate(self._steps):
            slope, values = slopes[axis].swapaxes(0, axis), gradient.swapaxes(0, axis)
            slope *= step
            values += slope
            values[1:] -= slope[:-1]
            values[0] -= slope[-1]

    def roughness(self) -> Array:
        """The power [2, *shape] of the slopes and of the values in each neighbourhood of the image."""
        assert self.image is not None
        *slopes, values = fourier.power(self._slopes(self.image))
        local = sum(slope + np.roll(slope, 1, axis) for axis, slope in enumerate(slopes)) / 2
        # What the penalty has taken is given back, or faint parts would fade further with each round.
        rough = along_each_axis(self._blurs, local * (1 + self._penalty_weights[0] ** 2) ** 2)
        return np.array([rough, along_each_axis(self._wide, values * (1 + self._penalty_weights[-1] ** 2) ** 2)])

    def floors(self, roughness: Array) -> Array:
        """The powers [2, 1, ...] below which a neighbourhood counts as flat, and as empty."""
        some = np.sort(roughness.reshape(2, -1)[:, self._inside])
        shares = np.array([self._floor_share, FAINT]) * roughness.reshape(2, -1).mean(1)
        floors = np.maximum(shares, QUIET * some[:, some.shape[1] // 20]) + 1e-30
        return floors.astype(np.float32).reshape(2, *[1] * len(self._steps))

    def _reweigh(self) -> None:
        floors = self.floors(roughness := self.roughness())
        self._penalty_weights[:-1], self._penalty_weights[-1] = floors / (roughness + floors)

    def _solve(
        self, plan: _Sense, residual: Array, start: Array | None, steps: int, finished: float
    ) -> tuple[Array, Array, Array]:
        """The image and the two parts of its misfit, from a `start` that leaves `residual` of the scaled samples.

        Conjugate gradients in the form for least squares give those parts as they go. They go on until
        a step gains less than the share `finished` of the misfit.
        """
        previous = 1.0
        image = direction = np.zeros(1, np.complex64)
        penalised = None
        if start is not None:
            image, penalised = start, self._slopes(start) * self._penalty_weights
        gains, steps = [], steps * self._effort
        for done in range(1, 1 + max(MOST_STEPS, steps)):
            gradient = plan.adjoint(residual * self._scales)
            if penalised is not None:
                self._subtract_penalty(gradient, penalised * self._penalty_weights)
            preconditioned = fourier.filter_in_place(gradient * self._mask, self._preconditioner) * self._mask
            product = float(np.vdot(gradient, preconditioned).real)
            direction, previous = preconditioned + direction * (product / previous), product + 1e-30
            modelled, slopes = plan.forward(direction) * self._scales, self._slopes(direction)
            slopes *= self._penalty_weights
            length = product / float(np.vdot(modelled, modelled).real + np.vdot(slopes, slopes).real + 1e-30)
            image, residual = image + length * direction, residual - length * modelled
            slopes *= length
            penalised = slopes if penalised is None else penalised + slopes
            gains.append(length * product)
            if (
                done >= steps
                and gains[-1] < finished * (np.vdot(residual, residual) + np.vdot(penalised, penalised)).real
            ):
                break
        assert penalised is not None
        return image, residual, penalised
