"""Parse XML from other programs, leniently and without expanding entities."""

import re
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from tmussels.exceptions import InputError

_DECLARATION = re.compile(r"<\?xml\b.*?\?>", re.S)
# Characters that XML forbids, and the byte-order mark.
_CONTROL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufeff\ufffe\uffff]")
# A numeric reference to a character below 32, such as &#1; or &#x1f;.
_CONTROL_REFERENCE = re.compile(r"&#(?:0*[12]?\d|0*3[01]|x0*1?[0-9a-fA-F]);")
# An ampersand that starts no reference. Group 1 matches a CDATA section instead, which must stay as it is.
_BARE_AMPERSAND = re.compile(r"(<!\[CDATA\[.*?(?:\]\]>|\Z))|&(?!(?:amp|lt|gt|quot|apos|#\d+|#x[0-9a-fA-F]+);)", re.S)


def decode(text: str | bytes) -> str:
    """Decode UTF-8, UTF-16 or Latin-1, and drop the byte-order mark, NULs and other characters that XML forbids."""
    if isinstance(text, bytes):
        has_utf16_mark = text[:2] in (b"\xff\xfe", b"\xfe\xff")
        encoded = text
        try:
            text = encoded.decode("utf-16" if has_utf16_mark else "utf-8")
        except UnicodeDecodeError:
            text = encoded.decode("latin-1")
    return _CONTROL.sub("", text).strip()


def parse_xml(text: str | bytes, what: str) -> Element | None:
    """Return the root, with tags in lower case and without namespaces. An empty document gives None.

    `what` names the document in errors.
    """
    text = decode(text)
    if declaration := _DECLARATION.match(text):
        text = text[declaration.end() :].lstrip()
    if not text:
        return None
    if "<!ENTITY" in text:
        raise InputError(f"{what} declares XML entities, which are not expanded; write their text out")
    text = _CONTROL_REFERENCE.sub(" ", text)
    text = _BARE_AMPERSAND.sub(lambda match: match[1] or "&amp;", text)
    return _build_tree(text, what)


def _build_tree(text: str, what: str) -> Element:
    """Parse with expat. ElementTree's own parser refuses undeclared prefixes, and anything after the root."""
    parser = expat.ParserCreate()
    builder = TreeBuilder()
    started: list[Element] = []
    ended: list[Element] = []
    parser.StartElementHandler = lambda tag, attributes: started.append(builder.start(_local_name(tag), attributes))
    parser.EndElementHandler = lambda tag: ended.append(builder.end(_local_name(tag)))
    parser.CharacterDataHandler = builder.data
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        is_root_closed = bool(ended) and ended[-1] is started[0]
        if not is_root_closed:
            raise InputError(f"{what} is not XML ({error})") from None
    return started[0]


def _local_name(tag: str) -> str:
    return tag.rpartition(":")[2].lower()
