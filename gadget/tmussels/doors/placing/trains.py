"""The lines of an EPI train that was read under one ADC. All k is in cycles per field of view."""

import logging
from collections.abc import Iterator

import numpy as np

from tmussels.formats.raw.given_paths import Batch, FactoredPaths, Paths
from tmussels.frames.assembly.buffers import END_FLAGS, START_FLAGS
from tmussels.mrd.messages import Array, Readout

log = logging.getLogger(__name__)

ON_LINE = 0.1  # of ky; a sample this far off its line is wrong by a twentieth of a cycle at the image's edge
_FEWEST_LINES = 4
_WHOLE = 0.8  # of the train's width; a shorter run along kx is a prephaser, a flyback or a part of a curve


class Pieces:
    """The readouts that paths are cut into: a train gives its lines, all of one length, and any other path itself."""

    def __init__(self, paths: Paths | FactoredPaths) -> None:
        self._paths = paths
        runs = {n: found for n in _candidates(paths) if (found := _lines(paths[n])) is not None}
        self._length = min((int(np.diff(run).min()) for run in runs.values()), default=0)
        self._starts = {n: (run.sum(1) - self._length) // 2 for n, run in runs.items()}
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
        before = int(head["discard_pre"]) * (len(path) < data.shape[1])  # the path may be that of the kept samples
        if (starts := self._starts.get(number)) is None:
            after = data.shape[1] - len(path) - before
            yield (
                self._firsts[number],
                head,
                data,
                np.pad(path, [(before, after), (0, 0)], "edge") if before or after else path,
            )
            return
        for n, start in enumerate(starts.tolist()):
            own, line = head.copy(), slice(start, start + self._length)
            own["flags"] = int(head["flags"]) & ~(START_FLAGS * (n > 0) | END_FLAGS * (n < len(starts) - 1))
            own["discard_pre"] = own["discard_post"] = 0
            yield self._firsts[number] + n, own, np.ascontiguousarray(data[:, before:][:, line]), path[line]


def _candidates(paths: Paths | FactoredPaths) -> list[int]:
    """One look at each course spares a look at every spoke."""
    course_of = paths.course_of if isinstance(paths, FactoredPaths) else np.zeros(len(paths), int)
    courses, firsts = np.unique(course_of, return_index=True)
    trains = [course for course, first in zip(courses, firsts, strict=True) if _lines(paths[first]) is not None]
    return np.flatnonzero(np.isin(course_of, trains)).tolist()


def _lines(path: Array) -> Array | None:
    """[line, (start, stop)]: the runs of samples along kx at a steady ky, if the path is a train of them."""
    kx, ky = path[:, 0], path[:, 1]
    moving = np.flatnonzero(np.diff(kx))
    turns = moving[np.flatnonzero(np.diff(np.sign(np.diff(kx)[moving]))) + 1]
    if len(turns) < _FEWEST_LINES - 1:
        return None
    runs, width = [], _WHOLE * np.ptp(kx)
    for start, stop in zip([0, *turns], [*turns, len(kx)], strict=True):
        middle = start + abs(kx[start:stop] - (kx[start] + kx[stop - 1]) / 2).argmin()
        off = start + np.flatnonzero(abs(ky[start:stop] - ky[middle]) > ON_LINE)
        first, last = off[off < middle].max(initial=start - 1) + 1, off[off > middle].min(initial=stop) - 1
        if abs(kx[last] - kx[first]) > width:
            runs.append((first, last + 1))
    # Echoes along one spoke are no train.
    return np.array(runs) if len(runs) >= _FEWEST_LINES and np.ptp(ky[[run[0] for run in runs]]) > 1 else None
