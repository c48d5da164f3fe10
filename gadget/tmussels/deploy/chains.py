"""The chains that come with the package, and their place in a Gadgetron installation."""

import os
import shutil
from collections.abc import Iterator
from pathlib import Path

from tmussels.exceptions import InputError
from tmussels.io.files.outputs import staged

SHIPPED = Path(__file__).parent.parent / "config"


def shipped_chains() -> list[Path]:
    if not (chains := sorted(SHIPPED.glob("*.xml"))):
        raise InputError(f"this installation has no chains in {SHIPPED}; install tmussels again, from a wheel")
    return chains


def config_folder(home: Path | None) -> Path:
    """Where Gadgetron looks for chains. Without `home`, found as Gadgetron finds it."""
    if home is None:
        if named := os.environ.get("GADGETRON_HOME"):
            home = Path(named)
        elif program := shutil.which("gadgetron"):
            home = Path(program).resolve().parent.parent
        else:
            raise InputError("no gadgetron on PATH and no GADGETRON_HOME; name its installation with --home")
    folder = home / "share" / "gadgetron" / "config"
    if not folder.is_dir():
        raise InputError(f"{home} is not a Gadgetron installation: it has no share/gadgetron/config; try --home")
    return folder


def copy_chains(folder: Path, replace: bool) -> Iterator[str]:
    """Copy each chain and say what became of it. One that differs may hold a site's settings, so it is kept."""
    for chain in shipped_chains():
        target, text = folder / chain.name, chain.read_bytes()
        if target.exists() and target.read_bytes() == text:
            yield f"up to date  {target}"
        elif target.exists() and not replace:
            yield f"kept        {target} (it differs from this version's; --force replaces it)"
        else:
            with staged(target) as draft:
                draft.write_bytes(text)
                draft.chmod(0o644)  # Gadgetron often runs as another user
            yield f"copied      {target}"
