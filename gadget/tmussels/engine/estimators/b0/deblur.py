"""Solve for images under known fields: to take the fields off the samples, and to check a field without aliasing."""

from collections.abc import Callable

import numpy as np

from tmussels.engine.algorithms.lowres import solve_coil_images
from tmussels.engine.algorithms.sense import sense
from tmussels.engine.data import Array
from tmussels.engine.estimators.b0.autofocus import Autofocus
from tmussels.engine.operators import fourier
from tmussels.engine.operators.encoding import Encoding, WeightedData
from tmussels.engine.operators.grid import Grid, lengths, near_centre
from tmussels.engine.operators.readout_phase import ReadoutPhase
from tmussels.parallel import parallel, shares

N_COIL_IMAGE_STEPS = 8  # of conjugate gradients
N_SENSE_STEPS = 7  # the same
SENSE_RIDGE = 0.005  # beside a data term of about 1
SUPPORT_THRESHOLD = 0.05  # of the coarse image's peak. Where the samples leave a choice, signal belongs in the body


def remove_fields(data: WeightedData, fields: ReadoutPhase, support: tuple[float, ...]) -> Array:
    """The samples [coil, readout, sample] as they would be without the fields, for fits whose models have none.

    Each coil's image is solved for with the fields, and sampled without them.
    """
    radius = lengths(data.k)
    grid = Grid.for_kmax(radius.max() + 4, support)
    without_fields = Encoding(data.k, data.weights, grid)
    with_fields = Encoding(data.k, data.weights, grid, None, fields)
    coarse = without_fields.adjoint(data.samples * np.exp(-((radius / 10) ** 2)))
    power = fourier.power(coarse).sum(0)
    power /= power.max() + np.float32(1e-30)
    soft_mask = _soft_support(power)

    # What the images miss has no position, so that residual is corrected for the body's mean field.
    mean_field = np.tensordot(fields.grid.resample(fields.maps, grid), power / (power.sum() + 1e-30), power.ndim)
    mean_correction = fourier.phasor(2 * np.pi * np.tensordot(mean_field, fields.courses, 1))

    def remove(coils: slice) -> Array:
        samples = data.samples[coils]
        images = solve_coil_images(with_fields, samples, N_COIL_IMAGE_STEPS, precondition=soft_mask.__mul__)
        return without_fields.forward(images) + (samples - with_fields.forward(images)) * mean_correction

    return np.concatenate(parallel(remove, shares(len(data.samples))))


class FieldSense:
    """SENSE under given fields, on the grid of `focus`, through coil maps that hold the body's smooth phase.

    The images of `Autofocus` are gridded, so a fit to them also takes up their aliasing. These images have none.
    """

    def __init__(self, data: WeightedData, focus: Autofocus, fields: ReadoutPhase | None) -> None:
        near = near_centre(data.k, focus.kmax)
        k = data.k[:, near]
        radius = lengths(k)
        weights = data.weights[:, near] * focus.taper(radius)
        self._samples = data.samples[..., near]
        self._encoding = Encoding(k, weights, focus.grid, None, fields.cut(near) if fields else None)

        coarse = self._encoding.adjoint(self._samples * focus.coarse_window(radius))
        coarse /= np.abs(coarse).max() + np.float32(1e-30)
        brightness = np.sqrt(fourier.power(coarse).sum(0))
        self._maps = coarse / (brightness + np.float32(1e-9))
        self._soft_mask = _soft_support(brightness**2)

    def image(self) -> Array:
        """The complex image [*shape]."""
        return self._solve(lambda residual: self._soft_mask * residual)

    def real_misfit(self) -> float:
        """The weighted squared error that the best real image leaves. Aliasing is in the model, and adds no error."""
        image = self._solve(lambda residual: self._soft_mask * residual.real)
        return self._encoding.misfit(self._maps * image, self._samples)

    def _solve(self, precondition: Callable[[Array], Array]) -> Array:
        return sense(self._encoding, self._samples, self._maps, SENSE_RIDGE, N_SENSE_STEPS, 0, precondition)


def _soft_support(power: Array) -> Array:
    """A preconditioner [*shape] that favours the body, from the power of a coarse image."""
    return 0.01 + power / (power + np.float32(SUPPORT_THRESHOLD**2) * power.max() + np.float32(1e-30))
