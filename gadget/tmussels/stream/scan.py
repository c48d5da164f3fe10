"""The one function behind every door."""

from collections.abc import Iterable, Iterator

from tmussels.settings import Settings
from tmussels.stream.header import Header
from tmussels.stream.messages import Message
from tmussels.stream.output import Frame, Output

__all__ = ["Frame", "Output", "reconstruct_scan"]


def reconstruct_scan(header: Header, settings: Settings, messages: Iterable[Message]) -> Iterator[Output]:
    """Yield a Frame as soon as its readouts are complete; waveforms and other gadgets' images pass through.

    Raises InputError for a scan that cannot be used. If `messages` raises, the complete frames come first.
    """
    raise NotImplementedError
