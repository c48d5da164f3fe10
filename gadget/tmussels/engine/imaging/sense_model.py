"""The full-size SENSE image, regularised as far as the data's own signal and noise call for."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tmussels.engine.algorithms.coil_compression import VirtualCoils
from tmussels.engine.algorithms.espirit import CoilMaps
from tmussels.engine.algorithms.sense import CoilSketch, NormalEquations, Operator, Solver, weighted_energy
from tmussels.engine.data import Array, every_nth
from tmussels.engine.imaging.temporal import Past, Problem
from tmussels.engine.operators.encoding import Encoding
from tmussels.engine.operators.fourier import images, power, spectra
from tmussels.engine.operators.grid import Grid, along_each_axis, lengths
from tmussels.engine.results import DataFit
from tmussels.parallel import lazy

# Penalties, beside a data term of about 1.
RIDGE = 0.005
WIENER = 0.4  # times the ratio of noise to signal at each frequency
RINGS = 16  # of k-space, in which that ratio is measured
EMPTY = 0.7  # where the blurred object is fainter than FAINT
FAINT = 0.05  # of its peak
STEPS = 10
TOLERANCE = 0.22  # times the image's noise: steps smaller than that would not show


@dataclass(frozen=True, eq=False)
class SenseModel:
    """Images of `fov`, solved on a `grid` that holds the whole object."""

    fov: Grid
    grid: Grid
    coils: VirtualCoils
    maps: CoilMaps
    noise: Array  # [coil], a sample's variance
    phase: CoilMaps | None = None  # of one mixture of coils, whose phase the image gets; by default the first
    reference: CoilMaps | None = None  # the maps that `phase` belongs to, if they are those of another image

    @lazy
    def _on_grid(self) -> tuple[Array, Array, Array]:
        """The maps [coil, *shape], the ridge [*shape], and what the solution is multiplied by in the view."""
        maps, coarse = self.maps.on(self.grid), self.maps.grid
        # Where the data leave a choice, signal belongs in the body and not in the air. The penalty's loss of
        # brightness is made good afterwards, so nothing is masked.
        emptiness = coarse.resample(EMPTY / (1 + (self.maps.brightness(coarse) / FAINT) ** 2), self.grid)
        ridge = (RIDGE + np.maximum(emptiness, 0)).astype(np.float32)
        # The maps hold the object's smooth phase, which is handed back.
        seen = maps[0] if self.phase is None else self.phase.grid.resample(self.phase.blurred[0], self.grid)
        if reference := self.reference:
            pairs = zip(reference.blurred, maps, strict=True)
            seen = seen * sum(reference.grid.resample(blurred, self.grid).conj() * own for blurred, own in pairs)
        turn = np.where(seen == 0, 1, seen / (np.abs(seen) + np.float32(1e-30)))
        return maps, ridge, self.grid.crop(turn * np.float32(self.coils.scale), self.fov.shape) * self._undimming()

    @lazy
    def _sketch(self) -> CoilSketch:
        return CoilSketch.of(self.full_maps)

    def _undimming(self) -> Array | float:
        """What gives the view [*shape] the brightness that dimmed coils took from it."""
        if self.coils.undimmed is None:
            return 1.0
        coarse, seen = self.maps.grid, power(self.maps.blurred).sum(0) + np.float32(1e-12)
        whole = np.maximum(power(np.tensordot(self.coils.undimmed, self.maps.blurred, 1)).sum(0), seen)
        # The source leaks into single pixels, so the gain is a wide mean of its logarithm over the view's tissue.
        places = [(self.fov.axis(axis), coarse.axis(axis)) for axis in coarse.axes]
        blurs = [
            np.exp(-(np.subtract.outer(new, old) ** 2) / (2 * 0.06**2)) * (abs(old) <= -new[0]) for new, old in places
        ]
        logarithms, weights = along_each_axis(blurs, np.stack([seen * np.log(whole / seen), seen]))
        return np.exp(logarithms / weights / 2).astype(np.float32)

    def solve(self, encoding: Encoding, channels: Array, factors: Array, effort: int = 1) -> tuple[Array, DataFit]:
        """The image and its fit, from samples [channel, readout, sample] times factors [readout, 1 or sample]."""
        solved, fit = self._posed(encoding, self.corrected(encoding, channels, factors), effort)()  # frees the samples
        return self.viewed(solved), fit

    def solve_virtual(self, encoding: Encoding, samples: Array, effort: int = 1) -> tuple[Array, DataFit]:
        """The same from corrected samples of the virtual coils."""
        solved, fit = self.solve_after(None, encoding, samples, effort)
        return self.viewed(solved), fit

    def corrected(self, encoding: Encoding, channels: Array, factors: Array) -> Array:
        if len(self.grid.shape) == 3:  # its working memory is given back before the samples and the maps take theirs
            encoding.prepare()
        samples = self.coils(channels)
        samples *= factors
        return samples

    def solve_after(
        self, past: Past | None, encoding: Encoding, samples: Array, effort: int = 1
    ) -> tuple[Past, DataFit]:
        """The solution on the canvas and its fit, drawing on a past if there is one that helps."""
        if past:
            maps, ridge, _ = self._on_grid
            regulariser, energy = self._regulariser(encoding, samples), weighted_energy(encoding, samples)
            problem = Problem(encoding, samples, energy, maps, self._sketch, regulariser, 1 / (1 + ridge))
            if advanced := past.advanced(problem):
                return advanced[0], DataFit(advanced[1], self._expected_residual(encoding, energy), temporal=True)
        return self._posed(encoding, samples, effort)()

    def _regulariser(self, encoding: Encoding, samples: Array) -> Operator:
        ridge, penalty = self._on_grid[1], _spectral_penalty(encoding, samples, self.noise)

        def regulariser(image: Array) -> Array:
            work = spectra(image, image.shape)  # in rows that the cache likes better than `filter_in_place`'s
            work *= penalty
            return images(work, image.shape) + ridge * image

        return regulariser

    def _expected_residual(self, encoding: Encoding, energy: float) -> float:
        """What noise alone leaves of samples with this weighted energy."""
        return float(np.sqrt(self.noise.sum() * encoding.weights.sum() / (energy + 1e-30)))

    def _posed(self, encoding: Encoding, samples: Array, effort: int) -> Callable[[], tuple[Past, DataFit]]:
        """What is returned does not hold the samples, so a volume's are given back before the steps."""
        maps, ridge, _ = self._on_grid
        regulariser, inverse = self._regulariser(encoding, samples), 1 / (1 + ridge)
        equations = NormalEquations(encoding, samples, maps)
        noise = self._expected_residual(encoding, equations.energy)
        tolerance = float(np.clip(TOLERANCE * _relative_noise(encoding, samples, self.noise), 1e-3, 1e-2))

        def solve() -> tuple[Past, DataFit]:
            solver = Solver(regulariser, lambda residual: inverse * residual, STEPS * effort, tolerance / effort)
            image, residual = equations.solve(solver)
            image *= 1 + ridge
            return Past(image), DataFit(residual, noise)

        return solve

    def viewed(self, solved: Past) -> Array:
        return self.grid.crop(solved.image, self.fov.shape) * self._on_grid[2]

    @property
    def full_maps(self) -> Array:
        """[coil, *shape], on the canvas."""
        return self._on_grid[0]


