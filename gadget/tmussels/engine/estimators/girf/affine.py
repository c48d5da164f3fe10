"""Errors that are linear in k move, turn or stretch the whole image. No scan shows them, so they must not steer a fit.

The sparsity cost does see them: a smaller body looks sharper, and an edge that moves leaves the place that the weights
have spared for it. An error that is nearly linear would take on that pull, and that false curvature.
"""

from collections.abc import Callable

import numpy as np

from tmussels.engine.data import Array


def jacobian_without_affine(jacobian_of: Callable[[Array], Array], k: Array, changes: Array) -> Array:
    """The Jacobian [change, value] of `changes`, less what an affine map of the image does to the misfit.

    `jacobian_of` and `changes` are as in `SparsityCost.jacobian`, for samples at k [sample, axis].
    """
    affine_changes = _affine_changes(k)
    jacobians = jacobian_of(np.concatenate([affine_changes, changes]))
    of_affine, of_changes = np.split(jacobians, [len(affine_changes)])
    gram = (of_affine @ of_affine.T).astype(float)
    couplings = (of_changes @ of_affine.T) @ np.linalg.pinv(gram, 1e-6, hermitian=True)
    of_changes -= couplings.astype(np.float32) @ of_affine
    return of_changes


def _affine_changes(k: Array) -> Array:
    """Each component of k as a phase, and as a shift along each axis: [change, phase and each axis, sample]."""
    n_samples, n_axes = k.shape
    routes = np.eye(n_axes + 1, dtype=np.float32)
    components = k.T / np.abs(k).max()
    return np.einsum("rt,as->rats", routes, components).reshape(-1, n_axes + 1, n_samples)
