"""Errors that vary along the readouts, as the findings tell them."""

from dataclasses import astuple, replace

import numpy as np

from tmussels.engine.acquired import Array
from tmussels.engine.operators.canvas import Canvas, lengths
from tmussels.engine.results import Course, Delay, Findings

TERMS = ((0, 0), (1, 1), (0, 1), (2, 2), (0, 2), (1, 2))  # in the order of `Delay`


def with_moves(
    findings: Findings, stage: str, view: Canvas, k: Array, moves: Array, turns: Array | None = None
) -> Findings:
    """`findings` with a stage that moved k [..., readout, sample, axis], in the canvases' unit, and its phase."""
    some = slice(None, None, max(k[..., 0, 0].size // 24, 1) | 1)
    found = _nearest_delay(k.reshape(-1, *k.shape[-2:])[some], moves.reshape(-1, *k.shape[-2:])[some])
    sides = np.array(view.extent[::-1][: k.shape[-1]], np.float32)
    moves = moves if sides.min() == 1 else moves * sides
    moves = moves if findings.moves is None else moves + findings.moves
    turns = findings.turns if turns is None else turns
    first, shift = (each.reshape(-1, *k.shape[-2:])[0] for each in (k, moves))
    travel = np.gradient(first, axis=0)
    shift = shift / sides + (0 if findings.shifts is None else lengths(travel)[:, None] * findings.shifts[0])
    travel /= lengths(travel)[:, None] + 1e-12
    along = (shift * travel).sum(1)
    phase = np.zeros(len(first)) if turns is None else turns.reshape(-1, len(first))[0].copy()
    phase += 0 if findings.phases is None else findings.phases[0]
    times = np.arange(len(first)) * (findings.dwell or 1)
    return replace(
        findings,
        applied=(stage, *findings.applied) if stage == "girf" else (*findings.applied, stage),
        delay=Delay(*np.add(astuple(findings.delay), astuple(found)).tolist()),
        moves=moves,
        turns=turns,
        course=Course(times, along, lengths(shift - along[:, None] * travel), phase),
    )


def _nearest_delay(k: Array, moves: Array) -> Delay:
    """The delay that best explains moves [readout, sample, axis] near the centre, apart from a change of size."""
    weights, n_axes = 1 / (1 + (lengths(k)[..., None] / 12) ** 2), k.shape[-1]
    causes = (np.concatenate([np.gradient(k, axis=1), k], -1) * weights).reshape(-1, 2 * n_axes).astype(float)
    matrix = np.linalg.lstsq(causes, (moves * weights).reshape(-1, n_axes), rcond=1e-5)[0][:n_axes]
    return Delay(*(float(matrix[i, j] + matrix[j, i]) / 2 for i, j in TERMS if j < n_axes))
