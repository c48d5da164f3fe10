"""A GIRF that the user gave, applied to a frame before anything is estimated."""

from dataclasses import replace

import numpy as np

from tmussels.engine.data import Girf, KData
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
        self._microseconds = self._axis_delays(kdata.girf) if kdata.girf.is_binding else None

    def describe(self, diagnostics: Diagnostics) -> Diagnostics:
        diagnostics = with_shifts(diagnostics, self._described_k, self._described_shifts)
        alone = with_shifts(Diagnostics(), self._described_k, self._described_shifts)
        return replace(
            diagnostics,
            applied=("girf", *diagnostics.applied),
            given_delay=alone.delay,
            given_microseconds=self._microseconds or diagnostics.given_microseconds,
        )

    def _axis_delays(self, girf: Girf) -> tuple[float, ...]:
        """The delay in microseconds that the response of each of the magnet's axes amounts to on these readouts."""
        k = self._described_k
        dwell = self.moved.dwell
        delays = []
        for response in girf.response:
            on_all_axes = Girf(girf.hertz, np.tile(response, (3, 1)))
            shifts = measured_shifts(k, dwell, on_all_axes, self.moved.axes)
            delay = with_shifts(Diagnostics(), k, shifts).delay
            delays.append((delay.xx + delay.yy + delay.zz) / k.shape[-1] * dwell)
        return tuple(delays)
