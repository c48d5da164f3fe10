#!/usr/bin/python3
"""Stands in for Gadgetron: it launches the gadget of the chain that a client names, as <execute> does, and relays.

It runs no other gadget. A client that opens with a <configuration>, as the recordings do, gets the default chain's.
"""

import socket
import socketserver
import struct
import subprocess
import threading
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

CHAINS = Path(__file__).parents[1] / "share/gadgetron/config"
CONFIG_NAME, CONFIG, CLOSE, QUERY, RESPONSE = 1, 2, 4, 6, 7


class Connection(socketserver.StreamRequestHandler):
    def handle(self):
        (kind,) = struct.unpack("<H", self.rfile.read(2))
        if kind == QUERY:
            _, correlation, length = struct.unpack("<3Q", self.rfile.read(24))
            self.rfile.read(length + 2)
            self.wfile.write(struct.pack("<HQQ6sH", RESPONSE, correlation, 6, b"1.14.1", CLOSE))
            return
        name = self.rfile.read(1024).rstrip(b"\0").decode() if kind == CONFIG_NAME else "tmussels.xml"
        external = ElementTree.parse(CHAINS / name).find("stream/external")
        config = ElementTree.tostring(external.find("configuration"))
        opening = struct.pack("<HI", CONFIG, len(config)) + config if kind == CONFIG_NAME else struct.pack("<H", kind)
        with socket.create_server(("127.0.0.1", 0)) as listener:
            listener.settimeout(120)
            target = [external.find("execute").get(key) for key in ("name", "target")]
            with subprocess.Popen(["python", "-m", "gadgetron", str(listener.getsockname()[1]), *target]):
                self.relay(listener.accept()[0], opening)

    def relay(self, gadget, opening):
        def forward():
            with suppress(OSError):
                gadget.sendall(opening)
                while chunk := self.rfile.read1():
                    gadget.sendall(chunk)

        with gadget:
            threading.Thread(target=forward, daemon=True).start()
            while chunk := gadget.recv(1 << 16):
                self.wfile.write(chunk)
            self.request.shutdown(socket.SHUT_RDWR)


socketserver.ThreadingTCPServer(("", 9002), Connection).serve_forever()
