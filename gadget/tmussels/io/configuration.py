"""Reads settings from commands, files, chains, MRD headers and clients, and decides which source wins.

Some sources hold only our settings, and there an unknown name is an error. Other sources are shared with other
programs, and there an unknown name is ignored. `with_settings` writes settings into an MRD header.
"""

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
FILES = ("trajectory", "girf")  # not settings, so that no source of settings can make the program open a file
_RECIPIENT_KEYS = ("customconfig", "config")  # name the program that a client's parameters are for
_WRAPPERS = ("parameters", "settings", NAME)  # JSON objects that hold the settings: a client's, a report's, our own
_COMMENT = re.compile(
    r'("(?:[^"\\\n]|\\.)*"?)'  # a quoted string, which is captured so that it can be kept
    r"|(?://|#|^[ \t]*[%;]).*"  # a comment to the end of the line
    r"|/\*(?s:.*?)(?:\*/|\Z)",  # a block comment
    re.MULTILINE,
)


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
    values: Values = {}
    for source in sources:
        values |= source
    return Settings(**values)


def parse_assignments(assignments: Iterable[str | Path]) -> Values:
    """Return checked values from the NAME=VALUE texts of `--set` and the paths of `--settings`. The texts win."""
    values: Values = {}
    files_first = sorted(assignments, key=lambda given: isinstance(given, str))
    for assignment in files_first:
        if isinstance(assignment, Path):
            values |= from_file(assignment)
            continue
        name, equals, value = assignment.partition("=")
        if not equals:
            raise InputError(f"--set takes NAME=VALUE, not {quoted(assignment)}")
        values |= read_setting(name, value)
    return values


def from_file(path: Path) -> Values:
    """Read values from lines of NAME=VALUE, a chain, a client's JSON, or an earlier JSON report."""
    try:
        with path.open("rb") as file:
            text = decode(file.read(16 * TEXT_BYTES))
        if text.startswith("<"):
            return from_chain(text)
        document = json_in(text)
        if not document:
            return _read_own(_assignment_lines(text))
        parameters = _json_parameters(document, "it")
        not_settings = (*_RECIPIENT_KEYS, "version")
        return _read_own({name: value for name, value in parameters.items() if _key(name) not in not_settings})
    except (OSError, InputError) as error:
        raise InputError(f"cannot use the settings in {path}: {getattr(error, 'strerror', error)}") from None


def _assignment_lines(text: str) -> dict[str, str]:
    """Split lines of NAME=VALUE or NAME: VALUE."""
    typed = {}
    for line in _uncommented(text).splitlines():
        if not line.strip():
            continue
        parts = re.split("[=:]", line, maxsplit=1)
        if len(parts) < 2:
            raise InputError(f"a line must be NAME=VALUE, not {quoted(line)}")
        name, value = parts
        typed[name] = value
    return typed


def split_files(assignments: Iterable[str]) -> tuple[dict[str, str], list[str]]:
    """Split NAME=VALUE words into the files that they name, by a key of FILES, and the remaining words."""
    files = {}
    remaining = []
    for word in assignments:
        name, _, value = word.partition("=")
        if name.lower() in FILES:
            files[name.lower()] = value
        else:
            remaining.append(word)
    return files, remaining


def files_of_chain(text: str | bytes) -> dict[str, str]:
    """Return the files that a chain's properties name. The chain must be as trusted as the code that it launches."""
    if not decode(text).startswith("<"):
        return {}
    properties, _ = _chain_properties(text)
    return {_key(name): value.strip() for name, value in properties.items() if _names_file(name, value)}


def from_chain(text: str | bytes, files_are_read: bool = False) -> Values:
    """Read values from a gadget's <configuration>, or from our <external> in a whole chain."""
    if not decode(text).startswith("<"):  # some clients send a name or JSON as their config text
        return from_client(text)
    properties, are_ours = _chain_properties(text)
    if files_are_read:
        properties = {name: value for name, value in properties.items() if not _names_file(name, value)}
    if are_ours:
        return _read_own(properties)
    return _read_shared(properties, "the chain", values_may_be_foreign=True)


