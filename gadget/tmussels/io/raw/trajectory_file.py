"""Which reader a trajectory's file needs."""

import re
from pathlib import Path

from tmussels.exceptions import InputError
from tmussels.io.raw.angle_list import read_angles
from tmussels.io.raw.angle_unit import to_angles
from tmussels.io.raw.array_files import NPY_SIGNATURE, cfl_pair, cfl_paths, npy_layout, npy_paths
from tmussels.io.raw.given_paths import Trajectory
from tmussels.io.raw.pulseq.sequence import BINARY_SIGNATURE, read_sequence
from tmussels.limits import TEXT_BYTES

_SEQUENCE = re.compile(rb"\[(VERSION|BLOCKS)\]")


def read_trajectory(name: str) -> Trajectory:
    path = Path(name)
    try:
        if pair := cfl_pair(name):
            return cfl_paths(*pair)
        with path.open("rb") as file:
            content = file.read(TEXT_BYTES + 1)
            if path.suffix.lower() == ".seq" or content.startswith(BINARY_SIGNATURE) or _SEQUENCE.search(content):
                return read_sequence(content + file.read(), name)
        if content.startswith(NPY_SIGNATURE):
            stored = npy_layout(path, name)
            if sum(side > 1 for side in stored.shape) == 1 and stored.dtype.kind != "c":
                return to_angles(stored.mapped().ravel().astype(float), name)
            return npy_paths(stored)
    except OSError as error:
        raise InputError(f"cannot read the trajectory {error.filename or name}: {error.strerror}") from None
    is_utf16 = content[:2] in (b"\xff\xfe", b"\xfe\xff")
    if b"\0" in content.rstrip(b"\0") and not is_utf16:
        raise InputError(
            f"{name} is no trajectory that can be read; give a .seq, .cfl or .npy, or angles as plain text"
        )
    if len(content) > TEXT_BYTES:
        raise InputError(f"{name} is over the limit of {TEXT_BYTES >> 20} MiB for angles as text; give them as .npy")
    return read_angles(content, name)
