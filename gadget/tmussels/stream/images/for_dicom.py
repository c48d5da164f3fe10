"""What Gadgetron's DICOM gadget can store. It fails on other pixels, and loses the scan."""

from dataclasses import replace

import numpy as np

from tmussels.mrd.messages import Array
from tmussels.settings import Settings
from tmussels.stream.images.brightness import window_attributes
from tmussels.stream.operator_log import OperatorLog

LARGEST = 32767.0  # its files say that their pixels are signed
_ZERO_PHASE = 2048  # and twice that for pi, as Gadgetron's own FloatToUShortGadget has it
PHASE_ATTRIBUTES = window_attributes((_ZERO_PHASE, 2 * _ZERO_PHASE)) | {"tmussels_scale": [repr(_ZERO_PHASE / np.pi)]}
# It rounds floats itself. With integers it divides by the number of pixels in 16 bits, which may be zero.
_OUTPUTS = {"integer": "magnitude", "complex": "phase"}


def suited(settings: Settings, notes: OperatorLog) -> Settings:
    if settings.matrix:
        notes.warn(
            "the setting matrix is not used, because Gadgetron's DICOM gadget would keep the header's pixel spacing"
        )
    return replace(settings, matrix=None, output=_OUTPUTS.get(settings.output, settings.output))


def phase(radians: Array) -> Array:
    """From 0 for -pi to 4096 for pi, in the same shape."""
    return (_ZERO_PHASE * (1 + radians / np.float32(np.pi))).clip(0)
