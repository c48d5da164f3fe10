"""Decide what a trajectory's third column is: nothing, a stack's kz, a volume's kz or a density weight.

The column's unit is not known yet, so it is measured against kmax in the plane.
"""

from bisect import bisect_left, insort
from enum import Enum

import numpy as np

from tmussels.mrd.header import Encoding, Header
from tmussels.mrd.messages import Array
from tmussels.stream.binning.held import COUNTER_RANGE, FEWEST_SAMPLES, HeldReadout

MIN_READOUTS_FOR_3D = 8  # enough to show whether a scan is true 3D
_N_KMAX_READOUTS = 64  # the first readouts, which give kmax
_KZ_TOLERANCE = 0.25  # of the step between partitions; a kz that moves by less encodes nothing
_MIN_VOLUME_KZ = 0.1  # the largest kz over kmax, where the header gives no partitions to measure kz by
_ROUNDING = 1e-4  # of kmax: the error of single precision and of a sum of gradients
_MAX_NEGATIVE_WEIGHT = 0.05  # of the column's largest value; a weight is never further below zero
_MIN_KMAX_SPREAD = 0.05  # share by which the spokes of a hemisphere differ in their kmax in the plane
_HEMISPHERE_CORRELATION = -0.7  # of that kmax with the largest kz, below which the spokes fill a hemisphere


class ThirdColumn(Enum):
    """The meaning of the third column. Each value completes "the trajectory's third column is" for the operator."""

    ABSENT = ""
    BROKEN = "not finite, and is ignored"
    LEVEL = "constant along each spoke, and is read as kz"
    WEIGHT = "read as a density weight, and is ignored"
    KZ = "read as kz"

    @property
    def axes(self) -> int:
        """The number of k-space axes that the readouts move along."""
        return 3 if self is ThirdColumn.KZ else 2


