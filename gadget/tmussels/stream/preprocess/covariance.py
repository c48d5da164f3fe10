"""Estimates the channels' noise covariance from a scan's noise readouts, for prewhitening."""

import numpy as np

from tmussels.mrd.header import Header
from tmussels.mrd.messages import Array
from tmussels.stream.binning.held import HeldReadout
from tmussels.stream.operator_log import OperatorLog


class NoiseCovariance:
    """Sums n n^H over the noise samples n [channel]. A change in the number of channels starts the sum again."""

    def __init__(self, header: Header, notes: OperatorLog) -> None:
        self._is_expected = header.needs_noise
        self._log = notes
        self._sum: Array | None = None  # [channel, channel]

    def add(self, readout: HeldReadout) -> None:
        samples = readout.data[:, readout.first : readout.first + max(readout.kept, 0)]
        finite = np.isfinite(samples).all(1)
        if finite.any():
            samples = np.where(finite[:, None], samples, 0).astype(np.complex128)
            product = samples @ samples.conj().T
            if self._sum is None or self._sum.shape != product.shape:
                self._sum = product
            else:
                self._sum = self._sum + product

    def covariance(self, live: Array, conjugate: bool) -> tuple[Array | None, list[str]]:
        """Return the covariance [coil, coil] of the `live` [channel] channels, or None, and any warnings.

        The covariance is scaled to a mean variance of 1.
        """
        if self._sum is None:
            if self._is_expected:  # This is no warning, since it is normal behind Gadgetron's noise adjustment.
                self._log.tell("the header names a noise scan, but none arrived; the channels are not whitened here")
            return None, []
        if len(self._sum) != len(live):
            return None, [f"the noise has {len(self._sum)} channels and the data {len(live)}; they are not whitened"]
        covariance = self._sum[np.ix_(live, live)]
        variances = covariance.diagonal().real
        if not variances.all():
            return None, ["the noise readouts of some channels are empty; the channels are not whitened"]
        return (covariance.conj() if conjugate else covariance) / variances.mean(), []
