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
from tmussels.io.raw.extent import KSpaceExtent
from tmussels.io.raw.trajectories import ArrayTrajectory, SequenceTrajectory, Trajectory
from tmussels.limits import MAX_CHANNELS, MAX_MATRIX, MAX_SAMPLES
from tmussels.mrd.header import Space
from tmussels.mrd.header_writer import N_COUNTER_VALUES, counter_limit, limits_elements, space_elements, write_header
from tmussels.mrd.markup import decode
from tmussels.mrd.messages import READOUT_HEAD, Array, Flag, Readout, blank_head
from tmussels.mrd.protocol import Id, Text
from tmussels.mrd.wire import Item

NPY_SIGNATURE = b"\x93NUMPY"
# BART's dimension for each of MRD's counters, slowest first.
BART_AXES = {"average": 14, "slice": 13, "set": 12, "phase": 11, "repetition": 10, "contrast": 5}
PARTITION = "kspace_encode_step_2"  # BART keeps this counter where it keeps the slices; see partitions.py.

_N_BART_AXES = 16
_CFL_TYPE = np.dtype("<c8")


@dataclass(frozen=True)
class ArrayLayout:
    """An array on disk, whose shape can be checked before any memory is asked for."""

    path: Path
    name: str  # The name that messages show.
    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int = 0  # bytes
    is_fortran: bool = False

    @property
    def n_bytes(self) -> int:
        return self.dtype.itemsize * math.prod(self.shape)

    def mapped(self) -> Array:
        """Map the array into memory, read-only."""
        try:
            mapping = np.memmap(self.path, self.dtype, "r", self.offset, self.shape, "F" if self.is_fortran else "C")
        except OSError as error:
            limit = resource.getrlimit(resource.RLIMIT_AS)[0]
            if error.errno != errno.ENOMEM or limit == resource.RLIM_INFINITY:
                raise InputError(f"cannot map {self.name} into memory: {error.strerror}") from None
            raise InputError(
                f"mapping the {self.n_bytes / 2**30:.1f} GiB of {self.name} takes this process over its limit of "
                f"{limit / 2**30:.1f} GiB of address space; raise ulimit -v"
            ) from None
        return np.asarray(mapping)


