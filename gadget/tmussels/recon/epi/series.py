"""Echo-planar frames of one slice, one after another: learn the ghost once, then follow its drift."""

from dataclasses import dataclass, replace

import numpy as np

from tmussels.errors import InputError
from tmussels.recon.core.canvas import Canvas, fast_length
from tmussels.recon.core.coils import VirtualCoils, virtual_coils
from tmussels.recon.core.encoding import Encoding
from tmussels.recon.core.fourier import power
from tmussels.recon.core.imaging import Imager
from tmussels.recon.core.noise import noise_variance
from tmussels.recon.core.schedule import Schedule
from tmussels.recon.core.stopwatch import Stopwatch
from tmussels.recon.core.threads import limit_blas
from tmussels.recon.epi import ghost as ghosts
from tmussels.recon.epi.ghost import Ghost, directions, line_pitch
from tmussels.recon.epi.learning import EpiCorrection, learn_train, segments
from tmussels.recon.frames import EchoTrain, Grid, Lines
from tmussels.recon.results import Delay, Findings, Result
from tmussels.settings import Settings, without_correction

EFFORT = 3  # unfolding lines takes more steps than filling in between spokes


@dataclass(frozen=True)
class _Lesson:
    correction: EpiCorrection
    imager: Imager
    estimate: Ghost  # from neighbouring lines. It is biased by the object, but its changes are not


class EpiSeries:
    def __init__(self, grid: Grid, settings: Settings) -> None:
        limit_blas()
        self._view, self._settings, self._schedule = Canvas.of(grid), settings, Schedule(settings.learn)
        self._calibration: Lines | None = None
        self._lesson: _Lesson | None = None
        self._baseline = EpiSeries(grid, without_correction(settings)) if settings.uncorrected else None

    def reconstruct(self, train: EchoTrain) -> Result:
        stopwatch, lines = Stopwatch(), self._own_units(train.lines)
        if train.calibration:
            self._calibration = self._own_units(train.calibration)
        lesson, due = self._lesson, self._schedule.next_frame()
        result = None
        if lesson and not due and len(lines.samples) == lesson.imager.coils.matrix.shape[1]:
            result = self._image(lines, self._followed(lines, lesson, stopwatch), lesson.imager, stopwatch)
        if not result or self._schedule.stale(result.image, result.findings.residual):
            with stopwatch("lowrank"):
                lesson = self._lesson = self._learn(lines, train)
            result = self._image(lines, lesson.correction, lesson.imager, stopwatch, learnt=True)
            self._schedule.learnt()
            self._schedule.stale(result.image, result.findings.residual)
        return replace(result, uncorrected=self._baseline.reconstruct(train).image) if self._baseline else result

    def _own_units(self, lines: Lines) -> Lines:
        return Lines(lines.samples, lines.kx / self._view.extent[1], lines.ky / self._view.extent[0])

    def _learn(self, lines: Lines, train: EchoTrain) -> _Lesson:
        calibration = self._calibration
        if calibration and len(calibration.samples) != len(lines.samples):
            calibration = None
        coils = virtual_coils(lines.samples[:, np.argsort(np.abs(lines.ky))[:32]], train.noise)
        lines = _through(coils, lines)
        outer = np.argsort(-np.abs(lines.ky))[:32]
        noise = noise_variance(lines.samples[:, outer], np.abs(lines.kx[outer, -1]) >= np.abs(lines.kx[outer, 0]))
        canvas = self._view.widened((self._height(lines, calibration), _width(lines, self._view)))
        coarse = Canvas((_coarse(canvas, 0), _coarse(canvas, 1)), canvas.extent)
        hint, maps = None, None
        if train.navigators and len(train.navigators.samples) == len(train.lines.samples):
            hint = ghosts.from_navigators(_through(coils, self._own_units(train.navigators)), canvas.extent[1])
        if calibration:
            maps = learn_train(_through(coils, calibration), hint, None, coarse, self._settings)[1]
        correction, maps = learn_train(lines, hint, maps, coarse, self._settings)
        return _Lesson(
            correction, Imager(self._view, canvas, coils, maps, noise), ghosts.from_neighbours(lines, canvas.extent[1])
        )

    def _height(self, lines: Lines, calibration: Lines | None) -> float:
        """The field of view along y that the most closely spaced lines encode."""
        central = replace(lines, ky=lines.ky[np.abs(lines.ky) <= 8])
        height = 1 / min(
            line_pitch(each) for each in (lines, central if len(central.ky) > 4 else lines, calibration or lines)
        )
        if height < 0.9 * self._view.extent[0]:
            raise InputError("this EPI scan skips lines, and has no calibration lines to unfold it with")
        return height - 1e-3

    def _followed(self, lines: Lines, lesson: _Lesson, stopwatch: Stopwatch) -> EpiCorrection:
        if not self._schedule.adaptive or lesson.correction.ghost == Ghost():
            return lesson.correction
        with stopwatch("track"):
            estimate = ghosts.from_neighbours(_through(lesson.imager.coils, lines), lesson.imager.canvas.extent[1])
        return replace(lesson.correction, ghost=lesson.correction.ghost + estimate.change_from(lesson.estimate))

    def _image(
        self, lines: Lines, correction: EpiCorrection, imager: Imager, stopwatch: Stopwatch, learnt: bool = False
    ) -> Result:
        ghost, signs = correction.ghost, directions(lines)
        with stopwatch("sense"):
            readouts = ghost.readouts(lines)
            encoding = Encoding(readouts.k, readouts.weights, imager.canvas, correction.phases(lines))
            image, residual = imager.solve(encoding, lines.samples, ghost.factors(lines), EFFORT)
        findings = Findings(
            ("align",) * (ghost != Ghost()) + ("lowrank",) * correction.low_rank,
            Delay(xx=ghost.delay),
            learnt,
            residual,
            angles=np.pi * segments(lines),
            shifts=np.outer(signs, [ghost.delay, 0]),
            phases=ghost.phase * signs,
            has_phase_maps=bool(correction.rest),
            timings=stopwatch.seconds,
            warnings=imager.coils.warnings,
        )
        return Result(
            image, correction.found.described(findings, segments(lines), self._view) if correction.found else findings
        )


def _through(coils: VirtualCoils, lines: Lines) -> Lines:
    return replace(lines, samples=coils(lines.samples))


def _width(lines: Lines, view: Canvas) -> float:
    """How far the object reaches along x, as far as the readout's oversampling shows it."""
    x, profiles = ghosts.projections(lines, max(1 / ghosts.spacing(lines), view.extent[1]))
    energy = power(profiles).sum((0, 1))
    inside = energy - energy.min() > 2e-3 * np.ptp(energy)
    return float(2 * np.abs(x[inside]).max(initial=0))


def _coarse(canvas: Canvas, axis: int) -> int:
    return min(fast_length(round(48 * max(canvas.extent[axis], 0.5) ** 0.5)), canvas.shape[axis])
