"""Which scheme of angles a scan without a trajectory follows.

Schemes that fit the data stay in the running from frame to frame: whether golden angles run on, or uniform
ones turn, shows only once there is a second frame.
"""

import math

import numpy as np

from tmussels.errors import InputError
from tmussels.recon.radial.angles import Likeness, profiles
from tmussels.stream.gather import Block
from tmussels.stream.header import Encoding
from tmussels.stream.messages import Array
from tmussels.stream.notes import Notes
from tmussels.stream.planes import same_plane
from tmussels.stream.rows import Batch, Key
from tmussels.stream.schemes import COUNTS, Cycle, Scheme, schemes
from tmussels.stream.verdict import Verdict, distinct

_POOL = 160  # spokes that are compared at once
_ENOUGH = 40  # spokes that tell a usual step from its unusual neighbours
_MOST_TRIALS = 12  # frames of each slice after which the choice stands


class SpokeOrder:
    def __init__(self, setting: str, encoding: Encoding, notes: Notes) -> None:
        self._setting, self._encoding, self._notes = setting, encoding, notes
        self._running: list[Scheme] = []  # likeliest first
        self._lines: dict[Key, int] = {}  # the last line counter, unwrapped
        self._pools: dict[Key, tuple[bytes, Array, Array]] = {}  # plane, profiles and their COUNTS
        self._trials = 0
        self._choice: Scheme | None = None
        self._doubt = ""  # why the choice cannot be used
        self.settled = False  # until then, frames had better wait for more evidence

    def observe(self, block: Block, radii: Array) -> Array:
        """Weigh a frame, whose samples lie at `radii` [spoke, sample]. Returns its spokes' COUNTS."""
        if is_first := not self._running:
            self._running = self._candidates(block.batch)
        counts = self._counts(block)
        if not self.settled or (len(self._running) > 1 and not self._tired):
            pooled_profiles, pooled_counts = self._pool(block, radii, counts)
            groups = distinct(self._running, pooled_counts)
            if not self.settled or len(groups) > 1:
                self._judge(Verdict(groups, Likeness(pooled_profiles), pooled_counts), len(pooled_counts))
        else:
            self._pools.clear()
        if is_first:
            self._warn_of_start(block, counts)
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

    def _candidates(self, batch: Batch) -> list[Scheme]:
        limit = self._encoding.limit("kspace_encoding_step_1")
        lines = np.unique(_unwrapped([row.line for row in batch.rows], batch.rows[0].line))
        low, high, arrived = int(lines[0]), int(lines[-1]), max(row.ordinal for row in batch.rows) + 1 - batch.start
        covered = limit.minimum <= low and high <= limit.maximum
        cycles = [Cycle("frame", 0, arrived), Cycle("arrival", 0, arrived)]
        if high > low:
            first = limit.minimum if covered and high == limit.maximum else low
            cycles.insert(0, Cycle("line", first, high - first + int(np.gcd.reduce(lines - low))))
        # The header is too often wrong to be believed over a whole frame, but `spokes` may cut a cycle anywhere.
        if batch.kept_from is not None and covered and limit.count > 2:
            cycles.insert(0, Cycle("line" if high > low else "arrival", limit.minimum * (high > low), limit.count))
        # A counter that starts well on has counted spokes that did not come here. One from 1 is a matter of taste.
        counters = ["line", "arrival"] if 1 < low < 32768 and high > low else ["arrival", "line"]
        return schemes(self._setting, [*counters, "frame", "scan"], cycles)

    def _warn_of_start(self, block: Block, counts: Array) -> None:
        """The data cannot show a turn of the whole image."""
        if not self._choice or self._choice.period or "@" in self._setting:
            return
        ahead = counts["line"] - counts["arrival"]
        if ahead[0] and not np.ptp(ahead):
            self._notes.warn(
                f"the line counter starts at {ahead[0]}; if the image is turned, set angles={self._choice}@line "
                f"or {self._choice}@arrival"
            )
        elif block.batch.number > self._encoding.limit("repetition").minimum and not counts["line"].min():
            self._notes.warn(
                f"the stream starts at repetition {block.batch.number}; if the angles run on from earlier ones, "
                f"the image is turned: give their start, as in angles={self._choice}+90"
            )

    def _counts(self, block: Block) -> Array:
        rows, counts = block.spokes, np.zeros(len(block.spokes), COUNTS)
        lines = _unwrapped([row.line for row in rows], self._lines.get(block.key.all_phases, rows[0].line))
        self._lines[block.key.all_phases] = int(lines[-1])
        counts["line"] = lines
        counts["arrival"], counts["scan"] = [row.arrival for row in rows], [row.serial for row in rows]
        counts["frame"] = [row.ordinal - block.batch.start for row in rows]
        cut = block.batch.kept_from is not None
        counts["repetition"] = [row.repetition for row in rows] if cut else block.batch.number
        return counts

    def _pool(self, block: Block, radii: Array, counts: Array) -> tuple[Array, Array]:
        """This frame's new spokes with earlier ones of its slice."""
        new = np.flatnonzero(counts["frame"] + block.batch.start >= block.batch.repeated_below)
        new = _thinned(new if len(new) else np.arange(len(counts)), _POOL)
        found, counts = profiles(block.samples[block.central_partition][:, new], radii[new]), counts[new]
        plane, key = block.spokes[0].plane, block.key.all_phases
        old = self._pools.get(key)
        if old and same_plane(old[0], plane) and old[1].shape[1:] == found.shape[1:]:
            fresh = _thinned(np.arange(len(found)), max(_POOL - len(old[1]), _POOL // 2))
            kept = _thinned(np.arange(len(old[1])), _POOL - len(fresh))
            found, counts = (np.concatenate([a[kept], b[fresh]]) for a, b in ((old[1], found), (old[2], counts)))
        self._pools[key] = (plane, found, counts)
        return found, counts

    def _judge(self, verdict: Verdict, spokes: int) -> None:
        self._trials += 1
        if not verdict.fits and self._choice and not self._doubt:
            return  # a slice outside the body
        if not self.settled:
            if self._setting == "auto":
                self._doubt = verdict.other_step() or verdict.ambiguity()
            elif finding := verdict.other_step() or verdict.open_circle():
                self._notes.warn(f"angles={self._setting} does not fit the data: {finding}")
            self.settled = self._setting != "auto" or self._tired or (spokes >= _ENOUGH and not self._doubt)
        if self._choice not in verdict.best:
            self._choice = verdict.best[0]
        if verdict.fits:
            near = {scheme for group in verdict.within(3 if self.settled else 10) for scheme in group}
            self._running = [scheme for scheme in self._running if scheme in near]


def _unwrapped(lines: list[int], previous: int) -> Array:
    """Counters of 16 bits, continued past their wrap."""
    return previous + np.cumsum((np.diff(lines, prepend=previous) + 32768) % 65536 - 32768)


def _thinned(indices: Array, most: int) -> Array:
    """At most `most`, with both ends. A regular choice would make different steps look the same."""
    if len(indices) <= most:
        return indices
    priority = np.arange(len(indices)) ** 2 * math.sqrt(2) % 1
    priority[[0, 1, -2, -1]] = -1
    return indices[np.sort(np.argsort(priority)[:most])]
