"""The same job done with BART's commands: RING (Rosenzweig et al., Magn Reson Med 2019), ecalib and pics."""

import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from tmussels.engine.data import Array, KData
from tmussels.engine.operators.grid import lengths
from tmussels.engine.operators.radial import RadialTrajectory, unit_vectors

INSTALLED = shutil.which("bart") is not None
# The best of a small search on the error-free scans 0, 14 and 28 of random_scans.py, which no default run scores.
# Stopping early without density weights keeps the noise down, and cropping the maps clears the background.
ECALIB = ("-m", 1, "-c", 0.9)
PICS = ("-S", "-l2", "-r", 0.001, "-i", 25)
# For frames of few spokes: `pics` with each prior, at strengths around the best. On scan 1 with 34 spokes, density
# weights helped both priors, and more steps helped neither.
SPARSE_PICS = {
    "L1 wavelets": [("-S", "-e", "-i", 100, "-R", f"W:3:0:{strength}") for strength in (5e-4, 1.5e-3, 4e-3, 1e-2)],
    "TV": [("-S", "-u", 0.1, "-i", 60, "-R", f"T:3:0:{strength}") for strength in (2e-4, 6e-4, 1.5e-3, 4e-3)],
}
WIDEST_GAP = 1.5  # cycles between spokes, at which those density weights stop growing
BIN_PICS = ("-u", 0.1, "-i", 60, "-C", 5)  # ADMM, for total variation from bin to bin
BIN_STRENGTHS = (0.001, 0.004)
# Samples in which RING looks for crossings. The narrow search finds delays of 1.5 samples and misses those of 3,
# which the wide one finds in up to twice the time.
NARROW, WIDE = 4, 8
RING_REACH = 12  # samples that RING needs on either side of the centre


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


def reconstruct(frame: KData, matrix: int) -> tuple[Array, float]:
    """The image [y, x] and BART's own seconds, with the narrower and faster search."""
    with _workspace(frame) as bart:
        _calibrate(bart, frame, _ring(bart, frame, NARROW), matrix)
        return _pics(bart, PICS, matrix), bart.seconds


def at_its_best(frame: KData, matrix: int) -> tuple[Array, Array]:
    """The image [y, x] and RING's trajectory [spoke, sample, 2], with the wider search."""
    with _workspace(frame) as bart:
        k = _ring(bart, frame, WIDE)
        _calibrate(bart, frame, k, matrix)
        return _pics(bart, PICS, matrix), k


def with_priors(frame: KData, matrix: int) -> dict[str, list[Array]]:
    """For each prior of SPARSE_PICS, the image [y, x] at each strength. The frame must have whole spokes."""
    with _workspace(frame) as bart:
        k = _ring(bart, frame, WIDE)
        _calibrate(bart, frame, k, matrix)
        arcs = np.maximum(lengths(k), 0.125) * np.pi / len(k)
        bart.save(weights=np.sqrt(np.minimum(arcs, WIDEST_GAP))[..., None])
        return {
            prior: [_pics(bart, (*options, "-p", "weights"), matrix) for options in choices]
            for prior, choices in SPARSE_PICS.items()
        }


def with_bins(frame: KData, bins: Array, matrix: int) -> tuple[list[Array], float]:
    """The images [bin, y, x] at each of BIN_STRENGTHS, and the seconds for one. Each whole spoke has one of `bins`."""
    members = [np.flatnonzero(bins == n) for n in range(bins.max() + 1)]
    counts = np.array(list(map(len, members)))[:, None]
    rows = np.array([np.resize(own, counts.max()) for own in members])  # short bins are filled up, with no weight
    in_time = (len(members), *[1] * 6)  # BART's dimensions 10 down to 4
    with _workspace(frame) as bart:
        k = _ring(bart, frame, NARROW)
        _calibrate(bart, frame, k, matrix)
        samples = np.fromfile(bart.folder / "samples.cfl", np.complex64).reshape(-1, *k.shape[:2])
        arcs = np.maximum(lengths(k[rows]), 0.125) * np.pi / counts[..., None]
        weights = np.sqrt(np.minimum(arcs, WIDEST_GAP)) * (np.arange(counts.max()) < counts)[..., None]
        bart.save(
            k=_in_3d(k[rows]).reshape(*in_time, 1, *weights.shape[1:], 3),
            samples=samples[:, rows].swapaxes(0, 1).reshape(*in_time, len(samples), *weights.shape[1:], 1),
            weights=weights.reshape(*in_time, 1, *weights.shape[1:], 1),
        )
        preparation = bart.seconds
        choices = []
        for strength in BIN_STRENGTHS:
            options = ("-S", "-R", f"T:1024:0:{strength}", *BIN_PICS, "-p", "weights", "-t", "k")
            bart.run("pics", *options, "samples", "maps", "image")
            choices.append(np.fromfile(bart.folder / "image.cfl", np.complex64).reshape(-1, matrix, matrix))
        return choices, preparation + (bart.seconds - preparation) / len(choices)


@contextmanager
def _workspace(frame: KData) -> Iterator[Workspace]:
    """With the compressed channels in the file `samples`."""
    with tempfile.TemporaryDirectory() as folder:
        bart = Workspace(folder)
        bart.save(channels=frame.samples[..., None])
        bart.run("cc", "-A", "-p", min(len(frame.samples), 12), "channels", "samples")
        yield bart


def _calibrate(bart: Workspace, frame: KData, k: Array, matrix: int) -> None:
    """Write the files `k` and `maps`."""
    middle = RadialTrajectory.of(frame.k).near_centre(18)
    bart.save(k=_in_3d(k), k_middle=_in_3d(k[:, middle]))
    bart.run("extract", 1, middle.start, middle.stop, "samples", "samples_middle")
    bart.run("nufft", "-i", "-t", "-d", "40:40:1", "k_middle", "samples_middle", "coil_images")
    bart.run("fft", "-u", 3, "coil_images", "calibration")
    bart.run("resize", "-c", 0, matrix, 1, matrix, "calibration", "padded")
    bart.run("ecalib", *ECALIB, "padded", "maps")


def _pics(bart: Workspace, options: tuple[object, ...], matrix: int) -> Array:
    bart.run("pics", *options, "-t", "k", "samples", "maps", "image")
    return np.fromfile(bart.folder / "image.cfl", np.complex64).reshape(matrix, matrix)


def _ring(bart: Workspace, frame: KData, region: int) -> Array:
    """The corrected k [spoke, sample, 2].

    RING takes spokes that are symmetric about the centre, and counts its delay from them. So it gets the symmetric
    part of a partial echo, and centre-out spokes go uncorrected.
    """
    rays = RadialTrajectory.of(frame.k)
    before = int(np.argmin(abs(rays.along[0])))
    if before < RING_REACH:
        return frame.k
    count, samples = min(2 * before, frame.k.shape[1]), "samples"
    if count < frame.k.shape[1]:
        bart.run("extract", 1, 0, count, "samples", samples := "echo")
    centred = frame.k - frame.k[:, :count].mean(1, keepdims=True)
    bart.save(symmetric=_in_3d(centred[:, :count]))
    yy, xx, xy = map(float, bart.run("estdelay", "-R", "-r", region, "symmetric", samples).split()[-1].split(":"))
    return centred + rays.spacing * unit_vectors(rays.angles)[:, None] @ np.array([[xx, xy], [xy, yy]])


def _in_3d(k: Array) -> Array:
    return np.concatenate([k, np.zeros_like(k[..., :1])], -1)
