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

POOR, WRONG = 0.001, 0.004  # of `Shots.excess`: the first is worth another start, and the second a warning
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
class TrainShots:
    shots: Shots | None = None  # None unless they beat their rival
    start: Ghost = field(default_factory=Ghost)  # that their fit started from
    warnings: tuple[str, ...] = ()


def shots_of_trains(
    lines: EpiData,
    shots: Array,
    rival: Calibration,
    starts: Sequence[Ghost],
    known_maps: CoilMaps | None,
    state: SeriesState,
) -> TrainShots:
    """The phases of shots [line], from the first of the `starts` that fits. `known_maps` come from other data."""
    noise = state.survey.noise

    def search_from(ghost: Ghost) -> ShotSearch:
        base = ghost.calibration(lines)
        return ShotSearch(lines, base, shots, state.maps.grid, state.settings, known_maps, directions(lines))

    start = starts[0]
    search = search_from(start)
    if not search.promises(state.maps):
        return TrainShots()
    found = search.fit()
    for other_start in starts[1:]:
        if found.excess(noise) > POOR:
            other_search = search_from(other_start)
            other = other_search.fit()
            if other.misfit < found.misfit:
                start, search, found = other_start, other_search, other
    is_placed = True
    if not known_maps:
        found, is_placed = _off_the_edge(search, found, lines, shots, state.grid, noise)
    kept = found if search.beats(found, rival, state.maps) else None
    if not is_placed:
        return TrainShots(kept, start, (UNPLACED,))
    if kept and kept.excess(noise) > WRONG:
        return TrainShots(kept, start, (UNFITTED,))
    return TrainShots(kept, start)


def _off_the_edge(
    search: ShotSearch, found: Shots, lines: EpiData, shots: Array, grid: Grid, noise: Array
) -> tuple[Shots, bool]:
    """A body seldom lies across the edge, so it is fitted again from the place where it does so least.

    Also whether the result can be believed.
    """
    rows, count = _row_energies(found, lines, grid), shots.max() + 1
    edges = [_on_edge(np.roll(rows, round(step * len(rows) / count))) for step in range(count)]
    edge, step = edges[0], int(np.argmin(edges))
    if edge > ON_EDGE and step:
        ky = lines.ky[np.unique(shots, return_index=True)[1]] * grid.extent[0]
        moved = search.fit(np.angle(found.mean_factors * phasor(2 * np.pi * ky * step / count)))
        moved_edge = _on_edge(_row_energies(moved, lines, grid))
        if moved_edge < edge / 2 and moved.misfit < found.misfit + POOR:
            found, edge = moved, moved_edge
    return found, edge < ON_EDGE and found.agreement > LEAST_AGREEMENT and found.excess(noise) < POOR


def _row_energies(found: Shots, lines: EpiData, full: Grid) -> Array:
    """[y] of an image that is sharp along y alone."""
    grid, known = Grid((full.shape[0], 24), full.extent), found.calibration
    return power(
        sense(known.encoding(grid), lines.samples * known.factors, found.maps.on(grid), ridge=1e-3, steps=20)
    ).sum(1)


def _on_edge(rows: Array) -> float:
    return float(min(rows[0], rows[-1]) / (rows.max() + 1e-30))
