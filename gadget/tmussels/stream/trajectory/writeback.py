"""Convert a frame's correction back to the readouts as the stream held them, in the stream's own unit."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tmussels.engine.results import ReadoutCorrection
from tmussels.mrd.messages import Array
from tmussels.stream.binning.held import HeldReadout
from tmussels.stream.binning.trimming import FILLER

# For each readout: its number, its trajectory [sample, dimension], and the factor [1 or sample] for its data.
# See `Reconstruction.trajectories`.
CorrectedReadouts = Iterator[tuple[int, Array, Array]]


@dataclass(frozen=True)
class NominalTrajectory:
    """A frame's trajectory before correction, and the conversions that were made to read the frame."""

    members: list[tuple[HeldReadout, int]]  # each readout and its spoke
    starts: Array  # [spoke], the sample of the readout at which k begins
    k: Array  # [[partition,] spoke, sample, axis], cycles per field of view
    scale: Array  # [axis], cycles per field of view in one of the stream's units
    signs: Array  # [spoke], which the data were multiplied by
    conjugated: bool  # whether the data were conjugated
    partitions: Array  # [partition], the partition counters
    fov_shift: Array | None  # [axis], in fields of view: how far the reader moved the image


def write_back(nominal: NominalTrajectory, corrected: ReadoutCorrection) -> CorrectedReadouts:
    """Yield the correction of each readout that arrived, as it was before any joining or trimming."""
    n_samples, n_axes = nominal.k.shape[-2:]
    partition_index = {counter: index for index, counter in enumerate(nominal.partitions.tolist())}
    factors = corrected.factors.conj() if nominal.conjugated else corrected.factors
    for readout, spoke in nominal.members:
        index: tuple[int, ...] = (spoke,)
        if nominal.k.ndim == 4:
            if readout.partition not in partition_index:
                continue
            index = (partition_index[readout.partition], spoke)
        samples = np.arange(readout.length) - nominal.starts[spoke]
        traj = _stream_trajectory(readout, nominal.k[index], nominal.scale, samples)

        # Samples that the frame left out take the correction of the nearest sample that it used.
        nearest = samples.clip(0, n_samples - 1)
        k_error = corrected.k[index] - nominal.k[index]
        traj[:, :n_axes] += k_error[nearest] / nominal.scale
        factor = factors[index] * nominal.signs[spoke]
        if len(factor) > 1:
            factor = factor[nearest]
        factor = factor.astype(np.complex64)
        if nominal.fov_shift is not None:
            factor = factor * _shift_phase(readout, nominal.scale * nominal.fov_shift, nominal.conjugated)
        yield from _split_into_parts(readout, traj, factor)


def _stream_trajectory(readout: HeldReadout, k: Array, scale: Array, samples: Array) -> Array:
    """Copy the readout's trajectory. If it has none, extend the straight spoke k [sample, axis] to `samples`."""
    n_samples, n_axes = k.shape
    if readout.traj is not None and readout.traj[:, :n_axes].any():
        return readout.traj.copy()
    first, last = k[[0, -1]] / scale
    return (first + samples[:, None] * (last - first) / (n_samples - 1)).astype(np.float32)


def _shift_phase(readout: HeldReadout, shift: Array, conjugated: bool) -> Array:
    """Return exp(2 pi i k . shift) [sample], for a shift [axis] in cycles per unit of the stream's trajectory."""
    assert readout.traj is not None
    k = np.nan_to_num(readout.traj[:, : len(shift)], posinf=0, neginf=0)
    sign = -1 if conjugated else 1
    return np.exp(sign * 2j * np.pi * (k @ shift)).astype(np.complex64)


def _split_into_parts(readout: HeldReadout, traj: Array, factor: Array) -> CorrectedReadouts:
    """Share a joined readout's corrected trajectory and factor among its parts. Zero padding stays zero."""
    if FILLER in readout.cuts and readout.traj is not None:
        is_padding = np.count_nonzero(np.nan_to_num(readout.traj[:, :2]), axis=1) == 0
        is_padding[readout.first : readout.first + readout.kept] = False
        traj = np.where(is_padding[:, None], readout.traj, traj)
    if not readout.parts:
        yield readout.number, np.roll(traj, 1, 1) if readout.came_with_k0 else traj, factor
    for part, offset in readout.parts:
        assert readout.traj is not None and part.traj is not None
        samples = (np.arange(part.length) + offset).clip(0, readout.length - 1)
        part_factor = factor[samples] if len(factor) > 1 else factor
        with np.errstate(all="ignore"):  # Discarded samples may hold anything.
            part_traj = part.traj + (traj - readout.traj)[samples]
        yield from _split_into_parts(part, part_traj, part_factor)
