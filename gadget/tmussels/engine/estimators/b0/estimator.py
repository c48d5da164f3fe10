"""The estimator of off-resonance and concomitant fields in a slice or a volume."""

from tmussels.engine.calibration import Calibration
from tmussels.engine.data import KData
from tmussels.engine.estimators.b0.tracker import FieldTracker, SliceFields
from tmussels.engine.estimators.base import CalibrationWindow, Estimator
from tmussels.engine.operators.encoding import WeightedData
from tmussels.engine.operators.grid import Grid
from tmussels.engine.results import Diagnostics
from tmussels.engine.state import SeriesState

SHORTEST_READOUT = 1500.0  # microseconds. In a shorter one, a shim turns the phase by too little to be found
LONGEST_READOUT = 1e5  # microseconds. A longer one has its dwell time in another unit


class B0Map(Estimator):
    """The fields are found before the GIRF, which they would mislead, and again on the corrected trajectory.

    In a stack, the series that calibrates the trajectory (`is_guide`) finds the fields only for the GIRF's sake.
    Each slice of the stack gets a tracker of its own.
    """

    def __init__(self, state: SeriesState) -> None:
        super().__init__(state)
        self._tracker: FieldTracker | None = None

    def new_tracker(self, kdata: KData, fields: SliceFields, fov: Grid) -> FieldTracker | None:
        """A tracker for frames like this one, or None if fields are switched off or cannot matter."""
        shortest = SHORTEST_READOUT if kdata.field_map is None else 0
        duration = kdata.dwell * kdata.k.shape[1]
        if self.state.settings.fields == "off" or not shortest < duration < LONGEST_READOUT:
            return None
        return FieldTracker(fields, fov)

    def fit(self, window: CalibrationWindow) -> None:
        state = self.state
        self._tracker = self._tracker or self.new_tracker(window.kdata, state.slice.fields(), state.fov)
        if self._tracker:
            with window.stopwatch("fields"):
                gradients = state.gradient_calibration(window.kdata)
                self._tracker.fit(window.still, gradients, state.coils, state.survey.support)

    def refit(self, window: CalibrationWindow) -> None:
        state = self.state
        if not self._tracker or state.is_guide:
            return
        with window.stopwatch("fields"):
            has_moved = any(estimator.is_moved_by_scan for estimator in state.estimators)
            gradients = state.gradient_calibration(window.kdata)
            self._tracker.refit(window.still, gradients, state.coils, state.survey.support, has_moved)
            self._tracker.track(window.current, gradients, follows_drift=False)

    def track(self, window: CalibrationWindow) -> bool:
        if self._tracker and not self.state.is_guide:
            current = window.current
            self._tracker.track(current, self.state.gradient_calibration(current), follows_drift=True)
        return True

    def apply(self, kdata: KData, calibration: Calibration) -> Calibration:
        return self._tracker.apply(calibration) if self._tracker and not self.state.is_guide else calibration

    def describe(self, kdata: KData, diagnostics: Diagnostics) -> Diagnostics:
        return self._tracker.describe(diagnostics) if self._tracker and not self.state.is_guide else diagnostics

    @property
    def has_fields(self) -> bool:
        return bool(self._tracker and self._tracker.fields)

    def without_fields(self, data: WeightedData, kdata: KData) -> WeightedData:
        """The data as they would be without the fields, for fits whose models have none. `kdata` has the nominal k."""
        return self._tracker.without_fields(data, kdata, self.state.survey.support) if self._tracker else data
