"""A frame's readouts as one array, without the samples, readouts and channels that cannot be used."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tmussels.errors import InputError
from tmussels.stream.memory import zeros
from tmussels.stream.messages import Array
from tmussels.stream.rows import Batch, Key, Row
from tmussels.stream.screening import EmptyFrame, choose, compact, inspect, sound_trajectories

FEWEST_SAMPLES = 8
TURNED = (
    "the partitions do not share their spokes; a stack of stars with spokes turned between partitions is not supported"
)
_SAME_DIRECTION = 1e-4  # radians


@dataclass
class Block:
    """One frame or volume. A 2D frame has one partition, and EPI's lines count as spokes."""

    batch: Batch
    samples: Array  # [partition, coil, spoke, sample], complex64; averages are merged
    spokes: list[Row]  # one readout of each spoke
    starts: Array  # [spoke], where `samples` begin in that readout
    traj: Array | None  # [spoke, sample, dimension], in the stream's unit
    partitions: Array  # [partition], their counters, rising
    levels: Array  # [partition], their kz in the trajectory's third column, or zeros
    live: Array  # [channel], bool: the channels that are in `samples`
    members: list[tuple[Row, int]]  # each readout that was used, and its spoke
    warnings: list[str]
    conjugated: bool
    noise: Array | None = None  # [coil, coil]

    @property
    def key(self) -> Key:
        return self.spokes[0].key

    @property
    def blank(self) -> bool:
        return not any(coil.any() for partition in self.samples for coil in partition)

    @property
    def centres(self) -> Array:
        """[spoke]: the index in `samples` at which each header puts k = 0."""
        return np.array([row.centre for row in self.spokes]) - self.starts

    @property
    def backwards(self) -> Array:
        """[spoke], bool."""
        return np.array([row.reversed for row in self.spokes])

    def energies(self, partition: int) -> Array:
        """[spoke]."""
        return np.sum([np.square(np.abs(coil), dtype=float).sum(1) for coil in self.samples[partition]], 0)

    @cached_property
    def partition_energies(self) -> Array:
        """[partition], from a few spokes."""
        return np.array([np.square(np.abs(part[:, :16]), dtype=float).sum() for part in self.samples])

    @property
    def central_partition(self) -> int:
        return int(self.partition_energies.argmax()) if len(self.partitions) > 1 else 0


def gather(batch: Batch, conjugate: bool, live: Array | None = None) -> Block:
    """Copy a batch into a block, releasing its readouts on the way.

    `live` [channel] says which channels to keep; by default all that work.
    """
    warnings = list(batch.warnings)
    rows, length = _usable(batch.rows, warnings)
    starts = [_start(row, length) for row in rows]
    partition_of, partitions, levels = _partitions(rows)
    plain = len(partitions) == 1 and len({row.average for row in rows}) == 1
    spoke_of = np.arange(len(rows)) if plain else _match_spokes(rows, partition_of)
    firsts = np.unique(spoke_of, return_index=True)[1]
    if len(partitions) > 1:
        _refuse_unshared_spokes(partition_of, spoke_of)

    in_order = bool((np.diff(partition_of) >= 0).all())
    samples = zeros((len(partitions), rows[0].channels, len(firsts), length), in_order)
    counts = np.zeros((len(partitions), len(firsts)), int)
    for row, start, partition, spoke in zip(rows, starts, partition_of.tolist(), spoke_of.tolist(), strict=True):
        place, data = samples[partition, :, spoke], row.data[:, start : start + length]
        if plain or not counts[partition, spoke]:
            place[...] = data
            counts[partition, spoke] = 1
        else:
            counts[partition, spoke] = _average_into(place, data, counts[partition, spoke])
        if batch.kept_from is None or row.ordinal < batch.kept_from:
            row.release()

    spokes = [rows[first] for first in firsts]
    spoke_starts = np.array(starts)[firsts]
    traj = _trajectories(spokes, spoke_starts, length)
    live, good = inspect(samples, counts > 0, live, warnings)
    if traj is not None:
        good &= sound_trajectories(traj, warnings)
    keep_partitions, keep = choose(samples, good, warnings)
    samples = compact(samples, keep_partitions, live, keep)
    if conjugate:
        np.conjugate(samples, out=samples)
    renumbered = np.cumsum(keep) - 1
    return Block(
        batch,
        samples,
        [row for row, kept in zip(spokes, keep, strict=True) if kept],
        spoke_starts[keep],
        None if traj is None else traj[keep],
        partitions[keep_partitions],
        levels[keep_partitions],
        live,
        [(rows[index], int(renumbered[spoke_of[index]])) for index in np.flatnonzero(keep[spoke_of])],
        warnings,
        conjugate,
    )


