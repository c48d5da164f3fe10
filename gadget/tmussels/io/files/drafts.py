"""Hidden drafts, by which an output appears whole or not at all.

A run holds a lock on each of its drafts. A draft with no lock was left by a killed run, and may hold the patient's
details, so the next run that writes the same output removes it.
"""

import fcntl
import os
import shutil
import stat
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from tmussels.exceptions import InputError
from tmussels.interrupts import uninterrupted

ANY_DRAFT = ".tmussels-*.part"


def is_output_pipe(path: str | Path) -> bool:
    """Whether the path is a named pipe, or a device such as /dev/null. These are written to, and never replaced."""
    with suppress(OSError, ValueError):
        mode = os.stat(path).st_mode
        return stat.S_ISFIFO(mode) or stat.S_ISCHR(mode)
    return False


@contextmanager
def atomic_write(path: Path, folder: bool = False) -> Iterator[Path]:
    """Yield a temporary file or folder, which replaces `path` if the block ends well, and is removed if not."""
    if is_output_pipe(path):
        with _through_pipe(path) as draft:
            yield draft
    else:
        with atomic_writes([path], folder) as (draft,):
            yield draft


@contextmanager
def atomic_writes(paths: Sequence[Path], folder: bool = False) -> Iterator[list[Path]]:
    """Yield a draft for each of the `paths`, which belong together. No stop signal comes between their replacements."""
    finals = [Path(os.path.realpath(path)) for path in paths]
    with write_errors(paths[0]), ExitStack() as stack:
        drafts = []
        for final in finals:
            into_folder = folder and final.is_dir()  # it may be a mount point, which cannot be replaced
            drafts.append(_new_draft(stack, final if into_folder else final.parent, final.name, folder))
        yield drafts
        with uninterrupted():
            for draft, final in zip(drafts, finals, strict=True):
                _publish(draft, final)


@contextmanager
def write_errors(name: str | Path) -> Iterator[None]:
    """Turn an OSError into an InputError that names the output."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {name}: {_reason(error)}") from error


def remove_abandoned(folder: Path, pattern: str = ANY_DRAFT) -> None:
    """Remove the folder's drafts that no run holds. Where the file system has no locks, all drafts stay."""
    for draft in folder.glob(pattern):
        with suppress(OSError), _opened(draft) as descriptor:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            _remove(draft)


@contextmanager
def _through_pipe(path: Path) -> Iterator[Path]:
    """Yield a draft, since most formats need to seek, and copy the draft into the pipe if the block ends well."""
    # The pipe is opened first, so that its reader sees an end even if the run fails.
    with write_errors(path), path.open("wb") as pipe, ExitStack() as stack:
        draft = _new_draft(stack, Path(tempfile.gettempdir()), path.name, is_folder=False, mode=0o600)
        yield draft
        with draft.open("rb") as file:
            draft.unlink()
            shutil.copyfileobj(file, pipe)


def _new_draft(stack: ExitStack, folder: Path, output_name: str, is_folder: bool, mode: int = 0o666) -> Path:
    """Make and lock a draft in the folder. Closing the `stack` removes the draft."""
    # A lock may not reach the other hosts of a network, so the drafts of other outputs are left alone.
    prefix = f".tmussels-{zlib.crc32(os.fsencode(output_name)):08x}"
    remove_abandoned(folder, f"{prefix}-*.part")
    draft = folder / f"{prefix}-{os.urandom(4).hex()}.part"
    with uninterrupted():
        if is_folder:
            draft.mkdir()
        else:
            draft.touch(mode, exist_ok=False)
        stack.callback(_remove, draft)
        with suppress(OSError):  # the file system has no locks
            fcntl.flock(stack.enter_context(_opened(draft)), fcntl.LOCK_EX | fcntl.LOCK_NB)
    return draft


@contextmanager
def _opened(draft: Path) -> Iterator[int]:
    """Yield a descriptor to lock. NFS locks a file only if it is open for writing."""
    descriptor = os.open(draft, (os.O_RDONLY if draft.is_dir() else os.O_RDWR) | os.O_NOFOLLOW)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _publish(draft: Path, final: Path) -> None:
    if draft.parent == final:
        for file in sorted(draft.iterdir()):
            file.rename(final / file.name)
    else:
        draft.replace(final)


def _remove(draft: Path) -> None:
    with uninterrupted(), suppress(OSError):
        if draft.is_dir():
            shutil.rmtree(draft)
        else:
            draft.unlink()


def _reason(error: OSError) -> str:
    """Return the system's reason for an error. pydicom wraps that error in a new one, whose text is a traceback."""
    if error.errno:
        return os.strerror(error.errno)
    return _reason(error.__cause__) if isinstance(error.__cause__, OSError) else str(error)
