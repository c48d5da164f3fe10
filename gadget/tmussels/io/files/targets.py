"""Refuses, before any work, outputs that cannot be written or whose writing would cost a file."""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from tmussels.exceptions import InputError
from tmussels.io.files.drafts import ANY_DRAFT, is_output_pipe, remove_abandoned
from tmussels.io.files.outputs import FOLDER, HDF5_ENDINGS, STDOUT, files_of
from tmussels.io.files.own_files import ENDINGS, is_replaceable, is_simulated
from tmussels.io.raw.array_files import cfl_pair

_MAX_LISTED_FILES = 3  # in an error message


def check_targets(names: Iterable[str], *sources: str | Path | None, simulated: bool = False) -> None:
    """Check the outputs `names` against each other, the inputs `sources`, and the files that are in their place.

    With `simulated`, an earlier simulated scan may be replaced too.
    """
    input_files: list[str] = []
    for source in filter(None, sources):
        input_files.extend(map(str, cfl_pair(str(source)) or [source]))
    output_files: list[str] = []
    for name in names:
        output_files.extend(files_of(name))

    taken: set[Path] = set()
    new_folders: set[Path] = set()  # later outputs may lie in these folders
    for name in output_files:
        if name == STDOUT:
            if os.isatty(1):
                raise InputError("-o - writes a binary MRD stream; send it to a pipe or a file")
            continue
        path = Path(os.path.realpath(name))
        if path in taken:
            raise InputError(f"{name} is named for two outputs; give each its own name")
        taken.add(path)
        is_lost = path.is_file() and not _may_replace(name, path, simulated)
        if is_lost and _holds_raw_data(name):
            which = " that were not simulated here" if simulated else ", which are never replaced"
            raise InputError(f"{name} holds raw data{which}; choose another name")
        if any(_is_input(name, source) for source in input_files):
            raise InputError(f"{name} is the input; choose another name for the output")
        if name.endswith(FOLDER):
            _check_empty(name, path)
            new_folders.add(path)
        elif is_lost:
            raise InputError(
                f"{name} exists, and is not known to be an earlier output of this kind; remove it, "
                "or choose another name"
            )
        elif is_output_pipe(name) and not name.lower().endswith((".cfl", ".hdr")):
            continue
        elif os.path.exists(name) and not path.is_file():
            raise InputError(f"cannot write {name}: it exists and is not a file")
        elif path.parent in new_folders:
            continue
        _check_writable(name, path)


def _may_replace(name: str, path: Path, simulated: bool) -> bool:
    ending = next((ending for ending in ENDINGS if name.lower().endswith(ending)), None)
    if ending is None:
        return False
    return is_replaceable(path, ending) or (simulated and is_simulated(path))


def _holds_raw_data(name: str) -> bool:
    from tmussels.io.files.inputs import holds_raw_data

    return name.lower().endswith(HDF5_ENDINGS) and holds_raw_data(Path(name))


def _is_input(name: str, source: str) -> bool:
    with suppress(OSError, ValueError):
        return os.path.samestat(os.stat(name), os.stat(0 if source == "-" else source))
    return False


def _check_empty(name: str, folder: Path) -> None:
    """Refuse a folder in which series could mix. What a file system or a file manager keeps there does not count."""
    if not folder.exists():
        return
    refusal = f"{name} is not an empty folder; choose a new one, so that series do not mix"
    if not folder.is_dir():
        raise InputError(refusal)
    remove_abandoned(folder)
    draft = next(folder.glob(ANY_DRAFT), None)
    if draft:
        raise InputError(f"{name} holds the draft {draft.name} of another run; remove it if that run has ended")
    files = sorted(file for file in os.listdir(folder) if not file.startswith(".") and file != "lost+found")
    if files:
        more = ", ..." if len(files) > _MAX_LISTED_FILES else ""
        raise InputError(f"{refusal} (it holds {', '.join(files[:_MAX_LISTED_FILES])}{more})")


def _check_writable(name: str, path: Path) -> None:
    folder = path if path.is_dir() else path.parent
    if not folder.is_dir():
        raise InputError(f"cannot write {name}: there is no folder {folder}")
    is_read_only_file = path.is_file() and not os.access(path, os.W_OK)
    if is_read_only_file or not os.access(folder, os.W_OK):
        raise InputError(f"cannot write {name}: permission denied")
