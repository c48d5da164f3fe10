"""The Cartesian lines of echo trains."""

from dataclasses import replace

import numpy as np

from tmussels.engine.algorithms import coil_compression, partial_fourier
from tmussels.engine.algorithms.coil_compression import VirtualCoils
from tmussels.engine.algorithms.noise import noise_variance
from tmussels.engine.algorithms.survey import Survey
from tmussels.engine.data import Array, EpiData, KData
from tmussels.engine.estimators.epi_ghost.nyquist import line_pitch, projections, spacing
from tmussels.engine.operators.fourier import power
from tmussels.engine.operators.grid import Grid, fast_length
from tmussels.engine.sampling.base import Sampling
from tmussels.exceptions import InputError

SOME_LINES = 32  # the innermost give the virtual coils, and the outermost the noise
CENTRAL_KY = 8  # cycles; lines within this may lie closer together than the rest
EMPTY_SHARE = 2e-3  # of the range of a projection's energy, below which there is no object
COARSE_PIXELS = 48  # across one field of view
UNFOLDING_EFFORT = 3  # unfolding lines takes more steps than filling in between spokes


def virtual_coils(kdata: KData, fov: Grid) -> VirtualCoils:
    innermost = np.argsort(np.abs(kdata.k[:, 0, 1]))[:SOME_LINES]
    return coil_compression.virtual_coils(kdata.samples[:, innermost], kdata.noise)


def compressed(kdata: KData, coils: VirtualCoils) -> EpiData:
    """A frame's lines in the virtual coils."""
    return EpiData(coils(kdata.samples), kdata.k, shots=kdata.shots)


def compressed_reference(lines: EpiData | None, coils: VirtualCoils, fov: Grid) -> EpiData | None:
    """Calibration lines or navigators in the virtual coils and the grids' unit; None if they have other channels."""
    if not lines or len(lines.samples) != coils.matrix.shape[1]:
        return None
    return EpiData(coils(lines.samples), fov.own_units(lines.k))


def survey_lines(kdata: KData, coils: VirtualCoils, fov: Grid) -> Survey:
    assert isinstance(kdata, EpiData)
    lines = compressed(kdata, coils)
    outermost = np.argsort(-np.abs(lines.ky))[:SOME_LINES]
    ends_far_out = np.abs(lines.kx[outermost, -1]) >= np.abs(lines.kx[outermost, 0])
    noise = noise_variance(lines.samples[:, outermost], ends_far_out)
    height = _encoded_height(lines, compressed_reference(kdata.calibration, coils, fov), fov)
    width = _object_width(lines, fov)
    return Survey(noise, max(height, width) / 2, (height, width))


def coarse_grid(fov: Grid, support: tuple[float, ...]) -> Grid:
    """Of the same extent as the image's grid, so that both fold alike along y."""
    grid = fov.widened(support)
    wanted = (fast_length(round(COARSE_PIXELS * max(side, 0.5) ** 0.5)) for side in grid.extent)
    return Grid(tuple(map(min, wanted, grid.shape)), grid.extent)


def complete_image(image: Array, kdata: KData) -> Array:
    ky = kdata.k[:, 0, 1]
    return partial_fourier.restored(image, float(ky.min()), float(ky.max()))


def _encoded_height(lines: EpiData, reference: EpiData | None, fov: Grid) -> float:
    """The field of view along y that the most closely spaced lines encode."""
    central = replace(lines, k=lines.k[np.abs(lines.ky) <= CENTRAL_KY])
    pitches = [line_pitch(lines)]
    if len(central.k) > 4:
        pitches.append(line_pitch(central))
    if reference:
        pitches.append(line_pitch(reference))
    height = 1 / min(pitches)
    if height < 0.9 * fov.extent[0]:
        raise InputError("this EPI scan skips lines, and has no calibration lines to unfold it with; acquire some")
    return height - 1e-3  # so that rounding adds no pixel


def _object_width(lines: EpiData, fov: Grid) -> float:
    """How far the object reaches along x, as far as the readout's oversampling shows it."""
    x, profiles = projections(lines, max(1 / spacing(lines), fov.extent[1]))
    energy = power(profiles).sum((0, 1))
    is_inside = energy - energy.min() > EMPTY_SHARE * np.ptp(energy)
    return float(2 * np.abs(x[is_inside]).max(initial=0))


SAMPLING = Sampling(
    virtual_coils,
    survey_lines,
    coarse_grid=coarse_grid,
    complete_image=complete_image,
    effort=UNFOLDING_EFFORT,
    gains_from_past=False,
    gains_from_edges=False,
)
