"""The full-size SENSE image (Pruessmann et al., Magn Reson Med 2001), regularised to suit the data's signal and noise.

The image x minimises

    |A (S x) - y|^2 + x^H (diag(ridge) + F^H diag(penalty) F) x

A is the weighted encoding, S the coil maps, y the samples and F the Fourier transform. The ridge is largest in the
air. The penalty is a Wiener filter's ratio of noise to signal. All weights here stand beside a data term of about 1.
"""

from dataclasses import dataclass, replace

import numpy as np

from tmussels.engine.algorithms.coil_compression import VirtualCoils
from tmussels.engine.algorithms.espirit import CoilMaps
from tmussels.engine.algorithms.sense import CoilSamples, CoilSketch, NormalEquations, Operator, Solver, weighted_energy
from tmussels.engine.data import Array, every_nth
from tmussels.engine.imaging.temporal import SenseProblem, Solution, solve_with_prior
from tmussels.engine.operators.encoding import Encoding
from tmussels.engine.operators.fourier import filter_in_place, images, is_large, power, spectra
from tmussels.engine.operators.grid import Grid, along_each_axis, lengths
from tmussels.engine.results import DataFit
from tmussels.parallel import lazy

RIDGE = 0.005  # in every pixel
AIR_RIDGE = 0.7  # added where the blurred object is fainter than AIR_LEVEL
AIR_LEVEL = 0.05  # share of the blurred object's peak
WIENER_WEIGHT = 0.4  # times the ratio of noise to signal at each frequency
N_RINGS = 16  # of k-space, in which that ratio is measured
EXAMPLE_READOUTS = 32  # on which the signal's power is measured
CG_STEPS = 10  # of conjugate gradients, at an effort of 1
CG_TOLERANCE = 0.22  # times the image's noise; smaller steps would not show
GAIN_BLUR = 0.06  # fields of view; standard deviation of the Gaussian that smooths the gain for dimmed coils


@dataclass(frozen=True)
class _ImageTerms:
    """The arrays of image size that all frames of one model share."""

    maps: Array  # [coil, *grid.shape]
    ridge: Array  # [*grid.shape]
    output_gain: Array  # [*fov.shape], complex; gives the solution the object's phase and the data's unit


@dataclass(frozen=True)
class _CorrectedOnDemand:
    """Corrected samples [virtual coil, readout, sample], of which a large volume cannot afford all at once."""

    channels: Array  # [channel, readout, sample]
    coils: VirtualCoils
    factors: Array  # [readout, 1 or sample]

    def __getitem__(self, coils_and_readouts: tuple[slice, slice], /) -> Array:
        coils, readouts = coils_and_readouts
        some_coils = replace(self.coils, matrix=self.coils.matrix[coils])
        samples = some_coils(self.channels[:, readouts])
        samples *= self.factors[readouts]
        return samples


