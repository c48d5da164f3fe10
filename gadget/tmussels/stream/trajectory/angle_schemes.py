"""Rules that give each spoke its angle, for readouts with no trajectory.

The golden angle is from Winkelmann et al., IEEE TMI 2007, and the tiny ones from Wundrak et al., IEEE TMI 2015.

In Gadgetron's own radial sequences, the modes 0 and 1 are uniform180/T+180, mode 2 is golden+180, and mode 3 is
tiny2+180.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from tmussels.mrd.messages import Array
from tmussels.settings import ANGLES

# The ways to number a spoke: by its line counter, or by its place in its slice ("arrival"), its frame or the scan.
SPOKE_COUNTERS = np.dtype([(name, int) for name in ("line", "arrival", "frame", "scan", "repetition")])

_HALF_TURN = 180  # degrees
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
_USUAL_SCHEMES = ("uniform180", "uniform360", "golden", *(f"tiny{order}" for order in range(2, 13)))
_FULL_CIRCLE_GOLDEN = repr(_HALF_TURN * (3 - math.sqrt(5)))  # 137.5 degrees
_MAX_TURNS = 13  # rotated copies of a uniform scheme that are tried


@dataclass(frozen=True)
class CounterCycle:
    """The values that a counter runs through in one round of a uniform scheme."""

    counter: str  # a field of SPOKE_COUNTERS
    first: int
    period: int


@dataclass(frozen=True)
class AngleScheme:
    """The rule: angle = start + step * (spoke number + (repetition mod turns) / turns)."""

    name: str  # as in the setting `angles`
    step: float  # radians
    counter: str  # the field of SPOKE_COUNTERS that numbers the spokes
    first: int = 0  # the counter's value at spoke 0
    period: int = 0  # counts after which a uniform scheme starts again; 0 for other schemes
    turns: int = 1  # repetitions, each rotated by a fraction of a step, after which the angles repeat
    start: float = 0.0  # radians

    def numbers(self, counters: Array) -> Array:
        """Return each spoke's number [spoke], from SPOKE_COUNTERS [spoke]."""
        numbers = counters[self.counter] - self.first
        return numbers % self.period if self.period else numbers

    def angles(self, counters: Array) -> Array:
        """Return each spoke's angle [spoke] in radians, from SPOKE_COUNTERS [spoke]."""
        fraction = counters["repetition"] % self.turns / self.turns
        return self.start + self.step * (self.numbers(counters) + fraction)

    def __str__(self) -> str:
        text = self.name if self.name[0].isalpha() else f"{float(self.name):.10g}"
        if self.turns > 1:
            text += f"/{self.turns}"
        if self.start:
            text += f"{math.degrees(self.start):+g}"
        return text


def candidate_schemes(setting: str, counters: list[str], cycles: list[CounterCycle]) -> list[AngleScheme]:
    """List all schemes that the setting `angles` may mean. Both arguments and the result have the likeliest first."""
    if setting != "auto":
        return _variants(setting, counters, cycles)
    usual = []
    for name in (*_USUAL_SCHEMES, _FULL_CIRCLE_GOLDEN):
        for scheme in _variants(name, counters, cycles):
            # Counting through the whole scan multiplies the step, and multiples of other steps look like anything.
            if scheme.counter != "scan" or name == "golden":
                usual.append(scheme)
    alternating = []  # These cover half a circle, and every other spoke runs backwards.
    for scheme in usual:
        if scheme.name == "uniform180" and scheme.turns == 1:
            degrees = _HALF_TURN + _HALF_TURN / scheme.period
            alternating.append(replace(scheme, name=repr(degrees), step=math.pi + scheme.step))
    return usual + alternating


def _variants(setting: str, counters: list[str], cycles: list[CounterCycle]) -> list[AngleScheme]:
    """List one named scheme with each counter and number of turns that the setting leaves open."""
    match = ANGLES.fullmatch(setting)
    assert match, "Settings has checked it"
    start = math.radians(float(match["start"] or 0))
    named_counter = match["counter"]
    if name := match["uniform"]:
        span = math.radians(int(name.removeprefix("uniform")))
        all_turns = [int(match["turns"])] if match["turns"] else range(1, _MAX_TURNS + 1)
        named_cycles = [cycle for cycle in cycles if cycle.counter == named_counter]
        return [
            AngleScheme(name, span / cycle.period, cycle.counter, cycle.first, cycle.period, turns, start)
            for turns in all_turns
            for cycle in named_cycles or cycles
        ]
    if name := match["golden"]:
        order = 1 if name == "golden" else int(name.removeprefix("tiny"))
        step = math.pi / (_GOLDEN_RATIO + (order - 1))
    else:
        name = match["degrees"]
        step = math.radians(float(name))
    if named_counter:
        counters = [named_counter]
    return [AngleScheme(name, step, counter, start=start) for counter in counters]
