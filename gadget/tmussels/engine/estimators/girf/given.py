"""A GIRF that the user gave, applied to a frame before anything is estimated."""

from dataclasses import replace

from tmussels.engine.data import KData
from tmussels.engine.estimators.girf.diagnostics import described_readouts, with_shifts
from tmussels.engine.estimators.girf.measured import measured_shifts
from tmussels.engine.operators.grid import Grid
from tmussels.engine.results import Diagnostics


class GivenGirf:
    def __init__(self, kdata: KData, fov: Grid) -> None:
        assert kdata.girf
        k = fov.own_units(kdata.k).reshape(-1, *kdata.k.shape[-2:])  # a turned stack's partitions in a row
        shifts = measured_shifts(k, kdata.dwell, kdata.girf, kdata.axes)
        self.moved = replace(kdata, k=fov.frame_units(k + shifts).reshape(kdata.k.shape))
        some = described_readouts(k)
        self._some_k = k[some].copy()
        self._some_shifts = shifts[some].copy()

    def describe(self, diagnostics: Diagnostics) -> Diagnostics:
        diagnostics = with_shifts(diagnostics, self._some_k, self._some_shifts)
        return replace(diagnostics, applied=("girf", *diagnostics.applied))
