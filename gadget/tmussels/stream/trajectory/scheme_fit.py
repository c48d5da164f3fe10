"""Find which of several angle schemes the data favour, and whether the choice is ambiguous.

Misfits are those of `ProjectionSimilarity.misfit`. A margin is the smallest difference in misfit that is significant.
"""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from tmussels.mrd.messages import Array
from tmussels.stream.trajectory.angle_schemes import AngleScheme
from tmussels.stream.trajectory.projections import ProjectionSimilarity

SchemeGroup = list[AngleScheme]  # schemes that give the spokes at hand the same angles, likeliest first

_MAX_MISFIT = -0.25  # a misfit above this is no evidence for a scheme
_SAME_IMAGE_ANGLE = math.radians(4)  # schemes that stay closer than this give the same image
_MARGIN_OF_MODEL = 0.04  # the misfit that an imperfect model causes
_MARGIN_OF_CHANCE = 3  # the misfit that chance causes, times the number of spokes
_TIE_MARGINS = 0.25  # schemes within so many margins of the best fit equally well
_CLOSED_BONUS = 1.5  # margins; any small step fits smooth data, but only the right one ends where it began
_MIN_CLOSURE_SPOKES = 4  # needed to compare the ends of a cycle
_MIN_CLOSURE_SHARE = 0.9  # of the cycle, which those spokes must cover
_N_ANGLE_BINS = 1 << 16  # angles around the circle that count as different

_MAX_CLOSED_STEPS = 1.5  # the gap of a closed circle, in distances between neighbouring spokes
_CLOSED_NOISE = 0.1  # allowed on top of that gap
_WRONG_SPAN_RATIO = 2.5  # the gap of a circle of the wrong span, over the gap with the other span
_WRONG_SPAN_NOISE = 0.02  # allowed on top of that gap


@dataclass(frozen=True)
class _Closure:
    """How the last spoke of a uniform scheme meets the first, in `ProjectionSimilarity.distances`."""

    gap: float
    other_gap: float  # if the spokes spanned half a turn more
    step: float  # between neighbouring spokes

    @property
    def is_closed(self) -> bool:
        return self.gap < _MAX_CLOSED_STEPS * self.step + _CLOSED_NOISE

    @property
    def is_wide_open(self) -> bool:
        """Whether the gap exceeds that of a closed circle by the mean distance of all pairs, which is 1."""
        return self.gap > _MAX_CLOSED_STEPS * self.step + 1

    @property
    def has_wrong_span(self) -> bool:
        """Half a circle and a whole one are equally smooth, and differ most clearly in how they end."""
        return self.gap > _WRONG_SPAN_RATIO * self.other_gap + _WRONG_SPAN_NOISE


