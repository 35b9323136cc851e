"""Several runs of one case: their progress against analyses, and their designs side by side."""

import io
from collections.abc import Mapping
from math import ceil
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure
from matplotlib.image import imread
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from topopt.pictures.canvas import INK, add_title, literal, new_figure, save_png
from topopt.pictures.paths import line_style

if TYPE_CHECKING:
    from topopt.result import Result

LEAST_SHOWN = 1e-12  # below this is only round-off


def progress_figure(results: Mapping[str, "Result"], title: str) -> Figure:
    figure = new_figure(9, 7.4)
    add_title(figure, title)
    panels = figure.subplots(
        3, sharex=True, gridspec_kw={"left": 0.11, "right": 0.78, "top": 0.91, "bottom": 0.07, "hspace": 0.1}
    )
    for k, (name, result) in enumerate(results.items()):
        rows, style = result.history, line_style(k) | {"markersize": 3, "linewidth": 1.3}
        style["markevery"] = max(1, len(rows) // 25)
        panels[0].plot(rows.evaluations, rows.objective, label=literal(name), **style)
        for axes, values in zip(panels[1:], (rows.kkt_residual, rows.violation), strict=True):
            axes.semilogy(rows.evaluations, np.maximum(values, LEAST_SHOWN), **style)
    objectives = np.concatenate([each.history.objective for each in results.values()])
    if 0 < 30 * objectives.min() < objectives.max():
        panels[0].set_yscale("log")
    counts = [each.evaluations for each in results.values()]
    if max(counts) > 5 * min(counts):
        panels[2].set_xscale("log")
        panels[2].xaxis.set(
            major_formatter=FuncFormatter(lambda value, _: f"{value:g}"), minor_formatter=NullFormatter()
        )
    else:
        panels[2].xaxis.set_major_locator(MaxNLocator(integer=True))
    text = next(iter(results.values())).objective_text
    for axes, label in zip(
        panels, (text if len(text) <= 24 else "objective", "KKT residual", "violation"), strict=True
    ):
        axes.set_ylabel(literal(label))
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    panels[2].set(xlabel="analyses", ylim=(LEAST_SHOWN / 3, max(1e-2, panels[2].get_ylim()[1])))
    panels[0].legend(frameon=False, fontsize=9, loc="upper left", bbox_to_anchor=(1.01, 1))
    return figure


def designs_figure(results: Mapping[str, "Result"], title: str) -> Figure:
    """Each kind draws its own design; here they are only laid out."""
    images = [_cropped(each.design.figure("")) for each in results.values()]
    columns = min(len(images), 2 if len(images) <= 4 else 3)
    rows, width = ceil(len(images) / columns), 4.6
    height = min(width * max(each.shape[0] / each.shape[1] for each in images), 4.6) + 0.55
    total = rows * height + 0.7
    figure = new_figure(columns * width, total)
    add_title(figure, title)
    for k, ((name, result), image) in enumerate(zip(results.items(), images, strict=True)):
        row, column = divmod(k, columns)
        bottom = (rows - 1 - row) * height + 0.12
        axes = figure.add_axes(
            ((column + 0.03) / columns, bottom / total, 0.94 / columns, (height - 0.55) / total)
        )
        axes.imshow(image)
        axes.set_axis_off()
        state = "" if result.outcome == "converged" else f", {result.outcome.replace('_', ' ')}"
        axes.set_title(literal(f"{name}: {result.objective:.5g}{state}"), size=11, color=INK)
    return figure


def _cropped(figure: Figure) -> np.ndarray:
    save_png(figure, buffer := io.BytesIO())
    buffer.seek(0)
    image = (255 * imread(buffer)[..., :3]).astype(np.uint8)
    inked = image.min(axis=2) < 250
    rows, columns = np.flatnonzero(inked.any(axis=1)), np.flatnonzero(inked.any(axis=0))
    return image[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1] if rows.size else image
