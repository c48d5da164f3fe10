"""What a Pulseq sequence plays: where each ADC's samples lie, what excited them, and how they are labelled."""

import numpy as np

from tmussels.exceptions import InputError
from tmussels.io.raw.given_paths import ADC, FactoredPaths, Played
from tmussels.io.raw.pulseq.extensions import Extensions
from tmussels.io.raw.pulseq.gradients import Gradients
from tmussels.io.raw.pulseq.pulses import Pulses, read_pulses
from tmussels.io.raw.pulseq.tables import SeqFile, Table, distinct
from tmussels.limits import MAX_SAMPLES
from tmussels.mrd.messages import Array, Flag

BINARY_SIGNATURE = b"\x01pulseq\x02"
_LARGEST_FOV = 5  # metres; early sequences gave millimetres
_LARGEST_K = 1e12  # cycles per metre; more than an hour of spoiling adds up to
_LONGEST = 1e6  # mm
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


def read_sequence(content: bytes, name: str) -> Played:
    try:
        if content.startswith(BINARY_SIGNATURE):
            raise InputError("it is in the binary format; write it as text")
        with np.errstate(all="ignore"):  # absurd values end at the limit of k
            return _played(SeqFile(content))
    except InputError as error:
        raise InputError(f"{name} cannot be read as a Pulseq sequence: {error}") from None


def _played(file: SeqFile) -> Played:
    blocks = file.table("BLOCKS")
    reading = np.flatnonzero(blocks["adc"])
    if not len(reading):
        raise InputError("it plays no ADC")
    events = _adc_events(file, blocks["adc"][reading])
    extensions = Extensions(file, blocks)
    gradients = Gradients(file, blocks, *extensions.rotations())
    pulses, pulse_ends = read_pulses(file, blocks, gradients)

    dwells = events["dwell"] / 1000
    opens, closes = events["delay"], events["delay"] + events["samples"] * dwells
    starts = _block_starts(file, blocks, np.maximum(pulse_ends, gradients.ends), reading, closes)
    acts = starts[pulses.blocks] + pulses.centres
    latest, by_end = (
        np.searchsorted(acts, starts[reading] + time) for time in (opens + dwells / 2, closes - dwells / 2)
    )
    if (latest != by_end).any():
        raise InputError("it plays an RF pulse during an ADC")
    excitations = np.flatnonzero(~pulses.refocuses)
    shots = np.searchsorted(excitations, latest) - 1
    if shots.max() < 0:
        raise InputError("it plays no ADC after an excitation")

    firsts, course_of = distinct(events["samples"], dwells, opens, *gradients.waveform_of[reading].T)
    courses = []
    for n in firsts:
        times = opens[n] + dwells[n] * (np.arange(events["samples"][n]) + 0.5)
        courses.append(
            np.array([gradients.waveforms[kind].moment(times) for kind in gradients.waveform_of[reading[n]]])
        )
    origins = gradients.moments[reading] - _origins(pulses, gradients)[latest]
    k = FactoredPaths(origins, gradients.weights(reading), course_of, courses)
    if not abs(origins).max() + abs(k.weights).max() * max(abs(course).max() for course in courses) < _LARGEST_K:
        raise InputError(f"its gradients take k-space past the limit of {_LARGEST_K:g} cycles per metre")

    labels, adcs = extensions.labels(reading), np.zeros(len(reading), ADC)
    adcs["dwell"], adcs["shot"], adcs["phase_shape"] = dwells, shots, events["phase_shape"]
    adcs["flags"], adcs["once"] = _flags(labels, len(adcs)), _once(labels.get("ONCE", np.zeros(len(adcs))))
    for name in ("hertz", "gradient", "is_half"):
        adcs[name] = getattr(pulses, name)[excitations[np.maximum(shots, 0)]]
    counters = {counter: labels[label] for label, counter in _COUNTERS.items() if label in labels}
    fov, thickness = (_millimetres(file.numbers(name)) for name in ("FOV", "SliceThickness"))
    sides = (*fov, 0.0, 0.0, 0.0)[:3] if len(fov) != 1 else (fov[0], fov[0], 0.0)
    return Played(k, adcs, counters, _phase_shapes(file, events), sides, thickness[0] if thickness else 0.0)


def _adc_events(file: SeqFile, ids: Array) -> Table:
    """One row for each ADC that is played."""
    table = file.table("ADC")
    rows = table.rows(ids)
    events = Table(table.name, {name: column[rows] for name, column in table.columns.items()})
    if (most := events["samples"].max()) > MAX_SAMPLES:
        raise InputError(f"an ADC has {most:.0f} samples, over the limit of {MAX_SAMPLES}")
    if events["samples"].min() < 1 or events["dwell"].min() <= 0:
        raise InputError("an ADC has no samples, or no dwell time")
    return events


def _block_starts(file: SeqFile, blocks: Table, ends: Array, reading: Array, closes: Array) -> Array:
    """[block], microseconds. Before format 1.4 a block lasted until the last of its events ended."""
    if "duration" in blocks.columns:
        durations = blocks["duration"] * file.raster("BlockDurationRaster", 10)
    else:
        delays, waiting, durations = file.table("DELAYS"), np.flatnonzero(blocks["delay"]), ends.copy()
        np.maximum.at(durations, waiting, delays["delay"][delays.rows(blocks["delay"][waiting])])
        np.maximum.at(durations, reading, closes)
    return np.cumsum(durations) - durations


def _origins(pulses: Pulses, gradients: Gradients) -> Array:
    """[1 + pulse, axis]: the gradients' moment at which k is zero, before any pulse and after each."""
    origins = np.concatenate([np.zeros((1, 3)), gradients.at(pulses.blocks, pulses.centres)[1]])
    for n in np.flatnonzero(pulses.refocuses) + 1:
        origins[n] = 2 * origins[n] - origins[n - 1]
    return origins


def _flags(labels: dict[str, Array], count: int) -> Array:
    """[adc]: MRD's flags."""
    noise, navigator, reference, image = (
        labels.get(name, np.zeros(count)) != 0 for name in ("NOISE", "NAV", "REF", "IMA")
    )
    return np.select(
        [noise, navigator, reference & image, reference],
        [Flag.NOISE, Flag.NAVIGATOR, Flag.CALIBRATION_AND_IMAGING, Flag.CALIBRATION],
    )


def _once(label: Array) -> Array:
    """Any value but 0 and 1 means 2."""
    return np.where(np.isin(label, (0, 1)), label, 2)


def _phase_shapes(file: SeqFile, events: Table) -> dict[int, Array]:
    shapes = {}
    for n in distinct(events["phase_shape"], events["samples"])[0]:
        if number := int(events["phase_shape"][n]):
            shapes[number] = file.shape(number)
            if len(shapes[number]) != events["samples"][n]:
                raise InputError(f"an ADC of {events['samples'][n]:.0f} samples has {len(shapes[number])} phases")
    return shapes


def _millimetres(lengths: list[float]) -> list[float]:
    """Zero for what is no length."""
    lengths = [length if 0 < length < _LONGEST else 0.0 for length in lengths]
    return [length * (1 if max(lengths) > _LARGEST_FOV else 1000) for length in lengths]
