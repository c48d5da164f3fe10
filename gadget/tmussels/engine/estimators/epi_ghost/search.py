"""Learn an echo train's ghost and coil maps. Forward and backward lines are the low-rank correction's segments."""

from dataclasses import dataclass, replace

import numpy as np

from tmussels.engine.algorithms.espirit import CoilMaps, estimate_maps
from tmussels.engine.algorithms.sense import sense
from tmussels.engine.calibration import Calibration
from tmussels.engine.data import Array, EpiData, KData
from tmussels.engine.estimators.epi_ghost import nyquist
from tmussels.engine.estimators.epi_ghost.nyquist import Ghost, directions
from tmussels.engine.estimators.epi_ghost.polynomial import N_LINEAR, POWERS, Columns
from tmussels.engine.estimators.mussels.lowrank import LowRank, segment_phases
from tmussels.engine.estimators.significance import lowers_error
from tmussels.engine.operators.encoding import Encoding, WeightedData
from tmussels.engine.operators.fourier import phasor, power
from tmussels.engine.operators.grid import Grid
from tmussels.engine.operators.phase_maps import PhaseMaps
from tmussels.engine.results import Diagnostics
from tmussels.settings import Settings

PASSES = 4  # of the low-rank solve, at most
MOST_COILS = 6
LEAST_EVIDENCE = 50  # for phases beyond the one-dimensional ghost, in variances of noise
LEAST_GAIN = 0.1  # of the SENSE misfit, which a low-rank pass must remove to be kept


@dataclass(frozen=True)
class GhostModel:
    """What is fitted beyond the ghost's delay and constant phase."""

    has_polynomial: bool  # a phase of up to third order in x and y
    mussels_rounds: int  # of reweighting in each low-rank solve; 0 for no such solve


@dataclass(frozen=True)
class LineErrors:
    ghost: Ghost
    rest: PhaseMaps | None = None  # what forward and backward lines see beyond the ghost's delay and constant phase
    found: LowRank | None = None  # by the last low-rank solve, for the report
    low_rank: bool = False  # whether that shaped `rest`

    def calibration(self, kdata: KData) -> Calibration:
        calibration = self.ghost.calibration(kdata)
        if not self.rest:
            return calibration
        index = segments(EpiData(kdata.samples, kdata.k))
        return replace(calibration, phase_maps=PhaseMaps.of_segments(index, self.rest.maps, self.rest.grid))

    def describe(self, kdata: KData, diagnostics: Diagnostics, fov: Grid) -> Diagnostics:
        diagnostics = replace(self.ghost.describe(kdata, diagnostics), has_phase_maps=bool(self.rest))
        if self.low_rank:
            diagnostics = replace(diagnostics, applied=(*diagnostics.applied, "lowrank"))
        if self.found:
            diagnostics = self.found.described(diagnostics, segments(EpiData(kdata.samples, kdata.k)), fov)
        return diagnostics


def segments(lines: EpiData) -> Array:
    """0 for forward lines and 1 for backward ones, [line]."""
    return (directions(lines) < 0).astype(int)


def learn_train(
    lines: EpiData,
    hint: Ghost | None,
    maps: CoilMaps | None,
    coarse: Grid,
    model: GhostModel | None,
    settings: Settings,
) -> tuple[LineErrors, CoilMaps]:
    """`hint` comes from navigators and `maps` from calibration lines. Without those, the lines give their own."""
    errors = LineErrors(Ghost())
    if model and _shows_a_ghost(lines):
        few, few_maps = replace(lines, samples=lines.samples[:MOST_COILS]), maps and maps.strongest(MOST_COILS)
        errors = _fitted(few, hint, few_maps, coarse, two_dimensional=model.has_polynomial)
        if len(few.samples) > 1 and model.mussels_rounds:
            errors = _low_rank(few, errors, few_maps, coarse, model.mussels_rounds, settings)
    return errors, maps or _own_maps(lines, errors, coarse)


def _shows_a_ghost(lines: EpiData) -> bool:
    """Whether the middle of k-space is crossed both ways, and stands out from the noise."""
    radius, strength = np.hypot(lines.kx, lines.ky[:, None]), power(lines.samples[0])
    middle, rim = strength[radius <= radius.min() + 6].mean(), strength[radius >= np.median(radius)].mean()
    return bool(middle > 2 * rim and np.ptp(directions(lines)[np.argsort(np.abs(lines.ky))[:8]]))


def _own_maps(lines: EpiData, errors: LineErrors, coarse: Grid, rough: bool = False) -> CoilMaps:
    known = errors.calibration(lines)
    return estimate_maps(known.corrected(lines.samples), coarse, known.phase_maps, rough)


