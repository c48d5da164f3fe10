"""Copies a frame's readouts into one array, without the samples, readouts and channels that cannot be used."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from tmussels.mrd.messages import Array
from tmussels.stream.binning.held import HeldFrame, HeldReadout, Key
from tmussels.stream.binning.memory import zeros
from tmussels.stream.binning.selection import Selection, common_length, select, window_start
from tmussels.stream.binning.sorting import ReadoutIndices, sort_readouts
from tmussels.stream.preprocess.damage import choose_usable, compact, find_good_data, find_good_trajectories
from tmussels.stream.trajectory.third_column import ThirdColumn

_N_ENERGY_SPOKES = 16  # spokes that show how bright a partition is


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
    members: list[tuple[HeldReadout, int]]  # each readout that was used, and the index of its spoke
    warnings: list[str]
    conjugated: bool
    # [partition, spoke, sample, axis], if each partition has its own trajectory. `traj` is then the first partition's.
    turned: Array | None = None
    third: ThirdColumn = ThirdColumn.ABSENT  # what the trajectory's third column is
    points: list[HeldReadout] = field(default_factory=list)  # readouts that stay at one place in k-space
    is_lengthened: bool = False  # some readouts repeat a sample at one end
    noise: Array | None = None  # [coil, coil]
    holds_lines: bool = False  # whether the frame is EPI
    is_reference: bool = False  # calibration lines or navigators, which keep their frame's channels
    # By readout number, the factor that applies `apply_phase` to the data as they arrived.
    factors: dict[int, complex] = field(default_factory=dict)

    @property
    def key(self) -> Key:
        return self.spokes[0].key

    @property
    def blank(self) -> bool:
        return not any(coil.any() for partition in self.samples for coil in partition)

    @property
    def centres(self) -> Array:
        """The index [spoke] in `samples` at which each readout's header puts k = 0."""
        return np.array([readout.centre for readout in self.spokes]) - self.starts

    @property
    def backwards(self) -> Array:
        """Whether each spoke [spoke] is flagged as reversed."""
        return np.array([readout.reversed for readout in self.spokes])

    def energies(self, partition: int) -> Array:
        """Return each spoke's sum of squares [spoke] over coils and samples, in one partition."""
        return np.sum([np.square(np.abs(coil), dtype=float).sum(1) for coil in self.samples[partition]], 0)

    @cached_property
    def partition_energies(self) -> Array:
        """Each partition's sum of squares [partition] over its first few spokes."""
        return np.array([np.square(np.abs(part[:, :_N_ENERGY_SPOKES]), dtype=float).sum() for part in self.samples])

    @property
    def central_partition(self) -> int:
        """The index of the brightest partition, which is taken for kz = 0."""
        return int(self.partition_energies.argmax()) if len(self.partitions) > 1 else 0

    def cut(self, leading: Array, count: int) -> None:
        """Drop `count` samples of each spoke, `leading` [spoke] of them at its start, within the same memory."""
        length = self.samples.shape[-1] - count
        shape = (*self.samples.shape[:-1], length)
        shortened = self.samples.reshape(-1)[: np.prod(shape)].reshape(shape)
        for partition, coil in np.ndindex(shape[:2]):
            shortened[partition, coil] = _windows(self.samples[partition, coil], leading, length)
        self.samples = shortened
        self.starts = self.starts + leading
        if self.turned is not None:
            self.turned = np.array([_windows(traj, leading, length) for traj in self.turned])
        if self.traj is not None:
            self.traj = np.ascontiguousarray(_windows(self.traj, leading, length))

    def keep_coils(self, coils: Array) -> None:
        """Keep only the coils where `coils` [coil] is true."""
        all_partitions = np.ones(len(self.samples), bool)
        all_spokes = np.ones(len(self.spokes), bool)
        self.samples = compact(self.samples, all_partitions, coils, all_spokes)
        kept_channels = np.flatnonzero(self.live)[coils]
        self.live = np.isin(np.arange(len(self.live)), kept_channels)
        if self.noise is not None:
            self.noise = self.noise[np.ix_(coils, coils)]

    def apply_phase(self, factors: Array) -> None:
        """Multiply the samples by unit factors [partition, spoke], and record each incoming readout's factor."""
        self.samples *= factors.astype(np.complex64)[:, None, :, None]
        row_of = {counter: row for row, counter in enumerate(self.partitions.tolist())}
        incoming_factors = factors.conj() if self.conjugated else factors
        earlier = self.factors
        self.factors = {}
        for member, spoke in self.members:
            factor = complex(incoming_factors[row_of.get(member.partition, 0), spoke])
            for source in member.sources():
                self.factors[source.number] = factor * earlier.get(source.number, 1)


