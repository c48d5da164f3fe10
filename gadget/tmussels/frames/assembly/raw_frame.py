"""A frame's readouts as one array, without the samples, readouts and channels that cannot be used."""

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from tmussels.frames.assembly.held import HeldFrame, HeldReadout, Key
from tmussels.frames.assembly.memory import zeros
from tmussels.frames.assembly.sorting import find_partitions, in_order_of_arrival, match_spokes, share_spokes
from tmussels.frames.screening.damage import EmptyFrame, choose, compact, inspect, sound_trajectories
from tmussels.mrd.messages import Array

FEWEST_SAMPLES = 8


@dataclass
class RawFrame:
    """One frame or volume. A 2D frame has one partition, and EPI's lines count as spokes."""

    held: HeldFrame
    samples: Array  # [partition, coil, spoke, sample], complex64; averages are merged
    spokes: list[HeldReadout]  # one readout of each spoke
    starts: Array  # [spoke], where `samples` begin in that readout
    traj: Array | None  # [spoke, sample, dimension], in the stream's unit
    partitions: Array  # [partition], their counters, rising
    levels: Array  # [partition], their kz in the trajectory's third column, or zeros
    live: Array  # [channel], bool: the channels that are in `samples`
    members: list[tuple[HeldReadout, int]]  # each readout that was used, and its spoke
    warnings: list[str]
    conjugated: bool
    turned: Array | None = None  # [partition, spoke, sample, dimension], if they differ; `traj` is then the first
    noise: Array | None = None  # [coil, coil]
    holds_lines: bool = False  # it is EPI
    is_reference: bool = False  # calibration lines or navigators, which keep their frame's channels
    factors: dict[int, complex] = field(default_factory=dict)  # by readout's number: what mended its data as they came

    @property
    def key(self) -> Key:
        return self.spokes[0].key

    @property
    def blank(self) -> bool:
        return not any(coil.any() for partition in self.samples for coil in partition)

    @property
    def centres(self) -> Array:
        """[spoke]: the index in `samples` at which each header puts k = 0."""
        return np.array([readout.centre for readout in self.spokes]) - self.starts

    @property
    def backwards(self) -> Array:
        """[spoke], bool."""
        return np.array([readout.reversed for readout in self.spokes])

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

    def cut(self, leading: Array, count: int) -> None:
        """Drop `count` samples of each spoke, `leading` [spoke] of them at its start, within the same memory."""
        shape = (*self.samples.shape[:-1], self.samples.shape[-1] - count)
        front = self.samples.reshape(-1)[: np.prod(shape)].reshape(shape)
        for index in np.ndindex(shape[:2]):
            front[index] = _windows(self.samples[index], leading, shape[-1])
        self.samples, self.starts = front, self.starts + leading
        if self.turned is not None:
            self.turned = np.array([_windows(traj, leading, shape[-1]) for traj in self.turned])
        if self.traj is not None:
            self.traj = np.ascontiguousarray(_windows(self.traj, leading, shape[-1]))

    def keep_coils(self, coils: Array) -> None:
        """`coils` is [coil], bool."""
        self.samples = compact(self.samples, np.ones(len(self.samples), bool), coils, np.ones(len(self.spokes), bool))
        self.live = np.isin(np.arange(len(self.live)), np.flatnonzero(self.live)[coils])
        if self.noise is not None:
            self.noise = self.noise[np.ix_(coils, coils)]

    def turn(self, factors: Array) -> None:
        """Multiply the samples by factors [partition, spoke]."""
        self.samples *= factors.astype(np.complex64)[:, None, :, None]
        rows = {counter: row for row, counter in enumerate(self.partitions.tolist())}
        own = factors.conj() if self.conjugated else factors
        self.factors = {part.number: complex(own[rows.get(part.partition, 0), spoke]) for part, spoke in self.members}


def _windows(values: Array, firsts: Array, length: int) -> Array:
    """`length` samples of values [spoke, sample, ...], from firsts [spoke] on."""
    if not np.ptp(firsts):
        return values[:, firsts[0] : firsts[0] + length]
    return np.stack([row[first : first + length] for row, first in zip(values, firsts, strict=True)])


