"""TrACR (Ianni and Grissom, Magn Reson Med 2016): SENSE updates alternate with steps on a basis of errors."""

from dataclasses import replace

import numpy as np

from tmussels.engine.algorithms.espirit import estimate_maps
from tmussels.engine.algorithms.sense import sense
from tmussels.engine.data import Array
from tmussels.engine.estimators.radial_delay.centre import SHIFT, per_spoke_system
from tmussels.engine.estimators.radial_delay.error_model import ErrorModel
from tmussels.engine.operators.encoding import Encoding, WeightedData
from tmussels.engine.operators.grid import Grid
from tmussels.engine.operators.radial import RadialTrajectory

FAMILIES = ("delay", "twist", "shift2", "shift3")  # the basis of trajectory errors
MAX_ALTERNATIONS = 40  # between the image and the trajectory
MOMENTUM = 0.6  # share of the last step that is added to the next
TOLERANCE = 1e-3  # samples. The fit stops once no spoke moves further in a step.


def tracr(samples: Array, spokes: RadialTrajectory, grid: Grid) -> ErrorModel:
    """The shifts under which one SENSE image on a coarse grid best explains samples [coil, spoke, sample]."""
    model = ErrorModel().plus(FAMILIES, spokes.angles)
    basis = model.basis(spokes.angles)[:, SHIFT]
    parameters = model.parameters()
    velocity = np.zeros(basis.shape[2])
    near = spokes.near_centre(float(0.4 / grid.pixel.max()))
    samples = samples[..., near]
    spokes = spokes.cut(near)
    for alternation in range(MAX_ALTERNATIONS):
        k = spokes.shifted(basis @ parameters)
        data = WeightedData(samples, k, spokes.areas(k))
        if alternation % 2 == 0:  # the errors spoil the first coil maps, so the maps improve with the trajectory
            maps = estimate_maps(data, grid, rough=True).on(grid)
        gradient, hessian = _shift_system(data, maps, spokes, grid)

        # The gradient is scaled by the curvature at a fixed image, so the step needs no line search.
        curvature = np.einsum("skp,skl,slq->pq", basis, hessian, basis, optimize=True)
        damping = (1e-3 * np.trace(curvature) + 1e-30) * model.precisions() / model.precisions().max()
        descent = np.einsum("skp,sk->p", basis, gradient) - 0.05 * damping * parameters
        velocity = MOMENTUM * velocity + np.linalg.solve(curvature + np.diag(damping), descent)
        parameters = parameters + velocity
        if np.abs(basis @ velocity).max() < TOLERANCE:
            break
    return replace(model, values=model.by_family(parameters))


def _shift_system(data: WeightedData, maps: Array, spokes: RadialTrajectory, grid: Grid) -> tuple[Array, Array]:
    """Solve for the SENSE image, and return the gradient [spoke, 2] and Hessian [spoke, 2, 2] in each spoke's shift."""
    encoding = Encoding(data.k, data.weights, grid)
    coil_images = maps * sense(encoding, data.samples, maps)
    root_weights = np.sqrt(encoding.weights)
    residual = (data.samples - encoding.forward(coil_images)) * root_weights
    # A derivative along kx or ky is the transform of the image times a ramp.
    ramps = (-2j * np.pi * grid.positions()).astype(np.complex64)
    jacobian = np.stack([encoding.forward(coil_images * ramp) * root_weights * spokes.steps for ramp in ramps])
    jacobian = jacobian.transpose(2, 3, 0, 1).astype(complex)
    residual = residual.transpose(1, 2, 0).astype(complex, "C")
    return per_spoke_system(jacobian, residual)
