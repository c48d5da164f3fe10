"""Whether a list of angles is in degrees or in radians."""

import logging
import math
import re

import numpy as np

from tmussels.exceptions import InputError
from tmussels.io.raw.given_paths import Angles
from tmussels.mrd.messages import Array

log = logging.getLogger(__name__)

FEWEST_ANGLES = 3
OTHER_ANGLE = re.compile(r"flip|kipp|tip|phase|spoil|(?<![a-z])(fa|rf)(?![a-z])")  # than a spoke's

_UNITS = {
    "degrees": re.compile(r"°|(?<![a-z])(deg(rees?|s)?|grad)(?![a-z])"),
    "radians": re.compile(r"(?<![a-z])rad(ians?|s)?(?![a-z])"),
}
_ANY_UNIT = re.compile("|".join(unit.pattern for unit in _UNITS.values()))
_QUANTITY = re.compile(rf"\d[\s(\[]*({_ANY_UNIT.pattern})|({_ANY_UNIT.pattern})[)\]]?[ \t:=]+[-+.]?\d")
# All that a statement of these angles' unit says beside the unit.
_PLAIN = re.compile("angles?|winkel|theta|phi|azimuth(al)?|spokes?|units?|einheit|values|all|the|are|is|given|in")
_PHI = (1 + math.sqrt(5)) / 2
_GOLDEN_STEPS = np.outer([1, 2], math.pi / (_PHI + np.arange(99)))  # radians: full and half spokes, tiny ones too
_GOLDEN_ROUNDING = 3e-4  # relative
_LEAST_SPAN = 2  # radians; spokes that span less make no image
_ROUNDING = 0.01  # of a typed angle, or relative to a step


def to_angles(values: Array, name: str, label: str = "", text: str = "") -> Angles:
    """The `label` of the values [readout] settles their unit, or a plain statement in the file's `text`, or the
    values themselves. Other remarks in the text come last, since they may be about something else."""
    if len(values) < FEWEST_ANGLES or not np.isfinite(values).all():
        raise InputError(f"{name} must hold {FEWEST_ANGLES} or more angles, all finite")
    clauses = [clause for clause in re.split(r"[\n\r\t,;|]", text) if _ANY_UNIT.search(clause)]
    remarks = [clause for clause in clauses if not (_QUANTITY.search(clause) or OTHER_ANGLE.search(clause))]
    plain = [remark for remark in remarks if all(map(_PLAIN.fullmatch, re.findall("[a-z]+", without_unit(remark))))]
    for unit, reason in (
        (_named(label) or _named(" ".join(plain)), "the file says"),
        (_shown(values), "their values show"),
        (_named(" ".join(remarks)), "a remark in the file suggests"),
    ):
        if unit:
            log.info("the %d angles are read as %s, as %s", len(values), unit, reason)
            return Angles(np.radians(values) if unit == "degrees" else values)
    raise InputError(f"the angles in {name} may be degrees or radians; say which in a first line of a text file")


def names_unit(word: str) -> bool:
    return _ANY_UNIT.fullmatch(word) is not None


def without_unit(text: str) -> str:
    return _ANY_UNIT.sub("", text)


def has_even_steps(values: Array) -> bool:
    """Whether angles [readout] in either unit go on by one step, apart from half and whole turns."""
    steps = np.diff(values)
    for half_turn in (180, math.pi):
        misses = (steps - steps[0] + half_turn / 2) % half_turn - half_turn / 2
        if steps[0] and abs(misses).max() < _ROUNDING * min(abs(steps[0]), half_turn):
            return True
    return False


def _named(text: str) -> str:
    units = [unit for unit, pattern in _UNITS.items() if pattern.search(text)]
    return units[0] if len(units) == 1 else ""


def _shown(values: Array) -> str:
    step, span = float(np.median(abs(np.diff(values)))), float(np.ptp(values))
    is_golden = abs(step / _GOLDEN_STEPS - 1).min() < _GOLDEN_ROUNDING
    if span > _LEAST_SPAN and (abs(values).max() < 2 * math.pi + _ROUNDING or is_golden):
        return "radians"
    gap = float(np.diff(np.unique(values)).max(initial=0))  # a list may stop one step short of its turn, or reach it
    fills_a_turn = any(abs(span + gap / 2 - turn) <= 0.6 * gap for turn in (180, 360))
    return "degrees" if step > 2 * math.pi or fills_a_turn else ""
