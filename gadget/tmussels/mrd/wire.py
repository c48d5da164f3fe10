"""Read and write MRD streams. The reader runs once for every readout, so its speed matters."""

import math
import re
import struct
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from tmussels import limits
from tmussels.exceptions import InputError
from tmussels.limits import MAX_CHANNELS
from tmussels.mrd.messages import (
    IMAGE_HEAD,
    PIXEL_TYPES,
    READOUT_HEAD,
    WAVEFORM_HEAD,
    Image,
    Message,
    Readout,
    Waveform,
)
from tmussels.mrd.protocol import NAME_BYTES, U16, U32, U64, Id, Text

Item = Text | Message

# Picks flags, samples, channels and trajectory dimensions from a READOUT_HEAD, far quicker than a NumPy record does.
_READOUT_SIZES = struct.Struct("<2xQ24xH2xH136xH")
_COMPRESSED_FLAGS = 0b11 << 52  # the two flags that gadgetron_ismrmrd_client sets
PARTIAL_FILE_NOTE = "using all that came before"  # ends the warning of a file that is cut
VERSION_TWO = b"yardl"  # starts a binary stream of MRD 2
NOT_VERSION_ONE = "is MRD version 2 (Yardl), and only version 1 (ISMRMRD) is read; convert it"
_BUFFERED_IDS = (1023, 1024, 1050)  # Gadgetron's own ReconData, ImageArray and AcquisitionBucket
_MAX_ARRAY_DIMENSIONS = 7  # MRD's own limit
_SKIP_BYTES = 1 << 20  # read at a time from an array that is skipped


class TruncatedStreamError(InputError):
    """The stream ends before its close message."""


class UnclosedError(TruncatedStreamError):
    """The stream ends between two messages."""


