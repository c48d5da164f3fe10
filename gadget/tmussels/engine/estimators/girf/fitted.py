"""The forward model: the shifts and phases that a set of GIRF coefficients gives a trajectory."""

from dataclasses import dataclass, replace

import numpy as np

from tmussels.engine.calibration import Calibration
from tmussels.engine.data import Array
from tmussels.engine.estimators.girf.diagnostics import described_readouts, with_shifts
from tmussels.engine.estimators.girf.filters import FAMILIES, FilterBank, symmetric_basis
from tmussels.engine.results import Diagnostics
from tmussels.parallel import even_slices, parallel

BATCH_SAMPLES = 200_000  # that make a batch of readouts worth a thread


@dataclass(frozen=True, eq=False)
class FittedGirf:
    """A GIRF in the image's axes."""

    bank: FilterBank
    coefficients: Array  # [row, filter]; a row for each matrix of `symmetric_basis`, then a B0 phase for each axis
    decay: float = 0.0  # the signal's decay rate per sample. A fit allows for decay, but no image is corrected for it

    @classmethod
    def from_magnet(cls, bank: FilterBank, coefficients: Array, decay: float = 0.0) -> "FittedGirf":
        """Project coefficients [row, filter] from the magnet's axes on the image's."""
        return cls(bank, bank.projection @ coefficients, decay)

    def apply(self, calibration: Calibration, k: Array) -> Calibration:
        """Add this GIRF's errors to a calibration of the nominal k. The density weights stay as they were."""
        shifts, phases = self.errors(k)
        return replace(calibration, k=calibration.k + shifts).without_phase(phases)

    def describe(self, diagnostics: Diagnostics, k: Array) -> Diagnostics:
        described = k[described_readouts(k)]
        shifts, phases = self.errors(described)
        diagnostics = with_shifts(diagnostics, described, shifts, phases - shifts @ self.bank.phase_of_shift)
        return replace(diagnostics, applied=(*diagnostics.applied, "response"))

    def delayed(self, k: Array) -> Array:
        """Return k [readout, sample, axis] after the delay alone. The other filters act on the delayed k."""
        return self.bank.delayed(k, self._shift_matrices()[..., 0])

    def errors(self, k: Array) -> tuple[Array, Array]:
        """The shifts [readout, sample, axis] of the nominal k, and the phases [readout, sample] in radians."""
        shifts = np.empty(k.shape, np.float32)
        phases = np.empty(k.shape[:2], np.float32)
        phase_rows = self.coefficients[None, -k.shape[-1] :]
        coefficients = np.concatenate([self._shift_matrices(), phase_rows]) * (FAMILIES != "delay")

        def fill(rows: slice) -> None:
            delayed = self.delayed(k[rows])
            *filter_shifts, phases[rows] = self.bank.mixed(delayed, coefficients)
            delay_shifts = delayed - k[rows]
            at_anchor = 0 if self.bank.anchor is None else delay_shifts[:, [self.bank.anchor]]
            shifts[rows] = np.stack(filter_shifts, -1) + delay_shifts - at_anchor
            if self.bank.phase_of_shift.any():
                phases[rows] += shifts[rows] @ self.bank.phase_of_shift

        parallel(fill, even_slices(len(k), phases.size // BATCH_SAMPLES))
        return shifts, phases

    def _shift_matrices(self) -> Array:
        """The coefficients of the shifts, as [to axis, from axis, filter]."""
        basis = symmetric_basis(len(self.bank.axes))
        return np.tensordot(basis, self.coefficients[: len(basis)], (0, 0))


def design_in_magnet(bank: FilterBank, design: Array) -> Array:
    """Convert a design matrix [coefficient, value] from coefficients in the image's axes to those in the magnet's."""
    by_row = design.reshape(-1, len(FAMILIES) * design.shape[1])
    return (bank.projection.T @ by_row).reshape(-1, design.shape[1])
