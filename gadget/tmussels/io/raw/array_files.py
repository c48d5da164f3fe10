"""Samples and trajectories in BART's .cfl and NumPy's .npy. The files are mapped, not loaded."""

import errno
import math
import os
import re
import resource
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tmussels.exceptions import InputError
from tmussels.io.raw.given_paths import Paths, Played, Trajectory
from tmussels.io.raw.header_text import limit, new_header, space
from tmussels.io.raw.outline import Outline
from tmussels.limits import MAX_CHANNELS, MAX_MATRIX, MAX_SAMPLES
from tmussels.mrd.header import Space
from tmussels.mrd.markup import decode
from tmussels.mrd.messages import READOUT_HEAD, Array, Flag, Readout, blank_head
from tmussels.mrd.protocol import Id, Text
from tmussels.mrd.wire import Item

NPY_SIGNATURE = b"\x93NUMPY"
BART_AXES = {"average": 14, "slice": 13, "set": 12, "phase": 11, "repetition": 10, "contrast": 5}
MOST_COUNTS = 65536  # of one of MRD's counters


@dataclass(frozen=True)
class Stored:
    """An array on disk, whose shape can be judged before any memory is asked for."""

    path: Path
    name: str  # for messages
    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int = 0  # bytes
    is_fortran: bool = False

    @property
    def size(self) -> int:
        """Bytes."""
        return self.dtype.itemsize * math.prod(self.shape)

    def mapped(self) -> Array:
        try:
            return np.asarray(
                np.memmap(self.path, self.dtype, "r", self.offset, self.shape, "F" if self.is_fortran else "C")
            )
        except OSError as error:
            most = resource.getrlimit(resource.RLIMIT_AS)[0]
            if error.errno != errno.ENOMEM or most == resource.RLIM_INFINITY:
                raise InputError(f"cannot map {self.name} into memory: {error.strerror}") from None
            raise InputError(
                f"mapping the {self.size / 2**30:.1f} GiB of {self.name} takes this process over its limit of "
                f"{most / 2**30:.1f} GiB of address space; raise ulimit -v"
            ) from None


@dataclass(frozen=True, eq=False)
class Samples:
    array: Array  # [*loops, coil, readout, sample], complex
    loops: dict[str, int]  # MRD's counters, and their sizes

    @property
    def readouts(self) -> int:
        return math.prod(self.loops.values()) * self.array.shape[-2]

    def items(self, trajectory: Trajectory | None) -> Iterator[Item]:
        """The stream of these samples. The `trajectory` only sets the matrix and the order."""
        coils, lines, samples = self.array.shape[-3:]
        inner = trajectory.loops if isinstance(trajectory, Paths) else {}
        for name, count in inner.items():
            if self.loops.get(name, 1) != count and (self.loops or len(trajectory or ()) != lines):
                raise InputError(f"the trajectory has {count} {name}s, and the data have {self.loops.get(name, 1)}")
        side = min(samples, MAX_MATRIX) if isinstance(trajectory, Played) else samples  # a sequence sets its own
        matrix = Outline.of(trajectory).matrix() if isinstance(trajectory, Paths) else (side, side, 1)
        yield Text(Id.HEADER, self._header(matrix).encode())
        head = blank_head(READOUT_HEAD)
        head["number_of_samples"], head["center_sample"] = samples, samples // 2
        head["available_channels"] = head["active_channels"] = coils
        order = sorted(self.loops, key=inner.__contains__)  # a trajectory repeats as a whole, so its loops run fastest
        for counts in np.ndindex(*(self.loops[name] for name in order)):
            for name, count in zip(order, counts, strict=True):
                head["idx"][name] = count
            image = self.array[tuple(head["idx"][name] for name in self.loops)]
            for line in range(lines):
                head["idx"]["kspace_encode_step_1"] = line if lines <= MOST_COUNTS else 0
                head["flags"] = Flag.LAST_IN_SLICE * (line == lines - 1)
                yield Readout(head.copy(), np.array(image[:, line], np.complex64, order="C"))

    def _header(self, matrix: tuple[int, int, int]) -> str:
        coils, lines, _ = self.array.shape[-3:]
        size = space(Space(matrix, matrix))  # an array has no geometry, so a pixel is 1 mm
        names = ("average", "slice", "contrast", "phase", "repetition", "set")
        limits = {"kspace_encoding_step_1": lines * (lines <= MOST_COUNTS)} | {n: self.loops.get(n, 1) for n in names}
        return new_header({
            "acquisitionSystemInformation": {"receiverChannels": coils},
            "experimentalConditions": {"H1resonanceFrequency_Hz": 0},
            "encoding": {
                "encodedSpace": size,
                "reconSpace": size,
                "encodingLimits": {name: limit(count) for name, count in limits.items()},
                "trajectory": "other",
            },
        })  # fmt: skip


def cfl_pair(name: str) -> tuple[Path, Path] | None:
    """The .cfl and .hdr files, if the name is that of either or, as BART takes it, of both without their ending."""
    base, ending = os.path.splitext(name)
    if ending not in (".cfl", ".hdr"):
        if os.path.exists(name) or not os.path.isfile(f"{name}.cfl"):
            return None
        base = name
    return Path(f"{base}.cfl"), Path(f"{base}.hdr")


