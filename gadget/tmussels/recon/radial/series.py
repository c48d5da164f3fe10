"""Radial frames of one slice and echo, one after another."""

from dataclasses import replace

from tmussels.recon.core.canvas import Canvas
from tmussels.recon.core.imaging import Imager
from tmussels.recon.core.stopwatch import Stopwatch
from tmussels.recon.core.threads import limit_blas
from tmussels.recon.frames import Array, Grid, Spokes
from tmussels.recon.radial.tracker import Knowledge, Lesson, Tracker
from tmussels.recon.results import Result
from tmussels.settings import Settings, without_correction


class RadialSeries:
    def __init__(self, grid: Grid, settings: Settings) -> None:
        limit_blas()
        self._view = Canvas.of(grid)
        self._tracker = Tracker(self._view, settings)
        self._imager: tuple[Lesson, Imager] | None = None
        self._baseline = RadialSeries(grid, without_correction(settings)) if settings.uncorrected else None

    def reconstruct(self, frame: Spokes) -> Result:
        stopwatch = Stopwatch()
        known = self._tracker.follow(frame, stopwatch)
        image, residual = self._image(frame, known, stopwatch)
        if self._tracker.stale(image, residual):
            known = self._tracker.start_over(frame, stopwatch)
            image, residual = self._image(frame, known, stopwatch)
            self._tracker.stale(image, residual)
        uncorrected = None
        if self._baseline:
            with stopwatch("uncorrected"):
                uncorrected = self._baseline.reconstruct(frame).image
        findings = known.findings(self._view)
        return Result(image, replace(findings, residual=residual, timings=stopwatch.seconds), uncorrected)

    def _image(self, frame: Spokes, known: Knowledge, stopwatch: Stopwatch) -> tuple[Array, float]:
        with stopwatch("sense"):
            lesson = known.lesson
            if not self._imager or self._imager[0] is not lesson:
                canvas = self._view.widened(lesson.survey.sides)
                self._imager = lesson, Imager(self._view, canvas, lesson.coils, lesson.maps, lesson.survey.noise)
            imager = self._imager[1]
            return imager.solve(known.encoding(imager.canvas), frame.samples, known.correction.factors)
