"""Reads a user's image, from a picture, a .npy or a NIfTI file, as the body of a simulated scan."""

import warnings
from typing import Any

import numpy as np

from tmussels.exceptions import InputError
from tmussels.mrd.messages import Array
from tmussels.simulator.image_body import ImageBody

FEWEST_PIXELS = 8  # along y and x; this also refuses an array of colours [y, x, 3]

Voxel = tuple[float, float, float]  # its sides (z, y, x)
_CUBE = (1.0, 1.0, 1.0)


def read_body(name: str, needs_middle_slice: bool = False) -> ImageBody:
    """Read the file, and scale its largest magnitude to 1. Raises InputError if it holds no usable image.

    A scan of slices sets its noise by the middle slice, and so needs signal there.
    """
    ending = next((ending for ending in _READERS if name.lower().endswith(ending)), None)
    if ending is None:
        raise InputError(f"cannot tell what the body {name} holds; its name must end in {', '.join(_READERS)}")
    try:
        open(name, "rb").close()  # so that a missing file is named alike for every format
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            values, voxel = _READERS[ending](name)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # NumPy, Pillow, nibabel and zlib each raise their own errors.
        cause = getattr(error, "strerror", None) or f"it is not a whole {ending} file of numbers"
        raise InputError(f"cannot read the body {name}: {cause}") from None
    body = ImageBody(_normalised(values, name), voxel)
    if needs_middle_slice and not body.plane(0, 1).any():
        raise InputError(f"the middle slice of the body {name} is empty; crop the volume around its content")
    return body


def _normalised(values: Array, name: str) -> Array:
    """Check the values, and return them as [z, y, x] in single precision."""
    if values.dtype.kind not in "biufc":
        raise InputError(f"the body {name} must hold plain real or complex numbers")
    image = values.squeeze()
    if image.ndim not in (2, 3) or not image.size or min(image.shape[-2:]) < FEWEST_PIXELS:
        raise InputError(
            f"the body {name} is {list(values.shape)}; it must be one image [y, x] or [z, y, x], "
            f"with at least {FEWEST_PIXELS} pixels along y and x"
        )
    if not np.isfinite(image).all():
        raise InputError(f"the body {name} holds NaN or infinity; set those pixels to 0")
    if not image.any():
        raise InputError(f"the body {name} is 0 everywhere")
    is_complex = np.iscomplexobj(image)
    image = image.astype(complex if is_complex else float)
    image /= abs(image).max()
    return image.astype(np.complex64 if is_complex else np.float32).reshape(-1, *image.shape[-2:])


def _read_npy(name: str) -> tuple[Array, Voxel]:
    return np.asarray(np.lib.format.open_memmap(name, "r")), _CUBE


def _read_picture(name: str) -> tuple[Array, Voxel]:
    """Return the brightness [y, x], as a viewer shows the picture on black."""
    from PIL import Image, ImageOps

    with Image.open(name, formats=["PNG", "JPEG"]) as file:
        picture: Any = ImageOps.exif_transpose(file)
    if picture.mode.startswith("I"):  # 16 bits of grey, which a conversion would clip
        return np.asarray(picture), _CUBE
    colours = picture.convert("RGBA")
    return np.asarray(colours.convert("F")) * np.asarray(colours.getchannel("A")), _CUBE


def _read_nifti(name: str) -> tuple[Array, Voxel]:
    """Return the values [z, y, x] along the simulator's axes: superior, posterior and left."""
    import nibabel
    from nibabel import orientations

    image: Any = nibabel.load(name)
    n_volumes = np.prod(image.shape[3:])
    if n_volumes > 1:
        raise InputError(f"the body {name} holds {n_volumes} volumes; it must hold one")
    values = np.asarray(image.dataobj).reshape((*image.shape, 1, 1)[:3])
    sides = np.linalg.norm(image.affine[:3, :3], axis=0)
    if not (np.isfinite(sides).all() and sides.all()):
        raise InputError(f"the body {name} has voxels of no size; mend its affine, or save it as .npy")
    if image.header["sform_code"] or image.header["qform_code"]:
        turn = orientations.ornt_transform(orientations.io_orientation(image.affine), orientations.axcodes2ornt("LPS"))
        values = orientations.apply_orientation(values, turn)
        sides = sides[np.argsort(turn[:, 0])]
    dx, dy, dz = sides.tolist()
    nx, ny, _ = values.shape
    if nx == 1 or ny == 1:  # a sagittal or coronal slice is shown with the head at the top
        return values.T[::-1], (1.0, dz, dy if nx == 1 else dx)
    return values.T, (dz, dy, dx)


_READERS = {
    **dict.fromkeys((".png", ".jpg", ".jpeg"), _read_picture),
    ".npy": _read_npy,
    **dict.fromkeys((".nii", ".nii.gz"), _read_nifti),
}