class Reader:
    """Iterates over the messages of one stream, up to its close message. Sizes are checked before a body is read."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        self.readouts = 0  # read so far
        self.closed = False  # the close message has come
        self._broken = False  # stays true if reading a message raises

    @property
    def more(self) -> bool:
        """Whether there may be further messages. With no overall length, nothing can be read past a bad one."""
        return not (self.closed or self._broken)

    def __iter__(self) -> Iterator[Item]:
        while self.more:
            self._broken = True
            item = self._next()
            self._broken = False
            if item is not None:
                yield item

    def _next(self) -> Item | None:
        """Read one message. Returns None for the close message and for a message that is skipped."""
        identifier = self._stream.read(U16.size)
        if not identifier:
            raise UnclosedError(f"the stream ended after {self.readouts} readouts with no close message")
        if len(identifier) == 1:
            identifier += self._read_exactly(1)
        (kind,) = U16.unpack(identifier)
        if kind == Id.READOUT:
            return self._readout()
        if kind == Id.WAVEFORM:
            return self._waveform()
        if kind == Id.IMAGE:
            return self._image()
        if kind == Id.CONFIG_NAME:
            return Text(Id.CONFIG_NAME, self._read_exactly(NAME_BYTES).split(b"\0")[0])
        if kind in (Id.CONFIG, Id.HEADER, Id.TEXT):
            return Text(Id(kind), self._text(U32))
        if kind in (Id.QUERY, Id.RESPONSE):
            if kind == Id.QUERY:
                self._read_exactly(U64.size)  # reserved
            (correlation,) = U64.unpack(self._read_exactly(U64.size))
            return Text(Id(kind), self._text(U64), correlation)
        if kind == Id.ERROR:
            return Text(Id.ERROR, self._text(U64))
        if kind == Id.ARRAY:
            self._skip_array()
        elif kind == Id.CLOSE:
            self.closed = True
        elif kind in _BUFFERED_IDS:
            raise InputError(f"message id {kind} holds buffered data; put no accumulating gadget ahead of tmussels")
        elif U16.pack(kind) == VERSION_TWO[:2] and not self.readouts:
            raise InputError(f"the stream {NOT_VERSION_ONE}")
        else:
            raise InputError(
                f"unknown message id {kind} after {self.readouts} readouts: not MRD, or damaged; "
                "check the program that made it"
            )
        return None

    def _readout(self) -> Readout:
        head = self._read_exactly(READOUT_HEAD.itemsize)
        flags, samples, channels, dimensions = _READOUT_SIZES.unpack_from(head)
        if flags & _COMPRESSED_FLAGS:
            raise InputError("the readouts are compressed; send them without the client's -P and -T options")
        if channels > MAX_CHANNELS:
            raise InputError(f"a readout of {channels} channels is over the limit of {MAX_CHANNELS}")
        if dimensions > limits.TRAJECTORY_DIMENSIONS:
            raise InputError(
                f"a readout of {dimensions} trajectory dimensions is over the limit of {limits.TRAJECTORY_DIMENSIONS}"
            )
        traj = self._array("<f4", samples, dimensions) if dimensions else None
        data = self._array("<c8", channels, samples)
        self.readouts += 1
        return Readout(np.frombuffer(head, READOUT_HEAD)[0], data, traj)

    def _waveform(self) -> Waveform:
        head = np.frombuffer(self._read_exactly(WAVEFORM_HEAD.itemsize), WAVEFORM_HEAD)[0]
        shape = int(head["channels"]), int(head["number_of_samples"])
        _check_size("a waveform", 4 * math.prod(shape), limits.WAVEFORM_BYTES)
        return Waveform(head, self._array("<u4", *shape))

    def _image(self) -> Image:
        head = np.frombuffer(self._read_exactly(IMAGE_HEAD.itemsize), IMAGE_HEAD)[0]
        n_x, n_y, n_z = head["matrix_size"].tolist()
        shape = (int(head["channels"]), n_z, n_y, n_x)
        pixel = _pixel_type(int(head["data_type"]))
        n_pixels = math.prod(max(side, 1) for side in shape)
        _check_size("an image", pixel.itemsize * n_pixels, limits.IMAGE_BYTES)
        attributes = self._text(U64).split(b"\0")[0].decode(errors="replace")
        return Image(head, self._array(pixel, *shape), attributes)

    def _skip_array(self) -> None:
        """Converters may add arrays, such as a phantom's coil maps, to a stream. None is of use here."""
        code, _, dimensions = struct.unpack("<3H", self._read_exactly(6))
        if dimensions > _MAX_ARRAY_DIMENSIONS:
            raise InputError(f"an array has {dimensions} dimensions, but MRD allows {_MAX_ARRAY_DIMENSIONS}")
        size = _pixel_type(code).itemsize * math.prod(self._array("<u8", dimensions).tolist())
        _check_size("an array", size, limits.IMAGE_BYTES)
        while size:
            size -= len(self._read_exactly(min(size, _SKIP_BYTES)))

    def _text(self, length: struct.Struct) -> bytes:
        """Read a length in the given format, and then that many bytes."""
        (size,) = length.unpack(self._read_exactly(length.size))
        _check_size("a text", size, limits.TEXT_BYTES)
        return self._read_exactly(size)

    def _array(self, element: str | np.dtype, *shape: int) -> np.ndarray:
        return np.ndarray(shape, element, self._read_exactly(np.dtype(element).itemsize * math.prod(shape)))

    def _read_exactly(self, count: int) -> bytes:
        raw = self._stream.read(count)
        if len(raw) < count:
            raise TruncatedStreamError(f"the stream was cut in the middle of a message, after {self.readouts} readouts")
        return raw


def encode(item: Item) -> bytes:
    """Return one whole message, with its identifier."""
    if isinstance(item, Text):
        return item.encode()
    head = item.head.tobytes()
    if isinstance(item, Readout):
        traj = b"" if item.traj is None else item.traj.astype("<f4", copy=False).tobytes()
        return b"".join((U16.pack(Id.READOUT), head, traj, item.data.astype("<c8", copy=False).tobytes()))
    if isinstance(item, Waveform):
        return b"".join((U16.pack(Id.WAVEFORM), head, item.data.astype("<u4", copy=False).tobytes()))
    attributes = item.attributes.encode()
    head = head[: -U32.size] + U32.pack(len(attributes))  # the header's last field repeats the length
    return b"".join((U16.pack(Id.IMAGE), head, U64.pack(len(attributes)), attributes, item.data.tobytes()))


def header_message(xml: str) -> Text:
    """Make the header message. Text goes out as UTF-8, so a declaration of any other encoding is rewritten."""
    xml = re.sub(r"""^(<\?xml\b[^>]*\bencoding\s*=\s*["'])(?!(?i:utf-8)["'])[^"']*""", r"\1UTF-8", xml)
    return Text(Id.HEADER, xml.encode())


def _pixel_type(code: int) -> np.dtype:
    if code not in PIXEL_TYPES:
        raise InputError(f"an image or array has the unknown data type {code}")
    return PIXEL_TYPES[code]


def _check_size(what: str, size: int, limit: int) -> None:
    if size > limit:
        raise InputError(f"{what} of {size} bytes is over the limit of {limit >> 20} MiB")
