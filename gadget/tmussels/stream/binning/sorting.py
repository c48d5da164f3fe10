"""Finds the partition and the spoke to which each readout of a frame belongs."""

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
from tmussels.stream.trajectory.third_column import ThirdColumn, whole_steps

TURNED = "the spokes are turned between partitions, which needs a trajectory in the readouts or from --trajectory"
_SAME_DIRECTION = 1e-4  # radians
_SAME_PATH = 1e-3  # of kmax
_PARALLEL = 1e-3  # travel along ky over that along kx, in the lines of EPI
# Partitions have one set of spokes in common only if both of these shares of all spokes are reached.
_MIN_FULLEST_SHARE = 0.8  # in the fullest partition
_MIN_MEAN_SHARE = 0.4  # in the mean over the partitions


@dataclass(frozen=True)
class ReadoutIndices:
    """Where each readout goes in the frame's array [partition, coil, spoke, sample]."""

    partition_of: Array  # [readout]
    spoke_of: Array  # [readout]; readouts with the same partition and spoke are averages
    partitions: Array  # [partition], their counters
    levels: Array  # [partition], their kz
    is_rotated: bool = False  # Each partition has a trajectory of its own.


def sort_readouts(selection: Selection) -> ReadoutIndices:
    readouts = selection.readouts
    partition_of, partitions, levels = _partitions(selection)
    if len(partitions) == 1 and len({readout.average for readout in readouts}) == 1:
        return ReadoutIndices(partition_of, np.arange(len(readouts)), partitions, levels)
    spoke_of = _match_spokes(selection, partition_of)
    if len(partitions) == 1 or _share_spokes(selection, partition_of, spoke_of):
        return ReadoutIndices(partition_of, spoke_of, partitions, levels)
    if selection.marks is None or selection.marks.shape[-1] < 2:
        raise InputError(TURNED)
    return ReadoutIndices(
        partition_of, _in_order_of_arrival(readouts, partition_of), partitions, levels, is_rotated=True
    )


def _partitions(selection: Selection) -> tuple[Array, Array, Array]:
    """Return each readout's partition index [readout], and the partitions' counters and kz [partition]."""
    readouts = selection.readouts
    if selection.third is ThirdColumn.KZ:  # In true 3D, the partition counter only numbers the readouts.
        return np.zeros(len(readouts), int), np.zeros(1, int), np.zeros(1)
    counters = np.array([readout.partition for readout in readouts])
    levels = np.array([0.0 if selection.third is ThirdColumn.WEIGHT else readout.level for readout in readouts])
    if not np.ptp(counters) and np.ptp(levels):
        distinct, level_of = np.unique(levels, return_inverse=True)
        steps = whole_steps(distinct, np.diff(distinct).min())
        if steps is None:
            raise InputError("the trajectory's third column changes from spoke to spoke, but not in even steps of kz")
        counters = steps[level_of]
    partitions, firsts, partition_of = np.unique(counters, return_index=True, return_inverse=True)
    return partition_of, partitions, levels[firsts]


def _match_spokes(selection: Selection, partition_of: Array) -> Array:
    """Return each readout's spoke index [readout]. Spokes are numbered in the order in which they first arrive.

    The nth readout with a label in one partition and average is matched with the nth in every other.
    """
    occurrences: Counter[tuple[int, int, int]] = Counter()
    spoke_indices: dict[tuple[int, int], int] = {}
    spoke_of = []
    labels = _spoke_labels(selection).tolist()
    for readout, label, partition in zip(selection.readouts, labels, partition_of.tolist(), strict=True):
        occurrences[label, partition, readout.average] += 1
        spoke = (label, occurrences[label, partition, readout.average])
        spoke_of.append(spoke_indices.setdefault(spoke, len(spoke_indices)))
    return np.array(spoke_of)


def _spoke_labels(selection: Selection) -> Array:
    """Return labels [readout] that are equal for one spoke: by its 3D path, its 2D direction, or its line counter."""
    marks = selection.marks
    if marks is not None and selection.third is ThirdColumn.KZ:
        _, labels = np.unique(marks.reshape(len(marks), -1), axis=0, return_inverse=True)
        return labels.ravel()
    labels = np.array([2 * readout.line + readout.reversed for readout in selection.readouts])
    if marks is not None and marks.shape[-1] > 1:
        # The direction is taken to the middle of the readout, since a rosette's petal ends where it began.
        with np.errstate(invalid="ignore"):
            travel = np.nan_to_num(marks[:, marks.shape[1] // 2].astype(float) - marks[:, 0])
        if np.abs(travel[:, 1]).max() > _PARALLEL * np.abs(travel[:, 0]).max():
            # Adding one radian moves the wrap to where no usual angle lies.
            angles = (np.arctan2(travel[:, 1], travel[:, 0]) + 1) % (2 * np.pi)
            order = np.argsort(angles)
            labels[order] = np.cumsum(np.diff(angles[order], prepend=0) > _SAME_DIRECTION)
    return labels


def _share_spokes(selection: Selection, partition_of: Array, spoke_of: Array) -> bool:
    """Return whether one trajectory serves all partitions, although some readouts may have been lost."""
    n_spokes = spoke_of.max() + 1
    filled = np.unique(partition_of * n_spokes + spoke_of)
    counts = np.bincount(filled // n_spokes)  # [partition]
    if counts.max() < _MIN_FULLEST_SHARE * n_spokes or counts.mean() < _MIN_MEAN_SHARE * n_spokes:
        return False
    if selection.marks is None:
        return True
    marks = np.nan_to_num(selection.marks, posinf=0, neginf=0).astype(float)
    _, first_of_spoke = np.unique(spoke_of, return_index=True)
    distances = np.abs(marks - marks[first_of_spoke[spoke_of]]).max((1, 2))
    kmax = np.median(np.abs(marks).max((1, 2)))
    n_differing = np.bincount(partition_of, distances > _SAME_PATH * kmax)
    # One sparse partition is the end of a scan that was stopped. Several are sparse by design.
    n_sparse = np.sum(counts < MOSTLY_WHOLE * n_spokes)
    return bool((2 * n_differing < counts).all() and n_sparse < 2)


def _in_order_of_arrival(readouts: list[HeldReadout], partition_of: Array) -> Array:
    """Return each readout's index [readout] among the readouts of its partition and average."""
    counters: defaultdict[tuple[int, int], Iterator[int]] = defaultdict(itertools.count)
    loops = zip(partition_of.tolist(), (readout.average for readout in readouts), strict=True)
    return np.array([next(counters[loop]) for loop in loops])
