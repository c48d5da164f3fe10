"""The estimated trajectory and phase of each readout, in the stream's own terms."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tmussels.engine.results import ReadoutCorrection
from tmussels.mrd.messages import Array
from tmussels.stream.binning.held import HeldReadout


@dataclass(frozen=True)
class Nominal:
    """How a frame's readouts were read."""

    members: list[tuple[HeldReadout, int]]  # each readout and its spoke
    starts: Array  # [spoke], the sample of the readout at which k begins
    k: Array  # [[partition,] spoke, sample, axis], cycles per field of view
    scale: Array  # [axis], cycles per field of view in one of the stream's units
    aspect: float
    signs: Array  # [spoke], that the data were multiplied by
    conjugated: bool
    partitions: Array  # [partition], their counters


def write_back(nominal: Nominal, corrected: ReadoutCorrection) -> Iterator[tuple[int, Array, Array]]:
    """See `Reconstruction.trajectories`."""
    n_samples, n_axes = nominal.k.shape[-2:]
    rows = {counter: n for n, counter in enumerate(nominal.partitions.tolist())}
    factors = corrected.factors.conj() if nominal.conjugated else corrected.factors
    for readout, spoke in nominal.members:
        if nominal.k.ndim == 4 and readout.partition not in rows:
            continue
        place = (rows[readout.partition], spoke) if nominal.k.ndim == 4 else (spoke,)
        taken = np.arange(readout.length) - nominal.starts[spoke]
        if readout.traj is not None and readout.traj[:, :n_axes].any():
            traj = readout.traj.copy()
        else:
            first, last = nominal.k[place][[0, -1]] / nominal.scale
            traj = (first + taken[:, None] * (last - first) / (n_samples - 1)).astype(np.float32)
        taken, own = taken.clip(0, n_samples - 1), factors[place] * nominal.signs[spoke]
        traj[:, :n_axes] += (corrected.k[place] - nominal.k[place])[taken] / nominal.scale
        yield readout.number, traj, (own[taken] if len(own) > 1 else own).astype(np.complex64)
