"""The scan's one estimate of the GIRF, to which each slice and echo adds a likelihood.

Only the first strong frame is fitted from nothing. A faint slice adds little, and inherits the result. A series whose
data contradict the rest keeps a GIRF of its own, and is reported as departing. Slices that are read one after another
each get what is known by then, so a faint first slice may stay uncorrected.
"""

from collections import defaultdict
from collections.abc import Collection, Hashable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.estimators.girf.filters import FAMILIES, FilterBank, diagonals
from tmussels.engine.estimators.girf.prior import WIDTHS, Posterior, row_blocks
from tmussels.engine.estimators.significance import chance_limit
from tmussels.engine.likelihood import GaussianLikelihood
from tmussels.engine.results import ScanGradients

REFIT_ENERGY_RATIO = 1.5  # times the energy of earlier data, from which new data are worth a fit of their own
# Only the strongest contributions are kept, so that time and memory stay flat.
MOST_OF_A_PROTOCOL = 4  # of one echo and orientation
MAX_CONTRIBUTIONS = 32  # of the whole scan
MIN_DETERMINED = 0.1  # effective parameters that the data must determine for a part of the GIRF to be applied
MIN_IN_PLANE = 0.1  # fraction of a gradient's power that an image's axes must hold, for its delay to be stated


@dataclass(frozen=True)
class Origin:
    """The series that a contribution comes from."""

    slice: Hashable = 0  # images of one slice show the same anatomy
    echo: Hashable = 0  # images of one echo and set have the same gradients before their readouts
    at_centre: bool = False  # from the alignment of whole spokes, and not from the errors along the readouts


@dataclass(frozen=True, eq=False)
class Contribution:
    """What one series has shown of the GIRF."""

    likelihood: GaussianLikelihood
    energy: float  # of the samples
    bank: FilterBank
    delays: Array  # [filter], microseconds that each filter amounts to on these readouts


@dataclass(frozen=True, eq=False)
class Conclusion:
    """What all contributions show together."""

    posterior: Posterior
    along_readouts: bool  # errors along the readouts have been shown, and not only errors at the centre of k-space
    delays: ScanGradients


class ScanGirf:
    """The contributions of all series. Coefficients are in the magnet's axes, to serve every tilt and trajectory."""

    def __init__(self) -> None:
        # The energy of the strongest data in which a fit found nothing, by their readout's samples and dwell time.
        self.refusals: dict[tuple[int, float], float] = {}
        self.uses_given: bool | None = None  # the user's GIRF; None until a frame has been held against it
        self.has_shift_phase: bool | None = None  # None until a frame off the isocentre has shown it
        self._contributions: dict[Origin, Contribution] = {}
        self._posterior = lru_cache(2)(_joint_posterior)
        self._conclusion: Conclusion | None = None

    def has_others(self, origin: Origin) -> bool:
        """Whether another series has made a contribution of the same sort."""
        return any(other.at_centre == origin.at_centre for other in self._contributions if other != origin)

    def wants(self, origin: Origin, bank: FilterBank, energy: float) -> bool:
        """Whether data of this energy would add to what their protocol has shown."""
        energies = [self._contributions[other].energy for other in self._same_protocol(origin, bank)]
        return len(energies) < MOST_OF_A_PROTOCOL or energy > REFIT_ENERGY_RATIO * min(energies)

    def without(self, origin: Origin) -> Posterior | None:
        """The posterior of all other contributions, if there are any."""
        others = tuple((other, each) for other, each in self._contributions.items() if other != origin)
        return self._posterior(others) if others else None

    def contradicts(self, origin: Origin, likelihood: GaussianLikelihood) -> bool:
        """Whether observations lie farther from what the other series predict than the errors of both allow."""
        if not self.has_others(origin) or not len(likelihood.readings):
            return False
        others = self.without(origin)
        assert others
        residual = likelihood.readings - others.strengths.ravel() @ likelihood.design
        covariance = np.eye(len(residual)) + others.covariance(likelihood.design)
        chi_square = residual @ np.linalg.solve(covariance, residual)
        return bool(chi_square > chance_limit(len(residual)))

    def add(self, origin: Origin, contribution: Contribution) -> None:
        """Replace any earlier contribution of this origin, which saw the same anatomy."""
        self._contributions[origin] = contribution
        self._conclusion = None
        self._drop_weakest(self._same_protocol(origin, contribution.bank), MOST_OF_A_PROTOCOL)
        self._drop_weakest(self._contributions, MAX_CONTRIBUTIONS)

    def withdraw(self, origin: Origin) -> None:
        if self._contributions.pop(origin, None):
            self._conclusion = None

    def conclude_anew(self) -> None:
        """Drop what was worked out from the contributions, since those of two copies have been merged."""
        self._conclusion = None

    @property
    def conclusion(self) -> Conclusion | None:
        """The same object for as long as the contributions stay the same, or None if there are none."""
        if self._conclusion is None and self._contributions:
            along_readouts = not all(origin.at_centre for origin in self._contributions)
            posterior = self._posterior(tuple(self._contributions.items()))
            self._conclusion = Conclusion(posterior, along_readouts, _delays(posterior, self._contributions.values()))
        return self._conclusion

    def _drop_weakest(self, origins: Collection[Origin], limit: int) -> None:
        if len(origins) > limit:
            weakest = min(origins, key=lambda origin: self._contributions[origin].energy)
            del self._contributions[weakest]

    def _same_protocol(self, origin: Origin, bank: FilterBank) -> list[Origin]:
        """The contributions of the same sort, echo and orientation."""
        return [
            other
            for other, contribution in self._contributions.items()
            if (other.echo, other.at_centre) == (origin.echo, origin.at_centre)
            and np.allclose(contribution.bank.axes, bank.axes, atol=0.05)
        ]


