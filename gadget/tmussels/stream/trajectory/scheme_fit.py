"""Which of several schemes of angles the data favour, and whether they leave any doubt."""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from tmussels.mrd.messages import Array
from tmussels.stream.trajectory.angle_schemes import Scheme
from tmussels.stream.trajectory.projections import Likeness

_NO_FIT = -0.25  # a misfit above this is no evidence for a scheme
_ALIKE = math.radians(4)  # schemes that stay closer than this give the same image
_MODEL_ERROR, _CHANCE = 0.04, 3  # of misfit: what an imperfect model makes, and what chance does times the spokes
_AS_GOOD = 0.25  # of those two together
_CLOSED_BONUS = 1.5  # the same. Any small step fits smooth data, but only the right one ends where it began
_FEWEST, _ROUND = 4, 0.9  # spokes, and the share of a cycle, for its ends to be compared
_GRID = 1 << 16  # angles around the circle that count as different

# The seam's gap: at most so many steps and some noise if it is closed, or more than as many and the mean of all pairs
# if it is wide open; and so many times the other gap and some noise if the circle has the wrong length.
_SEAM_STEPS, _SEAM_NOISE = 1.5, 0.1
_WRONG_WAY, _WRONG_WAY_NOISE = 2.5, 0.02


@dataclass(frozen=True)
class _Seam:
    """How the last spoke of a uniform scheme meets the first. Gaps are as `Likeness.gaps` has them."""

    gap: float
    other_gap: float  # if the circle were half a turn longer
    step: float  # between neighbours

    @property
    def closed(self) -> bool:
        return self.gap < _SEAM_STEPS * self.step + _SEAM_NOISE

    @property
    def wide_open(self) -> bool:
        return self.gap > _SEAM_STEPS * self.step + 1

    @property
    def wrong_way(self) -> bool:
        """Half a circle and a whole one are equally smooth, and differ most clearly in how they end."""
        return self.gap > _WRONG_WAY * self.other_gap + _WRONG_WAY_NOISE


class SchemeFit:
    """On groups of schemes, likeliest first, for spokes with these COUNTS [spoke]."""

    def __init__(self, groups: list[list[Scheme]], likeness: Likeness, counts: Array) -> None:
        self._likeness, self._counts = likeness, counts
        self._margin = _MODEL_ERROR + _CHANCE / len(counts)
        seams = {group[0]: seam for group in groups if (seam := self._seam(group[0]))}
        wrong = {scheme for scheme, seam in seams.items() if seam.wrong_way}
        self._groups, misfits = self._fit([group for group in groups if group[0] not in wrong] or groups)
        self._misfit = float(misfits.min())
        costs = misfits / self._margin - [_CLOSED_BONUS * (g[0] in seams and seams[g[0]].closed) for g in self._groups]
        self._excess = costs - costs.min()
        self.best = self.within(_AS_GOOD)[0]  # the likeliest group of those that fit as well as any
        self.fits = self._misfit < _NO_FIT
        self._choice = self.best[0]
        self._own_seam = seams.get(self._choice)

    def within(self, margins: float) -> list[list[Scheme]]:
        """The groups that fit no more than so much worse than the best."""
        return [group for group, excess in zip(self._groups, self._excess, strict=True) if excess <= margins]

    def other_step(self) -> str:
        """The finding, if a step that none of the schemes has fits far better."""
        if self._own_seam and self._own_seam.closed and self._misfit < 2 * _NO_FIT:
            return ""
        numbers, angles = self._choice.numbers(self._counts), self._choice.angles(self._counts)
        step = self._likeness.best_step(numbers)
        differs = min(_apart(step * numbers, angles), _apart(-step * numbers, angles)) > _ALIKE
        if differs and self._likeness.misfit(step * numbers) < min(self._misfit - self._margin, _NO_FIT):
            return f"the spokes seem to be about {math.degrees(step):.1f} degrees apart, either way round"
        return ""

    def open_circle(self) -> str:
        """The finding, if the choice is uniform but the spokes do not end as it says."""
        seam = self._own_seam
        return "the last spoke does not meet the first" if seam and (seam.wide_open or seam.wrong_way) else ""

    def ambiguity(self) -> str:
        """Why the choice would be a guess, if it would."""
        if not self.fits or self.open_circle():
            return "no usual order of spokes fits the data (they may not be 2D radial)"
        angles = self._choice.angles(self._counts)
        for group in self.within(1):
            is_variant = any(scheme.name == self._choice.name for scheme in group)
            if not is_variant and _apart(group[0].angles(self._counts), angles) > _ALIKE:
                return f"the data fit both {self._choice} and {group[0]}"
        return ""

    def _fit(self, groups: list[list[Scheme]]) -> tuple[list[list[Scheme]], Array]:
        """The groups worth a fit, and their misfits. Turns are tried only on the uniform scheme that does best."""
        misfit = cache(lambda scheme: self._likeness.misfit(scheme.angles(self._counts)))
        plainest: dict[Scheme, Scheme] = {}
        for scheme, *_ in groups:
            plainest.setdefault(replace(scheme, turns=1), scheme)
        best = min((kind for kind in plainest if kind.period), key=lambda kind: misfit(plainest[kind]), default=None)
        groups = [group for group in groups if group[0] in plainest.values() or replace(group[0], turns=1) == best]
        return groups, np.array([misfit(group[0]) for group in groups])

    def _seam(self, scheme: Scheme) -> _Seam | None:
        if not scheme.period:
            return None
        numbers, spokes = np.unique(scheme.numbers(self._counts), return_index=True)
        if len(numbers) < _FEWEST or np.ptp(numbers) + np.diff(numbers).min() < _ROUND * scheme.period:
            return None
        step = max(self._likeness.gaps(*pair)[0] for pair in (spokes[:2], spokes[-2:]))
        ends = spokes[[0, -1]]
        direct, mirrored = self._likeness.gaps(*ends)
        returns = np.cos(np.ptp(scheme.angles(self._counts[ends]))) > 0
        return _Seam(direct, mirrored, step) if returns else _Seam(mirrored, direct, step)


def distinct(running: list[Scheme], counts: Array) -> list[list[Scheme]]:
    """The schemes, grouped by the angles that they give these spokes, apart from a rotation of them all."""
    groups: dict[bytes, list[Scheme]] = {}
    for scheme in running:
        angles = scheme.angles(counts)
        turns = np.round((angles - angles[0]) / (2 * np.pi) * _GRID).astype(int) % _GRID
        groups.setdefault(turns.tobytes(), []).append(scheme)
    return list(groups.values())


def _apart(one: Array, other: Array) -> float:
    """The largest difference between two lists of angles, apart from a rotation of them all."""
    turns = np.exp(1j * (one - other))
    return float(np.abs(np.angle(turns * turns.mean().conj())).max())
