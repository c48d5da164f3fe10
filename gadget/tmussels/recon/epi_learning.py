"""Learn an echo train's ghost and coil maps. Forward and backward lines are the low-rank correction's segments."""

from dataclasses import dataclass, replace

import numpy as np

from tmussels.recon import ghost as ghosts
from tmussels.recon.canvas import Canvas
from tmussels.recon.encoding import Encoding, Readouts
from tmussels.recon.espirit import CoilMaps, estimate_maps
from tmussels.recon.fourier import phasor, power
from tmussels.recon.frames import Array, Lines
from tmussels.recon.ghost import Ghost, directions
from tmussels.recon.lowrank import LowRank, segment_phases
from tmussels.recon.phases import Phases
from tmussels.recon.sense import sense
from tmussels.settings import Settings

import os
PASSES = int(os.environ.get("EP", 3))
ROUNDS = int(os.environ.get("ER", 12))


@dataclass(frozen=True)
class EpiCorrection:
    ghost: Ghost
    found: LowRank | None = None  # the phases that are left beyond the ghost's delay and constant phase

    def phases(self, lines: Lines) -> Phases | None:
        return self.found and Phases.of_segments(segments(lines), self.found.phases.maps, self.found.phases.canvas)


def segments(lines: Lines) -> Array:
    """0 for forward lines and 1 for backward ones, [line]."""
    return (directions(lines) < 0).astype(int)


def learn_train(
    lines: Lines, hint: Ghost | None, maps: CoilMaps | None, coarse: Canvas, settings: Settings
) -> tuple[EpiCorrection, CoilMaps]:
    """`hint` comes from navigators and `maps` from calibration lines. Without those, the lines give their own."""
    if settings.method == "none" or np.ptp(directions(lines)) == 0 or not lines.samples.any():
        return EpiCorrection(Ghost()), maps or _own_maps(lines, EpiCorrection(Ghost()), coarse)
    correction = EpiCorrection(_first_guess(lines, hint, maps, coarse))
    current = maps or _own_maps(lines, correction, coarse)
    if len(lines.samples) > 1 and settings.method in ("auto", "lowrank"):
        for _ in range(PASSES):
            correction = _improved(lines, correction, current, settings)
            current = maps or _own_maps(lines, correction, coarse)
    return correction, current


def _own_maps(lines: Lines, correction: EpiCorrection, coarse: Canvas) -> CoilMaps:
    return estimate_maps(correction.ghost.readouts(lines), coarse, correction.phases(lines))


def _first_guess(lines: Lines, hint: Ghost | None, maps: CoilMaps | None, coarse: Canvas) -> Ghost:
    """The data alone cannot tell a ghost from its twin. Coil maps can, navigators can, and else the image's edge."""
    own = ghosts.from_neighbours(lines, coarse.extent[1])
    if maps and len(lines.samples) > 1:
        candidates = [own, own.twin, Ghost(), *([hint] if hint else [])]
        return min(candidates, key=lambda ghost: _residual(ghost.readouts(lines), maps))
    if hint:
        return hint
    rows = _row_energies(own.readouts(lines), coarse)
    if maps:
        expected = power(maps.blurred).sum((0, 2))
        return own if rows @ expected >= np.roll(rows, len(rows) // 2) @ expected else own.twin
    edge, middle = (np.roll(rows, start)[:3].sum() for start in (1, 1 - len(rows) // 2))
    # An object rarely fills the edge and leaves the middle empty; where both are full or empty, the phase is small.
    return own.twin if edge > 4 * middle and edge > 0.3 * rows.mean() else own


def _residual(readouts: Readouts, maps: CoilMaps) -> float:
    inner = readouts.inner(maps.canvas, 0.9)
    return sense(Encoding(inner.k, inner.weights, maps.canvas), inner.samples, maps.on(maps.canvas))[1]


def _row_energies(readouts: Readouts, coarse: Canvas) -> Array:
    inner = readouts.inner(coarse, 0.9)
    return power(Encoding(inner.k, inner.weights, coarse).adjoint(inner.samples)).sum((0, 2))


def _improved(lines: Lines, correction: EpiCorrection, maps: CoilMaps, settings: Settings) -> EpiCorrection:
    """One low-rank solve. The phases' linear part moves into the ghost, where it also follows the ramps."""
    coarse, step = maps.canvas, ghosts.spacing(lines)
    start = correction.phases(lines) or Phases.of_segments(segments(lines), np.ones((2, *coarse.shape), np.complex64), coarse)
    readouts = correction.ghost.readouts(lines)
    found = segment_phases(readouts, maps.on(coarse), start, settings.filter, settings.penalty, ROUNDS)
    linear = ghosts.from_phases(found.phases, maps.brightness(coarse), step)
    rest = found.phases.maps * ghosts.as_phases(linear, coarse, step).conj()
    return EpiCorrection(correction.ghost + linear, replace(found, phases=replace(found.phases, maps=rest)))
