"""The estimated trajectory and phase of each readout, in the stream's own terms."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tmussels.engine.results import Findings
from tmussels.frames.assembly.held import HeldReadout
from tmussels.mrd.messages import Array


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


def write_back(nominal: Nominal, findings: Findings) -> Iterator[tuple[int, Array, Array]]:
    """See `Reconstruction.trajectories`."""
    n_samples, n_axes = nominal.k.shape[-2:]
    way, rows = 1j if nominal.conjugated else -1j, {counter: n for n, counter in enumerate(nominal.partitions.tolist())}
    factors = nominal.signs / (1 if findings.gains is None else findings.gains)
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
        taken, phase = taken.clip(0, n_samples - 1), np.zeros(1)
        own = findings.each[place[0]] if findings.each else findings
        if own.shifts is not None and own.phases is not None:
            square = nominal.scale / (1, nominal.aspect)  # to a unit that is the same along x and y
            kept = traj[readout.first : readout.first + readout.kept, :2] if readout.traj is not None else traj
            kept += (
                np.linalg.norm(np.gradient(kept * square, axis=0), axis=1, keepdims=True) * own.shifts[spoke] / square
            )
            phase = phase + own.phases[spoke]
        if findings.moves is not None:
            traj[:, :n_axes] += findings.moves[place][taken] / nominal.scale
        if findings.each and own.moves is not None:
            traj[:, :n_axes] += own.moves[spoke, taken] / nominal.scale
        if own.turns is not None:
            phase = phase + own.turns[spoke, taken]
        yield readout.number, traj, (factors[spoke] * np.exp(way * phase)).astype(np.complex64)
