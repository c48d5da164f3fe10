"""The gadget that Gadgetron launches with <execute>.

By then the `gadgetron` package has read the configuration and the header. We take the socket over from there, because
the package spins when the peer vanishes, takes an unknown message for the end, and cannot read while we reconstruct.
"""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from types import SimpleNamespace
from typing import Any

from tmussels.exceptions import InputError
from tmussels.io.configuration import files_of_chain, parse_assignments, split_files
from tmussels.io.site_files import SiteFiles
from tmussels.limits import SILENT_SECONDS
from tmussels.logs import announce, describe
from tmussels.mrd.protocol import CLOSE, Id, Text, error_message
from tmussels.server.peer import Peer
from tmussels.server.service import ServiceOptions, scan_name


def run_gadget(connection: Any, assignments: Iterable[str] = (), worker: bool = False) -> None:
    """Serve the scan on a `gadgetron.external.Connection`. `assignments` are defaults, as NAME=VALUE.

    The chain may name files: whoever wrote it has also chosen the Python module that Gadgetron runs.
    """
    name = scan_name()
    with take_over_socket(connection, f"{name} from Gadgetron") as peer:
        from tmussels.server.session import Session  # a slow import, so the socket is being read before it starts

        config = connection.raw_bytes.config
        file_names, settings = split_files(assignments)
        files = SiteFiles.read(file_names | files_of_chain(config))
        service = ServiceOptions(
            gadget=True, settings=parse_assignments(settings), files=files, launched=True, worker=worker
        )
        opening = [Text(Id.CONFIG, config), Text(Id.HEADER, connection.raw_bytes.header)]
        session = Session(peer, service, name, origin="Gadgetron", recording=None)
        stream_was_closed = session.run(opening)
        if not stream_was_closed:
            peer.drain()


@contextmanager
def take_over_socket(connection: Any, scan: str, timeout: float = SILENT_SECONDS) -> Iterator[Peer]:
    """Yield the connection's socket as a Peer, to which the caller must send CLOSE. `scan` names the scan in the log.

    An exception goes to the log, and to Gadgetron as ERROR. Left to the launcher, an exception would give the operator
    no image and no message.

    The log goes to standard error, as Gadgetron's does: `gadgetron --from_stream` has its images on standard output.
    """
    peer = Peer(connection.socket.socket, timeout)
    connection.socket = SimpleNamespace(close=lambda: None)  # otherwise the launcher would send a second close
    try:
        with redirect_stdout(sys.stderr):
            yield peer
    except Exception as error:
        announce(f"scan {scan} failed: {describe(error)}", to_stderr=True)
        with suppress(InputError):
            peer.send(error_message(describe(error), to_gadgetron=True) + CLOSE)
        peer.drain()
    finally:
        peer.close()
