"""Which scheme of angles a scan without a trajectory follows.

Schemes that fit the data stay in the running from frame to frame: whether golden angles run on, or uniform
ones turn, shows only once there is a second frame.
"""

import math
from collections.abc import Iterable

import numpy as np

from tmussels.errors import InputError
from tmussels.recon.angles import Likeness, profiles
from tmussels.stream.gather import Block
from tmussels.stream.header import Encoding
from tmussels.stream.messages import Array
from tmussels.stream.notes import Notes
from tmussels.stream.rows import Key, same_plane
from tmussels.stream.schemes import COUNTS, Scheme, schemes

_POOL = 160  # spokes that are compared at once
_MOST_TRIALS = 16  # frames after which the choice stands
_NO_FIT = -0.25  # a misfit above this is no evidence for a scheme
_ALIKE = math.radians(4)  # schemes that stay closer than this give the same image


class SpokeOrder:
    def __init__(self, setting: str, encoding: Encoding, notes: Notes) -> None:
        self._setting, self._encoding, self._notes = setting, encoding, notes
        self._running: list[Scheme] = []  # the choice first
        self._origin = 0  # the line counter of spoke 0
        self._lines: dict[Key, int] = {}  # the last line counter, unwrapped
        self._pools: dict[Key, tuple[bytes, Array, Array]] = {}  # plane, profiles and their COUNTS
        self._trials = 0
        self.doubt = "no frame was seen"  # why the scheme is not known; empty once it is

    def observe(self, block: Block, radii: Array) -> Array:
        """Weigh a frame, whose samples lie at `radii` [spoke, sample]. Returns its spokes' COUNTS."""
        if not self._running:
            self._running = schemes(self._setting, self._periods(block))
        counts = self._counts(block)
        if self.doubt or (len(self._running) > 1 and self._trials < _MOST_TRIALS):
            pooled_profiles, pooled_counts = self._pool(block, radii, counts)
            if self.doubt or len(_distinct(self._running, pooled_counts)) > 1:
                self._judge(Likeness(pooled_profiles), pooled_counts)
        else:
            self._pools.clear()
        return counts

    @property
    def scheme(self) -> Scheme:
        if self.doubt:
            raise InputError(f"the readouts have no trajectory, and {self.doubt}; set angles")
        return self._running[0]

    def _periods(self, block: Block) -> dict[str, list[int]]:
        """How many spokes a uniform scheme may have, by the first frame and by the header."""
        rows, limit = block.batch.rows, self._encoding.limit("kspace_encoding_step_1")
        lines = np.unique(_unwrapped([row.line for row in rows], rows[0].line))
        covered = limit.minimum <= lines[0] and lines[-1] <= limit.maximum
        self._origin = limit.minimum if covered and lines[-1] == limit.maximum else int(lines[0])
        spanned = int(lines[-1]) - self._origin + max(int(np.gcd.reduce(lines - lines[0])), 1)
        arrived = max(row.ordinal for row in rows) + 1 - block.batch.start
        announced = [limit.count] * (limit.count > arrived)
        return {
            "line": list(dict.fromkeys([spanned, *announced])) if len(lines) > 1 else [arrived],
            "frame": [arrived],
            "arrival": [arrived, *announced],
        }

    def _counts(self, block: Block) -> Array:
        rows, counts = block.spokes, np.zeros(len(block.spokes), COUNTS)
        lines = _unwrapped([row.line for row in rows], self._lines.get(block.key, rows[0].line))
        self._lines[block.key] = int(lines[-1])
        counts["line"] = lines - self._origin
        counts["arrival"], counts["scan"] = [row.ordinal for row in rows], [row.serial for row in rows]
        counts["frame"] = counts["arrival"] - block.batch.start
        cut = block.batch.kept_from is not None
        counts["repetition"] = [row.repetition for row in rows] if cut else block.batch.number
        return counts

    def _pool(self, block: Block, radii: Array, counts: Array) -> tuple[Array, Array]:
        """This frame's new spokes with earlier ones of its slice."""
        new = np.flatnonzero(counts["arrival"] >= block.batch.repeated_below)
        new = _thinned(new if len(new) else np.arange(len(counts)), _POOL)
        found, counts = profiles(block.samples[block.central_partition][:, new], radii[new]), counts[new]
        plane = block.spokes[0].plane
        if old := self._pools.get(block.key):
            if same_plane(old[0], plane) and old[1].shape[1:] == found.shape[1:]:
                fresh = _thinned(np.arange(len(found)), max(_POOL - len(old[1]), _POOL // 2))
                kept = _thinned(np.arange(len(old[1])), _POOL - len(fresh))
                found, counts = (np.concatenate([a[kept], b[fresh]]) for a, b in ((old[1], found), (old[2], counts)))
        self._pools[block.key] = (plane, found, counts)
        return found, counts

    def _judge(self, likeness: Likeness, counts: Array) -> None:
        self._trials += 1
        groups = _distinct(self._running, counts)
        misfits = np.array([likeness.misfit(group[0].angles(counts)) for group in groups])
        margin = _margin(len(counts))
        plausible = [group for group, misfit in zip(groups, misfits, strict=True) if misfit <= misfits.min() + margin]
        choice = self._choose(groups, misfits, margin)
        if self.doubt:
            trouble = self._trouble(choice, plausible, likeness, counts, misfits.min())
            if trouble and self._setting == "auto":
                self.doubt = trouble
                return
            self.doubt = ""
            self._announce(choice, trouble, counts)
        elif choice != self._running[0]:
            self._notes.tell(f"later frames follow angles={choice}@{choice.counter}")
        near = [group for group, misfit in zip(groups, misfits, strict=True) if misfit <= misfits.min() + 3 * margin]
        kept = {scheme for group in near for scheme in group} - {choice}
        self._running = [choice, *(scheme for scheme in self._running if scheme in kept)]

    def _choose(self, groups: list[list[Scheme]], misfits: Array, margin: float) -> Scheme:
        """The best fit, or a likelier scheme that fits nearly as well."""
        return groups[int(np.argmax(misfits <= misfits.min() + margin / 4))][0]

    def _trouble(
        self, choice: Scheme, plausible: list[list[Scheme]], likeness: Likeness, counts: Array, misfit: float
    ) -> str:
        numbers = counts["arrival" if np.ptp(counts[choice.counter]) == 0 else choice.counter]
        angles, step = choice.angles(counts), likeness.best_step(numbers)
        if _apart(step * numbers, angles) > _ALIKE and _apart(-step * numbers, angles) > _ALIKE:
            if likeness.misfit(step * numbers) < min(misfit - 2 * _margin(len(counts)), _NO_FIT):
                return f"the spokes seem to be about {math.degrees(step):.1f} degrees apart, either way round"
        if self._setting != "auto":
            return ""
        if misfit > _NO_FIT:
            return "no usual order of spokes fits the data (they may not be 2D radial)"
        for group in plausible:
            if all(scheme.name != choice.name for scheme in group) and _apart(group[0].angles(counts), angles) > _ALIKE:
                return f"the data fit both {choice} and {group[0]}"
        return ""

    def _announce(self, choice: Scheme, trouble: str, counts: Array) -> None:
        if trouble:
            self._notes.warn(f"angles={self._setting} does not fit the data: {trouble}")
        elif self._setting == "auto":
            self._notes.tell(
                f"the readouts have no trajectory; the data fit angles={choice}, taken to start along the read "
                "direction and to turn towards the phase direction"
            )


def _margin(spokes: int) -> float:
    """The difference in misfit that chance and an imperfect model can make."""
    return 0.04 + 3 / spokes


def _distinct(running: Iterable[Scheme], counts: Array) -> list[list[Scheme]]:
    """The schemes, grouped by the angles that they give these spokes, apart from a rotation of them all."""
    groups: dict[bytes, list[Scheme]] = {}
    for scheme in running:
        angles = scheme.angles(counts)
        turns = np.round((angles - angles[0]) / (2 * np.pi) * 65536).astype(int) % 65536
        groups.setdefault(turns.tobytes(), []).append(scheme)
    return list(groups.values())


def _apart(one: Array, other: Array) -> float:
    """The largest difference between two lists of angles, apart from a rotation of them all."""
    turns = np.exp(1j * (one - other))
    return float(np.abs(np.angle(turns * turns.mean().conj())).max())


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
