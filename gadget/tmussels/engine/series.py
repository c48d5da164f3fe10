"""One frame's way through the engine: calibrate, image, check."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

from tmussels.engine import calibrate, quality
from tmussels.engine.calibration import Calibration
from tmussels.engine.data import EpiData, ImageSize, KData
from tmussels.engine.estimators.coregistration import Coregistration
from tmussels.engine.estimators.girf.given import GivenGirf
from tmussels.engine.estimators.girf.given_check import CONTRADICTED, is_contradicted
from tmussels.engine.estimators.girf.scan_girf import Origin
from tmussels.engine.gating.bins import Bins
from tmussels.engine.gating.whole_run import at_rest, bin_by_bin, of_all_bins, run_calibration, run_model
from tmussels.engine.imaging.frame import ImagingTask, UseOfPast, image_frame
from tmussels.engine.operators.grid import Grid
from tmussels.engine.recipes import RECIPES
from tmussels.engine.results import Diagnostics, ReadoutCorrection, Result
from tmussels.engine.sampling.base import is_sparse, is_undersampled
from tmussels.engine.state import ScanState, SeriesState
from tmussels.engine.stopwatch import Stopwatch
from tmussels.engine.turn import current_turn
from tmussels.parallel import limit_blas
from tmussels.settings import Settings


@dataclass(frozen=True)
class CalibratedFrame:
    kdata: KData  # on the trajectory of a given GIRF, with k in the frame's own unit
    calibration: Calibration
    diagnostics: Diagnostics
    is_fresh: bool  # the series was calibrated on this frame
    stopwatch: Stopwatch


@dataclass(frozen=True)
class BegunFrame:
    """A frame that has added to the scan's GIRF, and has not yet taken from it."""

    nominal: KData
    kdata: KData  # on the trajectory of a given GIRF
    given_girf: GivenGirf | None
    pending: calibrate.PendingFrame


