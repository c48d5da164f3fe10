"""Readouts as the stream keeps them until their frame is complete."""

import struct
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tmussels.exceptions import InputError
from tmussels.limits import MAX_CHANNELS, MAX_SAMPLES
from tmussels.mrd.messages import READOUT_HEAD, Array, Flag, Readout

_OFFSETS = {name: place[1] for name, place in (READOUT_HEAD.fields or {}).items()}
_FLAGS = struct.Struct("<Q")
_LAYOUT = struct.Struct("<4H")  # discard_pre, discard_post, center_sample, encoding_space_ref
_COUNTERS = struct.Struct("<9H")
_PLANE = slice(_OFFSETS["position"], _OFFSETS["patient_table_position"])


class Key(NamedTuple):
    """Readouts with different keys never share an image."""

    encoding: int
    slice: int
    contrast: int
    phase: int
    set: int
    weighting: int = 0  # of diffusion, where a counter holds it that otherwise parts no images

    @property
    def all_phases(self) -> "Key":
        """Cardiac phases and weightings share their gradient errors, and may share one run of angles."""
        return self._replace(phase=0, weighting=0)


class HeldReadout:
    """One readout, with the header fields that framing needs as plain numbers."""

    __slots__ = (
        *("number", "head", "data", "traj", "channels", "length", "first", "kept", "centre", "flags"),
        *("key", "line", "partition", "level", "average", "segment", "repetition", "plane"),
        *("ordinal", "arrival", "serial", "warning"),
    )

    def __init__(self, message: Readout, number: int) -> None:
        self.number = number  # among all the scan's readouts
        self.head = head = message.head.tobytes()
        self.data: Array = message.data  # [channel, sample]
        self.channels, self.length = self.data.shape
        if self.channels > MAX_CHANNELS:
            raise InputError(f"a readout has {self.channels} channels, over the limit of {MAX_CHANNELS}")
        if self.length > MAX_SAMPLES:
            raise InputError(f"a readout has {self.length} samples, over the limit of {MAX_SAMPLES}")
        self.flags: int = _FLAGS.unpack_from(head, _OFFSETS["flags"])[0]
        self.first, after, self.centre, encoding = _LAYOUT.unpack_from(head, _OFFSETS["discard_pre"])
        self.kept: int = self.length - self.first - after
        counters = _COUNTERS.unpack_from(head, _OFFSETS["idx"])
        self.line, self.partition, self.average, slice_, contrast, phase, self.repetition, set_, self.segment = counters
        self.key = Key(encoding, slice_, contrast, phase, set_)
        self.plane = head[_PLANE]  # position and the three directions, as float32
        self.ordinal = 0  # spokes before this one under its key, in its own partition
        self.arrival = 0  # the same, with all cardiac phases counted together
        self.serial = 0  # spokes before this one in all slices
        self.warning = ""  # for the frames that hold it

        traj = message.traj
        # A copy, because a view would keep the link's whole buffer alive.
        self.traj = np.array(traj, np.float32) if traj is not None and traj.size and len(traj) == self.length else None
        self.level = 0.0  # the third column where it is constant, and so is kz
        if self.traj is not None and self.traj.shape[1] > 2 and self.kept > 0:
            start, middle = self.traj.item(self.first, 2), self.traj.item(self.first + self.kept // 2, 2)
            if start == middle == self.traj.item(self.first + self.kept - 1, 2):
                self.level = start

    @property
    def reversed(self) -> bool:
        return bool(self.flags & Flag.REVERSE)

    @property
    def size(self) -> int:
        """Bytes that it holds, with Python's own."""
        return 8 * self.channels * self.length + (0 if self.traj is None else self.traj.nbytes) + 1024

    def part_by(self, counter: str) -> None:
        """Give it the diffusion weighting in `counter`: average, segment, or user_0 to user_7."""
        counters = self.record()["idx"]
        value = counters["user"][int(counter[-1])] if counter.startswith("user") else counters[counter]
        self.key = self.key._replace(weighting=int(value))

    def record(self) -> np.void:
        return np.frombuffer(self.head, READOUT_HEAD)[0]

    def release(self) -> None:
        self.data = _NOTHING


_NOTHING = np.empty((0, 0), np.complex64)


@dataclass
class HeldFrame:
    """The readouts of one frame or volume, in the order in which they came."""

    readouts: list[HeldReadout]
    number: int  # the frame's place in time: its repetition, or the next number that is free under its key
    start: int  # the ordinal of its first spoke
    repeated_below: int = 0  # ordinals below this were in the previous frame too
    kept_from: int | None = None  # ordinals from this on will be in the next frame too
    warnings: tuple[str, ...] = ()

    @cached_property
    def average(self) -> int:
        """The image's counter of that name, which also tells diffusion weightings apart."""
        return self.readouts[0].key.weighting or min(readout.average for readout in self.readouts)

    @cached_property
    def middle(self) -> Array:
        """The mean of the partitions' positions [3], in mm."""
        planes = {readout.partition: readout.plane for readout in self.readouts}
        positions = np.array([np.frombuffer(plane, "<f4", 3) for plane in planes.values()], float)
        return np.nan_to_num(positions, posinf=0, neginf=0).mean(0)
