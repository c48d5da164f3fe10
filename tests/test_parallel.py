"""Callers' threads share our one pool, and must not block each other."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from tmussels.parallel import lazy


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
