"""Adapts a sequence to raw data that are a bare array, which has no flags and no field of view."""

import logging
from dataclasses import replace

import numpy as np

from tmussels.io.raw.trajectories import FactoredTrajectory, SequenceTrajectory
from tmussels.limits import MAX_MATRIX
from tmussels.mrd.messages import Array, Flag
from tmussels.subsets import scattered

log = logging.getLogger(__name__)

_N_SAMPLED_READOUTS = 256  # So many readouts are enough to measure the samples' spacing.
_MIN_WINDING = 3  # A spiral's length over its kmax is above this, and a spoke's is 2 at most.


def adapt_to_array(sequence: SequenceTrajectory, n_readouts: int) -> SequenceTrajectory:
    """Keep the ADCs that the array holds, and fill in a missing field of view.

    Programs that export a scan may leave out its noise, or all that is no image data. The count of readouts tells.
    """
    flags = sequence.adcs["flags"]
    imaging = np.isin(flags, (0, Flag.CALIBRATION_AND_IMAGING)) & (sequence.adcs["shot"] >= 0)
    if not imaging.any():
        return sequence
    if not all(sequence.fov):
        sequence = _with_estimated_fov(sequence, imaging)
    without_noise = flags != Flag.NOISE
    everything = np.ones(len(sequence), bool)
    for exported in (without_noise, everything, imaging):
        if n_readouts % exported.sum() == 0:
            return replace(sequence.take(exported), holds_noise=True)
    return sequence


def _with_estimated_fov(sequence: SequenceTrajectory, imaging: Array) -> SequenceTrajectory:
    estimate = _fov_from_spacing(sequence.k.take(imaging))
    if not all(sequence.fov[:2]):
        log.warning(
            "the sequence defines no FOV, so the field of view is the %.4g mm that the samples' spacing allows",
            estimate[0],
        )
    fov = np.where(sequence.fov, sequence.fov, estimate)
    return replace(sequence, fov=tuple(fov.tolist()))


def _fov_from_spacing(k: FactoredTrajectory) -> Array:
    """Return (x, y, z) in mm. This includes any oversampling, which nothing tells from a larger field of view."""
    readouts = [k[n] / 1000 for n in scattered(len(k), _N_SAMPLED_READOUTS)]  # cycles per mm
    steps = [np.linalg.norm(np.diff(readout, axis=0), axis=1) for readout in readouts]
    kmax = max(np.linalg.norm(readout, axis=1).max() for readout in readouts)
    largest_step = max(step.max(initial=0) for step in steps)
    if not largest_step:
        return np.ones(3)
    n_pixels = min(2 * kmax / largest_step, MAX_MATRIX - 2)
    if steps[0].sum() > _MIN_WINDING * kmax:  # A spiral is sampled far more finely along its turns than across them.
        n_pixels = min(n_pixels, 2 * np.sqrt(k.lengths.sum()))
    side = float(np.ceil(n_pixels / 2 / kmax - 0.5))
    kz_travel = max(np.ptp(readout[:, 2]) for readout in readouts)
    if kz_travel * side > 1:  # The trajectory is 3D.
        return np.full(3, side)
    kz_gaps = np.diff(np.unique(k.origins[:, 2] / 1000))
    partition_gaps = kz_gaps[kz_gaps * side > 0.5]  # A stack's slab is less than twice as deep as it is wide.
    depth = 1 / partition_gaps.min() if len(partition_gaps) else 1.0
    return np.array([side, side, depth])
