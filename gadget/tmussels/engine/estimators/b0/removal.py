"""Samples as they would be without the fields, for the fits whose models have none."""

import numpy as np

from tmussels.engine.algorithms.lowres import solve_coil_images
from tmussels.engine.data import Array
from tmussels.engine.operators import fourier
from tmussels.engine.operators.encoding import Encoding, WeightedData
from tmussels.engine.operators.grid import Grid, lengths
from tmussels.engine.operators.readout_phase import ReadoutPhase
from tmussels.parallel import parallel, shares

STEPS = 8
FAINT = 0.05  # of the coarse image's peak. Where the samples leave a choice, signal belongs in the body


def soft_support(power: Array) -> Array:
    """A preconditioner [*shape] that favours the body, from the power of a coarse image."""
    return 0.01 + power / (power + np.float32(FAINT**2) * power.max() + np.float32(1e-30))


def fields_removed(readouts: WeightedData, fields: ReadoutPhase, support: tuple[float, ...]) -> Array:
    """Samples [coil, readout, sample]: each coil's image is solved for with the fields, and sampled without."""
    radius = lengths(readouts.k)
    grid = Grid.for_kmax(radius.max() + 4, support)
    plain, blurring = (Encoding(readouts.k, readouts.weights, grid, None, each) for each in (None, fields))
    coarse = plain.adjoint(readouts.samples * np.exp(-((radius / 10) ** 2)))
    power = fourier.power(coarse).sum(0)
    power /= power.max() + np.float32(1e-30)
    soft_mask = soft_support(power)
    # What the images miss has no place, so it gets the body's mean field.
    mean = np.tensordot(fields.grid.resample(fields.maps, grid), power / (power.sum() + 1e-30), power.ndim)
    turn = fourier.phasor(2 * np.pi * np.tensordot(mean, fields.courses, 1))

    def remove(coils: slice) -> Array:
        samples = readouts.samples[coils]
        images = solve_coil_images(blurring, samples, STEPS, precondition=soft_mask.__mul__)
        return plain.forward(images) + (samples - blurring.forward(images)) * turn

    return np.concatenate(parallel(remove, shares(len(readouts.samples))))
