"""The signal model, which every estimator adds its term to.

Coil c records at sample t of readout s

    factors[s, t] * y[c, s, t] = sum over r of  S_c(r) m(r) P_s(r) F_st(r) exp(-2 pi i k[s, t].r)

where m is the image, S the coil maps, P the phase maps and F the phase that fields give along the readout.
"""

from dataclasses import dataclass, replace

import numpy as np

from tmussels.engine.algorithms.espirit import CoilMaps
from tmussels.engine.data import Array, KData
from tmussels.engine.operators.encoding import Encoding, WeightedData
from tmussels.engine.operators.fourier import phasor
from tmussels.engine.operators.grid import Grid
from tmussels.engine.operators.phase_maps import PhaseMaps
from tmussels.engine.operators.poses import Poses
from tmussels.engine.operators.readout_phase import ReadoutPhase
from tmussels.engine.results import ReadoutCorrection


@dataclass(frozen=True)
class Calibration:
    """The terms of the signal model for one frame's readouts. It holds nothing that is only there for the report."""

    k: Array  # [readout, sample, axis], where the samples really lie, in cycles per field of view
    weights: Array  # [readout, sample], the area or volume of k-space that each sample stands for
    factors: Array  # [readout, 1 or sample], complex64, which take phases and gains off the samples
    phase_maps: PhaseMaps | None = None  # P: varies across the image and from readout to readout
    fields: ReadoutPhase | None = None  # F: varies across the image and along the readout
    poses: Poses | None = None  # the patient's part of k and the factors, which corrected readouts leave in

    @classmethod
    def nominal(cls, kdata: KData) -> "Calibration":
        """No error, and equal weights."""
        weights = np.broadcast_to(np.float32(1), kdata.k.shape[:2])
        factors = np.ones((len(kdata.k), 1), np.complex64)
        return cls(kdata.k, weights, factors)

    def corrected(self, samples: Array) -> WeightedData:
        """Samples [coil, readout, sample] at their true positions, with the factors applied."""
        return WeightedData(samples * self.factors, self.k, self.weights)

    def cut(self, samples: slice) -> "Calibration":
        """For only this run of samples of each readout."""
        factors = self.factors if self.factors.shape[1] == 1 else self.factors[:, samples]
        fields = self.fields.cut(samples) if self.fields else None
        return replace(self, k=self.k[:, samples], weights=self.weights[:, samples], factors=factors, fields=fields)

    def without_phase(self, radians: Array) -> "Calibration":
        """With a further phase [1 or readout, 1 or sample] taken off the samples."""
        return replace(self, factors=self.factors * phasor(-radians))

    def encoding(self, grid: Grid) -> Encoding:
        """The operator from coil images on the grid to the corrected samples."""
        return Encoding(self.k, self.weights, grid, self.phase_maps, self.fields)

    def for_readouts(self, fov: Grid, maps: CoilMaps) -> ReadoutCorrection:
        """As much as readouts can carry on to another reconstruction, in the unit of the frame.

        A phase map is replaced by the shift and the phase that come nearest. A readout's size is left alone, since a
        gain may be a bolus or a recovery that the user came to measure.
        """
        k = self.k
        factors = self.factors / np.abs(self.factors)
        if self.poses:
            k, ramps = self.poses.to_scanner(k)
            factors = factors * ramps
        if self.phase_maps:
            small = maps.grid.coarsened(0.5)
            offsets, shifts = self.phase_maps.of_each_readout(small).rigid_part(maps.brightness(small))
            k = k + shifts[:, None].astype(np.float32)
            factors = factors * phasor(-offsets)[:, None]
        return ReadoutCorrection(fov.frame_units(k), factors)