def _chain_properties(text: str | bytes) -> tuple[dict[str, str], bool]:
    """Return a chain's properties, and whether they are surely meant for this program."""
    root = parse_xml(text, "the chain's configuration")
    if root is None:
        return {}, True
    externals = list(root.iter("external"))
    if not externals:
        return _properties([root]), True
    launched = [external for external in externals if external.find(f"execute[@name='{NAME}']") is not None]
    connected = [external for external in externals if external.find("connect") is not None]
    ours = launched or connected
    blocks = []
    for external in ours or externals:
        blocks += external.findall("configuration")
    return _properties(blocks), bool(ours)


def from_header(header: Header) -> Values:
    """Read values from the header's user parameters.

    OpenRecon puts each setting in a parameter of its own. The JSON in the parameter `tmussels` wins over these.
    """
    values: Values = {}
    # A sequence may have a `segments` or `filter` of its own, so single parameters count only beside config=tmussels.
    if header.parameters.get("config", "").lower() == NAME:
        values |= _read_shared(header.parameters, "the header")
    text = decode(header.parameters.get(NAME, ""))
    if text:
        values |= _read_own(_json_parameters(text, f"the header's user parameter {NAME}"))
    return values


def from_client(text: str | bytes) -> Values:
    """Read values from a client's JSON message. Other text, and other programs' parameters, are ignored."""
    document = json_in(text)
    if not document:
        if re.search(r'\{\s*"', decode(text)):
            log.warning("ignoring a client's message that has text other than a comment before its JSON")
        return {}
    parameters = _json_parameters(document, "the client's JSON message")
    by_key = {_key(name): value for name, value in parameters.items()}
    recipient = next((by_key[key] for key in _RECIPIENT_KEYS if by_key.get(key)), NAME)
    is_for_another_program = _key(str(recipient)) != NAME
    return _read_shared(parameters, "the client's JSON message", values_may_be_foreign=is_for_another_program)


def json_in(text: str | bytes) -> str:
    """Return the text without comments if it then starts as a JSON object, or else ""."""
    bare = _uncommented(decode(text)).strip()
    return bare if bare.startswith("{") else ""


def _uncommented(text: str) -> str:
    with_unix_newlines = re.sub("\r\n?", "\n", text)
    return _COMMENT.sub(lambda match: match[1] or "", with_unix_newlines)


def _json_parameters(text: str, source: str) -> dict[str, Any]:
    """Parse JSON, and return the object that holds the settings. `source` names the text in messages."""
    try:
        document = json.loads(_uncommented(text))
    except json.JSONDecodeError as error:
        raise InputError(f"{source} is not valid JSON ({error})") from None
    except (ValueError, RecursionError):
        raise InputError(
            f"{source} is not valid JSON (it is nested too deeply, or has a number of too many digits)"
        ) from None
    if not isinstance(document, dict):
        raise InputError(f'{source} must be a JSON object, such as {{"method": "align"}}')
    parameters, outer_names = _unwrapped(document)
    misplaced = [name for name in outer_names if setting_name(name)]
    if misplaced:
        log.warning("ignoring %s in %s: it stands outside the parameters", quoted(misplaced[0]), source)
    return parameters


