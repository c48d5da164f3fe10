"""The places that settings come from, and which of them wins."""

import json
import logging
import re
from collections.abc import Iterable, Mapping
from typing import Any
from xml.etree.ElementTree import Element

from tmussels.exceptions import InputError
from tmussels.mrd.header import Header
from tmussels.mrd.markup import decode, parse_xml
from tmussels.settings import DEFINITIONS, Settings, Values, quoted, read_setting, setting_name, suggestion

log = logging.getLogger(__name__)

NAME = "tmussels"


def resolve_settings(
    header: Header,
    *,
    server: Values | None = None,
    chain: str | bytes = "",
    client: str | bytes = "",
    command: Values | None = None,
) -> Settings:
    """One scan's settings. Later sources win: `server`, `chain`, the header, `client`, `command`.

    `server` and `command` are what `parse_assignments` made of `serve --set` and `recon --set`. `chain` is the
    config text, and `client` the text message, as they came off the wire.
    """
    sources = (server or {}, from_chain(chain), from_header(header), from_client(client), command or {})
    return Settings(**{name: value for source in sources for name, value in source.items()})


def parse_assignments(assignments: Iterable[str]) -> Values:
    """Checked values from the NAME=VALUE of `--set`."""
    values: Values = {}
    for assignment in assignments:
        name, equals, value = assignment.partition("=")
        if not equals:
            raise InputError(f"--set takes NAME=VALUE, not {quoted(assignment)}")
        values |= read_setting(name, value)
    return values


def from_chain(text: str | bytes) -> Values:
    """Values from a gadget's <configuration>, or from our <external> in a whole chain."""
    text = decode(text)
    if not text.startswith("<"):  # some clients send a name or JSON as their config text
        return from_client(text)
    root = parse_xml(text, "the chain's configuration")
    if root is None:
        return {}
    externals = list(root.iter("external"))
    if not externals:
        return _own(_properties([root]))
    launched = [external for external in externals if external.find(f"execute[@name='{NAME}']") is not None]
    ours = launched or [external for external in externals if external.find("connect") is not None]
    properties = _properties(block for external in ours or externals for block in external.findall("configuration"))
    return _own(properties) if ours else _shared(properties, "the chain", values_may_be_foreign=True)


def from_header(header: Header) -> Values:
    """Values from the JSON in the user parameter `tmussels`, over those that OpenRecon puts in one by one."""
    # A sequence may have a `segments` or `filter` of its own, so loose ones count only beside config=tmussels.
    addressed = header.parameters.get("config", "").lower() == NAME
    values = _shared(header.parameters, "the header") if addressed else {}
    if text := decode(header.parameters.get(NAME, "")):
        values |= _own(_json_parameters(text, f"the header's user parameter {NAME}"))
    return values


def from_client(text: str | bytes) -> Values:
    """Values from a client's JSON message. Other text, and other programs' parameters, are ignored."""
    text = decode(text)
    if not text.startswith("{"):
        if re.search(r'\{\s*"', text):
            log.warning("ignoring a client's message that has other text, such as a comment, before its JSON")
        return {}
    parameters = _json_parameters(text, "the client's JSON message")
    addressed = str(parameters.get("customconfig") or parameters.get("config") or NAME).strip().lower() == NAME
    return _shared(parameters, "the client's JSON message", values_may_be_foreign=not addressed)


def _json_parameters(text: str, what: str) -> dict[str, Any]:
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{what} is not valid JSON ({error})") from None
    if not isinstance(document, dict):
        raise InputError(f'{what} must be a JSON object, such as {{"method": "align"}}')
    return inner if isinstance(inner := document.get("parameters"), dict) else document


def _properties(blocks: Iterable[Element]) -> dict[str, str]:
    """Gadgetron allows a property's name and value as attributes or as children."""
    return {
        item.get("name", item.findtext("name", "")): item.get("value", item.findtext("value", ""))
        for block in blocks
        for item in block.findall("property")
    }


def _own(typed: Mapping[str, Any]) -> Values:
    """Everything here is meant for us, so an unknown name is an error."""
    values: Values = {}
    for name, value in typed.items():
        if not (_is_blank(value) and setting_name(name)):
            values |= read_setting(name, value)
    return values


def _shared(typed: Mapping[str, Any], where: str, values_may_be_foreign: bool = False) -> Values:
    """Other programs' parameters may stand beside ours."""
    values: Values = {}
    for name, value in typed.items():
        if setting_name(name) is None:
            if hint := suggestion(name, list(DEFINITIONS), likeness=0.8):
                log.warning("ignoring %s in %s%s", quoted(name), where, hint)
            continue
        try:
            values |= _own({name: value})
        except InputError as error:
            if not values_may_be_foreign:
                raise
            log.warning("ignoring a parameter in %s, which is addressed to another program: %s", where, error)
    return values


def _is_blank(value: Any) -> bool:
    """A field that was left empty on a form."""
    return value is None or (isinstance(value, str) and not value.strip())
