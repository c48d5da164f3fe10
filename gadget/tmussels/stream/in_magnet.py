"""What the header and a given map say of the fields in one frame."""

from dataclasses import replace

import numpy as np

from tmussels.engine.data import KData, MagnetGeometry
from tmussels.engine.estimators.b0.given import GivenFieldMap
from tmussels.mrd.header import Header
from tmussels.stream.preprocess.slice_position import magnet_axes
from tmussels.stream.readers.frame import KSpaceFrame

_GAMMA = 42.577e6  # hertz per tesla, of protons
_FARTHEST = 1000.0  # mm from the isocentre
_ELSEWHERE = "the field map does not reach this slice, and is not used for it"


def with_fields(placed: KSpaceFrame, header: Header, given: GivenFieldMap | None) -> KData:
    """The frame with its echo time, its place in the magnet and its part of the map."""
    frame, key, held, slab = placed.data, placed.raw.key, placed.raw.held, placed.slab
    encoding, plane = header.encoding_of(key.encoding), held.readouts[0].plane
    contrast = key.contrast - encoding.limit("contrast").minimum
    if 0 <= contrast < len(header.echo_times) and not (key.set or key.weighting):  # those have phases of their own
        frame = replace(frame, echo_time=header.echo_times[contrast])
    if not header.tesla and not given:
        return frame
    # Concomitant fields are alike under any turn about the main field, so the patient's axes serve.
    directions, sides = magnet_axes(plane, ""), np.array([*encoding.recon.fov[:2], slab.slices * slab.thickness])
    middle = np.nan_to_num(held.middle if slab.slices > 1 else np.frombuffer(plane, "<f4")[:3]).astype(float)
    if header.tesla and np.abs(middle).max() < _FARTHEST:
        metres = float(sides[: frame.k.shape[-1]].max()) / 1000
        frame = replace(
            frame, bore=MagnetGeometry(_GAMMA * header.tesla, middle / 1000, directions, metres, slab.thickness / 1000)
        )
    if not given:
        return frame
    is_slab = len(placed.raw.partitions) > 1 or frame.k.shape[-1] == 3
    if given.to_index is None:
        limit = encoding.limit("slice")
        return replace(frame, field_map=given.part(2 + is_slab, key.slice - limit.minimum, limit.count))
    hertz = given.across(middle, directions * sides[:, None], (slab.slices,) * is_slab + encoding.recon.matrix[1::-1])
    placed.raw.warnings += [_ELSEWHERE] * (hertz is None)
    return replace(frame, field_map=hertz)
