"""The estimators that carry an alignment of the spokes through a series, and turn it into a calibration."""

from dataclasses import replace

import numpy as np

from tmussels.engine.algorithms.espirit import CoilMaps
from tmussels.engine.calibration import Calibration
from tmussels.engine.data import Array, KData
from tmussels.engine.estimators.base import CalibrationWindow, Estimator
from tmussels.engine.estimators.girf.at_centre import CentreGirf
from tmussels.engine.estimators.girf.filters import FilterBank
from tmussels.engine.estimators.radial_delay.align import Alignment, align, track
from tmussels.engine.estimators.radial_delay.centre import GAIN, N_RIGID, PHASE, SHIFT, field_shapes
from tmussels.engine.estimators.radial_delay.error_model import PER_SPOKE
from tmussels.engine.estimators.radial_delay.selection import MOST_CHANNELS
from tmussels.engine.estimators.radial_delay.tracr import tracr
from tmussels.engine.operators.grid import Grid, lengths
from tmussels.engine.operators.phase_maps import PhaseMaps
from tmussels.engine.operators.radial import RadialTrajectory
from tmussels.engine.results import Diagnostics, SpokeErrors
from tmussels.engine.sampling.radial import centre_of
from tmussels.engine.state import SeriesState
from tmussels.offload import offloaded

TRACKED_SPOKES = 26  # the fewest spokes that follow a drift well; more would lag behind the drift
INCONSISTENT = 0.15  # borrowed spokes that leave this share of the signal unexplained saw another object


class NominalSpokes(Estimator):
    """Spokes with no error. Subclasses find an `Alignment`, which this class carries forward and applies."""

    stage = "align"  # the stage's name in the report
    fitted: Alignment  # of the last calibration window
    tracked: Alignment  # of the latest spokes

    def fit(self, window: CalibrationWindow) -> None:
        self.fitted = Alignment.none(window.kdata.n_readouts)
        self.tracked = self.fitted

    def track(self, window: CalibrationWindow) -> bool:
        angles = RadialTrajectory.of(window.kdata.k[_recent_spokes(window)]).angles
        self.tracked = replace(self.tracked, errors=self.tracked.model.errors(angles))
        return True

    def apply_gradients(self, kdata: KData, calibration: Calibration) -> Calibration:
        model = self.tracked.model.without(PER_SPOKE)
        angles = RadialTrajectory.of(kdata.k).angles
        smooth = replace(self.tracked, model=model, errors=model.errors(angles))
        alignment, _ = self._with_scan(smooth, kdata)
        return aligned_calibration(kdata, alignment, self.state.coarse, self.state.maps)

    def apply(self, kdata: KData, calibration: Calibration) -> Calibration:
        alignment, _ = self.alignment(kdata)
        return aligned_calibration(kdata, alignment, self.state.coarse, self.state.maps)

    def describe(self, kdata: KData, diagnostics: Diagnostics) -> Diagnostics:
        alignment, departs = self.alignment(kdata)
        return describe_alignment(kdata, alignment, replace(diagnostics, departs=departs), self.stage)

    def alignment(self, kdata: KData) -> tuple[Alignment, bool]:
        """The errors of the latest spokes, and whether they depart from those of the rest of the scan."""
        is_tracked = len(kdata.k) <= len(self.tracked.errors)
        return self._with_scan(self.tracked if is_tracked else self.fitted, kdata)

    def _with_scan(self, alignment: Alignment, kdata: KData) -> tuple[Alignment, bool]:
        """The alignment combined with what the whole scan shows, and whether the two disagree."""
        return alignment, False


class RadialDelay(NominalSpokes):
    """Makes the spokes agree where they overlap, near the centre of k-space. No coil maps are needed."""

    _scan_delay: CentreGirf

    def __init__(self, state: SeriesState) -> None:
        super().__init__(state)
        self._n_untracked = 0  # spokes since the errors were last fitted
        self._uses_scan = False  # other estimators are fitted on top of the window's own alignment

    def fit(self, window: CalibrationWindow) -> None:
        state = self.state
        kdata = window.kdata
        super().fit(window)
        self._scan_delay = CentreGirf(state.scan.girf, state.origin, spoke_filters(kdata), RadialTrajectory.of(kdata.k))
        self._n_untracked = TRACKED_SPOKES
        self._uses_scan = False
        centre = centre_of(kdata, state.coils, state.coarse)
        if not centre.samples.any():
            return
        with window.stopwatch("align"):
            spokes = RadialTrajectory.of(centre.k)
            expected = self._scan_delay.expected()
            self.fitted = offloaded(align, centre.samples, spokes, state.survey, window.borrows, expected)
        self.tracked = self.fitted
        window.is_consistent = not (window.borrows and self.fitted.unexplained > INCONSISTENT)

    def accumulate(self, window: CalibrationWindow) -> None:
        self._scan_delay.contribute(self.fitted, window.kdata.energy)

    def refit(self, window: CalibrationWindow) -> None:
        """A long window gives the mean errors, so a drift is followed up to its latest spokes."""
        self._uses_scan = True
        is_long = window.kdata.n_readouts > max(window.n_current, TRACKED_SPOKES)
        if is_long and not self.fitted.model.per_spoke:
            with window.stopwatch("track"):
                self.track(window)

    def track(self, window: CalibrationWindow) -> bool:
        """Fit the errors again if that is due. Returns False if the spokes agree far less well than they did."""
        state = self.state
        is_adaptive = state.settings.learn == "auto"
        self._n_untracked += window.n_current
        is_due = is_adaptive and self._n_untracked >= TRACKED_SPOKES
        if is_due or self.tracked.model.per_spoke:
            self._n_untracked = 0
            recent = _recent_spokes(window)
            spokes = RadialTrajectory.of(window.kdata.k[recent])
            near = spokes.near_centre(state.coarse.kmax)
            samples = state.coils(window.kdata.samples[:, recent, near], MOST_CHANNELS)
            self.tracked = track(samples, spokes.cut(near), state.survey, self.tracked, self._scan_delay.has_others)
        else:
            super().track(window)
        return not (is_adaptive and self.tracked.worse_than(self.fitted))

    @property
    def is_moved_by_scan(self) -> bool:
        """An alignment that found an error of its own is moved too little to spoil the coil maps."""
        return not self.fitted.model.values and self._scan_delay.has_others

    def _with_scan(self, alignment: Alignment, kdata: KData) -> tuple[Alignment, bool]:
        if not self._uses_scan:
            return alignment, False
        return self._scan_delay.settled(alignment, kdata.k)


