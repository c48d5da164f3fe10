"""Works out from a Pulseq sequence where each ADC's samples lie, what excited them, and how they are labelled."""

from dataclasses import dataclass

import numpy as np

from tmussels.exceptions import InputError
from tmussels.io.raw.pulseq.extensions import Extensions
from tmussels.io.raw.pulseq.gradients import Gradients
from tmussels.io.raw.pulseq.pulses import Pulses, read_pulses
from tmussels.io.raw.pulseq.tables import SeqFile, Table, unique_rows
from tmussels.io.raw.trajectories import ADC_INFO, FactoredTrajectory, SequenceTrajectory
from tmussels.limits import MAX_SAMPLES
from tmussels.mrd.messages import Array, Flag

BINARY_SIGNATURE = b"\x01pulseq\x02"
_MAX_FOV_METRES = 5  # A larger value is in millimetres, as early sequences gave it.
_MAX_K = 1e12  # cycles per metre, which is more than an hour of spoiling adds up to
_MAX_LENGTH = 1e6  # mm. A larger value is no length.
# MRD's counter for each of Pulseq's labels.
_COUNTERS = {
    "LIN": "kspace_encode_step_1",
    "PAR": "kspace_encode_step_2",
    "AVG": "average",
    "SLC": "slice",
    "ECO": "contrast",
    "PHS": "phase",
    "REP": "repetition",
    "SET": "set",
    "SEG": "segment",
}


def read_sequence(content: bytes, name: str) -> SequenceTrajectory:
    """Read the content of a .seq file. `name` is shown in errors."""
    try:
        if content.startswith(BINARY_SIGNATURE):
            raise InputError("it is in the binary format; write it as text")
        with np.errstate(all="ignore"):  # Absurd values are caught by the limit on k.
            return _read(SeqFile(content))
    except InputError as error:
        raise InputError(f"{name} cannot be read as a Pulseq sequence: {error}") from None


@dataclass(frozen=True, eq=False)
class _AdcEvents:
    """The ADCs in the order in which they are played. Each array is [adc], and times are in microseconds."""

    blocks: Array
    n_samples: Array
    dwell: Array
    start: Array  # from the block's start
    phase_shape: Array  # An ID, or 0 for none.

    @property
    def end(self) -> Array:
        return self.start + self.n_samples * self.dwell


def _read(file: SeqFile) -> SequenceTrajectory:
    blocks = file.table("BLOCKS")
    events = _adc_events(file, blocks)
    extensions = Extensions(file, blocks)
    gradients = Gradients(file, blocks, *extensions.rotations())
    pulses, pulse_ends = read_pulses(file, blocks, gradients)

    block_starts = _block_starts(file, blocks, np.maximum(pulse_ends, gradients.ends), events)
    n_earlier_pulses = _count_earlier_pulses(events, pulses, block_starts)
    excitations = np.flatnonzero(~pulses.refocuses)
    shots = np.searchsorted(excitations, n_earlier_pulses) - 1
    if shots.max() < 0:
        raise InputError("it plays no ADC after an excitation")
    k = _trajectory(events, gradients, _zero_moments(pulses, gradients)[n_earlier_pulses])

    labels = extensions.labels(events.blocks)
    excitation = excitations[np.maximum(shots, 0)]
    adcs = np.zeros(len(shots), ADC_INFO)
    adcs["dwell"] = events.dwell
    adcs["flags"] = _flags(labels, len(adcs))
    adcs["once"] = _once(labels.get("ONCE", np.zeros(len(adcs))))
    adcs["phase_shape"] = events.phase_shape
    adcs["shot"] = shots
    adcs["hertz"] = pulses.hertz[excitation]
    adcs["ppm"] = pulses.ppm[excitation]
    adcs["excited"] = block_starts[pulses.blocks[excitation]] + pulses.centres[excitation]
    adcs["first_sample"] = block_starts[events.blocks] + events.start + events.dwell / 2 - adcs["excited"]
    adcs["gradient"] = pulses.gradient[excitation]
    adcs["is_half"] = pulses.is_half[excitation]
    counters = {counter: labels[label] for label, counter in _COUNTERS.items() if label in labels}
    thicknesses = _millimetres(file.numbers("SliceThickness"))
    thickness = thicknesses[0] if thicknesses else 0.0
    return SequenceTrajectory(k, adcs, counters, _phase_shapes(file, events), _fov(file), thickness)


def _adc_events(file: SeqFile, blocks: Table) -> _AdcEvents:
    adc_blocks = np.flatnonzero(blocks["adc"])
    if not len(adc_blocks):
        raise InputError("it plays no ADC")
    table = file.table("ADC")
    rows = table.rows(blocks["adc"][adc_blocks])
    n_samples = table["samples"][rows]
    dwell_ns = table["dwell"][rows]
    if n_samples.max() > MAX_SAMPLES:
        raise InputError(f"an ADC has {n_samples.max():.0f} samples, over the limit of {MAX_SAMPLES}")
    if n_samples.min() < 1 or dwell_ns.min() <= 0:
        raise InputError("an ADC has no samples, or no dwell time")
    return _AdcEvents(adc_blocks, n_samples, dwell_ns / 1000, table["delay"][rows], table["phase_shape"][rows])


