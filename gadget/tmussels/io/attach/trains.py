"""A sequence's EPI trains under one ADC, cut into lines so that each can have its echo, repetition and flags."""

import logging
from collections.abc import Iterator

import numpy as np

from tmussels.io.attach.order import over_discards
from tmussels.io.raw.given_paths import Batch, FactoredPaths
from tmussels.mrd.messages import Array, Readout
from tmussels.stream.binning.held import END_FLAGS, START_FLAGS
from tmussels.stream.trajectory.echo_train import train_lines

log = logging.getLogger(__name__)


class Pieces:
    """The readouts that paths are cut into: a train gives its lines, all of one length, and any other path itself."""

    def __init__(self, paths: FactoredPaths) -> None:
        """In cycles per field of view."""
        self._paths = paths
        runs = {n: found for n in _candidates(paths) if len(found := _lines(paths[n]))}
        self._length = min((int(run[:, 1].min()) for run in runs.values()), default=0)
        self._starts = {n: run[:, 0] + (run[:, 1] - self._length) // 2 for n, run in runs.items()}
        counts = np.ones(len(paths), int)
        counts[list(runs)] = [len(run) for run in runs.values()]
        self.path_of = np.repeat(np.arange(len(paths)), counts)  # [piece]
        self._firsts = np.cumsum(counts) - counts
        if runs:
            n_lines, n_samples = int(counts[list(runs)].sum()), int(paths.lengths[list(runs)].sum())
            log.info(
                "the EPI trains are cut into %d lines of %d samples; the %d samples between the lines are left out",
                *(n_lines, self._length, n_samples - n_lines * self._length),
            )

    def __len__(self) -> int:
        return len(self.path_of)

    @property
    def has_trains(self) -> bool:
        return bool(self._starts)

    def batches(self) -> Iterator[Batch]:
        for numbers, k in self._paths.batches():
            is_train = np.array([n in self._starts for n in numbers.tolist()])
            if not is_train.all():
                yield self._firsts[numbers[~is_train]], k[~is_train] if is_train.any() else k
            for row in np.flatnonzero(is_train):
                starts = self._starts[numbers[row]]
                lines = k[row][:, starts[:, None] + np.arange(self._length)].swapaxes(0, 1)
                yield self._firsts[numbers[row]] + np.arange(len(starts)), lines

    def cut(self, readout: Readout, number: int) -> Iterator[tuple[int, np.void, Array, Array]]:
        """The number, header, data [channel, sample] and path [sample, axis] of each piece of this path's readout."""
        head, data, path = readout.head, readout.data, self._paths[number]
        if (starts := self._starts.get(number)) is None:
            yield self._firsts[number], head, data, over_discards(path, readout)
            return
        before = int(head["discard_pre"]) * (len(path) < data.shape[1])
        for n, start in enumerate(starts.tolist()):
            own, line = head.copy(), slice(start, start + self._length)
            own["flags"] = int(head["flags"]) & ~(START_FLAGS * (n > 0) | END_FLAGS * (n < len(starts) - 1))
            own["discard_pre"] = own["discard_post"] = 0
            yield self._firsts[number] + n, own, np.ascontiguousarray(data[:, before:][:, line]), path[line]


def _candidates(paths: FactoredPaths) -> list[int]:
    """One look at each course spares a look at every spoke."""
    courses, firsts = np.unique(paths.course_of, return_index=True)
    trains = [course for course, first in zip(courses, firsts, strict=True) if len(_lines(paths[first]))]
    return np.flatnonzero(np.isin(paths.course_of, trains)).tolist()


def _lines(path: Array) -> Array:
    """[line, (first sample, length)]; none if they all lie at one ky, as the echoes of a spoke along x do."""
    lines = np.array(train_lines(path[:, :2]), int).reshape(-1, 2)
    return lines if len(lines) and np.ptp(path[lines[:, 0], 1]) > 1 else lines[:0]
