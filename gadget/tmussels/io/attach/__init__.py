"""Gives a stream's readouts the trajectory from a file, so that nothing behind the door knows of the file."""

from collections.abc import Iterable, Iterator

from tmussels.exceptions import InputError
from tmussels.io.attach.ahead import Ahead
from tmussels.io.attach.order import MismatchError, Placer, Turn
from tmussels.io.configuration import with_settings
from tmussels.io.raw.given_paths import Angles, Paths, Trajectory
from tmussels.mrd.header import Header, parse_header
from tmussels.mrd.protocol import Id, Text
from tmussels.mrd.wire import Item, header_message
from tmussels.settings import Values

__all__ = ["UNIT", "MismatchError", "placed", "with_own_unit"]

UNIT: Values = {"unit": "fov"}


def with_own_unit(settings: Values, trajectory: Trajectory | None) -> Values:
    """The settings that go with a trajectory's file, whose unit is known."""
    if trajectory is None:
        return settings
    if settings.get("unit", "auto") not in ("auto", UNIT["unit"]):
        raise InputError("a trajectory's file has a fixed unit; leave out the setting unit")
    return settings | UNIT


def placed(items: Iterable[Item], trajectory: Trajectory | None, cautious: bool = False) -> Iterator[Item]:
    """The stream with the trajectory in its readouts, in cycles per field of view, and a header that says so.

    Raises MismatchError, with both counts, once the two are seen not to match. A `cautious` stream holds its readouts
    back until the trajectory has been gone through once.
    """
    items = iter(items)
    for item in items:
        if trajectory is None or not (isinstance(item, Text) and item.id == Id.HEADER):
            yield item
            continue
        placer = _placer(parse_header(item.body), trajectory, Ahead(items))
        yield header_message(with_settings(placer.xml, UNIT))
        held: list[Item] = []
        for later in placer.order:
            held += placer.place(later) if isinstance(later, Turn) else [later]
            if placer.order.has_come_round or not cautious:
                yield from held
                held.clear()
        yield from held


def _placer(header: Header, trajectory: Trajectory, items: Ahead) -> Placer:
    if isinstance(trajectory, Angles):
        from tmussels.io.attach.angles import AnglePlacer

        return AnglePlacer(header, trajectory, items)
    if isinstance(trajectory, Paths):
        from tmussels.io.attach.paths import PathPlacer

        return PathPlacer(header, trajectory, items)
    from tmussels.io.attach.sequence import SequencePlacer

    return SequencePlacer(header, trajectory, items)
