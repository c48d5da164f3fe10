"""Tells our own earlier outputs, which may be replaced, from all other files, which never are.

Each format's check must also know what earlier releases wrote. A file that cannot be read is not ours.

Pictures, and the .npy of release 0.3 or before, have no mark. So a plain grey picture, or an array that looks like an
image in float32 or complex64, passes for ours.
"""

import gzip
import json
import re
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from tmussels.io.raw.array_files import npy_layout
from tmussels.mrd.messages import Array
from tmussels.subsets import scattered

_STUB_BYTES = 64  # a shorter file holds not even the header of a binary format, so no scan and no image
_HEAD_BYTES = 4096  # of a file's start, in which its marks lie
_NIFTI_DESCRIPTIONS = (148, 240)  # the offset of `descrip` in NIfTI-1 and in NIfTI-2
# BART and its Python and MATLAB writers end the line in a space. Samples start with 1, and a trajectory with 3.
_IMAGE_HDR = re.compile(rb"# Dimensions\n(?![13] )\d+ \d+ \d+ 1( \d+){12}\n")
_REPORT_FIELDS = {"version", "settings", "seconds", "frames"}
_N_PROBED_PLANES = 8
_MAX_SPECTRUM_SUM = 0.9  # of the pixels' summed magnitude; for noise the two sums are equal
_MAX_ASPECT = 3  # of an image's sides; a spiral has far more samples than arms
_ALIKE_ROWS = 1e-3  # of the largest magnitude


def is_replaceable(path: Path, ending: str) -> bool:
    """Whether the file is our own output in the format of that `ending`, or holds nothing that could be lost."""
    is_ours, stub_bytes = _FORMATS[ending]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return path.stat().st_size < stub_bytes or is_ours(path)
    except Exception:  # each format's library has its own errors
        return False


def is_simulated(path: Path) -> bool:
    """Whether the file holds one scan, whose header names the simulator as the vendor."""
    from tmussels.mrd.hdf5 import only_header
    from tmussels.simulator.header import VENDOR

    return VENDOR.encode() in only_header(path)


def _is_our_hdf5(path: Path) -> bool:
    from tmussels.mrd.hdf5 import holds_only_our_images

    return holds_only_our_images(path)


def _is_our_png(path: Path) -> bool:
    """Ours are grey, and have none of the metadata that cameras, viewers and plotting libraries add."""
    from PIL import Image

    with Image.open(path, formats=["PNG"]) as picture:
        return picture.mode == "L" and not picture.info


def _is_our_gif(path: Path) -> bool:
    """Ours are grey, and loop at our own pace."""
    from PIL import Image

    from tmussels.io.images.pictures import FRAME_MS

    with Image.open(path, formats=["GIF"]) as picture:
        is_grey = not np.ptp(np.asarray(picture.convert("RGB")), axis=-1).any()
        has_our_pace = picture.info.get("duration", 1) % FRAME_MS == 0  # frames that are alike are merged
        return is_grey and has_our_pace and picture.info.get("loop") == 0


def _is_our_nifti(path: Path) -> bool:
    return _has_our_description(_head(path))


def _is_our_nifti_gz(path: Path) -> bool:
    with gzip.open(path) as file:
        return _has_our_description(file.read(_HEAD_BYTES))


def _has_our_description(header: bytes) -> bool:
    return any(header.startswith(b"tmussels;", offset) for offset in _NIFTI_DESCRIPTIONS)


def _is_our_npy(path: Path) -> bool:
    """Ours have a header of a length of their own. Those of earlier releases are known by their content."""
    from tmussels.io.images.arrays import NPY_HEADER_BYTES

    layout = npy_layout(path, path.name)
    if layout.dtype.str not in ("<f4", "<c8") or layout.is_fortran or len(layout.shape) < 2:
        return False
    if layout.offset == NPY_HEADER_BYTES:
        return True
    planes = layout.mapped().reshape(-1, *layout.shape[-2:])
    return _are_images(planes[scattered(len(planes), _N_PROBED_PLANES)])


def _are_images(planes: Array) -> bool:
    """Tell images [plane, y, x] from samples, trajectories and density weights [coil, readout, sample]."""
    magnitudes = abs(planes)
    if np.ptp(magnitudes, axis=1).max() <= _ALIKE_ROWS * magnitudes.max():  # all readouts share their |k| and weights
        return False
    if not np.iscomplexobj(planes) and planes.min() < 0:
        return False
    if max(planes.shape[1:]) > _MAX_ASPECT * min(planes.shape[1:]):
        return False
    # An image is sparser in k-space, along both axes. Samples are in k-space already, and spread out.
    spectrum_sums = [abs(np.fft.fft(planes, axis=axis, norm="ortho")).sum() for axis in (1, 2)]
    return bool(max(spectrum_sums) < _MAX_SPECTRUM_SUM * magnitudes.sum())


def _is_our_cfl(path: Path) -> bool:
    return _is_our_hdr(path.with_suffix(".hdr"))


def _is_our_hdr(path: Path) -> bool:
    return bool(_IMAGE_HDR.fullmatch(_head(path)))


def _is_our_json(path: Path) -> bool:
    """A whole report, or one that a script has cut down to its frames, each of which has its time."""
    report = json.loads(path.read_bytes())
    if report.keys() >= _REPORT_FIELDS:
        return True
    return bool(
        report.keys() == {"frames"} and report["frames"] and all("seconds" in frame for frame in report["frames"])
    )


def _is_our_html(path: Path) -> bool:
    return b"<title>tmussels" in _head(path)


def _is_our_npz(path: Path) -> bool:
    """A learnt GIRF has a version, and a measured GIRF has none."""
    with zipfile.ZipFile(path) as archive:
        return "tmussels_version.npy" in archive.namelist()


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)


# By ending: the check, and the bytes below which a file holds nothing. A few bytes of text may be someone's settings.
_FORMATS: dict[str, tuple[Callable[[Path], bool], int]] = {
    **dict.fromkeys((".h5", ".hdf5", ".mrd"), (_is_our_hdf5, _STUB_BYTES)),
    ".png": (_is_our_png, _STUB_BYTES),
    ".gif": (_is_our_gif, _STUB_BYTES),
    ".nii": (_is_our_nifti, _STUB_BYTES),
    ".nii.gz": (_is_our_nifti_gz, _STUB_BYTES),
    ".npy": (_is_our_npy, _STUB_BYTES),
    ".npz": (_is_our_npz, _STUB_BYTES),
    ".cfl": (_is_our_cfl, 1),
    ".hdr": (_is_our_hdr, 1),
    ".json": (_is_our_json, 1),
    **dict.fromkeys((".html", ".htm"), (_is_our_html, 1)),
}
ENDINGS = tuple(_FORMATS)