def _windows(values: Array, firsts: Array, length: int) -> Array:
    """Return `length` samples of each spoke in values [spoke, sample, ...], from the indices firsts [spoke] on."""
    if not np.ptp(firsts):
        return values[:, firsts[0] : firsts[0] + length]
    return np.stack([row[first : first + length] for row, first in zip(values, firsts, strict=True)])


def gather(held: HeldFrame, conjugate: bool, live: Array | None = None) -> RawFrame:
    """Copy a frame's readouts into one array, and release the readouts on the way.

    `live` [channel] says which channels to keep. By default, all working channels are kept.
    """
    readout_warnings = dict.fromkeys(text for readout in held.readouts for text in readout.warnings)
    warnings = [*held.warnings, *readout_warnings]
    selection = select(held.readouts, held.untrimmed_lengths, warnings)
    warnings += _trimming_warnings(selection.readouts)
    selection, length = common_length(selection, warnings)

    readouts = selection.readouts
    indices = sort_readouts(selection)
    starts = np.array([window_start(readout, length) for readout in readouts])
    samples, present = _copy_samples(held, readouts, indices, starts, length)
    _, first_of_spoke = np.unique(indices.spoke_of, return_index=True)
    spokes = [readouts[first] for first in first_of_spoke]
    spoke_starts = starts[first_of_spoke]

    traj = None
    turned = None
    if indices.is_rotated:
        turned = np.zeros((*present.shape, length, 2), np.float32)
        turned[indices.partition_of, indices.spoke_of] = _trajectories(readouts, starts, length, 2)
        _fill_short_partitions(samples, turned, present)
    live, good = find_good_data(samples, present, live, warnings)
    if turned is not None:
        good &= _replace_bad_trajectories(turned, warnings)
    elif selection.marks is not None:
        traj = _trajectories(spokes, spoke_starts, length, selection.third.axes)
        good &= find_good_trajectories(traj, warnings)

    kept_partitions, kept_spokes = choose_usable(samples, good, warnings)
    samples = compact(samples, kept_partitions, live, kept_spokes)
    if conjugate:
        np.conjugate(samples, out=samples)
    if turned is not None:
        turned = turned[kept_partitions][:, kept_spokes]
        traj = turned[0]
        if len(turned) == 1:
            turned = None
    elif traj is not None and not kept_spokes.all():
        traj = traj[kept_spokes]
    return RawFrame(
        held=held,
        samples=samples,
        spokes=[readout for readout, is_kept in zip(spokes, kept_spokes, strict=True) if is_kept],
        starts=spoke_starts[kept_spokes],
        traj=traj,
        partitions=indices.partitions[kept_partitions],
        levels=indices.levels[kept_partitions],
        live=live,
        members=_members(selection, indices.spoke_of, kept_spokes),
        warnings=warnings,
        conjugated=conjugate,
        turned=turned,
        third=selection.third,
        points=selection.points,
        is_lengthened=selection.is_lengthened,
    )


def repeated_pairs(readouts: list[HeldReadout]) -> list[tuple[HeldReadout, HeldReadout]]:
    """Return the pairs (first, later) of readouts of equal length that `gather` would average."""
    selection = select(readouts, set(), [])
    indices = sort_readouts(selection)
    positions = zip(indices.partition_of.tolist(), indices.spoke_of.tolist(), strict=True)
    first_at: dict[tuple[int, int], HeldReadout] = {}
    pairs = []
    for position, readout in zip(positions, selection.readouts, strict=True):
        first = first_at.setdefault(position, readout)
        if first is not readout and first.kept == readout.kept:
            pairs.append((first, readout))
    return pairs


