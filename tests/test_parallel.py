"""Callers' threads share our one pool, and must not block each other."""

import mmap
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from support.cores import on_cores
from tmussels.cores import Cores
from tmussels.parallel import ahead, lazy, parallel, parallel_sum


def test_two_objects_work_out_a_lazy_property_at_the_same_time():
    both_inside = threading.Barrier(2, timeout=10)

    class Slow:
        @lazy
        def value(self):
            both_inside.wait()  # under one lock for the class, the second thread never arrives
            return np.zeros(1)

    first, second = Slow(), Slow()
    with ThreadPoolExecutor(2) as pool:
        values = list(pool.map(lambda each: each.value, [first, second]))
    assert values[0] is first.value
    assert values[1] is second.value


def test_items_run_at_the_same_time_and_may_split_their_own_work():
    all_inside = threading.Barrier(3, timeout=10)

    def work(item):
        all_inside.wait()
        return sum(parallel(lambda factor: factor * item, range(4))) + ahead(lambda: item).result()

    with on_cores(3):
        assert parallel(work, [1, 2, 3]) == [7, 14, 21]


def test_a_sum_is_taken_in_the_order_of_its_items():
    last_is_done = threading.Event()

    def work(item):
        if item == "a":
            assert last_is_done.wait(10)
        if item == "d":
            last_is_done.set()
        return item

    with on_cores(4):
        assert parallel_sum(work, "abcd") == "abcd"


def test_the_error_of_the_first_item_that_fails_is_raised():
    later_has_failed = threading.Event()

    def work(item):
        if item == 0:
            later_has_failed.wait(10)
        later_has_failed.set()
        raise ValueError(f"item {item}")

    with on_cores(2), pytest.raises(ValueError, match="item 0"):
        parallel(work, range(4))


@pytest.mark.parametrize(("others", "own"), [([0, 0], 8), ([1, 0], 7), ([8, 0], 4), ([4, 4], 2), ([1] * 20, 1)])
def test_a_scan_takes_the_cores_that_others_leave_and_at_least_its_share(others, own):
    ledger = mmap.mmap(-1, 1 + len(others))
    ledger[1:] = bytes(others)
    cores = Cores()
    cores.share_through(ledger, 0)
    with on_cores(8):
        assert sum(cores.reserve() for _ in range(10)) == own == ledger[0]
