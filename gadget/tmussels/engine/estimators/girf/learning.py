"""A scanner's GIRF, from the combined likelihoods of its routine scans (`tmussels learn`).

A learnt GIRF has no B0 terms and no cross terms. Its overall gain is uncertain by `prior.STRAIN_SD`, since no scan
shows that. A scan's own fit on top of it still finds B0 eddy currents, and moves the rest only as far as the file's
uncertainty allows.
"""

import io
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from tmussels.engine.data import Array, Girf, GirfLikelihood
from tmussels.engine.estimators.girf.filters import DELAY, FAMILIES, diagonals, transfer_functions
from tmussels.engine.estimators.girf.prior import WIDTHS, Posterior
from tmussels.engine.estimators.significance import chance_limit
from tmussels.engine.likelihood import GaussianLikelihood
from tmussels.spill import SpillFile

HERTZ = np.arange(0, 20001, 10.0)  # fine enough for the narrowest resonance
MIN_SCANS_FOR_OUTLIERS = 3  # with fewer scans, none is left out. An earlier learnt GIRF counts as this many
# [coefficient]. In the magnet's axes one gradient hardly drives another, and a GIRF's file has no cross terms.
# So they count as zero, but for those of the delay, which a scan can show precisely.
_IS_CROSS_TERM = np.isin(np.arange(len(WIDTHS)), (3, 4, 5)).repeat(len(FAMILIES))
_IS_CROSS_DELAY = _IS_CROSS_TERM & np.tile(FAMILIES == "delay", len(WIDTHS))
_IS_MODELLED = ~_IS_CROSS_TERM | _IS_CROSS_DELAY


@dataclass(frozen=True)
class _SpilledScan:
    """Where a scan's likelihood lies in the spill file, in bytes."""

    number: int
    offset: int
    length: int


class Learning:
    """Collects each scan's likelihood in a spill file, so that memory stays flat. Close it after use."""

    def __init__(self, earlier: Girf | None) -> None:
        self._earlier = earlier
        self._file = SpillFile()
        self._scans: list[_SpilledScan] = []

    @property
    def base(self) -> Girf | None:
        """The measured GIRF that corrects the scans first, if any. The learnt GIRF comes on top."""
        earlier = self._earlier
        if not earlier or earlier.learnt is None:
            return earlier
        return None if earlier.learnt.base is None else Girf(earlier.hertz, earlier.learnt.base)

    def add(self, number: int, likelihood: GaussianLikelihood) -> None:
        """Keep the likelihood of the scan with this number."""
        buffer = io.BytesIO()
        np.save(buffer, likelihood.design * _IS_MODELLED[:, None])
        np.save(buffer, likelihood.readings)
        np.save(buffer, _strains(likelihood) * ~_IS_CROSS_TERM[:, None])
        encoded = buffer.getvalue()
        offset = self._file.append(encoded)
        self._scans.append(_SpilledScan(number, offset, len(encoded)))

    def conclude(self) -> tuple[Posterior, list[int]]:
        """Return the posterior, and the numbers of the scans that were left out because the others contradict them."""
        n_earlier = MIN_SCANS_FOR_OUTLIERS if self._earlier and self._earlier.learnt else 0
        outliers: list[int] = []
        while True:
            posterior = Posterior.of(self._total(outliers))
            scores = {number: _outlier_score(posterior, each) for number, each in self._likelihoods(outliers)}
            if not scores or len(scores) + n_earlier < MIN_SCANS_FOR_OUTLIERS:
                break
            worst = max(scores, key=scores.__getitem__)
            if scores[worst] <= 1:
                break
            outliers.append(worst)
        return Posterior.of(_without_cross_delays(posterior)), outliers

    def girf(self, posterior: Posterior) -> Girf:
        """The posterior as a frequency response for each axis, with the likelihood that later learning builds on."""
        base = self.base
        hertz = base.hertz if base else HERTZ
        transfer = transfer_functions(hertz)
        by_axis = diagonals().T @ posterior.strengths
        delays = np.exp(np.outer(by_axis[:, 0], 2j * np.pi * DELAY * 1e-6 * hertz))
        response = delays * (1 + by_axis[:, 1:] @ transfer[1:]) * (base.response if base else 1)

        def prior_covariance(design: Array) -> Array:
            return design.T @ (design * posterior.widths.reshape(-1, 1) ** 2)

        likelihood = posterior.given
        learnt = GirfLikelihood(
            likelihood.design,
            likelihood.readings,
            _strains(likelihood),
            _response_sd(transfer, posterior.covariance),
            _response_sd(transfer, prior_covariance),
            base.response if base else None,
        )
        return Girf(hertz, response, learnt)

    def close(self) -> None:
        self._file.close()

    def _likelihoods(self, outliers: list[int]) -> Iterator[tuple[int, GaussianLikelihood]]:
        """Each scan's number and likelihood, without the outliers."""
        for scan in self._scans:
            if scan.number in outliers:
                continue
            buffer = io.BytesIO(self._file.read(scan.offset, scan.length))
            design = np.load(buffer)
            observations = np.load(buffer)
            strains = np.load(buffer)
            yield scan.number, GaussianLikelihood(design, observations, strains if strains.size else None)

    def _total(self, outliers: list[int]) -> GaussianLikelihood:
        """The joint likelihood of the earlier GIRF and all scans but the outliers."""
        total = GaussianLikelihood(np.zeros((WIDTHS.size, 0)), np.zeros(0))
        learnt = self._earlier.learnt if self._earlier else None
        if learnt:
            total = GaussianLikelihood(learnt.design, learnt.readings, learnt.strains if learnt.strains.size else None)
        for _, likelihood in self._likelihoods(outliers):
            total = GaussianLikelihood.total([total, likelihood]).condensed(WIDTHS)
        return replace(total, scale=1.0)


