"""The TCP server. It only accepts and watches; each scan runs in a process of its own, forked with all imports done.

So a scan that fails, stalls or is killed takes nothing else with it, and its memory goes back when it ends.
"""

import gc
import importlib
import mmap
import os
import selectors
import signal
import socket
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import NoReturn

from tmussels import limits
from tmussels.exceptions import InputError
from tmussels.logs import announce, describe
from tmussels.mrd.protocol import CLOSE, error_message
from tmussels.server.peer import CHUNK, Peer
from tmussels.server.recording import Recording
from tmussels.server.service import Service, scan_name

STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)
PRELOADED = ("tmussels.server.session", "tmussels.engine.kinds.radial", "numpy.fft", "numpy.ma")
FINISHED, INPUT_LEFT, CRASHED = 0, 3, 4  # a scan's exit status


@dataclass
class _Idle:
    """A connection with no process: it has sent nothing yet, or has had its last message from us."""

    origin: str
    deadline: float
    dismissed: bool


@dataclass
class _Running:
    connection: socket.socket
    name: str
    origin: str
    progress: mmap.mmap  # one byte, shared with the scan's process; see _WatchedPeer


class _WatchedPeer(Peer):
    """Lets the server know whether it may add an error after a scan's process has died."""

    BETWEEN_MESSAGES, SENDING, CLOSED = range(3)
    progress: mmap.mmap

    def send(self, message: bytes) -> None:
        self.progress[0] = self.SENDING
        super().send(message)
        self.progress[0] = self.CLOSED if message == CLOSE else self.BETWEEN_MESSAGES


