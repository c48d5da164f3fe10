"""Runs of readouts that fit far worse than the rest, as when the patient swallows or leaves the slice for a while.

Single readouts are never judged. A wedge of directions could then drop out, and would never fit again.
"""

import numpy as np

from tmussels.engine.data import Array

SHORTEST_RUN = 3  # readouts
OUTLIER = 8.0  # times the median misfit
LEAST_JUMP = 5.0  # the factor by which the misfit must change at each end of a spoilt run
EDGE_WIDTH = 2  # readouts on either side of an end, within which that must happen
MOST_LEFT_OUT = 1 / 3  # of a frame


def trust(misfits: Array) -> Array:
    """Weights [readout] from 1 down to 0 for the runs with outlying misfits [readout]."""
    excess = np.minimum(_relative_to_median(misfits) / OUTLIER, 100)
    return (1 / (1 + excess**4)).astype(np.float32)


def spoilt_runs(misfits: Array) -> list[range]:
    """The runs with outlying misfits [readout] that begin and end abruptly.

    A bolus, a recovery or a breath fades in or out. The user came to measure those, so they stay.
    """
    relative = _relative_to_median(misfits)
    is_outlying = np.concatenate([[False], relative > OUTLIER, [False]])
    edges = np.flatnonzero(np.diff(is_outlying)).reshape(-1, 2)
    runs = [range(start, stop) for start, stop in edges.tolist()]
    abrupt = [run for run in runs if _has_abrupt_ends(relative, run)]
    return abrupt if sum(map(len, abrupt)) <= MOST_LEFT_OUT * len(misfits) else []


def outside(runs: list[range], n_readouts: int) -> Array:
    """A mask [readout] of the readouts that are in none of the runs."""
    mask = np.ones(n_readouts, bool)
    for run in runs:
        mask[run.start : run.stop] = False
    return mask


def _relative_to_median(misfits: Array) -> Array:
    """The running median [readout] over the median of all."""
    padded = np.pad(misfits, SHORTEST_RUN - 1, "reflect")
    windows = np.lib.stride_tricks.sliding_window_view(padded, 2 * SHORTEST_RUN - 1)
    return np.sort(windows)[:, SHORTEST_RUN - 1] / (np.sort(misfits)[len(misfits) // 2] + 1e-30)


def _has_abrupt_ends(misfits: Array, run: range) -> bool:
    """Whether the misfits [readout], over their median, make half of the run's rise in one jump at each end.

    The rise is on a logarithmic scale. A run at the frame's start or end may be a change of contrast.
    """
    inside = misfits[run.start : run.stop]
    before = misfits[max(run.start - EDGE_WIDTH, 0) : run.start]
    after = misfits[run.stop : run.stop + EDGE_WIDTH]
    least_jump = max(LEAST_JUMP, np.sort(inside)[len(inside) // 2] ** 0.5)
    for end, beyond in ((inside[:EDGE_WIDTH], before), (inside[-EDGE_WIDTH:], after)):
        if not len(beyond) or end.max() < least_jump * beyond.min():
            return False
    return True