def _unwrapped(document: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """Return the innermost wrapper object, which holds the settings, and the names that stand outside that object."""
    names_by_key = {_key(name): name for name in document}
    has_settings = any(setting_name(name) for name in document)
    wrapper_keys = ("parameters",) if has_settings else _WRAPPERS
    for key in wrapper_keys:
        wrapper = names_by_key.get(key)
        if wrapper is not None and isinstance(document[wrapper], dict):
            parameters, outer_names = _unwrapped(document[wrapper])
            siblings = [name for name in document if name != wrapper]
            return parameters, outer_names + siblings
    return document, []


def _key(name: str) -> str:
    return name.strip().lower()


def _properties(blocks: Iterable[Element]) -> dict[str, str]:
    """Collect the properties of <configuration> blocks.

    Gadgetron allows a property's name and value as attributes or as children. People also write the value as the
    property's text, and the name as a tag.
    """
    elements: list[Element] = []
    for block in blocks:
        elements.extend(block)
        elements.extend(block.iterfind("properties/*"))

    properties = {}
    for element in elements:
        children = {child.tag: child.text or "" for child in element}
        attributes = {_key(name): text for name, text in element.items()}
        parts = children | attributes
        name = parts.get("name", "")
        value = parts.get("value", element.text or "")
        if element.tag == "property" or setting_name(name):
            has_value = "value" in parts or bool(value.strip())
            others = sorted(parts.keys() - {"name"})
            if others and not has_value:
                log.warning(
                    "ignoring the chain's property %s: it has %s, and no value", quoted(name), quoted(others[0])
                )
            else:
                properties[name] = value
        elif setting_name(element.tag) and parts.keys() <= {"value"}:
            properties[element.tag] = value
    return properties


def _read_own(typed: Mapping[str, Any]) -> Values:
    """Check parameters that are all meant for this program, so that an unknown name is an error."""
    values: Values = {}
    for name, value in typed.items():
        if _key(name) in FILES:
            if not _is_blank(value):
                key = _key(name)
                log.warning("ignoring %s: a scan cannot name a file; give it to the command as --%s", key, key)
        elif not (_is_blank(value) and setting_name(name)):
            values |= read_setting(name, value)
    return values


def _read_shared(typed: Mapping[str, Any], where: str, values_may_be_foreign: bool = False) -> Values:
    """Check our parameters among those of other programs. `where` names the source in warnings.

    With `values_may_be_foreign`, a wrong value under one of our names gives a warning in place of an error.
    """
    values: Values = {}
    for name, value in typed.items():
        # Another program's `trajectory` may be a word, such as radial.
        is_path = _names_file(name, value) and re.search("[./]", str(value))
        if setting_name(name) is None and not is_path:
            if name != NAME and _mentions_a_setting(value):
                log.warning("ignoring %s in %s; settings go in an object named parameters", quoted(name), where)
            elif hint := suggestion(name, list(DEFINITIONS), likeness=0.8):
                log.warning("ignoring %s in %s%s", quoted(name), where, hint)
            continue
        try:
            values |= _read_own({name: value})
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
    """Return the header with settings in the user parameter `tmussels`, the one place that every link passes on."""
    try:
        earlier_text = decode(parse_header(xml).parameters.get(NAME, ""))
        earlier, _ = _unwrapped(json.loads(_uncommented(earlier_text) or "{}"))
        values = json.dumps({**earlier, **settings})
    except (json.JSONDecodeError, AttributeError, TypeError):
        values = json.dumps(dict(settings))
    return with_parameter(xml, NAME, values)


def with_parameter(xml: str, name: str, value: str) -> str:
    """Return the header with one more string parameter. Of several parameters with one name, the last counts.

    The header is edited as text, so that everything else arrives as it was stored.
    """
    from html import escape

    xml = re.sub(r"<(\w+:)?userParameters\s*/>", "", xml)
    in_parameters = re.search(r"<(\w+:)?userParameterBase64\b|</(\w+:)?userParameters\s*>", xml)
    next_tag = in_parameters or re.search(r"<(\w+:)?waveformInformation\b|</(\w+:)?\w+\s*>(?!.*</)", xml, re.DOTALL)
    if next_tag is None:
        raise InputError("the MRD header has no end tag, so settings cannot be added to it")
    namespace = next_tag[1] or next_tag[2] or ""

    def element(tag: str, content: str) -> str:
        return f"<{namespace}{tag}>{content}</{namespace}{tag}>"

    added = element("userParameterString", element("name", name) + element("value", escape(value, quote=False)))
    if not in_parameters:
        added = element("userParameters", added)
    return xml[: next_tag.start()] + added + xml[next_tag.start() :]
