"""A GIRF that the user gave, applied to a frame before anything is estimated."""

from dataclasses import replace

from tmussels.engine.data import KData
from tmussels.engine.estimators.girf.diagnostics import described_readouts, with_shifts
from tmussels.engine.estimators.girf.measured import measured_shifts
from tmussels.engine.operators.grid import Grid
from tmussels.engine.results import Diagnostics


class GivenGirf:
    """`moved` is the frame on the trajectory that its GIRF predicts. A few shifts are kept for the report."""

    def __init__(self, kdata: KData, fov: Grid) -> None:
        assert kdata.girf
        k = fov.own_units(kdata.k).reshape(-1, *kdata.k.shape[-2:])  # a turned stack's partitions in a row
        shifts = measured_shifts(k, kdata.dwell, kdata.girf, kdata.axes)
        self.moved = replace(kdata, k=fov.frame_units(k + shifts).reshape(kdata.k.shape))
        described = described_readouts(k)
        self._described_k = k[described].copy()
        self._described_shifts = shifts[described].copy()

    def describe(self, diagnostics: Diagnostics) -> Diagnostics:
        diagnostics = with_shifts(diagnostics, self._described_k, self._described_shifts)
        alone = with_shifts(Diagnostics(), self._described_k, self._described_shifts)
        return replace(diagnostics, applied=("girf", *diagnostics.applied), given_delay=alone.delay)
