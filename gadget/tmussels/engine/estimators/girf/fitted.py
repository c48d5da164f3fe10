"""A GIRF, as a source of error."""

from dataclasses import dataclass, replace

import numpy as np

from tmussels.engine.calibration import Calibration
from tmussels.engine.data import Array
from tmussels.engine.estimators.girf.diagnostics import described_readouts, with_shifts
from tmussels.engine.estimators.girf.filters import FAMILIES, FilterBank, mixes
from tmussels.engine.results import Diagnostics
from tmussels.parallel import parallel, shares

BATCH_SAMPLES = 200_000


@dataclass(frozen=True, eq=False)
class FittedGirf:
    bank: FilterBank
    strengths: Array  # [each of `mixes` and then a B0 phase for each axis, filter], in the image's axes
    decay: float = 0.0  # of the signal from sample to sample. A fit allows for it, and no image is corrected for it

    @classmethod
    def seen(cls, bank: FilterBank, strengths: Array, decay: float = 0.0) -> "FittedGirf":
        """From strengths in the magnet's axes."""
        return cls(bank, bank.projection @ strengths, decay)

    def apply(self, calibration: Calibration, k: Array) -> Calibration:
        """A calibration of the nominal k, with this GIRF beyond it. The weights are left as they were."""
        shifts, phases = self.errors(k)
        return replace(calibration, k=calibration.k + shifts).without_phase(phases)

    def describe(self, diagnostics: Diagnostics, k: Array) -> Diagnostics:
        some = k[described_readouts(k)]
        diagnostics = with_shifts(diagnostics, some, *self.errors(some))
        return replace(diagnostics, applied=(*diagnostics.applied, "response"))

    def by_axis(self) -> Array:
        """The strengths of the shifts, [to, from, filter]."""
        matrices = mixes(len(self.bank.axes))
        return np.tensordot(matrices, self.strengths[: len(matrices)], (0, 0))

    def delayed(self, k: Array) -> Array:
        """k [readout, sample, axis] after the delay alone. The other filters act on that."""
        return self.bank.delayed(k, self.by_axis()[..., 0])

    def errors(self, k: Array) -> tuple[Array, Array]:
        """The shifts [readout, sample, axis] and phases [readout, sample] that it gives the nominal k."""
        shifts, phases, by_axis = np.empty(k.shape, np.float32), np.empty(k.shape[:2], np.float32), self.by_axis()
        anchor = self.bank.anchor
        strengths = np.concatenate([by_axis, self.strengths[None, -k.shape[-1] :]]) * (FAMILIES != "delay")

        def fill(rows: slice) -> None:
            late = self.delayed(k[rows])
            *moved, phases[rows] = self.bank.mixed(late, strengths)
            delays = late - k[rows]
            shifts[rows] = np.stack(moved, -1) + delays - (0 if anchor is None else delays[:, [anchor]])

        parallel(fill, shares(len(k), phases.size // BATCH_SAMPLES))
        return shifts, phases


def in_magnet(bank: FilterBank, design: Array) -> Array:
    """A design [strength, value] for strengths in the image's axes, as one for those in the magnet's."""
    by_row = design.reshape(-1, len(FAMILIES) * design.shape[1])
    return (bank.projection.T @ by_row).reshape(-1, design.shape[1])
