"""The places that settings come from, and which of them wins."""

import json
import logging
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

from tmussels.exceptions import InputError
from tmussels.limits import TEXT_BYTES
from tmussels.mrd.header import Header, parse_header
from tmussels.mrd.markup import decode, parse_xml
from tmussels.settings import DEFINITIONS, Settings, Values, quoted, read_setting, setting_name, suggestion

log = logging.getLogger(__name__)

NAME = "tmussels"
FILES = ("trajectory", "girf")  # not settings, so that no source of settings can make us open one
_ADDRESSES = ("customconfig", "config")  # name the program that a client's parameters are for
_WRAPPERS = ("parameters", "settings", NAME)  # objects that hold the settings: a client's, a report's, and our own
_COMMENT = re.compile(r'("(?:[^"\\\n]|\\.)*"?)|(?://|#|^[ \t]*[%;]).*|/\*(?s:.*?)(?:\*/|\Z)', re.MULTILINE)


def resolve_settings(
    header: Header,
    *,
    server: Values | None = None,
    chain: str | bytes = "",
    client: str | bytes = "",
    command: Values | None = None,
    files_are_read: bool = False,
) -> Settings:
    """One scan's settings. Later sources win: `server`, `chain`, the header, `client`, `command`.

    `server` and `command` are what `parse_assignments` made of `serve --set` and `recon --set`. `chain` is the
    config text, and `client` the text message, as they came off the wire. `files_are_read` says that the caller
    has seen to the files that the chain names; all other names of files are ignored, with a warning.
    """
    sources = (server or {}, from_chain(chain, files_are_read), from_header(header), from_client(client), command or {})
    return Settings(**{name: value for source in sources for name, value in source.items()})


def parse_assignments(assignments: Iterable[str | Path]) -> Values:
    """Checked values from the NAME=VALUE of `--set`, over those in the files of `--settings`."""
    values: Values = {}
    for assignment in sorted(assignments, key=lambda given: isinstance(given, str)):
        if isinstance(assignment, Path):
            values |= from_file(assignment)
            continue
        name, equals, value = assignment.partition("=")
        if not equals:
            raise InputError(f"--set takes NAME=VALUE, not {quoted(assignment)}")
        values |= read_setting(name, value)
    return values


def from_file(path: Path) -> Values:
    """Values from lines of NAME=VALUE, a chain, a client's JSON, or an earlier JSON report."""
    try:
        with path.open("rb") as file:
            text = decode(file.read(16 * TEXT_BYTES))
        if text.startswith("<"):
            return from_chain(text)
        if document := json_in(text):
            typed = _json_parameters(document, "it")
            return _own({name: typed[name] for name in typed if _key(name) not in (*_ADDRESSES, "version")})
        lines = [re.split("[=:]", line, maxsplit=1) for line in _uncommented(text).splitlines() if line.strip()]
        if wrong := [line[0] for line in lines if len(line) < 2]:
            raise InputError(f"a line must be NAME=VALUE, not {quoted(wrong[0])}")
        return _own(dict(lines))
    except (OSError, InputError) as error:
        raise InputError(f"cannot use the settings in {path}: {getattr(error, 'strerror', error)}") from None


def split_files(assignments: Iterable[str]) -> tuple[dict[str, str], list[str]]:
    """The files that NAME=VALUE words name, and the other words."""
    pairs = [(word, *word.partition("=")[::2]) for word in assignments]
    files = {name.lower(): value for _, name, value in pairs if name.lower() in FILES}
    return files, [word for word, name, _ in pairs if name.lower() not in FILES]


def files_of_chain(text: str | bytes) -> dict[str, str]:
    """The files that a chain's properties name. Only for a chain that is as trusted as the code it launches."""
    properties = _chain_properties(text)[0] if decode(text).startswith("<") else {}
    return {_key(name): value.strip() for name, value in properties.items() if _names_file(name, value)}


def from_chain(text: str | bytes, files_are_read: bool = False) -> Values:
    """Values from a gadget's <configuration>, or from our <external> in a whole chain."""
    if not decode(text).startswith("<"):  # some clients send a name or JSON as their config text
        return from_client(text)
    properties, ours = _chain_properties(text)
    if files_are_read:
        properties = {name: value for name, value in properties.items() if not _names_file(name, value)}
    return _own(properties) if ours else _shared(properties, "the chain", values_may_be_foreign=True)


def _chain_properties(text: str | bytes) -> tuple[dict[str, str], bool]:
    """The properties, and whether they are surely meant for us."""
    root = parse_xml(text, "the chain's configuration")
    if root is None:
        return {}, True
    externals = list(root.iter("external"))
    if not externals:
        return _properties([root]), True
    launched = [external for external in externals if external.find(f"execute[@name='{NAME}']") is not None]
    ours = launched or [external for external in externals if external.find("connect") is not None]
    blocks = (block for external in ours or externals for block in external.findall("configuration"))
    return _properties(blocks), bool(ours)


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
    if not (document := json_in(text)):
        if re.search(r'\{\s*"', decode(text)):
            log.warning("ignoring a client's message that has text other than a comment before its JSON")
        return {}
    parameters = _json_parameters(document, "the client's JSON message")
    keyed = {_key(name): value for name, value in parameters.items()}
    addressed = _key(str(next(filter(None, map(keyed.get, _ADDRESSES)), NAME))) == NAME
    return _shared(parameters, "the client's JSON message", values_may_be_foreign=not addressed)


def json_in(text: str | bytes) -> str:
    """The text without its comments if it is then a JSON object, or else nothing."""
    return bare if (bare := _uncommented(decode(text)).strip()).startswith("{") else ""


