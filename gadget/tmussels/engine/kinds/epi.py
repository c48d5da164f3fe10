"""Echo trains: the ghost is learnt once, and its drift is followed."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tmussels.engine import quality as verdict
from tmussels.engine.algorithms.coil_compression import VirtualCoils, virtual_coils
from tmussels.engine.algorithms.espirit import CoilMaps
from tmussels.engine.algorithms.noise import noise_variance
from tmussels.engine.calibration import Calibration
from tmussels.engine.data import EpiData, KData
from tmussels.engine.estimators.epi_ghost import nyquist
from tmussels.engine.estimators.epi_ghost.nyquist import Ghost, line_pitch
from tmussels.engine.estimators.epi_ghost.search import LineErrors, learn_train, segments
from tmussels.engine.estimators.shot_phase.grouping import shots_of_lines
from tmussels.engine.estimators.shot_phase.interleaves import shots_of_trains
from tmussels.engine.estimators.shot_phase.search import Shots
from tmussels.engine.imaging.partial_fourier import restored
from tmussels.engine.imaging.sense_model import SenseModel
from tmussels.engine.kinds.base import Kind
from tmussels.engine.operators.fourier import power
from tmussels.engine.operators.grid import Grid, fast_length
from tmussels.engine.results import Diagnostics, Result
from tmussels.engine.stopwatch import Stopwatch
from tmussels.exceptions import InputError


class Epi(Kind[EpiData]):
    effort = 3  # unfolding lines takes more steps than filling in between spokes
    _calibration: EpiData | None = None
    _had_shots = False  # the last frame that was followed
    _doubts: tuple[str, ...] | None = None  # about the coil maps; None until there are any

    def guide(self, frame: EpiData) -> KData:
        self._calibration, self._navigators = frame.calibration or self._calibration, frame.navigators
        return super().guide(frame)

    def learn(self, pool: KData, own: int, stopwatch: Stopwatch) -> Calibration:
        if kept := self._with_earlier_maps(pool, stopwatch):
            return kept
        with stopwatch("align"):
            coils = virtual_coils(pool.samples[:, np.argsort(np.abs(pool.k[:, 0, 1]))[:32]], pool.noise)
            coils = self.shared.slice.coils(pool, coils)
            lines, calibration = EpiData(coils(pool.samples), pool.k), self._reference(self._calibration, coils)
            outer = np.argsort(-np.abs(lines.ky))[:32]
            noise = noise_variance(lines.samples[:, outer], np.abs(lines.kx[outer, -1]) >= np.abs(lines.kx[outer, 0]))
            grid = self.fov.widened((self._height(lines, calibration), _width(lines, self.fov)))
            coarse = Grid((_coarse(grid, 0), _coarse(grid, 1)), grid.extent)
            navigators = self._reference(self._navigators, coils)
            hint = nyquist.from_navigators(navigators, grid.extent[1]) if navigators else None
            held = learn_train(calibration, hint, None, coarse, self.settings)[1] if calibration else None
            self._errors, maps = learn_train(lines, hint, held, coarse, self.settings)
            # This estimate is biased by the object, but its changes are not.
            self._rough = nyquist.from_neighbours(lines, grid.extent[1])
        self.imager = SenseModel(self.fov, grid, coils, maps, noise)
        found = self._correction(self._errors, lines)
        with stopwatch("align"):
            # The shots' phases mislead the fit of the ghost, but not the navigators.
            ghosts = [hint, self._errors.ghost] if hint else [self._errors.ghost, Ghost()]
            shots, doubts = self._with_shots(replace(lines, shots=pool.shots), found, ghosts, held)
        self._doubts = () if held else doubts
        if shots:
            found, self.imager = shots.correction, replace(self.imager, maps=shots.maps)
            self._errors = LineErrors(Ghost(found.diagnostics.delay.xx, _ghost_phase(found, lines)))
        self.imager = self.shared.slice.referenced(pool, self.imager)
        return _warned(found, doubts)

    def follow(self, pool: KData, own: int) -> Calibration:
        lines, errors = EpiData(self.imager.coils(pool.samples), pool.k), self._errors
        if self.settings.learn == "auto" and errors.ghost != Ghost() and shots_of_lines(pool) is None:
            drift = nyquist.from_neighbours(lines, self.imager.grid.extent[1]).change_from(self._rough)
            errors = replace(errors, ghost=errors.ghost + drift)
        found = self._correction(errors, lines)
        shots, doubts = self._with_shots(replace(lines, shots=pool.shots), found, [errors.ghost], self.imager.maps)
        self._had_shots = bool(shots)
        return _warned(shots.correction if shots else found, self._doubts or doubts)

    def images(self, frame: EpiData, correction: Calibration, stopwatch: Stopwatch) -> Iterator[Result]:
        for result in super().images(frame, correction, stopwatch):
            yield replace(result, image=restored(result.image, float(frame.ky.min()), float(frame.ky.max())))

    def doubt(self, frame: EpiData, diagnostics: Diagnostics) -> str | None:
        return super().doubt(frame, diagnostics) or verdict.only_noise(diagnostics.fit)

    def _cause(self, frame: EpiData) -> str:
        return verdict.LINES

    def _with_earlier_maps(self, pool: KData, stopwatch: Stopwatch) -> Calibration | None:
        """Diffusion weighting changes the picture, but its shots cannot give maps as good as the earlier ones."""
        if self._doubts != () or self._calibration or self.settings.learn == "each" or shots_of_lines(pool) is None:
            return None
        if len(pool.samples) != self.imager.coils.matrix.shape[1]:
            return None
        with stopwatch("track"):
            found = self.follow(pool, len(pool.k))
        return found if self._had_shots and not found.diagnostics.warnings else None

    def _with_shots(
        self, lines: EpiData, rival: Calibration, ghosts: list[Ghost], held: CoilMaps | None
    ) -> tuple[Shots | None, tuple[str, ...]]:
        """The shots' phases are new in every frame."""
        shots = shots_of_lines(lines)
        wanted = self.settings.method in ("auto", "lowrank") and len(lines.samples) > 1 and lines.samples.any()
        if shots is None or not wanted:
            return None, ()
        return shots_of_trains(lines, shots, rival, ghosts, held, self.imager, self.settings)

    def _correction(self, errors: LineErrors, lines: EpiData) -> Calibration:
        correction = errors.correction(lines)
        if not errors.found:
            return correction
        return replace(
            correction, diagnostics=errors.found.described(correction.diagnostics, segments(lines), self.fov)
        )

    def _reference(self, lines: EpiData | None, coils: VirtualCoils) -> EpiData | None:
        """Calibration lines or navigators through the coils, unless they have other channels."""
        if not lines or len(lines.samples) != coils.matrix.shape[1]:
            return None
        return EpiData(coils(lines.samples), self.fov.own_units(lines.k))

    def _height(self, lines: EpiData, calibration: EpiData | None) -> float:
        """The field of view along y that the most closely spaced lines encode."""
        central = replace(lines, k=lines.k[np.abs(lines.ky) <= 8])
        height = 1 / min(map(line_pitch, (lines, central if len(central.k) > 4 else lines, calibration or lines)))
        if height < 0.9 * self.fov.extent[0]:
            raise InputError("this EPI scan skips lines, and has no calibration lines to unfold it with")
        return height - 1e-3


def _warned(correction: Calibration, warnings: tuple[str, ...]) -> Calibration:
    return replace(correction, diagnostics=replace(correction.diagnostics, warnings=warnings))


def _ghost_phase(correction: Calibration, lines: EpiData) -> float:
    return -float(np.angle(correction.factors[0, 0])) * int(nyquist.directions(lines)[0])


def _width(lines: EpiData, fov: Grid) -> float:
    """How far the object reaches along x, as far as the readout's oversampling shows it."""
    x, profiles = nyquist.projections(lines, max(1 / nyquist.spacing(lines), fov.extent[1]))
    energy = power(profiles).sum((0, 1))
    inside = energy - energy.min() > 2e-3 * np.ptp(energy)
    return float(2 * np.abs(x[inside]).max(initial=0))


def _coarse(grid: Grid, axis: int) -> int:
    return min(fast_length(round(48 * max(grid.extent[axis], 0.5) ** 0.5)), grid.shape[axis])
