"""Gives a stream's readouts the trajectory from a file, so that nothing behind the door knows of the file."""

import logging
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from tmussels.doors.configuration import with_settings
from tmussels.exceptions import InputError
from tmussels.formats.raw.given_paths import Angles, Paths, Played, Trajectory, matrix_of, without_idle_kz
from tmussels.formats.raw.header_text import with_space
from tmussels.frames.trajectory.units import sample_spacing
from tmussels.mrd.header import Header, Space, parse_header
from tmussels.mrd.messages import READOUT_HEAD, Array, Flag, Readout
from tmussels.mrd.protocol import Id, Text
from tmussels.mrd.wire import Item, header_message
from tmussels.settings import Values

log = logging.getLogger(__name__)

UNIT: Values = {"unit": "fov"}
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
_LOOPS = ("kspace_encode_step_2", "average", "slice", "contrast", "phase", "repetition", "set")
_ECHO_READOUTS = 16  # that are looked at to check center_sample


class MismatchError(InputError):
    """The trajectory is not that of these data."""


def with_own_unit(settings: Values, trajectory: Trajectory | None) -> Values:
    """The settings that go with a trajectory's file, whose unit is known."""
    if trajectory is None:
        return settings
    if settings.get("unit", "auto") not in ("auto", UNIT["unit"]):
        raise InputError("a trajectory's file has a fixed unit; leave out the setting unit")
    return settings | UNIT


def placed(items: Iterable[Item], trajectory: Trajectory | None, cautious: bool = False) -> Iterator[Item]:
    """The stream with the trajectory in its readouts, in cycles per field of view, and a header that says so.

    Raises InputError, with both counts, once the two are seen not to match. A `cautious` stream holds its readouts
    back until the trajectory has been gone through once.
    """
    items = iter(items)
    for item in items:
        if trajectory is not None and isinstance(item, Text) and item.id == Id.HEADER:
            placer = _Placer(parse_header(item.body), trajectory)
            yield header_message(with_settings(placer.xml, UNIT))
            held: list[Item] = []
            for later in placer.place(items):
                held.append(later)
                if placer.used >= len(trajectory) or not cautious:
                    yield from held
                    held.clear()
            yield from held
        else:
            yield item


