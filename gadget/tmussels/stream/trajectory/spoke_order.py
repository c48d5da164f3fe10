"""Which scheme of angles a scan without a trajectory follows.

Schemes that fit the data stay in the running from frame to frame: whether golden angles run on, or uniform
ones turn, shows only once there is a second frame.
"""

import math

import numpy as np

from tmussels.exceptions import InputError
from tmussels.mrd.header import Encoding
from tmussels.mrd.messages import Array
from tmussels.stream.binning.held import COUNTER_RANGE, HeldFrame, Key
from tmussels.stream.binning.raw_frame import RawFrame
from tmussels.stream.operator_log import OperatorLog
from tmussels.stream.preprocess.slice_position import same_plane
from tmussels.stream.trajectory.angle_schemes import COUNTS, Cycle, Scheme, schemes
from tmussels.stream.trajectory.projections import Likeness, profiles
from tmussels.stream.trajectory.scheme_fit import SchemeFit, distinct

_POOL = 160  # spokes that are compared at once
_ENOUGH = 40  # spokes that tell a usual step from its unusual neighbours
_MOST_TRIALS = 12  # frames of each slice after which the choice stands
_RUNNING, _RUNNING_UNSETTLED = 3, 10  # margins of misfit, within which a scheme stays in the running
_HALF_RANGE = COUNTER_RANGE // 2  # a counter beyond it has wrapped from below zero


