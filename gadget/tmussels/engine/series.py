"""One frame's way through the engine: calibrate, image, check."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

from tmussels.engine import calibrate, quality
from tmussels.engine.calibration import Calibration
from tmussels.engine.data import EpiData, ImageSize, KData
from tmussels.engine.estimators.coregistration import Coregistration
from tmussels.engine.estimators.girf.given import GivenGirf
from tmussels.engine.estimators.girf.given_check import CONTRADICTED, is_contradicted
from tmussels.engine.estimators.girf.scan_girf import Origin
from tmussels.engine.imaging.frame import ImagingTask, PreviousFrame, UseOfPast, image_frame
from tmussels.engine.imaging.sense_model import SenseModel
from tmussels.engine.operators.encoding import Encoding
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
        if kdata.bins:
            results = _bin_by_bin(results)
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
        pending = calibrate.begin(self.state, self._guide(kdata), Stopwatch())
        return BegunFrame(nominal, kdata, given_girf, pending)

    def _uses_given_girf(self, nominal: KData, moved: KData) -> bool:
        """The first frame decides for the whole scan, since the scan's own GIRF is fitted on top of the given one."""
        assert nominal.girf
        girf = self.state.scan.girf
        if girf.uses_given is None:
            current_turn().before_fit()  # another slice may have decided
        if girf.uses_given is None:
            guides = (self._guide(kdata).at_rest() for kdata in (nominal, moved))
            girf.uses_given = nominal.girf.is_binding or not is_contradicted(self.state, *guides)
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
        calibration = calibrate.calibration_of(self.state, window)
        conclusion = self.state.scan.girf.conclusion
        gradients = conclusion.delays if conclusion else None
        diagnostics = replace(self.state.diagnostics(window.current), learnt=is_fresh, gradients=gradients)
        return CalibratedFrame(begun.kdata, calibration, diagnostics, is_fresh, window.stopwatch)

    def _imaged(self, begun: BegunFrame) -> Iterator[Result]:
        """The frame's image. If that shows the calibration to be stale, both are made again."""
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
            if not frame.is_fresh:  # a model that serves one frame only is cheaper to prepare than to send
                state.model.prepare()
            if use_of_past is UseOfPast.PRIOR and encoding.term_maps is None:
                encoding.prepare()  # while the frame before is still being solved
        if use_of_past is not UseOfPast.NONE:
            turn.wait_for_earlier()
        with frame.stopwatch("sense"):
            result, for_next_frame = self._solve(frame, state.model, encoding, use_of_past, state.previous.get(None))
        turn.wait_for_earlier()
        state.previous[None] = for_next_frame
        diagnostics = replace(result.diagnostics, timings=frame.stopwatch.seconds)
        corrected = partial(calibration.for_readouts, state.fov, state.maps)
        return replace(result, diagnostics=diagnostics, corrected=corrected)

    def _solve(
        self,
        frame: CalibratedFrame,
        model: SenseModel,
        encoding: Encoding,
        use_of_past: UseOfPast,
        previous: PreviousFrame | None,
    ) -> tuple[Result, PreviousFrame | None]:
        """The image of a slice, a volume, or one slice of a stack; and what the next frame may start from."""
        state = self.state
        task = ImagingTask(
            frame.kdata.samples,
            frame.calibration,
            encoding,
            model,
            state.sampling.effort,
            use_of_past,
            previous,
            self._allows_prior(frame),
            frame.kdata.bins,
        )
        imaged = image_frame(task)
        image = state.sampling.complete_image(imaged.image, frame.kdata)
        diagnostics = replace(frame.diagnostics, fit=imaged.fit)
        return Result(image, diagnostics, linear_image=imaged.linear_image), imaged.for_next_frame

    def _allows_prior(self, frame: CalibratedFrame, acceleration: float = 1.0) -> bool:
        """Whether the settings allow a nonlinear prior, and the frame is sparse enough to gain from one."""
        state = self.state
        if state.settings.prior == "linear":
            return False
        if frame.kdata.bins:
            return True
        return state.sampling.gains_from_edges and is_undersampled(frame.calibration.k, state.fov, acceleration)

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


def _bin_by_bin(slices: Iterable[Result]) -> Iterator[Result]:
    """Cut results whose images are [bin, ...] into all slices of each bin. The time is counted with the first bin."""
    results = list(slices)
    for index in range(len(results[0].image)):
        for result in results:
            diagnostics = replace(result.diagnostics, timings={}) if index else result.diagnostics
            yield replace(result, image=result.image[index], diagnostics=diagnostics)
