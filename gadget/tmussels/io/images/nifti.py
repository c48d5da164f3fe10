"""Writes the corrected series as NIfTI: one array [x, y, slice, time] in the scanner's coordinates."""

import gzip
import logging
from collections.abc import Sequence
from io import BufferedIOBase
from pathlib import Path

import nibabel
import numpy as np

from tmussels.exceptions import InputError
from tmussels.io.images.series import Plane, by_series, by_slice, by_time
from tmussels.mrd.messages import Array

log = logging.getLogger(__name__)

LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])  # from MRD's patient axes to NIfTI's
TOLERANCE_MM = 0.05  # how far a pixel may lie from where the file's one affine puts it
MAX_NIFTI1_AXIS = 32767  # a longer time series needs NIfTI-2


def write_nifti(path: Path, planes: Sequence[Plane]) -> None:
    with path.open("wb") as file:
        _write(file, planes)


def write_nifti_gz(path: Path, planes: Sequence[Plane]) -> None:
    with path.open("wb") as raw, gzip.GzipFile("", "wb", 1, raw) as file:  # no name: `path` may be a temporary one
        _write(file, planes)


def _write(file: BufferedIOBase, planes: Sequence[Plane]) -> None:
    """Write the first series plane by plane, because nibabel would want the whole series in memory."""
    series, *other_series = by_series(planes)
    if other_series:
        log.warning("the NIfTI file holds series %d alone; .h5 and DICOM hold every series", series[0].series)
    slices = by_slice(series)  # [slice][time]
    frames = by_time(series)  # [time][slice], with None for a missing image
    normal = series[0].steps[2]
    spatial_order = sorted(range(len(slices)), key=lambda n: slices[n][0].corner @ normal)
    slices = [slices[n] for n in spatial_order]
    n_missing = len(frames) * len(slices) - len(series)
    if n_missing:
        log.warning("%d images are missing from the series; the NIfTI file has zeros there", n_missing)

    first = slices[0][0]
    dtype = np.complex64 if np.iscomplexobj(first.pixels()) else np.float32
    _header(slices, len(frames), dtype).write_to(file)
    for frame in frames:
        for n in spatial_order:
            plane = frame[n]
            pixels = plane.pixels() if plane else np.zeros(first.shape)
            file.write(pixels.astype(dtype).tobytes())


def _header(slices: list[list[Plane]], n_frames: int, dtype: type) -> nibabel.Nifti1Header:
    first = slices[0][0]
    shape = [*first.shape[::-1], len(slices)]
    if n_frames > 1:
        shape.append(n_frames)
    affine = LPS_TO_RAS @ _affine(slices)
    coordinates = "scanner" if first.oriented else "unknown"

    header = nibabel.Nifti1Header() if n_frames <= MAX_NIFTI1_AXIS else nibabel.Nifti2Header()
    header.set_data_dtype(dtype)
    header.set_data_shape(shape)
    header.set_xyzt_units("mm")
    header["descrip"] = b"tmussels; for research, not for diagnosis"
    header.set_qform(affine, coordinates)
    header.set_sform(affine, coordinates)
    return header


def _affine(slices: list[list[Plane]]) -> Array:
    """Return the matrix [4, 4] from (x, y, slice, 1) to MRD's patient axes in mm, for planes [slice][time].

    Raises InputError if no one matrix describes all planes.
    """
    first = slices[0][0]
    last = slices[-1][0]
    steps = first.steps.copy()
    slice_step = (last.corner - first.corner) / max(len(slices) - 1, 1)
    if abs(slice_step @ steps[2]) / first.spacing[2] > TOLERANCE_MM:
        steps[2] = slice_step
    else:  # some converters give every slice the position 0
        slice_step = np.zeros(3)

    for n, time_series in enumerate(slices):
        for plane in time_series:
            rotation_error = abs(plane.steps[:2] - steps[:2]).max() * max(plane.shape)
            position_error = abs(plane.corner - first.corner - n * slice_step).max()
            if plane.shape != first.shape or max(rotation_error, position_error) > TOLERANCE_MM:
                raise InputError(
                    "NIfTI holds only parallel, evenly spaced slices of one size that stay in place, "
                    "and these are not; write .h5 or a DICOM folder"
                )
    affine = np.eye(4)
    affine[:3] = np.column_stack([*steps, first.corner])
    return affine