@dataclass(frozen=True, eq=False)
class SenseModel:
    """Makes images of `fov`, which are solved on a `grid` that holds the whole object.

    In the methods, `effort` multiplies the usual number of conjugate-gradient steps.
    """

    fov: Grid
    grid: Grid
    coils: VirtualCoils
    maps: CoilMaps
    noise: Array  # [coil], a sample's variance
    phase: CoilMaps | None = None  # of one mixture of coils, whose phase the image gets; by default the first coil
    reference: CoilMaps | None = None  # the maps that `phase` belongs to, if those are another image's maps

    @property
    def full_maps(self) -> Array:
        """The coil maps [coil, *grid.shape] at the image's resolution."""
        return self._terms.maps

    @property
    def ridge(self) -> Array:
        """The ridge [*grid.shape], which is largest in the air."""
        return self._terms.ridge

    def prepare(self) -> None:
        """Compute now what all frames share, so that no side process has to compute it for each frame."""
        _ = self._terms, self._sketch

    def solve(
        self, encoding: Encoding, channels: Array, factors: Array | None, effort: int = 1
    ) -> tuple[Array, DataFit]:
        """Return the image [*fov.shape] and its fit. The samples and factors are as in `corrected`."""
        samples: CoilSamples
        if is_large(self.grid.shape) and factors is not None:
            encoding.prepare()  # its working memory is given back before the maps take theirs
            samples = _CorrectedOnDemand(channels, self.coils, factors)
        else:
            samples = self.corrected(encoding, channels, factors)
        solution, fit = self._solve_without_prior(encoding, samples, effort)
        return self.image_of(solution), fit

    def solve_on_grid(
        self, encoding: Encoding, samples: Array, effort: int = 1, prior: Solution | None = None
    ) -> tuple[Solution, DataFit]:
        """Return the solution and its fit, from corrected samples [virtual coil, readout, sample].

        A temporal `prior` is used unless the samples contradict it.
        """
        if prior:
            problem = self._problem(encoding, samples)
            solved = solve_with_prior(problem, prior)
            if solved:
                solution, residual = solved
                noise = self._expected_residual(encoding, problem.energy)
                return solution, DataFit(residual, noise, temporal=True)
        return self._solve_without_prior(encoding, samples, effort)

    def corrected(self, encoding: Encoding, channels: Array, factors: Array | None) -> Array:
        """Compress samples [channel, readout, sample] to virtual coils, and apply factors [readout, 1 or sample].

        With no factors, both have been done already.
        """
        if factors is None:
            return channels
        if is_large(self.grid.shape):
            encoding.prepare()  # its working memory is given back before the samples and the maps take theirs
        samples = self.coils(channels)
        samples *= factors
        return samples

    def image_of(self, solution: Solution) -> Array:
        """Return the solution's field of view [*fov.shape], with the object's phase and in the data's unit."""
        return self.grid.crop(solution.image, self.fov.shape) * self._terms.output_gain

    @lazy
    def _terms(self) -> _ImageTerms:
        maps = self.maps.on(self.grid)
        ridge = self._ridge()
        phase = self._object_phase(maps)
        gain = self.grid.crop(phase * np.float32(self.coils.scale), self.fov.shape)
        return _ImageTerms(maps, ridge, gain * self._gain_for_dimmed_coils())

    @lazy
    def _sketch(self) -> CoilSketch:
        return CoilSketch.of(self.full_maps)

    def _ridge(self) -> Array:
        """Return the ridge [*grid.shape], which puts signal in the body and not the air where the data leave a choice.

        The ridge's loss of brightness is made good after the solve, so nothing is masked.
        """
        coarse = self.maps.grid
        brightness = self.maps.brightness(coarse)
        in_air = coarse.resample(AIR_RIDGE / (1 + (brightness / AIR_LEVEL) ** 2), self.grid)
        return (RIDGE + np.maximum(in_air, 0)).astype(np.float32)

    def _object_phase(self, maps: Array) -> Array:
        """Return the object's smooth phase as unit phasors [*grid.shape]. The maps hold it, so a solution lacks it."""
        coil_image = maps[0]
        if self.phase is not None:
            coil_image = self.phase.grid.resample(self.phase.blurred[0], self.grid)
        reference = self.reference
        if reference:
            pairs = zip(reference.blurred, maps, strict=True)
            products = (reference.grid.resample(blurred, self.grid).conj() * own for blurred, own in pairs)
            coil_image = coil_image * sum(products)
        return np.where(coil_image == 0, 1, coil_image / (np.abs(coil_image) + np.float32(1e-30)))

    def _gain_for_dimmed_coils(self) -> Array | float:
        """Return the gain [*fov.shape] that restores the brightness that dimmed coils took from the field of view."""
        if self.coils.undimmed is None:
            return 1.0
        dimmed_power = power(self.maps.blurred).sum(0) + np.float32(1e-12)
        undimmed = np.tensordot(self.coils.undimmed, self.maps.blurred, 1)
        full_power = np.maximum(power(undimmed).sum(0), dimmed_power)
        # The dimmed source leaks into single pixels, so the gain is a wide mean of the logarithm of the ratio, over
        # the tissue in the field of view.
        coarse = self.maps.grid
        blurs = [_blur_within_fov(self.fov.axis(axis), coarse.axis(axis)) for axis in coarse.axes]
        weighted_logarithm = dimmed_power * np.log(full_power / dimmed_power)
        logarithms, weights = along_each_axis(blurs, np.stack([weighted_logarithm, dimmed_power]))
        return np.exp(logarithms / weights / 2).astype(np.float32)

    def _problem(self, encoding: Encoding, samples: Array) -> SenseProblem:
        terms = self._terms
        regulariser = self._regulariser(wiener_penalty(encoding, samples, self.noise))
        energy = weighted_energy(encoding, samples)
        preconditioner = 1 / (1 + terms.ridge)
        return SenseProblem(encoding, samples, energy, terms.maps, self._sketch, regulariser, preconditioner)

    def _regulariser(self, penalty: Array) -> Operator:
        """Return the operator diag(ridge) + F^H diag(penalty) F."""
        ridge = self._terms.ridge

        def regulariser(image: Array) -> Array:
            spectrum = spectra(image, image.shape)  # its rows suit the cache better than those of `filter_in_place`
            spectrum *= penalty
            return images(spectrum, image.shape) + ridge * image

        return regulariser

    def _expected_residual(self, encoding: Encoding, energy: float) -> float:
        """Return the relative residual that noise alone leaves in samples of this weighted energy."""
        return float(np.sqrt(self.noise.sum() * encoding.weights.sum() / (energy + 1e-30)))

    def _solve_without_prior(self, encoding: Encoding, samples: CoilSamples, effort: int) -> tuple[Solution, DataFit]:
        equations = NormalEquations(encoding, samples, self.full_maps)
        penalty = wiener_penalty(encoding, samples, self.noise)
        image_noise = _relative_noise(encoding, samples, self.noise)
        tolerance = float(np.clip(CG_TOLERANCE * image_noise, 1e-3, 1e-2))
        preconditioner = self._preconditioner(encoding, penalty)
        solver = Solver(self._regulariser(penalty), preconditioner, CG_STEPS * effort, tolerance / effort)
        if len(self.grid.shape) == 3:  # a plane needs too few steps to gain
            image, residual = equations.solve_ending_in_sketch(solver, self._sketch)
        else:
            image, residual = equations.solve(solver)
        image *= 1 + self.ridge  # makes good the ridge's loss of brightness
        return Solution(image), DataFit(residual, self._expected_residual(encoding, equations.energy))

    def _preconditioner(self, encoding: Encoding, penalty: Array) -> Operator:
        """Return roughly the inverse of the normal operator, under a `wiener_penalty`.

        A volume's density weights only even out whole shells of k-space. Where its readouts bunch, they slow the
        solver, unless those frequencies are damped.
        """
        for_ridge = 1 / (1 + self.ridge)
        density = encoding.density() if len(self.grid.shape) == 3 else None
        if density is None:
            return lambda residual: for_ridge * residual
        for_density = 1 / np.maximum(density + penalty, 1)  # boosting the gaps between readouts was slower
        on_each_side = np.sqrt(for_ridge)  # keeps the operator Hermitian

        def precondition(residual: Array) -> Array:
            filtered = filter_in_place(on_each_side * residual, for_density)
            filtered *= on_each_side
            return filtered

        return precondition


