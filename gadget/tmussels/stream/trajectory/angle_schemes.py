"""Rules that give each spoke its angle, for readouts with no trajectory."""

import math
from dataclasses import dataclass, replace

import numpy as np

from tmussels.mrd.messages import Array
from tmussels.settings import ANGLES

# What a spoke's number may be: its line counter, or its place in its slice, its frame or the whole scan.
COUNTS = np.dtype([(name, int) for name in ("line", "arrival", "frame", "scan", "repetition")])

_HALF_TURN = 180  # degrees
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
_USUAL = ("uniform180", "uniform360", "golden", *(f"tiny{order}" for order in range(2, 13)))
_FULL_CIRCLE_GOLDEN = repr(_HALF_TURN * (3 - math.sqrt(5)))
_MOST_TURNS = 13


@dataclass(frozen=True)
class Cycle:
    """One round of a uniform scheme, in terms of a counter."""

    counter: str
    first: int
    period: int


@dataclass(frozen=True)
class Scheme:
    name: str  # as the setting `angles` has it
    step: float  # radians
    counter: str
    first: int = 0  # the count of spoke 0
    period: int = 0  # counts after which a uniform scheme starts again
    turns: int = 1
    start: float = 0.0  # radians

    def numbers(self, counts: Array) -> Array:
        """[spoke], for COUNTS [spoke]."""
        numbers = counts[self.counter] - self.first
        return numbers % self.period if self.period else numbers

    def angles(self, counts: Array) -> Array:
        """[spoke], in radians."""
        return self.start + self.step * (self.numbers(counts) + counts["repetition"] % self.turns / self.turns)

    def __str__(self) -> str:
        name = self.name if self.name[0].isalpha() else f"{float(self.name):.10g}"
        return name + f"/{self.turns}" * (self.turns > 1) + f"{math.degrees(self.start):+g}" * bool(self.start)


def schemes(setting: str, counters: list[str], cycles: list[Cycle]) -> list[Scheme]:
    """All that the setting `angles` may mean, likeliest first, as `counters` and `cycles` are."""
    if setting != "auto":
        return _variants(setting, counters, cycles)
    usual = [
        scheme
        for name in (*_USUAL, _FULL_CIRCLE_GOLDEN)
        for scheme in _variants(name, counters, cycles)
        if scheme.counter != "scan" or name == "golden"  # multiples of the others look like anything
    ]
    # Half a circle in which every other spoke runs backwards.
    halves = [scheme for scheme in usual if scheme.name == "uniform180" and scheme.turns == 1]
    alternating = [
        replace(half, name=repr(_HALF_TURN + _HALF_TURN / half.period), step=math.pi + half.step) for half in halves
    ]
    return usual + alternating


def _variants(setting: str, counters: list[str], cycles: list[Cycle]) -> list[Scheme]:
    match = ANGLES.fullmatch(setting)
    assert match, "Settings has checked it"
    start, wanted = math.radians(float(match["start"] or 0)), match["counter"]
    if name := match["uniform"]:
        span = math.radians(int(name.removeprefix("uniform")))
        return [
            Scheme(name, span / cycle.period, cycle.counter, cycle.first, cycle.period, turns, start)
            for turns in ([int(match["turns"])] if match["turns"] else range(1, _MOST_TURNS + 1))
            for cycle in [cycle for cycle in cycles if cycle.counter == wanted] or cycles
        ]
    if name := match["golden"]:
        step = math.pi / (_GOLDEN_RATIO + (0 if name == "golden" else int(name.removeprefix("tiny")) - 1))
    else:
        name, step = match["degrees"], math.radians(float(match["degrees"]))
    return [Scheme(name, step, counter, start=start) for counter in ([wanted] if wanted else counters)]
