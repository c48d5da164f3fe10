"""The one shape that every source of error gives its fitted parameters."""

from dataclasses import dataclass, field, replace

import numpy as np

from tmussels.engine.algorithms.espirit import CoilMaps
from tmussels.engine.data import Array
from tmussels.engine.operators.encoding import Encoding, WeightedData
from tmussels.engine.operators.fourier import phasor
from tmussels.engine.operators.grid import Grid
from tmussels.engine.operators.phase_maps import PhaseMaps
from tmussels.engine.operators.readout_phase import ReadoutPhase
from tmussels.engine.results import Diagnostics, ReadoutCorrection


@dataclass(frozen=True)
class Calibration:
    k: Array  # [readout, sample, axis], where the samples really lie
    weights: Array  # [readout, sample], as in Readouts
    factors: Array  # [readout, 1 or sample], complex64, which take phases and gains off the samples
    phases: PhaseMaps | None = None  # what varies across the image as well
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    fields: ReadoutPhase | None = None  # what varies across the image and along the readout

    def readouts(self, samples: Array) -> WeightedData:
        """Samples [coil, readout, sample] at their true positions, with the factors applied."""
        return WeightedData(samples * self.factors, self.k, self.weights)

    def cut(self, samples: slice) -> "Calibration":
        factors = self.factors if self.factors.shape[1] == 1 else self.factors[:, samples]
        fields = self.fields and self.fields.cut(samples)
        return replace(self, k=self.k[:, samples], weights=self.weights[:, samples], factors=factors, fields=fields)

    def encoding(self, grid: Grid) -> Encoding:
        return Encoding(self.k, self.weights, grid, self.phases, self.fields)

    def written(self, fov: Grid, maps: CoilMaps) -> ReadoutCorrection:
        """In the unit of the frame. Of the phase maps it holds the shift and the phase that come nearest.

        A readout's size is left alone: a gain may be a bolus or a recovery that the user came to measure.
        """
        k = self.k
        factors = self.factors / np.abs(self.factors)
        if self.phases:
            small = maps.grid.coarsened(0.5)
            offsets, shifts = self.phases.of_each_readout(small).rigid_part(maps.brightness(small))
            k, factors = k + shifts[:, None].astype(np.float32), factors * phasor(-offsets)[:, None]
        return ReadoutCorrection(k * np.array(fov.extent[::-1], np.float32), factors)
