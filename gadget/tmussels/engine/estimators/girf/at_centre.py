"""The delay and the eddy phase of whole spokes, as the scan's GIRF gives them at the centre of k-space."""

from dataclasses import replace

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.estimators.girf.filters import FAMILIES, FilterBank, symmetric_basis
from tmussels.engine.estimators.girf.fitted import design_in_magnet
from tmussels.engine.estimators.girf.prior import Posterior
from tmussels.engine.estimators.girf.scan_girf import Contribution, Origin, ScanGirf
from tmussels.engine.estimators.radial_delay.align import Alignment
from tmussels.engine.estimators.radial_delay.centre import N_RIGID
from tmussels.engine.estimators.radial_delay.error_model import ErrorModel
from tmussels.engine.likelihood import GaussianLikelihood
from tmussels.engine.operators.radial import RadialTrajectory


class CentreGirf:
    """An alignment adds to the scan's GIRF, and is replaced by that GIRF unless the spokes contradict it."""

    def __init__(self, scan: ScanGirf, origin: Origin, bank: FilterBank, spokes: RadialTrajectory) -> None:
        self._scan = scan
        self._origin = replace(origin, at_centre=True)
        self._bank = bank
        outputs = bank.outputs(spokes.along[:1, :, None], np.eye(len(FAMILIES)), anchored=False)
        at_centre = outputs[:, 0, 0, bank.anchor]  # [filter]
        self._delays = at_centre / spokes.spacing * bank.dwell  # [filter], microseconds
        # From the rows of the coefficients to the delays xx, yy and xy, and the phases along x and y.
        rows = np.zeros((5, 5))
        rows[:3, :3] = symmetric_basis(2)[:, [0, 1, 0], [0, 1, 1]] / spokes.spacing
        rows[3:, 3:] = np.eye(2)
        self._design = design_in_magnet(bank, np.einsum("rv,f->rfv", rows, at_centre).reshape(-1, 5))

    @property
    def has_others(self) -> bool:
        return self._scan.has_others(self._origin)

    def expected(self) -> ErrorModel | None:
        """The errors that the other slices and echoes predict for these spokes."""
        others = self._scan.without(self._origin) if self.has_others else None
        return self._predicted(others) if others else None

    def contribute(self, alignment: Alignment, energy: float) -> None:
        """Replace this series' contribution to the scan's GIRF. `energy` is that of the aligned samples."""
        self._scan.withdraw(self._origin)
        likelihood = self._likelihood(alignment)
        if likelihood is None or self._scan.contradicts(self._origin, likelihood):
            return
        is_informative = bool(alignment.model.values) or self.has_others
        if is_informative and self._scan.wants(self._origin, self._bank, energy):
            self._scan.add(self._origin, Contribution(likelihood, energy, self._bank, self._delays))

    def settled(self, alignment: Alignment, k: Array) -> tuple[Alignment, bool]:
        """The alignment to use for its last spokes k [spoke, sample, 2], and whether it contradicts the scan's GIRF."""
        conclusion = self._scan.conclusion if self.has_others else None
        if not conclusion:
            return alignment, False
        likelihood = self._likelihood(alignment)
        if likelihood and self._scan.contradicts(self._origin, likelihood):
            return alignment, True
        own = alignment.model
        shared = self._predicted(conclusion.posterior)
        model = ErrorModel(own.values | shared.values, own.widths | shared.widths)
        angles = RadialTrajectory.of(k).angles
        errors = alignment.errors[-len(k) :].copy()
        errors[:, :N_RIGID] += shared.errors(angles) - ErrorModel.of_first_order(own.first_order).errors(angles)
        return replace(alignment, model=model, errors=errors), False

    def _predicted(self, posterior: Posterior) -> ErrorModel:
        return ErrorModel.of_first_order(posterior.strengths.ravel() @ self._design)

    def _likelihood(self, alignment: Alignment) -> GaussianLikelihood | None:
        if alignment.information is None:
            return None
        return GaussianLikelihood.of(self._design, alignment.model.first_order, alignment.information)
