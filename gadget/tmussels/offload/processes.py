"""The processes that take calls off a scan's threads. They keep no state, so losing one loses nothing but time."""

import gc
import logging
import os
import signal
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NoReturn, ParamSpec, TypeVar

from tmussels.cores import CORES, allowed_cores
from tmussels.interrupts import STOP_SIGNALS
from tmussels.offload.mailbox import Mailbox
from tmussels.parallel import limit_blas

log = logging.getLogger(__name__)

Arguments = ParamSpec("Arguments")
Outcome = TypeVar("Outcome")

MOST_PROCESSES = 8  # the scan's own process reads all frames under one GIL, and cannot feed more
_DONE = b"+"
_FAILED = b"-"

_idle: deque["_SideProcess"] = deque()  # the last one has worked most recently, so its cache is warm


class _CallFailedError(Exception):
    """A call raised an exception in a side process, or that process has died."""


def offloaded(function: Callable[Arguments, Outcome], *args: Arguments.args, **kwargs: Arguments.kwargs) -> Outcome:
    """Return `function(*args, **kwargs)`, from a side process if other threads are at work.

    The function must be pure, and defined at the top of a module. The calling thread lends its core to the process.
    A call that cannot be sent, or that fails there, is made here. So any exception is raised as by a plain call.
    """
    process = _take_idle() if CORES.has_company else None
    if process:
        try:
            return process.call(function, args, kwargs)
        except Exception as error:
            log.debug("a call stays in the scan's process: %r", error)
        finally:
            if process.is_ready:
                _idle.append(process)
    return function(*args, **kwargs)


@contextmanager
def side_processes() -> Iterator[None]:
    """Let `offloaded` use processes within the block. Enter while no thread computes, or a fork could inherit a lock.

    Only the main thread forks, since other threads may serve several scans at once. On systems other than Linux, the
    numerical libraries do not survive a fork.
    """
    may_fork = sys.platform == "linux" and threading.current_thread() is threading.main_thread()
    n_processes = min(allowed_cores(), MOST_PROCESSES) if may_fork else 0
    limit_blas()  # which the forks inherit
    with ExitStack() as stack:
        with suppress(OSError):  # the system gives no more processes or memory
            for _ in range(n_processes):
                process = _SideProcess()
                stack.callback(process.close)
                _idle.append(process)
        yield


def _take_idle() -> "_SideProcess | None":
    try:
        return _idle.pop()
    except IndexError:
        return None


class _SideProcess:
    """A fork of this process, which serves one call at a time and ends when its pipe is closed."""

    def __init__(self) -> None:
        self.is_ready = True  # the process lives, and owes no reply
        self._requests = Mailbox()
        self._replies = Mailbox()
        # One byte in a pipe says that a mailbox is full.
        self._reply_pipe, to_scan = os.pipe()
        from_scan, self._request_pipe = os.pipe()
        try:
            self._process_id = _fork()
            if self._process_id == 0:
                self._serve(from_scan, to_scan)
        except OSError:
            self._close_pipes()
            raise
        finally:
            os.close(from_scan)
            os.close(to_scan)

    def call(self, function: Callable[..., Outcome], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Outcome:
        parts = self._requests.put((function, args, kwargs))
        self.is_ready = False
        answer = b""
        with suppress(BrokenPipeError):
            os.write(self._request_pipe, _DONE)
            answer = os.read(self._reply_pipe, 1)
        self.is_ready = bool(answer)
        if answer != _DONE:
            raise _CallFailedError
        outcome: Outcome = self._replies.take(parts)
        return outcome

    def close(self) -> None:
        with suppress(ValueError):
            _idle.remove(self)
        self._close_pipes()
        with suppress(ChildProcessError):  # a host that ignores SIGCHLD has no children to wait for
            os.waitpid(self._process_id, 0)

    def _close_pipes(self) -> None:
        os.close(self._request_pipe)
        os.close(self._reply_pipe)

    def _serve(self, from_scan: int, to_scan: int) -> NoReturn:
        try:
            _leave_scan(keeping=(from_scan, to_scan))
            while os.read(from_scan, 1):
                os.write(to_scan, self._answer())
        finally:
            os._exit(0)

    def _answer(self) -> bytes:
        try:
            (function, args, kwargs), parts = self._requests.peek()
            self._replies.put(function(*args, **kwargs), parts)
        except Exception:
            return _FAILED
        return _DONE


def _fork() -> int:
    with warnings.catch_warnings():
        # Python 3.12 warns of any other thread. Those that there are only wait for sockets or for work.
        warnings.simplefilter("ignore", DeprecationWarning)
        return os.fork()


def _leave_scan(keeping: tuple[int, ...]) -> None:
    """In a side process, let go of the scan's signals, files, sockets and cores."""
    gc.freeze()  # so that no collection finalises the scan's objects, or copies their pages
    for number in STOP_SIGNALS:  # Ctrl-C reaches every process, and the scan's own decides what follows
        signal.signal(number, signal.SIG_IGN)
    standard_streams = (0, 1, 2)
    for descriptor in map(int, os.listdir("/proc/self/fd")):
        if descriptor not in (*standard_streams, *keeping):
            with suppress(OSError):  # the listing's own descriptor is closed already
                os.close(descriptor)
    _idle.clear()
    while CORES.reserve():  # the process has only the core that its caller lends
        pass
