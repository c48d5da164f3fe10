"""What the report says of errors that vary along the readouts."""

from dataclasses import astuple, replace

import numpy as np

from tmussels.engine.data import Array, every_nth
from tmussels.engine.estimators.girf.filters import FAMILIES, FilterBank
from tmussels.engine.operators.grid import lengths
from tmussels.engine.results import Delay, Diagnostics, ReadoutErrors

TERMS = ((0, 0), (1, 1), (0, 1), (2, 2), (0, 2), (1, 2))  # in the order of `Delay`


def described_readouts(k: Array) -> slice:
    """The few readouts of k [readout, sample, axis], the first among them, that stand for all in the report."""
    return every_nth(len(k), 24)


def with_shifts(diagnostics: Diagnostics, k: Array, shifts: Array, phases: Array | None = None) -> Diagnostics:
    """With further shifts of k [readout, sample, axis], in the grids' unit, and phases [readout, sample]."""
    matrix = _nearest_delay(k, shifts)
    delay = Delay(*(float(matrix[i, j] + matrix[j, i]) / 2 for i, j in TERMS if j < len(matrix)))
    total_delay = Delay(*np.add(astuple(diagnostics.delay), astuple(delay)).tolist())
    travel = np.gradient(k[0], axis=0)
    steps = lengths(travel)[:, None]
    shift = shifts[0]
    phase = np.zeros(k.shape[1]) + (0 if phases is None else phases[0])
    if diagnostics.course:
        shift = shift + diagnostics.course.shift
        phase = phase + diagnostics.course.phase
    elif diagnostics.spokes:
        shift = shift + steps * diagnostics.spokes.shifts[0]
        phase = phase + diagnostics.spokes.phases[0]
    times = np.arange(len(shift)) * (diagnostics.dwell or 1)
    return replace(diagnostics, delay=total_delay, course=ReadoutErrors(times, travel / (steps + 1e-12), shift, phase))


def filter_delays(bank: FilterBank, k: Array) -> Array:
    """The delay [filter] in microseconds that each filter amounts to on readouts k [readout, sample, axis]."""
    k = k[every_nth(len(k), 4)]
    outputs = bank.outputs(k, np.eye(len(FAMILIES)), anchored=False)
    return np.trace(_nearest_delay(k, np.moveaxis(outputs, 1, -1)), 0, 1, 2) / k.shape[-1] * bank.dwell


def _nearest_delay(k: Array, shifts: Array) -> Array:
    """The delay [..., axis, axis] nearest to shifts [..., readout, sample, axis] at the centre, but for a strain."""
    weights, n_axes = 1 / (1 + (lengths(k)[..., None] / 12) ** 2), k.shape[-1]
    causes = (np.concatenate([np.gradient(k, axis=1), k], -1) * weights).reshape(-1, 2 * n_axes).astype(float)
    return np.linalg.pinv(causes, 1e-5)[:n_axes] @ (shifts * weights).reshape(*shifts.shape[:-3], -1, n_axes)
