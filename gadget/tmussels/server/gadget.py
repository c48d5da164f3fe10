"""The gadget that Gadgetron launches with <execute>.

The `gadgetron` package has read the configuration and the header by then. Its reading and writing go no further:
it spins when the peer vanishes, takes an unknown message for the end, and cannot read while we reconstruct.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from types import SimpleNamespace
from typing import Any

from tmussels.exceptions import InputError
from tmussels.io.configuration import files_of_chain, parse_assignments, split_files
from tmussels.io.site_files import SiteFiles
from tmussels.limits import SILENT_SECONDS
from tmussels.logs import announce, describe
from tmussels.mrd.protocol import CLOSE, Id, Text, error_message
from tmussels.server.peer import Peer
from tmussels.server.service import Service, scan_name


def run_gadget(connection: Any, assignments: Iterable[str] = (), worker: bool = False) -> None:
    """Serve the scan on a `gadgetron.external.Connection`. `assignments` are defaults, as NAME=VALUE.

    The chain may name files: whoever wrote it has also chosen the Python module that Gadgetron runs.
    """
    name = scan_name()
    with taken_over(connection, f"{name} from Gadgetron") as peer:
        from tmussels.server.session import Session  # slow, and readouts are already coming in

        names, settings = split_files(assignments)
        files = SiteFiles.read(names | files_of_chain(connection.raw_bytes.config))
        service = Service(gadget=True, settings=parse_assignments(settings), files=files, launched=True, worker=worker)
        opening = [Text(Id.CONFIG, connection.raw_bytes.config), Text(Id.HEADER, connection.raw_bytes.header)]
        if not Session(peer, service, name, "Gadgetron", None).run(opening):
            peer.linger()


@contextmanager
def taken_over(connection: Any, scan: str, timeout: float = SILENT_SECONDS) -> Iterator[Peer]:
    """The connection's socket, to be ended with CLOSE. An exception goes to the log, and to Gadgetron as ERROR.

    Left to the launcher, it would give the operator no image and no message.
    """
    peer = Peer(connection.socket.socket, timeout)
    connection.socket = SimpleNamespace(close=lambda: None)  # or the launcher would send a second close
    try:
        yield peer
    except Exception as error:
        announce(f"scan {scan} failed: {describe(error)}")
        with suppress(InputError):
            peer.send(error_message(describe(error), to_gadgetron=True) + CLOSE)
        peer.linger()
    finally:
        peer.close()
