"""NIfTI: the corrected series as one array [x, y, slice, time] in the scanner's coordinates."""

import gzip
import logging
from collections.abc import Sequence
from io import BufferedIOBase
from pathlib import Path

import nibabel
import numpy as np

from tmussels.exceptions import InputError
from tmussels.io.images.series import Plane, by_moment, by_series, by_slice
from tmussels.mrd.messages import Array

log = logging.getLogger(__name__)

LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
TOLERANCE = 0.05  # mm
LONGEST_AXIS = 32767  # of NIfTI-1


def write_nifti(path: Path, planes: Sequence[Plane]) -> None:
    with path.open("wb") as file:
        _write(file, planes)


def write_nifti_gz(path: Path, planes: Sequence[Plane]) -> None:
    with path.open("wb") as raw, gzip.GzipFile("", "wb", 1, raw) as file:  # no name: `path` may be a temporary one
        _write(file, planes)


def _write(file: BufferedIOBase, planes: Sequence[Plane]) -> None:
    main, *others = by_series(planes)
    if others:
        log.warning("the NIfTI file holds series %d alone; .h5 and DICOM hold every series", main[0].series)
    courses, moments = by_slice(main), by_moment(main)
    order = sorted(range(len(courses)), key=lambda n: courses[n][0].corner @ main[0].steps[2])
    slices, n_moments = [courses[n] for n in order], len(moments)
    if missing := n_moments * len(slices) - len(main):
        log.warning("%d images are missing from the series; the NIfTI file has zeros there", missing)
    first = slices[0][0]
    dtype = np.complex64 if np.iscomplexobj(first.pixels()) else np.float32

    header = nibabel.Nifti1Header() if n_moments <= LONGEST_AXIS else nibabel.Nifti2Header()
    header.set_data_dtype(dtype)
    header.set_data_shape((*first.shape[::-1], len(slices), *([n_moments] if n_moments > 1 else [])))
    header.set_xyzt_units("mm")
    header["descrip"] = b"tmussels; for research, not for diagnosis"
    affine, code = LPS_TO_RAS @ _affine(slices), "scanner" if first.oriented else "unknown"
    header.set_qform(affine, code)
    header.set_sform(affine, code)
    # Plane by plane, because nibabel would want the whole series in memory.
    header.write_to(file)
    for moment in moments:
        for plane in (moment[n] for n in order):
            pixels = plane.pixels() if plane else np.zeros(first.shape)
            file.write(pixels.astype(dtype).tobytes())


def _affine(slices: list[list[Plane]]) -> Array:
    """From (x, y, slice, 1) to MRD's patient axes."""
    first, last = slices[0][0], slices[-1][0]
    steps = first.steps.copy()
    travel = (last.corner - first.corner) / max(len(slices) - 1, 1)
    placed = abs(travel @ steps[2]) / first.spacing[2] > TOLERANCE  # some converters give every slice position 0
    if placed:
        steps[2] = travel
    for n, course in enumerate(slices):
        for plane in course:
            turned = abs(plane.steps[:2] - steps[:2]).max() * max(plane.shape)
            moved = abs(plane.corner - first.corner - n * travel * placed).max()
            if plane.shape != first.shape or max(turned, moved) > TOLERANCE:
                raise InputError(
                    "NIfTI holds only parallel, evenly spaced slices of one size that stay in place, "
                    "and these are not; write .h5 or a DICOM folder"
                )
    affine = np.eye(4)
    affine[:3] = np.column_stack([*steps, first.corner])
    return affine
