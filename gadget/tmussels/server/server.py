"""The TCP server, which only accepts connections and watches over them.

Each scan runs in a process of its own, forked with all imports done. So a scan that fails, stalls or is killed takes
nothing else with it, and its memory goes back when it ends.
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
from enum import IntEnum
from typing import NoReturn

from tmussels import limits
from tmussels.cores import CORES
from tmussels.exceptions import InputError
from tmussels.logs import announce, describe
from tmussels.mrd.protocol import CLOSE, error_message
from tmussels.server.peer import CHUNK_BYTES, Peer
from tmussels.server.recording import Recording
from tmussels.server.service import ServiceOptions, scan_name

STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)
# Modules that the server imports once, so that no scan waits for them.
PRELOADED = ("tmussels.server.session", "tmussels.engine.series", "numpy.fft", "numpy.ma")
PRELOADED_FOR_PAGES = ("tmussels.report.html",)
# Connections that the kernel queues until the server accepts them.
_LISTEN_BACKLOG = 128
# Seconds to pause after a failed accept, so that the server does not spin.
_ACCEPT_RETRY_SECONDS = 0.05
# Scans whose busy cores are counted, so that each scan leaves cores to the others.
_LEDGER_SLOTS = 256


class _ExitStatus(IntEnum):
    """How a scan's process ends."""

    FINISHED = 0
    INPUT_LEFT = 3  # the other side may still be sending
    CRASHED = 4


class _SendState(IntEnum):
    """How far a scan's process is in its sending. An error can be added only between messages."""

    BETWEEN_MESSAGES = 0
    SENDING = 1
    CLOSED = 2


@dataclass
class _IdleConnection:
    """A connection with no process. It has sent nothing yet, or it has been dismissed with our last message."""

    origin: str  # host:port
    deadline: float  # the time.monotonic() at which the connection is dropped
    dismissed: bool


@dataclass
class _RunningScan:
    connection: socket.socket
    name: str
    origin: str  # host:port
    send_state: mmap.mmap  # one byte that holds a _SendState, shared with the scan's process
    slot: int  # in the ledger of busy cores

    @property
    def has_closed(self) -> bool:
        return self.send_state[0] == _SendState.CLOSED


class _WatchedPeer(Peer):
    """A peer that shares its send state, so the server knows whether it may add an error if the process dies."""

    def __init__(self, scan: _RunningScan, timeout: float, recording: Recording | None) -> None:
        super().__init__(scan.connection, timeout, recording.write if recording else None)
        self._send_state = scan.send_state

    def _send(self, message: bytes) -> None:
        self._send_state[0] = _SendState.SENDING
        super()._send(message)
        self._send_state[0] = _SendState.CLOSED if message == CLOSE else _SendState.BETWEEN_MESSAGES


