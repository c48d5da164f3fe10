"""Matches each readout of the data to an entry of the trajectory.

An entry is the trajectory of one readout. The data may pass through all the entries several times.
"""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from tmussels.exceptions import InputError
from tmussels.io.attach.lookahead import Lookahead
from tmussels.mrd.header import Header
from tmussels.mrd.messages import READOUT_HEAD, Array, Flag, Readout
from tmussels.mrd.wire import Item

log = logging.getLogger(__name__)

# The counters that tell one image, or one partition of an image, from another.
IMAGE_COUNTERS = ("kspace_encode_step_2", "average", "slice", "contrast", "phase", "repetition", "set")
_NOT_IMAGING = (
    Flag.NOISE
    | Flag.DUMMY
    | Flag.NAVIGATOR
    | Flag.HP_FEEDBACK
    | Flag.RT_FEEDBACK
    | Flag.PHASE_CORRECTION
    | Flag.PHASE_STABILISATION
    | Flag.PHASE_STABILISATION_REFERENCE
)
_MAX_UNMATCHED_AT_START = 1024  # If more readouts fit no entry before the first match, the trajectory is wrong.
_FIRST_PASS_ONLY = 1  # The value of Pulseq's label ONCE for the first pass. The value 2 means the last pass.


class MismatchError(InputError):
    """The trajectory does not belong to these data."""


@dataclass(frozen=True)
class Match:
    """A readout and its entry in the trajectory."""

    readout: Readout  # The readout is whole, and has a header of its own that may be written to.
    index: int  # The entry's index.
    n_earlier_passes: int


class Attacher(Protocol):
    """Attaches one form of trajectory to the readouts."""

    xml: str  # The header that goes with the new readouts.
    matcher: "Matcher"

    def attach(self, match: Match) -> Iterable[Readout]: ...


def is_imaging(flags: int) -> bool:
    """Tell from MRD's flags whether a readout goes into an image."""
    is_calibration_only = flags & Flag.CALIBRATION and not flags & Flag.CALIBRATION_AND_IMAGING
    return not (flags & _NOT_IMAGING or is_calibration_only)


def with_trajectory(head: np.void, data: Array, k: Array | None) -> Readout:
    """Make a readout from `data` [channel, sample] and `k` [sample, axis]. The `head` is updated in place."""
    head["number_of_samples"] = data.shape[1]
    head["trajectory_dimensions"] = 0 if k is None else k.shape[1]
    if k is not None and len(k):
        head["center_sample"] = np.einsum("sa,sa->s", k, k).argmin()
    return Readout(head, data, k)


def pad_over_discards(k: Array, readout: Readout) -> Array:
    """Extend `k` [sample, axis] over the readout's discarded samples, if k covers only the kept samples."""
    n_missing = readout.data.shape[1] - len(k)
    if not n_missing:
        return k
    n_before = int(readout.head["discard_pre"])
    return np.pad(k, [(n_before, n_missing - n_before), (0, 0)], "edge")


