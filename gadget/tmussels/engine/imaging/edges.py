"""A prior on edges for undersampled frames: total variation (Block et al., Magn Reson Med 2007), by reweighting.

The image x starts as the linear one, and minimises

    |A (S x) - y|^2 + sum over pixels of (smoothing |grad x|^2 + ridge |x|^2)

A is the weighted encoding, S the coil maps and y the samples. Both weights are taken from the image so far: the
smoothing is weak across edges, and the ridge is weak in tissue. A low rank of the image's Hankel matrix leads to a
penalty of the same form (Ongie and Jacob, IEEE Trans Comput Imaging 2017).

`sampling.base.is_undersampled` says which frames get this prior. Denser frames would pay its time and gain little. EPI
never gets it, since skipped lines fold whole copies whose edges look like the body's.
"""

from dataclasses import dataclass

import numpy as np

from tmussels.engine.algorithms.sense import NormalEquations, dot
from tmussels.engine.data import Array
from tmussels.engine.imaging.sense_model import SenseModel
from tmussels.engine.imaging.temporal import Solution
from tmussels.engine.operators.encoding import Encoding
from tmussels.engine.operators.fourier import filter_in_place, power
from tmussels.engine.operators.grid import lengths
from tmussels.engine.results import DataFit

MOST_STEPS = 20  # of nonlinear conjugate gradients, each with new weights
TOLERANCE = 0.05  # times the noise; a smaller step would not show
STRENGTH = 0.85  # of the total variation; half or twice as much raises the mean error by about 3%
AIR_RIDGE = 0.3  # in pixels that are fainter than AIR_LEVEL and the noise; the data term is about 1
# These three are shares of the tissue's brightness.
AIR_LEVEL = 0.06
LEAST_NOISE = 0.01  # cleaner data still have streaks to remove
FAINTEST_EDGE = 0.01  # smaller differences between pixels are smoothed linearly, so gentle slopes get no terraces


@dataclass(frozen=True)
class LinearSolve:
    """A frame's linear solution, and what it was solved from."""

    encoding: Encoding
    samples: Array  # [virtual coil, readout, sample], corrected
    solution: Solution
    fit: DataFit


@dataclass(frozen=True)
class EdgePenalty:
    """The quadratic penalty that stands for the prior near one image."""

    smoothing: Array  # [*shape], on the squared differences to the next pixel along each axis
    ridge: Array  # [*shape]

    @classmethod
    def near(cls, image: Array, noise: float) -> "EdgePenalty":
        """The image [*shape] and its noise's standard deviation are in units of the tissue's brightness."""
        # A fixed image prior would give the square of the noise, and a fixed threshold the noise itself.
        strength = STRENGTH * noise**1.5
        slope_power = sum(power(_differences(image, axis)) for axis in range(image.ndim))
        smoothing = strength / np.sqrt(slope_power + FAINTEST_EDGE**2)
        ridge = AIR_RIDGE / (1 + _local_mean(power(image)) / (AIR_LEVEL**2 + noise**2))
        return cls(smoothing, ridge)

    def __call__(self, image: Array) -> Array:
        """Apply the penalty's matrix to an image [*shape]."""
        result = self.ridge * image
        for axis in range(image.ndim):
            flux = _differences(image, axis)
            flux *= self.smoothing
            result += np.roll(flux, 1, axis)
            result -= flux
        return result

    def diagonal(self) -> Array:
        """Return roughly the diagonal [*shape] of that matrix."""
        return self.ridge + 2 * self.smoothing.ndim * self.smoothing


def image_with_edges(model: SenseModel, linear: LinearSolve) -> Array:
    """Return the image [*fov.shape] under the prior, with the phase and the unit of the linear image."""
    brightness = _tissue_brightness(linear.solution.image)
    if not brightness > 0:
        return model.image_of(linear.solution)
    noise = max(_frequency_noise(linear, model.noise) / brightness, LEAST_NOISE)
    equations = NormalEquations(linear.encoding, linear.samples, model.full_maps)
    image = _minimise(equations, equations.target / brightness, linear.solution.image / brightness, noise)
    image *= brightness
    return model.image_of(Solution(_within_kmax(image, linear.encoding)))


def _minimise(equations: NormalEquations, target: Array, image: Array, noise: float) -> Array:
    """Improve `image` [*shape] in place. `target` replaces the equations' own, and the units are `EdgePenalty`'s."""
    unexplained = target - equations.normal(image)
    direction = np.zeros_like(image)
    preconditioned = np.zeros_like(image)
    product = np.inf
    for _ in range(MOST_STEPS):
        penalty = EdgePenalty.near(image, noise)
        descent = unexplained - penalty(image)

        # Polak and Ribiere's rule, which forgets the old direction when the weights have changed much.
        overlap = dot(descent, preconditioned)
        previous_product = product
        preconditioned = descent / (0.5 + penalty.diagonal())  # about half of k-space is sampled
        product = dot(descent, preconditioned)
        direction *= max(product - overlap, 0) / previous_product
        direction += preconditioned

        normal_direction = equations.normal(direction)
        curvature = dot(direction, normal_direction) + dot(direction, penalty(direction))
        if not (curvature > 0 and product > 0):  # solved to rounding
            break
        length = dot(descent, direction) / curvature
        image += length * direction
        unexplained -= length * normal_direction
        if length**2 * dot(direction, direction) < (TOLERANCE * noise) ** 2 * image.size:
            break
    image *= 1 + penalty.ridge  # makes good the ridge's loss of brightness, so nothing is masked
    return image


def _tissue_brightness(image: Array) -> float:
    """Return the mean magnitude of an image, weighted by itself so that the air hardly counts."""
    magnitude = np.abs(image).astype(float)
    total = float(magnitude.sum())
    return dot(magnitude, magnitude) / total if total else 0.0


def _frequency_noise(linear: LinearSolve, variances: Array) -> float:
    """Return the noise's standard deviation in one sampled frequency of the image, from a sample's variances [coil].

    What the linear image leaves unexplained beyond the noise is partly streaks and partly an error of the model, which
    the prior must not fit either. So the result is the geometric mean of the noise and the residual.
    """
    weights = linear.encoding.weights
    thermal = float(np.sqrt(variances.mean() * dot(weights, weights) / weights.sum()))
    fit = linear.fit
    return thermal * (fit.residual / fit.noise) ** 0.5 if fit.residual > fit.noise > 0 else thermal


def _within_kmax(image: Array, encoding: Encoding) -> Array:
    """Remove in place the frequencies beyond the farthest sample, so that the prior invents no finer detail."""
    kmax = lengths(encoding.k).max()
    passband = np.clip(kmax + 1.5 - encoding.grid.frequencies(), 0, 1)
    return filter_in_place(image, passband.astype(np.float32))


def _differences(image: Array, axis: int) -> Array:
    """Return the next pixel along an axis minus this one. The grid wraps around."""
    differences = np.roll(image, -1, axis)
    differences -= image
    return differences


def _local_mean(values: Array) -> Array:
    """Return the mean over three pixels along each axis."""
    for axis in range(values.ndim):
        values = (np.roll(values, 1, axis) + values + np.roll(values, -1, axis)) / 3
    return values
