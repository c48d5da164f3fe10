"""The prior on poses: a body rests or creeps, but for a few sudden moves.

One spoke cannot show a shift across itself, so neighbours in time are tied together. The ties are those of total
variation by reweighted least squares, and so loosen where the neighbours already differ.
"""

import numpy as np

from tmussels.engine.data import Array

STIFFNESS = 3.0  # the cost of a step of `creep` from one pose to the next, beside the data's chi-squared
POSE_RIDGE = 1.0  # per square field of view; it holds a parameter that the data do not show


def smoothed_step(poses: Array, hessians: Array, gradients: Array, creep: float) -> Array:
    """Return poses [time, parameter] after one Gauss-Newton step under the prior.

    The data give Hessians [time, parameter, parameter] and descending gradients [time, parameter]. Steps well above
    `creep`, in the poses' unit, cost in proportion to their size and not to its square.
    """
    changes = np.linalg.norm(np.diff(poses, axis=0), axis=1)
    ties = STIFFNESS / (creep * np.hypot(changes, creep))
    both_ties = np.pad(ties, (1, 0)) + np.pad(ties, (0, 1))
    diagonal = hessians + (both_ties + POSE_RIDGE)[:, None, None] * np.eye(poses.shape[1])
    targets = gradients + (hessians @ poses[..., None])[..., 0]
    return _solve_chain(diagonal, ties, targets)


def _solve_chain(diagonal: Array, ties: Array, targets: Array) -> Array:
    """Solve  diagonal[t] x[t] - ties[t - 1] x[t - 1] - ties[t] x[t + 1] = targets[t]  by block elimination."""
    inverses = np.empty_like(diagonal)
    solution = np.empty_like(targets)
    inverses[0] = np.linalg.inv(diagonal[0])
    solution[0] = inverses[0] @ targets[0]
    for time, tie in enumerate(ties.tolist(), 1):
        inverses[time] = np.linalg.inv(diagonal[time] - tie**2 * inverses[time - 1])
        solution[time] = inverses[time] @ (targets[time] + tie * solution[time - 1])
    for time in reversed(range(len(ties))):
        solution[time] += ties[time] * inverses[time] @ solution[time + 1]
    return solution
