"""Noise whitening and coil compression by principal components, as one matrix."""

import math
from dataclasses import dataclass

import numpy as np

from tmussels.engine.data import Array
from tmussels.parallel import even_slices, parallel

MOST_COILS = 12  # virtual coils, for a slice or a small volume
MOST_VOLUME_COILS = 8  # virtual coils, for a large volume
BATCH_VALUES = 1 << 19  # of all channels; more are mixed in batches, on several cores
LOST_ENERGY = 1e-3  # share of the signal that compression may discard


@dataclass(frozen=True)
class VirtualCoils:
    """A mixing of the receiver's channels into fewer, whitened coils."""

    matrix: Array  # [virtual coil, channel], strongest first; it also brings the data's peak to 1
    scale: float  # multiplies an image of the virtual coils back into the data's unit
    covariance: Array  # [channel, channel], of the samples that the virtual coils were made for
    warnings: tuple[str, ...] = ()
    undimmed: Array | None = None  # [channel, virtual coil], undoes the suppression by ROVir, if there was any

    def __call__(self, samples: Array, most: int | None = None) -> Array:
        """Mix samples [channel, ...] into the strongest `most` virtual coils [virtual coil, ...]."""
        matrix = self.matrix[:most]
        mixed = np.empty((len(matrix), *samples.shape[1:]), np.result_type(matrix, samples))

        def fill(rows: slice) -> None:
            batch = samples[:, rows].reshape(len(samples), -1)
            np.matmul(matrix, batch, out=mixed[:, rows].reshape(len(matrix), -1))  # that reshape is a view

        parallel(fill, even_slices(samples.shape[1], samples.size // BATCH_VALUES))
        return mixed

    def stand_for(self, own: "VirtualCoils") -> bool:
        """Return whether these coils can replace `own` on the data that `own` was made for.

        They must keep about as much of the signal, both in total and in the first virtual coil.
        """
        kept = self._energies(own.covariance)
        wanted = own._energies(own.covariance)
        is_alike = self.warnings == own.warnings and 1e-3 < self.scale / own.scale < 1e3
        return is_alike and kept.sum() >= (1 - 2 * LOST_ENERGY) * wanted.sum() and kept[0] >= 0.8 * wanted[0]

    def _energies(self, covariance: Array) -> Array:
        """Return the energy [virtual coil] of a signal with this covariance [channel, channel]."""
        matrix = self.matrix.astype(complex) * self.scale
        return np.einsum("vc,cd,vd->v", matrix, covariance, matrix.conj()).real


def most_coils(shape: tuple[int, ...]) -> int:
    """Return the limit on virtual coils for an image shape. Each costs a map and a transform, so volumes get fewer."""
    is_small = len(shape) == 2 or math.prod(shape) <= 1 << 19
    return MOST_COILS if is_small else MOST_VOLUME_COILS


def virtual_coils(
    centre: Array, noise: Array | None, most: int = MOST_COILS, dimming: Array | None = None
) -> VirtualCoils:
    """Return the principal components of samples `centre` [channel, ...] from the middle of k-space.

    The samples are first whitened by the `noise` covariance [channel, channel], and then multiplied by ROVir's
    suppression matrix `dimming` [channel, channel], if there is one.
    """
    flat = centre.reshape(len(centre), -1).astype(np.complex128)
    scale = float(np.abs(flat).max()) or 1.0
    mixing, warnings = whitener(noise, len(flat))
    if dimming is not None:
        mixing = dimming @ mixing
    covariance = flat @ flat.conj().T / scale**2
    energies, vectors = np.linalg.eigh(mixing @ covariance @ mixing.conj().T)
    n_needed = np.sum(np.cumsum(energies) > LOST_ENERGY * energies.sum())
    count = int(np.clip(n_needed, 1, most))
    vectors = vectors[:, ::-1][:, :count]
    # An eigenvector's phase is arbitrary. Fixing the phase gives neighbouring slices comparable image phases.
    phases = np.angle((vectors * np.abs(vectors) ** 2).sum(0))
    vectors = vectors * np.exp(-1j * phases)
    undimmed = None if dimming is None else np.linalg.solve(dimming, vectors).astype(np.complex64)
    matrix = (vectors.conj().T @ mixing / scale).astype(np.complex64)
    return VirtualCoils(matrix, scale, covariance, warnings, undimmed)


def whitener(noise: Array | None, n_channels: int) -> tuple[Array, tuple[str, ...]]:
    """Return the whitening matrix [channel, channel] for a noise covariance, and any warnings.

    The matrix is the inverse square root of the covariance, scaled to keep the mean noise power. Without a usable
    covariance, the matrix is the identity.
    """
    if noise is None:
        return np.eye(n_channels), ()
    if noise.shape == (n_channels, n_channels) and np.isfinite(noise).all():
        variances, vectors = np.linalg.eigh(noise.astype(np.complex128))
        if variances[0] > 1e-6 * variances[-1]:
            gains = np.sqrt(variances.mean() / variances)
            return (vectors * gains) @ vectors.conj().T, ()
    return np.eye(n_channels), (
        "not whitened: the noise covariance is singular or for other channels; check the noise scan",
    )
