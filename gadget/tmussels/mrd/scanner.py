"""Which scanner a header names. Digests stand for the header's fields, so that a file that keeps them names no site."""

import hashlib

from tmussels.mrd.markup import parse_xml

IDENTITY = ("systemvendor", "systemmodel", "deviceserialnumber", "deviceid", "stationname")


def scanner_digests(xml: str) -> tuple[str, ...]:
    """A digest of each field of `IDENTITY` in an MRD header, or "" for a field that the header lacks."""
    header = parse_xml(xml, "the MRD header")
    assert header is not None
    texts = [header.findtext(f"acquisitionsysteminformation/{name}", "").strip().lower() for name in IDENTITY]
    return tuple(hashlib.sha256(text.encode()).hexdigest()[:16] if text else "" for text in texts)


def differing_field(digests: tuple[str, ...], others: tuple[str, ...]) -> str | None:
    """The first field that both scanners give, and in which they differ."""
    for name, digest, other in zip(IDENTITY, digests, others, strict=False):
        if digest and other and digest != other:
            return name
    return None
