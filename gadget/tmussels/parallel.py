"""Splits one piece of work among the cores that are idle at that moment.

How work is cut and summed never depends on the cores, so neither does any result. The calling thread works too, and
waits only for items that another thread has begun. So calls may nest, and may come from any number of threads.
"""

import functools
import operator
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, Generic, TypeVar

from tmussels.cores import CORES, allowed_cores

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

USUAL_SHARES = 8  # more pieces would serve more cores, but each piece has a cost of its own

_interruption: ContextVar[Callable[[], None]] = ContextVar("interruption", default=lambda: None)


class lazy(Generic[Outcome]):
    """A property that is worked out on first use, and then kept.

    Before Python 3.12, `functools.cached_property` holds one lock for all objects of a class. A thread that waits for
    the pool under that lock deadlocks with a pool thread that wants the same property of another object.
    """

    def __init__(self, work: Callable[[Any], Outcome]) -> None:
        self._work = work
        self.__doc__ = work.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> Outcome:
        if instance is None:
            return self  # type: ignore[return-value]
        value = self._work(instance)
        # If two threads get here at once, both return the value that was stored first.
        return instance.__dict__.setdefault(self._work.__name__, value)


def limit_blas() -> None:
    """Keep BLAS to one thread. The matrices are small, and the pool's threads already fill the cores."""
    if os.environ.get("OPENBLAS_NUM_THREADS") != "1":
        from threadpoolctl import threadpool_limits

        threadpool_limits(1, user_api="blas")


@contextmanager
def interruptible(check: Callable[[], None]) -> Iterator[None]:
    """Call `check` before each item that this thread works on. It raises if the work is no longer wanted."""
    token = _interruption.set(check)
    try:
        yield
    finally:
        _interruption.reset(token)


def parallel(work: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
    """Return `work(item)` for each item, in order.

    The work only gains if it spends its time in NumPy or FINUFFT, which release the GIL.
    """
    outcomes: list[Outcome] = []
    _in_order(work, list(items), outcomes.append)
    return outcomes


def parallel_sum(work: Callable[[Item], Any], items: Sequence[Item], most_cores: int | None = None) -> Any:
    """Return the sum of `work(item)` over the items. The others are added to the first in place, in their order."""
    total = None

    def add(outcome: Any) -> None:
        nonlocal total
        total = outcome if total is None else operator.iadd(total, outcome)

    _in_order(work, items, add, most_cores)
    return total


def ahead(work: Callable[[], Outcome]) -> Future[Outcome]:
    """Start work whose result is needed later. If no core is idle, the work is done at once."""
    with CORES.working():
        if CORES.reserve():
            return _pool().submit(_on_reserved_core, work)
    done: Future[Outcome] = Future()
    done.set_result(work())
    return done


def shares(count: int, at_least: int = 1) -> list[slice]:
    """Cut range(count) into the usual number of even pieces, or into `at_least` pieces if those are more."""
    return even_slices(count, max(USUAL_SHARES, at_least))


def even_slices(count: int, n_pieces: int) -> list[slice]:
    """Cut range(count) into so many pieces, but into at least one, and into no empty ones."""
    n_pieces = min(count, max(n_pieces, 1))
    return [slice(count * piece // n_pieces, count * (piece + 1) // n_pieces) for piece in range(n_pieces)]


def _in_order(
    work: Callable[[Item], Outcome],
    items: Sequence[Item],
    take: Callable[[Outcome], None],
    most_cores: int | None = None,
) -> None:
    """Call `take(work(item))` for each item. Only `work` runs side by side."""
    check = _interruption.get()
    n_threads = min(len(items), allowed_cores(), most_cores or len(items))
    if n_threads < 2:
        for item in items:
            check()
            take(work(item))
        return
    with CORES.working():
        _SharedWork(work, items, take, n_threads, check).run()


class _SharedWork(Generic[Item, Outcome]):
    """Items that threads take one by one. Before each item, more threads join if cores have fallen idle."""

    def __init__(
        self,
        work: Callable[[Item], Outcome],
        items: Sequence[Item],
        take: Callable[[Outcome], None],
        most_threads: int,
        check: Callable[[], None],
    ) -> None:
        self._work = work
        self._items = items
        self._take = take
        self._check = check
        self._n_vacancies = most_threads - 1
        self._changed = threading.Condition()
        self._n_begun = 0
        self._n_running = 0
        self._n_taken = 0
        self._early: dict[int, Outcome] = {}  # the outcomes that wait for an earlier one, by their index
        self._errors: dict[int, BaseException] = {}

    def run(self) -> None:
        """Return when all is done. If items fail, raise the first one's error, as a plain loop would."""
        self._work_through()
        if self._n_running:
            with CORES.waiting(), self._changed:
                self._changed.wait_for(lambda: not self._n_running)
        if self._errors:
            raise self._errors.pop(min(self._errors))

    def _work_through(self) -> None:
        while (index := self._begin_next()) is not None:
            try:
                self._check()
                self._hand_in(index, self._work(self._items[index]))
            except BaseException as error:
                self._errors[index] = error
            finally:
                with self._changed:
                    self._n_running -= 1
                    self._changed.notify()

    def _begin_next(self) -> int | None:
        with self._changed:
            index = self._n_begun
            if self._errors or index == len(self._items):
                return None
            for _ in range(min(self._n_vacancies, len(self._items) - index - 1)):
                if not CORES.reserve():
                    break
                self._n_vacancies -= 1
                with suppress(RuntimeError):  # the system gives no more threads
                    _pool().submit(_on_reserved_core, self._work_through)
            self._n_begun += 1
            self._n_running += 1
            return index

    def _hand_in(self, index: int, outcome: Outcome) -> None:
        with self._changed:
            self._early[index] = outcome
            while self._n_taken in self._early:
                self._take(self._early.pop(self._n_taken))
                self._n_taken += 1


def _on_reserved_core(work: Callable[[], Outcome]) -> Outcome:
    with CORES.working(is_reserved=True):
        return work()


@functools.cache
def _pool() -> ThreadPoolExecutor:
    # Threads are made only as they are needed. One that waits has left its core to another, so a core may need several,
    # and work that had to queue for a thread could be the very work that all of them wait for.
    return ThreadPoolExecutor(1 << 12, thread_name_prefix="tmussels")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # a child inherits the pool but not its threads
