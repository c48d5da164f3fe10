"""One series' part in the scan's GIRF: what it adds to it, and what it takes from it."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from tmussels.engine.calibration import Calibration
from tmussels.engine.data import Array
from tmussels.engine.estimators.girf.diagnostics import filter_delays
from tmussels.engine.estimators.girf.filters import FilterBank
from tmussels.engine.estimators.girf.fitted import FittedGirf
from tmussels.engine.estimators.girf.prior import WIDTHS, Posterior
from tmussels.engine.estimators.girf.scan_girf import STRONGER, Contribution, Origin, ScanGirf, determined_part
from tmussels.engine.likelihood import GaussianLikelihood
from tmussels.engine.results import Diagnostics


@dataclass(frozen=True)
class FitOutcome:
    evidence: GaussianLikelihood | None = None  # None if the data cannot show a GIRF
    is_significant: bool = False  # they differ from where the attempt started
    warnings: tuple[str, ...] = ()


class Fitter(Protocol):
    """Fits the GIRF to one frame, from strengths `start` in the magnet's axes."""

    def glance(self, start: Array) -> FitOutcome:
        """One step, which says whether a fit is worth its time."""

    def fit(self, start: Array) -> FitOutcome: ...


class SeriesGirf:
    def __init__(self, scan: ScanGirf, origin: Origin) -> None:
        self.scan, self.origin = scan, origin
        self.warnings: tuple[str, ...] = ()
        self._own: Posterior | None = None  # where its data contradict the scan's GIRF
        self._energy = 0.0  # of the data that it last looked at
        self._taken: tuple[Posterior, Array, tuple[str, ...]] | None = None

    def forget(self) -> None:
        """The next frame is fitted, however little it adds."""
        self._energy = self.scan.tried = 0.0

    def wants(self, bank: FilterBank, energy: float) -> bool:
        """The GIRF is the scanner's, so a frame that is no stronger than an earlier one tells nothing new."""
        return energy > STRONGER * self._energy and self.scan.wants(self.origin, bank, energy)

    def contribute(self, fitter: Fitter, bank: FilterBank, k: Array, energy: float) -> None:
        """The first strong frame of a scan is fitted from nothing. Later ones start from what that has shown."""
        scan, origin = self.scan, self.origin
        others = scan.without(origin) if scan.has_others(origin) else None
        start = others.strengths if others else np.zeros(WIDTHS.shape)
        if others or energy <= STRONGER * scan.tried:
            found = fitter.glance(start)
            if found.is_significant and (fitted := fitter.fit(start)).is_significant:
                found = fitted
            else:
                found = replace(found, is_significant=False)
        else:
            found = fitter.fit(start)
        self._energy, self._own, self.warnings = energy, None, found.warnings
        scan.withdraw(origin)
        if not found.evidence or not (others or found.is_significant):
            scan.tried = max(scan.tried, energy)
        elif found.is_significant and scan.contradicts(origin, found.evidence):
            self._own = Posterior.of(found.evidence)
        else:
            scan.add(origin, Contribution(found.evidence.condensed(WIDTHS), energy, bank, filter_delays(bank, k)))

    @property
    def posterior(self) -> Posterior | None:
        """What it is corrected by; the same object for as long as that does not change."""
        shared = self.scan.conclusion
        return self._own or (shared.posterior if shared and shared.along_readouts else None)

    def apply(self, calibration: Calibration, bank: FilterBank, k: Array) -> Calibration:
        """A calibration of the nominal k, with the GIRF beyond it."""
        if not self.posterior:
            return calibration
        strengths, _ = self._determined(self.posterior)
        return FittedGirf.seen(bank, strengths).apply(calibration, k)

    def describe(self, diagnostics: Diagnostics, bank: FilterBank, k: Array) -> Diagnostics:
        if not self.posterior:
            return diagnostics
        strengths, undetermined = self._determined(self.posterior)
        diagnostics = FittedGirf.seen(bank, strengths).describe(diagnostics, k)
        return replace(diagnostics, undetermined=undetermined, departs=diagnostics.departs or bool(self._own))

    def _determined(self, posterior: Posterior) -> tuple[Array, tuple[str, ...]]:
        """`determined_part`, worked out once for each posterior."""
        if not self._taken or self._taken[0] is not posterior:
            self._taken = posterior, *determined_part(posterior)
        return self._taken[1:]
