"""A scanner's GIRF, from the summed evidence of its routine scans."""

import tempfile
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tmussels.engine.data import Array, Girf, GirfLikelihood
from tmussels.engine.estimators.girf.filters import DELAY, FAMILIES, diagonals, transfer_functions
from tmussels.engine.estimators.girf.prior import WIDTHS, Posterior
from tmussels.engine.estimators.significance import chance_limit
from tmussels.engine.likelihood import GaussianLikelihood

HERTZ = np.arange(0, 20001, 10.0)  # fine enough for the narrowest resonance
FEWEST_TO_OUTVOTE = 3  # scans
_SHEARS = slice(3, 6)  # rows of the strengths. In the magnet's axes, one gradient does not drive another


class Learning:
    """Each scan's evidence waits in a temporary file, so that memory stays flat. Close it after use."""

    def __init__(self, earlier: Girf | None) -> None:
        self._earlier, self._file = earlier, tempfile.TemporaryFile()  # noqa: SIM115 (see close)
        self._numbers: list[int] = []

    @property
    def base(self) -> Girf | None:
        """A measured GIRF that the scans are to be corrected by first; what is learnt lies on top of it."""
        earlier = self._earlier
        if not earlier or earlier.learnt is None:
            return earlier
        return None if earlier.learnt.base is None else Girf(earlier.hertz, earlier.learnt.base)

    def add(self, number: int, evidence: GaussianLikelihood) -> None:
        self._file.seek(0, 2)
        strains = np.zeros((WIDTHS.size, 0)) if evidence.strains is None else evidence.strains
        for array in (_unsheared(evidence.design), evidence.readings, _unsheared(strains)):
            np.save(self._file, array)
        self._numbers.append(number)

    def conclude(self) -> tuple[Posterior, list[int]]:
        """The GIRF, and the numbers of the scans that were left out because the others contradict them."""
        outvoted: list[int] = []
        while True:
            posterior = Posterior.of(self._total(outvoted))
            surprises = {number: _surprise(posterior, evidence) for number, evidence in self._each(outvoted)}
            voters = len(surprises) + FEWEST_TO_OUTVOTE * bool(self._earlier and self._earlier.learnt)
            worst = max(surprises, key=surprises.__getitem__, default=None)
            if worst is None or voters < FEWEST_TO_OUTVOTE or surprises[worst] <= 1:
                return posterior, outvoted
            outvoted.append(worst)

    def girf(self, posterior: Posterior) -> Girf:
        base = self.base
        hertz = base.hertz if base else HERTZ
        transfer, by_axis = transfer_functions(hertz), diagonals().T @ posterior.strengths
        delays = np.exp(np.outer(by_axis[:, 0], 2j * np.pi * DELAY * 1e-6 * hertz))
        response = delays * (1 + by_axis[:, 1:] @ transfer[1:]) * (base.response if base else 1)
        errors = []
        for spread in (posterior.covariance, lambda design: design.T @ (design * posterior.widths.reshape(-1, 1) ** 2)):
            covariances = (spread(np.kron(axis[:, None], np.eye(len(FAMILIES)))) for axis in diagonals().T)
            errors.append(np.sqrt([np.abs((transfer.conj() * (one @ transfer)).sum(0)) for one in covariances]))
        held = posterior.given
        strains = np.zeros((WIDTHS.size, 0)) if held.strains is None else held.strains
        learnt = GirfLikelihood(
            held.design, held.readings, strains, errors[0], errors[1], base.response if base else None
        )
        return Girf(hertz, response, learnt)

    def close(self) -> None:
        self._file.close()

    def _each(self, but: list[int]) -> Iterator[tuple[int, GaussianLikelihood]]:
        self._file.seek(0)
        for number in self._numbers:
            design, readings, strains = (np.load(self._file) for _ in range(3))
            if number not in but:
                yield number, GaussianLikelihood(design, readings, strains if strains.size else None)

    def _total(self, but: list[int]) -> GaussianLikelihood:
        total = GaussianLikelihood(np.zeros((WIDTHS.size, 0)), np.zeros(0))
        if self._earlier and (learnt := self._earlier.learnt):
            total = GaussianLikelihood(learnt.design, learnt.readings, learnt.strains if learnt.strains.size else None)
        for _, evidence in self._each(but):
            total = GaussianLikelihood.total([total, evidence]).condensed(WIDTHS)
        return replace(total, scale=1.0)


def _unsheared(design: Array) -> Array:
    rows = design.reshape(*WIDTHS.shape, design.shape[1]).copy()
    rows[_SHEARS] = 0
    return rows.reshape(design.shape)


def _surprise(posterior: Posterior, evidence: GaussianLikelihood) -> float:
    """How far a part of the posterior's evidence lies from what the rest predicts, over what chance allows."""
    miss = evidence.readings - posterior.strengths.ravel() @ evidence.design
    spread = np.eye(len(miss)) - posterior.covariance(evidence.design)
    return float(miss @ np.linalg.solve(spread, miss)) / chance_limit(len(miss)) if len(miss) else 0.0
