"""Hand-made images and frames, for testing the writers and the reports without a reconstruction."""

import numpy as np

from tmussels.engine.results import DataFit, Delay, Diagnostics, ReadoutErrors, Segments, SpokeErrors
from tmussels.mrd.messages import IMAGE_HEAD, PIXEL_TYPES, Image, blank_head
from tmussels.simulator.geometry import Geometry
from tmussels.stream.images.reconstruction import Reconstruction

UNCORRECTED = {"SeriesDescriptionAdditional": ["uncorrected"]}


def make_image(pixels, geometry=None, attributes=None, **fields):
    """An image of pixels [y, x], [z, y, x] or [channel, z, y, x]; `fields` go into its header."""
    geometry = geometry or Geometry()
    data = np.array(pixels, ndmin=4)
    head = blank_head(IMAGE_HEAD)
    head["data_type"] = next(code for code, dtype in PIXEL_TYPES.items() if dtype == data.dtype)
    head["channels"] = len(data)
    head["matrix_size"] = data.shape[:0:-1]
    head["image_series_index"] = 1
    head["field_of_view"] = geometry.fov, geometry.fov, geometry.thickness * data.shape[1]
    for name in ("position", "read_dir", "phase_dir", "slice_dir"):
        head[name] = getattr(geometry, name)
    for name, value in fields.items():
        head[name] = value
    entries = [
        f"<meta><name>{name}</name>{''.join(f'<value>{value}</value>' for value in values)}</meta>"
        for name, values in (attributes or {}).items()
    ]
    return Image(head, data, f"<ismrmrdMeta>{''.join(entries)}</ismrmrdMeta>")


def disc(size=32, background=0.0):
    """A disc of value 1, float32."""
    y, x = np.indices((size, size)) - size / 2
    return np.where(np.hypot(x, y) < size / 4, 1, background).astype(np.float32)


def full_findings(n_spokes=21, n_segments=4, **changes):
    """Return the diagnostics of a radial frame, with every optional part."""
    angles = np.arange(n_spokes) * 2 * np.pi / n_spokes
    shifts = np.column_stack([np.cos(angles), np.sin(angles)]) @ [[1.5, -0.5], [-0.5, 1.0]]
    maps = np.random.default_rng(0).normal(0, 0.3, (n_segments, 24, 24))
    fields = {
        "applied": ("align", "lowrank"),
        "delay": Delay(1.5, 1.0, -0.5),
        "learnt": True,
        "fit": DataFit(residual=0.04),
        "spokes": SpokeErrors(angles, shifts, 0.1 + 0.4 * np.cos(angles) - 0.2 * np.sin(angles)),
        "segments": Segments(np.arange(n_spokes) * n_segments // n_spokes, maps, 0.8 ** np.arange(16 * n_segments)),
        "timings": {"align": 0.02, "sense": 0.05},
    }
    return Diagnostics(**{**fields, **changes})


def response_findings(**changes):
    """Return the diagnostics of a non-radial or 3D frame: a gradient response, and nothing for single readouts."""
    times = 2.5 * np.arange(2000)
    shift = np.column_stack([-0.5 * np.minimum(times / 900, 1), 0.1 * np.sin(times / 700) ** 2])
    fields = {
        "applied": ("response",),
        "delay": Delay(xx=-1.0, yy=-0.5, zz=-0.8, xy=0.1, yz=0.2),
        "dwell": 2.5,
        "course": ReadoutErrors(times, np.tile([1.0, 0.0], (len(times), 1)), shift, times / 2e4),
        "undetermined": ("slow eddy currents",),
        "timings": {"response": 0.5},
    }
    return Diagnostics(**{**fields, **changes})


def make_volume(after, before=None, **fields):
    """The frames of a volume [z, y, x], slice by slice."""
    after = np.float32(after)
    before = [None] * len(after) if before is None else np.float32(before)
    return [
        make_frame(*pair, slice=z, kind="volume", place=(z, len(after)), **fields)
        for z, pair in enumerate(zip(after, before, strict=True))
    ]


def make_frame(after=None, before=None, diagnostics=None, repetition=0, slice=0, **fields):
    """Return a reconstruction with the corrected pixels `after` [y, x] and the uncorrected pixels `before`."""
    image = make_image(disc() if after is None else after, repetition=repetition, slice=slice)
    uncorrected = None if before is None else make_image(before, attributes=UNCORRECTED, image_series_index=2)
    return Reconstruction(
        image, diagnostics or full_findings(), uncorrected=uncorrected, **{"seconds": 0.1, "readouts": 21, **fields}
    )


def dicom_values(file):
    """The values that a DICOM file's integers stand for."""
    (mapping,) = file.RealWorldValueMappingSequence
    return file.pixel_array * mapping.RealWorldValueSlope + mapping.RealWorldValueIntercept
