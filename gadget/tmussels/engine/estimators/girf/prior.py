"""What is believed of a GIRF before the data: Gaussian strengths, whose widths the evidence then adjusts."""

from dataclasses import dataclass

import numpy as np

from tmussels.engine.data import Array, Girf
from tmussels.engine.estimators.girf.filters import FAMILIES, mixes
from tmussels.engine.likelihood import GaussianLikelihood

UNEVEN, B0 = 0.4, 0.5  # widths of differences between the axes and of phases, beside 1 for what the axes share
NARROWEST, WIDEST = 0.03, 3.0  # times the first width
STRAIN = 0.01  # of the image's size, by which gradients may stretch or shear it
SCALES, SCALE_SPREAD = 2 ** np.arange(0, 4.1, 0.25), 0.5  # of all these widths together; the width of its logarithm
MEASURED = 0.3  # of all these widths, for what a measured GIRF has left
ROUNDS = 6
STUBBORN = 0.3  # the first width counts as much as this many determined parameters


def blocks(n_axes: int) -> Array:
    """[row] of the strengths: 0 for what the axes share, 1 for their differences and 2 for B0 phases."""
    return np.repeat([0, 1, 2], [1, len(mixes(n_axes)) - 1, n_axes])


def first_widths(n_axes: int = 3) -> Array:
    """[row, filter]."""
    phases = np.where(np.isin(FAMILIES, ["eddy", "prephaser"]), B0, 0)
    return np.stack(np.broadcast_arrays(1.0, UNEVEN, phases))[blocks(n_axes)]


WIDTHS = first_widths()
_GROUPS = np.add.outer(blocks(3) * len(FAMILIES), np.unique(FAMILIES, return_inverse=True)[1]).ravel()


@dataclass(frozen=True, eq=False)
class Posterior:
    """The GIRF in the magnet's axes, as far as some evidence tells it."""

    strengths: Array  # [row, filter], the likeliest
    widths: Array  # [row, filter], of the prior, as far as the evidence has widened it
    evidence: GaussianLikelihood  # with the strains among its readings
    given: GaussianLikelihood  # without

    @classmethod
    def of(cls, evidence: GaussianLikelihood) -> "Posterior":
        """A family has one width in each block. MacKay's updates shrink one that the data do not ask for."""
        widths = WIDTHS * (scale := _likeliest_scale(evidence))
        given, evidence = evidence, _with_strains(evidence, scale)
        design, variances = evidence.design * widths.reshape(-1, 1), np.ones(WIDTHS.size)
        for done in range(1 + ROUNDS):
            gain = _gain(design, variances)
            values = gain @ evidence.readings
            if done < ROUNDS:
                determined = (gain * design).sum(1)
                asked, counts = (np.bincount(_GROUPS, each) + STUBBORN for each in (values**2, determined))
                variances = np.clip(asked / counts, NARROWEST**2, WIDEST**2)[_GROUPS]
        # A family that has shrunk was only not shown, so it keeps its doubt.
        doubts = np.sqrt(np.maximum(variances, 1)).reshape(WIDTHS.shape) * widths
        return cls(values.reshape(WIDTHS.shape) * widths, doubts, evidence, given)

    def determined(self) -> Array:
        """The share [row, filter] of each strength's first variance that the evidence has taken away."""
        design = self.evidence.design * WIDTHS.reshape(-1, 1)
        return (_gain(design, np.ones(WIDTHS.size)) * design).sum(1).reshape(WIDTHS.shape)

    def covariance(self, design: Array) -> Array:
        """Of the values `strengths.ravel() @ design`, [value, value]."""
        variances = self.widths.ravel() ** 2
        spread = variances[:, None] * design
        return design.T @ (spread - _gain(self.evidence.design, variances) @ (self.evidence.design.T @ spread))


def left_by(girf: Girf | None) -> GaussianLikelihood:
    """What is known of the errors before any data, once this GIRF has been applied."""
    if girf and girf.learnt:
        # A GIRF holds neither B0 phases nor a prephaser's errors, so what those could explain is not known.
        is_held = ((blocks(3) < 2)[:, None] & (FAMILIES != "prephaser")).reshape(-1, 1)
        design, count = girf.learnt.design, len(girf.learnt.readings)
        others = design * ~is_held * WIDTHS.reshape(-1, 1)
        return GaussianLikelihood.of(
            design * is_held, np.zeros(count), np.linalg.inv(np.eye(count) + others.T @ others)
        )
    return GaussianLikelihood(np.zeros((WIDTHS.size, 0)), np.zeros(0), scale=MEASURED if girf else 1.0)


def _with_strains(evidence: GaussianLikelihood, scale: float) -> GaussianLikelihood:
    """No scan shows the image's stretch and shear, so they count as further readings of zero."""
    if evidence.strains is None:
        return evidence
    design = np.hstack([evidence.design, evidence.strains / (STRAIN * scale)])
    return GaussianLikelihood(design, np.pad(evidence.readings, (0, evidence.strains.shape[1])))


def _likeliest_scale(evidence: GaussianLikelihood) -> float:
    """How much larger than a clinical scanner's the errors are, by the marginal likelihood of the readings."""
    design, count = _with_strains(evidence, 1).design * WIDTHS.reshape(-1, 1), len(evidence.readings)
    both, held = design.T @ design, slice(count, None)
    given = np.linalg.solve(both[held, held] + np.eye(len(both) - count), both[held, :count])
    variances, sums = np.linalg.eigh(both[:count, :count] - both[:count, held] @ given)
    totals = 1 + np.outer((evidence.scale * SCALES) ** 2, np.maximum(variances, 0))
    costs = ((evidence.readings @ sums) ** 2 / totals + np.log(totals)).sum(1) + (np.log(SCALES) / SCALE_SPREAD) ** 2
    return evidence.scale * float(SCALES[costs.argmin()])


def _gain(design: Array, variances: Array) -> Array:
    """The matrix [strength, reading] that takes readings to the likeliest strengths."""
    spread = variances[:, None] * design
    return spread @ np.linalg.inv(np.eye(design.shape[1]) + design.T @ spread)
