"""A trajectory that comes in a file of its own."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from tmussels.exceptions import InputError
from tmussels.mrd.messages import Array

SMALLEST_REACH = 3.5  # cycles per field of view; above pi, so that radians per pixel are refused too


@dataclass(frozen=True, eq=False)
class Angles:
    """Straight spokes, whose samples lie where the scan's header puts them."""

    radians: Array  # [readout], from the read direction towards the phase direction

    def __len__(self) -> int:
        return len(self.radians)


@dataclass(frozen=True, eq=False)
class Paths:
    """The place of each sample, in the order of acquisition."""

    k: Array | Sequence[Array]  # [readout][sample, (kx, ky[, kz])], cycles per field of view
    loops: dict[str, int] = field(default_factory=dict)  # the counters that it runs through, slowest first

    def __len__(self) -> int:
        return len(self.k)


@dataclass(frozen=True, eq=False)
class Played:
    """Every readout that a pulse sequence plays, imaging or not, but for those that it labels as noise."""

    k: Sequence[Array]  # [readout][sample, (kx, ky, kz)], cycles per metre
    dwells: Sequence[float]  # [readout], microseconds
    silent: int  # leading readouts that come before any excitation, and so hold noise
    fov: tuple[float, ...]  # (x, y, z), mm; empty if the sequence does not say

    def __len__(self) -> int:
        return len(self.k)


Trajectory = Angles | Paths | Played


def without_idle_kz(k: Array | Sequence[Array]) -> Array | Sequence[Array]:
    """Drop a kz that never changes, and make one that steps between readouts exact, as a stack's must be."""
    if k[0].shape[1] < 3:
        return k
    low, high = np.array([(path[:, 2].min(), path[:, 2].max()) for path in k], float).T
    if high.max() - low.min() < 0.25:
        return k[..., :2] if isinstance(k, np.ndarray) else [path[:, :2] for path in k]
    steps = low - low[0]
    if (high - low).max() > 0.05 or abs(steps - steps.round()).max() > 0.1:
        return k
    levels = steps.round() + round(2 * low[0]) / 2
    return [np.insert(path[:, :2], 2, level, axis=1) for path, level in zip(k, levels, strict=True)]


def matrix_of(k: Array | Sequence[Array]) -> tuple[int, int, int]:
    """Pixels (x, y, z) that paths [readout][sample, axis] in cycles per field of view resolve."""
    is_stack = k[0].shape[1] > 2 and not any(np.ptp(path[:, 2]) for path in k)
    parts = [path[:, :2] for path in k] if is_stack else k
    reaches = np.max([abs(path).max(0) for path in parts], 0)
    radius = max(float(np.linalg.norm(path, axis=1).max()) for path in parts)
    if radius < SMALLEST_REACH:
        raise InputError(
            f"the trajectory reaches only {radius:.3g}; it must be in cycles per field of view, "
            "which end at half the matrix size"
        )
    if reaches.min() > 0.8 * radius:  # a disc or a ball, whose paths need not end on an axis
        reaches[:] = radius
    sides = [max(2 * math.ceil(reach - 0.05), 2) for reach in reaches.tolist()]
    if np.linalg.norm(parts[0][[0, -1]], axis=1).min() < 0.1 * radius:
        # A path from the centre may stop a sample short of the edge, or pass it.
        sides = [min((side, side - 2, side + 2), key=lambda n: bool(n % 16) or not n) for side in sides]
    if is_stack:
        levels = {float(path[0, 2]) for path in k}
        sides.append(max(len(levels), round(2 * max(map(abs, levels)))))
    return sides[0], sides[1], sides[2] if len(sides) > 2 else 1
