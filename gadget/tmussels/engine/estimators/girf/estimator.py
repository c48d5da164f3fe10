"""The gradients' response along the readouts. The scan has one GIRF, which each series adds to and takes from."""

from dataclasses import replace

import numpy as np

from tmussels.engine.algorithms.survey import SURVEY_REACH
from tmussels.engine.calibration import Calibration
from tmussels.engine.data import Array, KData
from tmussels.engine.estimators.b0.estimator import B0Map
from tmussels.engine.estimators.base import CalibrationWindow, Estimator
from tmussels.engine.estimators.girf.filters import FilterBank
from tmussels.engine.estimators.girf.fitters import FARTHEST, FITTED_COILS, JUDGED_COILS, AlignedSpokes, AnyTrajectory
from tmussels.engine.estimators.girf.half_circle import IMAGED_COILS, OneWaySpokes, are_one_way
from tmussels.engine.estimators.girf.prior import Posterior
from tmussels.engine.estimators.girf.series_girf import Fitter, SeriesGirf
from tmussels.engine.estimators.radial_delay.estimator import spoke_filters
from tmussels.engine.operators.dcf import density_weights
from tmussels.engine.operators.encoding import WeightedData
from tmussels.engine.operators.grid import near_centre
from tmussels.engine.operators.radial import RadialTrajectory
from tmussels.engine.results import Diagnostics
from tmussels.engine.state import SeriesState

FEWEST_SPOKES = 100  # that show errors along them
NOTHING_SHOWN = "the gradients' response, as no fit was shown to be better than none"


class NominalPath(Estimator):
    """Any trajectory as it was given, with its density weights."""

    def __init__(self, state: SeriesState) -> None:
        super().__init__(state)
        self._last: tuple[Array, Posterior | None, Calibration] | None = None  # most series repeat their trajectory

    def fit(self, window: CalibrationWindow) -> None:
        self._last = None

    def apply_gradients(self, kdata: KData, calibration: Calibration) -> Calibration:
        posterior = self._posterior
        if self._last:
            last_k, last_posterior, last_calibration = self._last
            if last_posterior is posterior and np.array_equal(last_k, kdata.k):
                return last_calibration
        calibration = self._with_errors(kdata, calibration)
        calibration = replace(calibration, weights=density_weights(calibration.k))
        self._last = kdata.k, posterior, calibration
        return calibration

    @property
    def _posterior(self) -> Posterior | None:
        return None

    def _with_errors(self, kdata: KData, calibration: Calibration) -> Calibration:
        return calibration


class PathGirf(NominalPath):
    """Fits the whole GIRF, delays included, to the sharpness of the image."""

    _bank: FilterBank

    def __init__(self, state: SeriesState) -> None:
        super().__init__(state)
        self._girf = SeriesGirf(state.scan.girf, state.origin)
        self._was_known = False  # the scan had a GIRF before this window added to it

    def fit(self, window: CalibrationWindow) -> None:
        super().fit(window)
        kdata = window.kdata
        self._bank = FilterBank(kdata.k.shape[1], kdata.dwell, kdata.axes)
        self._was_known = bool(self._posterior)

    def accumulate(self, window: CalibrationWindow) -> None:
        state = self.state
        kdata = window.still
        energy = window.kdata.energy
        if not (window.kdata.samples[:, :8].any() and self._girf.wants(self._bank, energy)):
            return
        with window.stopwatch("response"):
            n_axes = kdata.k.shape[-1]
            kdata = kdata.cut(slice(near_centre(kdata.k, FARTHEST[n_axes] + 2).stop))
            kdata = replace(kdata, samples=state.coils(kdata.samples, FITTED_COILS[n_axes]))
            b0 = state.find(B0Map)
            if b0 and b0.has_fields:  # they would pass for errors of the gradients
                data = WeightedData(kdata.samples, kdata.k, density_weights(kdata.k))
                kdata = replace(kdata, samples=b0.without_fields(data, kdata).samples)
            self._girf.contribute(AnyTrajectory(kdata, self._bank, state.survey), self._bank, kdata.k, energy)

    def refit(self, window: CalibrationWindow) -> None:
        """The errors spread a haze that may have passed for a wide body, so the object is measured again."""
        state = self.state
        self._last = None
        if not self._posterior or state.survey.support == state.fov.extent:
            return
        near = near_centre(window.kdata.k, SURVEY_REACH + 4)
        calibration = state.gradient_calibration(window.kdata).cut(near)
        centre = replace(window.kdata, samples=window.still.samples[..., near] * calibration.factors, k=calibration.k)
        state.survey = replace(state.sampling.survey(centre, state.coils, state.fov), noise=state.survey.noise)

    def describe(self, kdata: KData, diagnostics: Diagnostics) -> Diagnostics:
        diagnostics = replace(diagnostics, undetermined=(NOTHING_SHOWN,), warnings=self._girf.warnings)
        return self._girf.describe(diagnostics, self._bank, kdata.k)

    def forget_scan(self) -> None:
        self._girf.forget()

    @property
    def is_moved_by_scan(self) -> bool:
        return bool(self._posterior) and not self._was_known

    @property
    def _posterior(self) -> Posterior | None:
        return self._girf.posterior

    def _with_errors(self, kdata: KData, calibration: Calibration) -> Calibration:
        return self._girf.apply(calibration, self._bank, kdata.k)


class SpokeGirf(Estimator):
    """Fits what varies along whole spokes, beyond their alignment at the centre of k-space."""

    _bank: FilterBank

    def __init__(self, state: SeriesState) -> None:
        super().__init__(state)
        self._girf = SeriesGirf(state.scan.girf, state.origin)
        self._is_active = False

    def fit(self, window: CalibrationWindow) -> None:
        self._bank = spoke_filters(window.kdata)
        # Phase maps of any origin have taken in a part of these errors.
        self._is_active = not self.state.calibration(window.kdata, before=self).phase_maps

    def accumulate(self, window: CalibrationWindow) -> None:
        kdata = window.kdata
        if not self._is_active or kdata.n_readouts < FEWEST_SPOKES:
            return
        energy = kdata.energy
        if self._girf.wants(self._bank, energy):
            with window.stopwatch("response"):
                self._girf.contribute(self._fitter(kdata), self._bank, kdata.k, energy)

    def apply_gradients(self, kdata: KData, calibration: Calibration) -> Calibration:
        return self._girf.apply(calibration, self._bank, kdata.k) if self._is_active else calibration

    def describe(self, kdata: KData, diagnostics: Diagnostics) -> Diagnostics:
        return self._girf.describe(diagnostics, self._bank, kdata.k) if self._is_active else diagnostics

    def forget_scan(self) -> None:
        self._girf.forget()

    @property
    def is_moved_by_scan(self) -> bool:
        return self._is_active and bool(self._girf.posterior)

    def _fitter(self, kdata: KData) -> Fitter:
        state = self.state
        aligned = state.calibration(kdata, before=self)
        if are_one_way(RadialTrajectory.of(kdata.k)):
            kdata = replace(kdata, samples=state.coils(kdata.samples, IMAGED_COILS) * aligned.factors)
            return OneWaySpokes(kdata, self._bank, state.survey, aligned, state.maps)
        kdata = replace(kdata, samples=state.coils(kdata.samples, JUDGED_COILS) * aligned.factors)
        return AlignedSpokes(kdata, self._bank, state.survey, aligned.k)
