"""Warns of breathing or a heartbeat that a frame was not gated by."""

from collections.abc import Container

from tmussels.engine.data import Array, KData
from tmussels.engine.gating.cycles import (
    BREATHING,
    FEWEST_CYCLES,
    HEARTBEAT,
    MOST_SIZE,
    UNEXPECTED,
    UNTIMED,
    find_cycle,
    without,
)
from tmussels.engine.gating.navigator import navigator

FEWEST_READOUTS = 48  # of a frame that is checked
SHORTEST_FRAME = FEWEST_CYCLES * 0.6  # seconds; a shorter frame holds too few heartbeats

BREATHES = "breathing moves the body during the frame, which blurs the image; set breathing=1, or more for its states"
BEATS = "the heartbeat moves the body during the frame, which blurs the image; set cardiac to a number of phases"
CYCLES = "the body moves to and fro during the frame, which blurs the image; set breathing=1, or cardiac for a heart"


def ungated_warnings(kdata: KData, times: Array, is_timed: bool, asked: Container[str] = ()) -> list[str]:
    """Name each rhythm in readouts at rising `times`, but those that gating was `asked` for: cardiac or breathing."""
    centre = navigator(kdata)
    if centre.change > MOST_SIZE:  # the contrast changes, which has a warning of its own
        return []
    if not is_timed:
        is_found = find_cycle(centre, times, UNTIMED, UNEXPECTED)
        return [CYCLES] if is_found and "cardiac" not in asked and "breathing" not in asked else []
    warnings = []
    breaths = find_cycle(centre, times, BREATHING, UNEXPECTED)
    if breaths and "breathing" not in asked:
        warnings.append(BREATHES)
    if "cardiac" not in asked and find_cycle(without(centre, breaths), times, HEARTBEAT, UNEXPECTED):
        warnings.append(BEATS)
    return warnings
