"""Phase maps in the later frames of a series, for the price of one transform for each term.

SENSE under such maps pays for every term in every step. Instead, what the maps add to the samples is worked out from
the image before and taken off, and plain SENSE follows. Only what has changed since that image is left uncorrected.
Where that would show, the pass is repeated from the new image.
"""

import numpy as np

from tmussels.engine.calibration import Calibration
from tmussels.engine.data import Array, every_nth
from tmussels.engine.imaging.sense_model import SenseModel
from tmussels.engine.imaging.temporal import Past
from tmussels.engine.operators.encoding import Encoding
from tmussels.engine.operators.fourier import phasor, power
from tmussels.engine.operators.grid import Grid
from tmussels.engine.operators.phase_maps import PhaseMaps
from tmussels.engine.results import DataFit

PASSES = 3
STRONGEST_PHASE = 0.5  # radians, root mean square; under larger phases the passes would converge too slowly
UNCORRECTED_SHARE = 0.5  # of the residual: what a change may leave uncorrected, which shows far less in the image
LEAST_ERROR = 0.006  # of the image
AIR_LEVEL = 0.02  # of the blurred object's peak. The air holds only noise, and the strongest phases
EXAMPLE_READOUTS = 24  # that the terms are made from


def solve_lagged(
    model: SenseModel,
    encoding: Encoding,
    channels: Array,
    factors: Array,
    effort: int,
    past: Past,
    past_residual: float,
    is_prior: bool,
) -> tuple[Past, DataFit] | None:
    """The image behind samples [channel, readout, sample], or None if the passes do not converge.

    `past` is the solution of the frame before, in the same model. If it `is_prior`, it also regularises the image.
    """
    small = model.maps.grid.coarsened(0.5)
    brightness = model.maps.brightness(small)
    rigid, deviations = _split(encoding, factors, small, brightness)
    strength = power(deviations).mean(0)
    if np.average(strength, weights=brightness**2) > STRONGEST_PHASE**2:
        return None
    terms = _in_few_terms(deviations, small, brightness, float(np.clip(0.15 * past_residual, LEAST_ERROR, 0.03)))
    plain_encoding = rigid.encoding(model.grid)
    added_encoding = Encoding(rigid.k, rigid.weights, model.grid, terms)
    body = 1 / (1 + (AIR_LEVEL / (brightness + 1e-6)) ** 4)
    strength, body = small.resample(np.stack([strength * body**2, body]), model.grid)
    samples = model.corrected(plain_encoding, channels, rigid.factors)
    tolerance = max(UNCORRECTED_SHARE * past_residual, LEAST_ERROR)
    guess = past.image
    for _ in range(PASSES):
        without_phases = samples - added_encoding.forward(model.full_maps * (body * guess))
        solution, fit = model.solve_after(past if is_prior else None, plain_encoding, without_phases, effort)
        uncorrected = (strength * power(solution.image - guess)).sum()
        if uncorrected <= tolerance**2 * power(solution.image).sum():
            return solution, fit
        guess = solution.image
    return None


def _split(encoding: Encoding, factors: Array, grid: Grid, brightness: Array) -> tuple[Calibration, Array]:
    """The nearest calibration with no phase maps, and how far the maps [readout, y, x] that it leaves are from 1."""
    phase_maps = PhaseMaps(encoding.mixing, np.asarray(encoding.term_maps), encoding.grid).of_each_readout(grid)
    phases, shifts = phase_maps.rigid_part(brightness)
    rigid_phase = phases[:, None, None] - 2 * np.pi * np.tensordot(shifts, grid.positions(), 1)
    deviations = phase_maps.maps * phasor(-rigid_phase) - 1
    k = encoding.k + shifts[:, None].astype(np.float32)
    weights = encoding.weights / float(encoding.grid.pixel.prod())
    return Calibration(k, weights, factors).without_phase(phases[:, None]), deviations


def _in_few_terms(maps: Array, grid: Grid, brightness: Array, tolerance: float) -> PhaseMaps:
    """Maps [readout, y, x] in the fewest terms whose RMS error, weighted by brightness [y, x], is in `tolerance`."""
    weighted = (maps * brightness / np.linalg.norm(brightness)).reshape(len(maps), -1)
    some = every_nth(len(maps), EXAMPLE_READOUTS)
    energies, vectors = np.linalg.eigh(weighted[some] @ weighted[some].conj().T)
    n_terms = max(int(np.sum(np.cumsum(energies) > tolerance**2 * len(energies))), 1)
    mixtures = vectors[:, -n_terms:].conj().T / np.sqrt(np.abs(energies[-n_terms:, None]) + 1e-12)
    mixing = weighted @ (mixtures @ weighted[some]).conj().T
    return PhaseMaps(mixing, np.tensordot(mixtures, maps[some], 1), grid)
