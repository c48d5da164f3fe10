"""Smooth phases across the image that differ from readout to readout."""

from dataclasses import dataclass

import numpy as np

from tmussels.engine.data import Array, every_nth
from tmussels.engine.operators.fourier import phasor
from tmussels.engine.operators.grid import Grid


@dataclass(frozen=True)
class PhaseMaps:
    """Readout s sees the object times the sum over t of mixing[s, t] * maps[t]."""

    mixing: Array  # [readout, term]
    maps: Array  # [term, *shape], complex64
    grid: Grid  # of the maps

    @classmethod
    def of_segments(cls, segments: Array, maps: Array, grid: Grid) -> "PhaseMaps":
        """Each readout sees the one map that segments [readout] names."""
        return cls(np.eye(len(maps), dtype=np.float32)[segments], maps, grid)

    @classmethod
    def of_fields(cls, strengths: Array, shapes: Array, grid: Grid, importance: Array, tolerance: float) -> "PhaseMaps":
        """Approximate exp(i strengths[s] . shapes) for each readout s by a few terms.

        The coefficients `strengths` are [readout, field], and `shapes` is [field, y, x]; their product is in radians.
        The maps come from some of the readouts, as in `condensed`, and the mixing is a least-squares fit to all.
        """
        factors = phasor(np.tensordot(strengths, shapes, 1))
        examples = factors[every_nth(len(factors), 32)]
        exact = cls(np.eye(len(examples), dtype=np.float32), examples, grid)
        maps = exact.condensed(importance, tolerance, separate=False).maps
        weighted = (maps * importance**2).reshape(len(maps), -1).conj()
        gram = weighted @ maps.reshape(len(maps), -1).T
        projections = weighted @ factors.reshape(len(factors), -1).T
        mixing = np.linalg.solve(gram, projections).T.astype(np.complex64)
        return cls(mixing, maps, grid)

    def on(self, grid: Grid) -> Array:
        """Return the maps [term, *shape] on another grid."""
        return self.grid.resample(self.maps, grid).astype(np.complex64, copy=False)

    def of_each_readout(self, grid: Grid) -> "PhaseMaps":
        """Return the same phases on another grid, with one map for each readout."""
        return PhaseMaps(np.eye(len(self.mixing), dtype=np.float32), np.tensordot(self.mixing, self.on(grid), 1), grid)

    def subset(self, readouts: Array | slice) -> "PhaseMaps":
        return PhaseMaps(self.mixing[readouts], self.maps, self.grid)

    def rigid_part(self, importance: Array) -> tuple[Array, Array]:
        """Return the constant phase [readout] and the k-space shift [readout, (kx, ky)] that best match the maps.

        Pixels are weighted by importance [y, x]. Phases are in radians, and shifts in cycles per field of view.
        """
        weighted = self.maps * importance
        along_x = (weighted[:, :, 1:] * weighted[:, :, :-1].conj()).sum((1, 2))
        along_y = (weighted[:, 1:] * weighted[:, :-1].conj()).sum((1, 2))
        shifts = -np.angle(np.stack([along_x, along_y], 1)) / (2 * np.pi * self.grid.pixel[::-1])
        positions = self.grid.positions()
        constants = (weighted * importance * phasor(2 * np.pi * np.tensordot(shifts, positions, 1))).sum((1, 2))
        return np.angle(self.mixing @ constants), self.mixing.real @ shifts

    def condensed(self, importance: Array, tolerance: float, most: int = 8, separate: bool = True) -> "PhaseMaps":
        """Return the same phases in fewer terms, at most `most`, by a truncated singular value decomposition.

        Enough terms are kept for the relative RMS error, weighted by importance [y, x], to stay within `tolerance`.
        With `separate`, maps that each belong to their own segment stay as they are unless half of them can go.
        """
        orthonormal, triangle = np.linalg.qr(self.mixing)
        weighted = triangle @ (self.maps * importance).reshape(len(self.maps), -1)
        energies, vectors = np.linalg.eigh(weighted @ weighted.conj().T)
        n_needed = int(np.sum(np.cumsum(energies) > tolerance**2 * energies.sum()))
        n_terms = min(most, n_needed)
        has_one_term_per_readout = np.count_nonzero(self.mixing) == len(self.mixing)
        if separate and has_one_term_per_readout and 2 * n_terms > len(self.maps):
            return self  # separate segments need no cross terms, which makes them the cheaper form
        kept = vectors[:, ::-1][:, :n_terms]
        scale = np.sqrt(len(self.mixing))
        maps = np.tensordot(kept.conj().T @ triangle / scale, self.maps, 1)
        mixing = orthonormal @ kept * scale
        return PhaseMaps(mixing.astype(np.complex64), maps.astype(np.complex64), self.grid)
