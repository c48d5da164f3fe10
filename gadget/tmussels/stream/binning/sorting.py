"""Each readout's place in its frame: which partition it belongs to, and which spoke."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tmussels.exceptions import InputError
from tmussels.mrd.messages import Array
from tmussels.stream.binning.held import HeldReadout
from tmussels.stream.binning.selection import Selection
from tmussels.stream.preprocess.damage import MOSTLY_WHOLE
from tmussels.stream.trajectory.third_column import Third, whole_steps

TURNED = "the spokes are turned between partitions, which needs a trajectory in the readouts or from --trajectory"
_SAME_DIRECTION = 1e-4  # radians
_SAME_PATH = 1e-3  # of the reach
_PARALLEL = 1e-3  # travel along ky over that along kx, in the lines of EPI
# Partitions share their spokes if the fullest has this share of all, and they have the second on average.
_FULLEST, _AVERAGE = 0.8, 0.4


@dataclass(frozen=True)
class Places:
    partition_of: Array  # [readout]
    spoke_of: Array  # [readout]; readouts with the same partition and spoke are averages
    partitions: Array  # [partition], their counters
    levels: Array  # [partition], their kz
    turned: bool = False  # each partition has paths of its own


def sort_readouts(chosen: Selection) -> Places:
    readouts = chosen.readouts
    partition_of, partitions, levels = _partitions(chosen)
    if len(partitions) == 1 and len({readout.average for readout in readouts}) == 1:
        return Places(partition_of, np.arange(len(readouts)), partitions, levels)
    spoke_of = _match_spokes(chosen, partition_of)
    if len(partitions) == 1 or _share_spokes(chosen, partition_of, spoke_of):
        return Places(partition_of, spoke_of, partitions, levels)
    if chosen.marks is None or chosen.marks.shape[-1] < 2:
        raise InputError(TURNED)
    return Places(partition_of, _in_order_of_arrival(readouts, partition_of), partitions, levels, turned=True)


def _partitions(chosen: Selection) -> tuple[Array, Array, Array]:
    """Each readout's partition [readout], and the partitions' counters and kz levels [partition]."""
    readouts = chosen.readouts
    if chosen.third is Third.KZ:  # the partition counter only numbers them
        return np.zeros(len(readouts), int), np.zeros(1, int), np.zeros(1)
    counters = np.array([readout.partition for readout in readouts])
    levels = np.array([0.0 if chosen.third is Third.WEIGHT else readout.level for readout in readouts])
    if not np.ptp(counters) and np.ptp(levels):
        distinct, level_of = np.unique(levels, return_inverse=True)
        steps = whole_steps(distinct, np.diff(distinct).min())
        if steps is None:
            raise InputError("the trajectory's third column changes from spoke to spoke, but not in even steps of kz")
        counters = steps[level_of]
    partitions, firsts, partition_of = np.unique(counters, return_index=True, return_inverse=True)
    return partition_of, partitions, levels[firsts]


def _match_spokes(chosen: Selection, partition_of: Array) -> Array:
    """[readout]: the spoke that each is a partition or an average of. Spokes are numbered as they first arrive."""
    readouts, marks = chosen.readouts, chosen.marks
    names = np.array([2 * readout.line + readout.reversed for readout in readouts])
    if marks is not None and chosen.third is Third.KZ:
        names = np.unique(marks.reshape(len(readouts), -1), axis=0, return_inverse=True)[1].ravel()
    elif marks is not None and marks.shape[-1] > 1:
        with np.errstate(invalid="ignore"):  # to the middle, since a petal ends where it began
            travel = np.nan_to_num(marks[:, marks.shape[1] // 2].astype(float) - marks[:, 0])
        if np.abs(travel[:, 1]).max() > _PARALLEL * np.abs(travel[:, 0]).max():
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


def _share_spokes(chosen: Selection, partition_of: Array, spoke_of: Array) -> bool:
    """Whether one trajectory serves all partitions, of which some readouts may have been lost."""
    spokes = spoke_of.max() + 1
    counts = np.bincount(np.unique(partition_of * spokes + spoke_of) // spokes)
    if counts.max() < _FULLEST * spokes or counts.mean() < _AVERAGE * spokes:
        return False
    if chosen.marks is None:
        return True
    marks = np.nan_to_num(chosen.marks, posinf=0, neginf=0).astype(float)
    apart = np.abs(marks - marks[np.unique(spoke_of, return_index=True)[1][spoke_of]]).max((1, 2))
    differing = np.bincount(partition_of, apart > _SAME_PATH * np.median(np.abs(marks).max((1, 2))))
    # One sparse partition is the stump of a scan that was stopped; several are a design.
    return bool((2 * differing < counts).all() and np.sum(counts < MOSTLY_WHOLE * spokes) < 2)


def _in_order_of_arrival(readouts: list[HeldReadout], partition_of: Array) -> Array:
    """[readout]: its place among those of its partition and average."""
    counters: defaultdict[tuple[int, int], Iterator[int]] = defaultdict(itertools.count)
    loops = zip(partition_of.tolist(), (readout.average for readout in readouts), strict=True)
    return np.array([next(counters[loop]) for loop in loops])
