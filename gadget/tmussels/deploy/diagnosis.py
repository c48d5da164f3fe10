"""The checks of an installation. Each says what it found, or raises InputError with the fault and its cure."""

import shutil
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

from tmussels.deploy.chains import config_folder, shipped_chains
from tmussels.exceptions import InputError
from tmussels.server.probe import query_version

# A program that loads all that the gadget needs, and prints the gadget's version.
_IMPORT_THE_GADGET = (
    "import finufft, gadgetron, importlib.metadata, tmussels.server.session;"
    "print(importlib.metadata.version('gadgetron-tmussels'))"
)


def check_python() -> str:
    """Check that the Python that Gadgetron would launch can run this release of the gadget."""
    cure = f"put {Path(sys.executable).parent} first on Gadgetron's PATH"
    python = shutil.which("python") or shutil.which("python3")
    if python is None:
        raise InputError(f"there is no python on PATH; {cure}")
    trial = subprocess.run([python, "-c", _IMPORT_THE_GADGET], capture_output=True, text=True, errors="replace")
    if trial.returncode:
        raise InputError(f"{python}, the first on PATH, cannot load the gadget ({_last_line(trial.stderr)}); {cure}")
    their_version = _last_line(trial.stdout)
    our_version = version("gadgetron-tmussels")
    if their_version != our_version:
        raise InputError(f"{python}, the first on PATH, has tmussels {their_version} and not {our_version}; {cure}")
    return f"{python} has tmussels {our_version}"


def check_chains(home: Path | None) -> str:
    """Check that every chain is in place, and any setting or file that a site has put into one is valid."""
    folder = config_folder(home)
    chains = [folder / chain.name for chain in shipped_chains()]
    missing = [chain.name for chain in chains if not chain.is_file()]
    if missing:
        raise InputError(f"{folder} lacks {', '.join(missing)}; run `tmussels install`")
    for chain in chains:
        try:
            _check_settings(chain.read_bytes())
        except InputError as error:
            raise InputError(f"{chain}: {error}") from None
    return f"all {len(chains)} are in {folder}"


def _check_settings(chain: bytes) -> None:
    """Raise InputError for a wrong setting or an unreadable file in a chain's XML."""
    from tmussels.io.configuration import files_of_chain, from_chain, parse_assignments, split_files
    from tmussels.io.site_files import SiteFiles
    from tmussels.mrd.markup import parse_xml

    root = parse_xml(chain, "the chain")
    if root is None:
        raise InputError("it is empty")
    from_chain(chain, files_are_read=True)

    file_names = files_of_chain(chain)
    if file_names and root.find(".//execute") is None:
        raise InputError(f"<connect> cannot name a file; give it to `tmussels serve --gadget` as --{min(file_names)}")
    SiteFiles.read(file_names)

    for worker in root.iterfind(".//distributed//execute"):
        assignments = worker.get("name", "").split()[1:]  # a worker's settings follow the module's name
        worker_files, settings = split_files(assignments)
        parse_assignments(settings)
        SiteFiles.read(worker_files)


def check_server(host: str, port: int, config: str) -> str:
    """Check that a scan comes back as an image. Only this check sees the server's real environment."""
    query_version(host, port)

    from tmussels.server.client import play  # slow imports, so they wait until a server has answered
    from tmussels.simulator.mrd_stream import Simulation
    from tmussels.simulator.radial import RadialScan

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
