"""Readouts that are parts of one: a scanner cuts a long ADC into segments, and counts them as it likes."""

import math
from collections.abc import Sequence

import numpy as np

from tmussels.exceptions import InputError
from tmussels.limits import MIB, buffer_limit
from tmussels.mrd.header import Header
from tmussels.mrd.messages import Array, Flag
from tmussels.stream.binning.held import END_FLAGS, HeldReadout, Part

_BEND = 3  # samples, which give a path's speed and acceleration
_NEAR = 0.5  # of the reach: a readout that starts further from the last end is new
_CENTRAL = 0.05  # of the reach. Separate spokes, petals and arms all meet there, so only counters can join them
_SLACK, _JERK = 0.5, 3  # steps and accelerations, by which a path may miss the place that it was heading for
_LONGEST_PAUSE = 16  # samples, for which the receiver may be off between two parts
_NEIGHBOURS, _LEARNT_FROM = 8, 128  # samples on each side of a pause: that fill it, and that show how they may
_RIDGE = 1e-3  # of the samples' power, which keeps the filling from amplifying noise


class Joiner:
    """Joins a readout to the one before it if its trajectory goes on where that one ended.

    A readout waits for the next only until its length has proved to be a whole one.
    """

    def __init__(self, header: Header) -> None:
        self._last_segment = header.encoding.limit("segment").maximum
        self._parts: list[Part] = []
        self._length = 0  # of the parts, with the pauses between them
        self._whole: set[int] = set()  # lengths

    def add(self, readout: HeldReadout) -> Sequence[HeldReadout]:
        """The readouts that are complete."""
        if not self._parts and (readout.marks is None or self._is_whole(readout.kept, readout)):
            return (readout,)
        pause = _pause(self._parts[-1].readout, readout) if self._parts else 0
        if pause is None:
            self._whole.add(self._length)
            return [*self.flush(), *self.add(readout)]
        self._length += pause
        self._parts.append(Part(readout, self._length - readout.first))
        self._length += readout.kept
        if self._length * readout.size > buffer_limit() * readout.length:
            raise InputError(
                f"the parts of one readout take over {buffer_limit() // MIB} MiB, the limit on this machine"
            )
        return self.flush() if self._is_whole(self._length, readout) else ()

    def flush(self) -> list[HeldReadout]:
        parts, length, self._parts, self._length = self._parts, self._length, [], 0
        return [_joined(parts, length)] if len(parts) > 1 else [part.readout for part in parts]

    def _is_whole(self, length: int, last: HeldReadout) -> bool:
        """Any two of three signs show it."""
        if last.flags & END_FLAGS:
            return length in self._whole or last.segment >= self._last_segment
        return length in self._whole and last.segment >= self._last_segment


def _pause(one: HeldReadout, other: HeldReadout) -> int | None:
    """The samples that are missing between two parts, or None if `other` does not go on from `one`."""
    if one.marks is None or other.marks is None or one.marks.shape != other.marks.shape:
        return None
    marks, start = one.marks[:, :2].tolist(), other.marks[0, :2].tolist()
    reach = max(math.hypot(*mark) for mark in marks)
    if not math.dist(marks[-1], start) < _NEAR * reach or _shot(one) != _shot(other):
        return None
    is_counted = other.line == one.line and 1 in (other.segment - one.segment, other.key.set - one.key.set)
    is_central = math.hypot(*marks[-1]) <= _CENTRAL * reach
    if min(one.kept, other.kept) < _BEND or (is_central and not is_counted):
        return None
    with np.errstate(all="ignore"):
        return _missing(one.path(2)[-_BEND:].astype(float), other.path(2)[:_BEND].astype(float), is_central)


def _shot(readout: HeldReadout) -> tuple:
    """What the parts of a readout have in common. The line, the segment and the set may count them."""
    key, counters = readout.key, (readout.partition, readout.average, readout.repetition)
    return key.encoding, key.slice, key.contrast, key.phase, counters, readout.channels, readout.flags & Flag.REVERSE


def _missing(before: Array, after: Array, at_speed: bool) -> int | None:
    """Samples between two stretches [_BEND, axis] of one smooth path, or None if they are not such.

    With `at_speed`, the path may not rest there, as it does at the centre between two shots.
    """
    leaving, arriving, gap = before[-1] - before[-2], after[1] - after[0], after[0] - before[-1]
    speed, mean = max(math.hypot(*leaving), math.hypot(*arriving)), (leaving + arriving) / 2
    acceleration = max(math.hypot(*(part[0] - 2 * part[1] + part[2])) for part in (before, after))
    if not 0 < speed < math.inf or not math.isfinite(acceleration):
        return None
    slack = _SLACK * speed + _JERK * acceleration
    if at_speed and math.hypot(*mean) <= slack:
        return None
    # Only a path at speed shows how long it went unseen.
    steps = round(gap @ mean / (mean @ mean)) if math.hypot(*mean) > slack else 1
    turns_smoothly = math.dist(leaving, arriving) <= slack + steps * acceleration
    arrives = math.dist(gap, steps * mean) <= slack
    return steps - 1 if 1 <= steps <= _LONGEST_PAUSE + 1 and turns_smoothly and arrives else None


def _joined(parts: list[Part], length: int) -> HeldReadout:
    joined = HeldReadout.made_of(parts, length)
    joined.flags |= parts[-1].readout.flags
    ends = [part.offset + part.readout.first + part.readout.kept for part in parts]
    pauses = [(end, part.offset + part.readout.first) for end, part in zip(ends, parts[1:], strict=False)]
    pauses = [(first, end) for first, end in pauses if end > first]
    for first, end in pauses:
        _bridge(joined, first, end)
    if pauses:
        missing = max(end - first for first, end in pauses)
        joined.warnings += (f"up to {missing} samples are missing between a readout's parts, and were interpolated",)
    for part in parts:
        part.readout.release()
    joined.mark()
    return joined


def _bridge(readout: HeldReadout, first: int, end: int) -> None:
    """Fill a pause, since the gradients' response needs even steps in time: k by a cubic, data by Wiener's rule."""
    assert readout.traj is not None
    wanted, known = np.arange(first, end), np.array([first - 2, first - 1, end, end + 1])
    readout.traj[wanted] = np.vander(wanted - first, len(known)) @ np.linalg.solve(
        np.vander(known - first).astype(float), readout.traj[known]
    )
    known = np.r_[max(first - _NEIGHBOURS, 0) : first, end : min(end + _NEIGHBOURS, readout.length)]
    sides = readout.data[:, max(first - _LEARNT_FROM, 0) : first], readout.data[:, end : end + _LEARNT_FROM]
    if not all(np.isfinite(side).all() and side.any() for side in sides):
        return
    spectra = (np.fft.fft(side * np.hanning(side.shape[1] + 2)[1:-1], 2 * _LEARNT_FROM) for side in sides)
    covariance = np.fft.ifft(sum(np.sum(np.abs(spectrum) ** 2, 0) for spectrum in spectra))  # by lag
    among = covariance[np.subtract.outer(known, known)] + _RIDGE * covariance[0] * np.eye(len(known))
    weights = covariance[np.subtract.outer(wanted, known)] @ np.linalg.inv(among)
    readout.data[:, wanted] = readout.data[:, known] @ weights.T
