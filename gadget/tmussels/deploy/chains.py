"""The chains that come with the package, and their place in a Gadgetron installation."""

import os
import shutil
from collections.abc import Iterator
from pathlib import Path

from tmussels.exceptions import InputError
from tmussels.io.files.drafts import atomic_write

# The folder of the chains within the installed package.
_SHIPPED_FOLDER = Path(__file__).parent.parent / "config"


def shipped_chains() -> list[Path]:
    chains = sorted(_SHIPPED_FOLDER.glob("*.xml"))
    if not chains:
        raise InputError(f"this installation has no chains in {_SHIPPED_FOLDER}; install tmussels again, from a wheel")
    return chains


def config_folder(home: Path | None) -> Path:
    """Return the folder in which the Gadgetron installed at `home` looks for chains."""
    if home is None:
        home = _find_gadgetron_home()
    folder = home / "share" / "gadgetron" / "config"
    if not folder.is_dir():
        raise InputError(f"{home} is not a Gadgetron installation: it has no share/gadgetron/config; try --home")
    return folder


def _find_gadgetron_home() -> Path:
    """Find the installation as Gadgetron itself does."""
    named_home = os.environ.get("GADGETRON_HOME")
    if named_home:
        return Path(named_home)
    program = shutil.which("gadgetron")
    if program:
        return Path(program).resolve().parent.parent
    raise InputError("no gadgetron on PATH and no GADGETRON_HOME; name its installation with --home")


def copy_chains(folder: Path, replace: bool) -> Iterator[str]:
    """Copy each chain into `folder`, and yield a line on the outcome.

    An installed chain that differs may hold a site's settings, so it is kept unless `replace` is set.
    """
    for chain in shipped_chains():
        target = folder / chain.name
        text = chain.read_bytes()
        if target.exists() and target.read_bytes() == text:
            yield f"up to date  {target}"
        elif target.exists() and not replace:
            yield f"kept        {target} (it differs from this version's; --force replaces it)"
        else:
            with atomic_write(target) as draft:
                draft.write_bytes(text)
                draft.chmod(0o644)  # Gadgetron often runs as another user
            yield f"copied      {target}"
