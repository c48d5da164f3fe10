"""Finds when each RF pulse acts, and whether the pulse excites or refocuses."""

from dataclasses import dataclass

import numpy as np

from tmussels.exceptions import InputError
from tmussels.io.raw.pulseq.gradients import Gradients
from tmussels.io.raw.pulseq.tables import SeqFile, Table, unique_rows
from tmussels.mrd.messages import Array

# Degrees, between an excitation's 90 with its ripple and the usual least for refocusing, 120. A saturation or an
# inversion may pass for either, since the excitation that follows it starts k-space anew.
_MAX_EXCITATION_FLIP = 110
_LATE_PEAK = 0.6  # A half pulse peaks after this part of its duration, and a whole pulse in its middle.
_PLATEAU = 0.99999  # Samples above this part of the maximum belong to the peak, as in Pulseq's calcRfCenter.


@dataclass(frozen=True, eq=False)
class Pulses:
    """The RF pulses that excite or refocus, in the order in which they are played."""

    blocks: Array  # [pulse]
    centres: Array  # [pulse], microseconds from the block's start
    refocuses: Array  # [pulse], bool
    hertz: Array  # [pulse], the frequency's offset
    ppm: Array  # [pulse], a further offset, in parts per million of the Larmor frequency
    gradient: Array  # [pulse, axis], Hz/m at the peak
    is_half: Array  # [pulse], bool: the pulse selects a slice only together with one under the opposite gradient


def read_pulses(file: SeqFile, blocks: Table, gradients: Gradients) -> tuple[Pulses, Array]:
    """Return the pulses, and the time [block] in microseconds at which each block's pulse of any kind ends."""
    events = file.table("RF")
    rf_blocks = np.flatnonzero(blocks["rf"])
    if not len(rf_blocks):
        raise InputError("it plays no RF pulse")
    rows = events.rows(blocks["rf"][rf_blocks])
    first_uses, shape_index = unique_rows(events["magnitude"][rows], events["phase_shape"][rows], events["times"][rows])
    measures = np.array([_measure_shape(file, events, row) for row in rows[first_uses]])
    peak, duration, area = measures[shape_index].T
    delay = events["delay"][rows]
    ends = np.zeros(len(blocks))
    ends[rf_blocks] = delay + duration

    flip = 360 * area * abs(events["amplitude"][rows])
    excites, refocuses = _classify(events["use"][rows], flip)
    gradient, _ = gradients.at(rf_blocks, delay + peak)
    peaks_late = peak > _LATE_PEAK * duration
    is_half = peaks_late & _excites_with_both_polarities(excites, shape_index, gradient)
    # A half pulse fades with its gradient, so its peak comes before the centre of its k-space, which is its end.
    centre = events["centre"][rows] if "centre" in events.columns else np.where(is_half, duration, peak)
    kept = excites | refocuses
    pulses = Pulses(
        blocks=rf_blocks[kept],
        centres=(delay + centre)[kept],
        refocuses=refocuses[kept],
        hertz=events["hertz"][rows][kept],
        ppm=events["ppm"][rows][kept],
        gradient=gradient[kept],
        is_half=is_half[kept],
    )
    return pulses, ends


def _classify(use: Array, flip: Array) -> tuple[Array, Array]:
    """Return which pulses excite and which refocus. The `flip` in degrees decides where the file states no `use`."""
    is_undefined = np.isin(use, [0, ord("u")]) & (flip > 0)
    excites = (use == ord("e")) | (is_undefined & (flip <= _MAX_EXCITATION_FLIP))
    if not excites.any():
        smallest_flip = flip[is_undefined].min(initial=np.inf)
        excites = is_undefined & (flip <= smallest_flip)
    refocuses = (use == ord("r")) | (is_undefined & ~excites)
    return excites, refocuses


def _excites_with_both_polarities(excites: Array, shape_index: Array, gradient: Array) -> Array:
    """Mark the excitations [pulse] under a z gradient alone whose shape is played with both signs of that gradient."""
    has_positive = np.isin(shape_index, shape_index[excites & (gradient[:, 2] > 0)])
    has_negative = np.isin(shape_index, shape_index[excites & (gradient[:, 2] < 0)])
    is_along_z = ~gradient[:, :2].any(1)
    return excites & has_positive & has_negative & is_along_z


def _measure_shape(file: SeqFile, events: Table, row: int) -> tuple[float, float, float]:
    """Return a pulse's peak time and duration in microseconds, and its area in seconds at its strongest frequency."""
    magnitude = file.shape(events["magnitude"][row])
    raster = file.raster("RadiofrequencyRasterTime", 1)
    phase_shape = events["phase_shape"][row]
    time_shape = events["times"][row]
    n_samples = len(magnitude)
    raster_centres = np.arange(n_samples) + 0.5
    cycles = file.shape(phase_shape) if phase_shape else np.zeros(n_samples)
    times = raster * (file.shape(time_shape) if time_shape else raster_centres)
    if not n_samples == len(cycles) == len(times):
        raise InputError(f"the shapes of RF pulse {events['id'][row]:g} differ in length")
    plateau = times[abs(magnitude) >= _PLATEAU * abs(magnitude).max()]
    peak = (plateau[0] + plateau[-1]) / 2
    duration = raster * np.ceil(times[-1] / raster)
    even_times = raster_centres * duration / n_samples
    envelope = np.interp(even_times, times, magnitude * np.exp(2j * np.pi * cycles))
    spectrum = np.fft.fft(envelope, 4 * n_samples)
    area = abs(spectrum).max() * duration / n_samples / 1e6
    return peak, duration, area
