"""Which of several schemes of angles the data favour, and whether they leave any doubt."""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from tmussels.frames.trajectory.angle_schemes import Scheme
from tmussels.frames.trajectory.projections import Likeness
from tmussels.mrd.messages import Array

_NO_FIT = -0.25  # a misfit above this is no evidence for a scheme
_ALIKE = math.radians(4)  # schemes that stay closer than this give the same image


@dataclass(frozen=True)
class _Seam:
    """How the last spoke of a uniform scheme meets the first. Gaps are as `Likeness.gaps` has them."""

    gap: float
    other_gap: float  # if the circle were half a turn longer
    step: float  # between neighbours

    @property
    def closed(self) -> bool:
        return self.gap < 1.5 * self.step + 0.1

    @property
    def wide_open(self) -> bool:
        return self.gap > 1.5 * self.step + 1

    @property
    def wrong_way(self) -> bool:
        """Half a circle and a whole one are equally smooth, and differ most clearly in how they end."""
        return self.gap > 2.5 * self.other_gap + 0.02


class SchemeFit:
    """On groups of schemes, likeliest first, for spokes with these COUNTS [spoke]."""

    def __init__(self, groups: list[list[Scheme]], likeness: Likeness, counts: Array) -> None:
        self._likeness, self._counts = likeness, counts
        self._margin = 0.04 + 3 / len(counts)  # of misfit, that chance and an imperfect model can make
        seams = {group[0]: seam for group in groups if (seam := self._seam(group[0]))}
        wrong = {scheme for scheme, seam in seams.items() if seam.wrong_way}
        self._groups, misfits = self._fit([group for group in groups if group[0] not in wrong] or groups)
        self._misfit = float(misfits.min())
        # Any small step fits smooth data, but only the right one ends where it began.
        costs = misfits / self._margin - [1.5 * (g[0] in seams and seams[g[0]].closed) for g in self._groups]
        self._excess = costs - costs.min()
        self.best = self.within(0.25)[0]  # the likeliest group of those that fit as well as any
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
        if len(numbers) < 4 or np.ptp(numbers) + np.diff(numbers).min() < 0.9 * scheme.period:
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
        turns = np.round((angles - angles[0]) / (2 * np.pi) * 65536).astype(int) % 65536
        groups.setdefault(turns.tobytes(), []).append(scheme)
    return list(groups.values())


def _apart(one: Array, other: Array) -> float:
    """The largest difference between two lists of angles, apart from a rotation of them all."""
    turns = np.exp(1j * (one - other))
    return float(np.abs(np.angle(turns * turns.mean().conj())).max())