class Series:
    """The frames of one slice or volume and one echo, one after another. `kind` is a key of `RECIPES`."""

    is_stack = False

    def __init__(
        self,
        kind: str,
        size: ImageSize,
        settings: Settings,
        scan: ScanState | None = None,
        origin: Origin | None = None,
    ) -> None:
        limit_blas()
        scan = scan or ScanState()
        origin = origin or Origin()
        recipe = RECIPES[kind]
        estimators = recipe.estimators[settings.method]
        self.state = SeriesState(recipe.sampling, estimators, Grid.of(size), settings, scan, origin, self.is_stack)
        self._slice = scan.slice(origin.slice)
        self._checks = recipe.checks
        self._corrects = estimators != recipe.estimators["none"]
        self._coregistration = Coregistration(self.state.fov, self._slice)
        self._begun: BegunFrame | None = None
        self._uncorrected: Series | None = None
        if settings.uncorrected:
            no_correction = replace(settings, method="none", uncorrected=False)
            self._uncorrected = type(self)(kind, size, no_correction, scan.uncorrected, origin)

    def study(self, kdata: KData) -> None:
        """Let the next frame add to the scan's GIRF now, so that all frames that came with it can use the result."""
        current_turn().wait_for_earlier()
        self._begun = self._begin(kdata)

    def images(self, kdata: KData) -> Iterator[Result]:
        """One result or, for a stack, one for each slice in order of position. A gated run gives that for each bin."""
        current_turn().may_be_undone(self.state.checkpoint)
        begun = self._begin(kdata)
        uncorrected = self._uncorrected.images(kdata) if self._uncorrected else None
        results = self._imaged(begun)
        self._forget(begun)
        if self._corrects:
            results = self._coregistration.registered(
                results, begun.pending.window.kdata.k, begun.pending.is_calibrated
            )
        for result in results:
            diagnostics = self._with_scan(begun, result.diagnostics)
            doubts = quality.doubts(self._checks, begun.kdata, diagnostics, self._corrects)
            warnings = (*self.state.coils.warnings, *diagnostics.warnings, *doubts)
            result = replace(result, diagnostics=replace(diagnostics, warnings=warnings))
            yield replace(result, uncorrected=next(uncorrected).image) if uncorrected else result

    def reconstruct(self, kdata: KData) -> Result:
        """For a frame that gives one image."""
        (result,) = self.images(kdata)
        return result

    def calibrated(self, kdata: KData) -> CalibratedFrame:
        """The errors alone. With no image, nothing shows when the calibration has gone stale."""
        begun = self._begin(kdata)
        self._forget(begun)
        frame = self._finish(begun)
        diagnostics = replace(frame.diagnostics, timings=frame.stopwatch.seconds)
        return replace(frame, diagnostics=self._with_scan(begun, diagnostics))

    def corrected(self, kdata: KData) -> tuple[Diagnostics, ReadoutCorrection]:
        """The errors alone, as far as the frame's readouts can hold them."""
        frame = self.calibrated(kdata)
        return frame.diagnostics, self._for_readouts(frame)

    def _begin(self, nominal: KData) -> BegunFrame:
        begun = self._begun
        if begun and begun.nominal is nominal:
            return begun
        kdata = nominal
        given_girf = None
        if nominal.girf and self._corrects:
            given_girf = GivenGirf(nominal, self.state.fov)
            if self._uses_given_girf(nominal, given_girf.moved):
                kdata = given_girf.moved
            else:
                kdata = replace(nominal, girf=None)
                given_girf = None
        self.state.is_gated = bool(kdata.bins)
        pending = calibrate.begin(self.state, at_rest(self._guide(kdata), kdata.bins), Stopwatch())
        return BegunFrame(nominal, kdata, given_girf, pending)

    def _uses_given_girf(self, nominal: KData, moved: KData) -> bool:
        """The first frame decides for the whole scan, since the scan's own GIRF is fitted on top of the given one."""
        assert nominal.girf
        girf = self.state.scan.girf
        if girf.uses_given is None:
            current_turn().before_fit()  # another slice may have decided
        if girf.uses_given is None:
            is_binding = nominal.girf.is_binding
            girf.uses_given = is_binding or not is_contradicted(self.state, self._guide(nominal), self._guide(moved))
        return girf.uses_given

    def _forget(self, begun: BegunFrame) -> None:
        """Let go of a studied frame, once that can no longer be undone and run again."""
        if self._begun is begun:
            self._begun = None

    def _guide(self, kdata: KData) -> KData:
        """The readouts to calibrate on, with k in the unit of the grids."""
        if isinstance(kdata, EpiData):
            self.state.reference_lines = kdata.calibration or self.state.reference_lines
            kdata = replace(kdata, calibration=self.state.reference_lines)
        return replace(kdata, k=self.state.fov.own_units(kdata.k))

    def _finish(self, begun: BegunFrame) -> CalibratedFrame:
        return self._as_calibrated(begun, is_fresh=calibrate.finish(self.state, begun.pending))

    def _as_calibrated(self, begun: BegunFrame, is_fresh: bool) -> CalibratedFrame:
        window = begun.pending.window
        current = window.current
        if begun.kdata.bins:
            calibration = run_calibration(self.state, self._guide(begun.kdata), window.stopwatch)
        else:
            calibration = self.state.calibration(current)
        conclusion = self.state.scan.girf.conclusion
        gradients = conclusion.delays if conclusion else None
        diagnostics = replace(self.state.diagnostics(current), learnt=is_fresh, gradients=gradients)
        return CalibratedFrame(begun.kdata, calibration, diagnostics, is_fresh, window.stopwatch)

    def _imaged(self, begun: BegunFrame) -> Iterator[Result]:
        """The frame's image. If that shows the calibration to be stale, both are made again."""
        if begun.kdata.bins:
            return self._image_bins(self._finish(begun), begun.kdata.bins)
        result = self._image(self._finish(begun))
        if calibrate.is_stale(self.state, result.linear, result.diagnostics.fit):
            current_turn().take_back()
            window = begun.pending.window
            calibrate.start_again(self.state, window.current, window.stopwatch)
            result = self._image(self._as_calibrated(begun, is_fresh=True))
            calibrate.is_stale(self.state, result.linear, result.diagnostics.fit)  # sets the new standard
        return iter([result])

    def _image(self, frame: CalibratedFrame) -> Result:
        """Later frames are tracked and imaged meanwhile. So until `wait_for_earlier`, the state is only read."""
        state = self.state
        calibration = frame.calibration
        turn = current_turn()
        turn.hand_over(is_final=frame.is_fresh)
        use_of_past = self._use_of_past(calibration)
        with frame.stopwatch("sense"):
            encoding = calibration.encoding(state.model.grid)
            if use_of_past is UseOfPast.PRIOR and encoding.term_maps is None:
                encoding.prepare()  # while the frame before is still being solved
        if use_of_past is not UseOfPast.NONE:
            turn.wait_for_earlier()
        with frame.stopwatch("sense"):
            task = ImagingTask(
                frame.kdata.samples,
                calibration.factors,
                encoding,
                state.model,
                state.sampling.effort,
                use_of_past,
                state.previous.get(None),
                self._allows_edges(calibration),
            )
            imaged = image_frame(task)
            image = state.sampling.complete_image(imaged.image, frame.kdata)
        turn.wait_for_earlier()
        state.previous[None] = imaged.for_next_frame
        diagnostics = replace(frame.diagnostics, fit=imaged.fit, timings=frame.stopwatch.seconds)
        corrected = partial(calibration.for_readouts, state.fov, state.maps)
        return Result(image, diagnostics, corrected=corrected, linear_image=imaged.linear_image)

    def _image_bins(self, frame: CalibratedFrame, bins: Bins) -> Iterator[Result]:
        current_turn().catch_up()  # the model may set the slice's phase, which cannot be undone
        with frame.stopwatch("maps"):
            model = run_model(self.state, self._guide(frame.kdata))
        current_turn().hand_over(is_final=True)
        with frame.stopwatch("sense"):
            result = of_all_bins(model, frame.calibration, frame.kdata, bins, frame.diagnostics, self._is_linear)
        current_turn().wait_for_earlier()
        diagnostics = replace(result.diagnostics, timings=frame.stopwatch.seconds)
        corrected = partial(frame.calibration.for_readouts, model.fov, model.maps)
        return chain.from_iterable(bin_by_bin([Result(result.image, diagnostics, corrected=corrected)]))

    @property
    def _is_linear(self) -> bool:
        return self.state.settings.prior == "linear"

    def _allows_edges(self, calibration: Calibration, acceleration: float = 1.0) -> bool:
        state = self.state
        is_wanted = not self._is_linear and state.sampling.gains_from_edges
        return is_wanted and is_undersampled(calibration.k, state.fov, acceleration)

    def _use_of_past(self, calibration: Calibration) -> UseOfPast:
        state = self.state
        if state.settings.temporal != "auto":
            return UseOfPast.NONE
        if state.sampling.gains_from_past and is_sparse(calibration.k, state.fov):
            return UseOfPast.PRIOR
        if state.sampling.keeps_phase_maps and calibration.phase_maps:
            return UseOfPast.PHASE_MAPS
        return UseOfPast.NONE

    def _for_readouts(self, frame: CalibratedFrame) -> ReadoutCorrection:
        return frame.calibration.for_readouts(self.state.fov, self.state.maps)

    def _with_scan(self, begun: BegunFrame, diagnostics: Diagnostics) -> Diagnostics:
        """With the given GIRF, and with the directions of the image's axes."""
        if begun.given_girf:
            diagnostics = begun.given_girf.describe(diagnostics)
        elif begun.nominal.girf and self._corrects:
            diagnostics = replace(diagnostics, warnings=(CONTRADICTED, *diagnostics.warnings))
        axes = tuple(map(tuple, begun.kdata.axes.tolist()))
        return replace(diagnostics, axes=axes)
