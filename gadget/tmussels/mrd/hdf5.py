"""MRD files in HDF5, laid out as the ISMRMRD libraries do it, but read and written in bulk.

HDF5 calls back into Python to write, and to read a cut file. An exception there can crash the process, so stop signals
wait for the end of such calls.
"""

import io
import logging
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tmussels.exceptions import InputError
from tmussels.interrupts import uninterrupted
from tmussels.mrd.messages import IMAGE_HEAD, READOUT_HEAD, WAVEFORM_HEAD, Array, Image, Message, Readout, Waveform
from tmussels.mrd.protocol import Id, Text
from tmussels.mrd.wire import Item, header_message
from tmussels.release import VERSION

log = logging.getLogger(__name__)

GROUP = "dataset"
CREATOR = "tmussels_version"  # the attribute of the root by which a file is known as ours
# Records are read and written in blocks, since each call into h5py costs as much as reading a hundred small readouts.
BLOCK_BYTES = 16 << 20  # the most that is read at a time, judged by the size of the records so far
BLOCK_RECORDS = 512  # the most records that are read at a time
FIRST_BLOCK_RECORDS = 8  # read before the records' size is known
CHUNK_RECORDS = 128  # readouts or waveforms that are written at a time
CHUNK_IMAGES = 64  # images whose headers and attributes are written at a time
METADATA_BYTES = 1 << 20  # the size of HDF5's metadata cache
_CLAIMED_FILE_BYTES = 1 << 42  # the length that a truncated file claims to have
_MAX_LISTED_GROUPS = 8  # in an error message

_FLOATS = h5py.vlen_dtype(np.float32)
_WORDS = h5py.vlen_dtype(np.uint32)
_BYTES = h5py.string_dtype("ascii")
_READOUT = np.dtype([("head", READOUT_HEAD), ("traj", _FLOATS), ("data", _FLOATS)])
_WAVEFORM = np.dtype([("head", WAVEFORM_HEAD), ("data", _WORDS)])
# Texts that python-ismrmrd-server saves beside the data, in the order in which they travel.
_TEXTS = {"config": Id.CONFIG, "xml": Id.HEADER, "configAdditional": Id.TEXT}
_IMAGE_GROUP = re.compile(r"image_\d+(_\d+)?")
_HDF5_ERRORS = (OSError, RuntimeError, KeyError, ValueError, TypeError)  # h5py raises any of these for an HDF5 error
_NO_MEMORY = "memory allocation failed"  # appears in HDF5's error message


