"""MRD files in HDF5, laid out as the ISMRMRD libraries do it, but read and written in bulk."""

import io
import logging
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tmussels.exceptions import InputError
from tmussels.mrd.messages import IMAGE_HEAD, READOUT_HEAD, WAVEFORM_HEAD, Array, Image, Message, Readout, Waveform
from tmussels.mrd.protocol import Id, Text
from tmussels.mrd.wire import Item, header_message

log = logging.getLogger(__name__)

GROUP = "dataset"
# Each call into h5py costs as much as reading a hundred small readouts.
BLOCK_BYTES = 16 << 20  # read at a time, going by the records so far
BLOCK_RECORDS = 512
CHUNK_RECORDS = 128  # written at a time
CHUNK_IMAGES = 64  # whose headers are
METADATA_BYTES = 1 << 20

_FLOATS, _WORDS, _BYTES = h5py.vlen_dtype(np.float32), h5py.vlen_dtype(np.uint32), h5py.string_dtype("ascii")
_READOUT = np.dtype([("head", READOUT_HEAD), ("traj", _FLOATS), ("data", _FLOATS)])
_WAVEFORM = np.dtype([("head", WAVEFORM_HEAD), ("data", _WORDS)])
# Texts that python-ismrmrd-server saves beside the data, in the order in which they travel.
_TEXTS = {"config": Id.CONFIG, "xml": Id.HEADER, "configAdditional": Id.TEXT}
_DAMAGE = (OSError, RuntimeError, KeyError, ValueError, TypeError)  # all that h5py makes of HDF5's errors
_NO_MEMORY = "memory allocation failed"  # among HDF5's words


