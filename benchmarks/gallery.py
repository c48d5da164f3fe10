"""Draws the README's picture: T-MUSSELS and the default on the paper's kind of error, and three other kinds of scan."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from drawn_brain import drawn_brain
from PIL import Image, ImageOps
from processes import tmussels
from sheets import Tile, draw_row, joined

from tmussels.engine.data import Array
from tmussels.report.drawing import window_top
from tmussels.simulator.comparison import relative_error
from tmussels.simulator.radial import RadialScan

WIDTH = 864  # pixels, about that of a README on GitHub
GREY_BITS = 6  # fewer levels make a smaller file
MATRIX = 192
SECTORS = f"--matrix {MATRIX} --spokes 304 --ordering uniform180 --sector 0.6 -0.4 --sector -0.5 0.5"
SPIRAL = "--kind spiral --spokes 6 --gradients 3 --offresonance 60 60"
MOVING_HEAD = "--move 3"
CINE = "--heartbeat 70 --coils 4"
N_PHASES = 10
SYSTOLE = 3  # the cardiac phase that is shown


def images(folder: Path, scan: list[object], *settings: str) -> list[Array]:
    """Simulate a scan with these options, and reconstruct it once under each setting."""
    raw = folder / "raw.h5"
    output = folder / "image.npy"
    tmussels("simulate", "-o", raw, *scan)
    results = []
    for setting in settings:
        tmussels("recon", raw, "-o", output, "--set", setting)
        results.append(np.load(output))
    return results


def paper_row(folder: Path, body: Path) -> Image.Image:
    methods = {"Uncorrected": "method=none", "T-MUSSELS": "method=lowrank", "Default": "method=auto"}
    results = images(folder, ["--body", body, *SECTORS.split()], *methods.values())
    truth = RadialScan(matrix=MATRIX, phantom=drawn_brain()).truth()
    white = window_top(results[-1])
    tiles = []
    for name, image in zip(methods, results, strict=True):
        tiles.append(Tile(f"{name}, {relative_error(image, truth):.1%} error", image / white))
    return draw_row(
        "Simulated radial scan with the paper's kind of error: a shift for each sector of spokes", tiles, WIDTH // 3
    )


def pair(title: str, labels: tuple[str, str], before: Array, after: Array) -> Image.Image:
    white = window_top(after)
    return draw_row(title, [Tile(labels[0], before / white), Tile(labels[1], after / white)], WIDTH // 6)


def other_scans_row(folder: Path, body: Path) -> Image.Image:
    pairs = []
    for title, options in (
        ("Spiral: eddy currents, off-resonance", SPIRAL),
        ("Delays, and a head that moves", MOVING_HEAD),
    ):
        before, after = images(folder, ["--body", body, *options.split()], "method=none", "method=auto")
        pairs.append(pair(title, ("Uncorrected", "Default"), before, after))
    ungated, cine = images(folder, [*CINE.split()], "method=none", f"cardiac={N_PHASES}")
    pairs.append(pair("Delays, and a beating heart", ("Uncorrected", "Gated, systole"), ungated, cine[SYSTOLE]))
    return joined(pairs, axis=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", nargs="?", default=Path(__file__).parents[1] / "docs/before-after.png")
    output = parser.parse_args().output
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        body = folder / "brain.npy"
        np.save(body, drawn_brain().values)
        sheet = joined([paper_row(folder, body), other_scans_row(folder, body)], axis=0)
    ImageOps.posterize(sheet, GREY_BITS).save(output, optimize=True)


if __name__ == "__main__":
    main()
