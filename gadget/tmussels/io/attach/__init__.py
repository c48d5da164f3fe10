"""Attaches a trajectory from a file to a stream's readouts, so that no later step needs to know of the file."""

from collections.abc import Iterable, Iterator

from tmussels.exceptions import InputError
from tmussels.io.attach.lookahead import Lookahead
from tmussels.io.attach.matching import Attacher, Match, MismatchError
from tmussels.io.configuration import with_settings
from tmussels.io.raw.trajectories import ArrayTrajectory, SpokeAngles, Trajectory
from tmussels.mrd.header import Header, parse_header
from tmussels.mrd.protocol import Id, Text
from tmussels.mrd.wire import Item, header_message
from tmussels.settings import Values

__all__ = ["UNIT", "MismatchError", "attach_trajectory", "with_trajectory_unit"]

UNIT: Values = {"unit": "fov"}  # An attached trajectory is always in cycles per field of view.


def with_trajectory_unit(settings: Values, trajectory: Trajectory | None) -> Values:
    """Add the unit of a trajectory file to the settings, and refuse any other unit."""
    if trajectory is None:
        return settings
    if settings.get("unit", "auto") not in ("auto", UNIT["unit"]):
        raise InputError("a trajectory's file has a fixed unit; leave out the setting unit")
    return settings | UNIT


def attach_trajectory(
    items: Iterable[Item], trajectory: Trajectory | None, hold_first_pass: bool = False
) -> Iterator[Item]:
    """Yield the stream with the trajectory in its readouts, in cycles per field of view, and a header that says so.

    Raises MismatchError, with both counts, as soon as the data and the trajectory are seen not to match.
    With `hold_first_pass`, the readouts are held back until the first pass through the trajectory is complete.
    """
    items = iter(items)
    for item in items:
        if trajectory is not None and isinstance(item, Text) and item.id == Id.HEADER:
            attacher = _choose_attacher(parse_header(item.body), trajectory, Lookahead(items))
            yield header_message(with_settings(attacher.xml, UNIT))
            yield from _attached_items(attacher, hold_first_pass)
        else:
            yield item


def _attached_items(attacher: Attacher, hold_first_pass: bool) -> Iterator[Item]:
    held: list[Item] = []
    for item in attacher.matcher:
        if isinstance(item, Match):
            held.extend(attacher.attach(item))
        else:
            held.append(item)
        if attacher.matcher.first_pass_done or not hold_first_pass:
            yield from held
            held.clear()
    yield from held


def _choose_attacher(header: Header, trajectory: Trajectory, items: Lookahead) -> Attacher:
    if isinstance(trajectory, SpokeAngles):
        from tmussels.io.attach.angles import AngleAttacher

        return AngleAttacher(header, trajectory, items)
    if isinstance(trajectory, ArrayTrajectory):
        from tmussels.io.attach.array import ArrayAttacher

        return ArrayAttacher(header, trajectory, items)
    from tmussels.io.attach.sequence import SequenceAttacher

    return SequenceAttacher(header, trajectory, items)
