"""Echo trains: the ghost is learnt once, and its drift is followed."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tmussels.engine import verdict
from tmussels.engine.acquired import EchoTrain, Frame
from tmussels.engine.errors.correction import Correction
from tmussels.engine.errors.ghosts import nyquist
from tmussels.engine.errors.ghosts.nyquist import Ghost, line_pitch
from tmussels.engine.errors.ghosts.search import LineErrors, learn_train, segments
from tmussels.engine.errors.segmented.grouping import shots_of_lines
from tmussels.engine.errors.segmented.interleaves import shots_of_trains
from tmussels.engine.errors.segmented.shots import Shots
from tmussels.engine.imaging.espirit import CoilMaps
from tmussels.engine.imaging.imager import Imager
from tmussels.engine.imaging.noise import noise_variance
from tmussels.engine.imaging.partial_fourier import restored
from tmussels.engine.kinds.base import Kind
from tmussels.engine.operators.canvas import Canvas, fast_length
from tmussels.engine.operators.coils import VirtualCoils, virtual_coils
from tmussels.engine.operators.fourier import power
from tmussels.engine.results import Findings, Result
from tmussels.engine.stopwatch import Stopwatch
from tmussels.exceptions import InputError


class Epi(Kind[EchoTrain]):
    effort = 3  # unfolding lines takes more steps than filling in between spokes
    _calibration: EchoTrain | None = None
    _had_shots = False  # the last frame that was followed
    _doubts: tuple[str, ...] | None = None  # about the coil maps; None until there are any

    def guide(self, frame: EchoTrain) -> Frame:
        self._calibration, self._navigators = frame.calibration or self._calibration, frame.navigators
        return super().guide(frame)

    def learn(self, pool: Frame, own: int, stopwatch: Stopwatch) -> Correction:
        if kept := self._with_earlier_maps(pool, stopwatch):
            return kept
        with stopwatch("align"):
            coils = virtual_coils(pool.samples[:, np.argsort(np.abs(pool.k[:, 0, 1]))[:32]], pool.noise)
            coils = self.shared.slice.coils(pool, coils)
            lines, calibration = EchoTrain(coils(pool.samples), pool.k), self._reference(self._calibration, coils)
            outer = np.argsort(-np.abs(lines.ky))[:32]
            noise = noise_variance(lines.samples[:, outer], np.abs(lines.kx[outer, -1]) >= np.abs(lines.kx[outer, 0]))
            canvas = self.view.widened((self._height(lines, calibration), _width(lines, self.view)))
            coarse = Canvas((_coarse(canvas, 0), _coarse(canvas, 1)), canvas.extent)
            navigators = self._reference(self._navigators, coils)
            hint = nyquist.from_navigators(navigators, canvas.extent[1]) if navigators else None
            held = learn_train(calibration, hint, None, coarse, self.settings)[1] if calibration else None
            self._errors, maps = learn_train(lines, hint, held, coarse, self.settings)
            # This estimate is biased by the object, but its changes are not.
            self._rough = nyquist.from_neighbours(lines, canvas.extent[1])
        self.imager = Imager(self.view, canvas, coils, maps, noise)
        found = self._correction(self._errors, lines)
        with stopwatch("align"):
            # The shots' phases mislead the fit of the ghost, but not the navigators.
            ghosts = [hint, self._errors.ghost] if hint else [self._errors.ghost, Ghost()]
            shots, doubts = self._with_shots(replace(lines, shots=pool.shots), found, ghosts, held)
        self._doubts = () if held else doubts
        if shots:
            found, self.imager = shots.correction, replace(self.imager, maps=shots.maps)
            self._errors = LineErrors(Ghost(found.findings.delay.xx, _ghost_phase(found, lines)))
        self.imager = self.shared.slice.referenced(pool, self.imager)
        return _warned(found, doubts)

    def follow(self, pool: Frame, own: int) -> Correction:
        lines, errors = EchoTrain(self.imager.coils(pool.samples), pool.k), self._errors
        if self.settings.learn == "auto" and errors.ghost != Ghost() and shots_of_lines(pool) is None:
            drift = nyquist.from_neighbours(lines, self.imager.canvas.extent[1]).change_from(self._rough)
            errors = replace(errors, ghost=errors.ghost + drift)
        found = self._correction(errors, lines)
        shots, doubts = self._with_shots(replace(lines, shots=pool.shots), found, [errors.ghost], self.imager.maps)
        self._had_shots = bool(shots)
        return _warned(shots.correction if shots else found, self._doubts or doubts)

    def images(self, frame: EchoTrain, correction: Correction, stopwatch: Stopwatch) -> Iterator[Result]:
        for result in super().images(frame, correction, stopwatch):
            yield replace(result, image=restored(result.image, float(frame.ky.min()), float(frame.ky.max())))

    def doubt(self, frame: EchoTrain, findings: Findings) -> str | None:
        return super().doubt(frame, findings) or verdict.only_noise(findings.fit)

    def _cause(self, frame: EchoTrain) -> str:
        return verdict.LINES

    def _with_earlier_maps(self, pool: Frame, stopwatch: Stopwatch) -> Correction | None:
        """Diffusion weighting changes the picture, but its shots cannot give maps as good as the earlier ones."""
        if self._doubts != () or self._calibration or self.settings.learn == "each" or shots_of_lines(pool) is None:
            return None
        if len(pool.samples) != self.imager.coils.matrix.shape[1]:
            return None
        with stopwatch("track"):
            found = self.follow(pool, len(pool.k))
        return found if self._had_shots and not found.findings.warnings else None

    def _with_shots(
        self, lines: EchoTrain, rival: Correction, ghosts: list[Ghost], held: CoilMaps | None
    ) -> tuple[Shots | None, tuple[str, ...]]:
        """The shots' phases are new in every frame."""
        shots = shots_of_lines(lines)
        wanted = self.settings.method in ("auto", "lowrank") and len(lines.samples) > 1 and lines.samples.any()
        if shots is None or not wanted:
            return None, ()
        return shots_of_trains(lines, shots, rival, ghosts, held, self.imager, self.settings)

    def _correction(self, errors: LineErrors, lines: EchoTrain) -> Correction:
        correction = errors.correction(lines)
        if not errors.found:
            return correction
        return replace(correction, findings=errors.found.described(correction.findings, segments(lines), self.view))

    def _reference(self, lines: EchoTrain | None, coils: VirtualCoils) -> EchoTrain | None:
        """Calibration lines or navigators through the coils, unless they have other channels."""
        if not lines or len(lines.samples) != coils.matrix.shape[1]:
            return None
        return EchoTrain(coils(lines.samples), self.view.own_units(lines.k))

    def _height(self, lines: EchoTrain, calibration: EchoTrain | None) -> float:
        """The field of view along y that the most closely spaced lines encode."""
        central = replace(lines, k=lines.k[np.abs(lines.ky) <= 8])
        height = 1 / min(map(line_pitch, (lines, central if len(central.k) > 4 else lines, calibration or lines)))
        if height < 0.9 * self.view.extent[0]:
            raise InputError("this EPI scan skips lines, and has no calibration lines to unfold it with")
        return height - 1e-3


def _warned(correction: Correction, warnings: tuple[str, ...]) -> Correction:
    return replace(correction, findings=replace(correction.findings, warnings=warnings))


def _ghost_phase(correction: Correction, lines: EchoTrain) -> float:
    return -float(np.angle(correction.factors[0, 0])) * int(nyquist.directions(lines)[0])


def _width(lines: EchoTrain, view: Canvas) -> float:
    """How far the object reaches along x, as far as the readout's oversampling shows it."""
    x, profiles = nyquist.projections(lines, max(1 / nyquist.spacing(lines), view.extent[1]))
    energy = power(profiles).sum((0, 1))
    inside = energy - energy.min() > 2e-3 * np.ptp(energy)
    return float(2 * np.abs(x[inside]).max(initial=0))


def _coarse(canvas: Canvas, axis: int) -> int:
    return min(fast_length(round(48 * max(canvas.extent[axis], 0.5) ** 0.5)), canvas.shape[axis])
