"""Where a frame's spokes lie in k-space."""

import numpy as np

from tmussels.errors import InputError
from tmussels.recon.frames import Spokes
from tmussels.settings import Settings
from tmussels.stream.gather import Block
from tmussels.stream.header import Header
from tmussels.stream.jobs import Job, Slab
from tmussels.stream.notes import Notes
from tmussels.stream.trajectory import CARTESIAN, are_parallel, check_spokes, sample_spacing, spoke_scale


class RadialReader:
    def __init__(self, header: Header, settings: Settings, notes: Notes) -> None:
        self._header, self._settings, self._notes = header, settings, notes

    def job(self, block: Block) -> Job:
        encoding = self._header.encoding_of(block.key.encoding)
        if block.traj is None:
            n, length = block.samples.shape[2:]
            step = {"uniform180": np.pi / n, "uniform360": 2 * np.pi / n, "golden": np.pi * (5**0.5 - 1) / 2}
            if self._settings.angles not in step:
                raise InputError("the readouts have no trajectory; set angles")
            angles = np.arange(n) * step[self._settings.angles]
            radii = (np.arange(length) - block.centres[:, None]) * sample_spacing(encoding, (length / 2,))
            k = radii[..., None] * np.stack([np.cos(angles), np.sin(angles) * encoding.aspect], -1)[:, None]
        else:
            if are_parallel(block.traj):
                raise InputError(CARTESIAN)
            check_spokes(block.traj, self._notes)
            scale = spoke_scale(block.traj, block.spokes[0].length, encoding, self._settings.unit, self._notes)
            k = block.traj[..., :2] * scale.astype(np.float32)
        repeated = sum(row.ordinal < block.batch.repeated_below for row in block.spokes)
        return Job(block, Spokes(block.samples[0], k, block.noise, repeated), Slab(1, encoding.recon.fov[2]))
