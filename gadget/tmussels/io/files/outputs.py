"""Files of images or of corrected readouts, chosen by the ending of their name. A file appears whole, or not at all."""

import os
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Protocol

from tmussels.exceptions import InputError
from tmussels.io.images.writers import ARRAYS, FORMATS, ImageWriter
from tmussels.io.raw.array_files import cfl_pair
from tmussels.mrd.messages import Image, Message
from tmussels.mrd.protocol import CLOSE
from tmussels.mrd.wire import encode, header_message

STDOUT = "-"  # the output name that stands for an MRD stream on standard output
FOLDER = "/"  # the ending of an output name that asks for a folder of DICOM files
HDF5_ENDINGS = (".h5", ".hdf5", ".mrd")


class Sink(Protocol):
    def add(self, message: Message, /) -> None: ...


def image_ending(name: str) -> str:
    """Return the ending that decides the format of the output `name`, or STDOUT."""
    if name == STDOUT:
        return STDOUT
    for ending in (*HDF5_ENDINGS, *FORMATS, *ARRAYS):
        if name.lower().endswith(ending):
            return ending
    raise InputError(
        f"cannot tell what to write to {name}; end it in .h5, .png, .gif, .nii.gz, .npy or .cfl, or in / for DICOM"
    )


def check_targets(names: Iterable[str], *sources: str | None) -> None:
    """Refuse, before any work, outputs that cannot be written or that would replace one of the input `sources`."""
    input_files: list[str] = []
    for source in filter(None, sources):
        input_files.extend(map(str, cfl_pair(source) or [source]))
    output_files: list[str] = []
    for name in names:
        output_files.extend(_files_of(name))

    taken: set[Path] = set()
    new_folders: set[Path] = set()  # later outputs may lie in these folders
    for name in output_files:
        if name == STDOUT:
            if sys.stdout.isatty():
                raise InputError("-o - writes a binary MRD stream; send it to a pipe or a file")
            continue
        path = Path(os.path.realpath(name))
        if path in taken:
            raise InputError(f"{name} is named for two outputs; give each its own name")
        taken.add(path)
        if any(_is_input(path, source) for source in input_files):
            raise InputError(f"{name} is the input; choose another name for the output")
        if name.endswith(FOLDER):
            if path.exists() and (not path.is_dir() or any(path.iterdir())):
                raise InputError(f"{name} is not an empty folder; choose a new one, so that series do not mix")
            new_folders.add(path)
        elif path.exists() and not path.is_file():
            raise InputError(f"cannot write {name}: it exists and is not a file")
        elif path.parent in new_folders:
            continue
        _check_writable(name, path)


def _check_writable(name: str, path: Path) -> None:
    folder = path if path.is_dir() else path.parent
    if not folder.is_dir():
        raise InputError(f"cannot write {name}: there is no folder {folder}")
    is_read_only_file = path.is_file() and not os.access(path, os.W_OK)
    if is_read_only_file or not os.access(folder, os.W_OK):
        raise InputError(f"cannot write {name}: permission denied")


def check_images_target(name: str) -> None:
    """Earlier images are replaced, but raw data never are: a scan cannot be made again."""
    if image_ending(name) in HDF5_ENDINGS and os.path.isfile(name):
        from tmussels.io.files.inputs import holds_raw_data

        if holds_raw_data(Path(name)):
            raise InputError(f"{name} holds raw data, which are never replaced; choose another name")


def check_takes_readouts(name: str) -> None:
    if image_ending(name) not in (STDOUT, *HDF5_ENDINGS):
        raise InputError(f"{name} cannot hold the readouts of output=readouts; end it in .h5")


def _files_of(name: str) -> list[str]:
    """Return the files that make up one output. A BART .cfl has a .hdr beside it."""
    return [name, f"{name[:-4]}.hdr"] if name.lower().endswith(".cfl") else [name]


def _is_input(path: Path, source: str) -> bool:
    with suppress(OSError, ValueError):
        return os.path.samestat(path.stat(), os.stat(0 if source == "-" else source))
    return False


@contextmanager
def atomic_write(path: Path, folder: bool = False) -> Iterator[Path]:
    """Yield a temporary file or folder, which replaces `path` if the block ends well, and is removed if not."""
    final = Path(os.path.realpath(path))
    into_folder = folder and final.is_dir()  # it may be a mount point, which cannot be replaced
    draft = (final if into_folder else final.parent) / f".tmussels-{os.urandom(4).hex()}.part"
    try:
        if folder:
            draft.mkdir()
        else:
            draft.touch()
        yield draft
        if into_folder:
            for file in sorted(draft.iterdir()):
                file.rename(final / file.name)
        else:
            draft.replace(final)
    except OSError as error:
        raise InputError(f"cannot write {path}: {_reason(error)}") from error
    finally:
        with suppress(OSError):
            if folder:
                shutil.rmtree(draft)
            else:
                draft.unlink()


def _reason(error: OSError) -> str:
    """Return the system's reason for an error. pydicom wraps that error in a new one, whose text is a traceback."""
    if error.errno:
        return os.strerror(error.errno)
    return _reason(error.__cause__) if isinstance(error.__cause__, OSError) else str(error)


@contextmanager
def image_sink(name: str | None, xml: str) -> Iterator[Sink]:
    """Yield the sink for a scan's images, or for its readouts and waveforms. `xml` is the scan's MRD header."""
    if name is None:
        yield _NullSink()
        return
    ending = image_ending(name)
    if ending == STDOUT:
        stream = _StdoutSink(xml)
        yield stream
        stream.write(CLOSE)
    elif ending in HDF5_ENDINGS:
        from tmussels.mrd.hdf5 import scan_file

        with atomic_write(Path(name)) as draft, scan_file(draft, xml) as file:
            yield file
    else:
        with ExitStack() as stack:
            drafts = [stack.enter_context(atomic_write(Path(file), ending == FOLDER)) for file in _files_of(name)]
            hdr_draft = drafts[1] if len(drafts) > 1 else None
            writer = ImageWriter(drafts[0], ending, xml, hdr_draft)
            try:
                yield _ImageOnlySink(writer, name)
                writer.close()
            finally:
                writer.discard()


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


class _StdoutSink:
    """An MRD stream on standard output."""

    def __init__(self, xml: str) -> None:
        self.write(header_message(xml).encode())

    def add(self, message: Message) -> None:
        self.write(encode(message))

    @staticmethod
    def write(message: bytes) -> None:
        rest = memoryview(message)
        while rest:  # unbuffered, so that a reader that has left causes no second error at exit
            rest = rest[os.write(sys.stdout.fileno(), rest) :]
