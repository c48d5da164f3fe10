"""The scan's one estimate of the GIRF, to which each slice and echo adds its evidence."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.estimators.girf.filters import FAMILIES, FilterBank, diagonals
from tmussels.engine.estimators.girf.prior import WIDTHS, Posterior, blocks
from tmussels.engine.estimators.significance import chance_limit
from tmussels.engine.likelihood import GaussianLikelihood
from tmussels.engine.results import ScanGradients

STRONGER = 1.5  # times the energy of earlier data, from which new data are worth a fit of their own
MOST_OF_A_PROTOCOL, MOST_CONTRIBUTIONS = 4, 32  # the strongest are kept, so that time and memory stay flat
UNDETERMINED = 0.1  # of one parameter
IN_PLANE = 0.1  # of a gradient's power that an image's axes must hold, for its delay to be stated


@dataclass(frozen=True)
class Origin:
    """Whose evidence it is."""

    slice: Hashable = 0  # images of one slice show the same anatomy
    echo: Hashable = 0  # images of one echo and set have the same gradients before their readouts
    at_centre: bool = False  # from the alignment of whole spokes, and not from the errors along the readouts


@dataclass(frozen=True, eq=False)
class Contribution:
    evidence: GaussianLikelihood
    energy: float  # of the samples
    bank: FilterBank
    delays: Array  # [filter], microseconds that each amounts to on these readouts


class ScanGirf:
    """Its strengths are in the magnet's axes, so that it serves every tilt and every trajectory."""

    def __init__(self) -> None:
        self._contributions: dict[Origin, Contribution] = {}
        self._posterior = lru_cache(2)(_posterior)
        self._conclusion: Conclusion | None = None
        self.tried = 0.0  # the energy of the strongest data in which a fit found nothing

    def has_others(self, origin: Origin) -> bool:
        """Whether there is evidence of the same sort from elsewhere."""
        return any(other.at_centre == origin.at_centre for other in self._contributions if other != origin)

    def wants(self, origin: Origin, bank: FilterBank, energy: float) -> bool:
        """Whether data of that energy would add to what their protocol has shown."""
        alike = [self._contributions[other].energy for other in self._alike(origin, bank)]
        return len(alike) < MOST_OF_A_PROTOCOL or energy > STRONGER * min(alike)

    def without(self, origin: Origin) -> Posterior | None:
        others = tuple(item for item in self._contributions.items() if item[0] != origin)
        return self._posterior(others) if others else None

    def contradicts(self, origin: Origin, evidence: GaussianLikelihood) -> bool:
        """Whether evidence lies farther from what the others predict than the errors of both allow."""
        if not self.has_others(origin) or not len(evidence.readings):
            return False
        others = self.without(origin)
        assert others
        miss = evidence.readings - others.strengths.ravel() @ evidence.design
        surprise = miss @ np.linalg.solve(np.eye(len(miss)) + others.covariance(evidence.design), miss)
        return bool(surprise > chance_limit(len(miss)))

    def add(self, origin: Origin, contribution: Contribution) -> None:
        """It replaces earlier evidence of that origin, which saw the same anatomy."""
        self._contributions[origin], self._conclusion = contribution, None
        alike = self._alike(origin, contribution.bank)
        for rivals, most in ((alike, MOST_OF_A_PROTOCOL), (self._contributions, MOST_CONTRIBUTIONS)):
            if len(rivals) > most:
                del self._contributions[min(rivals, key=lambda other: self._contributions[other].energy)]

    def withdraw(self, origin: Origin) -> None:
        if self._contributions.pop(origin, None):
            self._conclusion = None

    @property
    def conclusion(self) -> "Conclusion | None":
        """One object for as long as the evidence stays the same; None if there is none."""
        if self._conclusion is None and self._contributions:
            along = not all(origin.at_centre for origin in self._contributions)
            posterior = self._posterior(tuple(self._contributions.items()))
            self._conclusion = Conclusion(posterior, along, _delays(posterior, self._contributions.values()))
        return self._conclusion

    def _alike(self, origin: Origin, bank: FilterBank) -> list[Origin]:
        return [
            other
            for other, held in self._contributions.items()
            if (other.echo, other.at_centre) == (origin.echo, origin.at_centre)
            and np.allclose(held.bank.axes, bank.axes, atol=0.05)
        ]


@dataclass(frozen=True, eq=False)
class Conclusion:
    posterior: Posterior
    along_readouts: bool  # errors along the readouts have been shown, and not only those at the centre of k-space
    delays: ScanGradients


def determined_part(posterior: Posterior) -> tuple[Array, tuple[str, ...]]:
    """The strengths without what the data did not determine, and that in words."""
    block, determined = blocks(3)[:, None], posterior.determined()
    parts = {
        "the delay that all axes share": (block == 0) & (FAMILIES == "delay"),
        "the axes' differences in delay": (block == 1) & (FAMILIES == "delay"),
        "eddy currents": (block < 2) & np.isin(FAMILIES, ["eddy", "prephaser"]),
        "mechanical resonances": (block < 2) & (FAMILIES == "resonance"),
        "B0 eddy currents": (block == 2) & (FAMILIES != ""),
    }
    unseen = {name: part for name, part in parts.items() if determined[part].sum() < UNDETERMINED}
    return posterior.strengths * ~np.any([np.zeros(WIDTHS.shape, bool), *unseen.values()], 0), tuple(unseen)


def _posterior(contributions: tuple[tuple[Origin, Contribution], ...]) -> Posterior:
    """What anatomy mimics is the same in every echo of a slice, so together they count as the strongest does."""
    groups = defaultdict(list)
    for origin, contribution in contributions:
        groups[origin.slice, origin.at_centre, contribution.bank.n_samples].append(contribution)
    parts = [
        one.evidence.weighted(max(energies) / sum(energies))
        for group in groups.values()
        for energies in [[each.energy + 1e-300 for each in group]]
        for one in group
    ]
    return Posterior.of(GaussianLikelihood.total(parts).condensed(WIDTHS))


def _delays(posterior: Posterior, contributions: Iterable[Contribution]) -> ScanGradients:
    """As they act on the readouts with the most signal."""
    held = list(contributions)
    design = np.einsum("ra,f->rfa", diagonals(), max(held, key=lambda one: one.energy).delays).reshape(-1, 3)
    played = np.max([(one.bank.axes**2).sum(0) for one in held], 0) > IN_PLANE
    values, spreads = posterior.strengths.ravel() @ design, np.sqrt(np.abs(np.diag(posterior.covariance(design))))
    microseconds, errors = (tuple(np.where(played, each, np.nan).tolist()) for each in (values, spreads))
    return ScanGradients(microseconds, errors, posterior.given)
