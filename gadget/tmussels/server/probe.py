"""Connect to an MRD server, and ask whether it is alive. No numerics are imported, so a health check is cheap."""

import socket

from tmussels.exceptions import InputError
from tmussels.mrd.protocol import CLOSE, U16, U32, U64, Id, Text

# Bytes of a reply that are read. A version or an error text is far shorter.
_MAX_REPLY_BYTES = 4096
# For each kind of reply: the bytes between its id and its length (a response's correlation id), and the length's type.
_REPLY_LAYOUTS = {
    Id.RESPONSE: (U64.size, U64),
    Id.TEXT: (0, U32),
    Id.ERROR: (0, U64),
}


def connect(host: str, port: int, timeout: float) -> socket.socket:
    try:
        return socket.create_connection((host, port), timeout)
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot connect to {host}:{port} ({cause}); is the server running?") from None


def query_version(host: str, port: int, timeout: float = 5) -> str:
    """Return the MRD version that a server names. Our servers and Gadgetron both answer."""
    with connect(host, port, timeout) as connection, connection.makefile("rb") as stream:
        try:
            connection.sendall(Text(Id.QUERY, b"ismrmrd::version").encode() + CLOSE)
            reply = stream.read(_MAX_REPLY_BYTES)
        except OSError as error:
            raise InputError(f"{host}:{port} does not answer ({error.strerror or error})") from None
    for kind, (n_skipped, length_field) in _REPLY_LAYOUTS.items():
        length_start = U16.size + n_skipped
        text_start = length_start + length_field.size
        if not reply.startswith(U16.pack(kind)) or len(reply) < text_start:
            continue
        (length,) = length_field.unpack_from(reply, length_start)
        text = reply[text_start : text_start + length].decode(errors="replace")
        if kind == Id.RESPONSE:
            return text
        raise InputError(f"{host}:{port} answers with an error: {text}")
    raise InputError(f"{host}:{port} does not answer as an MRD server does")
