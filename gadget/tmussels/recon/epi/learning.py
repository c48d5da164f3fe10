"""Learn an echo train's ghost and coil maps. Forward and backward lines are the low-rank correction's segments."""

from dataclasses import dataclass, replace

import numpy as np

from tmussels.recon.core.canvas import Canvas
from tmussels.recon.core.encoding import Encoding, Readouts
from tmussels.recon.core.espirit import CoilMaps, estimate_maps
from tmussels.recon.core.fourier import phasor, power
from tmussels.recon.core.lowrank import LowRank, segment_phases
from tmussels.recon.core.phases import Phases
from tmussels.recon.core.sense import Solver, sense
from tmussels.recon.epi import ghost as ghosts
from tmussels.recon.epi.ghost import Ghost, directions
from tmussels.recon.epi.ghost_fit import N_LINEAR, POWERS, Columns
from tmussels.recon.frames import Array, Lines
from tmussels.settings import Settings

PASSES = 4  # of the low-rank solve, at most
ROUNDS = {"auto": 5, "lowrank": 14}  # of reweighting; after the fit, a solve need only show whether more is to be had
MOST_COILS = 6
LEAST_EVIDENCE = 50  # for phases beyond the one-dimensional ghost, in variances of noise
LEAST_GAIN = 0.1  # of the SENSE misfit, which a low-rank pass must remove to be kept


@dataclass(frozen=True)
class EpiCorrection:
    ghost: Ghost
    rest: Phases | None = None  # what forward and backward lines see beyond the ghost's delay and constant phase
    found: LowRank | None = None  # by the last low-rank solve, for the report
    low_rank: bool = False  # whether that shaped `rest`

    def phases(self, lines: Lines) -> Phases | None:
        return self.rest and Phases.of_segments(segments(lines), self.rest.maps, self.rest.canvas)


def segments(lines: Lines) -> Array:
    """0 for forward lines and 1 for backward ones, [line]."""
    return (directions(lines) < 0).astype(int)


def learn_train(
    lines: Lines, hint: Ghost | None, maps: CoilMaps | None, coarse: Canvas, settings: Settings
) -> tuple[EpiCorrection, CoilMaps]:
    """`hint` comes from navigators and `maps` from calibration lines. Without those, the lines give their own."""
    correction = EpiCorrection(Ghost())
    if settings.method != "none" and _shows_a_ghost(lines):
        few, few_maps = replace(lines, samples=lines.samples[:MOST_COILS]), maps and maps.strongest(MOST_COILS)
        correction = _fitted(few, hint, few_maps, coarse, two_dimensional=settings.method != "lowrank")
        if len(few.samples) > 1 and settings.method in ("auto", "lowrank"):
            correction = _low_rank(few, correction, few_maps, coarse, settings)
    return correction, maps or _own_maps(lines, correction, coarse)


def _shows_a_ghost(lines: Lines) -> bool:
    """Whether the middle of k-space is crossed both ways, and stands out from the noise."""
    radius, strength = np.hypot(lines.kx, lines.ky[:, None]), power(lines.samples[0])
    middle, rim = strength[radius <= radius.min() + 6].mean(), strength[radius >= np.median(radius)].mean()
    return bool(middle > 2 * rim and np.ptp(directions(lines)[np.argsort(np.abs(lines.ky))[:8]]))


def _own_maps(lines: Lines, correction: EpiCorrection, coarse: Canvas, rough: bool = False) -> CoilMaps:
    return estimate_maps(correction.ghost.readouts(lines), coarse, correction.phases(lines), rough)


