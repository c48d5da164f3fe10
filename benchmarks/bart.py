"""The same job done with BART's commands: RING (Rosenzweig et al., Magn Reson Med 2019), ecalib and pics."""

import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from tmussels.engine.acquired import Array, Frame
from tmussels.engine.operators.rays import Rays, unit_vectors

INSTALLED = shutil.which("bart") is not None


class Workspace:
    """A folder of BART's files, and the seconds that its commands have taken."""

    def __init__(self, folder: str) -> None:
        self.folder, self.seconds = Path(folder), 0.0

    def save(self, **arrays: Array) -> None:
        """BART counts axes from the fastest."""
        for name, array in arrays.items():
            (self.folder / f"{name}.hdr").write_text("# Dimensions\n" + " ".join(map(str, array.shape[::-1])) + "\n")
            array.astype(np.complex64).tofile(self.folder / f"{name}.cfl")

    def run(self, *words: object) -> str:
        # Some builds crash in threaded OpenBLAS. Such an attempt is not counted.
        for environment in (os.environ, {**os.environ, "OPENBLAS_NUM_THREADS": "1"}):
            start, command = time.perf_counter(), ["bart", *map(str, words)]
            done = subprocess.run(command, cwd=self.folder, env=environment, capture_output=True, text=True)
            if done.returncode == 0:
                self.seconds += time.perf_counter() - start
                return done.stdout
        raise RuntimeError(f"bart {words[0]} failed: {done.stderr.strip()}")


def reconstruct(frame: Frame, matrix: int) -> tuple[Array, float]:
    """The image [y, x] and BART's own seconds. RING needs whole spokes, so others go uncorrected."""
    rays = Rays.of(frame.k)
    with tempfile.TemporaryDirectory() as folder:
        bart = Workspace(folder)
        bart.save(channels=frame.samples[..., None])
        bart.run("cc", "-A", "-p", min(len(frame.samples), 12), "channels", "samples")
        k = _ring(bart, rays) if abs(rays.along[0, 0] + rays.along[0, -1]) < 2 * rays.spacing else frame.k
        middle = rays.near_centre(18)
        bart.save(k=_in_3d(k), k_middle=_in_3d(k[:, middle]), roots=np.sqrt(rays.areas(k) / rays.spacing)[..., None])
        bart.run("extract", 1, middle.start, middle.stop, "samples", "samples_middle")
        bart.run("nufft", "-i", "-t", "-d", "40:40:1", "k_middle", "samples_middle", "coil_images")
        bart.run("fft", "-u", 3, "coil_images", "calibration")
        bart.run("resize", "-c", 0, matrix, 1, matrix, "calibration", "padded")
        bart.run("ecalib", "-m", 1, "-c", 0, "padded", "maps")
        bart.run("pics", "-S", "-l2", "-r", 0.001, "-i", 10, "-p", "roots", "-t", "k", "samples", "maps", "image")
        return np.fromfile(bart.folder / "image.cfl", np.complex64).reshape(matrix, matrix), bart.seconds


def _ring(bart: Workspace, rays: Rays) -> Array:
    """The corrected k [spoke, sample, 2]. RING counts its delay from spokes that are symmetric about the centre."""
    step = rays.spacing * unit_vectors(rays.angles)[:, None]
    symmetric = rays.k - rays.k.mean(1, keepdims=True)
    bart.save(symmetric=_in_3d(symmetric))
    yy, xx, xy = map(float, bart.run("estdelay", "-R", "-r", 4, "symmetric", "samples").split()[-1].split(":"))
    return symmetric + step @ np.array([[xx, xy], [xy, yy]])


def _in_3d(k: Array) -> Array:
    return np.concatenate([k, np.zeros_like(k[..., :1])], -1)
