"""Rules that give each spoke its angle, for readouts with no trajectory."""

import math
from dataclasses import dataclass, replace

import numpy as np

from tmussels.settings import ANGLES
from tmussels.stream.messages import Array

# What a spoke's number may be: its line counter, or its place in its slice, its frame or the whole scan.
COUNTS = np.dtype([(name, int) for name in ("line", "arrival", "frame", "scan", "repetition")])
_COUNTERS = ("arrival", "line", "frame", "scan")

_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
_USUAL = ("uniform180", "uniform360", "golden", *(f"tiny{order}" for order in range(2, 13)))
_FULL_CIRCLE_GOLDEN = repr(180 * (3 - math.sqrt(5)))
_MOST_TURNS = 13


@dataclass(frozen=True)
class Scheme:
    name: str  # as the setting `angles` has it
    step: float  # radians
    counter: str
    period: int = 0  # counts after which a uniform scheme starts again
    turns: int = 1
    start: float = 0.0  # radians

    def angles(self, counts: Array) -> Array:
        """[spoke] in radians, for COUNTS [spoke]."""
        numbers = counts[self.counter] % self.period if self.period else counts[self.counter]
        return self.start + self.step * (numbers + counts["repetition"] % self.turns / self.turns)

    def __str__(self) -> str:
        name = self.name if self.name[0].isalpha() else f"{float(self.name):.6g}"
        return name + f"/{self.turns}" * (self.turns > 1)


def schemes(setting: str, periods: dict[str, list[int]]) -> list[Scheme]:
    """All that the setting `angles` may mean, likeliest first. `periods` are the spokes per cycle, by counter."""
    if setting != "auto":
        return _variants(setting, periods)
    usual = [scheme for name in (*_USUAL, _FULL_CIRCLE_GOLDEN) for scheme in _variants(name, periods)]
    # Half a circle in which every other spoke runs backwards.
    halves = [scheme for scheme in usual if scheme.name == "uniform180" and scheme.turns == 1]
    alternating = [replace(half, name=repr(180 + 180 / half.period), step=math.pi + half.step) for half in halves]
    return usual + alternating


def _variants(setting: str, periods: dict[str, list[int]]) -> list[Scheme]:
    match = ANGLES.fullmatch(setting)
    assert match, "Settings has checked it"
    start = math.radians(float(match["start"] or 0))
    if name := match["uniform"]:
        span = math.radians(int(name[-3:]))
        return [
            Scheme(name, span / period, counter, period, turns, start)
            for turns in ([int(match["turns"])] if match["turns"] else range(1, _MOST_TURNS + 1))
            for counter in ([match["counter"]] if match["counter"] else ("line", "frame", "arrival"))
            for period in periods.get(counter, periods["frame"])
        ]
    if name := match["golden"]:
        step = math.pi / (_GOLDEN_RATIO + (0 if name == "golden" else int(name.removeprefix("tiny")) - 1))
    else:
        name, step = match["degrees"], math.radians(float(match["degrees"]))
    return [
        Scheme(name, step, counter, start=start) for counter in ([match["counter"]] if match["counter"] else _COUNTERS)
    ]
