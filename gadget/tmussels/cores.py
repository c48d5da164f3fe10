"""The cores that the process may use, and how many of them are idle."""

import functools
import math
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from mmap import mmap
from pathlib import Path

MOST_COUNTED = 255  # busy cores of one process, which a ledger holds in one byte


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


class _Thread(threading.local):
    has_core = False


class Cores:
    """Counts the threads that compute. New work is only begun on an idle core, so threads do not fight."""

    def __init__(self) -> None:
        self._start_counting()

    def share_through(self, ledger: mmap, slot: int) -> None:
        """Share the cores with other processes. Each writes its number of busy cores in its own byte of `ledger`."""
        self._ledger: mmap | None = ledger
        self._slot = slot

    def reserve(self) -> bool:
        """Take an idle core, if there is one, for a thread that will then enter `working(is_reserved=True)`."""
        with self.changed:
            if not self.any_idle():
                return False
            self._count(1)
            return True

    def any_idle(self) -> bool:
        """A process may always use its even share of the cores, and beyond that what other processes leave."""
        allowed = allowed_cores()
        if self._ledger is None:
            return self._n_busy < allowed
        others = (self._ledger[: self._slot] + self._ledger[self._slot + 1 :]).replace(b"\0", b"")
        even_share = max(allowed // (len(others) + 1), 1)
        return self._n_busy < max(even_share, allowed - sum(others))

    @property
    def has_company(self) -> bool:
        """Whether several threads have work in hand, also if some of them wait."""
        return self._n_working > 1

    @contextmanager
    def working(self, is_reserved: bool = False) -> Iterator[None]:
        """Count this thread as busy."""
        if self._thread.has_core:
            yield
            return
        with self.changed:
            self._n_working += 1
            self._count(0 if is_reserved else 1)
        self._thread.has_core = True
        try:
            yield
        finally:
            self._thread.has_core = False
            with self.changed:
                self._n_working -= 1
                self._count(-1)

    @contextmanager
    def waiting(self) -> Iterator[None]:
        """Leave this thread's core to others. Afterwards the thread goes on at once, since others wait for its work."""
        if not self._thread.has_core:
            yield
            return
        self._count(-1)
        try:
            yield
        finally:
            self._count(1)

    def _start_counting(self) -> None:
        self.lock = threading.RLock()
        self.changed = threading.Condition(self.lock)  # is notified whenever a core falls idle
        self._n_busy = 0
        self._n_working = 0
        self._thread = _Thread()
        self._ledger = None
        self._slot = 0

    def _count(self, change: int) -> None:
        with self.changed:
            self._n_busy += change
            if self._ledger is not None:
                self._ledger[self._slot] = min(self._n_busy, MOST_COUNTED)
            if change < 0:
                self.changed.notify_all()


CORES = Cores()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=CORES._start_counting)  # a child inherits the count but not the threads
