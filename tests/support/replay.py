"""Play bytes at real processes, as Gadgetron or a client would. Replies are decoded by `ismrmrd`, not by our code."""

import io
import socket
import struct
import subprocess
import sys
import threading
import time
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import ismrmrd
import numpy as np

CAPTURES = Path(__file__).parent.parent / "captures"
HOST = "127.0.0.1"
PATIENCE = 120  # seconds; only a hang takes so long

# MRD message ids.
CONFIG = 2
HEADER = 3
TEXT = 5
ERROR = 8
IMAGE = 1022
WAVEFORM = 1026

# The first two bytes of these messages. CLOSE has no more.
CLOSE = struct.pack("<H", 4)
READOUT = struct.pack("<H", 1008)


def text(kind, body):
    """A whole CONFIG, HEADER or TEXT message."""
    body = body.encode() if isinstance(body, str) else body
    return struct.pack("<HI", kind, len(body)) + body


def configuration(**settings):
    """The config message that Gadgetron sends a gadget."""
    properties = "".join(f'<property name="{name}" value="{value}"/>' for name, value in settings.items())
    return text(CONFIG, f'<?xml version="1.0"?>\n<configuration>{properties}</configuration>\n')


def capture(name, **settings):
    """The recording `execute`, `chain`, `distributed_1` or `client_name`. The first two get our `settings`."""
    (path,) = CAPTURES.glob(f"{name}.to_*.bin")
    stream = path.read_bytes()
    if name not in ("execute", "chain"):
        return stream
    return configuration(**settings) + stream[_first_message_size(stream) :]


def _first_message_size(stream):
    """The bytes of the CONFIG message that a stream starts with: its id, its length and its text."""
    return 6 + struct.unpack_from("<I", stream, 2)[0]


@dataclass
class Reply:
    """All that a server or gadget has sent back."""

    images: list = field(default_factory=list)  # ismrmrd.Image
    waveforms: list = field(default_factory=list)  # ismrmrd.Waveform
    texts: list = field(default_factory=list)  # of TEXT messages
    errors: list = field(default_factory=list)  # of ERROR messages
    closed: bool = False  # it ended with CLOSE

    @property
    def pixels(self):
        """[image, y, x]"""
        return np.array([image.data[0, 0] for image in self.images])

    @property
    def failures(self):
        """Errors by either route."""
        return self.errors + [line for line in self.texts if line.startswith("ERROR")]

    def read(self, stream, images=None):
        """Take messages from a file object until it ends, or until there are so many images."""
        while len(self.images) != images:
            start = stream.read(2)
            if not start:
                break
            assert not self.closed, "a message came after CLOSE"
            (kind,) = struct.unpack("<H", start)
            if kind == IMAGE:
                self.images.append(ismrmrd.Image.deserialize_from(stream.read))
            elif kind == WAVEFORM:
                self.waveforms.append(ismrmrd.Waveform.deserialize_from(stream.read))
            elif kind in (HEADER, TEXT, ERROR):
                size = int.from_bytes(stream.read(8 if kind == ERROR else 4), "little")
                body = stream.read(size).decode()
                if kind == TEXT:
                    self.texts.append(body)
                elif kind == ERROR:
                    self.errors.append(body)
            else:
                assert start == CLOSE, f"unexpected message id {kind}"
                self.closed = True
        return self


def parse(stream):
    return Reply().read(io.BytesIO(stream))


class Line:
    """One connection, for tests that send a scan piece by piece."""

    def __init__(self, connection):
        connection.settimeout(PATIENCE)
        self.socket = connection
        self._incoming = connection.makefile("rb")
        self._reply = Reply()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def send(self, stream):
        self.socket.sendall(stream)

    def read(self, images=None):
        """The whole reply so far, once it has so many images or has ended."""
        with suppress(ConnectionResetError):
            self._reply.read(self._incoming, images)
        return self._reply

    def finish(self, stream=b""):
        """Send the rest and end the sending direction, while reading the reply to its end."""

        def send():
            with suppress(OSError):  # the other side may stop listening after an error
                self.send(stream)
                self.socket.shutdown(socket.SHUT_WR)

        sender = threading.Thread(target=send)
        sender.start()
        reply = self.read()
        sender.join()
        return reply

    def close(self):
        self._incoming.close()
        self.socket.close()


