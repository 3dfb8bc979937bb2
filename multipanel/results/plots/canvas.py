"""Where a plot is drawn."""

from __future__ import annotations

import math
import textwrap
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from multipanel.errors import OptionError, import_extra

WIDTH = 6.4
GUIDE = {"color": "0.45", "linewidth": 0.8, "zorder": 1}
MARKERS = "osD^vP<>X"


@dataclass
class Canvas:
    """The caller's axes, or a new figure, which pyplot shows unless it ``is_detached``.

    ``resolution`` bounds the cells along a heat map's side, and with them the points of a scatter.
    """

    ax: Any = None
    is_detached: bool = False
    resolution: int = 400
    figure: Any = field(default=None, init=False)

    def panels(self, count: int, height: float, columns: int = 2) -> list[Any]:
        """``count`` axes, in rows of ``height`` inches. The caller's own are divided among them."""
        figures = import_extra("matplotlib.figure", "report", "A plot")
        columns = min(count, columns)
        shape = math.ceil(count / columns), columns
        if self.ax is None:
            options = {"figsize": (WIDTH, shape[0] * height), "layout": "constrained"}
            make = figures.Figure if self.is_detached else _managed_figure
            self.figure = make(**options)
            grid = self.figure.add_gridspec(*shape)
            panels = [self.figure.add_subplot(grid[at]) for at in range(count)]
            for panel in panels:
                panel.spines[["top", "right"]].set_visible(False)
                panel.tick_params(labelsize="small")
            return panels
        if not hasattr(self.ax, "get_subplotspec"):
            raise OptionError("ax= takes one matplotlib Axes, as plt.subplots() returns it.")
        self.figure = self.ax.figure
        if count == 1:
            return [self.ax]
        place = self.ax.get_subplotspec()
        if place is None:
            raise OptionError(f"This plot has {count} panels, so ax= must come from subplots().")
        grid = place.subgridspec(*shape)
        self.ax.remove()
        return [self.figure.add_subplot(grid[at]) for at in range(count)]

    def finish(self, caption: str) -> Any:
        """The figure, with the caption below it if the figure is ours."""
        if self.ax is None:
            lines = textwrap.wrap(caption, 100)
            self.figure.supxlabel(plain("\n".join(lines)), fontsize="small", color="0.3")
            self.figure.set_figheight(self.figure.get_figheight() + 0.16 * len(lines))
        return self.figure


def plain(text: object) -> str:
    """matplotlib reads what stands between two dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def short(text: object, width: int = 28) -> str:
    """A name folded into lines that leave room for the plot."""
    return plain("\n".join(textwrap.wrap(str(text), width, max_lines=3, placeholder="...")))


def _managed_figure(**options: Any) -> Any:
    pyplot = import_extra("matplotlib.pyplot", "report", "A plot")
    return pyplot.figure(FigureClass=_shown_once(pyplot), **options)


@cache
def _shown_once(pyplot: Any) -> type:
    class Figure(pyplot.Figure):  # type: ignore[misc]
        def _repr_html_(self) -> Any:
            # A notebook shows a cell's value, and then every open figure again.
            if "inline" in pyplot.get_backend():
                pyplot.close(self)
            return super()._repr_html_()

        def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
            return object.__new__, (pyplot.Figure,), self.__getstate__()

    return Figure
