"""Phase maps in the later frames of a series, for the price of one transform for each term of the maps.

SENSE with phase maps P pays for every term in every iteration. Here the maps' effect on the samples y is predicted
from the previous image and taken off, and plain SENSE follows:

    x_new = SENSE(y - A (P - 1) S x_old)

Only what has changed since x_old stays uncorrected. If that would show, the pass is repeated from x_new.
"""

import numpy as np

from tmussels.engine.calibration import Calibration
from tmussels.engine.data import Array, every_nth
from tmussels.engine.imaging.edges import LinearSolve
from tmussels.engine.imaging.sense_model import SenseModel
from tmussels.engine.imaging.temporal import Solution
from tmussels.engine.operators.encoding import Encoding
from tmussels.engine.operators.fourier import phasor, power
from tmussels.engine.operators.grid import Grid
from tmussels.engine.operators.phase_maps import PhaseMaps

MOST_PASSES = 3  # after which the phase maps are applied in full
STRONGEST_PHASE = 0.5  # radians, root mean square; under larger phases the passes would converge too slowly
UNCORRECTED_SHARE = 0.5  # of the residual, which a change may leave uncorrected; that shows far less in the image
LEAST_ERROR = 0.006  # share of the image; no tolerance is set tighter
AIR_LEVEL = 0.02  # share of the blurred object's peak; the air holds only noise, and the strongest phases
EXAMPLE_READOUTS = 24  # from which the terms are made


def solve_lagged(
    model: SenseModel,
    encoding: Encoding,
    channels: Array,
    factors: Array,
    effort: int,
    previous: Solution,
    previous_residual: float,
    is_prior: bool,
) -> LinearSolve | None:
    """Solve for samples [channel, readout, sample], or return None if the passes do not converge.

    `previous` is the previous frame's solution in the same model. If it `is_prior`, it also regularises the image.
    """
    coarse = model.maps.grid.coarsened(0.5)
    brightness = model.maps.brightness(coarse)
    rigid, deviations = _split_off_rigid_part(encoding, factors, coarse, brightness)
    deviation_power = power(deviations).mean(0)
    if np.average(deviation_power, weights=brightness**2) > STRONGEST_PHASE**2:
        return None

    term_tolerance = float(np.clip(0.15 * previous_residual, LEAST_ERROR, 0.03))
    terms = _low_rank_terms(deviations, coarse, brightness, term_tolerance)
    plain_encoding = rigid.encoding(model.grid)
    deviation_encoding = Encoding(rigid.k, rigid.weights, model.grid, terms)
    body = 1 / (1 + (AIR_LEVEL / (brightness + 1e-6)) ** 4)  # a soft mask
    deviation_power, body = coarse.resample(np.stack([deviation_power * body**2, body]), model.grid)

    samples = model.corrected(plain_encoding, channels, rigid.factors)
    tolerance = max(UNCORRECTED_SHARE * previous_residual, LEAST_ERROR)
    prior = previous if is_prior else None
    guess = previous.image
    for _ in range(MOST_PASSES):
        without_phases = samples - deviation_encoding.forward(model.full_maps * (body * guess))
        solution, fit = model.solve_on_grid(plain_encoding, without_phases, effort, prior)
        uncorrected_energy = (deviation_power * power(solution.image - guess)).sum()
        if uncorrected_energy <= tolerance**2 * power(solution.image).sum():
            return LinearSolve(plain_encoding, without_phases, solution, fit)
        guess = solution.image
    return None


def _split_off_rigid_part(
    encoding: Encoding, factors: Array, grid: Grid, brightness: Array
) -> tuple[Calibration, Array]:
    """Return the nearest calibration with no phase maps, and P - 1 [readout, y, x] for the maps P that remain.

    A constant phase goes into the calibration's factors, and a linear phase into its k.
    """
    terms = PhaseMaps(encoding.mixing, np.asarray(encoding.term_maps), encoding.grid)
    phase_maps = terms.of_each_readout(grid)
    phases, shifts = phase_maps.rigid_part(brightness)
    rigid_phase = phases[:, None, None] - 2 * np.pi * np.tensordot(shifts, grid.positions(), 1)
    deviations = phase_maps.maps * phasor(-rigid_phase) - 1
    k = encoding.k + shifts[:, None].astype(np.float32)
    weights = encoding.weights / float(encoding.grid.pixel.prod())
    rigid = Calibration(k, weights, factors).without_phase(phases[:, None])
    return rigid, deviations


def _low_rank_terms(maps: Array, grid: Grid, brightness: Array, tolerance: float) -> PhaseMaps:
    """Approximate maps [readout, y, x] by their leading principal components.

    The result has the fewest terms whose RMS error, weighted by brightness [y, x], is within `tolerance`.
    """
    weighted = (maps * brightness / np.linalg.norm(brightness)).reshape(len(maps), -1)
    examples = every_nth(len(maps), EXAMPLE_READOUTS)
    energies, vectors = np.linalg.eigh(weighted[examples] @ weighted[examples].conj().T)
    is_needed = np.cumsum(energies) > tolerance**2 * len(energies)
    n_terms = max(int(np.sum(is_needed)), 1)
    norms = np.sqrt(np.abs(energies[-n_terms:, None]) + 1e-12)
    examples_to_terms = vectors[:, -n_terms:].conj().T / norms
    mixing = weighted @ (examples_to_terms @ weighted[examples]).conj().T
    term_maps = np.tensordot(examples_to_terms, maps[examples], 1)
    return PhaseMaps(mixing, term_maps, grid)
