"""Decides whether a list of spoke angles is in degrees or in radians."""

import logging
import math
import re

import numpy as np

from tmussels.exceptions import InputError
from tmussels.io.raw.trajectories import SpokeAngles
from tmussels.mrd.messages import Array

log = logging.getLogger(__name__)

MIN_ANGLES = 3
# Words for an angle that is not a spoke's, in English and German.
OTHER_ANGLE = re.compile(r"flip|kipp|tip|phase|spoil|(?<![a-z])(fa|rf)(?![a-z])")

_UNITS = {
    "degrees": re.compile(r"°|(?<![a-z])(deg(rees?|s)?|grad)(?![a-z])"),
    "radians": re.compile(r"(?<![a-z])rad(ians?|s)?(?![a-z])"),
}
_ANY_UNIT = re.compile("|".join(unit.pattern for unit in _UNITS.values()))
# A unit that belongs to one number, as in "12 deg" or "(degrees): 12".
_QUANTITY = re.compile(rf"\d[\s(\[]*({_ANY_UNIT.pattern})|({_ANY_UNIT.pattern})[)\]]?[ \t:=]+[-+.]?\d")
# A statement of the angles' unit holds no other words than these and the unit.
_STATEMENT_WORD = re.compile(
    "angles?|winkel|theta|phi|azimuth(al)?|spokes?|units?|einheit|values|all|the|are|is|given|in"
)
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
# The golden and tiny golden angles in radians, for full and for half spokes.
_GOLDEN_STEPS = np.outer([1, 2], math.pi / (_GOLDEN_RATIO + np.arange(99)))
_GOLDEN_TOLERANCE = 3e-4  # relative
_MIN_SPAN = 2  # radians. Spokes that span less make no image.
_ROUNDING = 0.01  # The rounding of a typed angle. It also serves as a tolerance relative to a step.


def to_angles(values: Array, name: str, label: str = "", text: str = "") -> SpokeAngles:
    """Find the unit of `values` [readout], and convert them to radians.

    The first of these that names one unit decides: the values' `label`, a statement in the file's `text`, the values
    themselves, and any other remark. Remarks come last, since they may be about something else.
    """
    if len(values) < MIN_ANGLES or not np.isfinite(values).all():
        raise InputError(f"{name} must hold {MIN_ANGLES} or more angles, all finite")
    remarks = _unit_remarks(text)
    statements = [remark for remark in remarks if _is_statement(remark)]
    candidates = (
        (_unit_in_text(label) or _unit_in_text(" ".join(statements)), "the file says"),
        (_unit_of_values(values), "their values show"),
        (_unit_in_text(" ".join(remarks)), "a remark in the file suggests"),
    )
    for unit, reason in candidates:
        if unit:
            log.info("the %d angles are read as %s, as %s", len(values), unit, reason)
            return SpokeAngles(np.radians(values) if unit == "degrees" else values)
    raise InputError(f"the angles in {name} may be degrees or radians; say which in a first line of a text file")


def is_unit(word: str) -> bool:
    return _ANY_UNIT.fullmatch(word) is not None


def without_unit(text: str) -> str:
    return _ANY_UNIT.sub("", text)


def has_even_steps(values: Array) -> bool:
    """Tell whether angles [readout] in either unit advance by one constant step, apart from half and whole turns."""
    steps = np.diff(values)
    for half_turn in (180, math.pi):
        deviations = (steps - steps[0] + half_turn / 2) % half_turn - half_turn / 2
        if steps[0] and abs(deviations).max() < _ROUNDING * min(abs(steps[0]), half_turn):
            return True
    return False


def _unit_remarks(text: str) -> list[str]:
    """Return the clauses that name a unit, except for the unit of a single number or of another kind of angle."""
    clauses = [clause for clause in re.split(r"[\n\r\t,;|]", text) if _ANY_UNIT.search(clause)]
    return [clause for clause in clauses if not (_QUANTITY.search(clause) or OTHER_ANGLE.search(clause))]


def _is_statement(remark: str) -> bool:
    words = re.findall("[a-z]+", without_unit(remark))
    return all(_STATEMENT_WORD.fullmatch(word) for word in words)


def _unit_in_text(text: str) -> str:
    """Return the unit that the text names, or an empty string if it names neither or both."""
    units = [unit for unit, pattern in _UNITS.items() if pattern.search(text)]
    return units[0] if len(units) == 1 else ""


def _unit_of_values(values: Array) -> str:
    """Return the unit that the values' range and step imply, or an empty string."""
    step = float(np.median(abs(np.diff(values))))
    span = float(np.ptp(values))
    is_golden = abs(step / _GOLDEN_STEPS - 1).min() < _GOLDEN_TOLERANCE
    is_within_2pi = abs(values).max() < 2 * math.pi + _ROUNDING
    if span > _MIN_SPAN and (is_within_2pi or is_golden):
        return "radians"
    # A list may stop one step short of a half or whole turn, or reach the turn.
    gap = float(np.diff(np.unique(values)).max(initial=0))
    fills_a_turn = any(abs(span + gap / 2 - turn) <= 0.6 * gap for turn in (180, 360))
    return "degrees" if step > 2 * math.pi or fills_a_turn else ""
