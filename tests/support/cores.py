"""Lets a test choose the number of cores, whatever the machine has."""

from contextlib import contextmanager
from unittest import mock

from tmussels import cores


@contextmanager
def on_cores(count):
    try:
        with (
            mock.patch("os.sched_getaffinity", lambda _: range(count), create=True),
            mock.patch.object(cores, "quota_cores", lambda: count),
        ):
            cores.allowed_cores.cache_clear()
            yield
    finally:
        cores.allowed_cores.cache_clear()