@dataclass(frozen=True, eq=False)
class SampleArray:
    """Raw data that are a bare array, with no header."""

    array: Array  # [*loops, coil, readout, sample], complex
    loops: dict[str, int]  # The size of each leading axis, by the name of MRD's counter.

    @property
    def n_readouts(self) -> int:
        return math.prod(self.loops.values()) * self.array.shape[-2]

    def items(self, trajectory: Trajectory | None) -> Iterator[Item]:
        """Yield the samples as an MRD stream. The `trajectory` only sets the matrix and the order."""
        trajectory_loops = {}
        if isinstance(trajectory, ArrayTrajectory):
            self.check_loops(trajectory)
            trajectory_loops = trajectory.loops
        width, height, depth = self._matrix(trajectory)
        yield Text(Id.HEADER, self._header((width, height, max(depth, self.loops.get(PARTITION, 1)))).encode())
        # A trajectory repeats as a whole, so the trajectory's loops run fastest.
        yield from self._readouts(sorted(self.loops, key=lambda name: name in trajectory_loops))

    def check_loops(self, trajectory: ArrayTrajectory) -> None:
        """Data with no loops may hold all of a trajectory's readouts along one axis."""
        if not self.loops and len(trajectory) == self.array.shape[-2]:
            return
        for name, count in trajectory.loops.items():
            if self.loops.get(name, 1) != count:
                raise InputError(f"the trajectory has {count} {name}s, and the data have {self.loops.get(name, 1)}")

    def _matrix(self, trajectory: Trajectory | None) -> tuple[int, int, int]:
        if isinstance(trajectory, ArrayTrajectory):
            return KSpaceExtent.of(trajectory).matrix()
        side = self.array.shape[-1]
        if isinstance(trajectory, SequenceTrajectory):  # A sequence sets its own matrix later.
            side = min(side, MAX_MATRIX)
        return side, side, 1

    def _readouts(self, loop_order: list[str]) -> Iterator[Readout]:
        n_coils, n_lines, n_samples = self.array.shape[-3:]
        head = blank_head(READOUT_HEAD)
        head["number_of_samples"] = n_samples
        head["center_sample"] = n_samples // 2
        head["available_channels"] = head["active_channels"] = n_coils
        for indices in np.ndindex(*(self.loops[name] for name in loop_order)):
            for name, index in zip(loop_order, indices, strict=True):
                head["idx"][name] = index
            kspace = self.array[tuple(head["idx"][name] for name in self.loops)]
            is_last_plane = head["idx"][PARTITION] == self.loops.get(PARTITION, 1) - 1
            for line in range(n_lines):
                head["idx"]["kspace_encode_step_1"] = line if n_lines <= N_COUNTER_VALUES else 0
                head["flags"] = Flag.LAST_IN_SLICE if is_last_plane and line == n_lines - 1 else 0
                yield Readout(head.copy(), np.array(kspace[:, line], np.complex64, order="C"))

    def _header(self, matrix: tuple[int, int, int]) -> str:
        n_coils, n_lines, _ = self.array.shape[-3:]
        space = space_elements(Space(matrix, matrix))  # An array has no geometry, so a pixel is 1 mm.
        limits = {name: counter_limit(self.loops.get(name, 1)) for name in BART_AXES}
        limits["kspace_encoding_step_1"] = counter_limit(n_lines if n_lines <= N_COUNTER_VALUES else 1)
        if PARTITION in self.loops:
            limits["kspace_encoding_step_2"] = counter_limit(self.loops[PARTITION], self.loops[PARTITION] // 2)
        elements = {
            "acquisitionSystemInformation": {"receiverChannels": n_coils},
            "experimentalConditions": {"H1resonanceFrequency_Hz": 0},
            "encoding": {
                "encodedSpace": space,
                "reconSpace": space,
                "encodingLimits": limits_elements(limits),
                "trajectory": "other",
            },
        }
        return write_header(elements)


def cfl_pair(name: str) -> tuple[Path, Path] | None:
    """Return the .cfl and .hdr files if `name` is either file or, as in BART, their name without an ending."""
    base, ending = os.path.splitext(name)
    if ending not in (".cfl", ".hdr"):
        if os.path.exists(name) or not os.path.isfile(f"{name}.cfl"):
            return None
        base = name
    return Path(f"{base}.cfl"), Path(f"{base}.hdr")


def cfl_samples(data: Path, header: Path) -> SampleArray:
    """Map raw data that BART stores as [1, sample, readout, coil, ...]."""
    layout, loops = _cfl_layout(data, header)
    n_coils, n_readouts, n_samples, n_axes = layout.shape[-4:]
    if n_axes != 1:
        found = [n_axes, n_samples, n_readouts, n_coils]
        raise InputError(f"{data} starts with {found}; samples must be [1, sample, readout, coil]")
    _check_limits(layout.name, n_coils, n_samples, loops)
    return SampleArray(layout.mapped()[..., 0], loops)


def cfl_trajectory(data: Path, header: Path) -> ArrayTrajectory:
    """Read a trajectory that BART stores as [axis, sample, readout, 1, ...]."""
    layout, loops = _cfl_layout(data, header)
    n_coils, n_readouts, n_samples, n_axes = layout.shape[-4:]
    if n_axes not in (2, 3) or n_coils != 1:
        found = [n_axes, n_samples, n_readouts, n_coils]
        raise InputError(f"{data} starts with {found}; a trajectory must be [3, sample, readout]")
    _check_limits(layout.name, 1, n_samples, loops)
    return _trajectory(layout.mapped().real, loops, layout.name)


def npy_samples(path: Path, name: str) -> SampleArray:
    """Map complex raw data [[[frame,] coil,] readout, sample]."""
    layout = npy_layout(path, name)
    if layout.dtype.kind != "c" or not 2 <= len(layout.shape) <= 4:
        raise InputError(
            f"{name} is {layout.dtype} {list(layout.shape)}; samples must be complex [coil, readout, sample]"
        )
    shape = (1, *layout.shape) if len(layout.shape) == 2 else layout.shape
    n_coils, _, n_samples = shape[-3:]
    loops = {"repetition": shape[0]} if len(shape) == 4 else {}
    _check_limits(name, n_coils, n_samples, loops)
    return SampleArray(layout.mapped().reshape(shape), loops)


def npy_trajectory(layout: ArrayLayout) -> ArrayTrajectory:
    """Read a trajectory [[frame,] readout, sample, axis]. A complex array holds kx + i ky and has no last axis."""
    is_complex = layout.dtype.kind == "c"
    shape = (*layout.shape, 2) if is_complex else layout.shape
    if len(shape) not in (3, 4) or shape[-1] not in (2, 3):
        raise InputError(
            f"{layout.name} is {list(layout.shape)}; a trajectory must be [readout, sample, (kx, ky[, kz])]"
        )
    loops = {"repetition": shape[0]} if len(shape) == 4 and shape[0] > 1 else {}
    _check_limits(layout.name, 1, shape[-2], loops)
    k = layout.mapped()
    if is_complex:
        k = np.stack([k.real, k.imag], -1)
    return _trajectory(k, loops, layout.name)


def npy_layout(path: Path, name: str) -> ArrayLayout:
    """Read the header of a .npy file, and check that the file holds a whole array of numbers."""
    with path.open("rb") as file:
        try:
            if np.lib.format.read_magic(file) == (1, 0):
                shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(file)
            else:
                shape, is_fortran, dtype = np.lib.format.read_array_header_2_0(file)
        except (OSError, MemoryError):
            raise
        except Exception:  # NumPy parses the header as Python, which can raise anything.
            raise InputError(f"{name} starts as a NumPy file, but its header cannot be read") from None
        start = file.tell()
        size = file.seek(0, os.SEEK_END)
    if dtype.hasobject:
        raise InputError(f"{name} holds Python objects and not an array of numbers")
    if dtype.names:
        raise InputError(f"{name} holds records and not plain numbers; save one array of them")
    if dtype.kind not in "iufc" or min(shape, default=1) < 1:
        raise InputError(f"{name} holds no numbers")
    layout = ArrayLayout(path, name, shape, dtype, start, is_fortran)
    if size < start + layout.n_bytes:
        raise InputError(f"{name} is cut: it has {size} bytes, where its header announces {start + layout.n_bytes}")
    return layout


def _check_limits(name: str, n_coils: int, n_samples: int, loops: dict[str, int]) -> None:
    def check(what: str, count: int, limit: int) -> None:
        if count > limit:
            raise InputError(f"{name} holds {count} {what}, over the limit of {limit}; check the order of its axes")

    check("coils", n_coils, MAX_CHANNELS)
    check("samples in a readout", n_samples, MAX_SAMPLES)
    for loop, count in loops.items():
        check(f"{loop}s", count, N_COUNTER_VALUES)


def _trajectory(k: Array, loops: dict[str, int], name: str) -> ArrayTrajectory:
    k = np.array(k, np.float32, order="C").reshape(-1, *k.shape[-2:])
    if not np.isfinite(k).all():
        raise InputError(f"{name} holds values that are not finite")
    return ArrayTrajectory(k, loops)


def _cfl_layout(data: Path, header: Path) -> tuple[ArrayLayout, dict[str, int]]:
    """Return the layout [*loops, BART's axes 3, 2, 1, 0], and the size of each loop."""
    size = data.stat().st_size
    dimensions = re.search(r"^#\s*Dimensions\s+^([0-9 \t]*[0-9])", decode(header.read_bytes()), re.MULTILINE)
    if not dimensions:
        raise InputError(f"{header} is not a BART header: it lists no dimensions")
    sides = [int(word) for word in dimensions[1].split()] + [1] * _N_BART_AXES
    announced = _CFL_TYPE.itemsize * math.prod(sides)
    if not size or size != announced:
        raise InputError(f"{data} has {size} bytes, where {header.name} announces {announced}")
    for axis, side in enumerate(sides):
        if side > 1 and axis > 3 and axis not in BART_AXES.values():
            raise InputError(f"{data} uses BART's dimension {axis}; echoes go in 5, frames in 10 and slices in 13")
    loops = {name: sides[axis] for name, axis in BART_AXES.items() if sides[axis] > 1}
    shape = (*loops.values(), *reversed(sides[:4]))
    return ArrayLayout(data, str(data), shape, _CFL_TYPE), loops
