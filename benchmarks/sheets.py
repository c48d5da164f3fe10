"""Lays images out in labelled rows, for the pictures of paper.py and gallery.py."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from tmussels.engine.data import Array

FONT_SIZE = 16  # pixels
LINE = 24  # pixels from one line of text to the next
GAMMA = 0.7  # lifts the dark tones, in which streaks lie


@dataclass(frozen=True)
class Tile:
    label: str
    brightness: Array  # [y, x], from black at 0 to white at 1


def draw_row(title: str, tiles: Sequence[Tile], side: int) -> Image.Image:
    """Draw tiles of `side` pixels from left to right, under one title and each above its label."""
    n_label_lines = max(len(tile.label.splitlines()) for tile in tiles)
    row = Image.new("L", (len(tiles) * side, side + (n_label_lines + 2) * LINE))
    pen = ImageDraw.Draw(row)
    font = ImageFont.load_default(FONT_SIZE)
    pen.rectangle((2, 0, row.width - 3, LINE + 3), fill=56)
    pen.text((row.width / 2, LINE / 2 + 2), title, 255, font, "mm")
    for column, tile in enumerate(tiles):
        grey = Image.fromarray(np.rint(255 * np.clip(tile.brightness, 0, 1) ** GAMMA).astype(np.uint8))
        row.paste(grey.resize((side, side), Image.Resampling.LANCZOS), (column * side, LINE + 8))
        for n, line in enumerate(tile.label.splitlines()):
            pen.text(((column + 0.5) * side, side + (n + 2) * LINE - 2), line, 255, font, "mm")
    return row


def joined(pictures: Sequence[Image.Image], axis: int) -> Image.Image:
    """Join pictures from top to bottom along axis 0, or from left to right along axis 1."""
    return Image.fromarray(np.concatenate([np.asarray(picture) for picture in pictures], axis))
