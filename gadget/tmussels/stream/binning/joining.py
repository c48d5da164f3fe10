"""Joins the ADC segments of one readout.

A scanner cuts a long ADC into segments and counts them as it likes, so the trajectory decides what belongs together.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from tmussels.exceptions import InputError
from tmussels.limits import MIB, buffer_limit
from tmussels.mrd.header import Header
from tmussels.mrd.messages import Array, Flag
from tmussels.stream.binning.held import END_FLAGS, HeldReadout, Part

_N_END_SAMPLES = 3  # samples at a segment's end, which give the trajectory's speed and acceleration
_MAX_JUMP = 0.5  # of kmax; a readout that starts further from the previous end is a new readout
_CENTRE_RADIUS = 0.05  # of kmax; separate spokes, petals and arms all meet there, so only counters can join them
# A trajectory may miss the point that it was heading for by the sum of these two tolerances.
_SPEED_TOLERANCE = 0.5  # steps from sample to sample
_ACCELERATION_TOLERANCE = 3  # changes of that step
_MAX_GAP = 16  # samples for which the receiver may be off between two segments
_N_NEIGHBOURS = 8  # samples on each side of a gap, from which the gap is interpolated
_N_TRAINING = 128  # samples on each side of a gap, from which the signal's autocorrelation is estimated
_RIDGE = 1e-3  # of the samples' power; keeps the interpolation from amplifying noise


class Joiner:
    """Joins a readout to the previous readout if its trajectory continues where the previous trajectory ended.

    A readout waits for its successor only until readouts of that length have proved to be complete.
    """

    def __init__(self, header: Header) -> None:
        self._last_segment = header.encoding.limit("segment").maximum
        self._parts: list[Part] = []
        self._length = 0  # samples in the waiting parts and in the gaps between them
        self._whole_lengths: set[int] = set()  # samples in readouts that proved complete

    def add(self, readout: HeldReadout) -> Sequence[HeldReadout]:
        """Take a readout in, and return the readouts that are now complete."""
        if not self._parts and (readout.marks is None or self._is_whole(readout.kept, readout)):
            return (readout,)
        gap = _gap_between(self._parts[-1].readout, readout) if self._parts else 0
        if gap is None:
            self._whole_lengths.add(self._length)
            return [*self.flush(), *self.add(readout)]
        self._length += gap
        self._parts.append(Part(readout, self._length - readout.first))
        self._length += readout.kept
        if self._length * readout.size > buffer_limit() * readout.length:
            raise InputError(
                f"the parts of one readout take over {buffer_limit() // MIB} MiB, the limit on this machine"
            )
        return self.flush() if self._is_whole(self._length, readout) else ()

    def flush(self) -> list[HeldReadout]:
        parts = self._parts
        length = self._length
        self._parts = []
        self._length = 0
        return [_join(parts, length)] if len(parts) > 1 else [part.readout for part in parts]

    def _is_whole(self, length: int, last: HeldReadout) -> bool:
        """Return whether two of three signs agree: an end flag, a known length, and the header's last segment."""
        if last.flags & END_FLAGS:
            return length in self._whole_lengths or last.segment >= self._last_segment
        return length in self._whole_lengths and last.segment >= self._last_segment


def _gap_between(earlier: HeldReadout, later: HeldReadout) -> int | None:
    """Return the number of samples missing between two segments, or None if `later` does not continue `earlier`."""
    if earlier.marks is None or later.marks is None or earlier.marks.shape != later.marks.shape:
        return None
    marks = earlier.marks[:, :2].tolist()
    start = later.marks[0, :2].tolist()
    kmax = max(math.hypot(*mark) for mark in marks)
    is_near = math.dist(marks[-1], start) < _MAX_JUMP * kmax
    if not is_near or _shot_identity(earlier) != _shot_identity(later):
        return None
    counter_steps = (later.segment - earlier.segment, later.key.set - earlier.key.set)
    is_counted = later.line == earlier.line and 1 in counter_steps
    is_central = math.hypot(*marks[-1]) <= _CENTRE_RADIUS * kmax
    if min(earlier.kept, later.kept) < _N_END_SAMPLES or (is_central and not is_counted):
        return None
    with np.errstate(all="ignore"):
        before = earlier.path(2)[-_N_END_SAMPLES:].astype(float)
        after = later.path(2)[:_N_END_SAMPLES].astype(float)
        return _count_missing(before, after, must_move=is_central)