def _some_readouts(encoding: Encoding) -> slice:
    return every_nth(len(encoding.k), 32)


def _relative_noise(encoding: Encoding, samples: Array, noise: Array) -> float:
    """The norm of the image's noise over that of the image."""
    rows = _some_readouts(encoding)
    weights = encoding.weights[rows].astype(float)
    signal = (power(samples[:, rows]).sum(0) * weights).sum()
    return float(np.sqrt(noise.mean() * np.prod(encoding.grid.shape) * (weights**2).sum() / (signal + 1e-30)))


def _spectral_penalty(encoding: Encoding, samples: Array, noise: Array) -> Array:
    """A Wiener penalty [*shape] in FFT order, from the mean power in rings of k-space; 1 beyond the last ring."""
    grid, rows = encoding.grid, _some_readouts(encoding)
    areas = encoding.weights[rows].ravel() / grid.pixel.prod()
    radius = lengths(encoding.k[rows]).ravel()[areas > 0]
    # The farthest sample gets no ring of its own, where its chance value would set the penalty.
    rings = np.minimum(radius * (RINGS / (radius.max() + 1e-6)), RINGS - 1).astype(int)
    counts = np.bincount(rings)

    def by_ring(values: Array) -> Array:
        return np.bincount(rings, values)[counts > 0] / counts[counts > 0]

    total = by_ring(power(samples[:, rows]).sum(0).ravel()[areas > 0])
    signal = np.maximum(total - noise.sum(), 0.03 * total) + 1e-30
    ratio = np.minimum(WIENER * noise.mean() * by_ring(areas[areas > 0]) / signal, 1)
    distance = grid.frequencies()
    beyond = np.clip(distance - radius.max() + 0.5, 0, 1)
    return (np.interp(distance, by_ring(radius), ratio) + beyond).astype(np.float32)
