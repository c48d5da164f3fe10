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
        """Readout s sees exp(i strengths[s] . shapes), with strengths [readout, kind] and shapes [kind, y, x]."""
        factors = phasor(np.tensordot(strengths, shapes, 1))
        examples = factors[every_nth(len(factors), 32)]
        maps = (
            cls(np.eye(len(examples), dtype=np.float32), examples, grid)
            .condensed(importance, tolerance, separate=False)
            .maps
        )
        weighted = (maps * importance**2).reshape(len(maps), -1).conj()
        gram, projections = (weighted @ each.reshape(len(each), -1).T for each in (maps, factors))
        return cls(np.linalg.solve(gram, projections).T.astype(np.complex64), maps, grid)

    def on(self, grid: Grid) -> Array:
        return self.grid.resample(self.maps, grid).astype(np.complex64, copy=False)

    def of_each_readout(self, grid: Grid) -> "PhaseMaps":
        """The same with a map for each readout, on another canvas."""
        return PhaseMaps(np.eye(len(self.mixing), dtype=np.float32), np.tensordot(self.mixing, self.on(grid), 1), grid)

    def subset(self, readouts: Array | slice) -> "PhaseMaps":
        return PhaseMaps(self.mixing[readouts], self.maps, self.grid)

    def rigid_part(self, importance: Array) -> tuple[Array, Array]:
        """The phase [readout] and the shift [readout, (kx, ky)] that come nearest, weighted by importance [y, x]."""
        weighted = self.maps * importance
        along_x = (weighted[:, :, 1:] * weighted[:, :, :-1].conj()).sum((1, 2))
        along_y = (weighted[:, 1:] * weighted[:, :-1].conj()).sum((1, 2))
        shifts = -np.angle(np.stack([along_x, along_y], 1)) / (2 * np.pi * self.grid.pixel[::-1])
        positions = self.grid.positions()
        level = (weighted * importance * phasor(2 * np.pi * np.tensordot(shifts, positions, 1))).sum((1, 2))
        return np.angle(self.mixing @ level), self.mixing.real @ shifts

    def condensed(self, importance: Array, tolerance: float, most: int = 8, separate: bool = True) -> "PhaseMaps":
        """The same phases in as few terms as keep their RMS error, weighted by importance [y, x], in `tolerance`."""
        orthonormal, triangle = np.linalg.qr(self.mixing)
        weighted = triangle @ (self.maps * importance).reshape(len(self.maps), -1)
        energies, vectors = np.linalg.eigh(weighted @ weighted.conj().T)
        count = min(most, int(np.sum(np.cumsum(energies) > tolerance**2 * energies.sum())))
        if separate and np.count_nonzero(self.mixing) == len(self.mixing) and 2 * count > len(self.maps):
            return self  # separate segments need no cross terms, which makes them the cheaper form
        kept, scale = vectors[:, ::-1][:, :count], np.sqrt(len(self.mixing))
        maps = np.tensordot(kept.conj().T @ triangle / scale, self.maps, 1)
        return PhaseMaps((orthonormal @ kept * scale).astype(np.complex64), maps.astype(np.complex64), self.grid)
