"""The note on a series that falls behind."""

import logging

import pytest

from tmussels.server.lag import LagMonitor


@pytest.mark.parametrize(
    ("seconds", "ticks", "said"), [(0.15, 40, ["the series takes 1.5 times"]), (0.1, 40, []), (0.15, 0, [])]
)
def test_only_a_growing_lag_is_told_and_only_once(caplog, seconds, ticks, said):
    monitor = LagMonitor()
    with caplog.at_level(logging.INFO, "tmussels"):
        for repetition in range(500):
            for _ in range(2):  # slices
                monitor.add(repetition, repetition * ticks, repetition * seconds + 20 * (repetition > 3))
    assert [message[:26] for message in caplog.messages] == said
