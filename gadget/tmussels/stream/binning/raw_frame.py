"""A frame's readouts as one array, without the samples, readouts and channels that cannot be used."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from tmussels.mrd.messages import Array
from tmussels.stream.binning.held import HeldFrame, HeldReadout, Key
from tmussels.stream.binning.lengths import common_length, window_start
from tmussels.stream.binning.memory import zeros
from tmussels.stream.binning.selection import Selection, select
from tmussels.stream.binning.sorting import Places, sort_readouts
from tmussels.stream.preprocess.damage import choose, compact, inspect, sound_trajectories
from tmussels.stream.trajectory.third_column import Third

_SOME_SPOKES = 16  # that show how bright a partition is


@dataclass
class RawFrame:
    """One frame or volume. A 2D frame has one partition, and EPI's lines count as spokes."""

    held: HeldFrame
    samples: Array  # [partition, coil, spoke, sample], complex64; averages are merged
    spokes: list[HeldReadout]  # one readout of each spoke
    starts: Array  # [spoke], where `samples` begin in that readout
    traj: Array | None  # [spoke, sample, axis], in the stream's unit; a third axis is a volume's kz
    partitions: Array  # [partition], their counters, rising
    levels: Array  # [partition], their kz in the trajectory's third column, or zeros
    live: Array  # [channel], bool: the channels that are in `samples`
    members: list[tuple[HeldReadout, int]]  # each readout that was used, and its spoke
    warnings: list[str]
    conjugated: bool
    turned: Array | None = None  # [partition, spoke, sample, axis], if they differ; `traj` is then the first
    third: Third = Third.ABSENT  # what the trajectory's third column is
    points: list[HeldReadout] = field(default_factory=list)  # readouts that stay at one place in k-space
    is_lengthened: bool = False  # some readouts repeat a sample at one end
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
        return np.array([np.square(np.abs(part[:, :_SOME_SPOKES]), dtype=float).sum() for part in self.samples])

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
        self.factors = {
            source.number: complex(own[rows.get(member.partition, 0), spoke])
            for member, spoke in self.members
            for source in member.sources()
        }


def _windows(values: Array, firsts: Array, length: int) -> Array:
    """`length` samples of values [spoke, sample, ...], from firsts [spoke] on."""
    if not np.ptp(firsts):
        return values[:, firsts[0] : firsts[0] + length]
    return np.stack([row[first : first + length] for row, first in zip(values, firsts, strict=True)])


def gather(held: HeldFrame, conjugate: bool, live: Array | None = None) -> RawFrame:
    """Copy a frame's readouts into one array, releasing them on the way.

    `live` [channel] says which channels to keep; by default all that work.
    """
    warnings = [*held.warnings, *dict.fromkeys(text for readout in held.readouts for text in readout.warnings)]
    chosen, length = _chosen(held, warnings)
    readouts, places = chosen.readouts, sort_readouts(chosen)
    starts = np.array([window_start(readout, length) for readout in readouts])
    samples, present = _samples(held, chosen, places, starts, length)
    firsts = np.unique(places.spoke_of, return_index=True)[1]
    spokes, traj, turned = [readouts[first] for first in firsts], None, None
    if places.turned:
        turned = np.zeros((*present.shape, length, 2), np.float32)
        turned[places.partition_of, places.spoke_of] = _trajectories(readouts, starts, length, 2)
        _repeat_readouts(samples, turned, present)
    live, good = inspect(samples, present, live, warnings)
    if turned is not None:
        sound = sound_trajectories(turned.reshape(-1, length, 2), warnings).reshape(good.shape)
        turned[~sound] = np.nan_to_num(turned[np.unravel_index(sound.argmax(), sound.shape)], posinf=0, neginf=0)
        good &= sound
    elif chosen.marks is not None:
        traj = _trajectories(spokes, starts[firsts], length, chosen.third.axes)
        good &= sound_trajectories(traj, warnings)
    keep_partitions, keep = choose(samples, good, warnings)
    samples = compact(samples, keep_partitions, live, keep)
    if conjugate:
        np.conjugate(samples, out=samples)
    if turned is not None:
        turned = turned[keep_partitions][:, keep]
        traj, turned = turned[0], turned if len(turned) > 1 else None
    elif traj is not None and not keep.all():
        traj = traj[keep]
    renumbered = np.where(keep, np.cumsum(keep) - 1, -1)[places.spoke_of].tolist()
    members = [*zip(readouts, renumbered, strict=True), *((one, renumbered[twin]) for one, twin in chosen.navigators)]
    return RawFrame(
        held,
        samples,
        [readout for readout, kept in zip(spokes, keep, strict=True) if kept],
        starts[firsts][keep],
        traj,
        places.partitions[keep_partitions],
        places.levels[keep_partitions],
        live,
        [member for member in members if member[1] >= 0],
        warnings,
        conjugate,
        turned,
        chosen.third,
        chosen.points,
        chosen.is_lengthened,
    )


