"""What the engine must know about a type of trajectory, apart from its errors."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tmussels.engine.algorithms.coil_compression import VirtualCoils
from tmussels.engine.algorithms.survey import Survey, coarse_grid
from tmussels.engine.data import Array, KData, every_nth
from tmussels.engine.operators.dcf import gaps
from tmussels.engine.operators.grid import Grid, lengths

SPARSE = 4.0  # times fewer readouts than the outer part of k-space needs
UNDERSAMPLED = 2.2  # the same, from which on the prior on edges is worth its time
FULL_ENOUGH = 2 / 3  # of a calibration window's size. A calibration on fewer readouts is made again later


@dataclass(frozen=True)
class Sampling:
    """In these functions, the grid is the field of view, and k is in the unit of that grid."""

    virtual_coils: Callable[[KData, Grid], VirtualCoils]
    survey: Callable[[KData, VirtualCoils, Grid], Survey]  # the noise and the object's size
    # The readouts in the calibration window, if a frame is too short to do without earlier ones; else 0.
    window_size: Callable[[KData, Grid], int] = lambda kdata, fov: 0
    coarse_grid: Callable[[Grid, tuple[float, ...]], Grid] = coarse_grid  # from the object's support
    complete_image: Callable[[Array, KData], Array] = lambda image, kdata: image  # fills in partial Fourier
    effort: int = 1  # of SENSE, as a multiple of its usual steps
    gains_from_past: bool = True  # a sparse frame's readouts fill the gaps of the frames before it
    gains_from_edges: bool = True  # the gaps give streaks or noise, and no copies with edges of their own
    keeps_phase_maps: bool = False  # phase maps hold from frame to frame, so the last image can help to apply them


def is_sparse(k: Array, fov: Grid) -> bool:
    """Whether a frame at k [readout, sample, axis] has so few readouts that it needs the frames before it."""
    gap = gaps(k, np.array([0.8 * fov.kmax]))[0]
    return bool(gap ** (k.shape[-1] - 1) > SPARSE)


def is_undersampled(k: Array, fov: Grid, acceleration: float = 1.0) -> bool:
    """Whether a frame at k [readout, sample, axis] gains from the prior on edges.

    `acceleration` is a further undersampling along an axis that k lacks.
    """
    kmax = min(fov.kmax, float(lengths(k[every_nth(len(k), 64)]).max()))  # the matrix may be finer than the data
    gap = gaps(k, np.array([0.8 * kmax]))[0]
    return bool(acceleration * gap ** (k.shape[-1] - 1) > UNDERSAMPLED)