def _strains(likelihood: GaussianLikelihood) -> Array:
    """The strains [coefficient, strain] as files store them: with no columns in place of None."""
    return np.zeros((WIDTHS.size, 0)) if likelihood.strains is None else likelihood.strains


def _without_cross_delays(posterior: Posterior) -> GaussianLikelihood:
    """The likelihood of all other coefficients. Cross delays are marginalised out if significant, and else are zero."""
    likelihood = posterior.given
    design = likelihood.design * ~_IS_CROSS_DELAY[:, None]
    estimates = posterior.strengths.ravel()[_IS_CROSS_DELAY]
    covariance = posterior.covariance(np.eye(WIDTHS.size)[:, _IS_CROSS_DELAY])
    chi_square = estimates @ np.linalg.solve(covariance, estimates)
    if chi_square <= chance_limit(len(estimates)):
        return replace(likelihood, design=design).condensed(WIDTHS)
    nuisance = (likelihood.design * posterior.widths.reshape(-1, 1))[_IS_CROSS_DELAY]
    information = np.linalg.inv(np.eye(design.shape[1]) + nuisance.T @ nuisance)
    marginal = GaussianLikelihood.of(design, likelihood.readings, information)
    return replace(marginal, strains=likelihood.strains).condensed(WIDTHS)


def _response_sd(transfer: Array, covariance_of: Callable[[Array], Array]) -> Array:
    """The response's standard deviation [3, frequency], from the filters' transfer functions [filter, frequency]."""
    variances = []
    for axis in diagonals().T:
        covariance = covariance_of(np.kron(axis[:, None], np.eye(len(FAMILIES))))
        variances.append(np.abs((transfer.conj() * (covariance @ transfer)).sum(0)))
    return np.sqrt(variances)


def _outlier_score(posterior: Posterior, likelihood: GaussianLikelihood) -> float:
    """The leave-one-out chi-square of a scan that is part of the posterior, over the limit that chance allows."""
    residual = likelihood.readings - posterior.strengths.ravel() @ likelihood.design
    if not len(residual):
        return 0.0
    covariance = np.eye(len(residual)) - posterior.covariance(likelihood.design)
    return float(residual @ np.linalg.solve(covariance, residual)) / chance_limit(len(residual))