def _fitted(
    lines: Lines, hint: Ghost | None, maps: CoilMaps | None, coarse: Canvas, two_dimensional: bool
) -> EpiCorrection:
    """The ghost from the best of a few starts, and then a polynomial in x and y if the data ask for one."""
    canvas = coarse.coarsened(2 / 3)
    unfolding = maps.on(canvas) if maps and len(lines.samples) > 1 else None
    rough = ghosts.from_neighbours(lines, coarse.extent[1])
    starts = [rough, Ghost(), *([hint] if hint else []), *([rough.twin] if unfolding is not None else [])]
    columns = min(
        (Columns(lines, start, canvas, unfolding) for start in starts), key=lambda each: each.cost(np.zeros(1))
    )
    ghost = columns.ghost(columns.fit(N_LINEAR, 6)[0])
    if unfolding is None:
        ghost = _true_twin(lines, ghost, hint, maps, coarse)
    if two_dimensional and len(lines.samples) > 1:  # one coil cannot part a ghost from the object that it overlaps
        columns = Columns(lines, ghost, canvas, unfolding)
        terms, evidence = columns.fit(len(POWERS), 10)
        if evidence > LEAST_EVIDENCE:
            rest = phasor(np.tensordot(terms[N_LINEAR:], columns.shapes[N_LINEAR:], 1))
            return EpiCorrection(
                columns.ghost(terms), Phases.of_segments(segments(lines), np.array([rest, rest.conj()]), canvas)
            )
    return EpiCorrection(ghost)


def _true_twin(lines: Lines, ghost: Ghost, hint: Ghost | None, maps: CoilMaps | None, coarse: Canvas) -> Ghost:
    """The lines alone cannot tell a ghost from its twin. Navigators and calibration can, and else the image's edge."""
    ghost = Ghost(ghost.delay, (ghost.phase + np.pi / 4) % (np.pi / 2) - np.pi / 4)
    if hint:
        return ghost if np.cos(2 * (ghost.phase - hint.phase)) >= 0 else ghost.twin
    rows = _row_energies(ghost.readouts(lines), coarse)
    if maps:
        expected = power(maps.blurred).sum((0, 2))
        return ghost if rows @ expected >= np.roll(rows, len(rows) // 2) @ expected else ghost.twin
    # An object seldom fills the edge and leaves the middle empty. A large phase needs plainer proof.
    edge, middle = (rows[row] + 0.1 * rows.mean() for row in (0, len(rows) // 2))
    return ghost.twin if edge > middle * np.exp(0.3 + abs(ghost.twin.phase) - abs(ghost.phase)) else ghost


def _low_rank(
    lines: Lines, correction: EpiCorrection, maps: CoilMaps | None, coarse: Canvas, settings: Settings
) -> EpiCorrection:
    """Low-rank solves for as long as each pays. Maps from the scan itself improve along with the phases."""
    canvas = coarse.coarsened(2 / 3)
    for _ in range(PASSES):
        current = maps or _own_maps(lines, correction, coarse, rough=True)
        trial = _improved(lines, correction, current, canvas, settings)
        before, after = (_residual(lines, each, current.on(canvas), canvas) for each in (correction, trial))
        if after >= (1 - LEAST_GAIN) * before:
            return replace(correction, found=correction.found or trial.found)
        correction = trial
    return correction


def _residual(lines: Lines, correction: EpiCorrection, maps: Array, canvas: Canvas) -> float:
    inner = correction.ghost.readouts(lines).inner(canvas, 0.8)
    encoding = Encoding(inner.k, inner.weights, canvas, correction.phases(lines))
    image = sense(encoding, inner.samples, maps, Solver(lambda image: 1e-3 * image, tolerance=3e-4))[0]
    return encoding.misfit(maps * image, inner.samples)


def _row_energies(readouts: Readouts, coarse: Canvas) -> Array:
    inner = readouts.inner(coarse, 0.9)
    return power(Encoding(inner.k, inner.weights, coarse).adjoint(inner.samples)).sum((0, 2))


def _improved(
    lines: Lines, correction: EpiCorrection, maps: CoilMaps, canvas: Canvas, settings: Settings
) -> EpiCorrection:
    """One low-rank solve. The phases' linear part goes into the ghost, where it also follows the ramps."""
    step, flat = ghosts.spacing(lines), np.ones((2, *canvas.shape), np.complex64)
    start = correction.phases(lines) or Phases.of_segments(segments(lines), flat, canvas)
    found = segment_phases(
        correction.ghost.readouts(lines),
        maps.on(canvas),
        start,
        settings.filter,
        settings.penalty,
        ROUNDS[settings.method],
    )
    linear = ghosts.from_phases(found.phases, maps.brightness(canvas), step)
    rest = replace(found.phases, maps=found.phases.maps * ghosts.as_phases(linear, canvas, step).conj())
    return EpiCorrection(correction.ghost + linear, rest, replace(found, phases=rest), low_rank=True)
