"""Concomitant fields to the lowest order (Bernstein et al., Magn Reson Med 1998; King et al., Magn Reson Med 1999)."""

from dataclasses import dataclass

import numpy as np

from tmussels.engine.data import Array, MagnetGeometry
from tmussels.engine.operators.grid import Grid
from tmussels.engine.operators.readout_phase import ReadoutPhase


@dataclass(frozen=True)
class Concomitant:
    """How they appear in the data, which no header says."""

    sign: int = 1  # a stored trajectory may have the opposite sign to the gradient
    is_centred: bool = False  # the scanner has taken out the phase in the middle of the slice

    def phase(self, k: Array, dwell: float, bore: MagnetGeometry, grid: Grid, centre: int) -> ReadoutPhase:
        """For k [readout, sample, axis] at `dwell` microseconds, counted from the sample `centre`."""
        axes = bore.directions[: k.shape[-1]].astype(np.float32)
        offsets = np.tensordot(axes.T, grid.positions() * bore.metres, 1)
        maps = _shapes(*(place + offset for place, offset in zip(bore.position, offsets, strict=True)))
        if self.is_centred:
            maps -= _shapes(*bore.position).reshape(-1, *(1,) * len(grid.shape))
        seconds = dwell * 1e-6
        x, y, z = np.moveaxis(np.gradient(k, axis=1) @ axes / np.float32(bore.metres * seconds), -1, 0)
        rates = np.array([x * x + y * y, z * z, x * z, y * z]) * np.float32(self.sign * seconds / bore.larmor)
        courses = np.cumsum(rates, -1) - rates / 2
        courses -= courses[..., centre, None]
        return ReadoutPhase(maps.astype(np.float32), courses.astype(np.float32), grid)


# The physical one comes first.
VARIANTS = tuple(Concomitant(sign, is_centred) for sign in (1, -1) for is_centred in (False, True))


def _shapes(x: Array, y: Array, z: Array) -> Array:
    return np.array([z * z / 2, (x * x + y * y) / 8, -x * z / 2, -y * z / 2])
