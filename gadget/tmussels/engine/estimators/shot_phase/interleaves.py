"""What is peculiar to the shots of EPI: their phases can pass for the ghost, or for another place of the body.

N interleaved trains whose phases step by a turn over N give the same samples as a body that is moved by 1/N of the
field of view. Only coil maps from other data settle that.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from tmussels.engine.algorithms.espirit import CoilMaps
from tmussels.engine.algorithms.sense import sense
from tmussels.engine.calibration import Calibration
from tmussels.engine.data import Array, EpiData
from tmussels.engine.estimators.epi_ghost.nyquist import Ghost, directions
from tmussels.engine.estimators.shot_phase.search import Shots, ShotSearch
from tmussels.engine.operators.fourier import phasor, power
from tmussels.engine.operators.grid import Grid
from tmussels.engine.state import SeriesState

POOR_FIT = 0.001  # of `Shots.excess_misfit`, above which another start is tried
FAILED_FIT = 0.004  # of the same, above which the image gets a warning
ON_EDGE = 0.015  # of the brightest row's energy, in both the first and the last row
LEAST_AGREEMENT = 0.6  # below which the shots' own coil maps are seldom right
UNFITTED = (
    "the image may be wrong, as no smooth phases were found that make its shots agree; "
    "check for movement, or use fewer shots"
)
UNPLACED = (
    "the body may be shifted or folded, as the shots differ in phase and nothing else shows where it lies; "
    "acquire calibration lines, or first a frame without diffusion weighting"
)


@dataclass(frozen=True)
class EpiShotResult:
    shots: Shots | None = None  # None unless they beat their rival
    start: Ghost = field(default_factory=Ghost)  # that their fit started from
    warnings: tuple[str, ...] = ()


def fit_epi_shots(
    lines: EpiData,
    shots: Array,
    rival: Calibration,
    starts: Sequence[Ghost],
    known_maps: CoilMaps | None,
    state: SeriesState,
) -> EpiShotResult:
    """The phases of shots [line], from the first of the `starts` that fits. `known_maps` come from other data."""
    noise = state.survey.noise

    def search_from(ghost: Ghost) -> ShotSearch:
        base = ghost.calibration(lines)
        return ShotSearch(lines, base, shots, state.maps.grid, state.settings, known_maps, directions(lines))

    start = starts[0]
    search = search_from(start)
    if not search.passes_score_test(state.maps):
        return EpiShotResult()
    found = search.fit()
    for other_start in starts[1:]:
        if found.excess_misfit(noise) > POOR_FIT:
            other_search = search_from(other_start)
            other = other_search.fit()
            if other.misfit < found.misfit:
                start = other_start
                search = other_search
                found = other
    is_position_certain = True
    if not known_maps:
        found, edge = _move_off_edge(search, found, lines, shots, state.grid)
        is_position_certain = (
            edge < ON_EDGE and found.agreement > LEAST_AGREEMENT and found.excess_misfit(noise) < POOR_FIT
        )
    kept = found if search.beats(found, rival, state.maps) else None
    if not is_position_certain:
        return EpiShotResult(kept, start, (UNPLACED,))
    if kept and kept.excess_misfit(noise) > FAILED_FIT:
        return EpiShotResult(kept, start, (UNFITTED,))
    return EpiShotResult(kept, start)


def _move_off_edge(search: ShotSearch, found: Shots, lines: EpiData, shots: Array, grid: Grid) -> tuple[Shots, float]:
    """A body seldom lies across the edge, so fit again from the shift that leaves the least there.

    Returns the better fit and its `_edge_energy`.
    """
    n_shots = shots.max() + 1
    rows = _row_energies(found, lines, grid)
    row_shifts = [round(step * len(rows) / n_shots) for step in range(n_shots)]
    edges = [_edge_energy(np.roll(rows, shift)) for shift in row_shifts]
    best_step = int(np.argmin(edges))
    if edges[0] > ON_EDGE and best_step:
        first_lines = np.unique(shots, return_index=True)[1]
        ky = lines.ky[first_lines] * grid.extent[0]
        offsets = np.angle(found.mean_factors * phasor(2 * np.pi * ky * best_step / n_shots))
        moved = search.fit(offsets)
        moved_edge = _edge_energy(_row_energies(moved, lines, grid))
        if moved_edge < edges[0] / 2 and moved.misfit < found.misfit + POOR_FIT:
            return moved, moved_edge
    return found, edges[0]


def _row_energies(found: Shots, lines: EpiData, full: Grid) -> Array:
    """The energy [y] in each row of an image that is sharp along y alone."""
    grid = Grid((full.shape[0], 24), full.extent)
    calibration = found.calibration
    samples = lines.samples * calibration.factors
    image = sense(calibration.encoding(grid), samples, found.maps.on(grid), ridge=1e-3, steps=20)
    return power(image).sum(1)


def _edge_energy(rows: Array) -> float:
    """The energy that both the first and the last row have, as a share of the brightest row's."""
    return float(min(rows[0], rows[-1]) / (rows.max() + 1e-30))
