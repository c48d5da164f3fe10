"""The channels' noise covariance, from a scan's noise readouts."""

import numpy as np

from tmussels.mrd.header import Header
from tmussels.mrd.messages import Array
from tmussels.stream.binning.held import HeldReadout
from tmussels.stream.operator_log import OperatorLog


class Noise:
    def __init__(self, header: Header, notes: OperatorLog) -> None:
        self._expected, self._notes = header.needs_noise, notes
        self._sum: Array | None = None  # [channel, channel]

    def add(self, readout: HeldReadout) -> None:
        samples = readout.data[:, readout.first : readout.first + max(readout.kept, 0)]
        finite = np.isfinite(samples).all(1)
        if finite.any():
            samples = np.where(finite[:, None], samples, 0).astype(np.complex128)
            product = samples @ samples.conj().T
            self._sum = product if self._sum is None or self._sum.shape != product.shape else self._sum + product

    def covariance(self, live: Array, conjugate: bool) -> tuple[Array | None, list[str]]:
        """[coil, coil] over the `live` [channel] ones, with a mean variance of 1, or None; and any warning."""
        if self._sum is None:
            if self._expected:  # no warning, since it is the rule behind Gadgetron's noise adjustment
                self._notes.tell("the header names a noise scan, but none arrived; the channels are not whitened here")
            return None, []
        if len(self._sum) != len(live):
            return None, [f"the noise has {len(self._sum)} channels and the data {len(live)}; they are not whitened"]
        covariance = self._sum[np.ix_(live, live)]
        variances = covariance.diagonal().real
        if not variances.all():
            return None, ["the noise readouts of some channels are empty; the channels are not whitened"]
        return (covariance.conj() if conjugate else covariance) / variances.mean(), []
