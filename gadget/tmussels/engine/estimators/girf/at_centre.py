"""The delay and the eddy phase of whole spokes, as the scan's GIRF gives them at the centre of k-space."""

from dataclasses import replace

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.estimators.girf.filters import FAMILIES, FilterBank, mixes
from tmussels.engine.estimators.girf.fitted import in_magnet
from tmussels.engine.estimators.girf.scan_girf import Contribution, Origin, ScanGirf
from tmussels.engine.estimators.radial_delay.align import Alignment
from tmussels.engine.estimators.radial_delay.centre import N_RIGID
from tmussels.engine.estimators.radial_delay.error_model import ErrorModel
from tmussels.engine.likelihood import GaussianLikelihood
from tmussels.engine.operators.radial import RadialTrajectory


class CentreGirf:
    """An alignment adds to the scan's GIRF, and gives way to it unless the spokes contradict that."""

    def __init__(self, scan: ScanGirf, origin: Origin, bank: FilterBank, rays: RadialTrajectory) -> None:
        self._scan, self._origin, self._bank = scan, replace(origin, at_centre=True), bank
        outputs = bank.outputs(rays.along[:1, :, None], np.eye(len(FAMILIES)), anchored=False)[:, 0, 0, bank.anchor]
        self._delays = outputs / rays.spacing * bank.dwell  # [filter], microseconds
        rows = np.zeros((5, 5))  # from the strengths' rows to xx, yy, xy and the phases along x and y
        rows[:3, :3], rows[3:, 3:] = mixes(2)[:, [0, 1, 0], [0, 1, 1]] / rays.spacing, np.eye(2)
        self._design = in_magnet(bank, np.einsum("rv,f->rfv", rows, outputs).reshape(-1, 5))

    @property
    def has_others(self) -> bool:
        return self._scan.has_others(self._origin)

    def expected(self) -> ErrorModel | None:
        """What the other slices and echoes have shown."""
        others = self._scan.without(self._origin) if self.has_others else None
        return ErrorModel.of_first_order(others.strengths.ravel() @ self._design) if others else None

    def contribute(self, alignment: Alignment, energy: float) -> None:
        self._scan.withdraw(self._origin)
        if (evidence := self._evidence(alignment)) is None or self._scan.contradicts(self._origin, evidence):
            return
        is_news = bool(alignment.model.values) or self.has_others
        if is_news and self._scan.wants(self._origin, self._bank, energy):
            self._scan.add(self._origin, Contribution(evidence, energy, self._bank, self._delays))

    def settled(self, alignment: Alignment, k: Array) -> tuple[Alignment, bool]:
        """The alignment to use for its last spokes k [spoke, sample, 2], and whether it departs from the scan."""
        if not self.has_others or not (conclusion := self._scan.conclusion):
            return alignment, False
        if (evidence := self._evidence(alignment)) and self._scan.contradicts(self._origin, evidence):
            return alignment, True
        own, shared = alignment.model, ErrorModel.of_first_order(conclusion.posterior.strengths.ravel() @ self._design)
        model = ErrorModel(own.values | shared.values, own.widths | shared.widths)
        angles, errors = RadialTrajectory.of(k).angles, alignment.errors[-len(k) :].copy()
        errors[:, :N_RIGID] += shared.errors(angles) - ErrorModel.of_first_order(own.first_order).errors(angles)
        return replace(alignment, model=model, errors=errors), False

    def _evidence(self, alignment: Alignment) -> GaussianLikelihood | None:
        if alignment.information is None:
            return None
        return GaussianLikelihood.of(self._design, alignment.model.first_order, alignment.information)
