"""The signal equation of one frame, for any trajectory.

    sample(s, t) = sum over r of image(r) P(s, r) F(s, t, r) exp(-2 pi i k(s, t) . r)

Here s is a readout and t a sample. P is the phase of each readout (`PhaseMaps`), and F is the phase that fields build
up during a readout (`ReadoutPhase`). Both are optional. Products with the normal operator are convolutions, done by
FFTs on a padded grid (the Toeplitz form; Fessler et al., IEEE Trans Signal Process 2005).
"""

import math
import operator
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations_with_replacement

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.operators import fourier
from tmussels.engine.operators.grid import Grid, lengths
from tmussels.engine.operators.phase_maps import PhaseMaps
from tmussels.engine.operators.readout_phase import ReadoutPhase
from tmussels.parallel import ahead, even_slices, lazy, parallel, parallel_sum

MOST_POINTS = 13_000_000  # samples are gridded at a time, since each takes some 30 bytes
MOST_KERNEL_POINTS = 1 << 28  # in all the Toeplitz spectra of fields, which is a GiB


@dataclass(frozen=True)
class WeightedData:
    """Samples, with their positions in k-space and their density weights."""

    samples: Array  # [coil, readout, sample], complex64
    k: Array  # [readout, sample, axis], cycles per field of view
    weights: Array  # [readout, sample], the area or volume of k-space that each sample stands for

    def subset(self, readouts: Array | slice) -> "WeightedData":
        return WeightedData(self.samples[:, readouts], self.k[readouts], self.weights[readouts])

    def strongest(self, count: int) -> "WeightedData":
        """Keep only the first `count` virtual coils."""
        return replace(self, samples=self.samples[:count])

    def inner(self, grid: Grid, share: float) -> "WeightedData":
        """Keep the samples within an ellipse that extends to `share` of the grid's highest frequency on each axis."""
        to_unit_circle = (2 * grid.pixel[::-1] / share).astype(np.float32)
        inside = lengths(self.k * to_unit_circle) <= 1 + 1e-6
        used = np.flatnonzero(inside.any(0))
        span = slice(used[0], used[-1] + 1)
        return WeightedData(self.samples[..., span], self.k[:, span], (self.weights * inside)[:, span])

    def evenly_weighted(self) -> "WeightedData":
        """Give all samples in use the same weight, as their noise is the same. The total weight is kept."""
        used = self.weights > 0
        return replace(self, weights=used * np.float32(self.weights.sum() / used.sum()))