def dial(port, host=HOST):
    return Line(socket.create_connection((host, port), PATIENCE))


def exchange(port, stream, host=HOST):
    """Send a stream to a listening server or gadget, and return its Reply."""
    with dial(port, host) as line:
        return line.finish(stream)


@contextmanager
def launched(*target, python=(sys.executable,), **popen):
    """Launch a gadget as <execute> does, and yield the Line to it and its process, which must then end."""
    with socket.create_server((HOST, 0)) as listener:
        listener.settimeout(PATIENCE)
        command = [*python, "-m", "gadgetron", str(listener.getsockname()[1]), *(target or ("tmussels", "recon"))]
        with subprocess.Popen(command, stdin=subprocess.DEVNULL, **popen) as process:
            try:
                with Line(listener.accept()[0]) as line:
                    yield line, process
                process.wait(PATIENCE)
            finally:
                process.kill()


def execute(stream, *target, **options):
    """Send a stream to a gadget launched as by <execute>, and return its Reply."""
    with launched(*target, **options) as (line, process):
        reply = line.finish(stream)
    assert process.returncode == 0
    return reply


def is_upright_f(pixels):
    """Whether an image [y, x] shows the recordings' object. Flipped, turned or shifted, it does not."""
    truth = np.zeros((32, 32))
    truth[7:25, 10:13] = truth[7:10, 10:22] = truth[14:17, 10:18] = 1
    truth[21:24, 19:22] = 0.5
    return pixels.shape == truth.shape and np.corrcoef(abs(pixels).ravel(), truth.ravel())[0, 1] > 0.9


@dataclass
class Recorded:
    """A recording in parts, to be changed and put together again."""

    config: bytes  # the whole message
    xml: str
    data: list  # whole messages, without the CLOSE

    @classmethod
    def of(cls, name, **settings):
        whole = capture(name, **settings)
        stream = io.BytesIO(whole)
        # A client names its chain in a message of fixed size: the id and 1024 characters.
        config = stream.read(1026 if name == "client_name" else _first_message_size(whole))
        (xml_size,) = struct.unpack("<2xI", stream.read(6))
        xml = stream.read(xml_size).decode()
        data = []
        while (start := stream.read(2)) != CLOSE:
            kind = ismrmrd.Acquisition if start == READOUT else ismrmrd.Waveform
            data.append(start + kind.deserialize_from(stream.read).to_bytes())
        return cls(config, xml, data)

    @property
    def opening(self):
        return self.config + text(HEADER, self.xml)

    @property
    def whole(self):
        return self.opening + b"".join(self.data) + CLOSE

    @property
    def halves(self):
        """The stream up to the fifth spoke of the second frame, and the rest."""
        cut = len(self.whole) - len(b"".join(self.data[-19:]) + CLOSE)
        return self.whole[:cut], self.whole[cut:]

    def objects(self):
        return [
            (ismrmrd.Acquisition if message.startswith(READOUT) else ismrmrd.Waveform).from_bytes(message[2:])
            for message in self.data
        ]

    def save(self, path, group="dataset"):
        """Write it as a raw file, with the `ismrmrd` package."""
        with closing(ismrmrd.Dataset(str(path), group)) as file:
            file.write_xml_header(self.xml.encode())
            for item in self.objects():
                if isinstance(item, ismrmrd.Acquisition):
                    file.append_acquisition(item)
                else:
                    file.append_waveform(item)
        return path


def stored_images(path, series=None):
    """The images of a series in an HDF5 file, by default the lowest, read with the `ismrmrd` package."""
    with closing(ismrmrd.Dataset(str(path), create_if_needed=False)) as file:
        name = f"image_{series}" if series else min(name for name in file.list() if name.startswith("image_"))
        return Reply([file.read_image(name, index) for index in range(file.number_of_images(name))])


def eventually(condition):
    """Wait until `condition()` gives something, and return that."""
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return result
