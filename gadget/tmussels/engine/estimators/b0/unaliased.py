"""The image under a field, solved for by SENSE. That of `Focus` is gridded, and a fit takes up its aliasing too."""

from collections.abc import Callable

import numpy as np

from tmussels.engine.algorithms.sense import sense
from tmussels.engine.data import Array
from tmussels.engine.estimators.b0.autofocus import Focus
from tmussels.engine.estimators.b0.removal import soft_support
from tmussels.engine.operators.encoding import Encoding, WeightedData
from tmussels.engine.operators.fourier import power
from tmussels.engine.operators.grid import lengths, near_centre
from tmussels.engine.operators.readout_phase import ReadoutPhase

STEPS, RIDGE = 7, 0.005


class Unaliased:
    """On the canvas of `focus`, through coil maps that hold the body's smooth phase."""

    def __init__(self, readouts: WeightedData, focus: Focus, fields: ReadoutPhase | None) -> None:
        near = near_centre(readouts.k, focus.kmax)
        k, self._samples = readouts.k[:, near], readouts.samples[..., near]
        radius = lengths(k)
        weights = readouts.weights[:, near] * focus.taper(radius)
        self._encoding = Encoding(k, weights, focus.grid, None, fields and fields.cut(near))
        coarse = self._encoding.adjoint(self._samples * focus.coarse_window(radius))
        coarse /= np.abs(coarse).max() + np.float32(1e-30)
        brightness = np.sqrt(power(coarse).sum(0))
        self._maps, self._soft_mask = coarse / (brightness + np.float32(1e-9)), soft_support(brightness**2)

    def image(self) -> Array:
        """[*shape], complex64."""
        return self._solved(lambda residual: self._soft_mask * residual)

    def real_misfit(self) -> float:
        """The weighted squared error that the best real image leaves. Aliasing is in the model, so it adds none."""
        image = self._solved(lambda residual: self._soft_mask * residual.real)
        return self._encoding.misfit(self._maps * image, self._samples)

    def _solved(self, precondition: Callable[[Array], Array]) -> Array:
        return sense(self._encoding, self._samples, self._maps, RIDGE, STEPS, 0, precondition)
