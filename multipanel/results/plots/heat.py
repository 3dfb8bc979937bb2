"""A heat map of values by two labels."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from multipanel.arrays import Floats, Ints
from multipanel.results.plots.canvas import plain, short

ABSENT = "0.72"


@dataclass(frozen=True, eq=False)
class Side:
    """The rows or the columns: each value's position among the labels."""

    title: str
    codes: Ints
    labels: pd.Index

    @classmethod
    def of(cls, title: str, values: pd.Index) -> Side:
        codes, labels = pd.factorize(values, sort=True)
        return cls(title, codes, labels)

    def step(self, resolution: int) -> int:
        """The levels in one cell."""
        return math.ceil(len(self.labels) / resolution)

    def edges(self, resolution: int) -> Ints:
        size = len(self.labels)
        return np.append(np.arange(0, size, self.step(resolution)), size)


def cell_sums(rows: Side, columns: Side, values: Floats | None, resolution: int) -> Floats:
    height, width = (len(side.edges(resolution)) - 1 for side in (rows, columns))
    row, column = (side.codes.astype(np.int64) // side.step(resolution) for side in (rows, columns))
    sums = np.bincount(row * width + column, values, height * width)
    return sums.reshape(height, width).astype(float)


def draw_heat(
    ax: Any, rows: Side, columns: Side, cells: Floats, resolution: int, **scale: Any
) -> Any:
    """Cells that are NaN stay grey. It returns the mesh, for a colour bar."""
    edges = [side.edges(resolution) - 0.5 for side in (columns, rows)]
    ax.set_facecolor(ABSENT)
    mesh = ax.pcolormesh(*edges, np.ma.masked_invalid(cells), **scale)
    ax.invert_yaxis()
    box = ax.get_position()
    width, height = ax.figure.bbox.size / ax.figure.dpi * (box.width, box.height)
    mark_levels(ax.xaxis, columns.labels, int(5 * width))
    mark_levels(ax.yaxis, rows.labels, int(6 * height))
    ax.set(xlabel=short(columns.title, 40), ylabel=short(rows.title, 40))
    return mesh


def add_colour_bar(mesh: Any, panels: list[Any], **options: Any) -> None:
    bar = panels[0].figure.colorbar(mesh, ax=panels, **options)
    bar.minorticks_off()
    bar.ax.tick_params(labelsize="small")


def mark_levels(axis: Any, labels: pd.Index, most: int) -> None:
    """Name every level if there is room, and else some at even steps."""
    places = range(0, len(labels), math.ceil(len(labels) / max(most, 2)))
    chosen = labels[list(places)]
    if isinstance(chosen, pd.MultiIndex):
        texts = [", ".join(map(str, label)) for label in chosen]
    else:
        texts = list(chosen.astype(str))
    texts = [text if len(text) <= 20 else f"{text[:17]}..." for text in texts]
    is_upright = axis.axis_name == "x" and sum(len(text) + 1 for text in texts) > 2.2 * most
    axis.set_ticks(places, list(map(plain, texts)), rotation=90 * is_upright, fontsize="x-small")
