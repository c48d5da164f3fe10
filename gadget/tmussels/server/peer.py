"""The other end of a socket. What it sends is taken in at once, whatever this end is busy with."""

import io
import select
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from tmussels.exceptions import InputError
from tmussels.limits import FAREWELL_SECONDS
from tmussels.server.spool import Spool

CHUNK = 1 << 18
QUIET_SECONDS = 1.0


class Peer:
    """`stream` gives what has come in, and `keep` sees every byte as it arrives. One thread may `send`."""

    def __init__(self, connection: socket.socket, timeout: float, keep: Callable[[bytes], None] | None = None) -> None:
        connection.settimeout(None)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket, self._keep = connection, keep
        self._lost = ""
        self.spool = Spool(timeout)
        self.stream = io.BufferedReader(self.spool, CHUNK)
        threading.Thread(target=self._receive, name="receive", daemon=True).start()

    def _receive(self) -> None:
        try:
            while chunk := self._socket.recv(CHUNK):
                if self._keep:
                    self._keep(chunk)
                self.spool.put(chunk)
        except OSError:  # a reset: the reader finds the stream cut
            pass
        finally:
            self.spool.end()

    def send(self, message: bytes) -> None:
        """Send a whole message. After one failure nothing more is sent, since part of a message may be out."""
        rest = memoryview(message)
        self.spool.active_at = time.monotonic()
        while rest:
            if self._lost:
                raise InputError(self._lost)
            try:
                rest = rest[self._socket.send(rest, socket.MSG_DONTWAIT) :]
                self.spool.active_at = time.monotonic()
            except BlockingIOError:
                self._wait_for_room()
            except OSError as error:
                self._lost = f"the other side went away ({error.strerror})"

    def _wait_for_room(self) -> None:
        # A client may read nothing until it has sent everything, so its sending counts as a sign of life.
        if (patience := self.spool.patience()) <= 0:
            self._lost = f"timed out: the other side read nothing for {self.spool.timeout:g} s"
            return
        room = select.poll()
        room.register(self._socket, select.POLLOUT)
        room.poll(1000 * min(patience, 60))

    def end_sending(self) -> None:
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_WR)

    def linger(self) -> None:
        """Take in and drop what is still being sent: closing on unread input could lose our last message."""
        self.spool.timeout, deadline = QUIET_SECONDS, time.monotonic() + FAREWELL_SECONDS
        with suppress(InputError):
            while self.spool.read(CHUNK) and time.monotonic() < deadline:
                pass

    def close(self) -> None:
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)  # also wakes the threads that wait on it
        self.spool.close()
        self._socket.close()