class Tracr(NominalSpokes):
    """TrACR, the method that the T-MUSSELS paper compares itself with."""

    stage = "tracr"

    def fit(self, window: CalibrationWindow) -> None:
        super().fit(window)
        centre = centre_of(window.kdata, self.state.coils, self.state.coarse)
        if not centre.samples.any():
            return
        spokes = RadialTrajectory.of(centre.k)
        with window.stopwatch("tracr"):
            model = tracr(centre.samples[:MOST_CHANNELS], spokes, self.state.coarse)
        self.fitted = replace(self.fitted, model=model, errors=model.errors(spokes.angles))
        self.tracked = self.fitted


def aligned_calibration(kdata: KData, alignment: Alignment, coarse: Grid, maps: CoilMaps | None = None) -> Calibration:
    """The calibration of `kdata`, whose spokes are the last spokes of the alignment.

    Eddy fields become phase maps on the `coarse` grid, which are most accurate where the coil `maps` are bright.
    """
    spokes = RadialTrajectory.of(kdata.k)
    errors = alignment.errors[-len(kdata.k) :]
    log_gains = errors[:, GAIN] - np.log(np.exp(errors[:, GAIN]).mean())  # borrowed spokes must not set the brightness
    factors = np.exp(-log_gains - 1j * errors[:, PHASE])[:, None].astype(np.complex64)
    k = spokes.shifted(errors[:, SHIFT])
    calibration = Calibration(k, spokes.areas(k), factors)
    if errors.shape[1] == N_RIGID:
        return calibration
    in_fov = np.hypot(*coarse.positions()) < 0.5
    importance = maps.brightness(coarse) if maps else in_fov.astype(np.float32)
    shapes = field_shapes(*coarse.positions())
    eddy_fields = PhaseMaps.of_fields(errors[:, N_RIGID:], shapes, coarse, importance, phase_tolerance(alignment))
    return replace(calibration, phase_maps=eddy_fields)


def phase_tolerance(alignment: Alignment) -> float:
    """The RMS error that compressing phase maps may cause.

    Each term of the maps costs a transform, so the maps are made no more accurate than the fit.
    """
    return float(np.clip(0.7 * alignment.unexplained, 0.004, 0.03))


def describe_alignment(
    kdata: KData, alignment: Alignment, diagnostics: Diagnostics, stage: str = "align"
) -> Diagnostics:
    """Add the delay and the errors of the spokes of `kdata` to the report."""
    errors: Array = alignment.errors[-len(kdata.k) :]
    is_of_frame = len(alignment.errors) == len(errors)  # borrowed spokes also show changes from frame to frame
    return replace(
        diagnostics,
        signal_change=alignment.change if is_of_frame else 0.0,
        applied=(stage,) if alignment.model.values else (),
        delay=alignment.model.delay,
        spokes=SpokeErrors(RadialTrajectory.of(kdata.k).angles, errors[:, SHIFT], errors[:, PHASE]),
        has_phase_maps=errors.shape[1] > N_RIGID,
    )


def spoke_filters(kdata: KData) -> FilterBank:
    """The GIRF's filters for spokes. Errors are measured from the centre of k-space, where the alignment finds them."""
    centre_sample = int(lengths(kdata.k[0]).argmin())
    return FilterBank(kdata.k.shape[1], kdata.dwell, kdata.axes, centre_sample)


def _recent_spokes(window: CalibrationWindow) -> slice:
    """The current frame's spokes, or the last `TRACKED_SPOKES` if the frame is shorter."""
    return slice(-max(window.n_current, TRACKED_SPOKES), None)