class RawGroup:
    """The raw data of one HDF5 group, as the stream that a client would send.

    Its errors can end up in a report, so they leave out the file's name, which is often the patient's.
    """

    def __init__(self, group: h5py.Group) -> None:
        self._group = group
        self.readouts = len(group["data"])
        _check_filters(group["data"])

    def items(self, with_waveforms: bool) -> Iterator[Item]:
        """Yield the texts, and then the readouts. Waveforms go between the readouts by their time stamps."""
        for name, kind in _TEXTS.items():
            body = self._text(name)
            if body is not None:
                yield Text(kind, body)
        waveforms = self._waveforms() if with_waveforms and "waveforms" in self._group else iter(())
        waveform = next(waveforms, None)
        for readout in self._readouts():
            while waveform is not None and waveform.head["time_stamp"] < readout.head["acquisition_time_stamp"]:
                yield waveform
                waveform = next(waveforms, None)
            yield readout
        if waveform is not None:
            yield waveform
            yield from waveforms

    def _text(self, name: str) -> bytes | None:
        """Read a text dataset, or return None if the group has none of that name."""
        try:
            if name not in self._group:
                return None
            node = self._group[name]
            stored = np.ravel(node[()] if isinstance(node, h5py.Dataset) else [])
        except _HDF5_ERRORS:
            raise InputError(f"the input is cut or damaged: its {name} cannot be read") from None
        if stored.size and stored.itemsize == 1:  # Each element holds one character.
            return stored.tobytes()
        text = stored.tolist()[0] if stored.size else None
        if not isinstance(text, bytes):
            raise InputError(f"the input's {name} holds no text")
        return text

    def _readouts(self) -> Iterator[Readout]:
        count = 0
        for block in self._blocks("data"):
            heads = block["head"].astype(READOUT_HEAD)
            # The sizes are taken out for the whole block, since the fields of single records are slow to read.
            sizes = heads[["active_channels", "number_of_samples", "trajectory_dimensions"]].tolist()
            for head, data, traj, size in zip(heads, block["data"], block["traj"], sizes, strict=True):
                channels, samples, dimensions = size
                if not data.size and not head["version"]:
                    raise InputError(f"the input is cut or damaged: readout {count} was never written")
                if data.size != 2 * channels * samples or (dimensions and traj.size != samples * dimensions):
                    raise InputError(f"the input is damaged: readout {count} is not of the size in its header")
                data = data.astype(np.float32, copy=False).view(np.complex64).reshape(channels, samples)
                traj = traj.astype(np.float32, copy=False).reshape(samples, dimensions) if dimensions else None
                yield Readout(head, data, traj)
                count += 1

    def _waveforms(self) -> Iterator[Waveform]:
        try:
            for block in self._blocks("waveforms"):
                heads = np.zeros(len(block), WAVEFORM_HEAD)  # zeros, since the padding goes on the wire too
                heads[:] = block["head"]
                for head, data in zip(heads, block["data"], strict=True):
                    yield Waveform(head, data.reshape(head["channels"], head["number_of_samples"]))
        except _HDF5_ERRORS:
            log.warning("leaving out waveforms that cannot be read from the input")

    def _blocks(self, name: str) -> Iterator[Array]:
        """Yield records in blocks of bounded size. Blocks shrink near a damaged record, to get all before it."""
        dataset = self._group[name]
        total = len(dataset)
        start = 0
        n_records = FIRST_BLOCK_RECORDS
        max_records = BLOCK_RECORDS
        while start < total:
            try:
                with uninterrupted():
                    block = dataset[start : start + n_records].ravel()
            except _HDF5_ERRORS as error:
                if n_records == 1 and _NO_MEMORY in str(error):
                    raise InputError(f"readout {start} of {total} asks for more memory than there is") from None
                if n_records == 1:
                    raise InputError(f"the input is cut or damaged at readout {start} of {total}") from None
                n_records //= 2
                max_records = n_records
                continue
            yield block
            start += len(block)
            record_bytes = max(1, *(data.nbytes for data in block["data"]))
            n_records = max(min(BLOCK_BYTES // record_bytes, max_records), 1)


def _check_filters(dataset: h5py.Dataset) -> None:
    """Raise InputError if the dataset is compressed with a filter that is not installed."""
    properties = dataset.id.get_create_plist()
    for index in range(properties.get_nfilters()):
        number = properties.get_filter(index)[0]
        if not h5py.h5z.filter_avail(number):
            raise InputError(
                f"the readouts are packed with HDF5's filter {number}, which is not installed; "
                "set HDF5_PLUGIN_PATH, or unpack them with h5repack"
            )


class _TruncatedFile(io.FileIO):
    """HDF5 refuses a truncated file. This one claims any length, and fails only past its real end."""

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return super().seek(_CLAIMED_FILE_BYTES) if whence == os.SEEK_END else super().seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        if super().readinto(buffer) != len(buffer):
            raise OSError("read past the end of a cut file")
        return len(buffer)


@contextmanager
def open_raw(path: Path, group: str | None = None, name: str = "") -> Iterator[RawGroup]:
    """Open read-only and without a lock, which read-only and network mounts may refuse. `name` is for messages."""
    name = name or str(path)
    with ExitStack() as stack:
        try:
            try:
                file = stack.enter_context(_open(path, "r", locking=False))
            except OSError:
                truncated = stack.enter_context(_TruncatedFile(path))
                file = stack.enter_context(_open(truncated, "r"))
            raw = RawGroup(_choose_group(file, group, name))
        except InputError:
            raise
        except _HDF5_ERRORS:
            raise InputError(f"{name} is an HDF5 file, but cut or damaged") from None
        yield raw


def _open(source: Path | io.FileIO, mode: str, **options: bool) -> h5py.File:
    """Open with small caches. Default ones grow through a long scan, although nothing in them is used twice."""
    file = h5py.File(source, mode, rdcc_nbytes=0, **options)
    config = file.id.get_mdc_config()
    config.set_initial_size = True
    config.initial_size = METADATA_BYTES
    config.min_size = METADATA_BYTES
    config.max_size = METADATA_BYTES
    file.id.set_mdc_config(config)
    return file


class SeveralScansError(InputError):
    """A file holds more than one group of readouts, and none was chosen."""


def _choose_group(file: h5py.File, wanted: str | None, name: str) -> h5py.Group:
    """Return the wanted group, else the standard one, else the only one with readouts. `name` is for messages."""
    group = file.get(wanted or GROUP)
    if isinstance(group, h5py.Group) and _holds_readouts(group.get("data")):
        if not wanted and len(file) > 1:
            log.info("reading the group %r; --group chooses another", GROUP)
        return group
    groups = [file["/"]]
    file.visititems(lambda _, node: groups.append(node) if isinstance(node, h5py.Group) else None)
    scans = [group for group in groups if _holds_readouts(group.get("data"))]
    listed = ", ".join(repr(group.name) for group in scans[:_MAX_LISTED_GROUPS])
    if not scans:
        has_images = any("attributes" in group for group in groups)
        raise InputError(f"{name} holds no MRD readouts" + (", only images; give the raw file" if has_images else ""))
    if wanted:
        raise InputError(f"{name} has no readouts in a group {wanted!r}, but in {listed}")
    if len(scans) > 1:
        raise SeveralScansError(f"{name} holds {len(scans)} scans; choose one with --group: {listed}")
    return scans[0]


def _holds_readouts(node: object) -> bool:
    """Whether a node is a dataset of MRD readouts."""
    if not isinstance(node, h5py.Dataset) or not node.ndim:
        return False
    if node.size != len(node):  # Some writers make a column [n, 1], which passes.
        return False
    layout = node.dtype  # h5py takes milliseconds to work it out
    return set(layout.names or ()) == {"head", "traj", "data"} and layout["head"].names == READOUT_HEAD.names


def holds_only_our_images(path: Path) -> bool:
    """Whether `scan_file` has written the file, and with no readouts. Earlier releases marked the images alone."""
    with _open(path, "r", locking=False) as file:
        if list(file) != [GROUP] or "xml" not in file[GROUP]:
            return False
        group = file[GROUP]
        names = set(group) - {"xml", "waveforms"}
        if not all(_IMAGE_GROUP.fullmatch(name) for name in names):
            return False
        return CREATOR in file.attrs or any(b"tmussels_" in group[name]["attributes"][0] for name in names)


def only_header(path: Path) -> bytes:
    """Return the MRD header of a file that holds the standard group alone, or else nothing."""
    with suppress(*_HDF5_ERRORS, IndexError), _open(path, "r", locking=False) as file:
        if list(file) == [GROUP]:
            return bytes(file[GROUP]["xml"][0])
    return b""


def write_raw(path: Path, xml: str, messages: Iterable[Item]) -> None:
    """Write a raw file with the readouts and waveforms among these messages."""
    with scan_file(path, xml) as file:
        for message in messages:
            if isinstance(message, Readout | Waveform):
                file.add(message)


class ScanFile:
    """Writes readouts, waveforms and images beside the scan's header. Series N goes into `dataset/image_N`."""

    def __init__(self, file: "_GrowingDatasets") -> None:
        self._file = file
        self._image_groups: dict[tuple[int, tuple[int, ...], np.dtype], str] = {}  # by series, shape and pixel type
        # Rows that wait to be written, by dataset. Writing them singly is slow.
        self._pending_records: dict[str, list[tuple]] = {"data": [], "waveforms": []}
        self._pending_metadata: dict[str, list[Array]] = {}  # the images' headers and attributes

    def add(self, message: Message) -> None:
        if isinstance(message, Readout):
            traj = np.ravel([] if message.traj is None else message.traj).astype(np.float32)
            data = np.ravel(message.data).astype(np.complex64).view(np.float32)
            self._pending_records["data"].append((message.head.copy(), traj, data))
        elif isinstance(message, Waveform):
            self._pending_records["waveforms"].append((message.head.copy(), np.ravel(message.data).astype(np.uint32)))
        else:
            self._add_image(message)
        self.flush(CHUNK_RECORDS)

    def flush(self, at_least: int = 1) -> None:
        """Write the waiting rows of each dataset that has at least so many."""
        for name, records in self._pending_records.items():
            if len(records) >= at_least:
                layout = _READOUT if name == "data" else _WAVEFORM
                self._file.append(name, np.array(records, layout), CHUNK_RECORDS)
                records.clear()
        for name, rows in self._pending_metadata.items():
            if len(rows) >= min(at_least, CHUNK_IMAGES):
                self._file.append(name, np.concatenate(rows, dtype=rows[0].dtype), CHUNK_IMAGES)
                rows.clear()

    def _add_image(self, image: Image) -> None:
        pixels = np.ascontiguousarray(image.data)
        if pixels.dtype.kind == "c":
            pixels = pixels.view([("real", pixels.real.dtype), ("imag", pixels.real.dtype)])
        group = self._image_group(int(image.head["image_series_index"]), pixels)
        attributes = image.attributes.encode()
        head = np.array([image.head], IMAGE_HEAD)
        head["attribute_string_len"] = len(attributes)
        self._pending_metadata.setdefault(f"{group}/header", []).append(head)
        self._pending_metadata.setdefault(f"{group}/attributes", []).append(np.array([attributes], _BYTES))
        self._file.append(f"{group}/data", pixels[None], 1)

    def _image_group(self, series: int, pixels: Array) -> str:
        """Name an image's group. A group is one array, so each shape and pixel type of a series needs its own."""
        key = (series, pixels.shape, pixels.dtype)
        if key not in self._image_groups:
            n_earlier = sum(other_series == series for other_series, _, _ in self._image_groups)
            suffix = f"_{n_earlier + 1}" if n_earlier else ""
            self._image_groups[key] = f"image_{series}{suffix}"
        return self._image_groups[key]


@contextmanager
def scan_file(path: Path, xml: str) -> Iterator[ScanFile]:
    """Create an MRD file with this header. Rows that still wait are written on leaving, unless there was an error."""
    with _DeferredErrorFile(path, "w+") as disk:
        with ExitStack() as stack:
            with uninterrupted():
                file = _open(disk, "w")
                stack.callback(_close, file)
                scan = ScanFile(_GrowingDatasets(file, disk, xml))
            yield scan
            scan.flush()
        disk.check()


def _close(file: h5py.File) -> None:
    with uninterrupted():
        file.close()


class _DeferredErrorFile(io.FileIO):
    """A file that hides write errors from HDF5, which can crash after one, as on a full disk. `check` raises them."""

    failure: OSError | None = None

    def write(self, buffer: Any) -> int:
        rest = memoryview(buffer)
        try:
            while rest:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(buffer)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return 0

    def check(self) -> None:
        if self.failure:
            raise self.failure


class _GrowingDatasets:
    """A group with an MRD header, and datasets that grow."""

    def __init__(self, file: h5py.File, disk: _DeferredErrorFile, xml: str) -> None:
        self._disk = disk
        self._datasets: dict[str, h5py.Dataset] = {}
        file.attrs[CREATOR] = np.bytes_(VERSION)
        self._group = file.create_group(GROUP)
        header = header_message(xml).body.replace(b"\0", b"")
        self._group.create_dataset("xml", data=np.array([header], _BYTES))

    @uninterrupted()
    def append(self, name: str, rows: Array, chunk: int) -> None:
        """Add rows to a dataset. A new dataset is stored in chunks of `chunk` rows."""
        dataset = self._datasets.get(name)
        if dataset is None:
            row_shape = rows.shape[1:]
            self._datasets[name] = self._group.create_dataset(
                name, data=rows, maxshape=(None, *row_shape), chunks=(chunk, *row_shape)
            )
        else:
            dataset.resize(len(dataset) + len(rows), axis=0)
            dataset[-len(rows) :] = rows
        self._disk.check()
