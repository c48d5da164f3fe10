"""Raw data from an HDF5 file, an MRD stream file or a pipe. The content tells them apart, not the name."""

import logging
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from tmussels.exceptions import InputError
from tmussels.mrd.messages import Readout
from tmussels.mrd.protocol import U16, Id
from tmussels.mrd.wire import CutError, Item, Reader

log = logging.getLogger(__name__)

STDIN = "-"
HDF5_SIGNATURE = b"\x89HDF"
_STREAM_STARTS = {U16.pack(kind) for kind in Id}


@dataclass(frozen=True)
class Source:
    items: Iterator[Item]
    readouts: int | None  # known beforehand only for HDF5


@contextmanager
def open_source(name: str, group: str | None = None, with_waveforms: bool = False) -> Iterator[Source]:
    """The stream that a raw file holds. An HDF5 file's waveforms are read only on request."""
    shown = "standard input" if name == STDIN else name
    with ExitStack() as stack:
        try:
            file = stack.enter_context(open(os.dup(0) if name == STDIN else name, "rb"))
            start = file.peek(4)[:4]
        except OSError as error:
            raise InputError(f"cannot read {shown}: {error.strerror}") from None
        if not start:
            raise InputError(f"{shown} is empty")
        if start[:2].ljust(2, b"\0") in _STREAM_STARTS:  # a pipe may give a single byte at first
            yield Source(_stream_items(file), None)
            return

        import h5py

        from tmussels.mrd.hdf5 import open_raw

        path = Path(name)
        if (name == STDIN or not file.seekable()) and HDF5_SIGNATURE.startswith(start):
            copy = stack.enter_context(tempfile.NamedTemporaryFile())  # HDF5 needs to seek
            shutil.copyfileobj(file, copy)
            copy.flush()
            path = Path(copy.name)
        if not (HDF5_SIGNATURE.startswith(start) or (path.is_file() and h5py.is_hdf5(path))):
            raise InputError(f"{shown} is neither an MRD file (HDF5) nor an MRD stream; convert vendor data first")
        raw = stack.enter_context(open_raw(path, group, shown))
        yield Source(raw.items(with_waveforms), raw.readouts)


def holds_raw_data(path: Path) -> bool:
    from tmussels.mrd.hdf5 import SeveralScansError

    try:
        with open_source(str(path)) as source:
            return any(isinstance(item, Readout) for item in source.items)
    except InputError as error:
        return isinstance(error, SeveralScansError)


def _stream_items(file: BinaryIO) -> Iterator[Item]:
    """A stream that a killed server saved may end anywhere, and is still good to its last whole readout."""
    try:
        yield from Reader(file)
    except CutError as error:
        log.warning("%s; using all that came before", error)
