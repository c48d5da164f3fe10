"""The interface of every estimator."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from tmussels.engine.calibration import Calibration
from tmussels.engine.data import KData
from tmussels.engine.results import Diagnostics
from tmussels.engine.stopwatch import Stopwatch

if TYPE_CHECKING:
    from tmussels.engine.state import SeriesState


@dataclass
class CalibrationWindow:
    """The readouts that estimators look at: the current frame's, behind any that a short frame has borrowed.

    k is in the unit of the grids. An estimator leaves in the fields with defaults what later ones must know.
    """

    kdata: KData
    n_current: int  # the last readouts are the current frame's
    stopwatch: Stopwatch
    run: KData | None = None  # all readouts of a gated run, if the window holds only the stillest
    steadied: KData | None = None  # the readouts without shots' phases or a change of contrast, if either was found
    has_shots: bool = False
    is_consistent: bool = True  # False if the borrowed readouts saw another object

    @property
    def borrows(self) -> bool:
        return self.kdata.n_readouts > self.n_current

    @property
    def current(self) -> KData:
        return self.kdata.last(self.n_current)

    @property
    def still(self) -> KData:
        """The readouts as a body that does not change from readout to readout would give them."""
        return self.steadied or self.kdata


class Estimator:
    """One term of the signal model in one series. Each method does nothing unless a subclass says otherwise.

    A frame that is calibrated on runs `fit` of every estimator, then `accumulate`, then `refit`. Other slices and
    echoes may accumulate before this series refits. Any other frame runs `track`. Every frame ends with `apply`, for
    the numerics, and `describe`, for the report.
    """

    def __init__(self, state: "SeriesState") -> None:
        self.state = state

    def fit(self, window: CalibrationWindow) -> None:
        """Estimate the term from the window alone."""

    def accumulate(self, window: CalibrationWindow) -> None:
        """Add the window's likelihood to what the whole scan knows."""

    def refit(self, window: CalibrationWindow) -> None:
        """Finish the estimate with what the whole scan knows."""

    def track(self, window: CalibrationWindow) -> bool:
        """Carry the term forward to a later frame. Returns False if the series must be calibrated anew."""
        return True

    def apply_gradients(self, kdata: KData, calibration: Calibration) -> Calibration:
        """Add the part of the term that the gradients cause, which also holds for readouts that were not fitted."""
        return calibration

    def apply(self, kdata: KData, calibration: Calibration) -> Calibration:
        """Add the whole term, for the latest readouts of the last window."""
        return self.apply_gradients(kdata, calibration)

    def describe(self, kdata: KData, diagnostics: Diagnostics) -> Diagnostics:
        """Add what the report says of the term, for the same readouts."""
        return diagnostics

    def forget_scan(self) -> None:
        """Let the next calibration accumulate, however little its readouts add."""

    def keeps_calibration(self, window: CalibrationWindow) -> bool:
        """Whether the last calibration serves the window better than a new one would. If so, the term is tracked."""
        return False

    @property
    def supersedes(self) -> bool:
        """Whether the term has misled the estimators before it, and `fit` has found its own delay and coil maps.

        Those estimators then add nothing to what the whole scan knows.
        """
        return False

    @property
    def is_moved_by_scan(self) -> bool:
        """Whether what the whole scan knows has changed the term since `fit`."""
        return False
