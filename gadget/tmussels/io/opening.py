"""Reads the start of a stream from a socket or a file: the configuration, the header and the settings."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

from tmussels.exceptions import InputError
from tmussels.io.configuration import from_client, json_in, resolve_settings
from tmussels.mrd.header import Header, parse_header
from tmussels.mrd.messages import GatingWaveform, Message, Readout, Waveform
from tmussels.mrd.protocol import Id, Text
from tmussels.mrd.wire import Item
from tmussels.settings import Settings, Values
from tmussels.stream.gating.request import GatingRequest

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class OpenedScan:
    """An opened scan, whose data messages are still to be read."""

    header: Header
    settings: Settings
    messages: Iterator[Message]


def open_scan(
    items: Iterable[Item],
    *,
    server: Values | None = None,
    command: Values | None = None,
    in_chain: bool = False,
    files_are_read: bool = False,
) -> OpenedScan | None:
    """Read up to the first data message, since a client's settings follow the header.

    Waveforms and images are kept only where a later gadget may want them: `in_chain`, and beside corrected readouts.
    Returns None if the stream closes before any header, as a query or a health check does.
    """
    items = iter(items)
    header: Header | None = None
    config = b""
    client = b""
    first_data: list[Item] = []
    for item in items:
        if not isinstance(item, Text):
            first_data.append(item)
            break
        if item.id == Id.HEADER:
            header = parse_header(item.body)
        elif item.id == Id.CONFIG:
            config = item.body
        elif _holds_settings(item):
            client = item.body
        elif item.id == Id.TEXT:
            from_client(item.body)  # called only to warn of JSON that cannot be used
    if header is None:
        if first_data:
            raise InputError("the data come with no MRD header before them")
        return None
    settings = resolve_settings(
        header, server=server, chain=config, client=client, command=command, files_are_read=files_are_read
    )
    readouts_only = not (in_chain or settings.sends_readouts)
    needs_ecg = GatingRequest.of(header, settings).n_phases > 0
    return OpenedScan(header, settings, _data_messages(chain(first_data, items), readouts_only, needs_ecg))


def _holds_settings(text: Text) -> bool:
    return text.id == Id.TEXT and bool(json_in(text.body))


def _data_messages(items: Iterable[Item], readouts_only: bool, needs_ecg: bool) -> Iterator[Message]:
    """Yield the data messages, and drop the text messages among them."""
    warned = False
    for item in items:
        if not isinstance(item, Text):
            if isinstance(item, Readout) or not readouts_only:
                yield item
            elif needs_ecg and isinstance(item, Waveform):
                yield GatingWaveform(item.head, item.data)
        elif item.id == Id.HEADER:
            raise InputError("a second MRD header came among the data; a stream holds one scan")
        elif not warned and _holds_settings(item):
            warned = True
            log.warning("ignoring a JSON message that came after the first data")
