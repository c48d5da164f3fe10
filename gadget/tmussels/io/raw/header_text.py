"""MRD headers for data that come without one."""

import re
from collections.abc import Mapping
from dataclasses import astuple
from html import escape
from typing import Any

from tmussels.mrd.header import Limit, Space, parse_header
from tmussels.mrd.markup import decode

_LIMITS = (  # in the schema's order
    *(f"kspace_encoding_step_{n}" for n in range(3)),
    *("average", "slice", "contrast", "phase", "repetition", "set", "segment"),
    *(f"user_{n}" for n in range(8)),
)


def new_header(parts: Mapping[str, Any]) -> str:
    """`parts` are in the schema's order. See `elements`."""
    return (
        f'<?xml version="1.0"?>\n<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">{elements(parts)}</ismrmrdHeader>'
    )


def elements(parts: Mapping[str, Any], prefix: str = "") -> str:
    """A mapping gives children and a list repeats its element. What is None or empty is left out."""
    written = []
    for name, values in parts.items():
        for value in values if isinstance(values, list) else [values]:
            content = elements(value, prefix) if isinstance(value, Mapping) else escape(decode(str(value)), quote=False)
            if value is not None and content:
                written.append(f"<{prefix}{name}>{content}</{prefix}{name}>")
    return "".join(written)


def space(size: Space) -> dict[str, Any]:
    return {
        "matrixSize": dict(zip("xyz", size.matrix, strict=True)),
        "fieldOfView_mm": {axis: f"{side:.7g}" for axis, side in zip("xyz", size.fov, strict=True)},
    }


def limit(count: int, centre: int = 0) -> dict[str, int]:
    return {"minimum": 0, "maximum": max(count - 1, 0), "center": centre}


def with_space(xml: str, size: Space) -> str:
    """The header with this as its first encodedSpace and reconSpace. It is edited as text, so all else stays."""
    for name in ("encodedSpace", "reconSpace"):
        if old := _element(xml, name):
            xml = xml[: old.start()] + elements({name: space(size)}, old[1] or "") + xml[old.end() :]
    return xml


def with_limits(xml: str, limits: Mapping[str, Limit]) -> str:
    """The header with these among its first encodingLimits."""
    merged = parse_header(xml).encoding.limits | dict(limits)
    ends = {
        name: dict(zip(("minimum", "maximum", "center"), astuple(merged[name]), strict=True))
        for name in _LIMITS
        if name in merged
    }
    old = _element(xml, "encodingLimits")
    if not (place := old or _element(xml, "reconSpace") or _element(xml, "encodedSpace")):
        return xml
    start = old.start() if old else place.end()
    return xml[:start] + elements({"encodingLimits": ends}, place[1] or "") + xml[place.end() :]


def _element(xml: str, name: str) -> re.Match[str] | None:
    """Its first group is the namespace's prefix."""
    return re.search(rf"<(\w+:)?{name}(?:\s[^>]*?)??(?:/>|>.*?</(?:\w+:)?{name}\s*>)", xml, re.DOTALL | re.IGNORECASE)
