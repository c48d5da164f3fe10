"""What is believed of a response before the data: Gaussian strengths, whose widths the evidence then adjusts."""

import numpy as np

from tmussels.engine.acquired import Array
from tmussels.engine.errors.response.filters import FilterBank, mixes

UNEVEN, B0 = 0.4, 0.5  # widths of differences between the axes and of phases, beside 1 for what the axes share
NARROWEST, WIDEST = 0.03, 3.0  # times the first width
STRAIN = 0.01  # of the image's size, by which gradients may stretch or shear it
ROUNDS = 6
STUBBORN = 0.3  # the first width counts as much as this many determined parameters


class Prior:
    """Strengths are [row, filter], as in `Response`. A family has one width in each of the three `blocks` of rows."""

    def __init__(self, bank: FilterBank, n_axes: int) -> None:
        self.blocks = np.repeat([0, 1, 2], [1, len(mixes(n_axes)) - 1, n_axes])
        phases = np.where(np.isin(bank.families, ["eddy", "prephaser"]), B0, 0)
        self.widths = np.stack(np.broadcast_arrays(1.0, UNEVEN, phases))[self.blocks]
        families = np.unique(bank.families, return_inverse=True)[1]
        self._groups = np.add.outer(self.blocks * len(bank.families), families).ravel()

    def best(self, seen: Array, hessian: Array, target: Array, strains: Array) -> tuple[Array, Array]:
        """The likeliest strengths over their first widths [value], and the share of each that the data determine.

        The data give the log likelihood z.target - z.hessian.z / 2 for z = strengths @ seen [value, direction].
        The image's stretch and shear, strengths @ strains [value, mix], count as further readings of zero.
        MacKay's updates shrink a family that the data do not ask for towards nothing.
        """
        n_seen, more = len(target), (0, strains.shape[1])
        seen, target = np.hstack([seen, strains / STRAIN]), np.pad(target, more)
        variances, identity = np.ones(len(seen)), np.eye(len(target))
        hessian = np.pad(hessian, more) + identity * (np.arange(len(target)) >= n_seen)
        for done in range(1 + ROUNDS):
            spread = variances[:, None] * seen
            easing = np.linalg.inv(identity + hessian @ seen.T @ spread)
            values, determined = spread @ (easing @ target), (spread @ (easing @ hessian)) * seen
            if not done:
                at_first = determined[:, :n_seen].sum(1)
            asked, counts = (np.bincount(self._groups, each) + STUBBORN for each in (values**2, determined.sum(1)))
            variances = np.clip(asked / (counts + 1e-12), NARROWEST**2, WIDEST**2)[self._groups]
        return values, at_first
