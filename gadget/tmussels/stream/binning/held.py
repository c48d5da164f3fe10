"""The readouts and frames that the stream holds in memory until a frame is complete."""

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
FEWEST_SPOKES = 3  # of a frame, unless its readouts are curved
START_FLAGS = Flag.FIRST_IN_SLICE | Flag.FIRST_IN_REPETITION
END_FLAGS = Flag.LAST_IN_SLICE | Flag.LAST_IN_REPETITION | Flag.LAST_IN_MEASUREMENT
COUNTER_RANGE = 1 << 16  # after which MRD's counters wrap

# A readout's "marks" are five points of its trajectory, by which readouts are compared cheaply. They lie at these
# fractions of its length: the ends, and three places clear of a prephaser and a rewinder where no usual path repeats.
_MARK_FRACTIONS = np.array([0, 0.31, 0.45, 0.58, 1])
_OVERHEAD_BYTES = 1024  # bytes that Python needs for a readout
_OFFSETS = {name: place[1] for name, place in (READOUT_HEAD.fields or {}).items()}
_FLAGS = struct.Struct("<Q")
_LAYOUT = struct.Struct("<4H")  # discard_pre, discard_post, center_sample, encoding_space_ref
_COUNTERS = struct.Struct("<9H")
_PLANE = slice(_OFFSETS["position"], _OFFSETS["patient_table_position"])
_TABLE = slice(_OFFSETS["patient_table_position"], _OFFSETS["idx"])

# All readouts share these two empty values, which must never be changed in place.
_NO_DATA = np.empty((0, 0), np.complex64)
_NO_CUTS: dict[str, int] = {}


class Key(NamedTuple):
    """The counters that separate images: readouts with different keys never share an image."""

    encoding: int
    slice: int
    contrast: int
    phase: int
    set: int
    weighting: int = 0  # the diffusion weighting, if a counter holds it that otherwise separates no images

    @property
    def all_phases(self) -> "Key":
        """The key without cardiac phase and weighting, which share gradient errors and may share one run of angles."""
        return self._replace(phase=0, weighting=0)


class Part(NamedTuple):
    """A readout that contributes its samples to a combined readout."""

    readout: "HeldReadout"
    offset: int  # the index of the part's sample 0 in the combined readout


