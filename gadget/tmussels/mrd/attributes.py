"""Read and write an MRD image's MetaAttributes."""

from collections.abc import Mapping, Sequence
from html import escape

from tmussels.mrd.markup import decode, parse_xml


def write_attributes(attributes: Mapping[str, Sequence[str]]) -> str:
    """Return the XML for names and their values. A name with no value is left out, since Gadgetron refuses it."""
    entries = []
    for name, values in attributes.items():
        if values:
            value_elements = "".join(f"<value>{_escape(value)}</value>" for value in values)
            entries.append(f"<meta><name>{_escape(name)}</name>{value_elements}</meta>")
    return f'<?xml version="1.0"?><ismrmrdMeta>{"".join(entries)}</ismrmrdMeta>'


def read_attributes(xml: str | bytes) -> dict[str, list[str]]:
    """Return the values of each name. Empty text has no attributes."""
    root = parse_xml(xml, "an image's attribute text")
    if root is None:
        return {}
    attributes = {}
    for entry in root.findall("meta"):
        attributes[entry.findtext("name", "")] = [value.text or "" for value in entry.findall("value")]
    return attributes


def _escape(text: str) -> str:
    """Escape text as ASCII XML, so that lengths in bytes and in characters agree for every reader."""
    escaped = escape(decode(text), quote=False)
    return escaped.encode("ascii", "xmlcharrefreplace").decode()
