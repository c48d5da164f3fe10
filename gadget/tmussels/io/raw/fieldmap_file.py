"""A field map in hertz, from a .npy or NIfTI file."""

import os
from typing import Any

import numpy as np

from tmussels.engine.estimators.b0.given import GivenFieldMap
from tmussels.exceptions import InputError

_RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
_MILLIMETRES = {"meter": 1000.0, "micron": 0.001}


def read_fieldmap(source: "str | os.PathLike[str] | np.ndarray") -> GivenFieldMap:
    """From a file's name, or from the array that a .npy file would hold."""
    if not isinstance(source, str | os.PathLike):
        return GivenFieldMap.checked(np.asarray(source), "fieldmap")
    what, is_nifti = f"the field map {source}", str(source).lower().endswith((".nii", ".nii.gz"))
    try:
        with open(source, "rb") as file:
            values, affine = _nifti(source) if is_nifti else (np.lib.format.read_array(file, allow_pickle=False), None)
    except Exception as error:  # NumPy, nibabel and zlib each have their own
        cause = getattr(error, "strerror", None) or "it is not a whole .npy or NIfTI file"
        raise InputError(f"cannot read {what}: {cause}") from None
    if not is_nifti:
        return GivenFieldMap.checked(values, what)
    if affine is None or not np.isfinite(affine).all() or abs(np.linalg.det(affine)) < 1e-9:
        raise InputError(f"{what} does not say where it lies; give it an affine, or save it as .npy")
    if np.prod(values.shape[3:]) > 1:
        raise InputError(f"{what} holds {np.prod(values.shape[3:])} volumes; it must hold one")
    volume = values.reshape((*values.shape, 1, 1)[:3]).T
    return GivenFieldMap.checked(volume, what, np.linalg.inv(_RAS_TO_LPS @ affine)[2::-1])


def _nifti(path: "str | os.PathLike[str]") -> tuple[np.ndarray, np.ndarray | None]:
    """The values [x, y, z], and the affine in mm if it has one."""
    import nibabel

    image: Any = nibabel.load(path)
    unit = _MILLIMETRES.get(image.header.get_xyzt_units()[0], 1.0)
    is_placed = image.header["sform_code"] or image.header["qform_code"]
    return np.asarray(image.dataobj), np.diag([unit] * 3 + [1]) @ image.affine if is_placed else None