def gather(held: HeldFrame, conjugate: bool, live: Array | None = None) -> RawFrame:
    """Copy a frame's readouts into one array, releasing them on the way.

    `live` [channel] says which channels to keep; by default all that work.
    """
    warnings = [*held.warnings, *{readout.warning for readout in held.readouts if readout.warning}]
    readouts, length = _usable(held.readouts, warnings)
    starts = [_start(readout, length) for readout in readouts]
    partition_of, partitions, levels = find_partitions(readouts)
    plain = len(partitions) == 1 and len({readout.average for readout in readouts}) == 1
    spoke_of = np.arange(len(readouts)) if plain else match_spokes(readouts, partition_of)
    is_turned = len(partitions) > 1 and not share_spokes(partition_of, spoke_of)
    if is_turned:
        spoke_of = in_order_of_arrival(readouts, partition_of)
    firsts = np.unique(spoke_of, return_index=True)[1]

    in_order = bool((np.diff(partition_of) >= 0).all())
    samples = zeros((len(partitions), readouts[0].channels, len(firsts), length), in_order)
    counts = np.zeros((len(partitions), len(firsts)), int)
    for readout, start, partition, spoke in zip(
        readouts, starts, partition_of.tolist(), spoke_of.tolist(), strict=True
    ):
        place, data = samples[partition, :, spoke], readout.data[:, start : start + length]
        if plain or not counts[partition, spoke]:
            place[...] = data
            counts[partition, spoke] = 1
        else:
            counts[partition, spoke] = _average_into(place, data, counts[partition, spoke])
        if held.kept_from is None or readout.ordinal < held.kept_from:
            readout.release()

    spokes = [readouts[first] for first in firsts]
    spoke_starts = np.array(starts)[firsts]
    traj = _trajectories(spokes, spoke_starts, length)
    live, good = inspect(samples, counts > 0, live, warnings)
    turned = None
    if is_turned and traj is not None:
        turned = np.tile(traj, (len(partitions), 1, 1, 1))
        turned[partition_of, spoke_of] = _trajectories(readouts, np.array(starts), length)
        good &= sound_trajectories(turned.reshape(-1, *traj.shape[1:]), warnings).reshape(good.shape)
        turned, traj = np.where(good[..., None, None], turned, np.nan_to_num(traj)), turned[0]
    elif traj is not None:
        good &= sound_trajectories(traj, warnings)
    keep_partitions, keep = choose(samples, good, warnings)
    samples = compact(samples, keep_partitions, live, keep)
    if conjugate:
        np.conjugate(samples, out=samples)
    renumbered = np.cumsum(keep) - 1
    return RawFrame(
        held,
        samples,
        [readout for readout, kept in zip(spokes, keep, strict=True) if kept],
        spoke_starts[keep],
        traj if traj is None or keep.all() else traj[keep],
        partitions[keep_partitions],
        levels[keep_partitions],
        live,
        [(readouts[index], int(renumbered[spoke_of[index]])) for index in np.flatnonzero(keep[spoke_of])],
        warnings,
        conjugate,
        None if turned is None else turned[keep_partitions][:, keep],
    )


def repeats(readouts: list[HeldReadout]) -> list[tuple[HeldReadout, HeldReadout]]:
    """Each readout that `gather` would average into an earlier one of its size, after that one."""
    readouts, _ = _usable(readouts, [])
    partition_of = find_partitions(readouts)[0]
    firsts: dict[tuple[int, int], HeldReadout] = {}
    places = zip(partition_of.tolist(), match_spokes(readouts, partition_of).tolist(), strict=True)
    pairs = [(firsts.setdefault(place, readout), readout) for place, readout in zip(places, readouts, strict=True)]
    return [(first, later) for first, later in pairs if first is not later and first.kept == later.kept]


def _usable(readouts: list[HeldReadout], warnings: list[str]) -> tuple[list[HeldReadout], int]:
    """The readouts of the prevailing shape, and the number of samples that nearly all of them have."""
    shapes = [(readout.channels, 0 if readout.traj is None else min(readout.traj.shape[1], 3)) for readout in readouts]
    shape = Counter(shapes).most_common(1)[0][0]
    alike = [
        readout
        for readout, own in zip(readouts, shapes, strict=True)
        if own == shape and readout.kept >= FEWEST_SAMPLES
    ]
    if not alike or not shape[0]:
        raise EmptyFrame(f"its readouts have no channel, or under {FEWEST_SAMPLES} samples once the discards are gone")
    lengths = sorted(readout.kept for readout in alike)
    length = next(length for length in lengths if length >= 0.9 * lengths[len(lengths) // 2])
    usable = [readout for readout in alike if readout.kept >= length]
    if len(usable) < len(readouts):
        warnings.append(
            f"{len(readouts) - len(usable)} readouts were left out, because their channels, samples or "
            "trajectory columns differ from the rest of the frame"
        )
    return usable, length


def _start(readout: HeldReadout, length: int) -> int:
    """Where to take `length` samples: around the centre, if the readout has more."""
    if readout.kept == length:
        return readout.first
    centre = readout.centre
    if readout.traj is not None and readout.traj.any():
        centre = readout.first + int(
            np.argmin(np.abs(readout.traj[readout.first : readout.first + readout.kept, :2]).sum(1))
        )
    return min(max(centre - length // 2, readout.first), readout.first + readout.kept - length)


def _average_into(place: Array, data: Array, count: int) -> int:
    """Update a running mean of `count` readouts, unless one side has fewer finite channels. Returns the new count."""
    old, new = np.isfinite(place).all(1).sum(), np.isfinite(data).all(1).sum()
    if new < old:
        return count
    with np.errstate(all="ignore"):
        place[...] = data if new > old else place + (data - place) / (count + 1)
    return 1 if new > old else count + 1


def _trajectories(spokes: list[HeldReadout], starts: Array, length: int) -> Array | None:
    parts = [
        readout.traj[start : start + length, :3]
        for readout, start in zip(spokes, starts, strict=True)
        if readout.traj is not None
    ]
    if not parts:
        return None
    traj = np.stack(parts)
    return traj if traj[..., :2].any() else None  # converters allocate a trajectory and leave it empty
