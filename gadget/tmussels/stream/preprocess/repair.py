"""Repairs common faults in a frame's samples in place, and names each in a warning. Good data are not changed."""

from abc import ABC, abstractmethod

import numpy as np

from tmussels.mrd.messages import Array
from tmussels.stream.binning.held import Key
from tmussels.stream.binning.raw_frame import RawFrame
from tmussels.stream.preprocess.pilot_tone import find_tone, remove_tone
from tmussels.stream.preprocess.receiver import (
    OuterStatistics,
    count_transient,
    find_dc_offset,
    find_noisy_coils,
    find_zero_padding,
)
from tmussels.stream.preprocess.rf_spoiling import echo_peaks, fit_spoiling_phase, phases_scatter, pulse_numbers
from tmussels.stream.preprocess.spikes import remove_spikes
from tmussels.stream.preprocess.subset import ReadoutSubset, odd_stride
from tmussels.stream.trajectory.echo_position import BipolarEchoes

_MIN_SAMPLES = 24  # in a shorter readout, nothing tells a fault from the object
_MOST_TONES = 3
_N_REFERENCE_SPOKES = 64  # that give a frame's overall phase once the spoiling phase is gone
# The search for RF spoiling is slow, and an inversion or a large eddy phase would ask for it in every frame.
_N_FIRST_SEARCHES = 3  # frames that are searched in vain before the search becomes rare
_SEARCH_INTERVAL = 32  # frames between later searches


class Mender(ABC):
    """The repairs that suit every trajectory: spikes, a transient, a DC offset and noisy channels.

    One instance serves a series, so that all frames lose the same samples to a transient.
    """

    def __init__(self) -> None:
        self._transient_lengths: dict[tuple[int, int], int] = {}  # samples, by encoding and readout length

    def mend(self, raw: RawFrame) -> None:
        """Repair the frame in place, unless its readouts are too short or blank."""
        if not _is_long_enough(raw):
            return
        subset = ReadoutSubset.of(raw)
        if subset.envelope.any():
            self._repair(raw, subset)

    @abstractmethod
    def _drop_leading(self, raw: RawFrame, count: int) -> None:
        """Take the first `count` samples of each readout out of use."""

    def _repair(self, raw: RawFrame, subset: ReadoutSubset) -> ReadoutSubset:
        """Run the repairs, and return the subset of the repaired frame."""
        if _repair_spikes(raw, subset):
            subset = ReadoutSubset.of(raw)
        if self._repair_transient(raw, subset):
            subset = ReadoutSubset.of(raw)
        outer = OuterStatistics(subset, subset.samples)
        if _repair_dc_offset(raw, subset, outer):
            subset = ReadoutSubset.of(raw)
        if not raw.is_reference and _drop_noisy_coils(raw, subset, outer):
            subset = ReadoutSubset.of(raw)
        return subset

    def _repair_transient(self, raw: RawFrame, subset: ReadoutSubset) -> bool:
        layout = (raw.key.encoding, raw.samples.shape[-1])
        count = max(count_transient(subset), self._transient_lengths.get(layout, 0))
        if not count:
            return False
        self._transient_lengths[layout] = count
        self._drop_leading(raw, count)
        raw.warnings.append(f"the readouts start with a transient, so their first {count} samples were left out")
        return True


class EpiRepair(Mender):
    """The repairs for EPI. Zero padding stays, since EPI's reconstruction fills a partial echo with zeros itself."""

    def _drop_leading(self, raw: RawFrame, count: int) -> None:
        raw.samples[..., :count] = 0  # Lines of both directions must keep covering the same part of k-space.


