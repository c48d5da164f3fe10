"""The corrections of a frame's readouts, for the readouts that the stream held before any were joined or cut."""

from collections.abc import Iterator

import numpy as np

from tmussels.engine.results import ReadoutCorrection
from tmussels.mrd.messages import Array
from tmussels.stream.binning.held import HeldReadout
from tmussels.stream.binning.trimming import FILLER
from tmussels.stream.trajectory.writeback import Nominal, write_back

Written = Iterator[tuple[int, Array, Array]]  # see `Reconstruction.trajectories`


def write_back_parts(nominal: Nominal, shift: Array | None, corrected: ReadoutCorrection) -> Written:
    """`shift` [axis] is what the image was moved by here, in fields of view."""
    members = {readout.number: readout for readout, _ in nominal.members}
    for number, traj, factor in write_back(nominal, corrected):
        readout = members[number]
        if shift is not None:
            assert readout.traj is not None
            cycles = np.nan_to_num(readout.traj[:, : len(shift)], posinf=0, neginf=0) @ (nominal.scale * shift)
            factor = factor * np.exp((-2j if nominal.conjugated else 2j) * np.pi * cycles).astype(np.complex64)
        yield from _of_parts(readout, traj, factor)


def _of_parts(readout: HeldReadout, traj: Array, factor: Array) -> Written:
    """From the readout's corrected traj [sample, dimension] and its factor [1 or sample]."""
    if FILLER in readout.cuts and readout.traj is not None:
        is_filler = np.count_nonzero(np.nan_to_num(readout.traj[:, :2]), axis=1) == 0
        is_filler[readout.first : readout.first + readout.kept] = False
        traj = np.where(is_filler[:, None], readout.traj, traj)
    if not readout.parts:
        yield readout.number, traj, factor
    for part, offset in readout.parts:
        assert readout.traj is not None and part.traj is not None
        taken = (np.arange(part.length) + offset).clip(0, readout.length - 1)
        own = factor[taken] if len(factor) > 1 else factor
        with np.errstate(all="ignore"):  # what was discarded may hold anything
            moved = part.traj + (traj - readout.traj)[taken]
        yield from _of_parts(part, moved, own)
