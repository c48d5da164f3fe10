"""Writes MRD headers, and edits the sizes and limits of existing headers.

XML is described by an `Elements` mapping from tag to value, in the schema's order. A mapping gives child elements,
a list repeats the element, and any other value becomes text. Elements that are None or empty are left out.
"""

import re
from collections.abc import Mapping
from typing import Any
from xml.etree.ElementTree import Element, indent, tostring

from tmussels.mrd.header import Limit, Space, parse_header
from tmussels.mrd.markup import decode

Elements = dict[str, Any]

N_COUNTER_VALUES = 65536  # MRD's counters have 16 bits.

_NAMESPACE = "http://www.ismrm.org/ISMRMRD"
# The children of encodingLimits, in the schema's order.
_LIMIT_TAGS = (
    *(f"kspace_encoding_step_{n}" for n in range(3)),
    *("average", "slice", "contrast", "phase", "repetition", "set", "segment"),
    *(f"user_{n}" for n in range(8)),
)


def write_header(elements: Elements, indented: bool = False) -> str:
    """Return a whole MRD header with these top-level elements."""
    root = Element("ismrmrdHeader", xmlns=_NAMESPACE)
    root.extend(_build(elements))
    if indented:
        indent(root, " ")
    return '<?xml version="1.0"?>\n' + tostring(root, encoding="unicode")


def space_elements(space: Space, fov_format: str = ".7g") -> Elements:
    """Return the content of an encodedSpace or a reconSpace. An empty `fov_format` keeps every digit."""
    fov = [format(side, fov_format) for side in space.fov]
    return {
        "matrixSize": dict(zip("xyz", space.matrix, strict=True)),
        "fieldOfView_mm": dict(zip("xyz", fov, strict=True)),
    }


def counter_limit(count: int, centre: int = 0, minimum: int = 0) -> Limit:
    """Return the limit of a counter whose values stay below `count`."""
    return Limit(minimum, max(count - 1, 0), centre)


def limits_elements(limits: Mapping[str, Limit]) -> Elements:
    """Return the content of encodingLimits, in the schema's order."""
    elements = {}
    for tag in _LIMIT_TAGS:
        if tag in limits:
            limit = limits[tag]
            elements[tag] = {"minimum": limit.minimum, "maximum": limit.maximum, "center": limit.centre}
    return elements


def epi_description_elements(long_parameters: Mapping[str, int], dwell_us: float) -> Elements:
    """Return the trajectoryDescription of ramp-sampled EPI."""
    return {
        "identifier": "ConventionalEPI",
        "userParameterLong": [{"name": name, "value": value} for name, value in long_parameters.items()],
        "userParameterDouble": {"name": "dwellTime", "value": dwell_us},
    }


def parallel_imaging_elements(along_y: int, along_z: int, calibration_mode: str | None = None) -> Elements:
    """Return the content of parallelImaging for these acceleration factors."""
    return {
        "accelerationFactor": {"kspace_encoding_step_1": along_y, "kspace_encoding_step_2": along_z},
        "calibrationMode": calibration_mode,
    }


def with_space(xml: str, space: Space) -> str:
    """Replace the header's first encodedSpace and reconSpace. The header is edited as text, so all else stays."""
    for tag in ("encodedSpace", "reconSpace"):
        old = _find_element(xml, tag)
        if old:
            new = _fragment({tag: space_elements(space)}, old["prefix"])
            xml = xml[: old.start()] + new + xml[old.end() :]
    return xml


def with_limits(xml: str, limits: Mapping[str, Limit]) -> str:
    """Merge `limits` into the header's first encodingLimits. A missing encodingLimits is added after the spaces."""
    merged = parse_header(xml).encoding.limits | dict(limits)
    old = _find_element(xml, "encodingLimits")
    anchor = old or _find_element(xml, "reconSpace") or _find_element(xml, "encodedSpace")
    if not anchor:
        return xml
    start = old.start() if old else anchor.end()
    new = _fragment({"encodingLimits": limits_elements(merged)}, anchor["prefix"])
    return xml[:start] + new + xml[anchor.end() :]


def with_times(xml: str, repetition_time: float, echo_times: list[float]) -> str:
    """Replace the header's TR and TEs, in ms. A TR of 0 and an empty list leave none."""
    times = {"TR": f"{repetition_time:.6g}" if repetition_time else None, "TE": [f"{time:.6g}" for time in echo_times]}
    old = _find_element(xml, "sequenceParameters")
    if old and not old[0].endswith("/>"):
        start_tag, _, content = old[0].partition(">")
        while stale := _find_element(content, "T[RE]"):
            content = content[: stale.start()] + content[stale.end() :]
        return f"{xml[: old.start()]}{start_tag}>{_fragment(times, old['prefix'])}{content}{xml[old.end() :]}"
    *_, last_encoding = re.finditer(r"</(?P<prefix>\w+:)?encoding\s*>", xml, re.IGNORECASE)
    anchor = old or last_encoding
    start = old.start() if old else anchor.end()
    return xml[:start] + _fragment({"sequenceParameters": times}, anchor["prefix"]) + xml[anchor.end() :]


def _build(elements: Mapping[str, Any], prefix: str = "") -> list[Element]:
    built = []
    for tag, values in elements.items():
        for value in values if isinstance(values, list) else [values]:
            element = Element(prefix + tag)
            if isinstance(value, Mapping):
                element.extend(_build(value, prefix))
            elif value is not None:
                element.text = decode(str(value))
            if element.text or len(element):
                built.append(element)
    return built


def _fragment(elements: Elements, prefix: str | None) -> str:
    """Return XML to paste into a header whose tags carry this namespace prefix."""
    return "".join(tostring(element, encoding="unicode") for element in _build(elements, prefix or ""))


def _find_element(xml: str, tag: str) -> re.Match[str] | None:
    """Find the first element with this tag. The group `prefix` holds the namespace prefix with its colon."""
    pattern = rf"<(?P<prefix>\w+:)?{tag}(?:\s[^>]*?)??(?:/>|>.*?</(?:\w+:)?{tag}\s*>)"
    return re.search(pattern, xml, re.DOTALL | re.IGNORECASE)
