"""Concomitant fields to the lowest order (Bernstein et al., Magn Reson Med 1998; King et al., Magn Reson Med 1999).

Along the magnet's axes, gradients G in a main field B0 add the field

    B = ((Gx^2 + Gy^2) z^2 / 2 + Gz^2 (x^2 + y^2) / 8 - Gx Gz x z / 2 - Gy Gz y z / 2) / B0
"""

from dataclasses import dataclass

import numpy as np

from tmussels.engine.data import Array, MagnetGeometry
from tmussels.engine.operators.grid import Grid
from tmussels.engine.operators.readout_phase import ReadoutPhase


@dataclass(frozen=True)
class Concomitant:
    """One way in which concomitant fields may appear in the data. No header says which way holds."""

    sign: int = 1  # a stored trajectory may have the opposite sign to the gradient
    is_centred: bool = False  # the scanner has taken out the phase in the middle of the slice

    def phase(self, k: Array, dwell: float, bore: MagnetGeometry, grid: Grid, centre: int) -> ReadoutPhase:
        """The phase along k [readout, sample, axis] at `dwell` microseconds, counted from the sample `centre`."""
        axes = bore.directions[: k.shape[-1]].astype(np.float32)
        offsets = np.tensordot(axes.T, grid.positions() * bore.metres, 1)
        x, y, z = (middle + offset for middle, offset in zip(bore.position, offsets, strict=True))
        maps = _spatial_terms(x, y, z)
        if self.is_centred:
            maps -= _spatial_terms(*bore.position).reshape(-1, *(1,) * len(grid.shape))

        dwell_seconds = dwell * 1e-6
        gradients = np.gradient(k, axis=1) @ axes / np.float32(bore.metres * dwell_seconds)  # hertz per metre
        gx, gy, gz = np.moveaxis(gradients, -1, 0)
        scale = np.float32(self.sign * dwell_seconds / bore.larmor)
        increments = np.array([gx * gx + gy * gy, gz * gz, gx * gz, gy * gz]) * scale
        integrals = np.cumsum(increments, -1) - increments / 2
        integrals -= integrals[..., centre, None]
        return ReadoutPhase(maps.astype(np.float32), integrals.astype(np.float32), grid)


VARIANTS = (
    Concomitant(sign=1, is_centred=False),  # the physical one comes first
    Concomitant(sign=1, is_centred=True),
    Concomitant(sign=-1, is_centred=False),
    Concomitant(sign=-1, is_centred=True),
)


def _spatial_terms(x: Array, y: Array, z: Array) -> Array:
    """The four terms [4, ...] in square metres, at positions in metres from the isocentre."""
    return np.array([z * z / 2, (x * x + y * y) / 8, -x * z / 2, -y * z / 2])