def _uncommented(text: str) -> str:
    return _COMMENT.sub(lambda match: match[1] or "", re.sub("\r\n?", "\n", text))


def _json_parameters(text: str, what: str) -> dict[str, Any]:
    try:
        document = json.loads(_uncommented(text))
    except json.JSONDecodeError as error:
        raise InputError(f"{what} is not valid JSON ({error})") from None
    except (ValueError, RecursionError):
        raise InputError(
            f"{what} is not valid JSON (it is nested too deeply, or has a number of too many digits)"
        ) from None
    if not isinstance(document, dict):
        raise InputError(f'{what} must be a JSON object, such as {{"method": "align"}}')
    inner, passed = _unwrapped(document)
    if ignored := [name for name in passed if setting_name(name)]:
        log.warning("ignoring %s in %s: it stands outside the parameters", quoted(ignored[0]), what)
    return inner


def _unwrapped(document: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The object that holds the settings, and the names that stand around it."""
    keys = {_key(name): name for name in document}
    wrappers = _WRAPPERS[:1] if any(map(setting_name, document)) else _WRAPPERS
    wrapper = next((keys[key] for key in wrappers if key in keys and isinstance(document[keys[key]], dict)), None)
    if wrapper is None:
        return document, []
    inner, passed = _unwrapped(document[wrapper])
    return inner, [*passed, *(name for name in document if name != wrapper)]


def _key(name: str) -> str:
    return name.strip().lower()


def _properties(blocks: Iterable[Element]) -> dict[str, str]:
    """Gadgetron allows a property's name and value as attributes or as children. People also write the value as the
    property's text, and the name as a tag."""
    properties = {}
    for item in (item for block in blocks for item in (*block, *block.iterfind("properties/*"))):
        parts = {child.tag: child.text or "" for child in item} | {_key(name): text for name, text in item.items()}
        value = parts.get("value", item.text or "")
        if item.tag == "property" or setting_name(parts.get("name", "")):
            name = parts.get("name", "")
            if "value" not in parts and not value.strip() and (others := sorted(parts.keys() - {"name"})):
                log.warning(
                    "ignoring the chain's property %s: it has %s, and no value", quoted(name), quoted(others[0])
                )
            else:
                properties[name] = value
        elif setting_name(item.tag) and not parts.keys() - {"value"}:
            properties[item.tag] = value
    return properties


def _own(typed: Mapping[str, Any]) -> Values:
    """Everything here is meant for us, so an unknown name is an error."""
    values: Values = {}
    for name, value in typed.items():
        if _key(name) in FILES:
            if not _is_blank(value):
                log.warning("ignoring %s: a scan cannot name a file; give it to the command as --%s", *[_key(name)] * 2)
        elif not (_is_blank(value) and setting_name(name)):
            values |= read_setting(name, value)
    return values


def _shared(typed: Mapping[str, Any], where: str, values_may_be_foreign: bool = False) -> Values:
    """Other programs' parameters may stand beside ours."""
    values: Values = {}
    for name, value in typed.items():
        # Another program's `trajectory` may be a word, such as radial.
        if setting_name(name) is None and not (_names_file(name, value) and re.search("[./]", str(value))):
            if name != NAME and _mentions_a_setting(value):
                log.warning("ignoring %s in %s; settings go in an object named parameters", quoted(name), where)
            elif hint := suggestion(name, list(DEFINITIONS), likeness=0.8):
                log.warning("ignoring %s in %s%s", quoted(name), where, hint)
            continue
        try:
            values |= _own({name: value})
        except InputError as error:
            if not values_may_be_foreign:
                raise
            log.warning("ignoring a parameter in %s, which is addressed to another program: %s", where, error)
    return values


def _mentions_a_setting(value: Any) -> bool:
    """Whether an object, a list or a text of JSON has a setting's name in it."""
    words = re.findall(r"""["'](\w+)["']""", str(value)) if isinstance(value, dict | list | str) else []
    return any(map(setting_name, words))


def _names_file(name: str, value: Any) -> bool:
    return _key(name) in FILES and not _is_blank(value)


def _is_blank(value: Any) -> bool:
    """A field that was left empty on a form."""
    return value is None or (isinstance(value, str) and not value.strip())


def with_settings(xml: str, settings: Mapping[str, object]) -> str:
    """The header with settings in its user parameter `tmussels`: the one place that reaches through every link."""
    try:
        earlier = json.loads(_uncommented(decode(parse_header(xml).parameters.get(NAME, ""))) or "{}")
        values = json.dumps({**_unwrapped(earlier)[0], **settings})
    except (json.JSONDecodeError, AttributeError, TypeError):
        values = json.dumps(dict(settings))
    return with_parameter(xml, NAME, values)


def with_parameter(xml: str, name: str, value: str) -> str:
    """The header is edited as text, so that all else in it arrives as it was stored. The last such parameter counts."""
    from html import escape

    xml = re.sub(r"<(\w+:)?userParameters\s*/>", "", xml)
    inside = re.search(r"<(\w+:)?userParameterBase64\b|</(\w+:)?userParameters\s*>", xml)
    place = inside or re.search(r"<(\w+:)?waveformInformation\b|</(\w+:)?\w+\s*>(?!.*</)", xml, re.DOTALL)
    if place is None:
        raise InputError("the MRD header has no end tag, so settings cannot be added to it")

    def element(name: str, content: str) -> str:
        tag = (place[1] or place[2] or "") + name
        return f"<{tag}>{content}</{tag}>"

    added = element("userParameterString", element("name", name) + element("value", escape(value, quote=False)))
    return xml[: place.start()] + (added if inside else element("userParameters", added)) + xml[place.start() :]
