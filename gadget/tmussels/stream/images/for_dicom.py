"""Adapts the output to Gadgetron's DICOM gadget, which fails on pixels that it cannot store and then loses the scan."""

from dataclasses import replace

import numpy as np

from tmussels.mrd.messages import Array
from tmussels.settings import Settings
from tmussels.stream.images.brightness import window_attributes
from tmussels.stream.operator_log import OperatorLog

LARGEST = 32767.0  # the largest pixel value, since the gadget's files declare signed 16-bit pixels
_ZERO_PHASE = 2048  # the pixel value of zero phase; pi is twice that, as in Gadgetron's FloatToUShortGadget
PHASE_ATTRIBUTES = window_attributes((_ZERO_PHASE, 2 * _ZERO_PHASE)) | {"tmussels_scale": [repr(_ZERO_PHASE / np.pi)]}
# The gadget rounds floats itself. Given integers, it divides by the number of pixels in 16 bits, which may be zero.
_REPLACED_OUTPUTS = {"integer": "magnitude", "complex": "phase"}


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