def _usable(rows: list[Row], warnings: list[str]) -> tuple[list[Row], int]:
    """The readouts of the prevailing shape, and the number of samples that nearly all of them have."""
    shapes = [(row.channels, 0 if row.traj is None else min(row.traj.shape[1], 3)) for row in rows]
    shape = Counter(shapes).most_common(1)[0][0]
    alike = [row for row, own in zip(rows, shapes, strict=True) if own == shape and row.kept >= FEWEST_SAMPLES]
    if not alike or not shape[0]:
        raise EmptyFrame(f"its readouts have no channel, or under {FEWEST_SAMPLES} samples once the discards are gone")
    lengths = sorted(row.kept for row in alike)
    length = next(length for length in lengths if length >= 0.9 * lengths[len(lengths) // 2])
    usable = [row for row in alike if row.kept >= length]
    if len(usable) < len(rows):
        warnings.append(
            f"{len(rows) - len(usable)} readouts were left out, because their channels, samples or "
            "trajectory columns differ from the rest of the frame"
        )
    return usable, length


def _start(row: Row, length: int) -> int:
    """Where to take `length` samples: around the centre, if the readout has more."""
    if row.kept == length:
        return row.first
    centre = row.centre
    if row.traj is not None and row.traj.any():
        centre = row.first + int(np.argmin(np.abs(row.traj[row.first : row.first + row.kept, :2]).sum(1)))
    return min(max(centre - length // 2, row.first), row.first + row.kept - length)


def _partitions(rows: list[Row]) -> tuple[Array, Array, Array]:
    """Each row's partition [row], and the partitions' counters and kz levels [partition]."""
    counters, levels = np.array([row.partition for row in rows]), np.array([row.level for row in rows])
    if not np.ptp(counters) and np.isfinite(levels).all() and np.ptp(levels):
        distinct = np.unique(levels)
        steps = (levels - distinct[0]) / np.diff(distinct).min()
        if np.abs(steps - steps.round()).max() > 0.05 or steps.max() > 65535:
            raise InputError("the trajectory's third column changes from spoke to spoke, but not in even steps of kz")
        counters = steps.round().astype(int)
    partitions, firsts, partition_of = np.unique(counters, return_index=True, return_inverse=True)
    return partition_of, partitions, levels[firsts]


def _match_spokes(rows: list[Row], partition_of: Array) -> Array:
    """[row]: the spoke that each is a partition or an average of. Spokes are numbered as they first arrive."""
    names = np.array([2 * row.line + row.reversed for row in rows])
    if rows[0].traj is not None and rows[0].traj.shape[1] > 1 and rows[0].traj.any():
        ends = np.array([row.traj[[row.first, row.first + row.kept - 1], :2] for row in rows if row.traj is not None])
        with np.errstate(invalid="ignore"):
            travel = np.nan_to_num(ends[:, 1].astype(float) - ends[:, 0])
        if np.abs(travel[:, 1]).max() > 1e-3 * np.abs(travel[:, 0]).max():  # not the parallel lines of EPI
            angles = (np.arctan2(travel[:, 1], travel[:, 0]) + 1) % (2 * np.pi)  # no usual angle lies on this seam
            order = np.argsort(angles)
            names[order] = np.cumsum(np.diff(angles[order], prepend=0) > _SAME_DIRECTION)
    seen: Counter[tuple[int, int, int]] = Counter()
    spokes: dict[tuple[int, int], int] = {}
    spoke_of = []
    for row, name, partition in zip(rows, names.tolist(), partition_of.tolist(), strict=True):
        seen[name, partition, row.average] += 1
        spoke_of.append(spokes.setdefault((name, seen[name, partition, row.average]), len(spokes)))
    return np.array(spoke_of)


def _refuse_unshared_spokes(partition_of: Array, spoke_of: Array) -> None:
    """Before the volume's memory is taken: spokes that differ between partitions would multiply it."""
    spokes = spoke_of.max() + 1
    per_partition = np.bincount(np.unique(partition_of * spokes + spoke_of) // spokes)
    if per_partition.max() < 0.8 * spokes or per_partition.mean() < 0.4 * spokes:
        raise InputError(TURNED)


def _average_into(place: Array, data: Array, count: int) -> int:
    """Update a running mean of `count` readouts, unless one side has fewer finite channels. Returns the new count."""
    old, new = np.isfinite(place).all(1).sum(), np.isfinite(data).all(1).sum()
    if new < old:
        return count
    with np.errstate(all="ignore"):
        place[...] = data if new > old else place + (data - place) / (count + 1)
    return 1 if new > old else count + 1


def _trajectories(spokes: list[Row], starts: Array, length: int) -> Array | None:
    parts = [
        row.traj[start : start + length, :3] for row, start in zip(spokes, starts, strict=True) if row.traj is not None
    ]
    if not parts:
        return None
    traj = np.stack(parts)
    return traj if traj[..., :2].any() else None  # converters allocate a trajectory and leave it empty
