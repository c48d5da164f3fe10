"""How much of a set of coil images lies where there should be nothing.

A true image has edges, and between them is flat or empty. A wrong trajectory moves its bands of frequency against
each other, which spreads ripples from every edge. So the cost charges the images' slopes
wherever the neighbourhood has almost none. It is the paper's reweighted penalty on the rank of a Hankel matrix, for
the spectrum of the slopes (Ongie and Jacob, IEEE Trans Comput Imaging 2017).
"""

from functools import partial, reduce

import numpy as np

from tmussels.engine.acquired import Array
from tmussels.engine.operators import fourier
from tmussels.engine.operators.canvas import Canvas, along_each_axis
from tmussels.threads import parallel

LOWEST = 5.0  # cycles; the data count as slopes do, but below this frequency they count no less
QUIET = 4.0  # times the power of the slopes in the quietest twentieth of the image: the least floor
NEIGHBOURS = 0.5  # pixels, the standard deviation of a neighbourhood


class Sharpness:
    """The cost |samples - A x|^2 + |root * slopes(x)|^2 on a canvas, at its least over the coil images x."""

    def __init__(self, canvas: Canvas, n_coils: int, floor: float) -> None:
        """A neighbourhood counts as flat if its slopes have less than the share `floor` of their mean power."""
        self.canvas, self._floor_share = canvas, floor
        self.images = np.zeros((n_coils, *canvas.shape), np.complex64)
        # A path that just samples the field of view aliases the body into the corners, so these start out as empty.
        radius = np.sqrt(
            sum((along / side) ** 2 for along, side in zip(canvas.positions(), canvas.extent[::-1], strict=True))
        )
        self._inside = radius < 0.5
        self._root = np.interp(radius, (0.45, 0.52), (0.1, 1)).astype(np.float32)
        self._steps = (1 / (2 * np.pi * canvas.pixel)).tolist()
        frequencies = map(np.fft.fftfreq, canvas.shape, canvas.pixel)
        self._easing = 1 / (LOWEST**2 + reduce(np.add.outer, map(self._slope_power, frequencies, canvas.axes)))
        self._easing = self._easing.astype(np.float32)

    def place(self, samples: Array, k: Array, weights: Array, rounds: int, steps: int) -> Array:
        """Fit samples [coil, sample] at k [sample, axis], in `rounds` of reweighting. Returns the misfit [value]."""
        emphasis = LOWEST**2 + sum(self._slope_power(k[:, -1 - axis], axis) for axis in range(k.shape[1]))
        self._k, self._scales = k, np.sqrt(weights * emphasis * self.canvas.pixel.prod()).astype(np.float32)
        samples = samples.astype(np.complex64)
        self._energy = float(fourier.power(samples * self._scales).sum()) + 1e-30
        for _ in range(rounds):
            if self.images.any():
                self._reweigh()
            count = steps if self.images.any() else 2 * steps
            solved = parallel(partial(self._solve, count), zip(samples[:, None], self.images[:, None], strict=True))
            self.images, left, charged = (np.concatenate(part) for part in zip(*solved, strict=True))
        return self._flat(left, charged)

    def derivatives(self) -> tuple[Array, Array]:
        """The modelled samples [coil, sample], and their change [axis, coil, sample] with a shift in k."""
        ramps = (-2j * np.pi * self.canvas.positions()).astype(np.complex64)
        fitted, *slopes = parallel(
            lambda images: fourier.forward(images, self._k, self.canvas),
            [self.images, *(self.images * r for r in ramps)],
        )
        return fitted, np.array(slopes)

    def misfit_of(self, change: Array, steps: int) -> Array:
        """What is left [value] of a change [coil, sample] once the images have taken in what they can."""
        return self._flat(*self._solve(steps, (change, None))[1:])

    def _flat(self, samples: Array, slopes: Array) -> Array:
        return np.concatenate([samples.ravel(), slopes.ravel()]).view(np.float32) / np.float32(self._energy**0.5)

    def _slope_power(self, k: Array, axis: int) -> Array:
        """What the difference between neighbouring pixels makes of a wave's power."""
        return (2 * self._steps[axis] * np.sin(np.pi * float(self.canvas.pixel[axis]) * k)) ** 2

    def _slopes(self, images: Array) -> Array:
        """[axis, coil, *shape]."""
        slopes = np.empty((len(self._steps), *images.shape), np.complex64)
        for slope, axis, step in zip(slopes, self.canvas.axes, self._steps, strict=True):
            np.subtract(np.roll(images, -1, axis), images, out=slope)
            slope *= step
        return slopes

    def _slopes_adjoint(self, slopes: Array) -> Array:
        parts = zip(slopes, self.canvas.axes, self._steps, strict=True)
        return reduce(np.add, ((np.roll(slope, 1, axis) - slope) * step for slope, axis, step in parts))

    def _reweigh(self) -> None:
        slopes = fourier.power(self._slopes(self.images)).sum(1)
        local = sum(slope + np.roll(slope, 1, axis) for axis, slope in enumerate(slopes)) / 2
        # What the penalty has taken is given back, or faint parts would fade further with each round.
        local = along_each_axis([_blur(count) for count in self.canvas.shape], local * (1 + self._root**2) ** 2)
        floor = max(self._floor_share * local.mean(), QUIET * np.quantile(local[self._inside][::3], 0.05)) + 1e-30
        self._root = (floor / (local + floor)).astype(np.float32)

    def _solve(self, steps: int, job: tuple[Array, Array | None]) -> tuple[Array, Array, Array]:
        """The images for a job of samples and a start, and the two parts of their misfit, each by coil.

        Conjugate gradients in the form for least squares give those parts as they go.
        """
        samples, start = job
        shape = self.canvas.shape

        def through(images: Array) -> tuple[Array, Array]:
            return fourier.forward(images, self._k, self.canvas) * self._scales, self._slopes(images) * self._root

        left, charged, previous = samples * self._scales, None, 1.0
        images = direction = np.zeros(1, np.complex64)
        if start is not None and start.any():
            modelled, charged = through(images := start)
            left -= modelled
        for _ in range(steps):
            downhill = fourier.adjoint(left * self._scales, self._k, self.canvas)
            if charged is not None:
                downhill -= self._slopes_adjoint(charged * self._root)
            eased = fourier.images(fourier.spectra(downhill, shape) * self._easing, shape)
            product = float(np.vdot(downhill, eased).real)
            direction, previous = eased + direction * (product / previous), product + 1e-30
            modelled, slopes = through(direction)
            length = product / float(np.vdot(modelled, modelled).real + np.vdot(slopes, slopes).real + 1e-30)
            images, left = images + length * direction, left - length * modelled
            slopes *= length
            charged = slopes if charged is None else charged + slopes
        assert charged is not None
        return images, left, charged.swapaxes(0, 1)


def _blur(count: int) -> Array:
    rows = np.exp(-0.5 * (np.subtract.outer(np.arange(count), np.arange(count)) / NEIGHBOURS) ** 2)
    rows[rows < 1e-3] = 0
    return (rows / rows.sum(1, keepdims=True)).astype(np.float32)
