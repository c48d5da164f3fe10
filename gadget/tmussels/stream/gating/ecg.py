"""Triggers from the ECG's waveform: from its channel of triggers, or else from the R waves of its clearest lead."""

import numpy as np

from tmussels.mrd.messages import Array, Waveform
from tmussels.stream.gating.clock import seconds_since

_ECG_ID = 0  # MRD's waveform_id
_MOST_VALUES = 1 << 24  # that are kept; over two hours of five channels
_REFRACTORY = 0.25  # seconds after a trigger in which no other can come
_BASELINE = 0.06  # seconds; an R wave is narrower than this, and the T wave and the magnet's effect on it are wider
_LEAST_PROMINENCE = 10.0  # R waves over the median deflection; a lead with no sensor is flat or noise
_MOST_MARKED = 0.3  # share of the samples in which a channel of triggers is set


class Ecg:
    """Collects a scan's ECG, whose blocks may come in any order."""

    def __init__(self) -> None:
        self._blocks: list[Waveform] = []
        self._n_values = 0

    def add(self, waveform: Waveform) -> None:
        is_usable = waveform.data.size and 0 < waveform.head["sample_time_us"] < 1e6 * _BASELINE / 2
        if waveform.head["waveform_id"] == _ECG_ID and is_usable and self._n_values < _MOST_VALUES:
            # Copies, because a view would keep the connection's whole buffer alive.
            self._blocks.append(Waveform(waveform.head.copy(), waveform.data.copy()))
            self._n_values += waveform.data.size

    def triggers(self, origin: int) -> Array:
        """The R waves [trigger], in seconds after the time stamp `origin`."""
        if not self._blocks:
            return np.zeros(0)
        n_channels = len(self._blocks[-1].data)
        blocks = [block for block in self._blocks if len(block.data) == n_channels]
        times = np.concatenate([_sample_times(block, origin) for block in blocks])
        order = np.argsort(times, kind="stable")
        times = times[order]
        channels = np.concatenate([block.data for block in blocks], 1)[:, order].astype(float)

        is_marked = channels[-1] > 0
        if is_marked.any() and is_marked.mean() < _MOST_MARKED:
            return _spaced(times[1:][is_marked[1:] & ~is_marked[:-1]])
        return _r_waves(channels, times, 1e-6 * float(blocks[-1].head["sample_time_us"]))


def _sample_times(block: Waveform, origin: int) -> Array:
    start = seconds_since(origin, np.array(block.head["time_stamp"]))
    return start + 1e-6 * float(block.head["sample_time_us"]) * np.arange(block.data.shape[1])


def _r_waves(leads: Array, times: Array, step: float) -> Array:
    """The times of the sharp peaks in the clearest of the leads [lead, sample], which are `step` seconds apart."""
    half = max(round(_BASELINE / step / 2), 1)
    if leads.shape[1] <= 2 * half:
        return np.zeros(0)
    deflections = np.abs(leads[:, half:-half] - (leads[:, : -2 * half] + leads[:, 2 * half :]) / 2)
    heights = np.quantile(deflections, 0.995, axis=1)
    prominences = heights / (np.median(deflections, axis=1) + 1)
    lead = int(prominences.argmax())
    if prominences[lead] < _LEAST_PROMINENCE:
        return np.zeros(0)
    deflection = deflections[lead]
    is_peak = (deflection >= np.roll(deflection, 1)) & (deflection > np.roll(deflection, -1))
    return _spaced(times[half:-half][is_peak & (deflection > 0.7 * heights[lead])])


def _spaced(times: Array) -> Array:
    """Keep the first of the rising times that follow each other within the refractory period."""
    return times[np.diff(times, prepend=-np.inf) > _REFRACTORY]