class _Placer:
    """Paths are taken in order. They may start again with a new image, and images may share them by line."""

    def __init__(self, header: Header, trajectory: Trajectory) -> None:
        self._header, self._given, self.xml = header, trajectory, header.xml
        self._k = trajectory.k if not isinstance(trajectory, Angles) else ()
        if isinstance(trajectory, Played):
            self._follow_sequence(trajectory)
        elif isinstance(trajectory, Paths) and header.encoding.recon.matrix[2] == 1:
            x, y, z = matrix_of(self._k)
            if z > 1:
                self._resize(Space((x, y, z), (*header.encoding.recon.fov[:2], header.encoding.recon.fov[0] * z / x)))
        self._by_line = header.encoding.limit("kspace_encoding_step_1").count == len(trajectory)
        self._lines: dict[int, tuple[int, tuple]] = {}  # by line: its path, and the image that took it first
        self._images: set[tuple] = set()  # of this pass through the paths
        self._centres: dict[bool, int] = {}  # in place of center_sample, by direction
        self._count = self.used = 0  # readouts, and paths

    def place(self, items: Iterator[Item]) -> Iterator[Item]:
        if isinstance(self._given, Angles):
            items = self._after_finding_echo(items)
        parts: list[Readout] = []
        for item in items:
            if not (isinstance(item, Readout) and self._takes_path(item)):
                yield item
                continue
            if not self._count and not parts and item.traj is not None and item.traj.any():
                log.info("the trajectory's file replaces the trajectory that the readouts have")
            parts.append(item)
            if self._is_unfinished(parts):
                continue
            readout, parts = _joined(parts), []
            self._count += 1
            if (index := self._index(readout)) is None:
                self._count += sum(isinstance(rest, Readout) and self._takes_path(rest) for rest in items)
                raise self._mismatch()
            yield self._with_path(readout, index)
        if self.used % len(self._given) or parts:
            raise self._mismatch()

    def _follow_sequence(self, played: Played) -> None:
        """A scanner's protocol need not know what a Pulseq sequence does, so the sequence sets the geometry."""
        recon = self._header.encoding.recon
        fov = played.fov or recon.fov
        metres, imaging = np.array(fov, np.float32) / 1000, played.k[played.silent :]
        k = without_idle_kz([path * metres for path in imaging])
        self._k = [*played.k[: played.silent], *k]
        matrix = matrix_of(k)
        size = Space(matrix, (fov[0], fov[1], fov[2] if matrix[2] > 1 else recon.fov[2]))
        if not (np.allclose(size.fov, recon.fov, rtol=1e-3) and np.allclose(matrix, recon.matrix, rtol=0.05)):
            self._resize(size)
        elif matrix[2] == 1:  # the converter's encodedSpace is the protocol's too
            self.xml = with_space(self.xml, recon)

    def _resize(self, size: Space) -> None:
        log.info(
            "the trajectory sets the image: %d x %d x %d pixels over %.4g x %.4g x %.4g mm", *size.matrix, *size.fov
        )
        self.xml = with_space(self.xml, size)

    def _takes_path(self, readout: Readout) -> bool:
        flags = int(readout.head["flags"])
        if isinstance(self._given, Played):
            return not flags & Flag.NOISE
        return not flags & _NOT_IMAGING and (not flags & Flag.CALIBRATION or bool(flags & Flag.CALIBRATION_AND_IMAGING))

    def _is_unfinished(self, parts: list[Readout]) -> bool:
        """A scanner delivers a sequence's long readout in equal parts."""
        if not isinstance(self._given, Played) or len({part.data.shape for part in parts}) > 1:
            return False
        whole, part = len(self._k[self.used % len(self._k)]), parts[0].data.shape[1]
        return part > 0 and whole % part == 0 and whole > part * len(parts)

    def _index(self, readout: Readout) -> int | None:
        counters, index = readout.head["idx"], self.used % len(self._given)
        image = tuple(int(counters[name]) for name in _LOOPS)
        if self._by_line and len(self._lines) <= len(self._given):
            shared, owner = self._lines.setdefault(int(counters["kspace_encode_step_1"]), (index, image))
            if owner != image:
                return shared
        if not index:
            if image in self._images:
                return None
            self._images.clear()
        self._images.add(image)
        self.used += 1
        return index

    def _mismatch(self) -> InputError:
        return MismatchError(f"the trajectory has {len(self._given)} readouts, and the data have {self._count}")

    def _with_path(self, readout: Readout, index: int) -> Readout:
        head = np.frombuffer(bytearray(readout.head.tobytes()), READOUT_HEAD)[0]
        length, before, after = readout.data.shape[1], int(head["discard_pre"]), int(head["discard_post"])
        if isinstance(self._given, Angles):
            path = self._spoke(readout, float(self._given.radians[index]))
        elif len(path := self._k[index]) == length - before - after != length:
            path = np.pad(path, [(before, after), (0, 0)], "edge")
        elif len(path) != length:
            raise MismatchError(
                f"the trajectory has {len(path)} samples in readout {index}, and the data have {length}"
            )
        head["number_of_samples"], head["trajectory_dimensions"] = length, path.shape[1]
        head["center_sample"] = np.square(path).sum(1).argmin() if length else 0
        if isinstance(self._given, Played):
            head["sample_time_us"] = self._given.dwells[index]
            if index < self._given.silent:
                head["flags"], head["trajectory_dimensions"] = int(head["flags"]) | Flag.NOISE, 0
                return replace(readout, head=head, traj=None)
        return Readout(head, readout.data, path)

    def _spoke(self, readout: Readout, angle: float) -> Array:
        """[sample, (kx, ky)]."""
        head, length = readout.head, readout.data.shape[1]
        encoding, backwards = self._header.encoding_of(int(head["encoding_space_ref"])), _is_reversed(readout)
        centre = self._centres.get(backwards, int(head["center_sample"]))
        before, after = int(head["discard_pre"]), int(head["discard_post"])
        spacing = sample_spacing(encoding, max(centre - before, length - after - 1 - centre, 1), before + after)
        centre -= backwards and self._header.is_siemens and 2 * centre == length  # it is the forward readout's
        radii = (np.arange(length) - centre) * (-spacing if backwards else spacing)
        return np.outer(radii, (math.cos(angle), math.sin(angle) * encoding.aspect)).astype(np.float32)

    def _after_finding_echo(self, items: Iterator[Item]) -> Iterator[Item]:
        first, spokes = [], []
        for item in items:
            first.append(item)
            if isinstance(item, Readout) and self._takes_path(item) and item.data.size:
                spokes.append(item)
            if len(spokes) == min(_ECHO_READOUTS, len(self._given)) or len(first) > 100 * _ECHO_READOUTS:
                break
        for way in {_is_reversed(spoke) for spoke in spokes}:
            alike = [spoke for spoke in spokes if _is_reversed(spoke) == way]
            peaks = np.array([abs(spoke.data).sum(0).argmax() for spoke in alike])
            peak, length = int(np.median(peaks)), alike[0].data.shape[1]
            has_echo = np.median(abs(peaks - peak)) <= length / 8
            if has_echo and abs(peak - int(alike[0].head["center_sample"])) > max(7, length / 32):
                log.warning("center_sample is far from the echo, so the echo's own position is used")
                self._centres[way] = next((n for n in (length // 2, 0, length - 1) if abs(peak - n) < 5), peak)
        return chain(first, items)


def _is_reversed(readout: Readout) -> bool:
    return bool(int(readout.head["flags"]) & Flag.REVERSE)


def _joined(parts: list[Readout]) -> Readout:
    if len(parts) == 1:
        return parts[0]
    if len({len(part.data) for part in parts}) > 1:
        raise InputError("the parts of one of the sequence's readouts differ in their channels")
    head = np.frombuffer(bytearray(parts[0].head.tobytes()), READOUT_HEAD)[0]
    head["flags"] |= parts[-1].head["flags"]
    return Readout(head, np.concatenate([part.data for part in parts], 1))
