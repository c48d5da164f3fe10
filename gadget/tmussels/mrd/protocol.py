"""MRD's message identifiers, and the messages that hold no arrays. Little-endian; a u16 id, then the body."""

import struct
from dataclasses import dataclass
from enum import IntEnum

U16, U32, U64 = (struct.Struct(f"<{code}") for code in "HIQ")
NAME_BYTES = 1024
DEFAULT_CONFIG = "tmussels.xml"  # the chain that our client names


class Id(IntEnum):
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
        if self.id == Id.CONFIG_NAME:
            return U16.pack(self.id) + self.body[: NAME_BYTES - 1].ljust(NAME_BYTES, b"\0")
        numbers = {Id.QUERY: (0, self.correlation), Id.RESPONSE: (self.correlation,), Id.ERROR: ()}
        if self.id in numbers:
            return b"".join([U16.pack(self.id), *map(U64.pack, (*numbers[self.id], len(self.body))), self.body])
        return U16.pack(self.id) + U32.pack(len(self.body)) + self.body


CLOSE = U16.pack(Id.CLOSE)


def error_message(cause: str, to_gadgetron: bool) -> bytes:
    """Gadgetron refuses TEXT from a gadget, and clients do not know ERROR."""
    if to_gadgetron:
        return Text(Id.ERROR, f"tmussels: {cause}".encode(errors="replace")).encode()
    return log_message("ERROR", cause)


def log_message(level: str, line: str) -> bytes:
    """For a client. The stock one prints it as it is, so it needs its own newline."""
    return Text(Id.TEXT, f"{level} tmussels: {line}\n".encode(errors="replace")).encode()
