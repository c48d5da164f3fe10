"""Removes spikes: up to three samples far above their neighbours and above the same samples of other readouts."""

import numpy as np

from tmussels.mrd.messages import Array
from tmussels.parallel import parallel
from tmussels.stream.binning.raw_frame import RawFrame
from tmussels.stream.preprocess.subset import SUBSET_SIZE, ReadoutSubset, fast_median, odd_stride, power

_SPIKE_RATIO = 25  # a spike has this many times the power around it
_MAX_WIDTH = 3  # samples
_MARGIN = 3  # samples on each side, which a spike must exceed and within which a matching peak may lie
_MIRROR_TOLERANCE = 0.2  # of |k|; a readout that passes so near to -k counts as sampling -k
_MAX_CANDIDATES = 2000  # peaks that are examined in one partition


def remove_spikes(raw: RawFrame, subset: ReadoutSubset) -> int:
    """Replace the spikes in place by linear interpolation, and return their number."""
    if len(raw.samples) == 1 and len(subset.power) == len(raw.spokes):
        return _remove_from_partition(raw, raw.samples[0], subset.power, subset.envelope)

    def search(samples: Array) -> int:
        powers = power(samples)
        envelope = fast_median(powers[odd_stride(len(powers), SUBSET_SIZE)])
        return _remove_from_partition(raw, samples, powers, envelope)

    return sum(parallel(search, raw.samples))


def _remove_from_partition(raw: RawFrame, samples: Array, powers: Array, envelope: Array) -> int:
    """Repair samples [coil, readout, sample], given their powers [readout, sample] and median power [sample]."""
    widened = envelope.copy()
    for shift in (1, 2):  # Gradient delays move the echo from readout to readout.
        widened[shift:] = np.maximum(widened[shift:], envelope[:-shift])
        widened[:-shift] = np.maximum(widened[:-shift], envelope[shift:])
    is_high = powers > _SPIKE_RATIO * widened
    if not is_high.any() or not envelope.all():
        return 0
    n_spikes = 0
    readouts, starts, widths = _narrow_peaks(powers, *np.nonzero(is_high))
    for readout, start, width in zip(readouts.tolist(), starts.tolist(), widths.tolist(), strict=True):
        if not _belongs_to_object(raw, powers, readout, start, width):
            _interpolate(samples[:, readout], start, width)
            n_spikes += 1
    return n_spikes


def _interpolate(data: Array, start: int, width: int) -> None:
    """Replace samples of data [coil, sample] by a line between their neighbours. At an end, one neighbour serves."""
    end = start + width
    before = data[:, start - 1 if start else end]
    after = data[:, end if end < data.shape[1] else start - 1]
    data[:, start:end] = np.linspace(before, after, width + 2, axis=1)[:, 1:-1]


def _narrow_peaks(powers: Array, readouts: Array, starts: Array) -> tuple[Array, Array, Array]:
    """Return the readout, start and width of each candidate that begins a narrow peak, the highest peak first."""
    columns = starts[:, None] + np.arange(-_MARGIN, _MAX_WIDTH + _MARGIN)
    inside = (columns >= 0) & (columns < powers.shape[1])
    windows = powers[readouts[:, None], np.where(inside, columns, 0)] * inside
    widths = np.zeros(len(starts), int)
    for width in range(1, _MAX_WIDTH + 1):
        before, peak, after, _ = np.split(windows, np.cumsum([_MARGIN, width, _MARGIN]), 1)
        background = np.maximum(before.max(1), after.max(1))
        widths[(peak.min(1) > _SPIKE_RATIO * background) & (background > 0)] = width
    peaks = np.flatnonzero(widths)
    peaks = peaks[np.argsort(-windows[peaks, _MARGIN])[:_MAX_CANDIDATES]]
    return readouts[peaks], starts[peaks], widths[peaks]


def _belongs_to_object(raw: RawFrame, powers: Array, readout: int, start: int, width: int) -> bool:
    """Return whether the peak recurs in a neighbouring readout or at -k, as the peaks of a grid phantom do."""
    n_readouts, n_samples = powers.shape
    if raw.traj is not None:
        related = _related_by_trajectory(raw.traj, readout, start)
    else:
        related = _related_by_counters(raw, powers, readout, start)
    level = powers[readout, start : start + width].max() / _SPIKE_RATIO
    for other, sample in related:
        exists = 0 <= other < n_readouts and 0 <= sample < n_samples
        is_same_peak = other == readout and abs(sample - start) <= _MARGIN + width
        if exists and not is_same_peak and powers[other, max(sample - _MARGIN, 0) : sample + _MARGIN + 1].max() > level:
            return True
    return False


def _related_by_trajectory(traj: Array, readout: int, sample: int) -> list[tuple[int, int]]:
    """Return the (readout, sample) pairs nearest to a sample's k and to -k. A sample of -1 means that there is none."""
    k = traj[readout, sample, :2]
    along_readout = np.abs(traj[readout, :, :2] + k).sum(1)
    mirrored = int(along_readout.argmin()) if along_readout.min() < _MIRROR_TOLERANCE * np.abs(k).sum() else -1
    from_k = np.abs(traj[:, sample, :2] - k).sum(1)
    from_k[readout] = np.inf
    from_minus_k = np.abs(traj[:, sample, :2] + k).sum(1)
    return [(int(from_k.argmin()), sample), (int(from_minus_k.argmin()), sample), (readout, mirrored)]


def _related_by_counters(raw: RawFrame, powers: Array, readout: int, sample: int) -> list[tuple[int, int]]:
    """Return such pairs without a trajectory: across the header's centre, and for EPI in adjacent and mirror lines."""
    centre = raw.spokes[readout].centre - int(raw.starts[readout])
    related = [(readout, 2 * centre - sample)]
    if raw.holds_lines:
        central_line = int(np.minimum(powers[:, 1:], powers[:, :-1]).max(1).argmax())
        for line in (readout - 1, readout + 1, 2 * central_line - readout):
            related += [(line, sample), (line, powers.shape[1] - 1 - sample)]
    return related
