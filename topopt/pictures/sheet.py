"""Designs side by side. Each kind draws its own; here they are only laid out."""

import io
import textwrap
from collections.abc import Sequence
from math import ceil, sqrt

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from topopt.pictures.canvas import DPI, INK, add_title, literal, new_figure

WIDEST_TILE, WIDEST_SHEET = 4.6, 26.0  # inches
MOST_TILES = 400


def sheet_figure(tiles: Sequence[tuple[str, bytes | None]], title: str, columns: int | None = None) -> Figure:
    """Each tile is a caption and a PNG. One without a picture keeps its place."""
    if len(tiles) > MOST_TILES:
        step = ceil(len(tiles) / MOST_TILES)
        tiles, title, columns = tiles[::step], f"{title}, one run in {step}", None
    count = len(tiles)
    if columns is None or count > 6 * columns**2:
        columns = min(count, 2) if count in (1, 2, 4) else max(3, round(sqrt(count)))
    rows, width = ceil(count / columns), min(WIDEST_TILE, WIDEST_SHEET / columns)
    size = 11 * sqrt(width / WIDEST_TILE)
    images = [None if png is None else _cropped(png, int(width * DPI)) for _, png in tiles]
    captions = [
        [
            part
            for line in text.split("\n")
            for part in textwrap.wrap(line, int(120 * width / size), max_lines=3)
        ]
        for text, _ in tiles
    ]
    above = (max(map(len, captions)) + 1.8) * size / 58
    shape = max((each.shape[0] / each.shape[1] for each in images if each is not None), default=0.3)
    height = width * min(shape, 1) + above
    total = rows * height + 0.7
    figure = new_figure(columns * width, total)
    add_title(figure, title)
    for k, (caption, image) in enumerate(zip(captions, images, strict=True)):
        row, column = divmod(k, columns)
        bottom = (rows - 1 - row) * height + 0.12
        top = (bottom + height - above + 0.05) / total
        text = literal("\n".join(caption))
        figure.text((column + 0.5) / columns, top, text, ha="center", va="bottom", size=size, color=INK)
        if image is not None:
            place = ((column + 0.03) / columns, bottom / total, 0.94 / columns, (height - above) / total)
            axes = figure.add_axes(place, anchor="N")
            axes.imshow(image)
            axes.set_axis_off()
    return figure


def _cropped(png: bytes, pixels: int) -> np.ndarray:
    image = Image.open(io.BytesIO(png)).convert("RGB")
    image = image.crop(image.point(lambda level: 255 * (level < 250)).getbbox())
    image.thumbnail((pixels, pixels), Image.Resampling.LANCZOS)
    return np.asarray(image)
