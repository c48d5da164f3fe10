"""A stream that can be looked into before it is taken."""

from collections import deque
from collections.abc import Iterable, Iterator

from tmussels.exceptions import InputError
from tmussels.mrd.wire import Item


class Ahead:
    def __init__(self, items: Iterator[Item]) -> None:
        self._items, self._seen = items, deque[Item]()
        self._failure: InputError | None = None  # kept until all that came before it has been taken

    def __iter__(self) -> "Ahead":
        return self

    def __next__(self) -> Item:
        if self._seen:
            return self._seen.popleft()
        if self._failure:
            raise self._failure
        return next(self._items)

    def coming(self) -> Iterator[Item]:
        yield from self._seen
        try:
            for item in self._items:
                self._seen.append(item)
                yield item
        except InputError as error:
            self._failure = error

    def drop(self, items: Iterable[Item]) -> None:
        """Take out some of those that were seen."""
        for item in items:
            self._seen.remove(item)
