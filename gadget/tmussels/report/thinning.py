"""An even selection from a series whose length is not known beforehand."""

from collections.abc import Callable
from heapq import heappop, heappush

GOLDEN = (5**0.5 - 1) / 2


class Thinned:
    """Texts of at most `budget` characters in all, spread over the series, the first always among them.

    Items are ranked along the golden-ratio sequence. Unlike every n-th item, that cannot fall in step
    with slices or echoes that take turns.
    """

    def __init__(self, budget: int) -> None:
        self._room, self._bar = budget, 1.0
        self._kept: list[tuple[float, int, str]] = []

    def offer(self, index: int, make: Callable[[], str]) -> None:
        """Consider the item at `index`; `make` is called only if it has a chance."""
        rank = index * GOLDEN % 1
        if rank >= self._bar:
            return
        text = make()
        heappush(self._kept, (-rank, index, text))
        self._room -= len(text)
        while self._room < 0 and len(self._kept) > 1:
            negated_rank, _, dropped = heappop(self._kept)
            self._room, self._bar = self._room + len(dropped), -negated_rank

    def texts(self) -> list[str]:
        """In the order of the series."""
        return [text for _, _, text in sorted(self._kept, key=lambda item: item[1])]
