"""Which of a trajectory's paths each readout takes."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from tmussels.exceptions import InputError
from tmussels.io.attach.ahead import Ahead
from tmussels.mrd.header import Header
from tmussels.mrd.messages import READOUT_HEAD, Array, Flag, Readout
from tmussels.mrd.wire import Item

log = logging.getLogger(__name__)

LOOPS = ("kspace_encode_step_2", "average", "slice", "contrast", "phase", "repetition", "set")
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
_MOST_BEFORE_THE_FIRST = 1024  # readouts that fit no path, before the trajectory is called wrong
_FIRST_ROUND, _LAST_ROUND = 1, 2  # Pulseq's label ONCE


class MismatchError(InputError):
    """The trajectory is not that of these data."""


@dataclass(frozen=True)
class Turn:
    readout: Readout  # whole, and with a header of its own that may be written to
    path: int
    round: int  # how often the trajectory had been gone through before


class Placer(Protocol):
    xml: str  # the header that goes with the placed readouts
    order: "Order"

    def place(self, turn: Turn) -> Iterable[Readout]: ...


def is_imaging(flags: int) -> bool:
    return not flags & _NOT_IMAGING and (not flags & Flag.CALIBRATION or bool(flags & Flag.CALIBRATION_AND_IMAGING))


def with_path(head: np.void, data: Array, path: Array | None) -> Readout:
    """Writes to the `head`. The path is [sample, axis]."""
    head["number_of_samples"], head["trajectory_dimensions"] = data.shape[1], 0 if path is None else path.shape[1]
    if path is not None and len(path):
        head["center_sample"] = np.einsum("sa,sa->s", path, path).argmin()
    return Readout(head, data, path)


def over_discards(path: Array, readout: Readout) -> Array:
    """A path [sample, axis] may be that of the kept samples alone."""
    before, missing = int(readout.head["discard_pre"]), readout.data.shape[1] - len(path)
    return np.pad(path, [(before, missing - before), (0, 0)], "edge") if missing else path


class Order:
    """Paths are taken in order. They may start again with a new image, and images may share them by line."""

    def __init__(
        self, header: Header, items: Ahead, lengths: Array, once: Array | None = None, shared: bool = True
    ) -> None:
        """`lengths` [path] are in samples, or zeros if any will do. A sequence, which lists all but noise, gives
        `once` [path] too, and says whether its paths can be `shared`."""
        self._items, self._lengths, self._is_sequence = items, lengths.tolist(), once is not None
        self._once = once if once is not None and not once.all() else np.zeros(len(lengths), int)
        self._by_line = shared and header.encoding.limit("kspace_encoding_step_1").count == len(lengths)
        # A scanner that repeats a sequence need not count the rounds.
        self._repeats = self._is_sequence and (self._once.any() or header.encoding.limit("repetition").count > 1)
        self._lines: dict[int, tuple[int, tuple]] = {}  # by line: its path, and the image that took it first
        self._images: set[tuple] = set()  # of this round
        self._fitting = set(self._lengths)
        self._delivered: dict[int, int] = {}  # by a path's length, that of the parts in which it first came
        self._left_out: Counter[int] = Counter()  # by length
        self._position = self._count = 0  # paths passed, and readouts placed

    @property
    def has_come_round(self) -> bool:
        return self._position >= len(self._lengths)

    def __iter__(self) -> Iterator[Item | Turn]:
        for item in self._items:
            if not (isinstance(item, Readout) and self._takes_path(item)):
                yield item
                continue
            if not self._count and item.traj is not None and item.traj.any():
                log.info("the trajectory's file replaces the trajectory that the readouts have")
            position = self._upcoming(item)
            parts = self._parts(item, self._lengths[position % len(self._lengths)])
            if (turn := self._turn(parts, position)) is not None:
                yield turn
                continue
            self._left_out[item.data.shape[1]] += 1
            if not self._count and self._left_out.total() > _MOST_BEFORE_THE_FIRST:
                break
            head = _own_head(item)
            head["flags"] = int(head["flags"]) | Flag.DUMMY  # a copy of the raw data still keeps it
            yield with_path(head, item.data, None)
        if self._left_out and not self._count:
            raise self._wrong_length(0, self._left_out.most_common(1)[0][0])
        if (path := self._position % len(self._lengths)) and not (self.has_come_round and self._only_first_from(path)):
            raise self._mismatch()
        if self._left_out:
            log.warning("%s were left out, which the trajectory does not describe", self._others())

    def _takes_path(self, readout: Readout) -> bool:
        flags = int(readout.head["flags"])
        return not flags & Flag.NOISE if self._is_sequence else is_imaging(flags)

    def _coming(self) -> Iterator[Readout]:
        return (item for item in self._items.coming() if isinstance(item, Readout) and self._takes_path(item))

    def _upcoming(self, readout: Readout) -> int:
        """The next position whose path is played in its round."""
        position = self._position
        while True:
            earlier, path = divmod(position, len(self._lengths))
            once = self._once[path]
            if not once or (not earlier if once == _FIRST_ROUND else self._ends_in_this_round(readout, position)):
                return position
            position += 1

    def _ends_in_this_round(self, readout: Readout, position: int) -> bool:
        earlier, path = divmod(position, len(self._lengths))
        played = (self._once[path:] != _FIRST_ROUND) | (not earlier)
        left = int(played @ np.array(self._lengths[path:])) - readout.data.shape[1]
        return all((left := left - later.data.shape[1]) >= 0 for later in self._coming())

    def _only_first_from(self, path: int) -> bool:
        return bool((self._once[path:] == _FIRST_ROUND).all())

    def _parts(self, first: Readout, whole: int) -> list[Readout]:
        """A scanner delivers a long readout in equal parts, and all such readouts alike."""
        parts, part = [first], first.data.shape[1]
        if not 0 < part < whole or whole % part or self._delivered.get(whole, part) != part:
            return parts
        for later in self._coming():
            # A sequence says what is played. A mere path may be that of another scan, so the counters must agree.
            if later.data.shape != first.data.shape or not (self._is_sequence or _line(later) == _line(first)):
                break
            parts.append(later)
            if len(parts) == whole // part:
                self._items.drop(parts[1:])
                return parts
        return [first]

    def _turn(self, parts: list[Readout], position: int) -> Turn | None:
        """None for a readout that is no image data of this trajectory, such as a spectrum."""
        readout, (earlier, path) = _joined(parts), divmod(position, len(self._lengths))
        length, counters = readout.data.shape[1], readout.head["idx"]
        lengths = (length, length - int(readout.head["discard_pre"]) - int(readout.head["discard_post"]))
        if length in self._left_out or (self._lengths[path] and self._fitting.isdisjoint(lengths)):
            return None
        image, is_shared = tuple(int(counters[name]) for name in LOOPS), False
        if self._by_line and len(self._lines) <= len(self._lengths):
            path_of_line, owner = self._lines.setdefault(_line(readout), (path, image))
            if is_shared := owner != image:
                path, earlier = path_of_line, 0
        if not is_shared and not path:
            if image in self._images and not self._repeats:
                if length not in self._fitting:  # angles say nothing of the length, but their spokes have shown it
                    return None
                self._count += 1 + sum(
                    1 for rest in self._items if isinstance(rest, Readout) and self._takes_path(rest)
                )
                raise self._mismatch()
            self._images.clear()
        if self._lengths[path] and self._lengths[path] not in lengths:
            raise self._wrong_length(path, length)
        if not is_shared:
            self._images.add(image)
            self._position = position + 1
        self._fitting.add(length)
        self._delivered.setdefault(length, parts[0].data.shape[1])
        self._count += 1
        return Turn(readout, path, earlier)

    def _others(self) -> str:
        return f"{self._left_out.total()} readouts of {' or '.join(map(str, sorted(self._left_out)[:4]))} samples"

    def _mismatch(self) -> MismatchError:
        others = f", beside {self._others()}" if self._left_out else ""
        return MismatchError(
            f"the trajectory has {len(self._lengths)} readouts, and the data have {self._count}{others}"
        )

    def _wrong_length(self, path: int, length: int) -> MismatchError:
        return MismatchError(
            f"the trajectory has {self._lengths[path]} samples in readout {path}, and the data have {length}"
        )


def _line(readout: Readout) -> int:
    return int(readout.head["idx"]["kspace_encode_step_1"])


def _own_head(readout: Readout) -> np.void:
    return np.frombuffer(bytearray(readout.head.tobytes()), READOUT_HEAD)[0]


def _joined(parts: list[Readout]) -> Readout:
    head = _own_head(parts[0])
    if len(parts) == 1:
        return Readout(head, parts[0].data)
    head["flags"] |= parts[-1].head["flags"]
    head["discard_post"] = parts[-1].head["discard_post"]
    return Readout(head, np.concatenate([part.data for part in parts], 1))
