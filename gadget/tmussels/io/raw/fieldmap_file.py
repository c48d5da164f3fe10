"""Reads a field map in hertz from a .npy or NIfTI file."""

import os
from typing import Any

import numpy as np

from tmussels.engine.estimators.b0.given import GivenFieldMap
from tmussels.exceptions import InputError

_RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])  # From NIfTI's patient axes to MRD's.
_MM_PER_UNIT = {"meter": 1000.0, "micron": 0.001}  # Any other unit is taken for mm.
_MIN_VOXEL_VOLUME = 1e-9  # mm³. An affine with smaller voxels counts as singular.


def read_fieldmap(source: "str | os.PathLike[str] | np.ndarray") -> GivenFieldMap:
    """Read a field map from a file, or take the array that a .npy file would hold."""
    if not isinstance(source, str | os.PathLike):
        return GivenFieldMap.checked(np.asarray(source), "fieldmap")
    what = f"the field map {source}"
    is_nifti = str(source).lower().endswith((".nii", ".nii.gz"))
    affine = None
    try:
        with open(source, "rb") as file:
            if is_nifti:
                values, affine = _read_nifti(source)
            else:
                values = np.lib.format.read_array(file, allow_pickle=False)
    except Exception as error:  # NumPy, nibabel and zlib each raise their own errors.
        cause = getattr(error, "strerror", None) or "it is not a whole .npy or NIfTI file"
        raise InputError(f"cannot read {what}: {cause}") from None
    if not is_nifti:
        return GivenFieldMap.checked(values, what)
    if affine is None or not np.isfinite(affine).all() or abs(np.linalg.det(affine)) < _MIN_VOXEL_VOLUME:
        raise InputError(f"{what} does not say where it lies; give it an affine, or save it as .npy")
    n_volumes = np.prod(values.shape[3:])
    if n_volumes > 1:
        raise InputError(f"{what} holds {n_volumes} volumes; it must hold one")
    volume = values.reshape((*values.shape, 1, 1)[:3]).T  # [z, y, x]
    patient_to_voxel = np.linalg.inv(_RAS_TO_LPS @ affine)[2::-1]  # [(z, y, x), 4]
    return GivenFieldMap.checked(volume, what, patient_to_voxel)


def _read_nifti(path: "str | os.PathLike[str]") -> tuple[np.ndarray, np.ndarray | None]:
    """Return the values [x, y, z], and the affine [4, 4] in mm if the file has one."""
    import nibabel

    image: Any = nibabel.load(path)
    scale = _MM_PER_UNIT.get(image.header.get_xyzt_units()[0], 1.0)
    values = np.asarray(image.dataobj)
    if not (image.header["sform_code"] or image.header["qform_code"]):
        return values, None
    return values, np.diag([scale, scale, scale, 1]) @ image.affine
