"""The gadget behind Gadgetron's <distributed>: it makes one scan of the images that the workers send in any order."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from tmussels.exceptions import InputError
from tmussels.io.configuration import resolve_settings
from tmussels.logs import announce
from tmussels.mrd.attributes import read_attributes, write_attributes
from tmussels.mrd.header import parse_header
from tmussels.mrd.messages import Image, ImageType
from tmussels.mrd.protocol import CLOSE
from tmussels.mrd.wire import Reader, encode
from tmussels.server.gadget import taken_over
from tmussels.stream.images.brightness import Window, fit_factor, window_attributes

_ORDER = ("repetition", "set", "phase", "contrast", "slice", "image_index", "image_series_index")


def merge(connection: Any) -> None:
    """Gadgetron's entry point. The images leave when the scan has ended, since only then is their order known."""
    with taken_over(connection, "from the workers", float("inf")) as peer:  # nothing arrives while they are busy
        images = [item for item in Reader(peer.stream) if isinstance(item, Image)]
        # A worker's error never reaches the client, so a mistake in the header's settings is reported from here.
        settings = resolve_settings(parse_header(connection.raw_bytes.header), chain=connection.raw_bytes.config)
        if not images:
            raise InputError("the workers sent no image; the cause is in their logs")
        for image in merged(images, fit=settings.scale == "fit"):
            peer.send(encode(image))
        announce(f"scan from the workers images={len(images)}")
        peer.send(CLOSE)


def merged(images: Iterable[Image], fit: bool) -> Iterator[Image]:
    """The images in order, with one window and no number used twice in a series.

    With `fit`, the factor that each worker applied gives way to one that puts the first frame into 12 bits.
    """
    ordered = sorted(images, key=lambda image: [int(image.head[name]) for name in _ORDER])
    first = next((image for image in ordered if image.data.any() and not _is_phase(image)), ordered[0])
    first_frame = _frame(first)
    unscaled = np.stack([image.data for image in ordered if _frame(image) == first_frame]) / _factor(first)
    factor = (fit and fit_factor(unscaled)) or _factor(first)
    shared = {"tmussels_scale": [repr(factor)], **window_attributes(_window(ordered, factor))}

    last_numbers: dict[int, int] = {}
    for image in ordered:
        head, series = image.head.copy(), int(image.head["image_series_index"])
        # Workers derive the numbers from the header's limits, and collide where those are missing or wrong.
        last_numbers[series] = max(int(head["image_index"]), last_numbers.get(series, 0) + 1)
        head["image_index"] = (last_numbers[series] - 1) % 65535 + 1
        number = {"GADGETRON_ImageNumber": [str(head["image_index"])]}
        scale, gain = ({}, 1.0) if _is_phase(image) else (shared, factor / _factor(image))
        attributes = write_attributes(read_attributes(image.attributes) | scale | number)
        head["attribute_string_len"] = len(attributes)
        yield Image(head, image.data * np.float32(gain), attributes)


def _window(ordered: list[Image], factor: float) -> tuple[float, float] | None:
    frames: dict[str, list[Image]] = {}
    for image in ordered:
        if not _is_phase(image):
            frames.setdefault(repr(_frame(image)), []).append(image)
    window = Window()
    for frame in frames.values():
        if not window.has_seen(place := int(frame[0].head["slice"])):
            window.see(place, np.stack([image.data for image in frame]) * (factor / _factor(frame[0])))
    return window.shown


def _is_phase(image: Image) -> bool:
    return bool(image.head["image_type"] == ImageType.PHASE)


def _factor(image: Image) -> float:
    return float(read_attributes(image.attributes)["tmussels_scale"][0])


def _frame(image: Image) -> tuple[object, ...]:
    """What the slices of one stack have in common."""
    attributes = read_attributes(image.attributes)
    shared = (attributes.get(name) for name in ("tmussels_last_readout", "tmussels_scale"))
    return (*shared, *image.head[["repetition", "image_series_index"]].item())
