"""The readouts' times, and the triggers that their time stamps hold.

MRD gives neither stamp a unit. Siemens' count ticks of 2.5 ms, and Gadgetron takes all stamps so.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tmussels.mrd.messages import READOUT_HEAD, Array
from tmussels.stream.binning.held import HeldReadout

TICK = 2.5e-3  # seconds
_DAY = round(24 * 3600 / TICK)  # ticks; the stamps start again at midnight
_LONGEST_BEAT = 5.0  # seconds; a physiology stamp beyond this has run on with no trigger
_SHORTEST_BEAT = 0.05  # seconds; triggers that are nearer to each other are one, seen through rounded stamps


@dataclass(frozen=True, eq=False)
class Clock:
    """The times of some readouts."""

    times: Array  # [readout]; seconds since the stamp `origin` if `is_timed`, and else counts of the readouts
    is_timed: bool
    origin: int | None  # None unless the times come from acquisition_time_stamp
    since_trigger: Array  # [readout], seconds, by physiology_time_stamp

    @classmethod
    def of(cls, readouts: Sequence[HeldReadout]) -> "Clock":
        heads = np.frombuffer(b"".join(readout.head for readout in readouts), READOUT_HEAD)
        stamps = heads["acquisition_time_stamp"]
        since_trigger = TICK * heads["physiology_time_stamp"][:, 0]
        if stamps.any() and np.ptp(stamps):
            origin = int(stamps[0])
            return cls(seconds_since(origin, stamps), True, origin, since_trigger)

        # Home-made files often leave that stamp at 0. Their readouts are taken to come at an even pace.
        numbers = np.array([readout.number for readout in readouts])
        order = np.argsort(numbers)
        gains = np.diff(since_trigger[order])
        if not (gains > 0).any():
            return cls(np.argsort(order).astype(float), False, None, since_trigger)
        runs_on = gains >= 0
        pace = gains[runs_on].sum() / max(np.diff(numbers[order])[runs_on].sum(), 1)
        return cls(pace * (numbers - numbers.min()), True, None, since_trigger)

    def triggers(self) -> Array:
        """The times [trigger] of the R waves. There are none unless the physiology stamp falls."""
        order = np.argsort(self.times, kind="stable")
        since_trigger = self.since_trigger[order]
        if not self.is_timed or not (np.diff(since_trigger) < 0).any():
            return np.zeros(0)
        latest = (self.times[order] - since_trigger)[since_trigger < _LONGEST_BEAT]
        return latest[np.diff(latest, prepend=-np.inf) > _SHORTEST_BEAT]


def seconds_since(origin: int, stamps: Array) -> Array:
    """Convert time stamps [...] to seconds after the stamp `origin`, also across midnight."""
    ticks = stamps.astype(np.int64) - origin
    return TICK * np.where(ticks < -_DAY // 2, ticks + _DAY, ticks)


def duration(first: HeldReadout, last: HeldReadout) -> float:
    """The seconds from one readout to another, which are 0 if the readouts have no time stamps."""
    origin = int(first.record()["acquisition_time_stamp"])
    return float(seconds_since(origin, np.array(last.record()["acquisition_time_stamp"])))