class Encoding:
    """The operator A from coil images to samples, and its products with A^H W, where W holds the density weights.

    k is [readout, sample, axis] in cycles per field of view, and the weights are [readout, sample]. W is scaled so
    that A^H W A is near 1 where k-space is fully sampled. A "term" is one of the maps of `phases`.
    """

    def __init__(
        self, k: Array, weights: Array, grid: Grid, phases: PhaseMaps | None = None, fields: ReadoutPhase | None = None
    ) -> None:
        held = grid.holds(k)
        # Samples just beyond the grid's kmax can stay where they are, with no weight, which spares a volume a copy.
        can_stay = held.all() or (k.shape[-1] == 3 and np.abs(k).max() * grid.pixel.max() < 1)
        self.grid = grid
        self.k = k if can_stay else k * held[..., None]
        self.weights = (weights * held * float(grid.pixel.prod())).astype(np.float32, copy=False)
        self.mixing = np.ones((len(k), 1), np.float32) if phases is None else phases.mixing  # [readout, term]
        self.term_maps = None if phases is None else phases.on(grid)  # [term, *shape]
        self.padded = fourier.padded_shape(grid)
        self._n_terms = self.mixing.shape[1]
        self._field_terms = None if fields is None else fields.terms(grid)
        self._segments = fields.time_segments(grid) if fields and not phases else None
        if self._segments and len(self._segments.factors) * math.prod(self.padded) > MOST_KERNEL_POINTS:
            self._segments = None

        # With several terms and few samples, going to the samples and back is cheaper than the Toeplitz form.
        is_direct_cheaper = self._n_terms > 1 and 4 * self.weights.size < math.prod(grid.shape)
        lacks_toeplitz_form = fields is not None and self._segments is None
        self._is_direct = is_direct_cheaper or lacks_toeplitz_form

    @lazy
    def kernels(self) -> dict[tuple[int, int], Array]:
        """The Toeplitz spectrum [*padded] of each pair of terms that share a readout."""

        def kernel(pair: tuple[int, int]) -> Array:
            first = self.mixing[:, pair[0]]
            second = self.mixing[:, pair[1]]
            factor = fourier.power(first) if pair[0] == pair[1] else first.conj() * second
            rows = _nonzero_rows(factor)
            return fourier.toeplitz_spectrum(self.weights[rows] * factor[rows, None], self.k[rows], self.grid)

        all_pairs = combinations_with_replacement(range(self._n_terms), 2)
        pairs = [(i, j) for i, j in all_pairs if np.any(self.mixing[:, i] * self.mixing[:, j])]
        upper = dict(zip(pairs, parallel(kernel, pairs), strict=True))
        lower = {(j, i): spectrum.conj() for (i, j), spectrum in upper.items() if i != j}
        return upper | lower

    @lazy
    def _segment_kernels(self) -> list[Array]:
        """The Toeplitz spectrum [*padded] of each time segment of the fields."""
        assert self._segments

        def kernel(interpolator: Array) -> Array:
            return fourier.toeplitz_spectrum(self.weights * interpolator, self.k, self.grid)

        return parallel(kernel, self._segments.interpolators)

    def prepare(self) -> None:
        """Compute the kernels now, so that threads do not each compute them."""
        if not self._is_direct:
            _ = self._segment_kernels if self._segments else self.kernels

    @contextmanager
    def preparing(self) -> Iterator[None]:
        """Compute the kernels beside the block. If they are at hand, the block keeps all cores from its start."""
        is_prepared = self._is_direct or "kernels" in vars(self) or "_segment_kernels" in vars(self)
        prepared = None if is_prepared else ahead(self.prepare)
        yield
        if prepared:
            prepared.result()

    def density(self) -> Array | None:
        """Return how much A^H W A amplifies each frequency [*shape], in FFT order, or None under phases or fields."""
        if self.term_maps is not None or self._field_terms is not None:
            return None
        return fourier.circulant_spectrum(self.kernels[0, 0], self.grid.shape)

    def batches(self, n_coils: int) -> list[slice]:
        """Split the coils into batches whose work stays in the CPU's cache, and is worth a core of its own."""
        n_pixels = n_coils * math.prod(self.padded) * self._n_terms
        return even_slices(n_coils, math.ceil(n_pixels / fourier.CACHE_PIXELS))

    def forward(self, coil_images: Array) -> Array:
        """Apply A to coil images [coil, *shape], which gives samples [coil, readout, sample]."""

        def forward_terms(terms: slice) -> Array:
            samples = np.zeros((len(coil_images), *self.weights.shape), np.complex64)
            for term, factor in list(enumerate(self.mixing.T))[terms]:
                if np.any(factor):
                    images = coil_images if self.term_maps is None else self.term_maps[term] * coil_images
                    rows = _nonzero_rows(factor)
                    samples[:, rows] += self.sampled(images, rows) * factor[rows, None]
            return samples

        return parallel_sum(forward_terms, even_slices(self._n_terms, self._n_terms))

    def misfit(self, coil_images: Array, samples: Array) -> float:
        """Return the weighted squared error with which coil images [coil, *shape] predict the samples."""
        return float((fourier.power(self.forward(coil_images) - samples) * self.weights).sum())

    def adjoint_terms(self, samples: Array) -> Array:
        """Weight and grid samples [coil, readout, sample] to images [term, coil, *shape], without the terms' phases."""
        terms = np.zeros((self._n_terms, len(samples), *self.grid.shape), np.complex64)
        for term, factor in zip(terms, self.mixing.T, strict=True):
            if np.any(factor):
                rows = _nonzero_rows(factor)
                weighted = samples[:, rows] * (self.weights[rows] * factor[rows, None].conj())
                term[:] = self._gridded(weighted, rows)
        return terms

    def adjoint(self, samples: Array) -> Array:
        """Apply A^H W to samples [coil, readout, sample], which gives coil images [coil, *shape]."""
        if self.term_maps is not None:
            return self._join_terms(self.adjoint_terms(samples))
        runs = even_slices(len(self.k), math.ceil(self.weights.size / MOST_POINTS))
        parts = (self._gridded(samples[:, rows] * self.weights[rows], rows) for rows in runs)
        return reduce(operator.iadd, parts)

    def normal_terms(self, terms: Array) -> Array:
        """Apply A^H W A to images [term, coil, *shape], without the terms' phases and without fields."""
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
        """Apply A^H W A to coil images [coil, *shape]."""
        if self._is_direct:
            return self.adjoint(self.forward(coil_images))
        if self._segments:
            segments = zip(self._segments.factors, self._segment_kernels, strict=True)
            parts = (self._convolved(coil_images * factor, kernel) * factor.conj() for factor, kernel in segments)
            return reduce(operator.iadd, parts)
        if self.term_maps is None:
            return self._convolved(coil_images, self.kernels[0, 0])
        return self._join_terms(self.normal_terms(self.term_maps[:, None] * coil_images))

    def _convolved(self, coil_images: Array, kernel: Array) -> Array:
        if len(self.padded) > 2:
            volumes = [fourier.convolved_volume(volume, kernel) for volume in coil_images]
            return np.array(volumes) if len(volumes) > 1 else volumes[0][None]
        spectra = fourier.spectra(coil_images, self.padded)
        spectra *= kernel
        return fourier.images(spectra, self.grid.shape)

    def sampled(self, images: Array, rows: Array | slice) -> Array:
        """Return some readouts [n, readout, sample] of images [n, *shape], with the fields but no term's phase."""
        if self._field_terms is None:
            return fourier.forward(images, self.k[rows], self.grid)
        return fourier.forward_sum(images, self.k[rows], self.grid, *self._field_terms_of(rows))

    def _gridded(self, samples: Array, rows: Array | slice) -> Array:
        if self._field_terms is None:
            return fourier.adjoint(samples, self.k[rows], self.grid)
        return fourier.adjoint_sum(samples, self.k[rows], self.grid, *self._field_terms_of(rows))

    def _field_terms_of(self, rows: Array | slice) -> tuple[Array, Array]:
        """Return the fields' maps, and their temporal basis for some readouts."""
        assert self._field_terms
        maps, temporal_basis = self._field_terms
        is_shared_by_readouts = temporal_basis.shape[1] == 1
        return maps, temporal_basis if is_shared_by_readouts else temporal_basis[:, rows]

    def _join_terms(self, terms: Array) -> Array:
        """Take each term's phase off images [term, coil, *shape], and sum over the terms."""
        assert self.term_maps is not None
        return (self.term_maps[:, None].conj() * terms).sum(0)


def _nonzero_rows(factor: Array) -> Array | slice:
    """Return the readouts whose factor [readout] is not 0. All readouts come as a slice, which copies nothing."""
    return slice(None) if np.all(factor) else np.flatnonzero(factor)
