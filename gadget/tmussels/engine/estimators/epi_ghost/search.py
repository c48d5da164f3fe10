"""Fit an echo train's ghost and coil maps. Forward and backward lines are the low-rank correction's segments."""

from dataclasses import dataclass, replace

import numpy as np

from tmussels.engine.algorithms.espirit import CoilMaps, estimate_maps
from tmussels.engine.calibration import Calibration
from tmussels.engine.data import Array, EpiData, KData
from tmussels.engine.estimators.epi_ghost import nyquist
from tmussels.engine.estimators.epi_ghost.nyquist import Ghost, directions
from tmussels.engine.estimators.epi_ghost.polynomial import N_LINEAR, POWERS, ColumnFit
from tmussels.engine.estimators.mussels.lowrank import LowRank, segment_phases
from tmussels.engine.estimators.significance import Candidate, accept, enough_folds, held_out_errors
from tmussels.engine.operators.encoding import Encoding, WeightedData
from tmussels.engine.operators.fourier import phasor, power
from tmussels.engine.operators.grid import Grid
from tmussels.engine.operators.phase_maps import PhaseMaps
from tmussels.engine.results import Diagnostics
from tmussels.settings import Settings

PASSES = 4  # of the low-rank solve, at most
MOST_COILS = 6  # the strongest virtual coils, on which the ghost is fitted
N_FOLDS = 7  # one line in so many is held out at a time; an odd number takes lines of both directions
LEAST_GAIN = 0.1  # of the held-out error, which a low-rank pass must remove to be kept


@dataclass(frozen=True)
class GhostModel:
    """What is fitted beyond the ghost's delay and constant phase."""

    has_polynomial: bool  # a phase of up to third order in x and y
    mussels_rounds: int  # of reweighting in each low-rank solve; 0 for no such solve


@dataclass(frozen=True)
class LineErrors:
    """All that differs between forward and backward lines."""

    ghost: Ghost
    phase_maps: PhaseMaps | None = None  # of the two directions, beyond the ghost's delay and constant phase
    solve: LowRank | None = None  # the last low-rank solve, for the report
    is_low_rank: bool = False  # whether that solve shaped the phase maps

    def calibration(self, kdata: KData) -> Calibration:
        calibration = self.ghost.calibration(kdata)
        if not self.phase_maps:
            return calibration
        index = segments(EpiData(kdata.samples, kdata.k))
        phase_maps = PhaseMaps.of_segments(index, self.phase_maps.maps, self.phase_maps.grid)
        return replace(calibration, phase_maps=phase_maps)

    def describe(self, kdata: KData, diagnostics: Diagnostics, fov: Grid) -> Diagnostics:
        diagnostics = replace(self.ghost.describe(kdata, diagnostics), has_phase_maps=bool(self.phase_maps))
        if self.is_low_rank:
            diagnostics = replace(diagnostics, applied=(*diagnostics.applied, "lowrank"))
        if self.solve:
            diagnostics = self.solve.described(diagnostics, segments(EpiData(kdata.samples, kdata.k)), fov)
        return diagnostics


def segments(lines: EpiData) -> Array:
    """0 for forward lines and 1 for backward ones, [line]."""
    return (directions(lines) < 0).astype(int)


def fit_line_errors(
    lines: EpiData,
    navigator_ghost: Ghost | None,
    maps: CoilMaps | None,
    coarse: Grid,
    model: GhostModel | None,
    settings: Settings,
) -> tuple[LineErrors, CoilMaps]:
    """The errors and the coil maps. `maps` come from calibration lines; without those, the lines give their own."""
    errors = LineErrors(Ghost())
    if model and _can_show_ghost(lines):
        strongest = replace(lines, samples=lines.samples[:MOST_COILS])
        strongest_maps = maps.strongest(MOST_COILS) if maps else None
        errors = _fit_polynomial(strongest, navigator_ghost, strongest_maps, coarse, model.has_polynomial)
        if len(strongest.samples) > 1 and model.mussels_rounds:
            errors = _fit_low_rank(strongest, errors, strongest_maps, coarse, model.mussels_rounds, settings)
    return errors, maps or _own_maps(lines, errors, coarse)


def _can_show_ghost(lines: EpiData) -> bool:
    """Whether the middle of k-space is crossed both ways, and stands out from the noise."""
    radius = np.hypot(lines.kx, lines.ky[:, None])
    sample_power = power(lines.samples[0])
    middle_power = sample_power[radius <= radius.min() + 6].mean()
    outer_power = sample_power[radius >= np.median(radius)].mean()
    central_lines = np.argsort(np.abs(lines.ky))[:8]
    runs_both_ways = np.ptp(directions(lines)[central_lines]) > 0
    return bool(middle_power > 2 * outer_power and runs_both_ways)


def _own_maps(lines: EpiData, errors: LineErrors, coarse: Grid, rough: bool = False) -> CoilMaps:
    calibration = errors.calibration(lines)
    return estimate_maps(calibration.corrected(lines.samples), coarse, calibration.phase_maps, rough)


