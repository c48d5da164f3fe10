"""Adapts the output to Gadgetron's DICOM gadget, which fails on some pixels, and gets parts of the geometry wrong."""

from dataclasses import replace

import numpy as np

from tmussels.mrd.attributes import read_attributes, write_attributes
from tmussels.mrd.messages import Array, Image
from tmussels.settings import Settings
from tmussels.stream.images.brightness import window_attributes
from tmussels.stream.operator_log import OperatorLog

LARGEST = 32767.0  # the largest pixel value, since the gadget's files declare signed 16-bit pixels
_ZERO_PHASE = 2048  # the pixel value of zero phase; pi is twice that, as in Gadgetron's FloatToUShortGadget
PHASE_ATTRIBUTES = window_attributes((_ZERO_PHASE, 2 * _ZERO_PHASE)) | {"tmussels_scale": [repr(_ZERO_PHASE / np.pi)]}
# The gadget rounds floats itself. Given integers, it divides by the number of pixels in 16 bits, which may be zero.
_REPLACED_OUTPUTS = {"integer": "magnitude", "complex": "phase"}
_LEAST_TILT = 1e-4  # radians from axial; the gadget writes directions with four decimals
_SAME_SPACING = 1e-4  # the relative difference between the sides of a square pixel


def adapt_settings(settings: Settings, notes: OperatorLog) -> Settings:
    """Return the settings with a matrix and an output that the DICOM gadget can store."""
    if settings.matrix:
        notes.warn(
            "the setting matrix is not used, because Gadgetron's DICOM gadget would keep the header's pixel spacing"
        )
    return replace(settings, matrix=None, output=_REPLACED_OUTPUTS.get(settings.output, settings.output))


def phase(radians: Array) -> Array:
    """Map phases from -pi to pi onto pixel values from 0 to 4096."""
    return (_ZERO_PHASE * (1 + radians / np.float32(np.pi))).clip(0)


def steered(image: Image) -> Image:
    """Return the image with a header from which the DICOM gadget derives the right geometry.

    The gadget writes the position's z as SliceLocation, whatever the plane. It needs the position and the field of
    view for nothing else but the first pixel's place, so both can move together. The result is for no other reader.
    """
    if not _has_square_pixels(image.head):
        image = _transposed(image)
    head = image.head.copy()
    axes = np.array([head["read_dir"], head["phase_dir"]], float)  # [(x, y), patient axis]
    normal = head["slice_dir"].astype(float)
    normal *= np.sign(normal[abs(normal).argmax()])
    centre = head["position"].astype(float)

    # The move within the plane that makes z the distance along the normal. An axial slice needs none.
    z_of_axes = axes[:, 2]
    move = np.zeros(2)  # [(x, y)], mm
    if np.linalg.norm(z_of_axes) > _LEAST_TILT:
        move = (centre @ normal - centre[2]) * z_of_axes / (z_of_axes @ z_of_axes)

    # The centre is pixel n // 2, which for an odd n is less than half the field of view from the first pixel.
    matrix = head["matrix_size"][:2]
    first_pixel_to_centre = matrix // 2 * head["field_of_view"][:2] / matrix
    head["position"] = centre + move @ axes
    head["field_of_view"][:2] = 2 * (first_pixel_to_centre + move)
    return replace(image, head=head)


def _has_square_pixels(head: np.void) -> bool:
    width, height = head["field_of_view"][:2] / head["matrix_size"][:2]
    return bool(np.isclose(width, height, rtol=_SAME_SPACING))


def _transposed(image: Image) -> Image:
    """Swap x and y. The gadget gives PixelSpacing as the scan's x and y, where DICOM wants the rows' spacing first."""
    attributes = read_attributes(image.attributes)
    attributes |= {"ImageRowDir": attributes["ImageColumnDir"], "ImageColumnDir": attributes["ImageRowDir"]}
    text = write_attributes(attributes)

    head = image.head.copy()
    head["read_dir"] = image.head["phase_dir"]
    head["phase_dir"] = image.head["read_dir"]
    for name in ("matrix_size", "field_of_view"):
        head[name] = image.head[name][[1, 0, 2]]
    head["attribute_string_len"] = len(text)
    return Image(head, np.ascontiguousarray(image.data.swapaxes(-1, -2)), text)
