"""The gradients' response along the readouts. The scan has one GIRF, which each series adds to and takes from."""

from dataclasses import replace

import numpy as np

from tmussels.engine.calibration import Calibration
from tmussels.engine.data import Array, KData
from tmussels.engine.estimators.b0.estimator import B0Map
from tmussels.engine.estimators.base import CalibrationWindow, Estimator
from tmussels.engine.estimators.girf.diagnostics import filter_delays
from tmussels.engine.estimators.girf.filters import FilterBank
from tmussels.engine.estimators.girf.fit_data import MAX_KMAX
from tmussels.engine.estimators.girf.fitted import FittedGirf
from tmussels.engine.estimators.girf.fitters import (
    N_BASIC_COILS,
    N_COILS,
    AlignedSpokeFitter,
    Fitter,
    SparsityFitter,
)
from tmussels.engine.estimators.girf.half_circle import N_IMAGED_COILS, HalfCircleFitter, covers_half_circle
from tmussels.engine.estimators.girf.judge import FitOutcome
from tmussels.engine.estimators.girf.off_centre import given_factors, has_shift_phase
from tmussels.engine.estimators.girf.prior import WIDTHS, Posterior
from tmussels.engine.estimators.girf.scan_girf import (
    REFIT_ENERGY_RATIO,
    Contribution,
    Origin,
    ScanGirf,
    determined_part,
)
from tmussels.engine.estimators.radial_delay.estimator import RadialDelay, spoke_filters
from tmussels.engine.operators.dcf import density_weights
from tmussels.engine.operators.encoding import WeightedData
from tmussels.engine.operators.grid import near_centre
from tmussels.engine.operators.radial import RadialTrajectory
from tmussels.engine.results import Diagnostics
from tmussels.engine.state import SeriesState

MIN_SPOKES = 100  # fewer do not show the errors along a spoke
NOTHING_SHOWN = "the gradients' response, as no fit was shown to be better than none"


