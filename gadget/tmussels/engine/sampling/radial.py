"""Straight spokes in a plane that pass the centre of k-space, or start there."""

import numpy as np

from tmussels.engine.algorithms.coil_compression import VirtualCoils
from tmussels.engine.algorithms.rovir import rovir_coils
from tmussels.engine.algorithms.survey import Survey, survey
from tmussels.engine.data import KData
from tmussels.engine.operators.grid import Grid
from tmussels.engine.operators.radial import RadialTrajectory
from tmussels.engine.sampling.base import Sampling

SHORT_FRAME = 34  # spokes; a frame with fewer borrows earlier ones
WINDOW_SPOKES = 104  # in the calibration window of a short frame, its own included
COILS_SPOKES = 96  # that the virtual coils come from
COILS_KMAX = 16  # cycles; the samples of those spokes that are used
SURVEY_SPOKES = 64  # from which the noise and the body's size are measured


def virtual_coils(kdata: KData, fov: Grid) -> VirtualCoils:
    """The samples are weighted by their density, so that the coils do not hang on the object's phase."""
    spokes = RadialTrajectory.of(kdata.k)
    chosen = spokes.spread(COILS_SPOKES)
    near = spokes.near_centre(COILS_KMAX)
    weights = np.sqrt(np.abs(spokes.along[chosen, near]) + np.float32(0.25))
    return rovir_coils(kdata, kdata.samples[:, chosen, near] * weights, fov)


def survey_spokes(kdata: KData, coils: VirtualCoils, fov: Grid) -> Survey:
    spokes = RadialTrajectory.of(kdata.k)
    chosen = spokes.spread(SURVEY_SPOKES)
    return survey(coils(kdata.samples[:, chosen]), spokes.subset(chosen))


def window_size(kdata: KData, fov: Grid) -> int:
    return WINDOW_SPOKES if kdata.n_readouts < SHORT_FRAME else 0


def central_samples(k: np.ndarray, coarse: Grid) -> slice:
    """The run of samples of spokes k [spoke, sample, 2] that a coarse grid needs, with room for shifts."""
    return RadialTrajectory.of(k).near_centre(coarse.kmax + 4)


def centre_of(kdata: KData, coils: VirtualCoils, coarse: Grid) -> KData:
    """Those samples, in the virtual coils."""
    near = central_samples(kdata.k, coarse)
    return KData(coils(kdata.samples[..., near]), kdata.k[:, near])


SAMPLING = Sampling(virtual_coils, survey_spokes, window_size, keeps_phase_maps=True)
