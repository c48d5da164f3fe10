"""Arrays as pictures."""

import math
from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from tmussels.engine.data import Array

LEAST_PANEL = 384  # pixels; smaller pictures are enlarged to stand under a title
TITLE_HEIGHT = 34
# From -1 to 1: blue, through near-white, to red.
DIVERGING = np.array([(20, 60, 130), (80, 150, 205), (245, 245, 243), (230, 115, 80), (140, 15, 35)])


def window_top(magnitude: Array) -> float:
    """The value that is shown as white. A few bright pixels lie above it, so that they do not darken the rest."""
    return float(np.percentile(magnitude, 99.7)) or float(magnitude.max())


def grey(magnitude: Array, top: float) -> Image.Image:
    return Image.fromarray(np.rint(255 * np.clip(magnitude / (top or 1), 0, 1)).astype(np.uint8))


def signed(values: Array, limit: float, shown: Array | None = None) -> Image.Image:
    """-limit to limit from blue to red, and black outside the mask `shown`."""
    levels = np.rint(63 * (1 + np.clip(values / limit, -1, 1)))
    picture = Image.fromarray((levels if shown is None else np.where(shown, levels, 127)).astype(np.uint8))
    colours = [np.interp(np.linspace(0, len(DIVERGING) - 1, 127), range(len(DIVERGING)), part) for part in DIVERGING.T]
    picture.putpalette(np.rint(np.column_stack(colours)).astype(np.uint8).tobytes() + bytes(3))
    return picture


def resized(values: Array, shape: tuple[int, int]) -> Array:
    """Real values [y, x] on another grid over the same field of view."""
    return np.asarray(Image.fromarray(values.astype(np.float32)).resize(shape[::-1], Image.Resampling.BILINEAR))


def montage(tiles: Sequence[Image.Image]) -> Image.Image:
    """Pictures in rows, in reading order, on a sheet that is about square."""
    columns = math.ceil(math.sqrt(len(tiles)))
    width, height = max(tile.width for tile in tiles), max(tile.height for tile in tiles)
    sheet = Image.new("L", (columns * width, math.ceil(len(tiles) / columns) * height))
    for n, tile in enumerate(tiles):
        sheet.paste(tile, (n % columns * width, n // columns * height))
    return sheet


def side_by_side(panels: Sequence[tuple[str, Image.Image]]) -> Image.Image:
    """Pictures in a row, each under its title."""
    zoom = math.ceil(LEAST_PANEL / max(panel.width for _, panel in panels))
    width, height = (zoom * max(panel.size[axis] for _, panel in panels) for axis in (0, 1))
    sheet = Image.new("L", (len(panels) * width, TITLE_HEIGHT + height))
    pen, font = ImageDraw.Draw(sheet), ImageFont.load_default(20)
    for n, (title, panel) in enumerate(panels):
        enlarged = panel.resize((zoom * panel.width, zoom * panel.height), Image.Resampling.BICUBIC)
        sheet.paste(enlarged, (n * width, TITLE_HEIGHT))
        pen.text(((n + 0.5) * width, TITLE_HEIGHT / 2), title, fill=255, font=font, anchor="mm")
    return sheet


def magnitude(channels: Array) -> Array:
    """[channel, y, x] as one finite magnitude [y, x]."""
    return np.nan_to_num(np.linalg.norm(abs(channels).astype(float), axis=0), posinf=0)