def determined_part(posterior: Posterior) -> tuple[Array, tuple[str, ...]]:
    """The coefficients [row, filter] with each undetermined part set to zero, and the names of those parts."""
    block = row_blocks(3)[:, None]
    parts = {
        "the delay that all axes share": (block == 0) & (FAMILIES == "delay"),
        "the axes' differences in delay": (block == 1) & (FAMILIES == "delay"),
        "eddy currents": (block < 2) & np.isin(FAMILIES, ["eddy", "prephaser"]),
        "mechanical resonances": (block < 2) & (FAMILIES == "resonance"),
        "B0 eddy currents": np.broadcast_to(block == 2, WIDTHS.shape),
    }
    determined = posterior.determined()
    is_kept = np.ones(WIDTHS.shape, bool)
    undetermined = []
    for name, part in parts.items():
        if determined[part].sum() < MIN_DETERMINED:
            is_kept[part] = False
            undetermined.append(name)
    return posterior.strengths * is_kept, tuple(undetermined)


def _joint_posterior(contributions: tuple[tuple[Origin, Contribution], ...]) -> Posterior:
    """Anatomy biases every echo of a slice alike, so a slice's echoes together count as much as the strongest."""
    groups = defaultdict(list)
    for origin, contribution in contributions:
        groups[origin.slice, origin.at_centre, contribution.bank.n_samples].append(contribution)
    likelihoods = []
    for group in groups.values():
        energies = [contribution.energy + 1e-300 for contribution in group]
        weight = max(energies) / sum(energies)
        likelihoods += [contribution.likelihood.weighted(weight) for contribution in group]
    return Posterior.of(GaussianLikelihood.total(likelihoods).condensed(WIDTHS))


def _delays(posterior: Posterior, contributions: Collection[Contribution]) -> ScanGradients:
    """Each gradient's delay in microseconds, on the readouts with the most signal. An unplayed gradient gets NaN."""
    strongest = max(contributions, key=lambda contribution: contribution.energy)
    design = np.einsum("ra,f->rfa", diagonals(), strongest.delays).reshape(-1, 3)
    in_plane = [(contribution.bank.axes**2).sum(0) for contribution in contributions]
    is_played = np.max(in_plane, 0) > MIN_IN_PLANE
    delays = np.where(is_played, posterior.strengths.ravel() @ design, np.nan)
    errors = np.where(is_played, np.sqrt(np.abs(np.diag(posterior.covariance(design)))), np.nan)
    cross_delays = posterior.strengths[3:6] @ strongest.delays
    return ScanGradients(tuple(delays.tolist()), tuple(errors.tolist()), posterior.given, tuple(cross_delays.tolist()))
