"""Draws the README's picture: each kind of simulated scan, without and with the correction."""

import argparse
import tempfile
from pathlib import Path

import h5py
import numpy as np
from PIL import Image, ImageDraw, ImageFont
from processes import simulate, tmussels

SIDE, MARGIN = 192, 26  # pixels
SCANS = {
    "Radial": {"kind": "radial", "gradients": 3, "matrix": 192, "spokes": 301},
    "UTE": {"kind": "ute", "gradients": 3},
    "Spiral": {"kind": "spiral", "gradients": 3},
    "Spiral, off resonance": {"kind": "spiral", "gradients": 3, "spokes": 6, "offresonance": "60 60"},
    "EPI, two shots": {"kind": "epi", "shots": 2},
    "Stack of stars": {"kind": "stack", "gradients": 3, "slices": 4},
    "3D UTE": {"kind": "ute3d", "gradients": 3, "delay": "-1 -2 0", "matrix": 64},
}


def pair(folder: Path, options: dict[str, object]) -> list[Image.Image]:
    """The middle slice before and after, under one window."""
    images = folder / "images.h5"
    tmussels("recon", simulate(folder / "raw.h5", **options), "-o", images, "--set", "uncorrected=true")
    with h5py.File(images) as file:
        series = [file[f"dataset/image_{number}/data"][:, 0, 0] for number in (2, 1)]
    planes = np.array([slices[len(slices) // 2] for slices in series])
    grey = np.clip(planes / np.quantile(planes[1], 0.998), 0, 1) ** 0.75
    return [
        Image.fromarray((255 * one).astype(np.uint8)).resize((SIDE, SIDE), Image.Resampling.LANCZOS) for one in grey
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", nargs="?", default=Path(__file__).parents[1] / "docs/before-after.png")
    output = parser.parse_args().output
    sheet, font = Image.new("L", (len(SCANS) * SIDE, MARGIN + 2 * SIDE)), ImageFont.load_default(15)
    draw = ImageDraw.Draw(sheet)
    with tempfile.TemporaryDirectory() as name:
        for column, (title, options) in enumerate(SCANS.items()):
            draw.text(((column + 0.5) * SIDE, MARGIN / 2), title, 255, font, "mm")
            for row, picture in enumerate(pair(Path(name), options)):
                sheet.paste(picture, (column * SIDE, MARGIN + row * SIDE))
    for row, title in enumerate(("before", "after")):
        draw.text((4, MARGIN + row * SIDE + 2), title, 255, font)
    sheet.save(output, optimize=True)


if __name__ == "__main__":
    main()
