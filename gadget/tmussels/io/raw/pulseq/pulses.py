"""When each RF pulse acts, and whether it excites or refocuses."""

from dataclasses import dataclass

import numpy as np

from tmussels.exceptions import InputError
from tmussels.io.raw.pulseq.gradients import Gradients
from tmussels.io.raw.pulseq.tables import SeqFile, Table, distinct
from tmussels.mrd.messages import Array

# Degrees, between an excitation's 90 with its ripple and the usual least for refocusing, 120. A saturation or an
# inversion may pass for either, since the excitation that follows it starts k-space anew.
_LARGEST_EXCITATION = 110
_LATE_PEAK = 0.6  # of a pulse's duration; a whole pulse peaks in its middle
_PLATEAU = 0.99999  # of the peak, as in Pulseq's calcRfCenter


@dataclass(frozen=True, eq=False)
class Pulses:
    """Those that excite or refocus, in the order in which they are played."""

    blocks: Array  # [pulse]
    centres: Array  # [pulse], microseconds from the block's start
    refocuses: Array  # [pulse], bool
    hertz: Array  # [pulse], the frequency's offset
    gradient: Array  # [pulse, axis], Hz/m at the peak
    is_half: Array  # [pulse], bool: it excites a slice only together with one under the opposite gradient


def read_pulses(file: SeqFile, blocks: Table, gradients: Gradients) -> tuple[Pulses, Array]:
    """Also returns the time [block] at which each block's pulse of any kind ends, in microseconds."""
    events, played = file.table("RF"), np.flatnonzero(blocks["rf"])
    if not len(played):
        raise InputError("it plays no RF pulse")
    rows = events.rows(blocks["rf"][played])
    firsts, shape_of = distinct(*(events[name][rows] for name in ("magnitude", "phase_shape", "times")))
    peak, duration, area = np.array([_measured(file, events, row) for row in rows[firsts]])[shape_of].T
    delay, ends = events["delay"][rows], np.zeros(len(blocks))
    ends[played] = delay + duration

    use, flip = events["use"][rows], 360 * area * abs(events["amplitude"][rows])
    is_open = np.isin(use, [0, ord("u")]) & (flip > 0)  # the file does not say what it is for
    excites = (use == ord("e")) | (is_open & (flip <= _LARGEST_EXCITATION))
    if not excites.any():
        excites = is_open & (flip <= flip[is_open].min(initial=np.inf))
    refocuses = (use == ord("r")) | (is_open & ~excites)

    gradient = gradients.at(played, delay + peak)[0]
    up, down = (np.isin(shape_of, shape_of[excites & (way * gradient[:, 2] > 0)]) for way in (1, -1))
    is_half = excites & up & down & (peak > _LATE_PEAK * duration) & ~gradient[:, :2].any(1)
    # A half pulse fades with its gradient, so its peak comes before the centre of its k-space, which is its end.
    centre = events["centre"][rows] if "centre" in events.columns else np.where(is_half, duration, peak)
    columns = (played, delay + centre, refocuses, events["hertz"][rows], gradient, is_half)
    return Pulses(*(column[excites | refocuses] for column in columns)), ends


def _measured(file: SeqFile, events: Table, row: int) -> tuple[float, float, float]:
    """A shape's peak and duration in microseconds, and its area in seconds at the frequency that it acts on most."""
    magnitude, raster = file.shape(events["magnitude"][row]), file.raster("RadiofrequencyRasterTime", 1)
    cycles = file.shape(events["phase_shape"][row]) if events["phase_shape"][row] else np.zeros(len(magnitude))
    times = raster * (file.shape(events["times"][row]) if events["times"][row] else np.arange(len(magnitude)) + 0.5)
    if not len(magnitude) == len(cycles) == len(times):
        raise InputError(f"the shapes of RF pulse {events['id'][row]:g} differ in length")
    top = times[abs(magnitude) >= _PLATEAU * abs(magnitude).max()]
    duration = raster * np.ceil(times[-1] / raster)
    even = np.interp(
        (np.arange(len(times)) + 0.5) * duration / len(times), times, magnitude * np.exp(2j * np.pi * cycles)
    )
    area = abs(np.fft.fft(even, 4 * len(even))).max() * duration / len(even) / 1e6
    return (top[0] + top[-1]) / 2, duration, area
