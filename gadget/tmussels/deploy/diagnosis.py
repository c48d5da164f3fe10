"""The checks of an installation. Each says what it found, or raises InputError with the fault and its cure."""

import shutil
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

from tmussels.deploy.chains import config_folder, shipped_chains
from tmussels.exceptions import InputError
from tmussels.server.probe import ask

_IMPORT_THE_GADGET = (
    "import finufft, gadgetron, importlib.metadata, tmussels.server.session;"
    "print(importlib.metadata.version('gadgetron-tmussels'))"
)


def check_python() -> str:
    """Whether the Python that Gadgetron would launch can run this release of the gadget."""
    cure = f"put {Path(sys.executable).parent} first on Gadgetron's PATH"
    python = shutil.which("python") or shutil.which("python3")
    if python is None:
        raise InputError(f"there is no python on PATH; {cure}")
    trial = subprocess.run([python, "-c", _IMPORT_THE_GADGET], capture_output=True, text=True, errors="replace")
    if trial.returncode:
        raise InputError(f"{python}, the first on PATH, cannot load the gadget ({_last_line(trial.stderr)}); {cure}")
    theirs, ours = _last_line(trial.stdout), version("gadgetron-tmussels")
    if theirs != ours:
        raise InputError(f"{python}, the first on PATH, has tmussels {theirs} and not {ours}; {cure}")
    return f"{python} has tmussels {ours}"


def check_chains(home: Path | None) -> str:
    """Whether every chain is in place, and any setting or file that a site has put into one is valid."""
    folder = config_folder(home)
    chains = [folder / chain.name for chain in shipped_chains()]
    if missing := [chain.name for chain in chains if not chain.is_file()]:
        raise InputError(f"{folder} lacks {', '.join(missing)}; run `tmussels install`")
    for chain in chains:
        try:
            _check_settings(chain.read_bytes())
        except InputError as error:
            raise InputError(f"{chain}: {error}") from None
    return f"all {len(chains)} are in {folder}"


def _check_settings(chain: bytes) -> None:
    from tmussels.io.configuration import files_of_chain, from_chain, parse_assignments, split_files
    from tmussels.io.site_files import SiteFiles
    from tmussels.mrd.markup import parse_xml

    if (root := parse_xml(chain, "the chain")) is None:
        raise InputError("it is empty")
    from_chain(chain, files_are_read=True)
    if (names := files_of_chain(chain)) and root.find(".//execute") is None:
        raise InputError(f"<connect> cannot name a file; give it to `tmussels serve --gadget` as --{min(names)}")
    SiteFiles.read(names)
    for launch in root.iterfind(".//distributed//execute"):
        names, settings = split_files(launch.get("name", "").split()[1:])
        parse_assignments(settings)
        SiteFiles.read(names)


def check_server(host: str, port: int, config: str) -> str:
    """Whether a scan comes back as an image. Only this sees the environment that the server really runs in."""
    ask(host, port)

    from tmussels.server.client import play  # slow, so only once there is a server
    from tmussels.simulator.stars import RadialScan
    from tmussels.simulator.transmission import Simulation

    simulation = Simulation(RadialScan(matrix=32, coils=2, spokes=51))
    try:
        images = list(play(host, port, simulation.xml, simulation.messages(), config))
    except InputError as error:
        raise InputError(f"{host}:{port} answers, but a scan with {config} fails: {error}") from None
    if not images[0].data.any():
        raise InputError(f"{host}:{port} sends a blank image; a chain that makes integers needs scale=fit")
    return f"{host}:{port} reconstructs a simulated scan with {config}"


def _last_line(text: str) -> str:
    return text.strip().rpartition("\n")[2]