def _shot_identity(readout: HeldReadout) -> tuple:
    """Return what all segments of a readout share. The line, segment and set counters may differ among them."""
    key = readout.key
    counters = (readout.partition, readout.average, readout.repetition)
    return key.encoding, key.slice, key.contrast, key.phase, counters, readout.channels, readout.flags & Flag.REVERSE


def _count_missing(before: Array, after: Array, must_move: bool) -> int | None:
    """Return the samples missing between two pieces [3, axis] of trajectory, or None if no smooth path joins them.

    With `must_move`, a trajectory that rests between the pieces, as at the centre between two shots, is not joined.
    """
    leaving = before[-1] - before[-2]
    arriving = after[1] - after[0]
    jump = after[0] - before[-1]
    velocity = (leaving + arriving) / 2
    speed = max(math.hypot(*leaving), math.hypot(*arriving))
    acceleration = max(math.hypot(*(piece[0] - 2 * piece[1] + piece[2])) for piece in (before, after))
    if not 0 < speed < math.inf or not math.isfinite(acceleration):
        return None
    tolerance = _SPEED_TOLERANCE * speed + _ACCELERATION_TOLERANCE * acceleration
    is_moving = math.hypot(*velocity) > tolerance
    if must_move and not is_moving:
        return None
    # Only a moving trajectory shows for how long the receiver was off.
    n_steps = round(jump @ velocity / (velocity @ velocity)) if is_moving else 1
    turns_smoothly = math.dist(leaving, arriving) <= tolerance + n_steps * acceleration
    arrives = math.dist(jump, n_steps * velocity) <= tolerance
    if 1 <= n_steps <= _MAX_GAP + 1 and turns_smoothly and arrives:
        return n_steps - 1
    return None


def _join(parts: list[Part], length: int) -> HeldReadout:
    """Combine the segments, and fill the gaps between them, since the GIRF needs even steps in time."""
    joined = HeldReadout.made_of(parts, length)
    joined.flags |= parts[-1].readout.flags
    longest_gap = 0
    for earlier, later in itertools.pairwise(parts):
        start = earlier.offset + earlier.readout.first + earlier.readout.kept
        end = later.offset + later.readout.first
        if end > start:
            _interpolate_trajectory(joined, start, end)
            _interpolate_data(joined, start, end)
            longest_gap = max(longest_gap, end - start)
    if longest_gap:
        warning = f"up to {longest_gap} samples are missing between a readout's parts, and were interpolated"
        joined.warnings += (warning,)
    for part in parts:
        part.readout.release()
    joined.mark()
    return joined


def _interpolate_trajectory(readout: HeldReadout, start: int, end: int) -> None:
    """Fill samples `start` to `end` of the trajectory with the cubic through two samples on each side."""
    assert readout.traj is not None
    missing = np.arange(start, end)
    known = np.array([start - 2, start - 1, end, end + 1])
    coefficients = np.linalg.solve(np.vander(known - start).astype(float), readout.traj[known])
    readout.traj[missing] = np.vander(missing - start, len(known)) @ coefficients


def _interpolate_data(readout: HeldReadout, start: int, end: int) -> None:
    """Fill samples `start` to `end` by Wiener interpolation: x_m = C_mk (C_kk + ridge)^-1 x_k.

    m are the missing samples and k their known neighbours. C comes from the power spectrum on both sides of the gap.
    """
    missing = np.arange(start, end)
    known = np.r_[max(start - _N_NEIGHBOURS, 0) : start, end : min(end + _N_NEIGHBOURS, readout.length)]
    before = readout.data[:, max(start - _N_TRAINING, 0) : start]
    after = readout.data[:, end : end + _N_TRAINING]
    if not all(np.isfinite(side).all() and side.any() for side in (before, after)):
        return
    autocorrelation = np.fft.ifft(_power_spectrum(before) + _power_spectrum(after))  # [lag]
    ridge = _RIDGE * autocorrelation[0] * np.eye(len(known))
    known_covariance = autocorrelation[np.subtract.outer(known, known)] + ridge
    weights = autocorrelation[np.subtract.outer(missing, known)] @ np.linalg.inv(known_covariance)
    readout.data[:, missing] = readout.data[:, known] @ weights.T


def _power_spectrum(data: Array) -> Array:
    """Return the Hann-windowed power spectrum [frequency] of data [channel, sample], summed over the channels."""
    window = np.hanning(data.shape[1] + 2)[1:-1]
    spectrum = np.fft.fft(data * window, 2 * _N_TRAINING)
    return np.sum(np.abs(spectrum) ** 2, 0)
