"""Sparks: up to three samples that tower over their readout and over the same place in other readouts."""

import numpy as np

from tmussels.mrd.messages import Array
from tmussels.parallel import parallel
from tmussels.stream.binning.raw_frame import RawFrame
from tmussels.stream.preprocess.probe import FEW, Probe, power, spread, typical

_TOWERING = 25  # times the power around it
_WIDEST = 3  # samples
_AROUND = 3  # samples on each side, over which it towers and within which a twin may lie
_OPPOSITE = 0.2  # of its distance from the centre, within which a readout passes the place across the centre
_MOST_TRIED = 2000  # in one partition


def remove_spikes(raw: RawFrame, probe: Probe) -> int:
    """Replace them in place by a line between their neighbours, and return their number."""
    if len(raw.samples) == 1 and len(probe.power) == len(raw.spokes):
        return _remove(raw, raw.samples[0], probe.power, probe.envelope)

    def search(samples: Array) -> int:
        powers = power(samples)
        return _remove(raw, samples, powers, typical(powers[spread(len(powers), FEW)]))

    return sum(parallel(search, raw.samples))


def _remove(raw: RawFrame, samples: Array, powers: Array, envelope: Array) -> int:
    """Of one partition: samples [coil, readout, sample], their powers [readout, sample] and typical power [sample]."""
    usual = envelope.copy()
    for step in (1, 2):  # delays move the echo from readout to readout
        usual[step:] = np.maximum(usual[step:], envelope[:-step])
        usual[:-step] = np.maximum(usual[:-step], envelope[step:])
    high = powers > _TOWERING * usual
    if not high.any() or not envelope.all():
        return 0
    found = 0
    readouts, firsts, widths = _narrow_peaks(powers, *np.nonzero(high))
    for readout, first, width in zip(readouts.tolist(), firsts.tolist(), widths.tolist(), strict=True):
        if _has_twin(raw, powers, readout, first, width):
            continue
        line, end = samples[:, readout], first + width
        before, after = line[:, first - 1 if first else end], line[:, end if end < line.shape[1] else first - 1]
        line[:, first:end] = np.linspace(before, after, width + 2, axis=1)[:, 1:-1]
        found += 1
    return found


def _narrow_peaks(powers: Array, readouts: Array, places: Array) -> tuple[Array, Array, Array]:
    """Of the runs that begin at these samples, those that tower: their readouts, first samples and widths."""
    columns = places[:, None] + np.arange(-_AROUND, _WIDEST + _AROUND)
    inside = (columns >= 0) & (columns < powers.shape[1])
    around = powers[readouts[:, None], np.where(inside, columns, 0)] * inside
    widths = np.zeros(len(places), int)
    for width in range(1, _WIDEST + 1):
        before, run, after, _ = np.split(around, np.cumsum([_AROUND, width, _AROUND]), 1)
        beside = np.maximum(before.max(1), after.max(1))
        widths[(run.min(1) > _TOWERING * beside) & (beside > 0)] = width
    chosen = np.flatnonzero(widths)
    chosen = chosen[np.argsort(-around[chosen, _AROUND])[:_MOST_TRIED]]
    return readouts[chosen], places[chosen], widths[chosen]


def _has_twin(raw: RawFrame, powers: Array, readout: int, first: int, width: int) -> bool:
    """A body's own peaks, such as a grid phantom's, show in the next readout or across the centre of k-space too."""
    count, length = powers.shape
    if raw.traj is not None:
        k = raw.traj[readout, first, :2]
        misses = np.abs(raw.traj[readout, :, :2] + k).sum(1)
        across = int(misses.argmin()) if misses.min() < _OPPOSITE * np.abs(k).sum() else -1
        beside, opposite = (np.abs(raw.traj[:, first, :2] - sign * k).sum(1) for sign in (1, -1))
        beside[readout] = np.inf
        twins = [(int(beside.argmin()), first), (int(opposite.argmin()), first), (readout, across)]
    else:
        across = 2 * (raw.spokes[readout].centre - int(raw.starts[readout])) - first
        twins = [(readout, across)]
        if raw.holds_lines:
            centre = int(np.minimum(powers[:, 1:], powers[:, :-1]).max(1).argmax())
            others = (readout - 1, readout + 1, 2 * centre - readout)
            twins += [(other, place) for other in others for place in (first, length - 1 - first)]
    level = powers[readout, first : first + width].max() / _TOWERING
    return any(
        powers[other, max(place - _AROUND, 0) : place + _AROUND + 1].max() > level
        for other, place in twins
        if 0 <= other < count and 0 <= place < length and (other != readout or abs(place - first) > _AROUND + width)
    )
