"""Reads a dwell time. MRD asks for microseconds, but converters also copy seconds or Siemens' nanoseconds."""

from tmussels.stream.operator_log import OperatorLog

_SHORTEST = 0.01  # microseconds
_LONGEST = 400.0  # microseconds; no image is read so slowly, and none is read faster than in as many nanoseconds
# Microseconds in each other unit. The values that are plausible in these units do not overlap.
_OTHER_UNITS = {"nanoseconds": 1e-3, "milliseconds": 1e3, "seconds": 1e6}


def dwell_microseconds(stated: float, notes: OperatorLog) -> float:
    """Return the dwell time in microseconds, or 0 if it is not known. Any other unit gets a warning."""
    if _SHORTEST < stated < _LONGEST:
        return stated
    for unit, factor in _OTHER_UNITS.items():
        if _LONGEST / 1000 <= stated * factor < _LONGEST:
            notes.warn(f"a dwell time of {stated:g} cannot be in microseconds, as MRD asks, and is read as {unit}")
            return stated * factor
    return 0.0