class Matcher:
    """Iterates over a stream, and yields a Match in place of each readout that the trajectory describes.

    Entries are taken in order. A new image may start a new pass, and interleaved images may share entries by their
    line counter. A position counts entries over all passes: position = n_earlier_passes * n_entries + index.
    """

    def __init__(
        self, header: Header, items: Lookahead, lengths: Array, once: Array | None = None, may_share: bool = True
    ) -> None:
        """`lengths` [entry] is in samples, or all zeros if any length will do.

        A sequence lists every readout but noise. It also gives the label `once` [entry], and says whether images
        `may_share` its entries.
        """
        self._items = items
        self._lengths = lengths.tolist()
        self._n_entries = len(lengths)
        self._is_sequence = once is not None
        self._once = once if once is not None and not once.all() else np.zeros(self._n_entries, int)
        n_lines = header.encoding.limit("kspace_encoding_step_1").count
        self._shares_by_line = may_share and n_lines == self._n_entries
        # A scanner that repeats a sequence need not count the passes.
        has_repetitions = header.encoding.limit("repetition").count > 1
        self._may_repeat_image = self._is_sequence and (self._once.any() or has_repetitions)
        self._line_owners: dict[int, tuple[int, tuple]] = {}  # By line: its entry, and the image that took it first.
        self._images_in_pass: set[tuple] = set()
        self._known_lengths = set(self._lengths)
        self._part_lengths: dict[int, int] = {}  # By a readout's length: the length of the parts that it first came in.
        self._left_out: Counter[int] = Counter()  # The number of unmatched readouts, by length.
        self._last_pass_answers: dict[int, bool] = {}  # By pass, since each answer reads far ahead.
        self._position = 0
        self._n_matched = 0

    @property
    def first_pass_done(self) -> bool:
        return self._position >= self._n_entries

    def __iter__(self) -> Iterator[Item | Match]:
        for item in self._items:
            if not (isinstance(item, Readout) and self._needs_entry(item)):
                yield item
                continue
            if not self._n_matched and item.traj is not None and item.traj.any():
                log.info("the trajectory's file replaces the trajectory that the readouts have")
            position = self._next_position(item)
            parts = self._collect_parts(item, self._lengths[position % self._n_entries])
            match = self._match(parts, position)
            if match is not None:
                yield match
                continue
            self._left_out[item.data.shape[1]] += 1
            if not self._n_matched and self._left_out.total() > _MAX_UNMATCHED_AT_START:
                break
            yield _as_dummy(item)
        self._check_end()

    def _check_end(self) -> None:
        """The data must end with a whole pass, apart from entries that only the first pass plays."""
        if self._left_out and not self._n_matched:
            most_common_length = self._left_out.most_common(1)[0][0]
            raise self._length_error(0, most_common_length)
        index = self._position % self._n_entries
        rest_is_skipped = self.first_pass_done and (self._once[index:] == _FIRST_PASS_ONLY).all()
        if index and not rest_is_skipped:
            raise self._count_error()
        if self._left_out:
            log.warning("%s were left out, which the trajectory does not describe", self._describe_left_out())

    def _needs_entry(self, readout: Readout) -> bool:
        flags = int(readout.head["flags"])
        return not flags & Flag.NOISE if self._is_sequence else is_imaging(flags)

    def _coming_readouts(self) -> Iterator[Readout]:
        return (item for item in self._items.peek() if isinstance(item, Readout) and self._needs_entry(item))

    def _next_position(self, readout: Readout) -> int:
        """Skip the entries that the label ONCE keeps out of their pass."""
        position = self._position
        while not self._is_played(readout, position):
            position += 1
        return position

    def _is_played(self, readout: Readout, position: int) -> bool:
        n_earlier_passes, index = divmod(position, self._n_entries)
        if not self._once[index]:
            return True
        if self._once[index] == _FIRST_PASS_ONLY:
            return n_earlier_passes == 0
        if n_earlier_passes not in self._last_pass_answers:
            self._last_pass_answers[n_earlier_passes] = self._is_last_pass(readout, position)
        return self._last_pass_answers[n_earlier_passes]

    def _is_last_pass(self, readout: Readout, position: int) -> bool:
        """Tell whether all remaining samples of the data fit into the rest of this pass."""
        n_earlier_passes, index = divmod(position, self._n_entries)
        is_played = (self._once[index:] != _FIRST_PASS_ONLY) | (n_earlier_passes == 0)
        n_samples_left = int(is_played @ np.array(self._lengths[index:])) - readout.data.shape[1]
        for later in self._coming_readouts():
            n_samples_left -= later.data.shape[1]
            if n_samples_left < 0:
                return False
        return True

    def _collect_parts(self, first: Readout, whole_length: int) -> list[Readout]:
        """Take from the stream the further parts of a long readout, if `first` is the first of several.

        A scanner delivers a long readout in equal parts, and splits all such readouts alike.
        """
        part_length = first.data.shape[1]
        divides_whole = 0 < part_length < whole_length and whole_length % part_length == 0
        if not divides_whole or self._part_lengths.get(whole_length, part_length) != part_length:
            return [first]
        parts = [first]
        for later in self._coming_readouts():
            # A sequence says what is played. An array may belong to another scan, so the line counters must agree.
            is_same_line = self._is_sequence or _line(later) == _line(first)
            if later.data.shape != first.data.shape or not is_same_line:
                break
            parts.append(later)
            if len(parts) == whole_length // part_length:
                self._items.drop(parts[1:])
                return parts
        return [first]

    def _match(self, parts: list[Readout], position: int) -> Match | None:
        """Return None for a readout that is no image data of this trajectory, such as a spectrum."""
        readout = _join(parts)
        n_earlier_passes, index = divmod(position, self._n_entries)
        length = readout.data.shape[1]
        kept_length = length - int(readout.head["discard_pre"]) - int(readout.head["discard_post"])
        lengths = (length, kept_length)
        if length in self._left_out or (self._lengths[index] and self._known_lengths.isdisjoint(lengths)):
            return None

        counters = readout.head["idx"]
        image = tuple(int(counters[name]) for name in IMAGE_COUNTERS)
        shared_index = self._shared_index(readout, index, image)
        if shared_index is not None:
            index = shared_index
            n_earlier_passes = 0
        elif index == 0:  # A pass starts here.
            if image in self._images_in_pass and not self._may_repeat_image:
                if length not in self._known_lengths:  # Angles give no length, but their spokes have shown one.
                    return None
                raise self._surplus_error()
            self._images_in_pass.clear()
        if self._lengths[index] and self._lengths[index] not in lengths:
            raise self._length_error(index, length)

        if shared_index is None:
            self._images_in_pass.add(image)
            self._position = position + 1
        self._known_lengths.add(length)
        self._part_lengths.setdefault(length, parts[0].data.shape[1])
        self._n_matched += 1
        return Match(readout, index, n_earlier_passes)

    def _shared_index(self, readout: Readout, index: int, image: tuple) -> int | None:
        """Return the entry that another image took for this readout's line. A new line is recorded with `index`."""
        if not self._shares_by_line or len(self._line_owners) > self._n_entries:
            return None
        owner_index, owner = self._line_owners.setdefault(_line(readout), (index, image))
        return None if owner == image else owner_index

    def _describe_left_out(self) -> str:
        lengths = " or ".join(str(length) for length in sorted(self._left_out)[:4])
        return f"{self._left_out.total()} readouts of {lengths} samples"

    def _surplus_error(self) -> MismatchError:
        """Read the stream to its end, so that the error gives the data's whole count."""
        n_remaining = sum(isinstance(item, Readout) and self._needs_entry(item) for item in self._items)
        self._n_matched += 1 + n_remaining
        return self._count_error()

    def _count_error(self) -> MismatchError:
        others = f", beside {self._describe_left_out()}" if self._left_out else ""
        return MismatchError(
            f"the trajectory has {self._n_entries} readouts, and the data have {self._n_matched}{others}"
        )

    def _length_error(self, index: int, length: int) -> MismatchError:
        return MismatchError(
            f"the trajectory has {self._lengths[index]} samples in readout {index}, and the data have {length}"
        )


def _line(readout: Readout) -> int:
    return int(readout.head["idx"]["kspace_encode_step_1"])


def _writable_head(readout: Readout) -> np.void:
    return np.frombuffer(bytearray(readout.head.tobytes()), READOUT_HEAD)[0]


def _as_dummy(readout: Readout) -> Readout:
    """A dummy readout goes into no image, but a copy of the raw data still keeps it."""
    head = _writable_head(readout)
    head["flags"] = int(head["flags"]) | Flag.DUMMY
    return with_trajectory(head, readout.data, None)


def _join(parts: list[Readout]) -> Readout:
    head = _writable_head(parts[0])
    if len(parts) == 1:
        return Readout(head, parts[0].data)
    head["flags"] |= parts[-1].head["flags"]
    head["discard_post"] = parts[-1].head["discard_post"]
    return Readout(head, np.concatenate([part.data for part in parts], 1))
