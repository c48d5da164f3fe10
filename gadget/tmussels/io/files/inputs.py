"""Opens raw data in a file or a pipe as an MRD stream. BART's files are known by name, and all others by content."""

import logging
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

from tmussels.exceptions import InputError
from tmussels.io.attach import MismatchError, attach_trajectory
from tmussels.io.raw.array_files import NPY_SIGNATURE, cfl_pair, cfl_samples, npy_samples
from tmussels.io.raw.partitions import with_partitions
from tmussels.io.raw.pulseq.for_arrays import adapt_to_array
from tmussels.io.raw.siemens import START_BYTES, SiemensFile, is_siemens
from tmussels.io.raw.trajectories import SequenceTrajectory, Trajectory
from tmussels.logs import forwarded
from tmussels.mrd.messages import Flag, Readout
from tmussels.mrd.protocol import U16, Id
from tmussels.mrd.wire import NOT_VERSION_ONE, PARTIAL_FILE_NOTE, VERSION_TWO, Item, Reader, TruncatedStreamError
from tmussels.stream.readouts.corrections import copy_head

log = logging.getLogger(__name__)

STDIN = "-"
HDF5_SIGNATURE = b"\x89HDF"
_STREAM_STARTS = {U16.pack(message_id) for message_id in Id}  # An MRD stream starts with a message's ID.


@dataclass(frozen=True)
class Source:
    """Raw data that are open for reading."""

    items: Iterator[Item]
    readouts: int | None  # The count is known beforehand only for HDF5 and for arrays.
    is_array: bool = False  # A bare array has no flags and no geometry.
    trajectory: Trajectory | None = None  # The given trajectory, if the reader had to put it in another order.


@contextmanager
def open_source(
    name: str,
    group: str | None = None,
    with_waveforms: bool = False,
    trajectory: Trajectory | None = None,
    dwell: float | None = None,
) -> Iterator[Source]:
    """Open a raw file, and attach the `trajectory` to its readouts. HDF5's waveforms are read only on request.

    `dwell`, in microseconds, replaces the readouts' own dwell time.
    """
    if dwell and isinstance(trajectory, SequenceTrajectory):
        raise InputError("a sequence gives the dwell time itself; leave out --dwell")
    with ExitStack() as stack:
        source = _open(stack, name, group, with_waveforms, trajectory)
        trajectory = source.trajectory or trajectory
        if source.is_array and isinstance(trajectory, SequenceTrajectory):
            trajectory = adapt_to_array(trajectory, source.readouts or 0)
        items = _with_dwell(source.items, dwell) if dwell else source.items
        yield Source(attach_trajectory(items, trajectory), source.readouts)


def _with_dwell(items: Iterable[Item], dwell: float) -> Iterator[Item]:
    """Set each readout's dwell time. That of a noise scan becomes unknown, as it need not be the same."""
    for item in items:
        if isinstance(item, Readout):
            head = copy_head(item)
            head["sample_time_us"] = 0 if int(head["flags"]) & Flag.NOISE else dwell
            item = replace(item, head=head)
        yield item


def check_trajectory_matches(name: str, group: str | None, trajectory: Trajectory | None) -> None:
    """Refuse a trajectory that does not fit a file, before any image is made with it. A pipe cannot be read twice."""
    if trajectory is None or is_pipe(name):
        return
    log_lines: list[str] = []
    with forwarded(lambda _, line: log_lines.append(line)), open_source(name, group, trajectory=trajectory) as source:
        try:
            for _ in source.items:
                pass
        except InputError as error:
            # A cut or damaged file is not refused, because it still gives its first frames.
            is_cut = any(line.endswith(PARTIAL_FILE_NOTE) for line in log_lines)
            if isinstance(error, MismatchError) and not is_cut:
                raise


def is_pipe(name: str) -> bool:
    return name == STDIN or (os.path.exists(name) and not os.path.isfile(name))


def _open(
    stack: ExitStack, name: str, group: str | None, with_waveforms: bool, trajectory: Trajectory | None
) -> Source:
    """Choose the reader for the file's format. Every file that is opened is closed by the `stack`."""
    shown = "standard input" if name == STDIN else name
    try:
        pair = cfl_pair(name)
        if pair:
            samples, trajectory = with_partitions(cfl_samples(*pair), trajectory)
            return Source(samples.items(trajectory), samples.n_readouts, is_array=True, trajectory=trajectory)
        file = stack.enter_context(open(os.dup(0) if name == STDIN else name, "rb"))  # noqa: SIM115
        start = file.peek(START_BYTES)[:START_BYTES]
    except OSError as error:
        raise InputError(f"cannot read {error.filename if name != STDIN else shown}: {error.strerror}") from None
    if not start:
        raise InputError(f"{shown} is empty")

    if is_siemens(start):
        with _seekable_path(name, file) as path:
            siemens = SiemensFile(stack.enter_context(path.open("rb")), group)
        return Source(siemens.items(), None)
    if start[:2].ljust(2, b"\0") in _STREAM_STARTS:  # A pipe may give a single byte at first.
        return Source(_stream_items(file), None)
    if start.startswith(NPY_SIGNATURE):
        with _seekable_path(name, file) as path:
            samples = npy_samples(path, shown)
        return Source(samples.items(trajectory), samples.n_readouts, is_array=True)
    if start.startswith((VERSION_TWO, b'{"' + VERSION_TWO)):
        raise InputError(f"{shown} {NOT_VERSION_ONE}")

    # h5py is slow to import, and the other formats do not need it.
    import h5py

    from tmussels.mrd.hdf5 import open_raw

    is_hdf5 = HDF5_SIGNATURE.startswith(start[:4]) or (not is_pipe(name) and h5py.is_hdf5(name))
    if not is_hdf5:
        raise InputError(
            f"{shown} is neither an MRD file (HDF5) nor an MRD stream, Siemens .dat, BART .cfl or NumPy .npy; "
            "ge_to_ismrmrd and philips_to_ismrmrd convert those vendors' files"
        )
    with _seekable_path(name, file) as path:
        raw = stack.enter_context(open_raw(path, group, shown))
    return Source(raw.items(with_waveforms), raw.readouts)


@contextmanager
def _seekable_path(name: str, file: BinaryIO) -> Iterator[Path]:
    """Yield the file's own path or, for a pipe, that of a copy. Open the copy within the block.

    After the block the copy has no name, so that not even a killed run leaves the scan behind.
    """
    if name != STDIN and file.seekable():
        yield Path(name)
        return
    with tempfile.NamedTemporaryFile() as copy:
        shutil.copyfileobj(file, copy)
        copy.flush()
        yield Path(copy.name)


def holds_raw_data(path: Path) -> bool:
    """Tell whether the file holds at least one readout, or several scans."""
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
    except TruncatedStreamError as error:
        log.warning("%s; %s", error, PARTIAL_FILE_NOTE)