def wiener_penalty(encoding: Encoding, samples: CoilSamples, noise: Array) -> Array:
    """Return the penalty [*shape] on each spatial frequency, in FFT order.

    The penalty follows the ratio of noise to signal in rings of k-space, and adds 1 beyond the farthest sample.
    `samples` are [coil, readout, sample], and `noise` [coil] is a sample's variance.
    """
    grid = encoding.grid
    readouts = every_nth(len(encoding.k), EXAMPLE_READOUTS)
    areas = encoding.weights[readouts].ravel() / grid.pixel.prod()
    is_used = areas > 0
    radius = lengths(encoding.k[readouts]).ravel()[is_used]
    # The farthest sample gets no ring of its own, where its chance value would set the penalty.
    rings = np.minimum(radius * (N_RINGS / (radius.max() + 1e-6)), N_RINGS - 1).astype(int)
    counts = np.bincount(rings)

    def mean_by_ring(values: Array) -> Array:
        return np.bincount(rings, values)[counts > 0] / counts[counts > 0]

    total_power = mean_by_ring(power(samples[:, readouts]).sum(0).ravel()[is_used])
    signal_power = np.maximum(total_power - noise.sum(), 0.03 * total_power) + 1e-30
    ratio = np.minimum(WIENER_WEIGHT * noise.mean() * mean_by_ring(areas[is_used]) / signal_power, 1)
    frequencies = grid.frequencies()
    beyond_kmax = np.clip(frequencies - radius.max() + 0.5, 0, 1)
    return (np.interp(frequencies, mean_by_ring(radius), ratio) + beyond_kmax).astype(np.float32)


def _relative_noise(encoding: Encoding, samples: CoilSamples, noise: Array) -> float:
    """Return the norm of the image's noise over the norm of the image."""
    readouts = every_nth(len(encoding.k), EXAMPLE_READOUTS)
    weights = encoding.weights[readouts].astype(float)
    signal_energy = (power(samples[:, readouts]).sum(0) * weights).sum()
    noise_energy = noise.mean() * np.prod(encoding.grid.shape) * (weights**2).sum()
    return float(np.sqrt(noise_energy / (signal_energy + 1e-30)))


def _blur_within_fov(fov_positions: Array, coarse_positions: Array) -> Array:
    """Return Gaussian weights [FOV pixel, coarse pixel] along one axis, zero for coarse pixels outside the FOV."""
    distances = np.subtract.outer(fov_positions, coarse_positions)
    is_inside = abs(coarse_positions) <= -fov_positions[0]
    return np.exp(-(distances**2) / (2 * GAIN_BLUR**2)) * is_inside
