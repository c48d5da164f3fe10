"""MRD's message identifiers, and the messages that hold no arrays.

A message is a 16-bit identifier and then its body. All numbers are little-endian.
"""

import struct
from dataclasses import dataclass
from enum import IntEnum

U16 = struct.Struct("<H")
U32 = struct.Struct("<I")
U64 = struct.Struct("<Q")
NAME_BYTES = 1024  # the fixed size of a CONFIG_NAME body, which is padded with NULs
DEFAULT_CONFIG = "tmussels.xml"  # the chain that our client names


class Id(IntEnum):
    """The identifier that starts each message."""

    CONFIG_NAME = 1
    CONFIG = 2
    HEADER = 3
    CLOSE = 4
    TEXT = 5
    QUERY = 6
    RESPONSE = 7
    ERROR = 8
    READOUT = 1008
    IMAGE = 1022
    WAVEFORM = 1026
    ARRAY = 1030


@dataclass(frozen=True)
class Text:
    """Any message whose body is text."""

    id: Id
    body: bytes
    correlation: int = 0  # ties a RESPONSE to its QUERY

    def encode(self) -> bytes:
        """Return the whole message, with its identifier."""
        identifier = U16.pack(self.id)
        if self.id == Id.CONFIG_NAME:
            return identifier + self.body[: NAME_BYTES - 1].ljust(NAME_BYTES, b"\0")
        if self.id == Id.QUERY:
            reserved = U64.pack(0)
            return identifier + reserved + U64.pack(self.correlation) + U64.pack(len(self.body)) + self.body
        if self.id == Id.RESPONSE:
            return identifier + U64.pack(self.correlation) + U64.pack(len(self.body)) + self.body
        if self.id == Id.ERROR:
            return identifier + U64.pack(len(self.body)) + self.body
        return identifier + U32.pack(len(self.body)) + self.body


CLOSE = U16.pack(Id.CLOSE)


def error_message(cause: str, to_gadgetron: bool) -> bytes:
    """Encode an error for the peer. Gadgetron refuses TEXT from a gadget, and clients do not know ERROR."""
    if to_gadgetron:
        return Text(Id.ERROR, f"tmussels: {cause}".encode(errors="replace")).encode()
    return log_message("ERROR", cause)


def log_message(level: str, line: str) -> bytes:
    """Encode a log line for a client. The stock client prints the text as it is, so the newline is included."""
    return Text(Id.TEXT, f"{level} tmussels: {line}\n".encode(errors="replace")).encode()