class HeldReadout:
    """One readout, with the header fields that binning needs as plain numbers.

    One is made for every readout of a scan, so the header is unpacked with `struct` and the attributes are slots.
    """

    __slots__ = (
        *("number", "head", "data", "traj", "channels", "length", "first", "kept", "centre", "flags"),
        *("key", "line", "partition", "level", "average", "segment", "repetition", "plane"),
        *("ordinal", "arrival", "serial", "warnings", "marks", "is_flat", "cuts", "parts", "came_with_k0"),
    )

    def __init__(self, message: Readout, number: int) -> None:
        head = message.head.tobytes()
        self.number = number  # among all the scan's readouts, from 0
        self.head = head
        self.data: Array = message.data  # [channel, sample]
        self.channels, self.length = self.data.shape
        if self.channels > MAX_CHANNELS:
            raise InputError(f"a readout has {self.channels} channels, over the limit of {MAX_CHANNELS}")
        if self.length > MAX_SAMPLES:
            raise InputError(f"a readout has {self.length} samples, over the limit of {MAX_SAMPLES}")
        self.flags: int = _FLAGS.unpack_from(head, _OFFSETS["flags"])[0]
        # The samples in use are the `kept` samples from index `first` on. `centre` is the header's index of k = 0.
        self.first, discard_post, self.centre, encoding = _LAYOUT.unpack_from(head, _OFFSETS["discard_pre"])
        self.kept: int = self.length - self.first - discard_post
        counters = _COUNTERS.unpack_from(head, _OFFSETS["idx"])
        self.line, self.partition, self.average, slice_, contrast, phase, self.repetition, set_, self.segment = counters
        self.key = Key(encoding, slice_, contrast, phase, set_)
        self.plane = head[_PLANE]  # the position and the three directions, as the bytes of 12 float32

        # The framer sets these three counts of earlier spokes.
        self.ordinal = 0  # under the same key, in the same partition
        self.arrival = 0  # as `ordinal`, but with all cardiac phases counted together
        self.serial = 0  # in all slices

        self.warnings: tuple[str, ...] = ()  # for each frame that holds this readout
        self.cuts = _NO_CUTS  # the number of samples that were trimmed off, by reason
        self.parts: tuple[Part, ...] = ()  # empty, unless this readout was made from others
        self.is_flat = False  # whether the trajectory's third column is constant
        self.came_with_k0 = False  # whether the trajectory's last column arrived as its first
        self.level = 0.0  # the kz of a constant third column

        traj = message.traj
        # The trajectory [sample, column] is copied, because a view would keep the connection's whole buffer alive.
        self.traj = np.array(traj, np.float32) if traj is not None and traj.size and len(traj) == self.length else None
        self.marks: Array | None = None  # [mark, up to 3 columns]; see `_MARK_FRACTIONS`
        self.mark()

    @classmethod
    def made_of(cls, parts: list[Part], length: int) -> "HeldReadout":
        """Return a readout of `length` samples with the first part's header, the parts' kept samples, and else zeros.

        Its marks are still the first part's, until `mark` is called.
        """
        first = parts[0].readout
        assert first.traj is not None
        combined = copy.copy(first)
        combined.data = np.zeros((first.channels, length), np.complex64)
        combined.traj = np.zeros((length, first.traj.shape[1]), np.float32)
        combined.first = 0
        combined.kept = length
        combined.length = length
        combined.parts = tuple(parts)
        combined.centre += parts[0].offset
        for part, offset in parts:
            assert part.traj is not None
            start = max(part.first, -offset)
            end = min(part.first + part.kept, length - offset)
            combined.data[:, start + offset : end + offset] = part.data[:, start:end]
            combined.traj[start + offset : end + offset] = part.traj[start:end]
        return combined

    def kept_data(self) -> Array:
        """Return a view [channel, sample] of the kept samples."""
        return self.data[:, self.first : self.first + self.kept]

    def mark(self) -> None:
        """Update `marks` from the trajectory of the kept samples."""
        if self.traj is not None and self.kept > 0:
            marks = self.traj.take(_mark_indices(self.first, self.kept), 0)
            self.marks = marks if marks.shape[1] <= 3 else marks[:, :3]

    def path(self, axes: int) -> Array:
        """Return the trajectory [sample, up to `axes`] of the kept samples, in the stream's unit."""
        assert self.traj is not None
        return self.traj[self.first : self.first + self.kept, :axes]

    def trim(self, before: int, after: int, reason: str) -> None:
        """Stop using `before` samples at the start and `after` at the end, and record the reason for a warning."""
        if before or after:
            self.first += before
            self.kept -= before + after
            self.cuts = self.cuts | {reason: self.cuts.get(reason, 0) + before + after}
            self.mark()

    def sources(self) -> list["HeldReadout"]:
        """Return the incoming readouts that this readout was made from, or the readout itself."""
        return [source for part in self.parts for source in part.readout.sources()] or [self]

    @property
    def reversed(self) -> bool:
        return bool(self.flags & Flag.REVERSE)

    @property
    def table(self) -> bytes:
        """The table's absolute position, as the bytes of 3 float32. Its unit differs between scanners."""
        return self.head[_TABLE]

    @property
    def size(self) -> int:
        """The bytes that this readout occupies, with Python's overhead."""
        return (
            SAMPLE_BYTES * self.channels * self.length
            + (0 if self.traj is None else self.traj.nbytes)
            + _OVERHEAD_BYTES
        )

    def part_by(self, counter: str) -> None:
        """Put the diffusion weighting into the key. `counter` holds it: average, segment, or user_0 to user_7."""
        counters = self.record()["idx"]
        value = counters["user"][int(counter[-1])] if counter.startswith("user") else counters[counter]
        self.key = self.key._replace(weighting=int(value))

    def record(self) -> np.void:
        """Return the whole MRD acquisition header, read-only."""
        return np.frombuffer(self.head, READOUT_HEAD)[0]

    def release(self) -> None:
        """Free the samples, once they have been copied elsewhere."""
        self.data = _NO_DATA
        for part in self.parts:
            part.readout.release()


@lru_cache
def _mark_indices(first: int, kept: int) -> Array:
    return first + (_MARK_FRACTIONS * (kept - 1)).round().astype(int)


@dataclass
class HeldFrame:
    """The readouts of one frame or volume, in the order in which they came."""

    readouts: list[HeldReadout]
    number: int  # the frame's place in time: its repetition, or the next number that is free under its key
    start: int  # the ordinal of its first spoke
    repeated_below: int = 0  # ordinals below this were in the previous frame too
    kept_from: int | None = None  # ordinals from this on will be in the next frame too
    warnings: tuple[str, ...] = ()
    # Readout lengths at which earlier frames had nothing to trim. The frames of one key share this set.
    untrimmed_lengths: set[int] = field(default_factory=set)

    @cached_property
    def average(self) -> int:
        """The image's `average` counter, which also tells diffusion weightings apart."""
        return self.readouts[0].key.weighting or min(readout.average for readout in self.readouts)

    @cached_property
    def middle(self) -> Array:
        """The mean of the partitions' positions [3], in mm."""
        planes = {readout.partition: readout.plane for readout in self.readouts}
        positions = np.array([np.frombuffer(plane, "<f4", 3) for plane in planes.values()], float)
        return np.nan_to_num(positions, posinf=0, neginf=0).mean(0)
