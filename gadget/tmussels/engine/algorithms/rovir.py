"""Suppression of a bright source outside the field of view, such as an arm on a coil, which would streak the image.

The mixtures of coils that see the source are attenuated, as in region-optimised virtual coils (ROVir; Kim et al.,
Magn Reson Med 2021).
"""

from dataclasses import replace

import numpy as np

from tmussels.engine.algorithms.coil_compression import MOST_COILS, VirtualCoils, virtual_coils, whitener
from tmussels.engine.data import Array, KData, evenly_spaced
from tmussels.engine.operators.dcf import density_weights
from tmussels.engine.operators.fourier import adjoint, power
from tmussels.engine.operators.grid import Grid, lengths, near_centre

KMAX = {2: 14, 3: 7}  # of the coarse images, in cycles per field of view, by the number of axes
MOST_READOUTS = {2: 96, 3: 512}  # in the coarse images, by the number of axes
# Contrast is the source's peak over the bright tissue inside the field of view. Under an uncorrected delay, the
# source's own streaks keep the contrast below 8.
SUSPECT_CONTRAST = 3.0  # in the three strongest virtual coils; from here on, all channels are examined
STREAKING_CONTRAST = 6.0  # from here on, the source is suppressed
RESIDUAL_SHARE = 0.2  # the energy that the source keeps in each mixture, over the energy in the field of view

DIMMED = "a bright source outside the field of view was dimmed in the coils that see it, to keep its streaks out"
MAY_STREAK = (
    "a bright source outside the field of view may streak the image; switch off the coils near it, or saturate it"
)


def rovir_coils(kdata: KData, centre: Array, fov: Grid, most: int = MOST_COILS) -> VirtualCoils:
    """Return `virtual_coils` of the samples `centre` [channel, ...], with any bright outside source suppressed."""
    coils = virtual_coils(centre, kdata.noise, most)
    regions = _Regions(kdata, fov)
    if _contrast(*regions.pixels(coils.matrix[:3])) < SUSPECT_CONTRAST:
        return coils

    whitening, _ = whitener(kdata.noise, len(centre))
    inside, outside = regions.pixels(whitening / coils.scale)
    is_source = power(outside).sum(0) > 2 * _tissue_power(inside)
    suppression = _suppression_matrix(inside, outside[:, is_source])
    if _contrast(suppression @ inside, outside) < STREAKING_CONTRAST:
        return coils
    if _contrast(suppression @ inside, suppression @ outside) > STREAKING_CONTRAST:
        # There are too few coils to tell the source from the field of view.
        return replace(coils, warnings=(*coils.warnings, MAY_STREAK))
    suppressed = virtual_coils(centre, kdata.noise, most, suppression)
    return replace(suppressed, warnings=(*coils.warnings, DIMMED))


class _Regions:
    """Coarse images of the field of view, and of as much around it as the readouts sample without aliasing."""

    def __init__(self, kdata: KData, fov: Grid) -> None:
        n_axes = len(fov.shape)
        kmax = min(KMAX[n_axes], fov.kmax)
        # Consecutive readouts may cover few directions, so the readouts are drawn from the whole frame.
        rows = evenly_spaced(len(kdata.k), min(len(kdata.k), MOST_READOUTS[n_axes]))
        columns = near_centre(kdata.k, kmax)
        k = kdata.k[rows, columns]
        radius = lengths(k)
        near = radius < kmax
        self._samples = kdata.samples[:, rows, columns][:, near]
        self._k = k[near]
        self._weights = (density_weights(k) * np.cos(np.pi / 2 * radius / kmax) ** 2)[near]

        longest_step = lengths(np.gradient(k, axis=1))[near].max(initial=0.1)
        side = float(np.clip(1 / longest_step, 1, 2))
        self._grid = Grid((4 * KMAX[n_axes] + 4,) * n_axes, (side,) * n_axes)
        positions = self._grid.positions()
        half_fov = np.array(fov.extent[::-1]) / 2
        beyond_edge = (np.abs(positions).T - half_fov).T.max(0)
        is_unaliased = np.linalg.norm(positions, axis=0) < 0.49 * side
        self._inside = beyond_edge < 0
        self._outside = (beyond_edge > 0.5 / kmax) & is_unaliased

    def pixels(self, mixtures: Array) -> tuple[Array, Array]:
        """Return the pixels [mixture, pixel] inside and outside the field of view, for mixtures [mixture, channel]."""
        weighted = (mixtures @ self._samples * self._weights).astype(np.complex64)
        images = adjoint(weighted, self._k, self._grid)
        return images[:, self._inside], images[:, self._outside]


def _tissue_power(inside: Array) -> float:
    """Return the power of bright tissue among the pixels [mixture, pixel] inside the field of view."""
    return float(np.quantile(power(inside).sum(0), 0.95)) + 1e-30


def _contrast(inside: Array, outside: Array) -> float:
    """Return the peak magnitude outside the field of view, over the magnitude of bright tissue inside."""
    peak_power = power(outside).sum(0).max(initial=0)
    return float(np.sqrt(peak_power / _tissue_power(inside)))


def _suppression_matrix(inside: Array, source: Array) -> Array:
    """Return a matrix [channel, channel] that attenuates each mixture of channels by how much it sees of the source.

    `inside` and `source` are pixels [channel, pixel]. The mixtures that see least of the source keep a gain of 1.
    """
    source_energies, mixtures = np.linalg.eigh((source @ source.conj().T).astype(complex))
    inside_energies = power(mixtures.conj().T @ inside).sum(1)
    gains = np.ones(len(inside))
    for _ in range(8):  # at first, most of the energy inside is the source's own streaks
        allowed = RESIDUAL_SHARE * inside_energies @ gains**2
        gains = 1 / np.sqrt(1 + np.maximum(source_energies, 0) / allowed)
    gains = np.maximum(gains / gains.max(), 1e-3)
    return (mixtures * gains) @ mixtures.conj().T
