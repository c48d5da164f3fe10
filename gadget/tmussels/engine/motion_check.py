"""Detect a sudden movement among spokes in linear order. An image can fit such data well and still be wrong.

In linear order, each spoke's projection is nearly that of the spoke before. A movement shows as one large step
between two neighbouring projections.

A slow movement, or one across the spoke that is being read, makes no such step and is easily missed.
"""

import numpy as np

from tmussels.engine.algorithms.lowres import cosine_window
from tmussels.engine.data import Array, KData
from tmussels.engine.operators.fourier import power
from tmussels.engine.operators.grid import lengths
from tmussels.engine.operators.radial import RadialTrajectory, unit_vectors
from tmussels.engine.quality import JOLTED
from tmussels.engine.results import Diagnostics

MIN_SPOKES = 50  # frames with fewer spokes are not checked
MAX_ANGLE_STEP = 0.1  # radians from one spoke to the next, up to which the order counts as linear
KMAX = 10.0  # cycles per field of view, which sets the resolution of the projections
MIN_STEP = 0.1  # share of a projection's norm, below which a step is no movement
STEP_PER_CYCLE = 0.8  # what a jump of one cycle in the spokes' shifts may add to `MIN_STEP`
OUTLIER_FACTOR = 4.0  # a movement must exceed the 95th percentile of the steps by this factor
MAX_EXPLAINED_EXCESS = 0.06  # below this excess residual, the phase maps account for steps between their segments


def sudden_movement(kdata: KData, diagnostics: Diagnostics) -> str | None:
    """The warning for a sudden movement, or None. This is one of the checks that `quality` runs."""
    return JOLTED if has_sudden_movement(kdata, diagnostics) else None


def has_sudden_movement(kdata: KData, diagnostics: Diagnostics) -> bool:
    """Whether the projections jump between two neighbouring spokes, and stay changed afterwards."""
    errors = diagnostics.spokes
    if len(kdata.k) < MIN_SPOKES or not errors:
        return False
    if np.cos(np.diff(errors.angles)).min() < np.cos(MAX_ANGLE_STEP):
        return False
    spokes = RadialTrajectory.of(kdata.k)
    shifts = errors.shifts * spokes.spacing
    projections = _projections(kdata.samples, spokes, shifts)
    steps = np.linalg.norm(projections[1:] - projections[:-1], axis=1)
    thresholds = _thresholds(steps, shifts, diagnostics)
    # One odd spoke is no movement, so the step must also show between the spokes before and after the pair.
    wider_steps = np.linalg.norm(projections[3:] - projections[:-3], axis=1)
    lasting_steps = np.minimum(steps[1:-1], wider_steps)
    return bool((lasting_steps > thresholds[1:-1]).any())


def _projections(samples: Array, spokes: RadialTrajectory, shifts: Array) -> Array:
    """Coarse magnitude projections [spoke, position] of unit norm, from samples [coil, spoke, sample].

    Shifts [spoke, (x, y)] are in cycles. Magnitudes hardly change with a spoke's phase or with a small shift.
    """
    near = spokes.near_centre(KMAX + 2)
    shift_along = (shifts * unit_vectors(spokes.angles)).sum(1, keepdims=True)
    radius = np.abs(spokes.along[:, near] + shift_along)
    window = cosine_window(radius, KMAX) ** 2 * np.sqrt(radius)  # the root favours edges
    tapered = samples[..., near] * window.astype(np.float32)
    coil_projections = np.fft.fft(tapered, max(64, tapered.shape[-1]))
    projections = np.sqrt(power(coil_projections).sum(0, float))
    projections /= np.linalg.norm(projections, axis=1, keepdims=True) + 1e-300
    return projections


def _thresholds(steps: Array, shifts: Array, diagnostics: Diagnostics) -> Array:
    """The size [spoke - 1] above which each of the steps [spoke - 1] counts as a movement."""
    allowed_by_shifts = MIN_STEP + STEP_PER_CYCLE * lengths(np.diff(shifts, axis=0))
    thresholds = np.maximum(allowed_by_shifts, OUTLIER_FACTOR * np.quantile(steps, 0.95))
    if diagnostics.has_phase_maps and diagnostics.segments and diagnostics.fit.excess < MAX_EXPLAINED_EXCESS:
        is_segment_border = np.diff(diagnostics.segments.index) != 0
        thresholds[is_segment_border] = np.inf
    return thresholds
