"""The other end of a socket. What that end sends is taken in at once, whatever this end is busy with."""

import io
import select
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from tmussels.exceptions import InputError
from tmussels.limits import FAREWELL_SECONDS
from tmussels.server.backlog import Backlog

# The most bytes that are taken from a socket at once.
CHUNK_BYTES = 1 << 18
# Seconds of silence after which `drain` takes the other side to have stopped sending.
_DRAIN_SILENCE_SECONDS = 1.0
# The longest single wait for room in the socket, in seconds. The timeout itself may be infinite.
_MAX_POLL_SECONDS = 60


class Peer:
    """A connection with a receiving thread. Read from `stream`; any thread may `send`.

    `timeout` is in seconds of silence. `on_receive` sees every byte as it arrives.
    """

    def __init__(
        self, connection: socket.socket, timeout: float, on_receive: Callable[[bytes], None] | None = None
    ) -> None:
        connection.settimeout(None)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket = connection
        self._on_receive = on_receive
        self._send_failure = ""  # why nothing more can be sent
        self._sending = threading.Lock()
        self.backlog = Backlog(timeout)
        self.stream = io.BufferedReader(self.backlog, CHUNK_BYTES)
        threading.Thread(target=self._receive, name="receive", daemon=True).start()

    def send(self, message: bytes) -> None:
        """Send a whole message. After one failure nothing more is sent, since part of a message may be out."""
        with self._sending:
            self._send(message)

    def _send(self, message: bytes) -> None:
        unsent = memoryview(message)
        self.backlog.note_activity()
        while unsent:
            if self._send_failure:
                raise InputError(self._send_failure)
            try:
                n_sent = self._socket.send(unsent, socket.MSG_DONTWAIT)
            except BlockingIOError:
                self._wait_for_room()
            except OSError as error:
                self._send_failure = f"the other side went away ({error.strerror})"
            else:
                unsent = unsent[n_sent:]
                self.backlog.note_activity()

    def end_sending(self) -> None:
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_WR)

    def drain(self) -> None:
        """Take in and drop what is still being sent, because closing on unread input could lose our last message."""
        self.backlog.timeout = _DRAIN_SILENCE_SECONDS
        deadline = time.monotonic() + FAREWELL_SECONDS
        with suppress(InputError):
            while self.backlog.read(CHUNK_BYTES) and time.monotonic() < deadline:
                pass

    def close(self) -> None:
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)  # also wakes the threads that wait on the socket
        self.backlog.close()
        self._socket.close()

    def _receive(self) -> None:
        try:
            while chunk := self._socket.recv(CHUNK_BYTES):
                if self._on_receive:
                    self._on_receive(chunk)
                self.backlog.put(chunk)
        except OSError:  # after a reset, the reader finds the stream cut
            pass
        finally:
            self.backlog.end()

    def _wait_for_room(self) -> None:
        # A client may read nothing until it has sent everything, so its sending also puts the timeout off.
        seconds_left = self.backlog.seconds_to_timeout()
        if seconds_left <= 0:
            self._send_failure = (
                f"timed out: the other side read nothing for {self.backlog.timeout:g} s; "
                "if it is only slow, raise --timeout of tmussels serve or scanner"
            )
            return
        poller = select.poll()
        poller.register(self._socket, select.POLLOUT)
        poller.poll(1000 * min(seconds_left, _MAX_POLL_SECONDS))
