"""Where a frame's spokes lie in k-space."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from tmussels.errors import InputError
from tmussels.recon.frames import Spokes
from tmussels.settings import Settings
from tmussels.stream.echoes import EchoFinder, looks_cartesian, undo_negated_lines
from tmussels.stream.gather import TURNED, Block
from tmussels.stream.header import Header
from tmussels.stream.jobs import Job, Slab
from tmussels.stream.messages import Array
from tmussels.stream.notes import Notes
from tmussels.stream.ordering import SpokeOrder
from tmussels.stream.partitions import StackReader
from tmussels.stream.trajectory import CARTESIAN, SPIRAL, check_spokes
from tmussels.stream.units import acquired_edge, sample_spacing, spoke_scale
from tmussels.stream.writeback import Nominal, write_back


@dataclass(frozen=True)
class Star:
    """A radial frame whose angles may not be known yet."""

    block: Block
    signs: Array  # [spoke], that the data were multiplied by
    radii: Array | None = None  # [spoke, sample], k along each spoke's angle; None with a trajectory
    counts: Array | None = None  # [spoke], COUNTS; None if the angles need no scheme


class RadialReader:
    def __init__(self, header: Header, settings: Settings, notes: Notes) -> None:
        self._header, self._settings, self._notes = header, settings, notes
        self._echoes, self._stacks = EchoFinder(header.is_siemens), StackReader()
        self._orders: dict[int, SpokeOrder] = {}  # by encoding

    def observe(self, block: Block) -> Star:
        """Refuses what is not radial, and learns what the frame says about the order of the spokes."""
        encoding = self._header.encoding_of(block.key.encoding)
        if block.traj is not None:
            check_spokes(block.traj, self._notes)
            if self._settings.angles != "auto":
                self._notes.tell("the readouts have a trajectory, so the setting angles is not used")
        elif encoding.trajectory == "spiral":
            raise InputError(SPIRAL)
        elif looks_cartesian(block):
            raise InputError(CARTESIAN)
        signs = undo_negated_lines(block)
        if signs.min() < 0:
            self._notes.tell("odd lines arrive negated, as from Philips' converter; their sign is restored")
        if block.traj is not None:
            return Star(block, signs)
        offsets = self._echoes.offsets(block)
        radii = offsets * sample_spacing(
            encoding, float(np.abs(offsets).max()), block.spokes[0].length - offsets.shape[1]
        )
        if _turns_of_read_direction(block) is not None:
            return Star(block, signs, radii)
        if block.key.encoding not in self._orders:
            self._orders[block.key.encoding] = SpokeOrder(self._settings.angles, encoding, self._notes)
        return Star(block, signs, radii, self._orders[block.key.encoding].observe(block, radii))

    def is_undecided(self, star: Star) -> bool:
        """The frames so far do not settle the order of the spokes; later ones may."""
        return star.counts is not None and not self._orders[star.block.key.encoding].settled

    def job(self, star: Star) -> Job:
        block, encoding = star.block, self._header.encoding_of(star.block.key.encoding)
        if star.radii is None:
            assert block.traj is not None
            scale = spoke_scale(block.traj, block.spokes[0].length, encoding, self._settings.unit, self._notes)
            k = block.traj[..., :2] * np.tile(scale.astype(np.float32), (block.traj.shape[1], 1))  # tiled, for speed
        else:
            angles, scale = self._angles(star), 2 * acquired_edge(encoding)
            along = (np.cos(angles), np.sin(angles) * encoding.aspect)
            k = np.stack([star.radii * part[:, None] for part in along], -1, dtype=np.float32)
        repeated = sum(row.ordinal < block.batch.repeated_below for row in block.spokes)
        nominal = Nominal(block.members, block.starts, k, scale, encoding.aspect, star.signs, block.conjugated)
        if len(block.partitions) > 1:
            stack, slab = self._stacks.read(block, encoding, k, repeated, star.radii)
            return Job(block, stack, slab, partial(write_back, nominal))
        self._stacks.check_single(block, encoding)
        spokes = Spokes(block.samples[0], k, block.noise, repeated)
        return Job(block, spokes, Slab(1, encoding.recon.fov[2]), partial(write_back, nominal))

    def _angles(self, star: Star) -> Array:
        if star.counts is None:
            self._notes.tell("the read direction turns with the spokes, and gives their angles")
            return np.asarray(_turns_of_read_direction(star.block))
        scheme = self._orders[star.block.key.encoding].scheme()
        if scheme.counter == "scan" and len(star.block.partitions) > 1 and np.diff(star.counts["scan"]).min() > 1:
            raise InputError(TURNED)
        return scheme.angles(star.counts)


def _turns_of_read_direction(block: Block) -> Array | None:
    """[spoke]: the angle of each read direction in the frame's first plane, or None if they are all alike."""
    directions = np.frombuffer(b"".join(row.plane for row in block.spokes), "<f4").reshape(-1, 4, 3)[:, 1]
    first = np.frombuffer(block.batch.rows[0].plane, "<f4").reshape(4, 3)
    with np.errstate(all="ignore"):
        angles = np.arctan2(directions @ first[2].astype(float), directions @ first[1].astype(float))
    return angles if np.isfinite(angles).all() and np.median(np.abs(angles)) > 0.3 else None
