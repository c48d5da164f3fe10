"""Readouts as the stream keeps them until their frame is complete."""

import copy
import struct
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from tmussels.exceptions import InputError
from tmussels.limits import MAX_CHANNELS, MAX_SAMPLES
from tmussels.mrd.messages import READOUT_HEAD, Array, Flag, Readout

SAMPLE_BYTES = np.dtype(np.complex64).itemsize
FEWEST_SAMPLES = 8  # of a readout that travels through k-space
START_FLAGS = Flag.FIRST_IN_SLICE | Flag.FIRST_IN_REPETITION
END_FLAGS = Flag.LAST_IN_SLICE | Flag.LAST_IN_REPETITION | Flag.LAST_IN_MEASUREMENT
COUNTER_RANGE = 1 << 16  # after which MRD's counters wrap

# Along a readout: its ends, and three places clear of a prephaser and a rewinder, at which no usual path repeats.
_MARKS = np.array([0, 0.31, 0.45, 0.58, 1])
_OVERHEAD = 1024  # bytes that Python needs for a readout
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


class Part(NamedTuple):
    readout: "HeldReadout"
    offset: int  # the place of its sample 0 in the readout that was made of it


class HeldReadout:
    """One readout, with the header fields that framing needs as plain numbers."""

    __slots__ = (
        *("number", "head", "data", "traj", "channels", "length", "first", "kept", "centre", "flags"),
        *("key", "line", "partition", "level", "average", "segment", "repetition", "plane"),
        *("ordinal", "arrival", "serial", "warnings", "marks", "is_flat", "cuts", "parts"),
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
        self.warnings: tuple[str, ...] = ()  # for the frames that hold it
        self.cuts = _UNCUT  # samples that were trimmed off, by the reason
        self.parts: tuple[Part, ...] = ()  # what it was made of, unless it came as it is
        self.is_flat, self.level = False, 0.0  # whether the third column stands still, and the kz at which it does

        traj = message.traj
        # A copy, because a view would keep the link's whole buffer alive.
        self.traj = np.array(traj, np.float32) if traj is not None and traj.size and len(traj) == self.length else None
        self.marks: Array | None = None  # [mark, up to 3 columns]: a few places that stand for the trajectory
        self.mark()

    @classmethod
    def made_of(cls, parts: list[Part], length: int) -> "HeldReadout":
        """With the first part's header, the samples that the parts keep, and zeros elsewhere. It is not yet marked."""
        made = copy.copy(first := parts[0].readout)
        assert first.traj is not None
        made.data = np.zeros((first.channels, length), np.complex64)
        made.traj = np.zeros((length, first.traj.shape[1]), np.float32)
        made.first, made.kept, made.length, made.parts = 0, length, length, tuple(parts)
        made.centre += parts[0].offset
        for part, offset in parts:
            assert part.traj is not None
            start, end = max(part.first, -offset), min(part.first + part.kept, length - offset)
            made.data[:, start + offset : end + offset] = part.data[:, start:end]
            made.traj[start + offset : end + offset] = part.traj[start:end]
        return made

    def mark(self) -> None:
        if self.traj is not None and self.kept > 0:
            marks = self.traj.take(_marked(self.first, self.kept), 0)
            self.marks = marks if marks.shape[1] <= 3 else marks[:, :3]

    def path(self, axes: int) -> Array:
        """The trajectory [sample, up to `axes`] of the samples that it keeps."""
        assert self.traj is not None
        return self.traj[self.first : self.first + self.kept, :axes]

    def trim(self, before: int, after: int, reason: str) -> None:
        if before or after:
            self.first, self.kept = self.first + before, self.kept - before - after
            self.cuts = self.cuts | {reason: self.cuts.get(reason, 0) + before + after}
            self.mark()

    def sources(self) -> list["HeldReadout"]:
        """The stream's readouts that it holds."""
        return [source for part in self.parts for source in part.readout.sources()] or [self]

    @property
    def reversed(self) -> bool:
        return bool(self.flags & Flag.REVERSE)

    @property
    def size(self) -> int:
        """Bytes that it holds, with Python's own."""
        return SAMPLE_BYTES * self.channels * self.length + (0 if self.traj is None else self.traj.nbytes) + _OVERHEAD

    def part_by(self, counter: str) -> None:
        """Give it the diffusion weighting in `counter`: average, segment, or user_0 to user_7."""
        counters = self.record()["idx"]
        value = counters["user"][int(counter[-1])] if counter.startswith("user") else counters[counter]
        self.key = self.key._replace(weighting=int(value))

    def record(self) -> np.void:
        return np.frombuffer(self.head, READOUT_HEAD)[0]

    def release(self) -> None:
        self.data = _NOTHING
        for part in self.parts:
            part.readout.release()


_NOTHING = np.empty((0, 0), np.complex64)
_UNCUT: dict[str, int] = {}


@lru_cache
def _marked(first: int, kept: int) -> Array:
    return first + (_MARKS * (kept - 1)).round().astype(int)


@dataclass
class HeldFrame:
    """The readouts of one frame or volume, in the order in which they came."""

    readouts: list[HeldReadout]
    number: int  # the frame's place in time: its repetition, or the next number that is free under its key
    start: int  # the ordinal of its first spoke
    repeated_below: int = 0  # ordinals below this were in the previous frame too
    kept_from: int | None = None  # ordinals from this on will be in the next frame too
    warnings: tuple[str, ...] = ()
    plain: set[int] = field(default_factory=set)  # lengths of readouts that earlier frames found nothing to trim off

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
