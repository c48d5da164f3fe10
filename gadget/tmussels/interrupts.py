"""Turns the signals that end a job into KeyboardInterrupt, and holds them back from steps that must not be cut."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType

# Ctrl-C, a batch system, a closed terminal, and a limit on CPU time.
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGXCPU)
# Within this time a further signal is an echo of the first: `timeout` signals both the process and its group.
ECHO_SECONDS = 1.0

_Handler = Callable[[int, FrameType | None], None]


@contextmanager
def interrupted_by_signals() -> Iterator[None]:
    """Raise KeyboardInterrupt at each stop signal, so that the block can clean up. Ignored signals stay ignored."""
    last_raised = -math.inf

    def interrupt(_number: int, _frame: FrameType | None) -> None:
        nonlocal last_raised
        if time.monotonic() - last_raised > ECHO_SECONDS:
            last_raised = time.monotonic()
            raise KeyboardInterrupt

    heeded = [number for number in STOP_SIGNALS if signal.getsignal(number) != signal.SIG_IGN]
    with _handled_by(interrupt, heeded):
        yield


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off Python's handlers of the stop signals until the block has ended.

    A signal mask would not do: any other thread may take the signal, and the main thread then runs the handler.
    """
    arrived: list[int] = []
    handlers = {number: handler for number in STOP_SIGNALS if callable(handler := signal.getsignal(number))}
    try:
        with _handled_by(lambda number, _: arrived.append(number), handlers):
            yield
    finally:
        for number in arrived:
            handlers[signal.Signals(number)](number, None)


@contextmanager
def _handled_by(handler: _Handler, numbers: Iterable[signal.Signals]) -> Iterator[None]:
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():  # no other thread runs a handler
            for number in numbers:
                stack.callback(signal.signal, number, signal.signal(number, handler))
        yield
