"""An MRD image's MetaAttributes."""

from collections.abc import Mapping, Sequence
from html import escape

from tmussels.mrd.markup import decode, parse_xml


def write_attributes(attributes: Mapping[str, Sequence[str]]) -> str:
    """The XML for names and their values. A name with no value is left out, since Gadgetron refuses it."""
    entries = (
        f"<meta><name>{_text(name)}</name>{''.join(f'<value>{_text(value)}</value>' for value in values)}</meta>"
        for name, values in attributes.items()
        if values
    )
    return f'<?xml version="1.0"?><ismrmrdMeta>{"".join(entries)}</ismrmrdMeta>'


def read_attributes(xml: str | bytes) -> dict[str, list[str]]:
    root = parse_xml(xml, "an image's attribute text")
    entries = [] if root is None else root.findall("meta")
    return {entry.findtext("name", ""): [value.text or "" for value in entry.findall("value")] for entry in entries}


def _text(text: str) -> str:
    """ASCII, so that lengths in bytes and in characters agree for every reader."""
    return escape(decode(text), quote=False).encode("ascii", "xmlcharrefreplace").decode()