class SchemeFit:
    """Ranks groups of schemes, given likeliest first, on spokes with these SPOKE_COUNTERS [spoke]."""

    def __init__(self, groups: list[SchemeGroup], similarity: ProjectionSimilarity, counters: Array) -> None:
        self._similarity = similarity
        self._counters = counters
        self._margin = _MARGIN_OF_MODEL + _MARGIN_OF_CHANCE / len(counters)

        closures = {group[0]: self._closure(group[0]) for group in groups}
        closed = {scheme for scheme, closure in closures.items() if closure and closure.is_closed}
        wrong_span = {scheme for scheme, closure in closures.items() if closure and closure.has_wrong_span}
        plausible = [group for group in groups if group[0] not in wrong_span]
        self._groups, misfits = self._fit(plausible or groups)
        bonuses = [_CLOSED_BONUS if group[0] in closed else 0.0 for group in self._groups]
        costs = misfits / self._margin - bonuses
        self._excess_costs = costs - costs.min()  # [group], in margins
        self._best_misfit = float(misfits.min())

        self.best = self.within(_TIE_MARGINS)[0]  # the likeliest of the groups that fit as well as any
        self.fits = self._best_misfit < _MAX_MISFIT
        self._choice = self.best[0]
        self._choice_closure = closures[self._choice]

    def within(self, margins: float) -> list[SchemeGroup]:
        """Return the groups that fit no more than so many margins worse than the best."""
        return [group for group, excess in zip(self._groups, self._excess_costs, strict=True) if excess <= margins]

    def other_step(self) -> str:
        """Describe a step that none of the schemes has and that fits far better, or return ""."""
        closure = self._choice_closure
        if closure and closure.is_closed and self._best_misfit < 2 * _MAX_MISFIT:
            return ""
        numbers = self._choice.numbers(self._counters)
        chosen_angles = self._choice.angles(self._counters)
        step = self._similarity.best_step(numbers)
        angles = step * numbers
        difference = min(_max_difference(angles, chosen_angles), _max_difference(-angles, chosen_angles))
        misfit_to_beat = min(self._best_misfit - self._margin, _MAX_MISFIT)
        if difference > _SAME_IMAGE_ANGLE and self._similarity.misfit(angles) < misfit_to_beat:
            return f"the spokes seem to be about {math.degrees(step):.1f} degrees apart, either way round"
        return ""

    def open_circle(self) -> str:
        """Say so if the chosen scheme is uniform but the spokes do not end as it predicts, or return ""."""
        closure = self._choice_closure
        if closure and (closure.is_wide_open or closure.has_wrong_span):
            return "the last spoke does not meet the first"
        return ""

    def ambiguity(self) -> str:
        """Say why the choice would be a guess, or return ""."""
        if not self.fits or self.open_circle():
            return "no usual order of spokes fits the data (they may not be 2D radial)"
        angles = self._choice.angles(self._counters)
        for group in self.within(1):
            is_variant = any(scheme.name == self._choice.name for scheme in group)
            if not is_variant and _max_difference(group[0].angles(self._counters), angles) > _SAME_IMAGE_ANGLE:
                return f"the data fit both {self._choice} and {group[0]}"
        return ""

    def _fit(self, groups: list[SchemeGroup]) -> tuple[list[SchemeGroup], Array]:
        """Return the groups worth a fit, and their misfits. Turns are tried only on the best uniform scheme."""

        @cache
        def misfit(scheme: AngleScheme) -> float:
            return self._similarity.misfit(scheme.angles(self._counters))

        # A family is all the schemes that differ only in their turns. Its likeliest member stands for it.
        likeliest: dict[AngleScheme, AngleScheme] = {}
        for group in groups:
            likeliest.setdefault(replace(group[0], turns=1), group[0])
        uniform_families = [family for family in likeliest if family.period]
        best_family = min(uniform_families, key=lambda family: misfit(likeliest[family]), default=None)
        fitted = []
        for group in groups:
            if group[0] in likeliest.values() or replace(group[0], turns=1) == best_family:
                fitted.append(group)
        return fitted, np.array([misfit(group[0]) for group in fitted])

    def _closure(self, scheme: AngleScheme) -> _Closure | None:
        """Compare the ends of a uniform scheme. Returns None for other schemes, and if too little has arrived."""
        if not scheme.period:
            return None
        numbers, spokes = np.unique(scheme.numbers(self._counters), return_index=True)
        if len(numbers) < _MIN_CLOSURE_SPOKES:
            return None
        if np.ptp(numbers) + np.diff(numbers).min() < _MIN_CLOSURE_SHARE * scheme.period:
            return None
        first_step, _ = self._similarity.distances(*spokes[:2])
        last_step, _ = self._similarity.distances(*spokes[-2:])
        step = max(first_step, last_step)
        ends = spokes[[0, -1]]
        direct, mirrored = self._similarity.distances(*ends)
        span = np.ptp(scheme.angles(self._counters[ends]))
        is_full_circle = np.cos(span) > 0
        return _Closure(direct, mirrored, step) if is_full_circle else _Closure(mirrored, direct, step)


def group_by_angles(schemes: list[AngleScheme], counters: Array) -> list[SchemeGroup]:
    """Group the schemes by the angles that they give these spokes, apart from a rotation of all spokes."""
    groups: dict[bytes, SchemeGroup] = {}
    for scheme in schemes:
        angles = scheme.angles(counters)
        bins = np.round((angles - angles[0]) / (2 * np.pi) * _N_ANGLE_BINS).astype(int) % _N_ANGLE_BINS
        groups.setdefault(bins.tobytes(), []).append(scheme)
    return list(groups.values())


def _max_difference(one: Array, other: Array) -> float:
    """Return the largest difference in radians between two lists of angles, apart from a rotation of all."""
    phasors = np.exp(1j * (one - other))
    differences = np.angle(phasors * phasors.mean().conj())
    return float(np.abs(differences).max())
