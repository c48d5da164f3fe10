"""The gadget that Gadgetron launches with <execute>.

The `gadgetron` package has read the configuration and the header by then. Its reading and writing go no further:
it spins when the peer vanishes, takes an unknown message for the end, and cannot read while we reconstruct.
"""

from types import SimpleNamespace
from typing import Any

from tmussels.links.peer import Peer
from tmussels.links.protocol import Id, Text
from tmussels.links.service import Service, scan_name


def run_gadget(connection: Any) -> None:
    """Take over the socket of a `gadgetron.external.Connection`, and serve its scan to the end."""
    service = Service(gadget=True)
    peer = Peer(connection.socket.socket, service.timeout)
    connection.socket = SimpleNamespace(close=lambda: None)  # or the launcher would send a second close
    try:
        from tmussels.links.session import Session  # slow, and readouts are already coming in

        opening = [Text(Id.CONFIG, connection.raw_bytes.config), Text(Id.HEADER, connection.raw_bytes.header)]
        if not Session(peer, service, scan_name(), "Gadgetron", None).run(opening):
            peer.linger()
    finally:
        peer.close()