class NonCartesianRepair(Mender):
    """The repairs for readouts that each reach the centre of k-space: also padding, tones, spoiling, bipolar echoes."""

    def __init__(self) -> None:
        super().__init__()
        self._reference_echoes: dict[Key, Array] = {}  # [coil], of the first frame whose spoiling phase was removed
        self._increment: float | None = None  # of RF spoiling, in radians
        self._n_unexplained = 0  # frames whose phases scattered, but for which no spoiling phase was found
        self._bipolar = BipolarEchoes()

    def _drop_leading(self, raw: RawFrame, count: int) -> None:
        raw.cut(np.full(len(raw.spokes), count), count)

    def _repair(self, raw: RawFrame, subset: ReadoutSubset) -> ReadoutSubset:
        padding = find_zero_padding(raw, subset)
        if padding is not None:
            leading, count = padding
            raw.cut(leading, count)
            raw.warnings.append(f"each readout is padded with {count} zeros, which were cut off")
            if not _is_long_enough(raw):
                return subset
            subset = ReadoutSubset.of(raw)
        subset = _repair_tones(raw, subset)
        subset = super()._repair(raw, subset)
        if phases_scatter(raw, subset):
            self._repair_spoiling_phase(raw, subset)
        self._bipolar.mark(raw)
        return subset

    def _is_search_due(self) -> bool:
        if self._increment is not None:
            return True
        return self._n_unexplained < _N_FIRST_SEARCHES or self._n_unexplained % _SEARCH_INTERVAL == 0

    def _repair_spoiling_phase(self, raw: RawFrame, subset: ReadoutSubset) -> None:
        coefficients = fit_spoiling_phase(raw, subset, self._increment) if self._is_search_due() else None
        if coefficients is None:
            self._n_unexplained += 1
            return
        increment, slope = coefficients
        self._increment = float(increment)
        found = f"the readouts carry the phase of RF spoiling (steps of {np.degrees(increment) % 360:.0f} degrees)"
        pulses = pulse_numbers(raw)
        if pulses is None:
            raw.warnings.append(f"{found}, which cannot be followed through the partitions; let the receiver follow it")
            return
        factors = np.exp(-1j * (increment * pulses**2 / 2 + slope * pulses))

        # All frames of a series are given the overall phase of the first.
        spokes = odd_stride(len(raw.spokes), _N_REFERENCE_SPOKES)
        partition = raw.central_partition
        echo = echo_peaks(raw.samples[partition, :, spokes], subset) @ factors[partition, spokes]
        reference = self._reference_echoes.setdefault(raw.key.all_phases, echo)
        if reference.shape == echo.shape:
            factors *= np.exp(-1j * np.angle(np.vdot(reference, echo)))
        raw.apply_phase(factors)
        raw.warnings.append(f"{found}, which was taken out")


def _is_long_enough(raw: RawFrame) -> bool:
    return raw.samples.shape[-1] >= _MIN_SAMPLES


def _repair_tones(raw: RawFrame, subset: ReadoutSubset) -> ReadoutSubset:
    for n_removed in range(_MOST_TONES):
        band = find_tone(subset)
        if band is None:
            break
        remove_tone(raw, *band)
        subset = ReadoutSubset.of(raw)
        if not n_removed:
            raw.warnings.append("the readouts hold a tone beside the body, such as a pilot tone, which was subtracted")
    return subset


def _repair_spikes(raw: RawFrame, subset: ReadoutSubset) -> bool:
    count = remove_spikes(raw, subset)
    if count:
        raw.warnings.append(f"{count} spikes were replaced by their neighbours' values; look for a source of sparks")
    return count > 0


def _repair_dc_offset(raw: RawFrame, subset: ReadoutSubset, outer: OuterStatistics) -> bool:
    offsets = find_dc_offset(raw, subset, outer)
    if offsets is None:
        return False
    for partition in raw.samples:
        for coil, offset in zip(partition, offsets.astype(np.complex64), strict=True):
            np.subtract(coil, offset, out=coil, where=coil != 0)  # Samples that were filled with zeros stay zero.
    raw.warnings.append("the receiver adds a constant to the samples, which was subtracted")
    return True


def _drop_noisy_coils(raw: RawFrame, subset: ReadoutSubset, outer: OuterStatistics) -> bool:
    noisy = find_noisy_coils(raw, subset, outer)
    if not noisy.any():
        return False
    names = ", ".join(map(str, np.flatnonzero(raw.live)[noisy]))
    raw.warnings.append(f"channels that give little but noise were left out: {names} (counted from 0)")
    raw.keep_coils(~noisy)
    return True
