"""A bright source outside the view, such as an arm on a coil, streaks the image. The coils can be turned away from it.

The mixtures of coils that see it are dimmed, as in region-optimised virtual coils (Kim et al., Magn Reson Med 2021).
"""

from dataclasses import replace

import numpy as np

from tmussels.engine.algorithms.coil_compression import MOST_COILS, VirtualCoils, virtual_coils, whitener
from tmussels.engine.data import Array, KData, evenly_spaced
from tmussels.engine.operators.dcf import density_weights
from tmussels.engine.operators.fourier import adjoint, power
from tmussels.engine.operators.grid import Grid, lengths, near_centre

REACH = {2: 14, 3: 7}  # cycles, by the number of axes
READOUTS = {2: 96, 3: 512}
# The source's peak over the view's bright tissue. Under an uncorrected delay, its own streaks keep that below 8.
SUSPECT, GLARING = 3.0, 6.0
LEFT = 0.2  # of the view's energy, that the source keeps in each mixture

DIMMED = "a bright source outside the field of view was dimmed in the coils that see it, to keep its streaks out"
GLARES = "a bright source outside the field of view may streak the image; switch off the coils near it, or saturate it"


def rovir_coils(frame: KData, centre: Array, fov: Grid, most: int = MOST_COILS) -> VirtualCoils:
    """As `virtual_coils` of the frame's `centre`, with any bright source outside the field of view dimmed."""
    coils, surroundings = virtual_coils(centre, frame.noise, most), _Surroundings(frame, fov)
    if _contrast(*surroundings.pictures(coils.matrix[:3])) < SUSPECT:
        return coils
    inside, outside = surroundings.pictures(whitener(frame.noise, len(centre))[0] / coils.scale)
    dimming = _dimming(inside, outside[:, power(outside).sum(0) > 2 * _tissue(inside)])
    if _contrast(dimming @ inside, outside) < GLARING:
        return coils
    if _contrast(dimming @ inside, dimming @ outside) > GLARING:  # too few coils to tell it from the view
        return replace(coils, warnings=(*coils.warnings, GLARES))
    return replace(virtual_coils(centre, frame.noise, most, dimming), warnings=(*coils.warnings, DIMMED))


class _Surroundings:
    """Blurred pictures of the view and of as much around it as the steps along a readout tell apart."""

    def __init__(self, frame: KData, fov: Grid) -> None:
        n_axes = len(fov.shape)
        kmax, count = min(REACH[n_axes], fov.kmax), min(len(frame.k), READOUTS[n_axes])
        # A run of readouts in any order may cover few directions, so they are drawn from all of the frame.
        rows = evenly_spaced(len(frame.k), count)
        columns = near_centre(frame.k, kmax)
        k = frame.k[rows, columns]
        near = lengths(k) < kmax
        self._samples, self._k = frame.samples[:, rows, columns][:, near], k[near]
        self._window = (density_weights(k) * np.cos(np.pi / 2 * lengths(k) / kmax) ** 2)[near]
        side = float(np.clip(1 / lengths(np.gradient(k, axis=1))[near].max(initial=0.1), 1, 2))
        self._grid = Grid((4 * REACH[n_axes] + 4,) * n_axes, (side,) * n_axes)
        positions = self._grid.positions()
        beyond = (np.abs(positions).T - np.array(fov.extent[::-1]) / 2).T.max(0)
        self._inside, self._outside = (
            beyond < 0,
            (beyond > 0.5 / kmax) & (np.linalg.norm(positions, axis=0) < 0.49 * side),
        )

    def pictures(self, mixtures: Array) -> tuple[Array, Array]:
        """The pixels [mixture, pixel] inside and outside the view, of mixtures [mixture, channel]."""
        images = adjoint((mixtures @ self._samples * self._window).astype(np.complex64), self._k, self._grid)
        return images[:, self._inside], images[:, self._outside]


def _tissue(inside: Array) -> float:
    """The power of the view's bright tissue."""
    return float(np.quantile(power(inside).sum(0), 0.95)) + 1e-30


def _contrast(inside: Array, outside: Array) -> float:
    return float(np.sqrt(power(outside).sum(0).max(initial=0) / _tissue(inside)))


def _dimming(inside: Array, source: Array) -> Array:
    """A matrix [channel, channel] that leaves alone the mixtures which see least of the source."""
    energies, mixtures = np.linalg.eigh((source @ source.conj().T).astype(complex))
    of_view, gains = power(mixtures.conj().T @ inside).sum(1), np.ones(len(inside))
    for _ in range(8):  # at first most of the view's energy is the source's own streaks
        gains = 1 / np.sqrt(1 + np.maximum(energies, 0) / (LEFT * of_view @ gains**2))
    return (mixtures * np.maximum(gains / gains.max(), 1e-3)) @ mixtures.conj().T
