"""What data say about the GIRF, in a form that adds up over slices, echoes and scans."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tmussels.engine.data import Array


@dataclass(frozen=True, eq=False)
class GaussianLikelihood:
    """A linear Gaussian model of the GIRF's coefficients c, with whitened observations:

        readings = c.ravel() @ design + independent errors of unit variance

    The coefficients are in the magnet's axes, [row, filter] as in `FittedGirf`. The log likelihood has the gradient
    design @ readings at c = 0, and the curvature design @ design.T.
    """

    design: Array  # [coefficient, observation]
    readings: Array  # [observation]
    # [coefficient, strain]: the image's stretch and shear as a share of its size, which the data do not show
    strains: Array | None = None
    scale: float = 1.0  # the size of the expected errors, over that of a clinical scanner's errors

    @classmethod
    def of(cls, design: Array, values: Array, information: Array) -> "GaussianLikelihood":
        """Whiten `values` [value] of c @ design, whose errors have the inverse covariance `information`."""
        precisions, vectors = np.linalg.eigh(information)
        whitener = vectors * np.sqrt(np.maximum(precisions, 0))
        return cls(design @ whitener, values @ whitener)

    @classmethod
    def total(cls, parts: Sequence["GaussianLikelihood"]) -> "GaussianLikelihood":
        """Return the joint likelihood of independent parts."""
        design = np.hstack([part.design for part in parts])
        observations = np.concatenate([part.readings for part in parts])
        each_strains = [part.strains for part in parts if part.strains is not None]
        strains = None
        if each_strains:
            strains = np.hstack(each_strains) / np.sqrt(len(each_strains))
        scale = max(part.scale for part in parts)
        return cls(design, observations, strains, scale)

    def weighted(self, weight: float) -> "GaussianLikelihood":
        """Return the likelihood with its information multiplied by `weight`."""
        gain = np.sqrt(weight)
        return replace(self, design=self.design * gain, readings=self.readings * gain)

    def condensed(self, prior_sd: Array) -> "GaussianLikelihood":
        """Keep only the combinations of observations that tell of coefficients of the size `prior_sd` [row, filter]."""
        kept = _informative_combinations(self.design, prior_sd, 1e-4)
        strains = self.strains
        if strains is not None:
            strains = strains @ _informative_combinations(strains, prior_sd, 1e-8)
        return replace(self, design=self.design @ kept, readings=self.readings @ kept, strains=strains)


def _informative_combinations(design: Array, prior_sd: Array, least_variance: float) -> Array:
    """Return orthonormal combinations [column, combination] of the design's columns that vary enough in the prior."""
    scaled = design * prior_sd.reshape(-1, 1)
    variances, combinations = np.linalg.eigh(scaled.T @ scaled)
    return combinations[:, variances > least_variance]
