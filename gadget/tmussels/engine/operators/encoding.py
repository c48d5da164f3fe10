"""The signal equation of one frame, for any trajectory: readouts, their weights, and the phases that they see."""

import math
import operator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations_with_replacement

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.operators import fourier
from tmussels.engine.operators.grid import Grid, lengths
from tmussels.engine.operators.phase_maps import PhaseMaps
from tmussels.engine.operators.readout_phase import ReadoutPhase
from tmussels.parallel import lazy, parallel, parallel_sum, shares

MOST_POINTS = 7_000_000  # are gridded at a time, since each takes some 30 bytes
MOST_KERNEL_POINTS = 1 << 28  # in all the Toeplitz spectra of fields, which is a GiB


@dataclass(frozen=True)
class WeightedData:
    samples: Array  # [coil, readout, sample], complex64
    k: Array  # [readout, sample, axis], cycles per field of view
    weights: Array  # [readout, sample], the area or volume of k-space that each sample stands for

    def subset(self, readouts: Array | slice) -> "WeightedData":
        return WeightedData(self.samples[:, readouts], self.k[readouts], self.weights[readouts])

    def strongest(self, count: int) -> "WeightedData":
        """Only the first virtual coils."""
        return replace(self, samples=self.samples[:count])

    def inner(self, grid: Grid, share: float) -> "WeightedData":
        """Only the samples within an ellipse that reaches `share` of the way to the canvas's highest frequency."""
        inside = lengths(self.k * (2 * grid.pixel[::-1] / share).astype(np.float32)) <= 1 + 1e-6
        used = np.flatnonzero(inside.any(0))
        span = slice(used[0], used[-1] + 1)
        return WeightedData(self.samples[..., span], self.k[:, span], (self.weights * inside)[:, span])

    def evenly_weighted(self) -> "WeightedData":
        """All samples that count at all count alike, as their noise does; the total weight is kept."""
        used = self.weights > 0
        return replace(self, weights=used * np.float32(self.weights.sum() / used.sum()))


