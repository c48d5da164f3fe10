"""The Gaussian prior on the GIRF's coefficients, and the posterior under a likelihood.

The prior's standard deviations (SDs) follow the marginal likelihood: first one scale for all, then one factor for each
family of filters in each block of rows (MacKay, Neural Comput 1992).
"""

from dataclasses import dataclass

import numpy as np

from tmussels.engine.data import Array, Girf
from tmussels.engine.estimators.girf.filters import FAMILIES, symmetric_basis
from tmussels.engine.likelihood import GaussianLikelihood

ANISOTROPY_SD = 0.4  # of differences between the axes, beside 1 for what the axes share
B0_SD = 0.5  # of B0 phases, in the same unit
STRAIN_SD = 0.01  # fraction of the image's size by which gradients may stretch or shear the image
SCALES = 2 ** np.arange(0, 4.1, 0.25)  # factors on all SDs that are tried, from clinical to small-bore gradients
LOG_SCALE_SD = 0.5  # of the logarithm of that factor
SCALE_AFTER_MEASURED_GIRF = 0.3  # factor on all SDs, for the errors that a measured GIRF leaves
MAX_FAMILY_SCALE = 3.0  # times a family's first SD
N_UPDATES = 6  # of the families' scales
HYPERPRIOR_WEIGHT = 0.3  # a family's first SD counts as much as this many determined parameters


def row_blocks(n_axes: int) -> Array:
    """The block [row] of each row of coefficients: 0 for what the axes share, 1 for differences, 2 for B0 phases."""
    return np.repeat([0, 1, 2], [1, len(symmetric_basis(n_axes)) - 1, n_axes])


def prior_sds(n_axes: int = 3) -> Array:
    """The SDs [row, filter] before any data. Only eddy currents give a B0 phase."""
    phase_sds = np.where(np.isin(FAMILIES, ["eddy", "prephaser"]), B0_SD, 0)
    by_block = np.stack(np.broadcast_arrays(1.0, ANISOTROPY_SD, phase_sds))
    return by_block[row_blocks(n_axes)]


WIDTHS = prior_sds()  # in the magnet's axes
# [coefficient]: one number for each family in each block.
_GROUPS = np.add.outer(row_blocks(3) * len(FAMILIES), np.unique(FAMILIES, return_inverse=True)[1]).ravel()


@dataclass(frozen=True, eq=False)
class Posterior:
    """The GIRF in the magnet's axes, as far as a likelihood determines it."""

    strengths: Array  # [row, filter], the most probable coefficients
    widths: Array  # [row, filter], the prior's SDs, as far as the data have widened them
    evidence: GaussianLikelihood  # with the strains among the observations
    given: GaussianLikelihood  # as it was given

    @classmethod
    def of(cls, likelihood: GaussianLikelihood) -> "Posterior":
        """Combine a likelihood with the prior. MacKay's updates shrink each family that the data do not need."""
        scale = _likeliest_scale(likelihood)
        sds = WIDTHS * scale
        constrained = _with_strains(likelihood, scale)
        design = constrained.design * sds.reshape(-1, 1)
        variances = np.ones(WIDTHS.size)
        for _ in range(N_UPDATES):
            gain = _gain(design, variances)
            values = gain @ constrained.readings
            powers = np.bincount(_GROUPS, values**2) + HYPERPRIOR_WEIGHT
            n_determined = np.bincount(_GROUPS, (gain * design).sum(1)) + HYPERPRIOR_WEIGHT
            variances = np.minimum(powers / n_determined, MAX_FAMILY_SCALE**2)[_GROUPS]
        values = _gain(design, variances) @ constrained.readings
        # A family that has shrunk was only not seen, so the family keeps its uncertainty.
        widened_sds = np.sqrt(np.maximum(variances, 1)).reshape(WIDTHS.shape) * sds
        return cls(values.reshape(WIDTHS.shape) * sds, widened_sds, constrained, likelihood)

    def determined(self) -> Array:
        """The fraction [row, filter] of each coefficient's prior variance that the data have removed."""
        design = self.evidence.design * WIDTHS.reshape(-1, 1)
        return (_gain(design, np.ones(WIDTHS.size)) * design).sum(1).reshape(WIDTHS.shape)

    def covariance(self, design: Array) -> Array:
        """The posterior covariance [value, value] of the values `strengths.ravel() @ design`."""
        variances = self.widths.ravel() ** 2
        prior = variances[:, None] * design
        explained = _gain(self.evidence.design, variances) @ (self.evidence.design.T @ prior)
        return design.T @ (prior - explained)


def prior_knowledge(girf: Girf | None) -> GaussianLikelihood:
    """What is known, before any data, of the errors that remain once a given GIRF has been applied."""
    if not (girf and girf.learnt):
        scale = SCALE_AFTER_MEASURED_GIRF if girf else 1.0
        return GaussianLikelihood(np.zeros((WIDTHS.size, 0)), np.zeros(0), scale=scale)
    # A GIRF holds neither B0 phases nor a prephaser's errors, so whatever these two could explain is not known.
    is_in_girf = ((row_blocks(3) < 2)[:, None] & (FAMILIES != "prephaser")).reshape(-1, 1)
    design = girf.learnt.design
    n_observations = len(girf.learnt.readings)
    nuisance = design * ~is_in_girf * WIDTHS.reshape(-1, 1)
    information = np.linalg.inv(np.eye(n_observations) + nuisance.T @ nuisance)
    return GaussianLikelihood.of(design * is_in_girf, np.zeros(n_observations), information)


def _with_strains(likelihood: GaussianLikelihood, scale: float) -> GaussianLikelihood:
    """No scan shows the image's stretch and shear, so both count as further observations of zero."""
    if likelihood.strains is None:
        return likelihood
    design = np.hstack([likelihood.design, likelihood.strains / (STRAIN_SD * scale)])
    return GaussianLikelihood(design, np.pad(likelihood.readings, (0, likelihood.strains.shape[1])))


def _likeliest_scale(likelihood: GaussianLikelihood) -> float:
    """How much larger than a clinical scanner's the errors are, by the marginal likelihood of the observations."""
    design = _with_strains(likelihood, 1).design * WIDTHS.reshape(-1, 1)
    covariance = design.T @ design
    n_observed = len(likelihood.readings)
    observed = slice(n_observed)
    strains = slice(n_observed, None)
    # Condition the observations' prior covariance on strains of zero.
    strain_covariance = covariance[strains, strains] + np.eye(len(covariance) - n_observed)
    regression = np.linalg.solve(strain_covariance, covariance[strains, observed])
    variances, vectors = np.linalg.eigh(covariance[observed, observed] - covariance[observed, strains] @ regression)
    totals = 1 + np.outer((likelihood.scale * SCALES) ** 2, np.maximum(variances, 0))  # [scale, observation]
    deviances = ((likelihood.readings @ vectors) ** 2 / totals + np.log(totals)).sum(1)
    costs = deviances + (np.log(SCALES) / LOG_SCALE_SD) ** 2
    return likelihood.scale * float(SCALES[costs.argmin()])


def _gain(design: Array, variances: Array) -> Array:
    """The matrix V D (I + D' V D)^-1 [coefficient, observation] that takes observations to the posterior mean."""
    weighted = variances[:, None] * design
    return weighted @ np.linalg.inv(np.eye(design.shape[1]) + design.T @ weighted)
