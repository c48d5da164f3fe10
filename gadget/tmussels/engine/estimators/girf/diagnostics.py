"""Errors that vary along the readouts, as the findings tell them."""

from dataclasses import astuple, replace

import numpy as np

from tmussels.engine.data import Array, every_nth
from tmussels.engine.estimators.girf.filters import FAMILIES, FilterBank
from tmussels.engine.operators.grid import lengths
from tmussels.engine.results import Delay, Diagnostics, ReadoutErrors

TERMS = ((0, 0), (1, 1), (0, 1), (2, 2), (0, 2), (1, 2))  # in the order of `Delay`


def with_shifts(
    diagnostics: Diagnostics, stage: str, k: Array, shifts: Array, phases: Array | None = None
) -> Diagnostics:
    """`diagnostics` with a stage that moved k [..., readout, sample, axis], in the canvases' unit, and its phase."""
    k, shifts = (each.reshape(-1, *k.shape[-2:]) for each in (k, shifts))
    matrix = _nearest_delay(k[_some(k)], shifts[_some(k)])
    found = Delay(*(float(matrix[i, j] + matrix[j, i]) / 2 for i, j in TERMS if j < len(matrix)))
    travel, shift, phase = (
        np.gradient(k[0], axis=0),
        shifts[0],
        np.zeros(k.shape[1]) + (0 if phases is None else phases[0]),
    )
    if diagnostics.course:
        shift, phase = shift + diagnostics.course.shift, phase + diagnostics.course.phase
    elif diagnostics.spokes:
        shift, phase = (
            shift + lengths(travel)[:, None] * diagnostics.spokes.shifts[0],
            phase + diagnostics.spokes.phases[0],
        )
    times, directions = np.arange(len(shift)) * (diagnostics.dwell or 1), travel / (lengths(travel)[:, None] + 1e-12)
    return replace(
        diagnostics,
        applied=(stage, *diagnostics.applied) if stage == "girf" else (*diagnostics.applied, stage),
        delay=Delay(*np.add(astuple(diagnostics.delay), astuple(found)).tolist()),
        course=ReadoutErrors(times, directions, shift, phase),
    )


def filter_delays(bank: FilterBank, k: Array) -> Array:
    """The delay [filter] in microseconds that each filter amounts to on readouts k [readout, sample, axis]."""
    k = k[every_nth(len(k), 4)]
    outputs = bank.outputs(k, np.eye(len(FAMILIES)), anchored=False)
    return np.trace(_nearest_delay(k, np.moveaxis(outputs, 1, -1)), 0, 1, 2) / k.shape[-1] * bank.dwell


def _some(k: Array) -> slice:
    return every_nth(len(k), 24)


def _nearest_delay(k: Array, shifts: Array) -> Array:
    """The delay [..., axis, axis] nearest to shifts [..., readout, sample, axis] at the centre, but for a strain."""
    weights, n_axes = 1 / (1 + (lengths(k)[..., None] / 12) ** 2), k.shape[-1]
    causes = (np.concatenate([np.gradient(k, axis=1), k], -1) * weights).reshape(-1, 2 * n_axes).astype(float)
    return np.linalg.pinv(causes, 1e-5)[:n_axes] @ (shifts * weights).reshape(*shifts.shape[:-3], -1, n_axes)
