"""Chooses the writer for the image formats that other programs read: PNG, GIF, NIfTI, DICOM and arrays."""

import importlib
from pathlib import Path

from tmussels.exceptions import InputError
from tmussels.mrd.messages import Image

# By the ending of the output's name: the module, imported only when it is used, and its function.
FORMATS = {
    ".png": ("pictures", "write_png"),
    ".gif": ("pictures", "write_gif"),
    ".nii": ("nifti", "write_nifti"),
    ".nii.gz": ("nifti", "write_nifti_gz"),
    "/": ("dicom", "write_dicom"),
}
ARRAYS = {".npy": ("arrays", "write_npy"), ".cfl": ("arrays", "write_cfl")}


class ImageWriter:
    """Takes a scan's images one by one, and writes `path` when it is closed.

    `ending` is a key of FORMATS or ARRAYS; `path` need not have it. `xml` is the MRD header, which only DICOM reads.
    `hdr` is the second file of a .cfl.
    """

    def __init__(self, path: Path, ending: str, xml: str = "", hdr: Path | None = None) -> None:
        from tmussels.io.images.series import ImageSeries  # loads Pillow, which HDF5 output must not wait for

        module, function = (FORMATS | ARRAYS)[ending]
        self._write = getattr(importlib.import_module(f"tmussels.io.images.{module}"), function)
        self._options: dict[str, object] = {}
        if ending == "/":
            self._options["xml"] = xml
        elif ending == ".cfl":
            self._options["header"] = hdr
        self._path = path
        self._images = ImageSeries()

    def add(self, image: Image) -> None:
        self._images.add(image)

    def close(self) -> None:
        try:
            if not self._images.planes:
                raise InputError("there is no image to write")
            self._write(self._path, self._images.planes, **self._options)
        finally:
            self.discard()

    def discard(self) -> None:
        """Let go of the images without writing them."""
        self._images.close()
