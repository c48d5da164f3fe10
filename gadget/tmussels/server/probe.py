"""Connect to an MRD server, and ask whether it is alive. Loads no numerics, so a health check is cheap."""

import socket

from tmussels.exceptions import InputError
from tmussels.mrd.protocol import CLOSE, U16, U32, U64, Id, Text

LONGEST_ANSWER = 4096


def connect(host: str, port: int, timeout: float) -> socket.socket:
    try:
        return socket.create_connection((host, port), timeout)
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot connect to {host}:{port} ({cause}); is the server running?") from None


def ask(host: str, port: int, timeout: float = 5) -> str:
    """The MRD version that a server names. Our servers and Gadgetron both answer."""
    with connect(host, port, timeout) as connection, connection.makefile("rb") as stream:
        try:
            connection.sendall(Text(Id.QUERY, b"ismrmrd::version").encode() + CLOSE)
            reply = stream.read(LONGEST_ANSWER)
        except OSError as error:
            raise InputError(f"{host}:{port} does not answer ({error.strerror or error})") from None
    for kind, skipped, length in ((Id.RESPONSE, U64.size, U64), (Id.TEXT, 0, U32), (Id.ERROR, 0, U64)):
        start = U16.size + skipped + length.size
        if reply.startswith(U16.pack(kind)) and len(reply) >= start:
            text = reply[start : start + length.unpack_from(reply, start - length.size)[0]].decode(errors="replace")
            if kind == Id.RESPONSE:
                return text
            raise InputError(f"{host}:{port} answers with an error: {text}")
    raise InputError(f"{host}:{port} does not answer as an MRD server does")