def _fit_polynomial(
    lines: EpiData, navigator_ghost: Ghost | None, maps: CoilMaps | None, coarse: Grid, two_dimensional: bool
) -> LineErrors:
    """The ghost from the best of a few starts, and then a polynomial in x and y if that is significant."""
    grid = coarse.coarsened(2 / 3)
    has_coils = len(lines.samples) > 1
    sense_maps = maps.on(grid) if maps and has_coils else None
    rough = nyquist.from_neighbours(lines, coarse.extent[1])
    starts = [rough]
    if navigator_ghost:
        starts.append(navigator_ghost)
    if sense_maps is not None:
        starts.append(rough.twin)
    problems = (ColumnFit(lines, start, grid, sense_maps) for start in starts)
    problem = min(problems, key=lambda each: each.cost(np.zeros(1)))
    ghost = problem.ghost(problem.fit(N_LINEAR, n_steps=6))
    if sense_maps is None:
        ghost = _choose_twin(lines, ghost, navigator_ghost, maps, coarse)

    if two_dimensional and has_coils:  # one coil cannot separate a ghost from the object that it overlaps
        problem = ColumnFit(lines, ghost, grid, sense_maps)
        coefficients = problem.fit(len(POWERS), n_steps=10)
        if accept(problem.candidate(coefficients)):
            forward = phasor(np.tensordot(coefficients[N_LINEAR:], problem.basis[N_LINEAR:], 1))
            phase_maps = PhaseMaps.of_segments(segments(lines), np.array([forward, forward.conj()]), grid)
            return LineErrors(problem.ghost(coefficients), phase_maps)
    return LineErrors(ghost)


def _choose_twin(
    lines: EpiData, ghost: Ghost, navigator_ghost: Ghost | None, maps: CoilMaps | None, coarse: Grid
) -> Ghost:
    """The lines alone cannot tell a ghost from its twin. Navigators or calibration decide, or else the image's edge."""
    ghost = ghost.with_smallest_phase()
    if navigator_ghost:
        agrees = np.cos(2 * (ghost.phase - navigator_ghost.phase)) >= 0
        return ghost if agrees else ghost.twin
    rows = _row_energies(ghost.calibration(lines).corrected(lines.samples), coarse)
    middle_row = len(rows) // 2
    if maps:
        expected = power(maps.blurred).sum((0, 2))
        agrees = rows @ expected >= np.roll(rows, middle_row) @ expected
        return ghost if agrees else ghost.twin
    # An object seldom fills the edge and leaves the middle empty. A large phase needs plainer proof.
    edge = rows[0] + 0.1 * rows.mean()
    middle = rows[middle_row] + 0.1 * rows.mean()
    margin = np.exp(0.3 + abs(ghost.twin.phase) - abs(ghost.phase))
    return ghost.twin if edge > middle * margin else ghost


def _row_energies(data: WeightedData, coarse: Grid) -> Array:
    """The energy [y] in each row of the gridded coil images."""
    inner = data.inner(coarse, 0.9)
    coil_images = Encoding(inner.k, inner.weights, coarse).adjoint(inner.samples)
    return power(coil_images).sum((0, 2))


def _fit_low_rank(
    lines: EpiData, errors: LineErrors, maps: CoilMaps | None, coarse: Grid, rounds: int, settings: Settings
) -> LineErrors:
    """Repeat the low-rank solve while it predicts held-out lines better. The scan's own maps improve with it."""
    grid = coarse.coarsened(2 / 3)
    for _ in range(PASSES):
        current_maps = maps or _own_maps(lines, errors, coarse, rough=True)
        trial = _low_rank_pass(lines, errors, current_maps, grid, rounds, settings)
        before = _held_out_errors(lines, errors, current_maps.on(grid), grid)
        after = _held_out_errors(lines, trial, current_maps.on(grid), grid)
        if not accept(Candidate.of_errors(before, after, LEAST_GAIN)):
            return replace(errors, solve=errors.solve or trial.solve)
        errors = trial
    return errors


def _low_rank_pass(
    lines: EpiData, errors: LineErrors, maps: CoilMaps, grid: Grid, rounds: int, settings: Settings
) -> LineErrors:
    """One low-rank solve. The phases' linear part goes into the ghost, whose delay also follows the ramps."""
    calibration = errors.calibration(lines)
    data = calibration.corrected(lines.samples)
    no_phase = np.ones((2, *grid.shape), np.complex64)
    start = calibration.phase_maps or PhaseMaps.of_segments(segments(lines), no_phase, grid)
    solve = segment_phases(data, maps.on(grid), start, settings.filter, settings.penalty, rounds)
    step = nyquist.spacing(lines)
    linear = nyquist.from_phases(solve.phases, maps.brightness(grid), step)
    nonlinear = replace(solve.phases, maps=solve.phases.maps * nyquist.as_phases(linear, grid, step).conj())
    return LineErrors(errors.ghost + linear, nonlinear, replace(solve, phases=nonlinear), is_low_rank=True)


def _held_out_errors(lines: EpiData, errors: LineErrors, maps: Array, grid: Grid) -> Array:
    """The errors [block] of lines that the image does not see."""
    calibration = errors.calibration(lines)
    data = calibration.corrected(lines.samples)
    folds = enough_folds(lines.k, grid, N_FOLDS)
    return np.concatenate([held_out_errors(data, fold, maps, grid, calibration.phase_maps) for fold in folds])
