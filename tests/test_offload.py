"""A call in a side process gives what a plain call gives, and whatever befalls that process costs only time."""

import os
import signal
import socket
import threading
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from support.cores import on_cores
from tmussels.cores import CORES
from tmussels.offload import mailbox, offloaded, side_processes
from tmussels.offload.mailbox import Mailbox

VALUES = np.arange(120, dtype=np.float32).reshape(4, 5, 6)


@contextmanager
def among_other_work():
    has_begun = threading.Event()
    may_end = threading.Event()

    def work():
        with CORES.working():
            has_begun.set()
            may_end.wait()

    with on_cores(2), side_processes(), CORES.working():
        other = threading.Thread(target=work)
        other.start()
        has_begun.wait()
        try:
            yield
        finally:
            may_end.set()
            other.join()


def where_and(*values):
    return os.getpid(), *values


def doubled(array):
    return 2 * array


def dying_away_from(home):
    if os.getpid() != home:
        os.kill(os.getpid(), signal.SIGKILL)
    return "at home"


def open_files():
    return {Path(entry.path).readlink().name for entry in os.scandir("/proc/self/fd")}


@pytest.mark.parametrize(
    "array",
    [VALUES, VALUES.T, VALUES[::-1, 1:4, ::-2], np.broadcast_to(VALUES[0], (3, 5, 6)), VALUES[:0], np.array(1j)],
    ids=["whole", "transposed", "cut and reversed", "broadcast", "empty", "no axes"],
)
def test_an_array_keeps_its_values_and_its_layout(array):
    box = Mailbox()
    box.put({"array": array})
    copied = box.take({})["array"]
    box.put(np.full(1000, -1.0))
    np.testing.assert_array_equal(copied, array, strict=True)
    assert copied.strides == array.strides or not array.size


def test_a_call_leaves_the_process_only_beside_other_work():
    with on_cores(2), side_processes(), CORES.working():
        assert offloaded(os.getpid) == os.getpid()
    with among_other_work():
        side = offloaded(os.getpid)
        first = offloaded(doubled, VALUES)
        offloaded(doubled, -VALUES)
    assert side != os.getpid()
    assert not Path("/proc", str(side)).exists()
    np.testing.assert_array_equal(first, 2 * VALUES)


def test_arguments_that_come_back_are_the_same_objects():
    inner = {"values": VALUES}
    with among_other_work():
        side, outer, values = offloaded(where_and, [inner], VALUES)
    assert side != os.getpid()
    assert outer[0] is inner
    assert values is VALUES


def test_an_exception_is_raised_as_by_a_plain_call():
    with among_other_work():
        with pytest.raises(np.linalg.LinAlgError, match="Singular"):
            offloaded(np.linalg.inv, np.zeros((2, 2)))
        assert offloaded(os.getpid) != os.getpid()


def test_a_call_is_repeated_if_its_process_is_killed():
    with among_other_work():
        assert [offloaded(dying_away_from, os.getpid()) for _ in range(3)] == ["at home"] * 3


def test_a_process_that_was_killed_while_idle_is_passed_over():
    with among_other_work():
        killed = offloaded(os.getpid)
        os.kill(killed, signal.SIGKILL)
        assert offloaded(os.getpid) == os.getpid()
        assert offloaded(os.getpid) not in (killed, os.getpid())


def test_large_arguments_and_results_stay_at_home(monkeypatch):
    monkeypatch.setattr(mailbox, "MAILBOX_BYTES", 4096)
    with among_other_work():
        assert offloaded(where_and, np.ones(1000))[0] == os.getpid()
        assert offloaded(np.ones, 1000).sum() == 1000
        assert offloaded(where_and, np.ones(10))[0] != os.getpid()


def test_a_call_that_cannot_be_pickled_stays_at_home():
    with among_other_work():
        assert offloaded(where_and, threading.Lock())[0] == os.getpid()


def test_without_forks_all_calls_stay_at_home(monkeypatch):
    def refuse():
        raise BlockingIOError

    monkeypatch.setattr(os, "fork", refuse)
    with among_other_work():
        assert offloaded(os.getpid) == os.getpid()


def test_a_side_process_holds_none_of_the_scans_sockets():
    near, far = socket.socketpair()
    with near, far:
        name = Path(f"/proc/self/fd/{near.fileno()}").readlink().name
        assert name in open_files()
        with among_other_work():
            assert name not in offloaded(open_files)
