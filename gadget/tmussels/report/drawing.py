"""Turns arrays into pictures, for the HTML report and for PNG and GIF files."""

import math
from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from tmussels.engine.data import Array

MIN_PANEL_WIDTH = 384  # pixels; smaller pictures are enlarged to stand under a title
TITLE_HEIGHT = 34  # pixels
# From -1 to 1: blue, through near-white, to red.
DIVERGING = np.array([(20, 60, 130), (80, 150, 205), (245, 245, 243), (230, 115, 80), (140, 15, 35)])


def window_top(magnitude: Array) -> float:
    """The value that is shown as white. A few bright pixels lie above it, so that they do not darken the rest."""
    return float(np.percentile(magnitude, 99.7)) or float(magnitude.max())


def grey(magnitude: Array, top: float) -> Image.Image:
    """Draw a magnitude [y, x] from black at 0 to white at `top`."""
    brightness = np.clip(magnitude / (top or 1), 0, 1)
    return Image.fromarray(np.rint(255 * brightness).astype(np.uint8))


def signed(values: Array, limit: float, mask: Array | None = None) -> Image.Image:
    """Draw values [y, x] from blue at -limit to red at +limit, and black outside the `mask`."""
    n_colours = 127  # the palette's next entry is black
    levels = np.rint(n_colours // 2 * (1 + np.clip(values / limit, -1, 1)))
    if mask is not None:
        levels = np.where(mask, levels, n_colours)
    positions = np.linspace(0, len(DIVERGING) - 1, n_colours)
    channels = [np.interp(positions, range(len(DIVERGING)), channel) for channel in DIVERGING.T]
    palette = np.rint(np.column_stack(channels)).astype(np.uint8)
    picture = Image.fromarray(levels.astype(np.uint8))
    picture.putpalette(palette.tobytes() + bytes(3))
    return picture


def resized(values: Array, shape: tuple[int, int]) -> Array:
    """Interpolate real values [y, x] onto another grid over the same field of view."""
    picture = Image.fromarray(values.astype(np.float32))
    return np.asarray(picture.resize(shape[::-1], Image.Resampling.BILINEAR))


def montage(tiles: Sequence[Image.Image]) -> Image.Image:
    """Lay pictures out in reading order, on a sheet that is about square."""
    n_columns = math.ceil(math.sqrt(len(tiles)))
    n_rows = math.ceil(len(tiles) / n_columns)
    width = max(tile.width for tile in tiles)
    height = max(tile.height for tile in tiles)
    sheet = Image.new("L", (n_columns * width, n_rows * height))
    for n, tile in enumerate(tiles):
        row, column = divmod(n, n_columns)
        sheet.paste(tile, (column * width, row * height))
    return sheet


def side_by_side(panels: Sequence[tuple[str, Image.Image]]) -> Image.Image:
    """Lay pictures out in a row, each under its title."""
    widest = max(panel.width for _, panel in panels)
    zoom = math.ceil(MIN_PANEL_WIDTH / widest)
    width = zoom * widest
    height = zoom * max(panel.height for _, panel in panels)
    sheet = Image.new("L", (len(panels) * width, TITLE_HEIGHT + height))
    pen = ImageDraw.Draw(sheet)
    font = ImageFont.load_default(20)
    for n, (title, panel) in enumerate(panels):
        enlarged = panel.resize((zoom * panel.width, zoom * panel.height), Image.Resampling.BICUBIC)
        sheet.paste(enlarged, (n * width, TITLE_HEIGHT))
        pen.text(((n + 0.5) * width, TITLE_HEIGHT / 2), title, fill=255, font=font, anchor="mm")
    return sheet


def magnitude(channels: Array) -> Array:
    """Combine [channel, y, x] into one finite magnitude [y, x], by the root sum of squares."""
    return np.nan_to_num(np.linalg.norm(abs(channels).astype(float), axis=0), posinf=0)


def evenly_spaced(length: int, max_count: int) -> Array:
    """Return at most `max_count` indices that are spread evenly from the first of `length` items to the last."""
    return np.linspace(0, length - 1, min(length, max_count)).round().astype(int)


class OrthogonalPlanes:
    """Keeps three planes through the middle of a volume that arrives slice by slice."""

    def __init__(self, depth: int, shape: tuple[int, ...]) -> None:
        self.middle_slice = np.zeros(shape)  # [y, x]
        self._middle_rows = np.zeros((depth, shape[1]))  # [z, x]
        self._middle_columns = np.zeros((depth, shape[0]))  # [z, y]

    def add(self, z: int, image: Array) -> None:
        n_rows, n_columns = image.shape
        self._middle_rows[z] = image[n_rows // 2]
        self._middle_columns[z] = image[:, n_columns // 2]
        if z == len(self._middle_rows) // 2:
            self.middle_slice = image

    def in_a_row(self, width: float, height: float, depth: float) -> Array:
        """Join the planes (y, x), (z, x) and (z, y), with square pixels and z upwards. The sides share any unit."""
        pixels_per_unit = max(len(self._middle_rows), *self.middle_slice.shape) / max(width, height, depth)
        nx, ny, nz = (max(round(pixels_per_unit * side), 1) for side in (width, height, depth))
        tiles = [
            resized(self.middle_slice, (ny, nx)),
            resized(self._middle_rows[::-1], (nz, nx)),
            resized(self._middle_columns[::-1], (nz, ny)),
        ]
        centred = []
        for tile in tiles:
            padding = max(ny, nz) - len(tile)
            centred.append(np.pad(tile, ((padding // 2, padding - padding // 2), (0, 0))))
        return np.hstack(centred)
