"""MRD's three kinds of data message, with their headers as NumPy records in wire layout.

`np.frombuffer(raw, READOUT_HEAD)[0]` reads a header and `head.tobytes()` writes it. The field names are
those of the `ismrmrd` package, which takes too long to import for the hot path.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

Array = np.ndarray

COUNTERS = np.dtype(
    [
        ("kspace_encode_step_1", "<u2"),
        ("kspace_encode_step_2", "<u2"),
        ("average", "<u2"),
        ("slice", "<u2"),
        ("contrast", "<u2"),
        ("phase", "<u2"),
        ("repetition", "<u2"),
        ("set", "<u2"),
        ("segment", "<u2"),
        ("user", "<u2", (8,)),
    ]
)

# The 3-vectors in a readout's or an image's header: positions in mm, and unit directions.
GEOMETRY = ("position", "read_dir", "phase_dir", "slice_dir", "patient_table_position")

READOUT_HEAD = np.dtype(
    [
        ("version", "<u2"),
        ("flags", "<u8"),
        ("measurement_uid", "<u4"),
        ("scan_counter", "<u4"),
        ("acquisition_time_stamp", "<u4"),
        ("physiology_time_stamp", "<u4", (3,)),
        ("number_of_samples", "<u2"),
        ("available_channels", "<u2"),
        ("active_channels", "<u2"),
        ("channel_mask", "<u8", (16,)),
        ("discard_pre", "<u2"),
        ("discard_post", "<u2"),
        ("center_sample", "<u2"),
        ("encoding_space_ref", "<u2"),
        ("trajectory_dimensions", "<u2"),
        ("sample_time_us", "<f4"),
        *[(name, "<f4", (3,)) for name in GEOMETRY],
        ("idx", COUNTERS),
        ("user_int", "<i4", (8,)),
        ("user_float", "<f4", (8,)),
    ]
)

# The C library packs the other two headers, but pads this one.
WAVEFORM_HEAD = np.dtype(
    [
        ("version", "<u2"),
        ("flags", "<u8"),
        ("measurement_uid", "<u4"),
        ("scan_counter", "<u4"),
        ("time_stamp", "<u4"),
        ("number_of_samples", "<u2"),
        ("channels", "<u2"),
        ("sample_time_us", "<f4"),
        ("waveform_id", "<u2"),
    ],
    align=True,
)

IMAGE_HEAD = np.dtype(
    [
        ("version", "<u2"),
        ("data_type", "<u2"),
        ("flags", "<u8"),
        ("measurement_uid", "<u4"),
        ("matrix_size", "<u2", (3,)),
        ("field_of_view", "<f4", (3,)),
        ("channels", "<u2"),
        *[(name, "<f4", (3,)) for name in GEOMETRY],
        ("average", "<u2"),
        ("slice", "<u2"),
        ("contrast", "<u2"),
        ("phase", "<u2"),
        ("repetition", "<u2"),
        ("set", "<u2"),
        ("acquisition_time_stamp", "<u4"),
        ("physiology_time_stamp", "<u4", (3,)),
        ("image_type", "<u2"),
        ("image_index", "<u2"),
        ("image_series_index", "<u2"),
        ("user_int", "<i4", (8,)),
        ("user_float", "<f4", (8,)),
        ("attribute_string_len", "<u4"),
    ]
)

# The codes in an image header's `data_type`.
PIXEL_TYPES: dict[int, np.dtype] = {
    1: np.dtype("<u2"),
    2: np.dtype("<i2"),
    3: np.dtype("<u4"),
    4: np.dtype("<i4"),
    5: np.dtype("<f4"),
    6: np.dtype("<f8"),
    7: np.dtype("<c8"),
    8: np.dtype("<c16"),
}


class ImageType(IntEnum):
    """The codes in an image header's `image_type`."""

    MAGNITUDE = 1
    PHASE = 2
    REAL = 3
    IMAGINARY = 4
    COMPLEX = 5


class Flag:
    """Masks for a readout's `flags`. MRD's flag n is bit n - 1."""

    FIRST_IN_SLICE = 1 << 6
    LAST_IN_SLICE = 1 << 7
    FIRST_IN_REPETITION = 1 << 12
    LAST_IN_REPETITION = 1 << 13
    NOISE = 1 << 18
    CALIBRATION = 1 << 19
    CALIBRATION_AND_IMAGING = 1 << 20
    REVERSE = 1 << 21
    NAVIGATOR = 1 << 22
    PHASE_CORRECTION = 1 << 23
    LAST_IN_MEASUREMENT = 1 << 24
    HP_FEEDBACK = 1 << 25
    DUMMY = 1 << 26
    RT_FEEDBACK = 1 << 27
    SURFACE_COIL_SCAN = 1 << 28
    PHASE_STABILISATION_REFERENCE = 1 << 29
    PHASE_STABILISATION = 1 << 30


def blank_head(layout: np.dtype) -> np.void:
    """Return a writable header of version 1 with every other field zero."""
    head = np.zeros(1, layout)[0]
    head["version"] = 1
    return head


@dataclass(slots=True, eq=False)
class Readout:
    """One acquisition. The stream never writes to these arrays, so they may be read-only views."""

    head: np.void  # READOUT_HEAD
    data: Array  # [channel, sample], complex64
    traj: Array | None = None  # [sample, dimension], float32; None or empty if there is none


@dataclass(slots=True, eq=False)
class Waveform:
    """A block of samples from outside the receiver, such as an ECG."""

    head: np.void  # WAVEFORM_HEAD
    data: Array  # [channel, sample], uint32


class GatingWaveform(Waveform):
    """A waveform that was read only for gating. Its sender does not expect it back."""


@dataclass(slots=True, eq=False)
class Image:
    head: np.void  # IMAGE_HEAD
    data: Array  # [channel, z, y, x], of the type that the header names
    attributes: str = ""  # MetaAttributes XML, with no closing NUL


Message = Readout | Waveform | Image
