"""A sudden movement among spokes in linear order, which an image can explain and still be wrong.

Each spoke's projection is then nearly that of the spoke before, so the movement shows as one step between them.
"""

import numpy as np

from tmussels.engine.algorithms.lowres import cosine_window
from tmussels.engine.data import KData
from tmussels.engine.operators.fourier import power
from tmussels.engine.operators.grid import lengths
from tmussels.engine.operators.radial import RadialTrajectory, unit_vectors
from tmussels.engine.quality import JOLTED
from tmussels.engine.results import Diagnostics

FEWEST_SPOKES = 50
WIDEST_TURN = 0.1  # radians from one spoke to the next
REACH = 10.0  # cycles
LEAST_STEP = 0.1  # of a projection's norm
PER_CYCLE = 0.8  # what a step of one cycle in the spokes' shifts may add to that
UNUSUAL = 4.0  # times the step that a twentieth of the spokes exceed
EXPLAINED = 0.06  # an excess below which the phase maps have accounted for a step between their segments


def sudden_movement(kdata: KData, diagnostics: Diagnostics) -> str | None:
    """A check, as in `quality`."""
    return JOLTED if has_jolt(kdata, diagnostics) else None


def has_jolt(frame: KData, diagnostics: Diagnostics) -> bool:
    if len(frame.k) < FEWEST_SPOKES or not (spokes := diagnostics.spokes):
        return False
    if np.cos(np.diff(spokes.angles)).min() < np.cos(WIDEST_TURN):
        return False
    rays = RadialTrajectory.of(frame.k)
    shifts, directions = spokes.shifts * rays.spacing, unit_vectors(rays.angles)
    near = rays.near_centre(REACH + 2)
    radius = np.abs(rays.along[:, near] + (shifts * directions).sum(1, keepdims=True))
    # Magnitudes hardly change with a spoke's phase or a small shift. The window favours edges.
    window = cosine_window(radius, REACH) ** 2 * np.sqrt(radius)
    tapered = frame.samples[..., near] * window.astype(np.float32)
    projections = np.sqrt(power(np.fft.fft(tapered, max(64, tapered.shape[-1]))).sum(0, float))
    projections /= np.linalg.norm(projections, axis=1, keepdims=True) + 1e-300
    steps, wider = (np.linalg.norm(projections[apart:] - projections[:-apart], axis=1) for apart in (1, 3))
    least = np.maximum(LEAST_STEP + PER_CYCLE * lengths(np.diff(shifts, axis=0)), UNUSUAL * np.quantile(steps, 0.95))
    if diagnostics.has_phase_maps and diagnostics.segments and diagnostics.fit.excess < EXPLAINED:
        least[np.diff(diagnostics.segments.index) != 0] = np.inf
    return bool((np.minimum(steps[1:-1], wider) > least[1:-1]).any())  # one odd spoke is no movement
