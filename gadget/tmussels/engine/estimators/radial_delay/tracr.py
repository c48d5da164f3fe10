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

BASIS = ("delay", "twist", "shift2", "shift3")
ALTERNATIONS = 40
MOMENTUM = 0.6


def tracr(samples: Array, rays: RadialTrajectory, grid: Grid) -> ErrorModel:
    """The shifts under which one image on this coarse canvas best explains samples [coil, spoke, sample]."""
    model = ErrorModel().plus(BASIS, rays.angles)
    basis = model.basis(rays.angles)[:, SHIFT]
    weights, velocity = model.parameters(), np.zeros(basis.shape[2])
    ramps = (-2j * np.pi * grid.positions()).astype(np.complex64)
    near = rays.near_centre(float(0.4 / grid.pixel.max()))
    samples, rays = samples[..., near], rays.cut(near)
    for alternation in range(ALTERNATIONS):
        k = rays.shifted(basis @ weights)
        readouts = WeightedData(samples, k, rays.areas(k))
        if alternation % 2 == 0:  # the errors spoil the first maps, so these improve along with the trajectory
            maps = estimate_maps(readouts, grid, rough=True).on(grid)
        encoding = Encoding(k, readouts.weights, grid)
        coil_images = maps * sense(encoding, samples, maps)
        root = np.sqrt(encoding.weights)
        residual = ((samples - encoding.forward(coil_images)) * root).transpose(1, 2, 0)
        change = np.stack([encoding.forward(coil_images * ramp) * root * rays.steps for ramp in ramps])
        gradient, hessian = per_spoke_system(
            change.transpose(2, 3, 0, 1).astype(complex), residual.astype(complex, "C")
        )
        # The gradient is scaled by the curvature at a fixed image, which needs no line search.
        curvature = np.einsum("skp,skl,slq->pq", basis, hessian, basis, optimize=True)
        damping = (1e-3 * np.trace(curvature) + 1e-30) * model.precisions() / model.precisions().max()
        descent = np.einsum("skp,sk->p", basis, gradient) - 0.05 * damping * weights
        velocity = MOMENTUM * velocity + np.linalg.solve(curvature + np.diag(damping), descent)
        weights = weights + velocity
        if np.abs(basis @ velocity).max() < 1e-3:
            break
    return replace(model, values=model.each(weights))
