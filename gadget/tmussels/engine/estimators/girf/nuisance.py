"""What changes the cost as a GIRF does, and is no error of the gradients. A slice's last stages allow for these.

An affine map
    Errors that are linear in k move, turn or stretch the whole image, which no scan shows. The sparsity cost does see
    them: a smaller body looks sharper, and an edge that moves leaves the place that the weights have spared for it.
    An error that is nearly linear would take on that pull, and that false curvature.
Fat
    The phase of fat turns along each readout. Under the skin, that moves the body's sharpest edges as a GIRF does. The
    rate is fitted to the first order, so neither the field strength nor the dwell time is needed.

Both are linear terms, so they are projected out of the Jacobian (Golub and Pereyra, SIAM J Numer Anal 1973). They are
never applied to the data. decay.py does the same for T2*, whose rate is carried from step to step.
"""

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.estimators.girf.fit_data import StageData
from tmussels.engine.estimators.girf.sparsity import SparsityCost
from tmussels.engine.operators.grid import Grid, along_each_axis, blur_matrix
from tmussels.parallel import parallel

FAT_DEPTHS = (0.03, 0.06)  # of the grid's extent. Each layer has its own rate, so that together they fit any depth
SKIN_LEVEL = 0.1  # share of the brightest tissue, below which the air begins


def project_out(jacobian: Array, nuisance: Array) -> Array:
    """Take from `jacobian` [change, value], in place, what the rows of `nuisance` [term, value] can mimic.

    Returns how much [change, term] of each term was in each change.
    """
    if not len(nuisance):
        return np.zeros((len(jacobian), 0))
    gram = (nuisance @ nuisance.T).astype(float)
    couplings = (jacobian @ nuisance.T) @ np.linalg.pinv(gram, 1e-6, hermitian=True)
    jacobian -= couplings.astype(np.float32) @ nuisance
    return couplings


def affine_changes(k: Array) -> Array:
    """Each component of k [sample, axis] as a phase, and as each axis' shift: [change, phase and each axis, sample]."""
    n_samples, n_axes = k.shape
    routes = np.eye(n_axes + 1, dtype=np.float32)
    components = k.T / np.abs(k).max()
    return np.einsum("rt,as->rats", routes, components).reshape(-1, n_axes + 1, n_samples)


def fat_jacobian(cost: SparsityCost, data: StageData) -> Array:
    """How the misfit falls [layer, value] as the phase of each layer under the skin turns along the readouts."""
    assert cost.image is not None
    turning = np.zeros((1, len(data.grid.shape) + 1, len(data.kept)), np.float32)
    turning[0, 0] = data.since_echo / np.abs(data.since_echo).max()
    layers = layers_under_skin(cost.image, data.grid)
    return np.concatenate(parallel(lambda layer: cost.jacobian(turning, layer), layers))


def layers_under_skin(image: Array, grid: Grid) -> list[Array]:
    """For each of `FAT_DEPTHS`, weights [*shape] that fall from 1 at the skin of an image [*shape] to 0 within."""
    magnitude = along_each_axis([blur_matrix(side, 1.0) for side in grid.shape], np.abs(image))
    is_tissue = magnitude > SKIN_LEVEL * np.quantile(magnitude, 0.98)
    # A lung or a bone is dark too, but has tissue on all sides.
    is_inside = np.ones_like(is_tissue)
    for axis in grid.axes:
        has_tissue_before = np.logical_or.accumulate(is_tissue, axis)
        has_tissue_after = np.flip(np.logical_or.accumulate(np.flip(is_tissue, axis), axis), axis)
        is_inside &= has_tissue_before & has_tissue_after

    def layer(depth: float) -> Array:
        blurs = [blur_matrix(side, depth * side) for side in grid.shape]
        nearby_air = 1 - along_each_axis(blurs, is_inside.astype(np.float32))  # a half at the skin
        return np.clip(4 * nearby_air, 0, 1)

    return [layer(depth) for depth in FAT_DEPTHS]
