"""What the report says of errors that vary along the readouts.

The stated delay is the one nearest to the whole GIRF near the centre of k-space, so it includes a part of the fast eddy
currents. Its standard error leaves out what anatomy mimics everywhere alike.
"""

from dataclasses import astuple, replace

import numpy as np

from tmussels.engine.data import Array, every_nth
from tmussels.engine.estimators.girf.filters import FAMILIES, FilterBank
from tmussels.engine.operators.grid import lengths
from tmussels.engine.results import Delay, Diagnostics, ReadoutErrors

DELAY_TERMS = ((0, 0), (1, 1), (0, 1), (2, 2), (0, 2), (1, 2))  # matrix entries in the order of `Delay`
CENTRE_RADIUS = 12  # cycles at which a sample has half the weight in the stated delay


def described_readouts(k: Array) -> slice:
    """The few readouts of k [readout, sample, axis] that stand for all in the report. The first is among them."""
    return every_nth(len(k), 24)


def with_shifts(diagnostics: Diagnostics, k: Array, shifts: Array, phases: Array | None = None) -> Diagnostics:
    """Add shifts of k [readout, sample, axis], in the grids' unit, and phases [readout, sample] in radians."""
    matrix = _equivalent_delay(k, shifts)
    delay = Delay(*(float(matrix[i, j] + matrix[j, i]) / 2 for i, j in DELAY_TERMS if j < len(matrix)))
    total_delay = Delay(*np.add(astuple(diagnostics.delay), astuple(delay)).tolist())

    # The report plots the errors along the first readout.
    velocity = np.gradient(k[0], axis=0)
    speed = lengths(velocity)[:, None]
    shift = shifts[0]
    phase = np.zeros(k.shape[1]) + (0 if phases is None else phases[0])
    if diagnostics.course:
        shift = shift + diagnostics.course.shift
        phase = phase + diagnostics.course.phase
    elif diagnostics.spokes:
        shift = shift + speed * diagnostics.spokes.shifts[0]
        phase = phase + diagnostics.spokes.phases[0]
    times = np.arange(len(shift)) * (diagnostics.dwell or 1)
    errors = ReadoutErrors(times, velocity / (speed + 1e-12), shift, phase)
    return replace(diagnostics, delay=total_delay, course=errors)


def filter_delays(bank: FilterBank, k: Array) -> Array:
    """The delay [filter] in microseconds that each filter amounts to on readouts k [readout, sample, axis]."""
    k = k[every_nth(len(k), 4)]
    outputs = bank.outputs(k, np.eye(len(FAMILIES)), anchored=False)
    matrices = _equivalent_delay(k, np.moveaxis(outputs, 1, -1))
    return np.trace(matrices, 0, 1, 2) / k.shape[-1] * bank.dwell


def _equivalent_delay(k: Array, shifts: Array) -> Array:
    """Fit shifts [..., readout, sample, axis] = dk/dt @ delay + k @ strain near the centre of k-space.

    Returns the delay [..., axis, axis], in samples.
    """
    n_axes = k.shape[-1]
    weights = 1 / (1 + (lengths(k)[..., None] / CENTRE_RADIUS) ** 2)
    regressors = np.concatenate([np.gradient(k, axis=1), k], -1) * weights
    inverse = np.linalg.pinv(regressors.reshape(-1, 2 * n_axes).astype(float), 1e-5)
    return inverse[:n_axes] @ (shifts * weights).reshape(*shifts.shape[:-3], -1, n_axes)