def _fitted(
    lines: EpiData, hint: Ghost | None, maps: CoilMaps | None, coarse: Grid, two_dimensional: bool
) -> LineErrors:
    """The ghost from the best of a few starts, and then a polynomial in x and y if the data ask for one."""
    grid = coarse.coarsened(2 / 3)
    unfolding = maps.on(grid) if maps and len(lines.samples) > 1 else None
    rough = nyquist.from_neighbours(lines, coarse.extent[1])
    starts = [rough, Ghost(), *([hint] if hint else []), *([rough.twin] if unfolding is not None else [])]
    columns = min((Columns(lines, start, grid, unfolding) for start in starts), key=lambda each: each.cost(np.zeros(1)))
    ghost = columns.ghost(columns.fit(N_LINEAR, 6)[0])
    if unfolding is None:
        ghost = _true_twin(lines, ghost, hint, maps, coarse)
    if two_dimensional and len(lines.samples) > 1:  # one coil cannot part a ghost from the object that it overlaps
        columns = Columns(lines, ghost, grid, unfolding)
        terms, evidence = columns.fit(len(POWERS), 10)
        if evidence > LEAST_EVIDENCE:
            rest = phasor(np.tensordot(terms[N_LINEAR:], columns.shapes[N_LINEAR:], 1))
            return LineErrors(
                columns.ghost(terms), PhaseMaps.of_segments(segments(lines), np.array([rest, rest.conj()]), grid)
            )
    return LineErrors(ghost)


def _true_twin(lines: EpiData, ghost: Ghost, hint: Ghost | None, maps: CoilMaps | None, coarse: Grid) -> Ghost:
    """The lines alone cannot tell a ghost from its twin. Navigators and calibration can, and else the image's edge."""
    ghost = Ghost(ghost.delay, (ghost.phase + np.pi / 4) % (np.pi / 2) - np.pi / 4)
    if hint:
        return ghost if np.cos(2 * (ghost.phase - hint.phase)) >= 0 else ghost.twin
    rows = _row_energies(ghost.calibration(lines).corrected(lines.samples), coarse)
    if maps:
        expected = power(maps.blurred).sum((0, 2))
        return ghost if rows @ expected >= np.roll(rows, len(rows) // 2) @ expected else ghost.twin
    # An object seldom fills the edge and leaves the middle empty. A large phase needs plainer proof.
    edge, middle = (rows[row] + 0.1 * rows.mean() for row in (0, len(rows) // 2))
    return ghost.twin if edge > middle * np.exp(0.3 + abs(ghost.twin.phase) - abs(ghost.phase)) else ghost


def _low_rank(
    lines: EpiData, errors: LineErrors, maps: CoilMaps | None, coarse: Grid, rounds: int, settings: Settings
) -> LineErrors:
    """Low-rank solves for as long as each pays. Maps from the scan itself improve along with the phases."""
    grid = coarse.coarsened(2 / 3)
    for _ in range(PASSES):
        current = maps or _own_maps(lines, errors, coarse, rough=True)
        trial = _improved(lines, errors, current, grid, rounds, settings)
        before, after = (_residual(lines, each, current.on(grid), grid) for each in (errors, trial))
        if not lowers_error(before, after, LEAST_GAIN):
            return replace(errors, found=errors.found or trial.found)
        errors = trial
    return errors


def _residual(lines: EpiData, errors: LineErrors, maps: Array, grid: Grid) -> float:
    known = errors.calibration(lines)
    inner = known.corrected(lines.samples).inner(grid, 0.8)
    encoding = Encoding(inner.k, inner.weights, grid, known.phase_maps)
    image = sense(encoding, inner.samples, maps, ridge=1e-3, tolerance=3e-4)
    return encoding.misfit(maps * image, inner.samples)


def _row_energies(readouts: WeightedData, coarse: Grid) -> Array:
    inner = readouts.inner(coarse, 0.9)
    return power(Encoding(inner.k, inner.weights, coarse).adjoint(inner.samples)).sum((0, 2))


def _improved(
    lines: EpiData, errors: LineErrors, maps: CoilMaps, grid: Grid, rounds: int, settings: Settings
) -> LineErrors:
    """One low-rank solve. The phases' linear part goes into the ghost, where it also follows the ramps."""
    step, flat = nyquist.spacing(lines), np.ones((2, *grid.shape), np.complex64)
    known = errors.calibration(lines)
    start, readouts = (
        known.phase_maps or PhaseMaps.of_segments(segments(lines), flat, grid),
        known.corrected(lines.samples),
    )
    found = segment_phases(readouts, maps.on(grid), start, settings.filter, settings.penalty, rounds)
    linear = nyquist.from_phases(found.phases, maps.brightness(grid), step)
    rest = replace(found.phases, maps=found.phases.maps * nyquist.as_phases(linear, grid, step).conj())
    return LineErrors(errors.ghost + linear, rest, replace(found, phases=rest), low_rank=True)
