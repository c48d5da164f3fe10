"""An iterator over an MRD stream that can look at later items before they are taken."""

from collections import deque
from collections.abc import Iterable, Iterator

from tmussels.exceptions import InputError
from tmussels.mrd.wire import Item


class Lookahead:
    def __init__(self, items: Iterator[Item]) -> None:
        self._items = items
        self._buffer: deque[Item] = deque()
        self._error: InputError | None = None  # A read error waits until all earlier items have been taken.

    def __iter__(self) -> "Lookahead":
        return self

    def __next__(self) -> Item:
        if self._buffer:
            return self._buffer.popleft()
        if self._error:
            raise self._error
        return next(self._items)

    def peek(self) -> Iterator[Item]:
        """Yield the coming items, and leave them in the stream."""
        yield from self._buffer
        try:
            for item in self._items:
                self._buffer.append(item)
                yield item
        except InputError as error:
            self._error = error

    def drop(self, items: Iterable[Item]) -> None:
        """Remove from the stream some items that `peek` has yielded."""
        for item in items:
            self._buffer.remove(item)
