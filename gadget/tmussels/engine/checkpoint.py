"""The state of objects at one moment, to go back to."""

from collections.abc import Collection
from typing import Any


class Checkpoint:
    """Holds what an object's attributes refer to, and the same for the lists, dicts and engine's objects among those.

    Arrays and frozen dataclasses are taken to stay as they are, so nothing large is copied.
    """

    def __init__(self, root: object, left_out: Collection[str] = ()) -> None:
        """The root's attributes that are named in `left_out` keep whatever values they have when it is restored."""
        self._root = root
        self._attributes = {name: value for name, value in vars(root).items() if name not in left_out}
        self._contents: dict[int, tuple[Any, Any]] = {}  # each container with a copy, by its identity
        for value in self._attributes.values():
            self._add(value)

    def restore(self) -> None:
        vars(self._root).update(self._attributes)
        for container, contents in self._contents.values():
            if isinstance(container, list):
                container[:] = contents
            else:
                for key in container.keys() - contents.keys():
                    del container[key]
                container.update(contents)

    def _add(self, value: Any) -> None:
        if value is not self._root and _is_mutable_object(value):
            value = vars(value)
        if not isinstance(value, list | dict) or id(value) in self._contents:
            return
        contents = value.copy()
        self._contents[id(value)] = value, contents
        for member in contents.values() if isinstance(contents, dict) else contents:
            self._add(member)


def _is_mutable_object(value: object) -> bool:
    is_frozen = getattr(getattr(value, "__dataclass_params__", None), "frozen", False)
    return type(value).__module__.startswith("tmussels.engine") and hasattr(value, "__dict__") and not is_frozen
