"""Each readout's place in its frame: which partition it belongs to, and which spoke."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np

from tmussels.exceptions import InputError
from tmussels.frames.assembly.held import HeldReadout
from tmussels.frames.screening.damage import moving_axes
from tmussels.mrd.messages import Array

TURNED = "the spokes are turned between partitions, which needs a trajectory in the readouts or from --trajectory"
_SAME_DIRECTION = 1e-4  # radians


def _ends(readouts: list[HeldReadout]) -> Array:
    """[readout, (first, last), dimension] of their trajectories."""
    return np.array(
        [part.traj[[part.first, part.first + part.kept - 1], :3] for part in readouts if part.traj is not None]
    )


def _fill_a_ball(readouts: list[HeldReadout]) -> bool:
    traj = readouts[0].traj
    return traj is not None and traj.shape[1] > 2 and moving_axes(_ends(readouts[:: len(readouts) // 64 | 1])) == 3


def find_partitions(readouts: list[HeldReadout]) -> tuple[Array, Array, Array]:
    """Each readout's partition [readout], and the partitions' counters and kz levels [partition]."""
    if _fill_a_ball(readouts):  # the partition counter only numbers them
        return np.zeros(len(readouts), int), np.zeros(1, int), np.zeros(1)
    counters, levels = (
        np.array([readout.partition for readout in readouts]),
        np.array([readout.level for readout in readouts]),
    )
    if not np.ptp(counters) and np.isfinite(levels).all() and np.ptp(levels):
        distinct = np.unique(levels)
        steps = (levels - distinct[0]) / np.diff(distinct).min()
        if np.abs(steps - steps.round()).max() > 0.05 or steps.max() > 65535:
            raise InputError("the trajectory's third column changes from spoke to spoke, but not in even steps of kz")
        counters = steps.round().astype(int)
    partitions, firsts, partition_of = np.unique(counters, return_index=True, return_inverse=True)
    return partition_of, partitions, levels[firsts]


def match_spokes(readouts: list[HeldReadout], partition_of: Array) -> Array:
    """[readout]: the spoke that each is a partition or an average of. Spokes are numbered as they first arrive."""
    names = np.array([2 * readout.line + readout.reversed for readout in readouts])
    if _fill_a_ball(readouts):
        names = np.unique(_ends(readouts).reshape(len(readouts), -1), axis=0, return_inverse=True)[1].ravel()
    elif readouts[0].traj is not None and readouts[0].traj.shape[1] > 1 and readouts[0].traj.any():
        ends = _ends(readouts)
        with np.errstate(invalid="ignore"):
            travel = np.nan_to_num(ends[:, 1].astype(float) - ends[:, 0])
        if np.abs(travel[:, 1]).max() > 1e-3 * np.abs(travel[:, 0]).max():  # not the parallel lines of EPI
            angles = (np.arctan2(travel[:, 1], travel[:, 0]) + 1) % (2 * np.pi)  # no usual angle lies on this seam
            order = np.argsort(angles)
            names[order] = np.cumsum(np.diff(angles[order], prepend=0) > _SAME_DIRECTION)
    seen: Counter[tuple[int, int, int]] = Counter()
    spokes: dict[tuple[int, int], int] = {}
    spoke_of = []
    for readout, name, partition in zip(readouts, names.tolist(), partition_of.tolist(), strict=True):
        seen[name, partition, readout.average] += 1
        spoke_of.append(spokes.setdefault((name, seen[name, partition, readout.average]), len(spokes)))
    return np.array(spoke_of)


def share_spokes(partition_of: Array, spoke_of: Array) -> bool:
    spokes = spoke_of.max() + 1
    per_partition = np.bincount(np.unique(partition_of * spokes + spoke_of) // spokes)
    return bool(per_partition.max() >= 0.8 * spokes and per_partition.mean() >= 0.4 * spokes)


def in_order_of_arrival(readouts: list[HeldReadout], partition_of: Array) -> Array:
    """[readout]: its place among those of its partition and average."""
    if any(readout.traj is None or not readout.traj.any() for readout in readouts[:8]):
        raise InputError(TURNED)
    counters: defaultdict[tuple[int, int], Iterator[int]] = defaultdict(itertools.count)
    loops = zip(partition_of.tolist(), (readout.average for readout in readouts), strict=True)
    return np.array([next(counters[loop]) for loop in loops])