class KzLevels:
    """Gives each readout of constant kz its `level`. Readouts whose kz differ negligibly get the same level."""

    def __init__(self, header: Header) -> None:
        self._header = header
        self._levels: list[float] = []  # in rising order
        self._kmax = 0.0  # in the plane, in the stream's unit
        self._n_kmax_readouts = 0
        self._kz_jitter = 0.0  # the largest range so far of a kz that counts as constant
        self._tolerances: dict[int, tuple[float, float]] = {}  # `_kz_tolerances` by encoding

    def mark(self, readout: HeldReadout) -> None:
        """Set the readout's `is_flat` and `level` if its kz is constant."""
        if readout.marks is None or readout.marks.shape[1] < 3 or readout.kept < FEWEST_SAMPLES:
            return
        if self._n_kmax_readouts < _N_KMAX_READOUTS:
            kmax = float(np.abs(readout.marks[:, :2]).max())
            if 0 < kmax < np.inf:
                self._kmax = max(self._kmax, kmax)
                self._n_kmax_readouts += 1
        encoding = readout.key.encoding
        if encoding not in self._tolerances:
            self._tolerances[encoding] = _kz_tolerances(self._header.encoding_of(encoding))
        within_readout, between_readouts = self._tolerances[encoding]

        kz = readout.marks[:, 2].tolist()
        kz_range = max(kz) - min(kz)
        if kz_range <= within_readout * self._kmax:
            self._kz_jitter = max(self._kz_jitter, kz_range)
        elif not max(kz[1:-1]) - min(kz[1:-1]) <= _ROUNDING * between_readouts * self._kmax:
            return  # kz moves, and not only in a lobe before or after the readout proper.
        level = kz[len(kz) // 2]
        if abs(level) < np.inf:
            tolerance = max(between_readouts * self._kmax, 2 * self._kz_jitter)
            readout.is_flat = True
            readout.level = self._match_or_add(level, tolerance)

    def _match_or_add(self, level: float, tolerance: float) -> float:
        """Return a known level within the tolerance, or else record a new one."""
        index = bisect_left(self._levels, level)
        for known in self._levels[max(index - 1, 0) : index + 1]:
            if abs(known - level) <= tolerance:
                return known
        if 2 * abs(level) <= tolerance:  # as for the equatorial spokes of a 3D radial scan, whose others have no level
            level = 0.0
        insort(self._levels, level)
        return level


def _kz_tolerances(encoding: Encoding) -> tuple[float, float]:
    """Return by how much kz may move along a readout, and differ between two readouts, as shares of kmax.

    The step between partitions is taken as the least of what it is in cycles per field of view, pixel and metre.
    """
    n_x, n_y, n_slices = encoding.recon.matrix
    width, _, depth = encoding.recon.fov
    one_cycle = 2 / max(n_x, n_y)
    if n_slices == 1:
        between_readouts = _KZ_TOLERANCE * one_cycle
        within_readout = min(between_readouts * max(width / depth, 1), _MIN_VOLUME_KZ)
        return within_readout, between_readouts
    step_per_metre = one_cycle * width / max(depth, encoding.encoded.fov[2])
    step_per_pixel = 2 / max(n_slices, encoding.encoded.matrix[2])
    tolerance = _KZ_TOLERANCE * min(one_cycle, step_per_metre, step_per_pixel)
    return tolerance, tolerance


def third_column_of_readouts(readouts: list[HeldReadout]) -> ThirdColumn:
    """Classify the third column of readouts that `KzLevels` has marked. Some dozens of readouts are enough."""
    has_third_column = False
    moving = []
    for readout in readouts:
        marks = readout.marks
        if marks is not None and marks.shape[1] > 2 and readout.kept >= FEWEST_SAMPLES:
            has_third_column = True
            if (marks != marks[0]).any():
                moving.append(readout)
    if not has_third_column:
        return ThirdColumn.ABSENT
    # The majority decides. Spectra and the equatorial spokes of a volume are flat too, and a navigator along z is not.
    if 2 * sum(readout.is_flat for readout in moving) >= len(moving):
        return ThirdColumn.LEVEL
    return third_column(np.array([readout.marks for readout in moving]))


def third_column(traj: Array) -> ThirdColumn:
    """Classify the third column of readouts [readout, sample, dimension] by its shape alone."""
    if traj.shape[-1] < 3:
        return ThirdColumn.ABSENT
    is_finite = np.isfinite(traj[..., :3]).all((1, 2))
    if 2 * is_finite.sum() <= len(traj):
        return ThirdColumn.BROKEN
    column = traj[is_finite, :, 2].astype(float)
    column_max = np.abs(column).max(1)  # [readout]
    kmax = np.linalg.norm(traj[is_finite, :, :2].astype(float), axis=-1).max(1)  # [readout]
    if np.ptp(column, axis=1).max() <= _ROUNDING * max(column_max.max(), kmax.max()):
        return ThirdColumn.LEVEL
    if column.min() < -_MAX_NEGATIVE_WEIGHT * column_max.max():
        return ThirdColumn.KZ
    # Centre-out spokes in one hemisphere have a kz that grows with |k|, as a weight does.
    # But what the spokes gain in kz they lose in the plane.
    spokes_differ = np.ptp(kmax) > _MIN_KMAX_SPREAD * kmax.max() and np.ptp(column_max) > 0
    if spokes_differ and np.corrcoef(kmax, column_max)[0, 1] < _HEMISPHERE_CORRELATION:
        return ThirdColumn.KZ
    return ThirdColumn.WEIGHT


def whole_steps(levels: Array, step: float) -> Array | None:
    """Express distinct kz levels [partition] in steps from the lowest. Returns None if they lie between such steps."""
    order = np.argsort(levels)
    gaps = np.diff(levels[order]) / step
    if gaps.sum() >= COUNTER_RANGE or np.abs(gaps - gaps.round()).max() > _KZ_TOLERANCE:
        return None
    steps = np.zeros(len(levels), int)
    steps[order[1:]] = np.cumsum(gaps.round())
    return steps