class SeriesGirf:
    """One series' part in the scan's GIRF: what the series adds, and what the series is corrected by."""

    def __init__(self, scan: ScanGirf, origin: Origin) -> None:
        self.warnings: tuple[str, ...] = ()
        self._scan = scan
        self._origin = origin
        self._own: Posterior | None = None  # only if this series' data contradict the scan's GIRF
        self._energy = 0.0  # of the data that were last fitted
        self._cached: tuple[Posterior, tuple[Array, tuple[str, ...]]] | None = None  # of `_determined`

    def forget(self) -> None:
        """Let the next frame be fitted, however little that frame adds."""
        self._energy = 0.0
        self._scan.refusals.clear()

    def wants(self, bank: FilterBank, energy: float) -> bool:
        """The GIRF is the scanner's, so a frame that is no stronger than an earlier one tells nothing new."""
        return energy > REFIT_ENERGY_RATIO * self._energy and self._scan.wants(self._origin, bank, energy)

    def contribute(self, fitter: Fitter, bank: FilterBank, k: Array, energy: float) -> None:
        """Fit a frame with the nominal k [readout, sample, axis], and replace this series' contribution."""
        scan = self._scan
        origin = self._origin
        others = scan.without(origin) if scan.has_others(origin) else None
        readout = (bank.n_samples, bank.dwell)
        if not others and energy <= REFIT_ENERGY_RATIO * scan.refusals.get(readout, 0.0):
            return  # the scan has decided. A chance for each slice and echo would sooner or later pass by luck
        outcome = self._fit(fitter, others)
        self.warnings = outcome.warnings
        self._energy = energy
        self._own = None
        scan.withdraw(origin)
        likelihood = outcome.likelihood
        if not likelihood or not (others or outcome.is_significant):
            if likelihood and not outcome.warnings:
                scan.refusals[readout] = energy
        elif outcome.is_significant and scan.contradicts(origin, likelihood):
            self._own = Posterior.of(likelihood)
        else:
            scan.add(origin, Contribution(likelihood.condensed(WIDTHS), energy, bank, filter_delays(bank, k)))

    @property
    def posterior(self) -> Posterior | None:
        """The GIRF that corrects this series. The object stays the same for as long as the GIRF does."""
        shared = self._scan.conclusion
        return self._own or (shared.posterior if shared and shared.along_readouts else None)

    def apply(self, calibration: Calibration, bank: FilterBank, k: Array) -> Calibration:
        """Add the GIRF's errors to a calibration of the nominal k."""
        if not self.posterior:
            return calibration
        coefficients, _ = self._determined(self.posterior)
        return FittedGirf.from_magnet(bank, coefficients).apply(calibration, k)

    def describe(self, diagnostics: Diagnostics, bank: FilterBank, k: Array) -> Diagnostics:
        if not self.posterior:
            return diagnostics
        coefficients, undetermined = self._determined(self.posterior)
        diagnostics = FittedGirf.from_magnet(bank, coefficients).describe(diagnostics, k)
        return replace(diagnostics, undetermined=undetermined, departs=diagnostics.departs or bool(self._own))

    def _fit(self, fitter: Fitter, others: Posterior | None) -> FitOutcome:
        """A scan's first strong frame is fitted from zero. A later frame must pass a score test to be fitted."""
        if not others:
            return fitter.fit(np.zeros(WIDTHS.shape))
        start = others.strengths
        tested = fitter.score_test(start)
        if tested.is_significant:
            fitted = fitter.fit(start)
            if fitted.is_significant:
                return fitted
        return replace(tested, is_significant=False)

    def _determined(self, posterior: Posterior) -> tuple[Array, tuple[str, ...]]:
        """`determined_part`, worked out once for each posterior."""
        if not self._cached or self._cached[0] is not posterior:
            self._cached = (posterior, determined_part(posterior))
        return self._cached[1]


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
    """Fits the whole GIRF, delays included, to the sparsity of the image."""

    _bank: FilterBank

    def __init__(self, state: SeriesState) -> None:
        super().__init__(state)
        self._girf = SeriesGirf(state.scan.girf, state.origin)
        self._was_known = False  # the scan had a GIRF before this window contributed

    def fit(self, window: CalibrationWindow) -> None:
        super().fit(window)
        kdata = window.kdata
        self._bank = FilterBank(kdata.k.shape[1], kdata.dwell, kdata.axes, off_centre=self._off_centre(window))
        self._was_known = bool(self._posterior)

    def accumulate(self, window: CalibrationWindow) -> None:
        state = self.state
        kdata = window.still
        energy = window.kdata.energy
        if not (window.kdata.samples[:, :8].any() and self._girf.wants(self._bank, energy)):
            return
        with window.stopwatch("response"):
            n_axes = kdata.k.shape[-1]
            kdata = kdata.cut(slice(near_centre(kdata.k, MAX_KMAX[n_axes] + 2).stop))
            samples = state.coils(kdata.samples, N_COILS[n_axes])
            kdata = replace(kdata, samples=samples * given_factors(kdata, self._bank))
            b0 = state.find(B0Map)
            if b0 and b0.has_fields:  # off-resonance would pass for errors of the gradients
                data = WeightedData(kdata.samples, kdata.k, density_weights(kdata.k))
                kdata = replace(kdata, samples=b0.without_fields(data, kdata).samples)
            self._girf.contribute(SparsityFitter(kdata, self._bank, state.survey), self._bank, kdata.k, energy)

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
        calibration = replace(calibration, factors=calibration.factors * given_factors(kdata, self._bank))
        return self._girf.apply(calibration, self._bank, kdata.k)

    def _off_centre(self, window: CalibrationWindow) -> Array | None:
        """The shift of the field of view, if the samples carry its phase. The first frame decides for the scan."""
        kdata = window.still
        if kdata.off_centre is None:
            return None
        girf = self.state.scan.girf
        if girf.has_shift_phase is None and kdata.samples[:, :8].any():
            centre = kdata.cut(slice(near_centre(kdata.k, MAX_KMAX[kdata.k.shape[-1]] + 2).stop))
            centre = replace(centre, samples=self.state.coils(centre.samples, N_BASIC_COILS))
            girf.has_shift_phase = has_shift_phase(centre, self.state.survey)
        return kdata.off_centre if girf.has_shift_phase else None


class SpokeGirf(Estimator):
    """Fits what varies along whole spokes, beyond their alignment at the centre of k-space."""

    _bank: FilterBank
    _uses_all: bool

    def __init__(self, state: SeriesState) -> None:
        super().__init__(state)
        self._girf = SeriesGirf(state.scan.girf, state.origin)
        self._is_active = False

    def fit(self, window: CalibrationWindow) -> None:
        self._bank = spoke_filters(window.kdata)
        so_far = self.state.calibration(window.kdata, before=self)
        self._is_active = not so_far.phase_maps  # those of any origin have taken in a part of these errors
        self._uses_all = bool(so_far.weights.any(1).all())  # a readout that has lost its weight would mislead the fit

    def accumulate(self, window: CalibrationWindow) -> None:
        kdata = window.kdata
        if not (self._is_active and self._uses_all) or kdata.n_readouts < MIN_SPOKES:
            return
        if self.state.get(RadialDelay).fitted.n_courses:  # the fit has one image, and would take the change for errors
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
        """The fitter that suits the spokes' directions, on the aligned virtual coils."""
        state = self.state
        aligned = state.calibration(kdata, before=self)
        if covers_half_circle(RadialTrajectory.of(kdata.k)):
            kdata = replace(kdata, samples=state.coils(kdata.samples, N_IMAGED_COILS) * aligned.factors)
            return HalfCircleFitter(kdata, self._bank, state.survey, aligned, state.maps)
        kdata = replace(kdata, samples=state.coils(kdata.samples, N_BASIC_COILS) * aligned.factors)
        return AlignedSpokeFitter(kdata, self._bank, state.survey, aligned.k)
