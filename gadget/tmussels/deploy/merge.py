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
from tmussels.server.gadget import take_over_socket
from tmussels.stream.images.brightness import DisplayWindow, fit_factor, window_attributes

# The header fields by which the images are sorted, the slowest first.
_SORT_FIELDS = ("repetition", "set", "phase", "contrast", "slice", "image_index", "image_series_index")
# MRD's image_index has 16 bits, and counts from 1.
_MAX_IMAGE_INDEX = 65535


def merge(connection: Any) -> None:
    """Gadgetron's entry point. The images leave when the scan has ended, since only then is their order known."""
    # There is no timeout, because nothing arrives while the workers are busy.
    with take_over_socket(connection, "from the workers", timeout=float("inf")) as peer:
        images = [item for item in Reader(peer.stream) if isinstance(item, Image)]
        # A worker's error never reaches the client, so a mistake in the header's settings is reported from here.
        header = parse_header(connection.raw_bytes.header)
        settings = resolve_settings(header, chain=connection.raw_bytes.config)
        if not images:
            raise InputError("the workers sent no image; the cause is in their logs")
        for image in merged(images, fit=settings.scale == "fit"):
            peer.send(encode(image))
        announce(f"scan from the workers images={len(images)}")
        peer.send(CLOSE)


def merged(images: Iterable[Image], fit: bool) -> Iterator[Image]:
    """Yield the images in order, with one scale, one display window and no number used twice in a series.

    With `fit`, the scale that each worker applied gives way to a scale that puts the first frame into 12 bits.
    """
    ordered = sorted(images, key=lambda image: [int(image.head[name]) for name in _SORT_FIELDS])
    scale = _common_scale(ordered, fit)
    scale_attributes = {"tmussels_scale": [repr(scale)], **window_attributes(_display_window(ordered, scale))}

    for image, image_index in zip(ordered, _unique_indices(ordered), strict=True):
        attributes = read_attributes(image.attributes)
        gain = 1.0
        if not _is_phase(image):
            attributes |= scale_attributes
            gain = scale / _worker_scale(image)
        attributes["GADGETRON_ImageNumber"] = [str(image_index)]
        encoded_attributes = write_attributes(attributes)

        head = image.head.copy()
        head["image_index"] = image_index
        head["attribute_string_len"] = len(encoded_attributes)
        yield Image(head, image.data * np.float32(gain), encoded_attributes)


def _common_scale(ordered: list[Image], fit: bool) -> float:
    """Return the scale for all images, from the first frame that is not blank."""
    candidates = (image for image in ordered if image.data.any() and not _is_phase(image))
    first = next(candidates, ordered[0])
    if not fit:
        return _worker_scale(first)
    first_key = _frame_key(first)
    first_frame = np.stack([image.data for image in ordered if _frame_key(image) == first_key])
    return fit_factor(first_frame / _worker_scale(first)) or _worker_scale(first)


def _unique_indices(ordered: list[Image]) -> Iterator[int]:
    """Yield each image's index, raised where needed so that the indices of a series always rise.

    Workers derive the indices from the header's limits, and collide where those limits are missing or wrong.
    """
    last_of_series: dict[int, int] = {}
    for image in ordered:
        series = int(image.head["image_series_index"])
        index = max(int(image.head["image_index"]), last_of_series.get(series, 0) + 1)
        last_of_series[series] = index
        yield (index - 1) % _MAX_IMAGE_INDEX + 1


def _display_window(ordered: list[Image], scale: float) -> tuple[float, float] | None:
    """Return the display window at the common scale, from the first frame of each slice."""
    frames: dict[str, list[Image]] = {}
    for image in ordered:
        if not _is_phase(image):
            frames.setdefault(_frame_key(image), []).append(image)
    window = DisplayWindow()
    for frame in frames.values():
        slice_index = int(frame[0].head["slice"])
        if not window.has_seen(slice_index):
            pixels = np.stack([image.data for image in frame])
            window.see(slice_index, pixels * (scale / _worker_scale(frame[0])))
    return window.shown


def _is_phase(image: Image) -> bool:
    return bool(image.head["image_type"] == ImageType.PHASE)


def _worker_scale(image: Image) -> float:
    """Return the factor by which the worker has multiplied the image."""
    return float(read_attributes(image.attributes)["tmussels_scale"][0])


def _frame_key(image: Image) -> str:
    """Return a key that the slices of one frame of a stack have in common."""
    attributes = read_attributes(image.attributes)
    last_readout = attributes.get("tmussels_last_readout")
    scale = attributes.get("tmussels_scale")
    repetition = int(image.head["repetition"])
    series = int(image.head["image_series_index"])
    return repr((last_readout, scale, repetition, series))
