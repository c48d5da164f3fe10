"""Samples and trajectories in BART's .cfl and NumPy's .npy. The files are mapped, not loaded."""

import math
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tmussels.exceptions import InputError
from tmussels.formats.raw.given_paths import Paths, Trajectory, matrix_of, without_idle_kz
from tmussels.formats.raw.header_text import limit, new_header, space
from tmussels.limits import MAX_CHANNELS, MAX_SAMPLES
from tmussels.mrd.header import Space
from tmussels.mrd.markup import decode
from tmussels.mrd.messages import READOUT_HEAD, Array, Flag, Readout, blank_head
from tmussels.mrd.protocol import Id, Text
from tmussels.mrd.wire import Item

NPY_SIGNATURE = b"\x93NUMPY"
BART_AXES = {"average": 14, "slice": 13, "set": 12, "phase": 11, "repetition": 10, "contrast": 5}
MOST_COUNTS = 65536  # of one of MRD's counters


@dataclass(frozen=True, eq=False)
class Samples:
    array: Array  # [*loops, coil, readout, sample], complex
    loops: dict[str, int]  # MRD's counters, and their sizes

    def __post_init__(self) -> None:
        coils, _, samples = self.array.shape[-3:]
        if coils > MAX_CHANNELS or samples > MAX_SAMPLES or max(self.loops.values(), default=1) > MOST_COUNTS:
            raise InputError(
                f"the array holds {coils} coils of {samples} samples, where the limits are {MAX_CHANNELS} and "
                f"{MAX_SAMPLES}, and {MOST_COUNTS} frames; check the order of its axes"
            )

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
        matrix = matrix_of(trajectory.k) if isinstance(trajectory, Paths) else (samples, samples, 1)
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
    array, loops = _map_cfl(data, header)
    if array.shape[-1] != 1:
        raise InputError(f"{data} starts with {list(array.shape[:-5:-1])}; samples must be [1, sample, readout, coil]")
    return Samples(array[..., 0], loops)


def cfl_paths(data: Path, header: Path) -> Paths:
    array, loops = _map_cfl(data, header)
    if array.shape[-1] not in (2, 3) or array.shape[-4] != 1:
        raise InputError(f"{data} starts with {list(array.shape[:-5:-1])}; a trajectory must be [3, sample, readout]")
    return _paths(array.real, loops, data)


def npy_samples(path: Path, name: str) -> Samples:
    array = map_npy(path, name)
    if array.dtype.kind != "c" or not 2 <= array.ndim <= 4:
        raise InputError(
            f"{name} is {array.dtype} {list(array.shape)}; samples must be complex [coil, readout, sample]"
        )
    return Samples(array[None] if array.ndim == 2 else array, {"repetition": len(array)} if array.ndim == 4 else {})


def npy_paths(array: Array, path: Path) -> Paths:
    k = np.stack([array.real, array.imag], -1) if array.dtype.kind == "c" else array
    if k.ndim not in (3, 4) or k.shape[-1] not in (2, 3):
        raise InputError(f"{path} is {list(array.shape)}; a trajectory must be [readout, sample, (kx, ky[, kz])]")
    return _paths(k, {"repetition": len(k)} if k.ndim == 4 and len(k) > 1 else {}, path)


def map_npy(path: Path, name: str) -> Array:
    try:
        array = np.load(path, "r", allow_pickle=False)
    except OSError:
        raise
    except Exception:  # its header is parsed as Python
        raise InputError(f"{name} is cut or damaged, or holds Python objects and not an array of numbers") from None
    if array.dtype.kind not in "iufc" or not array.size:
        raise InputError(f"{name} holds no numbers")
    return np.asarray(array)


def _paths(k: Array, loops: dict[str, int], path: Path) -> Paths:
    k = np.array(k, np.float32, order="C").reshape(-1, *k.shape[-2:])
    if not np.isfinite(k).all():
        raise InputError(f"{path} holds values that are not finite")
    return Paths(without_idle_kz(k), loops)


def _map_cfl(data: Path, header: Path) -> tuple[Array, dict[str, int]]:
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
    return np.asarray(np.memmap(data, "<c8", "r", shape=(*loops.values(), *sides[3::-1]))), loops
