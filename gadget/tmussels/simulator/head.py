"""A rigid head that moves during each frame. The coils go with the head."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tmussels.engine.data import Array

N_JERKS = 3  # in each frame
JERK_DURATION = 0.01  # of a frame
CREEP = 0.3  # the slow drift over a frame, beside a jerk
SCALP = 0.4  # fields of view from the centre; a rotation moves that point about as far as a translation does


@dataclass(frozen=True)
class HeadCourse:
    """The pose during each readout of a frame: a rotation about r = 0, and then a translation."""

    translations: Array  # [readout, (x, y[, z])], fields of view
    rotations: Array  # [readout, 3], right-handed rotation vectors in radians; in a plane, along z

    @classmethod
    def random(cls, rng: np.random.Generator, n_readouts: int, n_axes: int, size: float) -> "HeadCourse":
        """A few jerks and a slow drift around the pose at rest, by at most `size` fields of view along each axis."""
        progress = np.arange(n_readouts)[:, None] / n_readouts
        starts = (np.arange(1, N_JERKS + 1) + rng.uniform(-0.3, 0.3, N_JERKS)) / (N_JERKS + 1)
        jerks = np.clip((progress - starts) / JERK_DURATION, 0, 1)
        course = np.hstack([jerks, CREEP * progress]) @ rng.normal(size=(N_JERKS + 1, 6))
        course -= course.mean(0)
        course *= size / np.maximum(np.abs(course).max(0), 1e-12)
        free_rotations = [1, 1, 1] if n_axes == 3 else [0, 0, 1]
        return cls(course[:, :n_axes], course[:, 3:] * free_rotations / SCALP)

    def signal(self, at_rest: Callable[[Array], Array], k: Array, readouts: Array) -> Array:
        """Samples [coil, readout, sample] of these readouts at k [readout, sample, axis], from the signal at rest."""
        from scipy.spatial.transform import Rotation

        n_axes = k.shape[-1]
        matrices = Rotation.from_rotvec(self.rotations[readouts]).as_matrix()[:, :n_axes, :n_axes]
        cycles = np.einsum("rsa,ra->rs", k, self.translations[readouts])
        return at_rest(k @ matrices) * np.exp(-2j * np.pi * cycles).astype(np.complex64)
