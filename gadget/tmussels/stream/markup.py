"""XML from outside, read leniently and without expanding entities."""

import re
from xml.etree.ElementTree import Element, ParseError, fromstring

from tmussels.errors import InputError

_DECLARATION = re.compile(r"<\?xml\b.*?\?>", re.S)
_CONTROL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufeff\ufffe\uffff]")
_BARE_AMPERSAND = re.compile(r"(<!\[CDATA\[.*?(?:\]\]>|\Z))|&(?!(?:amp|lt|gt|quot|apos|#\d+|#x[0-9a-fA-F]+);)", re.S)


def decode(text: str | bytes) -> str:
    """Text in any usual encoding, without byte-order mark, NULs and other characters that XML forbids."""
    if isinstance(text, bytes):
        try:
            return decode(text.decode("utf-16" if text[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8"))
        except UnicodeDecodeError:
            return decode(text.decode("latin-1"))
    return _CONTROL.sub("", text).strip()


def parse_xml(text: str | bytes, what: str) -> Element | None:
    """The root, with tags in lower case and without namespaces; None for a document with no element.

    `what` names the document in errors.
    """
    text = decode(text)
    if declaration := _DECLARATION.match(text):
        text = text[declaration.end() :].lstrip()
    if not text:
        return None
    if "<!ENTITY" in text:
        raise InputError(f"{what} declares XML entities, which are not expanded; write their text out")
    try:
        root = fromstring(_BARE_AMPERSAND.sub(lambda match: match[1] or "&amp;", text))
    except ParseError as error:
        raise InputError(f"{what} is not XML ({error})") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2].lower()
    return root
