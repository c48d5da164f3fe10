"""XML from outside, read leniently and without expanding entities."""

import re
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from tmussels.exceptions import InputError

_DECLARATION = re.compile(r"<\?xml\b.*?\?>", re.S)
_CONTROL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufeff\ufffe\uffff]")
_CONTROL_REFERENCE = re.compile(r"&#(?:0*[12]?\d|0*3[01]|x0*1?[0-9a-fA-F]);")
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
    text = _BARE_AMPERSAND.sub(lambda match: match[1] or "&amp;", _CONTROL_REFERENCE.sub(" ", text))
    # ElementTree's own parser refuses prefixes that are not declared, and anything after the root.
    parser, builder = expat.ParserCreate(), TreeBuilder()
    started: list[Element] = []
    ended: list[Element] = []
    parser.StartElementHandler = lambda tag, attributes: started.append(builder.start(_local(tag), attributes))
    parser.EndElementHandler = lambda tag: ended.append(builder.end(_local(tag)))
    parser.CharacterDataHandler = builder.data
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        if not ended or ended[-1] is not started[0]:
            raise InputError(f"{what} is not XML ({error})") from None
    return started[0]


def _local(tag: str) -> str:
    return tag.rpartition(":")[2].lower()