class Encoding:
    """A: coil images -> samples, and products with A^H W, scaled so that A^H W A is near 1 where k-space is full."""

    def __init__(
        self, k: Array, weights: Array, grid: Grid, phases: PhaseMaps | None = None, fields: ReadoutPhase | None = None
    ) -> None:
        held = grid.holds(k)
        self.grid = grid
        # Those just beyond the edge can stay where they are, with no weight, which spares a volume a copy.
        self.k = (
            k if held.all() or (k.shape[-1] == 3 and np.abs(k).max() * grid.pixel.max() < 1) else k * held[..., None]
        )
        self.weights = (weights * held * float(grid.pixel.prod())).astype(np.float32, copy=False)
        self.mixing = np.ones((len(k), 1), np.float32) if phases is None else phases.mixing
        self.term_maps = None if phases is None else phases.on(grid)
        self.padded = fourier.padded_shape(grid)
        # With several terms and few samples, going to the samples and back is cheaper than the Toeplitz form.
        self._direct = self.mixing.shape[1] > 1 and 4 * self.weights.size < math.prod(grid.shape)
        self._field_terms = None if fields is None else fields.terms(grid)
        self._moments = fields.moments(grid) if fields and not phases else None
        if self._moments and len(self._moments[0]) * math.prod(self.padded) > MOST_KERNEL_POINTS:
            self._moments = None
        self._direct |= fields is not None and self._moments is None

    @lazy
    def kernels(self) -> dict[tuple[int, int], Array]:
        """Toeplitz spectra for the pairs of terms that share a readout."""

        def kernel(pair: tuple[int, int]) -> Array:
            first, second = self.mixing[:, pair[0]], self.mixing[:, pair[1]]
            factor = fourier.power(first) if pair[0] == pair[1] else first.conj() * second
            rows = _rows(factor)
            return fourier.toeplitz_spectrum(self.weights[rows] * factor[rows, None], self.k[rows], self.grid)

        terms = range(self.mixing.shape[1])
        pairs = [
            (i, j) for i, j in combinations_with_replacement(terms, 2) if np.any(self.mixing[:, i] * self.mixing[:, j])
        ]
        kernels = dict(zip(pairs, parallel(kernel, pairs), strict=True))
        return kernels | {(j, i): spectrum.conj() for (i, j), spectrum in kernels.items() if i != j}

    @lazy
    def _field_kernels(self) -> list[Array]:
        """A Toeplitz spectrum for each of the fields' moments."""
        assert self._moments
        return parallel(
            lambda share: fourier.toeplitz_spectrum(self.weights * share, self.k, self.grid), self._moments[1]
        )

    def prepare(self) -> None:
        """Work out the kernels now, so that threads do not each do it."""
        if not self._direct:
            _ = self._field_kernels if self._moments else self.kernels

    def batches(self, n_coils: int) -> list[slice]:
        if self._direct:
            return shares(n_coils)
        return shares(n_coils, n_coils * math.prod(self.padded) * self.mixing.shape[1] // fourier.CACHE_PIXELS)

    def forward(self, coil_images: Array) -> Array:
        """Samples [coil, readout, sample] of coil images [coil, *shape]."""

        def seen(terms: slice) -> Array:
            samples = np.zeros((len(coil_images), *self.weights.shape), np.complex64)
            for term, factor in list(enumerate(self.mixing.T))[terms]:
                if np.any(factor):
                    images = coil_images if self.term_maps is None else self.term_maps[term] * coil_images
                    rows = _rows(factor)
                    samples[:, rows] += self.sampled(images, rows) * factor[rows, None]
            return samples

        return parallel_sum(seen, shares(self.mixing.shape[1]))

    def misfit(self, coil_images: Array, samples: Array) -> float:
        """The weighted squared error with which coil images [coil, *shape] predict the samples."""
        return float((fourier.power(self.forward(coil_images) - samples) * self.weights).sum())

    def adjoint_terms(self, samples: Array) -> Array:
        """Weighted samples [coil, readout, sample] as images [term, coil, *shape], before the terms' phases."""
        terms = np.zeros((self.mixing.shape[1], len(samples), *self.grid.shape), np.complex64)
        for term, factor in zip(terms, self.mixing.T, strict=True):
            if np.any(factor):
                rows = _rows(factor)
                weighted = samples[:, rows] * (self.weights[rows] * factor[rows, None].conj())
                term[:] = self._gridded(weighted, rows)
        return terms

    def adjoint(self, samples: Array) -> Array:
        """A^H W samples, as coil images [coil, *shape]."""
        if self.term_maps is None:
            step = max(MOST_POINTS // self.weights[0].size, 1)
            runs = (slice(first, first + step) for first in range(0, len(self.k), step))
            parts = (self._gridded(samples[:, rows] * self.weights[rows], rows) for rows in runs)
            return reduce(operator.iadd, parts)
        return self._join(self.adjoint_terms(samples))

    def normal_terms(self, terms: Array) -> Array:
        """A^H W A between images [term, coil, *shape], without the terms' phases and without fields."""
        spectra = fourier.spectra(terms, self.padded)
        if all(i == j for i, j in self.kernels):
            for term, spectrum in enumerate(spectra):
                spectrum *= self.kernels.get((term, term), 0)
            return fourier.images(spectra, self.grid.shape)
        mixed = np.zeros_like(spectra)
        for (i, j), kernel in self.kernels.items():
            mixed[i] += kernel * spectra[j]
        return fourier.images(mixed, self.grid.shape)

    def normal(self, coil_images: Array) -> Array:
        """A^H W A on coil images [coil, *shape]."""
        if self._direct:
            return self.adjoint(self.forward(coil_images))
        if self._moments:
            pairs = zip(self._moments[0], self._field_kernels, strict=True)
            return reduce(
                operator.iadd, (self._convolved(coil_images * at, kernel) * at.conj() for at, kernel in pairs)
            )
        if self.term_maps is None:
            return self._convolved(coil_images, self.kernels[0, 0])
        return self._join(self.normal_terms(self._split(coil_images)))

    def _convolved(self, coil_images: Array, kernel: Array) -> Array:
        if len(self.padded) > 2:
            return np.array([fourier.convolved_volume(volume, kernel) for volume in coil_images])
        spectra = fourier.spectra(coil_images, self.padded)
        spectra *= kernel
        return fourier.images(spectra, self.grid.shape)

    def sampled(self, images: Array, rows: Array | slice) -> Array:
        """Some readouts [n, readout, sample] of images [n, *shape], with the fields and without the terms' phases."""
        if self._field_terms is None:
            return fourier.forward(images, self.k[rows], self.grid)
        return fourier.forward_sum(images, self.k[rows], self.grid, *self._terms_of(rows))

    def _gridded(self, samples: Array, rows: Array | slice) -> Array:
        if self._field_terms is None:
            return fourier.adjoint(samples, self.k[rows], self.grid)
        return fourier.adjoint_sum(samples, self.k[rows], self.grid, *self._terms_of(rows))

    def _terms_of(self, rows: Array | slice) -> tuple[Array, Array]:
        assert self._field_terms
        maps, courses = self._field_terms
        return maps, courses if courses.shape[1] == 1 else courses[:, rows]

    def _split(self, coil_images: Array) -> Array:
        return coil_images[None] if self.term_maps is None else self.term_maps[:, None] * coil_images

    def _join(self, terms: Array) -> Array:
        return terms[0] if self.term_maps is None else (self.term_maps[:, None].conj() * terms).sum(0)


def _rows(factor: Array) -> Array | slice:
    """The readouts that a term touches; a slice, which copies nothing, if that is all of them."""
    return slice(None) if np.all(factor) else np.flatnonzero(factor)