class SpokeOrder:
    def __init__(self, setting: str, encoding: Encoding, notes: OperatorLog) -> None:
        self._setting, self._encoding, self._notes = setting, encoding, notes
        self._running: list[Scheme] = []  # likeliest first
        self._lines: dict[Key, int] = {}  # the last line counter, unwrapped
        self._pools: dict[Key, tuple[bytes, Array, Array]] = {}  # plane, profiles and their COUNTS
        self._trials = 0
        self._choice: Scheme | None = None
        self._doubt = ""  # why the choice cannot be used
        self.settled = False  # until then, frames had better wait for more evidence

    def observe(self, raw: RawFrame, radii: Array) -> Array:
        """Weigh a frame, whose samples lie at `radii` [spoke, sample]. Returns its spokes' COUNTS."""
        if is_first := not self._running:
            self._running = self._candidates(raw.held)
        counts = self._counts(raw)
        if not self.settled or (len(self._running) > 1 and not self._tired):
            pooled_profiles, pooled_counts = self._pool(raw, radii, counts)
            groups = distinct(self._running, pooled_counts)
            if not self.settled or len(groups) > 1:
                self._judge(SchemeFit(groups, Likeness(pooled_profiles), pooled_counts), len(pooled_counts))
        else:
            self._pools.clear()
        if is_first:
            self._warn_of_start(raw, counts)
        return counts

    def scheme(self) -> Scheme:
        if self._doubt or self._choice is None:
            raise InputError(f"the readouts have no trajectory, and {self._doubt}; set angles")
        found = "the data fit" if self._setting == "auto" else "they are placed by"
        self._notes.tell(f"the readouts have no trajectory; {found} angles={self._choice}@{self._choice.counter}")
        return self._choice

    @property
    def _tired(self) -> bool:
        return self._trials >= _MOST_TRIALS * len(self._lines)

    def _candidates(self, held: HeldFrame) -> list[Scheme]:
        limit = self._encoding.limit("kspace_encoding_step_1")
        lines = np.unique(_unwrapped([readout.line for readout in held.readouts], held.readouts[0].line))
        low, high, arrived = (
            int(lines[0]),
            int(lines[-1]),
            max(readout.ordinal for readout in held.readouts) + 1 - held.start,
        )
        covered = limit.minimum <= low and high <= limit.maximum
        cycles = [Cycle("frame", 0, arrived), Cycle("arrival", 0, arrived)]
        if high > low:
            first = limit.minimum if covered and high == limit.maximum else low
            cycles.insert(0, Cycle("line", first, high - first + int(np.gcd.reduce(lines - low))))
        # The header is too often wrong to be believed over a whole frame, but `spokes` may cut a cycle anywhere.
        if held.kept_from is not None and covered and limit.count > 2:
            cycles.insert(0, Cycle("line" if high > low else "arrival", limit.minimum * (high > low), limit.count))
        # A counter that starts well on has counted spokes that did not come here. One from 1 is a matter of taste.
        counters = ["line", "arrival"] if 1 < low < _HALF_RANGE and high > low else ["arrival", "line"]
        return schemes(self._setting, [*counters, "frame", "scan"], cycles)

    def _warn_of_start(self, raw: RawFrame, counts: Array) -> None:
        """The data cannot show a turn of the whole image."""
        if not self._choice or self._choice.period or "@" in self._setting:
            return
        ahead = counts["line"] - counts["arrival"]
        if ahead[0] and not np.ptp(ahead):
            self._notes.warn(
                f"the line counter starts at {ahead[0]}; if the image is turned, set angles={self._choice}@line "
                f"or {self._choice}@arrival"
            )
        elif raw.held.number > self._encoding.limit("repetition").minimum and not counts["line"].min():
            self._notes.warn(
                f"the stream starts at repetition {raw.held.number}; if the angles run on from earlier ones, "
                f"the image is turned: give their start, as in angles={self._choice}+90"
            )

    def _counts(self, raw: RawFrame) -> Array:
        readouts, counts = raw.spokes, np.zeros(len(raw.spokes), COUNTS)
        lines = _unwrapped(
            [readout.line for readout in readouts], self._lines.get(raw.key.all_phases, readouts[0].line)
        )
        self._lines[raw.key.all_phases] = int(lines[-1])
        counts["line"] = lines
        counts["arrival"], counts["scan"] = (
            [readout.arrival for readout in readouts],
            [readout.serial for readout in readouts],
        )
        counts["frame"] = [readout.ordinal - raw.held.start for readout in readouts]
        cut = raw.held.kept_from is not None
        counts["repetition"] = [readout.repetition for readout in readouts] if cut else raw.held.number
        return counts

    def _pool(self, raw: RawFrame, radii: Array, counts: Array) -> tuple[Array, Array]:
        """This frame's new spokes with earlier ones of its slice."""
        new = np.flatnonzero(counts["frame"] + raw.held.start >= raw.held.repeated_below)
        new = _thinned(new if len(new) else np.arange(len(counts)), _POOL)
        found, counts = profiles(raw.samples[raw.central_partition][:, new], radii[new]), counts[new]
        plane, key = raw.spokes[0].plane, raw.key.all_phases
        old = self._pools.get(key)
        if old and same_plane(old[0], plane) and old[1].shape[1:] == found.shape[1:]:
            fresh = _thinned(np.arange(len(found)), max(_POOL - len(old[1]), _POOL // 2))
            kept = _thinned(np.arange(len(old[1])), _POOL - len(fresh))
            found, counts = (np.concatenate([a[kept], b[fresh]]) for a, b in ((old[1], found), (old[2], counts)))
        self._pools[key] = (plane, found, counts)
        return found, counts

    def _judge(self, fit: SchemeFit, spokes: int) -> None:
        self._trials += 1
        if not fit.fits and self._choice and not self._doubt:
            return  # a slice outside the body
        if not self.settled:
            if self._setting == "auto":
                self._doubt = fit.other_step() or fit.ambiguity()
            elif finding := fit.other_step() or fit.open_circle():
                self._notes.warn(f"angles={self._setting} does not fit the data: {finding}")
            self.settled = self._setting != "auto" or self._tired or (spokes >= _ENOUGH and not self._doubt)
        if self._choice not in fit.best:
            self._choice = fit.best[0]
        if fit.fits:
            near = {
                scheme for group in fit.within(_RUNNING if self.settled else _RUNNING_UNSETTLED) for scheme in group
            }
            self._running = [scheme for scheme in self._running if scheme in near]


def _unwrapped(lines: list[int], previous: int) -> Array:
    """Counters of 16 bits, continued past their wrap."""
    return previous + np.cumsum((np.diff(lines, prepend=previous) + _HALF_RANGE) % COUNTER_RANGE - _HALF_RANGE)


def _thinned(indices: Array, most: int) -> Array:
    """At most `most`, with both ends. A regular choice would make different steps look the same."""
    if len(indices) <= most:
        return indices
    priority = np.arange(len(indices)) ** 2 * math.sqrt(2) % 1
    priority[[0, 1, -2, -1]] = -1
    return indices[np.sort(np.argsort(priority)[:most])]
