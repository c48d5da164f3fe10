"""Adds to a frame what the correction of off-resonance and concomitant fields needs to know."""

from dataclasses import replace

import numpy as np

from tmussels.engine.data import Array, KData, MagnetGeometry, StackData
from tmussels.engine.estimators.b0.given import GivenFieldMap
from tmussels.mrd.header import Header
from tmussels.stream.preprocess.slice_position import magnet_axes, planned_shift
from tmussels.stream.readers.frame import KSpaceFrame

_GAMMA = 42.577e6  # hertz per tesla, of protons
_FARTHEST_POSITION = 1000.0  # mm from the isocentre; a position beyond this is not used
_MIN_OFF_CENTRE = 0.03  # of the field of view; nearer, an error of half a cycle leaves under a tenth of a radian
_OUTSIDE_MAP = "the field map does not reach this slice, and is not used for it; give a map that covers the slice"


def with_fields(frame: KSpaceFrame, header: Header, given: GivenFieldMap | None) -> KData:
    """Return the frame's data with its echo time, its place in the magnet and its part of a given field map."""
    kdata = replace(_with_echo_time(frame, header), off_centre=_off_centre(frame, header))
    if not header.tesla and not given:
        return kdata

    encoding = header.encoding_of(frame.raw.key.encoding)
    slab = frame.slab
    # Concomitant fields are alike under any turn about the main field, so the patient's axes serve.
    directions = magnet_axes(frame.raw.held.readouts[0].plane, "")
    fov_mm = np.array([*encoding.recon.fov[:2], slab.slices * slab.thickness])
    centre_mm = _centre(frame)
    if header.tesla and np.abs(centre_mm).max() < _FARTHEST_POSITION:
        n_axes = kdata.k.shape[-1]
        longest_side = float(fov_mm[:n_axes].max()) / 1000
        larmor = _GAMMA * header.tesla
        geometry = MagnetGeometry(larmor, centre_mm / 1000, directions, longest_side, slab.thickness / 1000)
        kdata = replace(kdata, bore=geometry)
    if given:
        centre_in_study = centre_mm + header.table_position  # A map's affine follows the scanner's DICOM.
        hertz = _part_of_map(given, frame, header, centre_in_study, directions * fov_mm[:, None])
        kdata = replace(kdata, field_map=hertz)
    return kdata


def _with_echo_time(frame: KSpaceFrame, header: Header) -> KData:
    key = frame.raw.key
    echo = key.contrast - header.encoding_of(key.encoding).limit("contrast").minimum
    has_own_phase = key.set or key.weighting  # a phase that does not come from the echo time
    if 0 <= echo < len(header.echo_times) and not has_own_phase:
        return replace(frame.data, echo_time=header.echo_times[echo])
    return frame.data


def _off_centre(frame: KSpaceFrame, header: Header) -> Array | None:
    """Return `KData.off_centre`, or None if it is small. Whole spokes and EPI have phases of their own fitted."""
    kdata = frame.data
    kind = kdata.plane if isinstance(kdata, StackData) else kdata.kind
    if kind in ("radial", "epi"):
        return None
    encoding = header.encoding_of(frame.raw.key.encoding)
    n_axes = kdata.k.shape[-1]
    _, millimetres = planned_shift(frame.raw.spokes[0].plane, encoding, n_axes)
    sides = (*encoding.recon.fov[:2], frame.slab.slices * frame.slab.thickness)
    off_centre = millimetres / max(sides[:n_axes])
    return off_centre if np.linalg.norm(off_centre) > _MIN_OFF_CENTRE else None


def _centre(frame: KSpaceFrame) -> Array:
    """Return the centre [3] of the slice or slab, in mm along the patient's axes."""
    held = frame.raw.held
    centre = held.middle if frame.slab.slices > 1 else np.frombuffer(held.readouts[0].plane, "<f4")[:3]
    return np.nan_to_num(centre).astype(float)


def _part_of_map(
    given: GivenFieldMap, frame: KSpaceFrame, header: Header, centre_mm: Array, sides_mm: Array
) -> Array | None:
    """Return hertz [[z,] y, x] across the frame. If the map lies elsewhere, warn of that and return None.

    The vectors `sides_mm` [(x, y, z), 3] span the field of view.
    """
    key = frame.raw.key
    encoding = header.encoding_of(key.encoding)
    is_slab = len(frame.raw.partitions) > 1 or frame.data.k.shape[-1] == 3
    if given.to_index is None:
        slices = encoding.limit("slice")
        n_axes = 3 if is_slab else 2
        return given.part(n_axes, key.slice - slices.minimum, slices.count)

    shape: tuple[int, ...] = encoding.recon.matrix[1::-1]
    if is_slab:
        shape = (frame.slab.slices, *shape)
    hertz = given.across(centre_mm, sides_mm, shape)
    if hertz is None:
        frame.raw.warnings.append(_OUTSIDE_MAP)
    return hertz
