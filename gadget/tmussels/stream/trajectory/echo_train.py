"""The lines of an EPI train that was recorded as one readout."""

import numpy as np

from tmussels.mrd.messages import Array

_FEWEST_LINES = 3
_LEVEL = 0.02  # of a step along kx, by which ky may move on a line
_WHOLE = 0.75  # of the longest line's samples; a shorter run is a prephaser, a rewinder or a flyback
_ON_LINE = 0.05  # of the step between lines: a sample further off lies on a blip


def train_lines(k: Array) -> list[tuple[int, int]]:
    """Each line's first sample and length, if k [sample, (kx, ky)] runs to and fro along kx; else none."""
    if not np.isfinite(k).all():
        return []
    steps = np.diff(k := k.astype(float), axis=0)
    moving = np.flatnonzero(steps[:, 0])
    turns = moving[1:][np.diff(steps[moving, 0] > 0)]
    is_level = np.abs(steps[:, 1]) < _LEVEL * np.abs(steps[:, 0])
    if len(turns) < _FEWEST_LINES - 1 or not is_level.any():
        return []
    # The sample at which kx turns round ends one run and starts the next.
    runs = list(zip([0, *turns.tolist()], [*turns.tolist(), len(steps)], strict=True))
    level = np.array([is_level[first:last].sum() for first, last in runs])
    runs = [run for run, count in zip(runs, level, strict=True) if count >= _WHOLE * level.max()]
    forwards = np.array([k[last, 0] > k[first, 0] for first, last in runs])
    if len(runs) < _FEWEST_LINES or 2 * level.sum() < len(moving) or not np.diff(forwards).any():
        return []
    heights = [np.median(k[first:last, 1]) for first, last in runs]
    tolerance = _ON_LINE * (np.median(np.abs(np.diff(heights))) or np.inf)
    lines = []
    for (first, last), height in zip(runs, heights, strict=True):
        on_line = np.flatnonzero(np.abs(k[first : last + 1, 1] - height) <= tolerance)
        if not len(on_line):
            return []
        lines.append((first + int(on_line[0]), int(np.ptp(on_line)) + 1))
    return lines