class Server:
    def __init__(self, host: str, port: int, service: Service, max_scans: int = limits.SCANS) -> None:
        self._service, self._max_scans = service, max_scans
        try:
            family, *_, address = min(socket.getaddrinfo(host, port, type=socket.SOCK_STREAM))  # IPv4 first
            both = address[0] == "::" and socket.has_dualstack_ipv6()
            self._listener = socket.create_server(address, family=family, backlog=128, dualstack_ipv6=both)
        except (OSError, UnicodeError) as error:
            cause = os.strerror(error.errno) if type(error) is OSError and error.errno else error
            raise InputError(f"cannot listen on {host}:{port} ({cause}); choose another --host or --port") from None
        self.host, self.port = self._listener.getsockname()[:2]
        self._idle: dict[socket.socket, _Idle] = {}
        self._running: dict[int, _Running] = {}  # by process id
        self._stops = 0
        self._selector = selectors.PollSelector()  # unlike epoll, it shares nothing with a forked process
        self._woken, self._waker = socket.socketpair()
        self._lifeline, self._held_by_server = os.pipe()

    def serve(self) -> bool:
        """Serve until a signal, and finish the scans under way. A second signal abandons them and returns False."""
        for endpoint in (self._listener, self._woken, self._waker):
            endpoint.setblocking(False)
        signal.set_wakeup_fd(self._waker.fileno(), warn_on_full_buffer=False)
        signal.signal(signal.SIGCHLD, lambda *_: None)
        for number in STOP_SIGNALS:
            signal.signal(number, self._count_stop)
        for module in PRELOADED:
            importlib.import_module(module)
        gc.freeze()  # so that collections in a scan's process do not copy these pages
        self._selector.register(self._woken, selectors.EVENT_READ)
        self._selector.register(self._listener, selectors.EVENT_READ)
        role = "gadget" if self._service.gadget else "server"
        announce(f"tmussels {role} listening on {_shown((self.host, self.port))}")

        while not self._stops:
            self._step()
        self._stop_listening()
        while (self._running or self._idle) and self._stops < 2:
            self._step()
        for scan in self._running.values():
            announce(f"scan {scan.name} from {scan.origin} failed: the server was stopped twice")
        return not self._running

    def _count_stop(self, *_: object) -> None:
        self._stops += 1

    def _stop_listening(self) -> None:
        self._accept()
        self._selector.unregister(self._listener)
        self._listener.close()
        for connection in [connection for connection, idle in self._idle.items() if not idle.dismissed]:
            self._attend(connection)  # its first bytes may have come
            if connection in self._idle and not self._idle[connection].dismissed:
                self._drop(connection)
        announce(f"stopping; scans under way: {len(self._running)}", to_stderr=True)

    def _step(self) -> None:
        deadline = min((idle.deadline for idle in self._idle.values()), default=None)
        ready = self._selector.select(None if deadline is None else max(deadline - time.monotonic(), 0))
        with suppress(BlockingIOError):  # before the reaping, or the signal of a scan that ends meanwhile is lost
            self._woken.recv(4096)
        self._reap()
        for key, _ in ready:
            if key.fileobj is self._listener:
                self._accept()
            elif key.data in self._idle:
                self._attend(key.data)
        for connection, idle in list(self._idle.items()):
            if idle.deadline <= time.monotonic() and connection in self._idle:
                self._drop(connection)

    def _accept(self) -> None:
        for _ in range(limits.IDLE_CONNECTIONS // 2):
            try:
                connection, address = self._listener.accept()
            except BlockingIOError:
                return
            except OSError:  # reset while it waited, or no file descriptor left
                time.sleep(0.05)
                return
            patience = min(limits.OPENING_SECONDS, self._service.timeout)
            self._watch(connection, _Idle(_shown(address), time.monotonic() + patience, dismissed=False))

    def _watch(self, connection: socket.socket, idle: _Idle) -> None:
        if len(self._idle) >= limits.IDLE_CONNECTIONS:
            self._drop(next(iter(self._idle)))
        self._idle[connection] = idle
        self._selector.register(connection, selectors.EVENT_READ, connection)

    def _unwatch(self, connection: socket.socket) -> _Idle:
        self._selector.unregister(connection)
        return self._idle.pop(connection)

    def _drop(self, connection: socket.socket) -> None:
        self._unwatch(connection)
        connection.close()

    def _attend(self, connection: socket.socket) -> None:
        dismissed = self._idle[connection].dismissed
        try:
            received = connection.recv(CHUNK, socket.MSG_DONTWAIT | (0 if dismissed else socket.MSG_PEEK))
        except BlockingIOError:
            return
        except OSError:
            received = b""
        if not received:
            self._drop(connection)
        elif not dismissed:
            self._start(connection, self._unwatch(connection).origin)

    def _start(self, connection: socket.socket, origin: str) -> None:
        scan = _Running(connection, scan_name(), origin, mmap.mmap(-1, 1))
        if sum(other.progress[0] != _WatchedPeer.CLOSED for other in self._running.values()) >= self._max_scans:
            self._fail(scan, f"the server is at its limit of {self._max_scans} scans at once; try again later")
            return
        signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
        try:
            if (process := os.fork()) == 0:
                self._run_scan(scan)
            self._running[process] = scan
        except OSError as error:
            self._fail(scan, f"the server cannot start another scan ({error.strerror})")
        finally:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)

    def _run_scan(self, scan: _Running) -> NoReturn:
        """In the forked process. Stop signals stay blocked, since Ctrl-C and systemd send them to every process."""
        status = CRASHED
        try:
            from tmussels.server.session import Session

            signal.set_wakeup_fd(-1)
            others = [other.connection for other in self._running.values()]
            for inherited in (self._listener, self._woken, self._waker, *self._idle, *others):
                inherited.close()
            os.close(self._held_by_server)
            threading.Thread(target=self._end_with_server, daemon=True).start()
            recording = Recording(self._service.save / f"{scan.name}.bin") if self._service.save else None
            peer = _WatchedPeer(scan.connection, self._service.timeout, recording.write if recording else None)
            peer.progress = scan.progress
            status = FINISHED if Session(peer, self._service, scan.name, scan.origin, recording).run() else INPUT_LEFT
        except BaseException as error:
            announce(f"scan {scan.name}: error: {describe(error)}", to_stderr=True)
        finally:
            os._exit(status)

    def _end_with_server(self) -> NoReturn:
        os.read(self._lifeline, 1)
        os._exit(CRASHED)

    def _reap(self) -> None:
        for process in list(self._running):
            ended, status = os.waitpid(process, os.WNOHANG)
            if not ended:
                continue
            scan, code = self._running.pop(process), os.waitstatus_to_exitcode(status)
            if code == FINISHED:
                scan.connection.close()
            elif code == INPUT_LEFT or scan.progress[0] == _WatchedPeer.CLOSED:
                self._dismiss(scan)
            else:
                how = f"was killed by signal {-code}" if code < 0 else "crashed"
                hint = "; the machine may be out of memory" if code == -signal.SIGKILL else ""
                self._fail(scan, f"the scan's process {how}{hint}")

    def _fail(self, scan: _Running, cause: str) -> None:
        announce(f"scan {scan.name} from {scan.origin} failed: {cause}")
        if scan.progress[0] == _WatchedPeer.BETWEEN_MESSAGES:
            with suppress(OSError):
                scan.connection.send(error_message(cause, self._service.gadget) + CLOSE, socket.MSG_DONTWAIT)
        self._dismiss(scan)

    def _dismiss(self, scan: _Running) -> None:
        with suppress(OSError):
            scan.connection.shutdown(socket.SHUT_WR)
        self._watch(scan.connection, _Idle(scan.origin, time.monotonic() + limits.FAREWELL_SECONDS, dismissed=True))


def _shown(address: tuple) -> str:
    host, port = address[:2]
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
