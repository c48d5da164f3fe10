"""Learn, follow, and learn again: the one loop for every kind of scan."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from tmussels.engine.calibration import Calibration
from tmussels.engine.data import Array, ImageSize, KData
from tmussels.engine.estimators.girf.diagnostics import with_shifts
from tmussels.engine.estimators.girf.measured import measured_shifts
from tmussels.engine.history import History
from tmussels.engine.kinds.base import FULL_ENOUGH, Shared, new_kind
from tmussels.engine.operators.grid import Grid
from tmussels.engine.overlaid import Overlaid
from tmussels.engine.results import Diagnostics, ReadoutCorrection, Result
from tmussels.engine.stopwatch import Stopwatch
from tmussels.parallel import limit_blas
from tmussels.settings import Settings

WORSE = 1.3  # times the residual of the frame that was learnt from
WORSE_IN_TIME = 2.0  # where frames draw on their past, whose residual rises and falls with any movement
CHANGED = 0.3  # of its blurred magnitude


@dataclass(frozen=True)
class _Step:
    """A frame that has been studied."""

    given: KData
    frame: KData  # on the trajectory of a measured GIRF
    note_girf: Callable[[Diagnostics], Diagnostics]  # adds that to the findings
    guide: KData
    pool: KData
    learns: bool
    stopwatch: Stopwatch


class Series:
    """The frames of one slice or volume and one echo, one after another."""

    def __init__(self, kind: str, image_size: ImageSize, settings: Settings, shared: Shared | None = None) -> None:
        limit_blas()
        shared = shared or Shared()
        self.kind, self._history = new_kind(kind, Grid.of(image_size), settings, shared), History()
        self._studied: _Step | None = None
        self._overlaid = Overlaid(self.kind.fov, shared.slice) if settings.method != "none" else None
        self._adaptive = settings.learn == "auto"
        self._period = 1 if settings.learn == "each" else settings.learn if isinstance(settings.learn, int) else 0
        self._frames = 0
        self._taught = (0, 0)  # the channels and readouts that were last learnt from
        self._standard: tuple[Array, float] | None = None  # that frame's blurred image and residual
        plain, apart = replace(settings, method="none", uncorrected=False), Shared(slice=shared.slice.uncorrected)
        self._baseline = Series(kind, image_size, plain, apart) if settings.uncorrected else None

    def reconstruct(self, frame: KData) -> Result:
        """For a frame that gives one image."""
        (result,) = self.images(frame)
        return result

    def study(self, frame: KData) -> None:
        """Let the next frame add to the scan's GIRF now, so that the frames that came with it can all use that."""
        self._studied = self._step(frame)

    def images(self, frame: KData) -> Iterator[Result]:
        """One result or, for a stack, one for each slice in order of position."""
        step, plain = self._step(frame), self._baseline.images(frame) if self._baseline else None
        results = self._solved(step)
        for result in self._overlaid(results, step.guide.k, step.learns) if self._overlaid else results:
            diagnostics, shared = step.note_girf(result.diagnostics), self.kind.shared.scan.conclusion
            doubts = filter(None, [self.kind.doubt(step.frame, diagnostics)])
            warnings = (*self.kind.imager.coils.warnings, *diagnostics.warnings, *doubts)
            diagnostics = replace(diagnostics, warnings=warnings, gradients=shared.delays if shared else None)
            yield replace(result, diagnostics=diagnostics, uncorrected=next(plain).image if plain else None)

    def correction(self, frame: KData) -> Calibration:
        """The errors alone, of a frame that gives one image."""
        found = self._estimate(step := self._step(frame))
        return replace(found, diagnostics=step.note_girf(found.diagnostics))

    def corrected(self, frame: KData) -> tuple[Diagnostics, ReadoutCorrection]:
        """The same for any frame, as its readouts can hold them. With no image, nothing shows when to learn anew."""
        found = self._estimate(step := self._step(frame))
        shared = self.kind.shared.scan.conclusion
        diagnostics = replace(
            found.diagnostics, timings=step.stopwatch.seconds, gradients=shared.delays if shared else None
        )
        return step.note_girf(diagnostics), self.kind.written(step.frame, found)

    def _solved(self, step: _Step) -> Iterator[Result]:
        for result in self.kind.images(step.frame, self._estimate(step), step.stopwatch):
            if self.kind.one_image and self._stale(result):
                (result,) = self.kind.images(step.frame, self._start_over(step.guide, step.stopwatch), step.stopwatch)
                self._stale(result)
            yield result

    def _step(self, given: KData) -> _Step:
        """Study a frame if the setting or the data call for learning anew, unless that has been done."""
        studied, self._studied = self._studied, None
        if studied and studied.given is given:
            return studied
        (frame, note_girf), stopwatch = self._apply_girf(given), Stopwatch()
        guide = self.kind.guide(frame)
        size = self.kind.pool_size(guide)
        pool, due = self._history.add(guide, size), bool(self._period) and self._frames % self._period == 0
        if due and self._frames:
            self.kind.series_girf.forget()
        self._frames += 1
        channels, readouts = self._taught
        # A short first frame had few readouts to learn from, so it learns again whenever they have doubled.
        outgrown = readouts < FULL_ENOUGH * size and len(pool.k) >= min(2 * readouts, size)
        if learns := due or outgrown or len(pool.samples) != channels:
            self.kind.study(pool, len(guide.k), stopwatch)
        return _Step(given, frame, note_girf, guide, pool, learns, stopwatch)

    def _apply_girf(self, frame: KData) -> tuple[KData, Callable[[Diagnostics], Diagnostics]]:
        """The frame on the trajectory of a measured GIRF, and how that adds to the findings."""
        if not frame.girf or self.kind.settings.method == "none":
            return frame, lambda diagnostics: replace(diagnostics, dwell=frame.dwell)
        k = self.kind.fov.own_units(frame.k)
        shifts = measured_shifts(k.reshape(-1, *k.shape[-2:]), frame.dwell, frame.girf, frame.axes).reshape(k.shape)
        moved = replace(frame, k=(k + shifts) * np.array(self.kind.fov.extent[::-1], np.float32))
        return moved, lambda diagnostics: with_shifts(replace(diagnostics, dwell=frame.dwell), "girf", k, shifts)

    def _estimate(self, step: _Step) -> Calibration:
        """Finish learning, or carry the last frame's errors forward."""
        if step.learns:
            found = self._learn(step.pool, len(step.guide.k), step.stopwatch)
        else:
            with step.stopwatch("track"):
                found = self.kind.follow(step.pool, len(step.guide.k))
        return found or self._start_over(step.guide, step.stopwatch)

    def _learn(self, pool: KData, own: int, stopwatch: Stopwatch) -> Calibration | None:
        self._taught, self._standard = (len(pool.samples), len(pool.k)), None
        found = self.kind.learn(pool, own, stopwatch)
        return found and replace(found, diagnostics=replace(found.diagnostics, learnt=True))

    def _start_over(self, guide: KData, stopwatch: Stopwatch) -> Calibration:
        """Something has moved, so earlier readouts would mislead."""
        self._history = History()
        self.kind.forget_readouts()
        self.kind.study(pool := self._history.add(guide, self.kind.pool_size(guide)), len(guide.k), stopwatch)
        found = self._learn(pool, len(guide.k), stopwatch)
        assert found, "nothing was borrowed"
        return found

    def _stale(self, result: Result) -> bool:
        """Whether an image shows that what was learnt has stopped fitting. The first one sets the standard.

        Maps that were learnt from little signal fit no worse when it returns, so the picture is compared too.
        """
        blurred, residual = np.abs(result.image), result.diagnostics.fit.residual
        for axis, count in enumerate(blurred.shape):
            blurred = np.add.reduceat(blurred, np.arange(0, count, max(count // 12, 1)), axis, float)
        self._standard = first_blurred, first_residual = self._standard or (blurred, residual)
        changed = np.linalg.norm(blurred - first_blurred) > CHANGED * np.linalg.norm(first_blurred)
        worse = WORSE_IN_TIME if result.diagnostics.fit.temporal else WORSE
        return self._adaptive and bool(changed or residual > worse * first_residual + 0.005)
