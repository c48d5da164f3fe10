"""Cuts an EPI train that lies under one ADC into lines, so that each line can have its own counters and flags."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tmussels.io.attach.matching import pad_over_discards
from tmussels.io.raw.trajectories import Batch, FactoredTrajectory
from tmussels.mrd.messages import Array, Readout
from tmussels.stream.binning.held import END_FLAGS, START_FLAGS
from tmussels.stream.trajectory.echo_train import train_lines

log = logging.getLogger(__name__)

_SAME_DISTANCE = 0.01  # cycles per field of view. Of two passes that come so equally near, the first counts.


@dataclass(frozen=True, eq=False)
class OutputReadout:
    """One line of an EPI train, or the whole of any other ADC."""

    index: int  # It counts all the output readouts of one pass through the sequence.
    head: np.void
    data: Array  # [channel, sample]
    k: Array  # [sample, axis], cycles per field of view


class EpiLineSplitter:
    """Maps ADCs to output readouts. An EPI train gives its lines, all of one length, and any other ADC stays whole."""

    def __init__(self, k: FactoredTrajectory) -> None:
        """`k` is in cycles per field of view."""
        trains = _find_trains(k)
        train_adcs = list(trains)
        counts = np.ones(len(k), int)
        counts[train_adcs] = [len(lines) for lines in trains.values()]
        self._k = k
        self._line_length = min((int(lines[:, 1].min()) for lines in trains.values()), default=0)
        # The first sample [line] of each train's lines. Longer lines are trimmed equally at both ends.
        self._line_starts = {adc: lines[:, 0] + (lines[:, 1] - self._line_length) // 2 for adc, lines in trains.items()}
        self._first_index = np.cumsum(counts) - counts  # [adc]
        self.adc_index = np.repeat(np.arange(len(k)), counts)  # [output readout]
        if trains:
            n_lines = int(counts[train_adcs].sum())
            n_left_out = int(k.lengths[train_adcs].sum()) - n_lines * self._line_length
            log.info(
                "the EPI trains are cut into %d lines of %d samples; the %d samples between the lines are left out",
                n_lines,
                self._line_length,
                n_left_out,
            )

    def __len__(self) -> int:
        return len(self.adc_index)

    @property
    def has_trains(self) -> bool:
        return bool(self._line_starts)

    def batches(self) -> Iterator[Batch]:
        """Yield the k of every output readout."""
        for adcs, k in self._k.batches():
            is_train = np.array([adc in self._line_starts for adc in adcs.tolist()])
            if not is_train.any():
                yield self._first_index[adcs], k
            elif not is_train.all():
                yield self._first_index[adcs[~is_train]], k[~is_train]
            for row in np.flatnonzero(is_train):
                starts = self._line_starts[adcs[row]]
                samples = starts[:, None] + np.arange(self._line_length)  # [line, sample]
                indices = self._first_index[adcs[row]] + np.arange(len(starts))
                yield indices, k[row][:, samples].swapaxes(0, 1)

    def centre_sample(self, index: int) -> float:
        """Return where an output readout comes nearest to the centre of k-space, in samples from its ADC's first."""
        adc = int(self.adc_index[index])
        k = self._k[adc].astype(float)
        start = 0
        if adc in self._line_starts:
            start = int(self._line_starts[adc][index - self._first_index[adc]])
            k = k[start : start + self._line_length]
        if len(k) < 2:
            return start
        # The centre may lie between two samples, so each step is searched for its nearest point.
        steps = np.diff(k, axis=0)
        squared_steps = np.maximum(np.sum(steps**2, 1), np.finfo(float).tiny)
        fractions = np.clip(-np.sum(k[:-1] * steps, 1), 0, squared_steps) / squared_steps
        distances = np.linalg.norm(k[:-1] + fractions[:, None] * steps, axis=1)
        nearest = int(np.argmax(distances <= distances.min() + _SAME_DISTANCE))
        return start + nearest + float(fractions[nearest])

    def split(self, readout: Readout, adc: int) -> Iterator[OutputReadout]:
        """Yield the output readouts for the `readout` that this ADC acquired."""
        k = self._k[adc]
        first_index = self._first_index[adc]
        starts = self._line_starts.get(adc)
        if starts is None:
            yield OutputReadout(first_index, readout.head, readout.data, pad_over_discards(k, readout))
            return
        data = readout.data
        if len(k) < data.shape[1]:  # The sequence describes only the samples that are not discarded.
            data = data[:, int(readout.head["discard_pre"]) :]
        for line, start in enumerate(starts.tolist()):
            flags = int(readout.head["flags"])
            if line > 0:
                flags &= ~START_FLAGS
            if line < len(starts) - 1:
                flags &= ~END_FLAGS
            head = readout.head.copy()
            head["flags"] = flags
            head["discard_pre"] = head["discard_post"] = 0
            samples = slice(start, start + self._line_length)
            yield OutputReadout(first_index + line, head, np.ascontiguousarray(data[:, samples]), k[samples])


def _find_trains(k: FactoredTrajectory) -> dict[int, Array]:
    """Return the lines of each ADC that is an EPI train. One look at each shape spares a look at every spoke."""
    shapes, first_uses = np.unique(k.shape_index, return_index=True)
    train_shapes = [shape for shape, adc in zip(shapes, first_uses, strict=True) if len(_find_lines(k[adc]))]
    trains = {}
    for adc in np.flatnonzero(np.isin(k.shape_index, train_shapes)).tolist():
        lines = _find_lines(k[adc])
        if len(lines):
            trains[adc] = lines
    return trains


def _find_lines(k: Array) -> Array:
    """Return [line, (first sample, length)]. Lines that all lie at one ky are a spoke's echoes, and do not count."""
    lines = np.array(train_lines(k[:, :2]), int).reshape(-1, 2)
    is_phase_encoded = len(lines) and np.ptp(k[lines[:, 0], 1]) > 1
    return lines if is_phase_encoded else lines[:0]
