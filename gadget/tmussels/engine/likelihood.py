"""What data say about the GIRF, in a form that adds up over slices, echoes and scans."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tmussels.engine.data import Array


@dataclass(frozen=True, eq=False)
class GaussianLikelihood:
    """A Gaussian likelihood: `strengths.ravel() @ design` was read as `readings`, each with an independent unit error.

    The strengths are in the magnet's axes, [row, filter] as in `FittedGirf`. The log likelihood has the gradient
    design @ readings at zero, and the curvature design @ design.T.
    """

    design: Array  # [strength, reading]
    readings: Array  # [reading]
    # [strength, mix]: the image's stretch and shear as a share of its size, which the data do not show
    strains: Array | None = None
    scale: float = 1.0  # of the errors that are expected, beside those of a clinical scanner

    @classmethod
    def of(cls, design: Array, values: Array, information: Array) -> "GaussianLikelihood":
        """From `values` [value] of strengths @ design, whose errors have the inverse covariance `information`."""
        precisions, sums = np.linalg.eigh(information)
        root = sums * np.sqrt(np.maximum(precisions, 0))
        return cls(design @ root, values @ root)

    @classmethod
    def total(cls, parts: Sequence["GaussianLikelihood"]) -> "GaussianLikelihood":
        """Of independent parts."""
        strains = [part.strains for part in parts if part.strains is not None]
        design, readings = np.hstack([part.design for part in parts]), np.concatenate([part.readings for part in parts])
        held = np.hstack(strains) / np.sqrt(len(strains)) if strains else None
        return cls(design, readings, held, max(part.scale for part in parts))

    def weighted(self, weight: float) -> "GaussianLikelihood":
        """With its information multiplied by `weight`."""
        return replace(self, design=self.design * np.sqrt(weight), readings=self.readings * np.sqrt(weight))

    def condensed(self, widths: Array) -> "GaussianLikelihood":
        """In as few readings as tell of strengths within some multiple of `widths` [row, filter]."""
        kept, strains = _informative(self.design, widths, 1e-4), self.strains
        strains = None if strains is None else strains @ _informative(strains, widths, 1e-8)
        return replace(self, design=self.design @ kept, readings=self.readings @ kept, strains=strains)


def _informative(design: Array, widths: Array, least: float) -> Array:
    """Orthonormal sums [column, sum] of the design's columns that vary by more than `least` within those widths."""
    scaled = design * widths.reshape(-1, 1)
    variances, sums = np.linalg.eigh(scaled.T @ scaled)
    return sums[:, variances > least]
