"""Find the lines of an EPI train that was recorded as one readout."""

import numpy as np

from tmussels.mrd.messages import Array

_MIN_LINES = 3  # in a train
_MAX_SLOPE = 0.02  # the step in ky over the step in kx, on a line
_MIN_LINE_SHARE = 0.75  # of the longest line's samples; a shorter run is a prephaser, a rewinder or a flyback
_KY_TOLERANCE = 0.05  # of the step between lines; a sample further off lies on a blip


def train_lines(k: Array) -> list[tuple[int, int]]:
    """Return each line's first sample and length, or nothing unless k [sample, (kx, ky)] runs to and fro along kx."""
    if not np.isfinite(k).all():
        return []
    k = k.astype(float)
    runs = _runs_along_kx(k)
    if not runs:
        return []
    line_kys = [np.median(k[first:last, 1]) for first, last in runs]
    ky_step = np.median(np.abs(np.diff(line_kys)))
    tolerance = _KY_TOLERANCE * (ky_step or np.inf)
    lines = []
    for (first, last), ky in zip(runs, line_kys, strict=True):
        on_line = np.flatnonzero(np.abs(k[first : last + 1, 1] - ky) <= tolerance)
        if not len(on_line):
            return []
        lines.append((first + int(on_line[0]), int(np.ptp(on_line)) + 1))
    return lines


def _runs_along_kx(k: Array) -> list[tuple[int, int]]:
    """Return the first and last sample of each full pass along kx, or nothing if the passes make no EPI train."""
    steps = np.diff(k, axis=0)
    moving = np.flatnonzero(steps[:, 0])
    reverses = np.diff(steps[moving, 0] > 0)
    turns = moving[1:][reverses].tolist()
    is_along_kx = np.abs(steps[:, 1]) < _MAX_SLOPE * np.abs(steps[:, 0])
    if len(turns) < _MIN_LINES - 1 or not is_along_kx.any():
        return []
    # The sample at which kx turns round ends one run and starts the next.
    runs = list(zip([0, *turns], [*turns, len(steps)], strict=True))
    n_along_kx = np.array([is_along_kx[first:last].sum() for first, last in runs])
    is_full = n_along_kx >= _MIN_LINE_SHARE * n_along_kx.max()
    runs = [runs[index] for index in np.flatnonzero(is_full)]
    if len(runs) < _MIN_LINES or 2 * n_along_kx.sum() < len(moving):
        return []
    is_forward = np.array([k[last, 0] > k[first, 0] for first, last in runs])
    return runs if np.diff(is_forward).any() else []
