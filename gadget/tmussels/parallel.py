"""One pool of threads, sized to the cores that the process may really use."""

import functools
import math
import operator
import os
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, Generic, TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_this_thread = threading.local()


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


def quota_cores(cgroup: Path = Path("/sys/fs/cgroup")) -> float:
    """A container's CPU quota in cores, under either version of cgroups; infinite if there is none."""
    version_2 = ["cpu.max"]
    version_1 = ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]
    for names in (version_2, version_1):
        try:
            text = " ".join((cgroup / name).read_text() for name in names)
            quota, period = map(float, text.split())
        except (OSError, ValueError):  # no such file, or "max"
            continue
        if quota > 0:
            return quota / period
    return math.inf


@functools.cache
def allowed_cores() -> int:
    """The number of cores that both the affinity mask and the CPU quota allow."""
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(visible, quota_cores()))


def limit_blas() -> None:
    """Keep BLAS to one thread. The matrices are small, and the pool's threads already fill the cores."""
    if os.environ.get("OPENBLAS_NUM_THREADS") != "1":
        from threadpoolctl import threadpool_limits

        threadpool_limits(1, user_api="blas")


def _mark_as_pool_thread() -> None:
    _this_thread.in_pool = True


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(allowed_cores(), thread_name_prefix="tmussels", initializer=_mark_as_pool_thread)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # a child inherits the pool but not its threads


def free_cores() -> int:
    """How many ways work may be split from here: a task that is already in the pool stays on its thread."""
    return 1 if getattr(_this_thread, "in_pool", False) else allowed_cores()


def parallel(work: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
    """Return `work(item)` for each item, in order.

    The work only gains if it spends its time in NumPy or FINUFFT, which release the GIL.
    """
    listed = list(items)
    if len(listed) < 2 or free_cores() == 1:
        return [work(item) for item in listed]
    return list(_pool().map(work, listed))


def parallel_sum(work: Callable[[Item], Any], items: Sequence[Item], most_cores: int | None = None) -> Any:
    """Return the sum of `work(item)` over the items.

    Each core keeps one running total, which is its first outcome, added to in place.
    """

    def sum_of(part: slice) -> Any:
        return functools.reduce(operator.iadd, map(work, items[part]))

    n_parts = min(len(items), free_cores(), most_cores or len(items))
    totals = parallel(sum_of, _even_slices(len(items), n_parts))
    return functools.reduce(operator.iadd, totals)


def ahead(work: Callable[[], Outcome]) -> Future[Outcome]:
    """Start work whose result is needed later. A pool thread does the work at once, as waiting could deadlock."""
    if free_cores() > 1:
        return _pool().submit(work)
    done: Future[Outcome] = Future()
    done.set_result(work())
    return done


def shares(count: int, at_least: int = 1) -> list[slice]:
    """Cut range(count) into even pieces, one for each free core, or `at_least` pieces."""
    n_pieces = min(count, max(free_cores(), at_least))
    return _even_slices(count, n_pieces)


def _even_slices(count: int, n_pieces: int) -> list[slice]:
    return [slice(count * piece // n_pieces, count * (piece + 1) // n_pieces) for piece in range(n_pieces)]