def _block_starts(file: SeqFile, blocks: Table, rf_and_gradient_ends: Array, events: _AdcEvents) -> Array:
    """Return each block's start [block] in microseconds."""
    if "duration" in blocks.columns:
        durations = blocks["duration"] * file.raster("BlockDurationRaster", 10)
    else:  # Before format 1.4, a block lasted until the last of its events ended.
        delays = file.table("DELAYS")
        delay_blocks = np.flatnonzero(blocks["delay"])
        delay_rows = delays.rows(blocks["delay"][delay_blocks])
        durations = rf_and_gradient_ends.copy()
        np.maximum.at(durations, delay_blocks, delays["delay"][delay_rows])
        np.maximum.at(durations, events.blocks, events.end)
    return np.cumsum(durations) - durations


def _count_earlier_pulses(events: _AdcEvents, pulses: Pulses, block_starts: Array) -> Array:
    """Return the number of pulses [adc] that act before each ADC's first sample."""
    pulse_times = block_starts[pulses.blocks] + pulses.centres
    first_samples = block_starts[events.blocks] + (events.start + events.dwell / 2)
    last_samples = block_starts[events.blocks] + (events.end - events.dwell / 2)
    counts = np.searchsorted(pulse_times, first_samples)
    if (counts != np.searchsorted(pulse_times, last_samples)).any():
        raise InputError("it plays an RF pulse during an ADC")
    return counts


def _zero_moments(pulses: Pulses, gradients: Gradients) -> Array:
    """Return the gradient moment [1 + pulse, axis] at which k is zero, before any pulse and after each pulse.

    An excitation sets k to zero, and a refocusing pulse negates k.
    """
    _, at_pulses = gradients.at(pulses.blocks, pulses.centres)
    moments = np.concatenate([np.zeros((1, 3)), at_pulses])
    for n in np.flatnonzero(pulses.refocuses) + 1:
        moments[n] = 2 * moments[n] - moments[n - 1]
    return moments


def _trajectory(events: _AdcEvents, gradients: Gradients, zero_moments: Array) -> FactoredTrajectory:
    """Return k in cycles per metre, in the middle of each dwell time. `zero_moments` is [adc, axis]."""
    waveform_index = gradients.waveform_index[events.blocks]  # [adc, channel]
    first_uses, shape_index = unique_rows(events.n_samples, events.dwell, events.start, *waveform_index.T)
    shapes = []
    for adc in first_uses:
        times = events.start[adc] + events.dwell[adc] * (np.arange(events.n_samples[adc]) + 0.5)
        shapes.append(np.array([gradients.waveforms[index].moment(times) for index in waveform_index[adc]]))
    origins = gradients.moments[events.blocks] - zero_moments
    weights = gradients.weights(events.blocks)
    k_bound = abs(origins).max() + abs(weights).max() * max(abs(shape).max() for shape in shapes)
    if not k_bound < _MAX_K:  # This form refuses NaN too.
        raise InputError(f"its gradients take k-space past the limit of {_MAX_K:g} cycles per metre")
    return FactoredTrajectory(origins, weights, shape_index, shapes)


def _flags(labels: dict[str, Array], n_adcs: int) -> Array:
    """Return MRD's flag [adc] for the labels. The first condition that holds decides."""

    def is_set(name: str) -> Array:
        return labels.get(name, np.zeros(n_adcs)) != 0

    return np.select(
        [is_set("NOISE"), is_set("NAV"), is_set("REF") & is_set("IMA"), is_set("REF")],
        [Flag.NOISE, Flag.NAVIGATOR, Flag.CALIBRATION_AND_IMAGING, Flag.CALIBRATION],
    )


def _once(label: Array) -> Array:
    """Any value of the label ONCE but 0 and 1 means 2."""
    return np.where(np.isin(label, (0, 1)), label, 2)


def _phase_shapes(file: SeqFile, events: _AdcEvents) -> dict[int, Array]:
    """Return the receiver's phase shapes [sample] in radians, by ID."""
    shapes = {}
    first_uses, _ = unique_rows(events.phase_shape, events.n_samples)
    for adc in first_uses:
        number = int(events.phase_shape[adc])
        if number:
            shapes[number] = file.shape(number)
            if len(shapes[number]) != events.n_samples[adc]:
                raise InputError(f"an ADC of {events.n_samples[adc]:.0f} samples has {len(shapes[number])} phases")
    return shapes


def _fov(file: SeqFile) -> tuple[float, ...]:
    """Return (x, y, z) in mm, with zero for a side that is not defined. A single number means a square."""
    sides = _millimetres(file.numbers("FOV"))
    if len(sides) == 1:
        return sides[0], sides[0], 0.0
    return (*sides, 0.0, 0.0, 0.0)[:3]


def _millimetres(lengths: list[float]) -> list[float]:
    """Convert a definition's lengths to mm. Zero stands for a value that is no length."""
    lengths = [length if 0 < length < _MAX_LENGTH else 0.0 for length in lengths]
    scale = 1 if max(lengths, default=0) > _MAX_FOV_METRES else 1000
    return [length * scale for length in lengths]