def cfl_samples(data: Path, header: Path) -> Samples:
    stored, loops = _cfl_layout(data, header)
    if stored.shape[-1] != 1:
        raise InputError(f"{data} starts with {list(stored.shape[:-5:-1])}; samples must be [1, sample, readout, coil]")
    _check_limits(stored.name, stored.shape[-4], stored.shape[-2], loops)
    return Samples(stored.mapped()[..., 0], loops)


def cfl_paths(data: Path, header: Path) -> Paths:
    stored, loops = _cfl_layout(data, header)
    if stored.shape[-1] not in (2, 3) or stored.shape[-4] != 1:
        raise InputError(f"{data} starts with {list(stored.shape[:-5:-1])}; a trajectory must be [3, sample, readout]")
    _check_limits(stored.name, 1, stored.shape[-2], loops)
    return _paths(stored.mapped().real, loops, stored.name)


def npy_samples(path: Path, name: str) -> Samples:
    stored = npy_layout(path, name)
    if stored.dtype.kind != "c" or not 2 <= len(stored.shape) <= 4:
        raise InputError(
            f"{name} is {stored.dtype} {list(stored.shape)}; samples must be complex [coil, readout, sample]"
        )
    *frames, coils, _, samples = shape = (1, *stored.shape) if len(stored.shape) == 2 else stored.shape
    loops = {"repetition": frames[0]} if frames else {}
    _check_limits(name, coils, samples, loops)
    return Samples(stored.mapped().reshape(shape), loops)


def npy_paths(stored: Stored) -> Paths:
    shape = (*stored.shape, 2) if stored.dtype.kind == "c" else stored.shape
    if len(shape) not in (3, 4) or shape[-1] not in (2, 3):
        raise InputError(
            f"{stored.name} is {list(stored.shape)}; a trajectory must be [readout, sample, (kx, ky[, kz])]"
        )
    loops = {"repetition": shape[0]} if len(shape) == 4 and shape[0] > 1 else {}
    _check_limits(stored.name, 1, shape[-2], loops)
    k = stored.mapped()
    return _paths(np.stack([k.real, k.imag], -1) if k.dtype.kind == "c" else k, loops, stored.name)


def npy_layout(path: Path, name: str) -> Stored:
    with path.open("rb") as file:
        try:
            is_first = np.lib.format.read_magic(file) == (1, 0)
            read = np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
            shape, is_fortran, dtype = read(file)
        except (OSError, MemoryError):
            raise
        except Exception:  # the header is parsed as Python
            raise InputError(f"{name} starts as a NumPy file, but its header cannot be read") from None
        start, size = file.tell(), file.seek(0, os.SEEK_END)
    if dtype.hasobject:
        raise InputError(f"{name} holds Python objects and not an array of numbers")
    if dtype.names:
        raise InputError(f"{name} holds records and not plain numbers; save one array of them")
    if dtype.kind not in "iufc" or min(shape, default=1) < 1:
        raise InputError(f"{name} holds no numbers")
    stored = Stored(path, name, shape, dtype, start, is_fortran)
    if size < start + stored.size:
        raise InputError(f"{name} is cut: it has {size} bytes, where its header announces {start + stored.size}")
    return stored


def _check_limits(name: str, coils: int, samples: int, loops: dict[str, int]) -> None:
    counts = {"coils": (coils, MAX_CHANNELS), "samples in a readout": (samples, MAX_SAMPLES)}
    for what, (count, most) in (counts | {f"{loop}s": (n, MOST_COUNTS) for loop, n in loops.items()}).items():
        if count > most:
            raise InputError(f"{name} holds {count} {what}, over the limit of {most}; check the order of its axes")


def _paths(k: Array, loops: dict[str, int], name: str) -> Paths:
    k = np.array(k, np.float32, order="C").reshape(-1, *k.shape[-2:])
    if not np.isfinite(k).all():
        raise InputError(f"{name} holds values that are not finite")
    return Paths(k, loops)


def _cfl_layout(data: Path, header: Path) -> tuple[Stored, dict[str, int]]:
    """The array [*loops, BART's axes 3, 2, 1, 0], and the loops."""
    size = data.stat().st_size
    if not (found := re.search(r"^#\s*Dimensions\s+^([0-9 \t]*[0-9])", decode(header.read_bytes()), re.MULTILINE)):
        raise InputError(f"{header} is not a BART header: it lists no dimensions")
    sides = [*map(int, found[1].split()), *[1] * 16]
    if not size or size != 8 * math.prod(sides):
        raise InputError(f"{data} has {size} bytes, where {header.name} announces {8 * math.prod(sides)}")
    loops = {name: sides[axis] for name, axis in BART_AXES.items() if sides[axis] > 1}
    if others := [axis for axis, side in enumerate(sides) if side > 1 and axis > 3 and axis not in BART_AXES.values()]:
        raise InputError(f"{data} uses BART's dimension {others[0]}; echoes go in 5, frames in 10 and slices in 13")
    return Stored(data, str(data), (*loops.values(), *sides[3::-1]), np.dtype("<c8")), loops