def _trimming_warnings(readouts: list[HeldReadout]) -> list[str]:
    longest_cuts: dict[str, int] = {}
    for readout in readouts:
        for reason, count in readout.cuts.items():
            longest_cuts[reason] = max(longest_cuts.get(reason, 0), count)
    return [f"up to {count} samples of a readout were left out, {reason}" for reason, count in longest_cuts.items()]


def _members(selection: Selection, spoke_of: Array, kept_spokes: Array) -> list[tuple[HeldReadout, int]]:
    """Pair each readout and navigator with the index of its spoke among the kept spokes."""
    new_index = np.where(kept_spokes, np.cumsum(kept_spokes) - 1, -1)
    new_spoke_of = new_index[spoke_of].tolist()
    members = list(zip(selection.readouts, new_spoke_of, strict=True))
    members += [(navigator, new_spoke_of[original]) for navigator, original in selection.navigators]
    return [member for member in members if member[1] >= 0]


def _replace_bad_trajectories(turned: Array, warnings: list[str]) -> Array:
    """Overwrite the bad trajectories in [partition, spoke, sample, 2], and return the good ones [partition, spoke]."""
    good = find_good_trajectories(turned.reshape(-1, *turned.shape[2:]), warnings).reshape(turned.shape[:2])
    first_good = np.unravel_index(good.argmax(), good.shape)
    turned[~good] = np.nan_to_num(turned[first_good], posinf=0, neginf=0)
    return good


def _copy_samples(
    held: HeldFrame, readouts: list[HeldReadout], indices: ReadoutIndices, starts: Array, length: int
) -> tuple[Array, Array]:
    """Return the averaged samples [partition, coil, spoke, sample], and which readouts [partition, spoke] exist."""
    n_partitions = len(indices.partitions)
    n_spokes = int(indices.spoke_of.max()) + 1
    in_order = bool((np.diff(indices.partition_of) >= 0).all())
    samples = zeros((n_partitions, readouts[0].channels, n_spokes, length), in_order)
    n_averaged = np.zeros((n_partitions, n_spokes), int)
    rows = zip(readouts, starts.tolist(), indices.partition_of.tolist(), indices.spoke_of.tolist(), strict=True)
    for readout, start, partition, spoke in rows:
        target = samples[partition, :, spoke]
        data = readout.data[:, start : start + length]
        count = n_averaged[partition, spoke]
        if count:
            n_averaged[partition, spoke] = _average_into(target, data, count)
        else:
            target[...] = data
            n_averaged[partition, spoke] = 1
        if held.kept_from is None or readout.ordinal < held.kept_from:
            readout.release()
    return samples, n_averaged > 0


def _fill_short_partitions(samples: Array, turned: Array, present: Array) -> None:
    """Fill partitions that have fewer readouts by repeating their own. Density compensation makes up for repeats."""
    for partition, is_present in enumerate(present):
        holes = np.flatnonzero(~is_present)
        repeated = np.resize(np.flatnonzero(is_present), len(holes))
        samples[partition][:, holes] = samples[partition][:, repeated]
        turned[partition, holes] = turned[partition, repeated]
        is_present[holes] = True


def _average_into(mean: Array, data: Array, count: int) -> int:
    """Add a readout to the running mean [coil, sample] of `count` readouts, and return the new count.

    If the mean and the readout differ in their number of finite channels, only the better of the two is kept.
    """
    n_finite_mean = np.isfinite(mean).all(1).sum()
    n_finite_data = np.isfinite(data).all(1).sum()
    if n_finite_data < n_finite_mean:
        return count
    with np.errstate(all="ignore"):
        if n_finite_data > n_finite_mean:
            mean[...] = data
            return 1
        mean[...] = mean + (data - mean) / (count + 1)
    return count + 1


def _trajectories(readouts: list[HeldReadout], starts: Array, length: int, axes: int) -> Array:
    """Return the trajectories [readout, sample, axis] of `length` samples from starts [readout] on."""
    each = zip(readouts, starts.tolist(), strict=True)
    return np.array([one.traj[start : start + length, :axes] for one, start in each if one.traj is not None])
