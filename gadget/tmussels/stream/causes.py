"""Keeps one frame's warnings from contradicting each other."""

from tmussels.engine.estimators.rigid_motion.estimator import HAS_MOVED
from tmussels.engine.gating.ungated import BEATS, BREATHES, CYCLES
from tmussels.engine.quality import MISPLACED, UNKNOWN

_MOVEMENTS = (HAS_MOVED, BEATS, BREATHES, CYCLES)
_BY_MOVEMENT = "the movement that was found may account for that"


def with_known_cause(warnings: list[str]) -> list[str]:
    """Once a test has found a movement, signal that is left unexplained no longer points at the trajectory."""
    if not any(warning.startswith(_MOVEMENTS) for warning in warnings):
        return warnings
    return [warning.replace(MISPLACED, _BY_MOVEMENT).replace(UNKNOWN, _BY_MOVEMENT) for warning in warnings]
