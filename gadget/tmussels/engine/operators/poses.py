"""A rigid pose for each readout.

A body that is turned by R about r = 0 and then shifted by t gives the samples  exp(-2 pi i k.t) M(R^T k),  where M is
the spectrum of the body at rest. So a rotation turns a readout, and a translation is a phase ramp along the readout.
"""

from dataclasses import dataclass

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.operators.fourier import phasor


def rotation_generators(n_axes: int) -> Array:
    """Return the derivatives [rotation, axis, axis] of right-handed rotations: about z, or about x, y and z."""
    about_each_axis = np.cross(np.eye(3)[:, None], np.eye(3)).swapaxes(1, 2)
    return about_each_axis if n_axes == 3 else about_each_axis[2:, :2, :2]


@dataclass(frozen=True)
class Poses:
    """Where the body lay during each readout."""

    translations: Array  # [readout, (x, y[, z])], fields of view
    rotations: Array  # [readout, 1 or 3], radians: the angle about z, or a rotation vector

    def subset(self, readouts: Array | slice) -> "Poses":
        return Poses(self.translations[readouts], self.rotations[readouts])

    @property
    def matrices(self) -> Array:
        """The rotation matrices R [readout, axis, axis], by Rodrigues' formula."""
        n_axes = self.translations.shape[1]
        skew = np.tensordot(self.rotations, rotation_generators(n_axes), 1)
        angles = np.linalg.norm(self.rotations, axis=1)[:, None, None]
        first_order = np.sinc(angles / np.pi) * skew
        second_order = np.sinc(angles / (2 * np.pi)) ** 2 / 2 * (skew @ skew)
        return (np.eye(n_axes) + first_order + second_order).astype(np.float32)

    def to_body(self, k: Array) -> tuple[Array, Array]:
        """Return k [readout, sample, axis] in the body's axes, and factors [readout, sample] that undo the shifts."""
        return k @ self.matrices, phasor(self._ramps(k))

    def to_scanner(self, k: Array) -> tuple[Array, Array]:
        """The inverse of `to_body`: k in the image's fixed axes, and factors that put the shifts back."""
        fixed_k = k @ self.matrices.swapaxes(1, 2)
        return fixed_k, phasor(-self._ramps(fixed_k))

    def _ramps(self, k: Array) -> Array:
        radians_per_cycle = (2 * np.pi * self.translations).astype(np.float32)
        return (k @ radians_per_cycle[:, :, None])[..., 0]
