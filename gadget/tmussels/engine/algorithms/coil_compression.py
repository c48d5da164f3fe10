"""Whitening and coil compression, as one matrix."""

import math
from dataclasses import dataclass

import numpy as np

from tmussels.engine.data import Array

MOST_COILS = 12
LOST_ENERGY = 1e-3  # share of the signal that compression may discard


@dataclass(frozen=True)
class VirtualCoils:
    matrix: Array  # [virtual coil, channel], strongest first; it also brings the data's peak to 1
    scale: float  # what an image of the virtual coils is multiplied by to have the data's unit again
    covariance: Array  # [channel, channel], of the samples that they were made for
    warnings: tuple[str, ...] = ()
    undimmed: Array | None = None  # [channel, virtual coil], gives back what was dimmed, if anything was

    def __call__(self, samples: Array, most: int | None = None) -> Array:
        """Samples [channel, ...] as [virtual coil, ...]."""
        matrix = self.matrix[:most]
        if samples.flags.c_contiguous or samples.nbytes < 1 << 26:
            return (matrix @ samples.reshape(len(samples), -1)).reshape(-1, *samples.shape[1:])
        mixed = np.empty((len(matrix), *samples.shape[1:]), np.complex64)  # a part of a volume is not copied whole
        np.matmul(matrix, samples.swapaxes(0, -2), out=mixed.swapaxes(0, -2))
        return mixed

    def stand_for(self, own: "VirtualCoils") -> bool:
        """Whether they hold the signal that `own` were made for as well as those do, and mostly in their first."""
        held, wanted = (
            np.einsum("vc,cd,vd->v", matrix, own.covariance, matrix.conj()).real
            for matrix in (each.matrix.astype(complex) * each.scale for each in (self, own))
        )
        is_alike = self.warnings == own.warnings and 1e-3 < self.scale / own.scale < 1e3
        return is_alike and held.sum() >= (1 - 2 * LOST_ENERGY) * wanted.sum() and held[0] >= 0.8 * wanted[0]


def most_coils(shape: tuple[int, ...]) -> int:
    """Each virtual coil costs a map and a transform, so a volume has fewer."""
    return MOST_COILS if math.prod(shape) <= 1 << 19 or len(shape) == 2 else 8


def virtual_coils(
    centre: Array, noise: Array | None, most: int = MOST_COILS, dimming: Array | None = None
) -> VirtualCoils:
    """Principal components of samples [channel, ...] from the middle of k-space, after whitening and any `dimming`."""
    flat = centre.reshape(len(centre), -1).astype(np.complex128)
    scale = float(np.abs(flat).max()) or 1.0
    mixing, warnings = whitener(noise, len(flat))
    if dimming is not None:
        mixing = dimming @ mixing
    covariance = flat @ flat.conj().T / scale**2
    energies, vectors = np.linalg.eigh(mixing @ covariance @ mixing.conj().T)
    count = int(np.clip(np.sum(np.cumsum(energies) > LOST_ENERGY * energies.sum()), 1, most))
    vectors = vectors[:, ::-1][:, :count]
    # An eigenvector's phase is arbitrary. Pin it, so that neighbouring slices have comparable image phases.
    vectors = vectors * np.exp(-1j * np.angle((vectors * np.abs(vectors) ** 2).sum(0)))
    undimmed = None if dimming is None else np.linalg.solve(dimming, vectors).astype(np.complex64)
    matrix = (vectors.conj().T @ mixing / scale).astype(np.complex64)
    return VirtualCoils(matrix, scale, covariance, warnings, undimmed)


def whitener(noise: Array | None, n_channels: int) -> tuple[Array, tuple[str, ...]]:
    """The inverse root of the covariance, scaled to keep the mean noise power."""
    if noise is None:
        return np.eye(n_channels), ()
    if noise.shape == (n_channels, n_channels) and np.isfinite(noise).all():
        variances, vectors = np.linalg.eigh(noise.astype(np.complex128))
        if variances[0] > 1e-6 * variances[-1]:
            return (vectors * np.sqrt(variances.mean() / variances)) @ vectors.conj().T, ()
    return np.eye(n_channels), ("not whitened: the noise covariance is singular or for other channels",)
