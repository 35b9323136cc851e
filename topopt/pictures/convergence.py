"""The objective, and the distance from an optimum, against the iterations."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter, NullLocator

from topopt.pictures.canvas import COLOURS, SUPPORT, add_title, literal, new_figure


def convergence_figure(history: np.recarray, title: str, objective: str) -> Figure:
    figure = new_figure(8, 5.4)
    add_title(figure, title)
    top, bottom = figure.subplots(2, sharex=True, gridspec_kw={"left": 0.12, "right": 0.96, "hspace": 0.1})
    marker = "o" if len(history) < 25 else ""
    top.plot(history.iteration, history.objective, color=SUPPORT, marker=marker, markersize=4)
    top.set_ylabel(literal(objective if len(objective) <= 28 else "objective"))
    if 0 < 30 * history.objective.min() < history.objective.max():
        top.set_yscale("log")
    curves = {
        "KKT residual": history.kkt_residual,
        "violation": history.violation,
        "largest change": history.change,
    }
    for (label, values), colour in zip(curves.items(), COLOURS, strict=False):
        if (shown := values > 1e-12).any():  # below that is only round-off
            values = np.where(shown, values, np.nan)
            bottom.semilogy(
                history.iteration, values, color=colour, marker=marker or ".", markersize=3, label=label
            )
    if bottom.lines:
        bottom.legend(frameon=False, fontsize=9)
    bottom.set_xlabel("iteration")
    bottom.xaxis.set_major_locator(MaxNLocator(integer=True))
    for axes in (top, bottom):
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
        if axes.get_yscale() == "log":  # plain labels spare the start-up of Matplotlib's mathematics parser
            axes.yaxis.set(major_formatter=FuncFormatter(lambda value, _: f"{value:g}"))
            axes.yaxis.set(minor_formatter=NullFormatter(), minor_locator=NullLocator())
    return figure
