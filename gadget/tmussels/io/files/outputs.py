"""Files of images or of corrected readouts, chosen by the ending of their name. A file appears whole, or not at all."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Protocol

from tmussels.exceptions import InputError
from tmussels.io.files.drafts import atomic_write, atomic_writes, is_output_pipe, write_errors
from tmussels.io.images.writers import ARRAYS, FORMATS, ImageWriter
from tmussels.mrd.messages import Image, Message
from tmussels.mrd.protocol import CLOSE
from tmussels.mrd.wire import encode, header_message

STDOUT = "-"  # the output name that stands for an MRD stream on standard output
STREAM = "stream"  # in place of an ending, for an MRD stream
FOLDER = "/"  # the ending of an output name that asks for a folder of DICOM files
HDF5_ENDINGS = (".h5", ".hdf5", ".mrd")


class Sink(Protocol):
    def add(self, message: Message, /) -> None: ...


def image_ending(name: str) -> str:
    """Return the ending that decides the format of the output `name`. A pipe takes STREAM, unless it names another."""
    ending = next((ending for ending in (*HDF5_ENDINGS, *FORMATS, *ARRAYS) if name.lower().endswith(ending)), None)
    if name == STDOUT or (ending in (None, ".mrd") and is_output_pipe(name)):
        return STREAM
    if ending is None:
        raise InputError(
            f"cannot tell what to write to {name}; end it in .h5, .png, .gif, .nii.gz, .npy or .cfl, or in / for DICOM"
        )
    return ending


def takes_stdout(name: str | None) -> bool:
    """Whether the output goes to standard output: as - or by another name, such as /dev/stdout."""
    if name and is_output_pipe(name):
        with suppress(OSError):
            return os.path.samestat(os.stat(name), os.fstat(1))
    return name == STDOUT


def check_takes_readouts(name: str) -> None:
    if image_ending(name) not in (STREAM, *HDF5_ENDINGS):
        raise InputError(f"{name} cannot hold the readouts of output=readouts; end it in .h5")


def files_of(name: str) -> list[str]:
    """Return the files that make up one output. A BART .cfl has a .hdr beside it."""
    return [name, f"{name[:-4]}.hdr"] if name.lower().endswith(".cfl") else [name]


@contextmanager
def image_sink(name: str | None, xml: str) -> Iterator[Sink]:
    """Yield the sink for a scan's images, or for its readouts and waveforms. `xml` is the scan's MRD header."""
    if name is None:
        yield _NullSink()
        return
    ending = image_ending(name)
    with ExitStack() as stack:
        if ending == STREAM:
            stream = _StreamSink(_open_stream(stack, name), xml)
            yield stream
            stream.write(CLOSE)
        elif ending in HDF5_ENDINGS:
            from tmussels.mrd.hdf5 import scan_file

            draft = stack.enter_context(atomic_write(Path(name)))
            yield stack.enter_context(scan_file(draft, xml))
        else:
            hdr_draft = None
            if ending == ".cfl":
                draft, hdr_draft = stack.enter_context(atomic_writes([Path(file) for file in files_of(name)]))
            else:
                draft = stack.enter_context(atomic_write(Path(name), ending == FOLDER))
            writer = ImageWriter(draft, ending, xml, hdr_draft)
            stack.callback(writer.discard)
            yield _ImageOnlySink(writer, name)
            writer.close()


def _open_stream(stack: ExitStack, name: str) -> int:
    """Return the descriptor of standard output, or of a pipe. This waits until the pipe has a reader."""
    if name == STDOUT:
        return sys.stdout.fileno()
    stack.enter_context(write_errors(name))
    descriptor = os.open(name, os.O_WRONLY | os.O_NOCTTY)
    stack.callback(os.close, descriptor)
    if os.isatty(descriptor):
        raise InputError(f"-o {name} writes a binary MRD stream; send it to a pipe or a file")
    return descriptor


class _ImageOnlySink:
    """The sink for a format that holds only images. Any other message is an error."""

    def __init__(self, writer: ImageWriter, name: str) -> None:
        self._writer = writer
        self._name = name

    def add(self, message: Message) -> None:
        if isinstance(message, Image):
            self._writer.add(message)
        else:
            check_takes_readouts(self._name)


class _NullSink:
    def add(self, message: Message) -> None:
        """Only the reports are wanted."""


class _StreamSink:
    """An MRD stream, in which each message leaves at once."""

    def __init__(self, descriptor: int, xml: str) -> None:
        self._descriptor = descriptor
        self.write(header_message(xml).encode())

    def add(self, message: Message) -> None:
        self.write(encode(message))

    def write(self, message: bytes) -> None:
        rest = memoryview(message)
        while rest:  # unbuffered, so that a reader that has left causes no second error at exit
            rest = rest[os.write(self._descriptor, rest) :]
