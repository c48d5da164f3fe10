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
    k: Array  # [spoke, sample, 2], cycles per field of view
    scale: Array  # (x, y), cycles per field of view in one of the stream's units
    aspect: float
    signs: Array  # [spoke], that the data were multiplied by
    conjugated: bool


def write_back(nominal: Nominal, findings: Findings) -> Iterator[tuple[int, Array, complex]]:
    """See `Frame.trajectories`."""
    n_spokes = len(nominal.k)
    shifts = np.zeros((n_spokes, 2)) if findings.shifts is None else findings.shifts
    phases = np.zeros(n_spokes) if findings.phases is None else findings.phases
    factors = nominal.signs * np.exp((1j if nominal.conjugated else -1j) * phases)
    if findings.gains is not None:
        factors = factors / findings.gains
    square = nominal.scale / (1, nominal.aspect)  # to a unit that is the same along x and y
    for readout, spoke in nominal.members:
        if readout.traj is not None and readout.traj[:, :2].any():
            traj = readout.traj.copy()
        else:
            first, last = nominal.k[spoke, [0, -1]] / nominal.scale
            step = (last - first) / (nominal.k.shape[1] - 1)
            traj = (first + (np.arange(readout.length) - nominal.starts[spoke])[:, None] * step).astype(np.float32)
        kept = traj[readout.first : readout.first + readout.kept, :2] if readout.traj is not None else traj
        steps = np.linalg.norm(np.gradient(kept * square, axis=0), axis=1, keepdims=True)
        kept += steps * shifts[spoke] / square
        yield readout.number, traj, complex(factors[spoke])
