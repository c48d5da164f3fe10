"""Reads a trajectory file with the reader that its format needs."""

import re
from pathlib import Path

from tmussels.exceptions import InputError
from tmussels.io.raw.angle_list import read_angles
from tmussels.io.raw.angle_unit import to_angles
from tmussels.io.raw.array_files import NPY_SIGNATURE, cfl_pair, cfl_trajectory, npy_layout, npy_trajectory
from tmussels.io.raw.pulseq.sequence import BINARY_SIGNATURE, read_sequence
from tmussels.io.raw.trajectories import Trajectory
from tmussels.limits import TEXT_BYTES

_PULSEQ_SECTION = re.compile(rb"\[(VERSION|BLOCKS)\]")
_UTF16_MARKS = (b"\xff\xfe", b"\xfe\xff")


def read_trajectory(name: str) -> Trajectory:
    """Read a BART or NumPy array, a Pulseq sequence, or a list of spoke angles."""
    path = Path(name)
    try:
        pair = cfl_pair(name)
        if pair:
            return cfl_trajectory(*pair)
        with path.open("rb") as file:
            content = file.read(TEXT_BYTES + 1)
            if _is_pulseq(path, content):
                return read_sequence(content + file.read(), name)
        if content.startswith(NPY_SIGNATURE):
            return _read_npy(path, name)
    except OSError as error:
        raise InputError(f"cannot read the trajectory {error.filename or name}: {error.strerror}") from None
    return _read_text(content, name)


def _is_pulseq(path: Path, start: bytes) -> bool:
    return path.suffix.lower() == ".seq" or start.startswith(BINARY_SIGNATURE) or bool(_PULSEQ_SECTION.search(start))


def _read_npy(path: Path, name: str) -> Trajectory:
    """A real vector holds angles, and any other array holds k."""
    layout = npy_layout(path, name)
    is_vector = sum(side > 1 for side in layout.shape) == 1
    if is_vector and layout.dtype.kind != "c":
        return to_angles(layout.mapped().ravel().astype(float), name)
    return npy_trajectory(layout)


def _read_text(content: bytes, name: str) -> Trajectory:
    if b"\0" in content.rstrip(b"\0") and not content.startswith(_UTF16_MARKS):
        raise InputError(
            f"{name} is no trajectory that can be read; give a .seq, .cfl or .npy, or angles as plain text"
        )
    if len(content) > TEXT_BYTES:
        raise InputError(f"{name} is over the limit of {TEXT_BYTES >> 20} MiB for angles as text; give them as .npy")
    return read_angles(content, name)
