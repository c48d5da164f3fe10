"""Learn, follow, and learn again: the one loop for every kind of scan."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from tmussels.engine.acquired import Array, Frame, Grid
from tmussels.engine.errors.correction import Correction
from tmussels.engine.errors.response.account import with_moves
from tmussels.engine.errors.response.measured import measured_shifts
from tmussels.engine.history import History
from tmussels.engine.kinds.base import new_kind
from tmussels.engine.operators.canvas import Canvas
from tmussels.engine.results import Findings, Result
from tmussels.engine.stopwatch import Stopwatch
from tmussels.engine.verdict import verdict
from tmussels.settings import Settings
from tmussels.threads import limit_blas

WORSE = 1.3  # times the residual of the frame that was learnt from
WORSE_IN_TIME = 2.0  # where frames draw on their past, whose residual rises and falls with any movement
CHANGED = 0.3  # of its blurred magnitude


class Series:
    """The frames of one slice or volume and one echo, one after another."""

    def __init__(self, kind: str, grid: Grid, settings: Settings) -> None:
        limit_blas()
        self.kind, self._history = new_kind(kind, Canvas.of(grid), settings), History()
        self._adaptive = settings.learn == "auto"
        self._period = 1 if settings.learn == "each" else settings.learn if isinstance(settings.learn, int) else 0
        self._frames = 0
        self._taught = (0, 0)  # the channels and readouts that were last learnt from
        self._standard: tuple[Array, float] | None = None  # that frame's blurred image and residual
        plain = replace(settings, method="none", uncorrected=False)
        self._baseline = Series(kind, grid, plain) if settings.uncorrected else None

    def reconstruct(self, frame: Frame) -> Result:
        """For a frame that gives one image."""
        (result,) = self.images(frame)
        return result

    def images(self, frame: Frame) -> Iterator[Result]:
        """One result or, for a stack, one for each slice in order of position."""
        stopwatch, plain = Stopwatch(), self._baseline.images(frame) if self._baseline else None
        frame, told = self._told(frame)
        for result in self.kind.images(frame, self._estimate(frame, stopwatch), stopwatch):
            if self.kind.one_image and self._stale(result):
                (result,) = self.kind.images(frame, self._start_over(self.kind.guide(frame), stopwatch), stopwatch)
                self._stale(result)
            findings = told(result.findings)
            doubts = verdict(findings, frame, self.kind.settings)
            findings = replace(findings, warnings=(*self.kind.imager.coils.warnings, *findings.warnings, *doubts))
            yield Result(result.image, findings, next(plain).image if plain else None)

    def correction(self, frame: Frame) -> Correction:
        """The errors alone, of a frame that gives one image."""
        frame, told = self._told(frame)
        found = self._estimate(frame, Stopwatch())
        return replace(found, findings=told(found.findings))

    def _told(self, frame: Frame) -> tuple[Frame, Callable[[Findings], Findings]]:
        """The frame where a measured response puts it, and how that adds to the findings."""
        if not frame.girf or self.kind.settings.method == "none":
            return frame, lambda findings: replace(findings, dwell=frame.dwell)
        view, n_axes = self.kind.view, frame.k.shape[-1]
        k, directions = view.own_units(frame.k), np.eye(3) if frame.directions is None else frame.directions
        moves = measured_shifts(k.reshape(-1, *k.shape[-2:]), frame.dwell, frame.girf, directions[:n_axes]).reshape(
            k.shape
        )
        moved = replace(frame, k=(k + moves) * np.array(view.extent[::-1], np.float32))
        return moved, lambda findings: with_moves(replace(findings, dwell=frame.dwell), "girf", view, k, moves)

    def _estimate(self, frame: Frame, stopwatch: Stopwatch) -> Correction:
        """Carry the last frame's errors forward or, where the setting or the data call for it, learn anew."""
        guide = self.kind.guide(frame)
        size = self.kind.pool_size(guide)
        pool, due = self._history.add(guide, size), self._period and self._frames % self._period == 0
        self._frames += 1
        channels, readouts = self._taught
        # A short first frame had few readouts to learn from, so it learns again whenever they have doubled.
        outgrown = readouts < size / 1.5 and len(pool.k) >= min(2 * readouts, size)
        if due or outgrown or len(pool.samples) != channels:
            return self._learn(pool, len(guide.k), stopwatch) or self._start_over(guide, stopwatch)
        with stopwatch("track"):
            followed = self.kind.follow(pool, len(guide.k))
        return followed or self._start_over(guide, stopwatch)

    def _learn(self, pool: Frame, own: int, stopwatch: Stopwatch) -> Correction | None:
        self._taught, self._standard = (len(pool.samples), len(pool.k)), None
        found = self.kind.learn(pool, own, stopwatch)
        return found and replace(found, findings=replace(found.findings, learnt=True))

    def _start_over(self, guide: Frame, stopwatch: Stopwatch) -> Correction:
        """Something has moved, so earlier readouts would mislead."""
        self._history = History()
        found = self._learn(self._history.add(guide, self.kind.pool_size(guide)), len(guide.k), stopwatch)
        assert found, "nothing was borrowed"
        return found

    def _stale(self, result: Result) -> bool:
        """Whether an image shows that what was learnt has stopped fitting. The first one sets the standard.

        Maps that were learnt from little signal fit no worse when it returns, so the picture is compared too.
        """
        blurred, residual = np.abs(result.image), result.findings.residual
        for axis, count in enumerate(blurred.shape):
            blurred = np.add.reduceat(blurred, np.arange(0, count, max(count // 12, 1)), axis, float)
        self._standard = first_blurred, first_residual = self._standard or (blurred, residual)
        changed = np.linalg.norm(blurred - first_blurred) > CHANGED * np.linalg.norm(first_blurred)
        worse = WORSE_IN_TIME if result.findings.temporal else WORSE
        return self._adaptive and bool(changed or residual > worse * first_residual + 0.005)
