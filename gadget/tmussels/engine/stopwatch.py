"""Times each stage for the report, and announces each stage to any display of progress."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_watchers: list[Callable[[str], None]] = []


class Stopwatch:
    """`with stopwatch("sense"):` adds the time that the block takes to `seconds["sense"]`."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def __call__(self, stage: str) -> Iterator[None]:
        for watcher in _watchers:
            watcher(stage)
        start = time.perf_counter()
        yield
        self.seconds[stage] = self.seconds.get(stage, 0.0) + time.perf_counter() - start


@contextmanager
def watching(watcher: Callable[[str], None]) -> Iterator[None]:
    """Call `watcher(stage)` whenever a stage begins in this process, on the thread that runs the stage."""
    _watchers.append(watcher)
    try:
        yield
    finally:
        _watchers.remove(watcher)
