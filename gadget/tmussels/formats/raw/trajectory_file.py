"""Which reader a trajectory's file needs."""

import re
from pathlib import Path

from tmussels.exceptions import InputError
from tmussels.formats.raw.angle_list import read_angles, to_angles
from tmussels.formats.raw.array_files import NPY_SIGNATURE, cfl_pair, cfl_paths, map_npy, npy_paths
from tmussels.formats.raw.given_paths import Trajectory
from tmussels.formats.raw.pulseq import read_sequence
from tmussels.limits import TEXT_BYTES


def read_trajectory(name: str) -> Trajectory:
    path = Path(name)
    try:
        if pair := cfl_pair(name):
            return cfl_paths(*pair)
        with path.open("rb") as file:
            content = file.read(TEXT_BYTES + 1)
        if content.startswith(NPY_SIGNATURE):
            array = map_npy(path, name)
            if array.squeeze().ndim == 1 and array.dtype.kind != "c":
                return to_angles(array.ravel().astype(float), name)
            return npy_paths(array, path)
    except OSError as error:
        raise InputError(f"cannot read the trajectory {error.filename or name}: {error.strerror}") from None
    if path.suffix.lower() == ".seq" or re.search(rb"^\[(VERSION|BLOCKS)\]", content, re.MULTILINE):
        return read_sequence(path)
    is_utf16 = content[:2] in (b"\xff\xfe", b"\xfe\xff")
    if len(content) > TEXT_BYTES or (b"\0" in content.rstrip(b"\0") and not is_utf16):
        raise InputError(
            f"{name} is no trajectory that can be read; give a .seq, .cfl or .npy, or angles as plain text"
        )
    return read_angles(content, name)