class Server:
    """Listens on a port from the moment it is made, and serves up to `max_scans` scans at once with `serve`."""

    def __init__(self, host: str, port: int, service: ServiceOptions, max_scans: int = limits.SCANS) -> None:
        self._service = service
        self._max_scans = max_scans
        self._listener = _listen(host, port)
        self.host, self.port = self._listener.getsockname()[:2]
        self._idle: dict[socket.socket, _IdleConnection] = {}  # the oldest comes first
        self._running: dict[int, _RunningScan] = {}  # by process id
        self._n_stop_signals = 0
        self._busy_cores = mmap.mmap(-1, _LEDGER_SLOTS)
        self._selector = selectors.PollSelector()  # unlike epoll, poll shares nothing with a forked process
        # Each signal writes a byte to this pair of sockets, which wakes the selector.
        self._wakeup_reader, self._wakeup_writer = socket.socketpair()
        # Only the server holds this pipe's writing end, so a scan reads the end of the file when the server dies.
        self._alive_reader, self._alive_writer = os.pipe()

    def serve(self) -> bool:
        """Serve until a signal, and finish the scans under way. A second signal abandons them and returns False."""
        self._prepare()
        role = "gadget" if self._service.gadget else "server"
        announce(f"tmussels {role} listening on {_format_address((self.host, self.port))}")

        while not self._n_stop_signals:
            self._handle_events()
        self._stop_listening()
        while (self._running or self._idle) and self._n_stop_signals < 2:
            self._handle_events()
        for scan in self._running.values():
            announce(f"scan {scan.name} from {scan.origin} failed: the server was stopped twice")
        return not self._running

    def _prepare(self) -> None:
        """Install the signal handlers, import what the scans need, and start to watch the sockets."""
        for endpoint in (self._listener, self._wakeup_reader, self._wakeup_writer):
            endpoint.setblocking(False)
        signal.set_wakeup_fd(self._wakeup_writer.fileno(), warn_on_full_buffer=False)
        signal.signal(signal.SIGCHLD, lambda *_: None)  # only a signal with a handler wakes the selector
        for number in STOP_SIGNALS:
            signal.signal(number, self._count_stop_signal)
        for module in PRELOADED + (PRELOADED_FOR_PAGES if self._service.report else ()):
            importlib.import_module(module)
        gc.freeze()  # so that collections in a scan's process do not copy these pages
        self._selector.register(self._wakeup_reader, selectors.EVENT_READ)
        self._selector.register(self._listener, selectors.EVENT_READ)

    def _count_stop_signal(self, *_: object) -> None:
        self._n_stop_signals += 1

    def _stop_listening(self) -> None:
        """Start the scans whose first bytes have come, and drop the connections that have sent nothing."""
        self._accept()
        self._selector.unregister(self._listener)
        self._listener.close()
        waiting = [connection for connection, idle in self._idle.items() if not idle.dismissed]
        for connection in waiting:
            self._read_idle(connection)
            if connection in self._idle and not self._idle[connection].dismissed:
                self._drop(connection)
        announce(f"stopping; scans under way: {len(self._running)}", to_stderr=True)

    def _handle_events(self) -> None:
        """Wait for a signal, a connection, input or a deadline, and deal with all that has happened."""
        ready = self._selector.select(self._seconds_to_next_deadline())
        with suppress(BlockingIOError):  # before the reaping, or the signal of a scan that ends meanwhile is lost
            self._wakeup_reader.recv(4096)
        self._reap()
        for key, _ in ready:
            if key.fileobj is self._listener:
                self._accept()
            elif key.data in self._idle:
                self._read_idle(key.data)
        for connection, idle in list(self._idle.items()):
            if idle.deadline <= time.monotonic():
                self._drop(connection)

    def _seconds_to_next_deadline(self) -> float | None:
        if not self._idle:
            return None
        deadline = min(idle.deadline for idle in self._idle.values())
        return max(deadline - time.monotonic(), 0)

    def _accept(self) -> None:
        """Accept the connections that are queued, as idle connections."""
        for _ in range(limits.IDLE_CONNECTIONS // 2):
            try:
                connection, address = self._listener.accept()
            except BlockingIOError:
                return
            except OSError:  # the connection was reset while it waited, or no file descriptor is left
                time.sleep(_ACCEPT_RETRY_SECONDS)
                return
            deadline = time.monotonic() + min(limits.OPENING_SECONDS, self._service.timeout)
            self._watch(connection, _IdleConnection(_format_address(address), deadline, dismissed=False))

    def _watch(self, connection: socket.socket, idle: _IdleConnection) -> None:
        if len(self._idle) >= limits.IDLE_CONNECTIONS:
            oldest = next(iter(self._idle))
            self._drop(oldest)
        self._idle[connection] = idle
        self._selector.register(connection, selectors.EVENT_READ, connection)

    def _unwatch(self, connection: socket.socket) -> None:
        self._selector.unregister(connection)
        del self._idle[connection]

    def _drop(self, connection: socket.socket) -> None:
        self._unwatch(connection)
        connection.close()

    def _read_idle(self, connection: socket.socket) -> None:
        """Start a scan at a new connection's first bytes. Discard the bytes of a dismissed connection."""
        idle = self._idle[connection]
        flags = socket.MSG_DONTWAIT
        if not idle.dismissed:
            flags |= socket.MSG_PEEK  # the bytes stay in the socket for the scan's process
        try:
            received = connection.recv(CHUNK_BYTES, flags)
        except BlockingIOError:
            return
        except OSError:
            received = b""
        if not received:
            self._drop(connection)
        elif not idle.dismissed:
            self._unwatch(connection)
            self._start(connection, idle.origin)

    def _start(self, connection: socket.socket, origin: str) -> None:
        """Fork a process for a connection's scan, or refuse the scan."""
        # Scans that have closed may still run. Should they fill the ledger, the last slot is shared.
        taken = {other.slot for other in self._running.values()}
        slot = min(set(range(len(self._busy_cores))) - taken, default=len(self._busy_cores) - 1)
        scan = _RunningScan(connection, scan_name(), origin, mmap.mmap(-1, 1), slot)
        n_open_scans = sum(not other.has_closed for other in self._running.values())
        if n_open_scans >= self._max_scans:
            self._fail(scan, f"the server is at its limit of {self._max_scans} scans at once; try again later")
            return
        signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
        try:
            process_id = os.fork()
            if process_id == 0:
                self._run_scan(scan)
            self._running[process_id] = scan
        except OSError as error:
            self._fail(scan, f"the server cannot start another scan ({error.strerror})")
        finally:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)

    def _run_scan(self, scan: _RunningScan) -> NoReturn:
        """Serve a scan in the forked process.

        The stop signals stay blocked, since Ctrl-C and systemd send them to every process.
        """
        status = _ExitStatus.CRASHED
        try:
            from tmussels.server.session import Session

            self._close_inherited()
            CORES.share_through(self._busy_cores, scan.slot)
            threading.Thread(target=self._exit_with_server, daemon=True).start()
            recording = Recording(self._service.save / f"{scan.name}.bin") if self._service.save else None
            peer = _WatchedPeer(scan, self._service.timeout, recording)
            stream_was_closed = Session(peer, self._service, scan.name, scan.origin, recording).run()
            status = _ExitStatus.FINISHED if stream_was_closed else _ExitStatus.INPUT_LEFT
        except BaseException as error:
            announce(f"scan {scan.name}: error: {describe(error)}", to_stderr=True)
        finally:
            os._exit(status)

    def _close_inherited(self) -> None:
        """In the forked process, close what belongs to the server and to other scans."""
        signal.set_wakeup_fd(-1)
        other_scans = [scan.connection for scan in self._running.values()]
        for inherited in (self._listener, self._wakeup_reader, self._wakeup_writer, *self._idle, *other_scans):
            inherited.close()
        os.close(self._alive_writer)

    def _exit_with_server(self) -> NoReturn:
        os.read(self._alive_reader, 1)
        os._exit(_ExitStatus.CRASHED)

    def _reap(self) -> None:
        """Collect the processes that have ended, and end their connections."""
        for process_id in list(self._running):
            ended_id, wait_status = os.waitpid(process_id, os.WNOHANG)
            if not ended_id:
                continue
            scan = self._running.pop(process_id)
            self._busy_cores[scan.slot] = 0  # a process that was killed leaves its count behind
            exit_code = os.waitstatus_to_exitcode(wait_status)
            if exit_code == _ExitStatus.FINISHED:
                scan.connection.close()
            elif exit_code == _ExitStatus.INPUT_LEFT or scan.has_closed:
                self._dismiss(scan)
            else:
                self._fail(scan, _describe_crash(exit_code))

    def _fail(self, scan: _RunningScan, cause: str) -> None:
        """Log the failure of a scan that has no process, and tell the other side if that is still possible."""
        announce(f"scan {scan.name} from {scan.origin} failed: {cause}")
        if scan.send_state[0] == _SendState.BETWEEN_MESSAGES:
            with suppress(OSError):
                scan.connection.send(error_message(cause, self._service.gadget) + CLOSE, socket.MSG_DONTWAIT)
        self._dismiss(scan)

    def _dismiss(self, scan: _RunningScan) -> None:
        """Stop sending, but take input for a while: closing on unread input could lose our last message."""
        with suppress(OSError):
            scan.connection.shutdown(socket.SHUT_WR)
        deadline = time.monotonic() + limits.FAREWELL_SECONDS
        self._watch(scan.connection, _IdleConnection(scan.origin, deadline, dismissed=True))


def _listen(host: str, port: int) -> socket.socket:
    """Open a listening socket. IPv4 is preferred, and the host "::" takes both IPv4 and IPv6."""
    try:
        family, *_, address = min(socket.getaddrinfo(host, port, type=socket.SOCK_STREAM))
        is_dual_stack = address[0] == "::" and socket.has_dualstack_ipv6()
        return socket.create_server(address, family=family, backlog=_LISTEN_BACKLOG, dualstack_ipv6=is_dual_stack)
    except (OSError, UnicodeError) as error:
        cause = os.strerror(error.errno) if type(error) is OSError and error.errno else error
        raise InputError(f"cannot listen on {host}:{port} ({cause}); choose another --host or --port") from None


def _describe_crash(exit_code: int) -> str:
    """Say how a scan's process died. A negative exit code is minus the number of the signal."""
    if exit_code >= 0:
        return "the scan's process crashed"
    cause = f"the scan's process was killed by signal {-exit_code}"
    if exit_code == -signal.SIGKILL:
        cause += "; the machine may be out of memory, so give it more or send fewer scans at once"
    return cause


def _format_address(address: tuple) -> str:
    host, port = address[:2]
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
