"""A user's own image as the body, in place of a phantom or a solid.

The image is taken as band-limited, and its longest side fills the field of view. Pixel n // 2 of each axis lies at the
centre, as in a reconstructed image.
"""

from dataclasses import dataclass
from typing import ClassVar

import finufft
import numpy as np

from tmussels.engine.data import Array

TISSUE_THRESHOLD = 0.15  # share of the largest magnitude above which a pixel is tissue


@dataclass(frozen=True, eq=False)
class ImageBody:
    values: Array  # [z, y, x], real or complex; a plane has one z
    voxel: tuple[float, float, float] = (1.0, 1.0, 1.0)  # its sides (z, y, x), in any one unit

    extent: ClassVar[float] = 1.0  # fields of view, as `Phantom.extent`

    def plane(self, slice: int, n_slices: int) -> Array:
        """One of `n_slices` planes [y, x] at equal steps through the volume. A single slice is the middle one."""
        return self.values[(2 * slice + 1) * len(self.values) // (2 * n_slices)]

    def draw(self, positions: Array, slice: int = 0, n_slices: int = 1) -> Array:
        """Return that plane [y, x], complex64, on the square grid with these `positions`, in fields of view."""
        return _interpolated(self.plane(slice, n_slices), self.voxel[1:], positions)

    def marker(self, positions: Array, station: int) -> Array:
        """Nothing is added to a user's image."""
        return np.zeros((len(positions), len(positions)), np.float32)

    def as_solid(self, matrix: int) -> "VoxelSolid":
        """The volume on a cube, whose k-space leaves room beyond the matrix for the errors and the coils' maps."""
        side = 2 * (5 * matrix // 8) + 8
        return VoxelSolid(_interpolated(self.values, self.voxel, _centred_positions(side)))


@dataclass(frozen=True, eq=False)
class VoxelSolid:
    """A cube of voxels across the field of view, with the methods of a `Solid`."""

    values: Array  # [z, y, x], complex64

    readouts_at_once: ClassVar[int] = 16384  # each batch pays for a Fourier transform of the whole cube

    @property
    def tissue(self) -> float:
        return mean_tissue(self.values)

    def marked(self, station: int) -> "VoxelSolid":
        """Nothing is added to a user's image."""
        return self

    def spectrum(self, k: Array, waves: Array, weights: Array) -> Array:
        """Return samples [coil, ...] at k [..., 3]. The coil maps sum `waves` [wave, 3] by `weights` [coil, wave]."""
        side = len(self.values)
        kx, ky, kz = (k.reshape(-1, 3).T * (2 * np.pi / side)).astype(np.float32, order="C")
        plan = finufft.Plan(2, self.values.shape, isign=-1, eps=1e-4, dtype="complex64", nthreads=1)
        plan.setpts(kz, ky, kx)
        samples = np.empty((len(weights), len(kx)), np.complex64)
        for coil, coil_weights in enumerate(weights):
            samples[coil] = plan.execute(self.values * sum_of_plane_waves(waves, coil_weights, side)) / side**3
        return samples.reshape(len(weights), *k.shape[:-1])


def mean_tissue(image: Array) -> float:
    """The mean magnitude of an image's tissue."""
    magnitude = abs(image)
    return float(magnitude[magnitude > TISSUE_THRESHOLD * magnitude.max()].mean())


def sum_of_plane_waves(waves: Array, weights: Array, side: int) -> Array:
    """Sum `waves` [wave, (x, y, z)], in cycles per field of view, by `weights` [wave] on a cube [z, y, x]."""
    x, y, z = np.exp(2j * np.pi * waves.T[:, :, None] * _centred_positions(side)).astype(np.complex64)
    return np.tensordot(weights.astype(np.complex64)[:, None] * z, y[:, :, None] * x[:, None], (0, 0))


def _centred_positions(side: int) -> Array:
    return (np.arange(side) - side // 2) / side


def _interpolated(image: Array, pixel: tuple[float, ...], positions: Array) -> Array:
    """Sinc interpolation onto evenly spaced `positions` along every axis. Detail too fine for them is left out."""
    steps = np.divide(pixel, np.multiply(pixel, image.shape).max())  # in fields of view
    for size, step in zip(image.shape, steps, strict=True):
        own_positions = (np.arange(size) - size // 2) * step
        resolution = max(step, positions[1] - positions[0])
        weights = np.sinc(np.subtract.outer(own_positions, positions) / resolution) * (step / resolution)
        image = np.tensordot(image, weights.astype(np.float32), (0, 0))  # the new axis comes last
    return image.astype(np.complex64)