class RawGroup:
    """The raw data of one HDF5 group, as the stream that a client would send.

    Its errors can end up in a report, so they leave out the file's name, which is often the patient's.
    """

    def __init__(self, group: h5py.Group) -> None:
        self._group = group
        self.readouts = len(group["data"])
        _check_filters(group["data"])

    def items(self, with_waveforms: bool) -> Iterator[Item]:
        for name, kind in _TEXTS.items():
            if (body := self._text(name)) is not None:
                yield Text(kind, body)
        waveforms = self._waveforms() if with_waveforms and "waveforms" in self._group else iter(())
        waiting = next(waveforms, None)
        for readout in self._readouts():
            while waiting is not None and waiting.head["time_stamp"] < readout.head["acquisition_time_stamp"]:
                yield waiting
                waiting = next(waveforms, None)
            yield readout
        if waiting is not None:
            yield waiting
            yield from waveforms

    def _text(self, name: str) -> bytes | None:
        try:
            if name not in self._group:
                return None
            stored = np.ravel(node[()] if isinstance(node := self._group[name], h5py.Dataset) else [])
        except _DAMAGE:
            raise InputError(f"the input is cut or damaged: its {name} cannot be read") from None
        if stored.size and stored.itemsize == 1:  # one character to an element
            return stored.tobytes()
        if not stored.size or not isinstance(text := stored.tolist()[0], bytes):
            raise InputError(f"the input's {name} holds no text")
        return text

    def _readouts(self) -> Iterator[Readout]:
        count = 0
        for block in self._blocks("data"):
            heads = block["head"].astype(READOUT_HEAD)
            sizes = (heads[name].tolist() for name in ("active_channels", "number_of_samples", "trajectory_dimensions"))
            for head, data, traj, channels, samples, dimensions in zip(
                heads, block["data"], block["traj"], *sizes, strict=True
            ):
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
        except _DAMAGE:
            log.warning("leaving out waveforms that cannot be read from the input")

    def _blocks(self, name: str) -> Iterator[Array]:
        """Records in blocks of bounded size. Towards a damaged one the blocks shrink, to get all before it."""
        dataset = self._group[name]
        start, step, longest, total = 0, 8, BLOCK_RECORDS, len(dataset)
        while start < total:
            try:
                block = dataset[start : start + step].ravel()
            except _DAMAGE as error:
                if step == 1 and _NO_MEMORY in str(error):
                    raise InputError(f"readout {start} of {total} asks for more memory than there is") from None
                if step == 1:
                    raise InputError(f"the input is cut or damaged at readout {start} of {total}") from None
                step = longest = step // 2
                continue
            yield block
            start += len(block)
            step = max(min(BLOCK_BYTES // max(1, *(data.nbytes for data in block["data"])), longest), 1)


def _check_filters(dataset: h5py.Dataset) -> None:
    settings = dataset.id.get_create_plist()
    for number, *_ in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(number):
            raise InputError(
                f"the readouts are packed with HDF5's filter {number}, which is not installed; "
                "set HDF5_PLUGIN_PATH, or unpack them with h5repack"
            )


class _CutFile(io.FileIO):
    """HDF5 refuses a file that is shorter than it should be. This one claims any length, and fails past its end."""

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return super().seek(1 << 42) if whence == os.SEEK_END else super().seek(offset, whence)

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
                file = stack.enter_context(_open(stack.enter_context(_CutFile(path)), "r"))
            raw = RawGroup(_choose_group(file, group, name))
        except InputError:
            raise
        except _DAMAGE:
            raise InputError(f"{name} is an HDF5 file, but cut or damaged") from None
        yield raw


def _open(source: Path | io.FileIO, mode: str, **options: bool) -> h5py.File:
    """With small caches: they would grow through a long scan, although nothing in them is used twice."""
    file = h5py.File(source, mode, rdcc_nbytes=0, **options)
    config = file.id.get_mdc_config()
    config.set_initial_size, config.initial_size, config.min_size, config.max_size = True, *[METADATA_BYTES] * 3
    file.id.set_mdc_config(config)
    return file


class SeveralScansError(InputError):
    """A file holds more than one group of readouts, and none was chosen."""


def _choose_group(file: h5py.File, wanted: str | None, name: str) -> h5py.Group:
    if isinstance(group := file.get(wanted or GROUP), h5py.Group) and _is_raw(group.get("data")):
        if not wanted and len(file) > 1:
            log.info("reading the group %r; --group chooses another", GROUP)
        return group
    groups = [file["/"]]
    file.visititems(lambda _, node: groups.append(node) if isinstance(node, h5py.Group) else None)
    scans = [group for group in groups if _is_raw(group.get("data"))]
    listed = ", ".join(repr(group.name) for group in scans[:8])
    if not scans:
        has_images = any("attributes" in group for group in groups)
        raise InputError(f"{name} holds no MRD readouts" + (", only images; give the raw file" if has_images else ""))
    if wanted:
        raise InputError(f"{name} has no readouts in a group {wanted!r}, but in {listed}")
    if len(scans) > 1:
        raise SeveralScansError(f"{name} holds {len(scans)} scans; choose one with --group: {listed}")
    return scans[0]


def _is_raw(node: object) -> bool:
    if not isinstance(node, h5py.Dataset) or not node.ndim or node.size != len(node):  # some writers make a column
        return False
    layout = node.dtype  # h5py takes milliseconds to work it out
    return set(layout.names or ()) == {"head", "traj", "data"} and layout["head"].names == READOUT_HEAD.names


def write_raw(path: Path, xml: str, messages: Iterable[Item]) -> None:
    """A raw file with the readouts and waveforms among these messages."""
    with scan_file(path, xml) as file:
        for message in messages:
            if isinstance(message, Readout | Waveform):
                file.add(message)


class ScanFile:
    """Readouts, waveforms, and images in `dataset/image_N`, N being the series, beside the scan's header."""

    def __init__(self, file: "_NewFile") -> None:
        self._file = file
        self._groups: dict[tuple[int, tuple[int, ...], np.dtype], str] = {}
        self._rows: dict[str, list[tuple]] = {"data": [], "waveforms": []}
        self._labels: dict[str, list[Array]] = {}  # images' headers and attributes, which are slow to write singly

    def add(self, message: Message) -> None:
        if isinstance(message, Readout):
            traj = np.ravel([] if message.traj is None else message.traj).astype(np.float32)
            data = np.ravel(message.data).astype(np.complex64).view(np.float32)
            self._rows["data"].append((message.head.copy(), traj, data))
        elif isinstance(message, Waveform):
            self._rows["waveforms"].append((message.head.copy(), np.ravel(message.data).astype(np.uint32)))
        else:
            self._add_image(message)
        self.flush(CHUNK_RECORDS)

    def flush(self, at_least: int = 1) -> None:
        for name, held in self._rows.items():
            if len(held) >= at_least:
                self._file.append(name, np.array(held, _READOUT if name == "data" else _WAVEFORM), CHUNK_RECORDS)
                held.clear()
        for name, rows in self._labels.items():
            if len(rows) >= min(at_least, CHUNK_IMAGES):
                self._file.append(name, np.concatenate(rows, dtype=rows[0].dtype), CHUNK_IMAGES)
                rows.clear()

    def _add_image(self, image: Image) -> None:
        series, pixels = int(image.head["image_series_index"]), np.ascontiguousarray(image.data)
        if pixels.dtype.kind == "c":
            pixels = pixels.view([("real", pixels.real.dtype), ("imag", pixels.real.dtype)])
        if (key := (series, pixels.shape, pixels.dtype)) not in self._groups:
            # A group is one array, so images of another shape or type in the same series need their own.
            earlier = sum(other[0] == series for other in self._groups)
            self._groups[key] = f"image_{series}" + (f"_{earlier + 1}" if earlier else "")
        head, attributes = np.array([image.head], IMAGE_HEAD), image.attributes.encode()
        head["attribute_string_len"] = len(attributes)
        self._labels.setdefault(f"{self._groups[key]}/header", []).append(head)
        self._labels.setdefault(f"{self._groups[key]}/attributes", []).append(np.array([attributes], _BYTES))
        self._file.append(f"{self._groups[key]}/data", pixels[None], 1)


@contextmanager
def scan_file(path: Path, xml: str) -> Iterator[ScanFile]:
    with _new_file(path, xml) as file:
        yield (scan := ScanFile(file))
        scan.flush()


class _Disk(io.FileIO):
    """HDF5 can crash the process after a failed write, as on a full disk. So it is not told, and we raise later."""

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


class _NewFile:
    """A group with an MRD header, and datasets that grow."""

    def __init__(self, file: h5py.File, disk: _Disk, xml: str) -> None:
        self._group, self._disk = file.create_group(GROUP), disk
        self._group.create_dataset("xml", data=np.array([header_message(xml).body.replace(b"\0", b"")], _BYTES))
        self._datasets: dict[str, h5py.Dataset] = {}

    def append(self, name: str, rows: Array, chunk: int) -> None:
        if (dataset := self._datasets.get(name)) is None:
            row = rows.shape[1:]
            self._datasets[name] = self._group.create_dataset(
                name, data=rows, maxshape=(None, *row), chunks=(chunk, *row)
            )
        else:
            dataset.resize(len(dataset) + len(rows), axis=0)
            dataset[-len(rows) :] = rows
        self._disk.check()


@contextmanager
def _new_file(path: Path, xml: str) -> Iterator[_NewFile]:
    with _Disk(path, "w+") as disk:
        with _open(disk, "w") as file:
            yield _NewFile(file, disk, xml)
        disk.check()