def repeats(readouts: list[HeldReadout]) -> list[tuple[HeldReadout, HeldReadout]]:
    """Each readout that `gather` would average into an earlier one of its size, after that one."""
    chosen = select(readouts, set(), [])
    places, firsts = sort_readouts(chosen), dict[tuple[int, int], HeldReadout]()
    each = zip(places.partition_of.tolist(), places.spoke_of.tolist(), chosen.readouts, strict=True)
    pairs = [(firsts.setdefault((partition, spoke), readout), readout) for partition, spoke, readout in each]
    return [(first, later) for first, later in pairs if first is not later and first.kept == later.kept]


def _chosen(held: HeldFrame, warnings: list[str]) -> tuple[Selection, int]:
    """The readouts that make the image, and the samples to take of each."""
    chosen, cuts = select(held.readouts, held.plain, warnings), dict[str, int]()
    for readout in chosen.readouts:
        for reason, count in readout.cuts.items():
            cuts[reason] = max(cuts.get(reason, 0), count)
    warnings += [f"up to {count} samples of a readout were left out, {reason}" for reason, count in cuts.items()]
    return common_length(chosen, warnings)


def _samples(held: HeldFrame, chosen: Selection, places: Places, starts: Array, length: int) -> tuple[Array, Array]:
    """Samples [partition, coil, spoke, sample], and which readouts [partition, spoke] are there."""
    readouts, shape = chosen.readouts, (len(places.partitions), int(places.spoke_of.max()) + 1)
    in_order = bool((np.diff(places.partition_of) >= 0).all())
    samples, counts = zeros((shape[0], readouts[0].channels, shape[1], length), in_order), np.zeros(shape, int)
    each = zip(readouts, starts.tolist(), places.partition_of.tolist(), places.spoke_of.tolist(), strict=True)
    for readout, start, partition, spoke in each:
        place, data = samples[partition, :, spoke], readout.data[:, start : start + length]
        if count := counts[partition, spoke]:
            counts[partition, spoke] = _average_into(place, data, count)
        else:
            place[...], counts[partition, spoke] = data, 1
        if held.kept_from is None or readout.ordinal < held.kept_from:
            readout.release()
    return samples, counts > 0


def _repeat_readouts(samples: Array, turned: Array, present: Array) -> None:
    """Fill up the partitions that have fewer readouts with their own again, which density weights make up for."""
    for partition, there in enumerate(present):
        holes = np.flatnonzero(~there)
        own = np.resize(np.flatnonzero(there), len(holes))
        samples[partition][:, holes], turned[partition, holes] = samples[partition][:, own], turned[partition, own]
        there[holes] = True


def _average_into(place: Array, data: Array, count: int) -> int:
    """Update a running mean of `count` readouts, unless one side has fewer finite channels. Returns the new count."""
    old, new = np.isfinite(place).all(1).sum(), np.isfinite(data).all(1).sum()
    if new < old:
        return count
    with np.errstate(all="ignore"):
        place[...] = data if new > old else place + (data - place) / (count + 1)
    return 1 if new > old else count + 1


def _trajectories(readouts: list[HeldReadout], starts: Array, length: int, axes: int) -> Array:
    """[readout, sample, axis]."""
    each = zip(readouts, starts.tolist(), strict=True)
    return np.array([one.traj[start : start + length, :axes] for one, start in each if one.traj is not None])
