"""What the tests of images, installations and real Gadgetrons share."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np

ROOT = Path(__file__).parents[2]
PATIENCE = 900  # seconds; only a hang takes so long, even in a build
SMALL_SCAN = ("--matrix", "32", "--coils", "4", "--spokes", "51")
TMUSSELS = (sys.executable, "-m", "tmussels")


def run(*command, env=None, **options):
    """The output of a command that must succeed. `env` is added to this process's own."""
    done = attempt(*command, env=env, **options)
    assert done.returncode == 0, done.stdout
    return done.stdout


def attempt(*command, env=None, **options):
    """Run a command that may fail, and return the finished process. Its stdout includes its stderr."""
    # A `make` under test must not inherit the variables of the one that runs the tests.
    env = {**os.environ, "MAKEFLAGS": "", **{name: str(value) for name, value in (env or {}).items()}}
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return subprocess.run(list(map(str, command)), env=env, text=True, timeout=PATIENCE, **streams, **options)


def wait_for(condition, what):
    deadline = time.monotonic() + PATIENCE / 5
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.2)


def copy_checkout(folder):
    """Copy what builds are made from, so that they leave nothing in the checkout."""
    litter = shutil.ignore_patterns("__pycache__", "*.egg-info", "wheels", ".env")
    for name in ("config", "docker", "gadget"):
        shutil.copytree(ROOT / name, folder / name, symlinks=True, ignore=litter)
    for name in (".dockerignore", "LICENSE", "Makefile", "README.md", "pyproject.toml", "setup.cfg"):
        shutil.copy2(ROOT / name, folder)
    return folder


def stored_images(path, series=1):
    """Headers [image] and pixels [image, y, x] of a series in a file from `tmussels` or from Gadgetron's client."""
    with h5py.File(path) as file:
        (group,) = file.values()
        images = group[f"image_{series}"]
        return images["header"][:], images["data"][:, 0, 0].astype(float)


def difference(pixels, reference):
    """The relative difference that is left once one factor for all the images is taken out."""
    scaled = pixels * np.vdot(pixels, reference) / np.vdot(pixels, pixels)
    return np.linalg.norm(scaled - reference) / np.linalg.norm(reference)
