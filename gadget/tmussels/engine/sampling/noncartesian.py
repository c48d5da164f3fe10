"""Any trajectory that reaches the centre of k-space, in a plane or a volume: spirals, UTE, cones and the like."""

import math
from dataclasses import replace

import numpy as np

from tmussels.engine.algorithms.coil_compression import VirtualCoils, most_coils
from tmussels.engine.algorithms.rovir import rovir_coils
from tmussels.engine.algorithms.survey import survey_trajectory
from tmussels.engine.data import KData, every_nth
from tmussels.engine.operators.dcf import density_weights, gaps
from tmussels.engine.operators.grid import Grid, near_centre
from tmussels.engine.sampling.base import Sampling
from tmussels.engine.sampling.radial import survey_spokes

WINDOW_KMAX = {2: 20.0, 3: 10.0}  # cycles out to which a calibration window is fully sampled, by the number of axes
TOLERATED_UNDERSAMPLING = 1.6  # within that, before a frame borrows
MOST_WINDOW_FRAMES = 16  # that one calibration may span
COILS_READOUTS = 256  # that the virtual coils come from
COILS_KMAX = 16  # cycles; the samples of those readouts that are used


def virtual_coils(kdata: KData, fov: Grid) -> VirtualCoils:
    some = every_nth(kdata.n_readouts, COILS_READOUTS)
    near = near_centre(kdata.k, COILS_KMAX)
    centre = kdata.samples[:, some, near] * np.sqrt(density_weights(kdata.k[some, near]))
    return rovir_coils(kdata, centre, fov, most_coils(fov.shape))


def window_size(kdata: KData, fov: Grid) -> int:
    n_axes = kdata.k.shape[-1]
    kmax = min(WINDOW_KMAX[n_axes], 0.7 * fov.kmax)
    undersampling = float(gaps(kdata.k, np.array([kmax]))[0]) ** (n_axes - 1)
    if undersampling <= TOLERATED_UNDERSAMPLING:
        return 0
    return kdata.n_readouts * min(math.ceil(undersampling), MOST_WINDOW_FRAMES)


SAMPLING = Sampling(virtual_coils, survey_trajectory, window_size)

# Half spokes that start after a dead time leave a hole in k-space, which is filled only on a tight grid. The hole gives
# a gridded image a halo, but leaves the edges of the projections in place, so the object's size is read from those.
WITH_DEAD_TIME = replace(SAMPLING, survey=survey_spokes)
