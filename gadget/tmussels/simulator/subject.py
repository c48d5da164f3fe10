"""A phantom inside a coil array, on a grid twice as fine as the image and wide enough to hold it."""

from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path
from runpy import run_path

import finufft
import numpy as np
from numpy import fft

from tmussels.engine.data import Array
from tmussels.simulator.image_body import ImageBody, mean_tissue
from tmussels.simulator.phantoms import Phantom

GRID_OVERSAMPLING = 2  # simulated pixels along one image pixel


class Subject:
    """Gives the coils' signal, the true image and the true coil maps. The simulation's grid is the "fine grid"."""

    def __init__(self, phantom: Phantom | ImageBody, matrix: int, coils: int) -> None:
        self.phantom = phantom
        self.matrix = matrix
        self.coils = coils
        self.wide = matrix + 2 * int(np.ceil(matrix * (phantom.extent - 1) / 2))  # image pixels that hold the body
        fine = GRID_OVERSAMPLING * self.wide
        self.positions = (np.arange(fine) - fine // 2) / (
            GRID_OVERSAMPLING * matrix
        )  # of the fine grid, in fields of view
        self.body = phantom.draw(self.positions)
        self.tissue = mean_tissue(self.body)
        self.fine_maps = _birdcage(coils, fine)  # [coil, y, x]

    def marker(self, station: int) -> Array:
        """What the marker adds to the body, [y, x] on the fine grid."""
        return self.body * self.phantom.marker(self.positions, station)

    def signal(self, image: Array, k: Array) -> Array:
        """Samples [coil, ...] of an image on the fine grid, at k [..., (x, y)] in cycles per field of view."""
        radians_per_pixel = k.reshape(-1, 2).T * (2 * np.pi / (GRID_OVERSAMPLING * self.matrix))
        x, y = radians_per_pixel.astype(float, order="C")
        coil_images = self.fine_maps * (image / GRID_OVERSAMPLING**2).astype(complex)
        samples = finufft.nufft2d2(y, x, coil_images, isign=-1, eps=1e-5, nthreads=1)
        return samples.astype(np.complex64).reshape(self.coils, *k.shape[:-1])

    def resolved(self, image: Array, disc: bool, wide: bool = False) -> Array:
        """An image on the fine grid as the matrix resolves it, from a disc or else a square of k-space."""
        spectrum = _crop_centre(fft.fftshift(fft.fft2(fft.ifftshift(image))), self.wide) / GRID_OVERSAMPLING**2
        if disc:
            k = np.arange(self.wide) - self.wide // 2
            spectrum = spectrum * (np.hypot(k, k[:, None]) <= self.wide / 2)
        resolved = fft.fftshift(fft.ifft2(fft.ifftshift(spectrum))).astype(np.complex64)
        return _crop_centre(resolved, self.wide if wide else self.matrix)

    def maps(self, wide: bool = False) -> Array:
        """Coil sensitivities [coil, y, x], complex64, whose squares sum to 1."""
        first = len(self.positions) // 2 % GRID_OVERSAMPLING
        return _crop_centre(
            self.fine_maps[:, first::GRID_OVERSAMPLING, first::GRID_OVERSAMPLING], self.wide if wide else self.matrix
        ).copy()


def _crop_centre(images: Array, size: int) -> Array:
    start = images.shape[-1] // 2 - size // 2
    return images[..., start : start + size, start : start + size]


@lru_cache(maxsize=2)
def _birdcage(coils: int, size: int) -> Array:
    """sigpy's coil model, [coil, y, x].

    The model's file needs only NumPy, and is run alone: importing sigpy takes seconds, and fails where numba has
    no folder for its cache, as in a read-only container.
    """
    package = find_spec("sigpy")
    if package is None or package.origin is None:
        raise ModuleNotFoundError("the simulator needs sigpy")
    model = run_path(str(Path(package.origin).parent / "mri" / "sim.py"))["birdcage_maps"]
    return model((coils, size, size), dtype=np.complex64)
