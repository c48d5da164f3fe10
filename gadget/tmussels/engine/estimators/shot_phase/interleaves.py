"""What is peculiar to the shots of EPI: their phases can pass for the ghost, or for another place of the body.

N interleaved trains whose phases step by a turn over N give the same samples as a body that is moved by 1/N of the
field of view. Only coil maps from other data settle that.
"""

from collections.abc import Sequence

import numpy as np

from tmussels.engine.algorithms.espirit import CoilMaps
from tmussels.engine.algorithms.sense import Solver, sense
from tmussels.engine.calibration import Calibration
from tmussels.engine.data import Array, EpiData
from tmussels.engine.estimators.epi_ghost.nyquist import Ghost, directions
from tmussels.engine.estimators.shot_phase.search import Shots, ShotSearch
from tmussels.engine.imaging.sense_model import SenseModel
from tmussels.engine.operators.fourier import phasor, power
from tmussels.engine.operators.grid import Grid
from tmussels.settings import Settings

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


def shots_of_trains(
    lines: EpiData,
    shots: Array,
    rival: Calibration,
    ghosts: Sequence[Ghost],
    held: CoilMaps | None,
    imager: SenseModel,
    settings: Settings,
) -> tuple[Shots | None, tuple[str, ...]]:
    """The phases of shots [line], from the first of the `ghosts` that fits; None unless they beat the `rival`.

    Warnings come with them. `held` are coil maps from other data.
    """

    def search_from(ghost: Ghost) -> ShotSearch:
        base, coarse = ghost.correction(lines), imager.maps.grid
        return ShotSearch(lines, base, shots, imager.fov, coarse, settings, held, directions(lines))

    search = search_from(ghosts[0])
    if not search.promises(imager.maps):
        return None, ()
    found, is_placed = search.fit(), True
    for ghost in ghosts[1:]:
        if found.excess(imager.noise) > POOR and (again := (other := search_from(ghost)).fit()).misfit < found.misfit:
            search, found = other, again
    if not held:
        found, is_placed = _off_the_edge(search, found, lines, shots, imager)
    kept = found if search.beats(found, rival, imager.maps) else None
    if not is_placed:
        return kept, (UNPLACED,)
    return kept, (UNFITTED,) * bool(kept and kept.excess(imager.noise) > WRONG)


def _off_the_edge(
    search: ShotSearch, found: Shots, lines: EpiData, shots: Array, imager: SenseModel
) -> tuple[Shots, bool]:
    """A body seldom lies across the edge, so it is fitted again from the place where it does so least.

    Also whether the result can be believed.
    """
    rows, count = _row_energies(found, lines, imager), shots.max() + 1
    edges = [_on_edge(np.roll(rows, round(step * len(rows) / count))) for step in range(count)]
    edge, step = edges[0], int(np.argmin(edges))
    if edge > ON_EDGE and step:
        ky = lines.ky[np.unique(shots, return_index=True)[1]] * imager.grid.extent[0]
        moved = search.fit(np.angle(found.mean_factors * phasor(2 * np.pi * ky * step / count)))
        moved_edge = _on_edge(_row_energies(moved, lines, imager))
        if moved_edge < edge / 2 and moved.misfit < found.misfit + POOR:
            found, edge = moved, moved_edge
    return found, edge < ON_EDGE and found.agreement > LEAST_AGREEMENT and found.excess(imager.noise) < POOR


def _row_energies(found: Shots, lines: EpiData, imager: SenseModel) -> Array:
    """[y] of an image that is sharp along y alone."""
    grid, known = Grid((imager.grid.shape[0], 24), imager.grid.extent), found.correction
    solver = Solver(lambda image: 1e-3 * image, steps=20)
    return power(sense(known.encoding(grid), lines.samples * known.factors, found.maps.on(grid), solver)[0]).sum(1)


def _on_edge(rows: Array) -> float:
    return float(min(rows[0], rows[-1]) / (rows.max() + 1e-30))
