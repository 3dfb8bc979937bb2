"""Which cells of the panel have a row."""

from __future__ import annotations

import math
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from multipanel.data import keys
from multipanel.errors import OptionError
from multipanel.formula import Grouping, parse_grouping
from multipanel.results.naming import Naming
from multipanel.results.plots.canvas import Canvas
from multipanel.results.plots.heat import Side, add_colour_bar, cell_sums, draw_heat
from multipanel.results.plots.view import View

if TYPE_CHECKING:
    from multipanel.results.results import Results

# Whole-numbered periods are spread over their range unless that leaves it nearly empty.
SPARSEST = 4


def draw_missing(canvas: Canvas, result: Results, view: View) -> str:
    """Of the fitted sample, so rows that the fit dropped count as missing."""
    sample = result.model._sample
    columns = parse_grouping(view.grouping).columns if view.grouping else sample.index.columns
    if len(columns) < 2:
        raise OptionError(
            "kind='missing' needs two or more indices. Fit with index=['i', 'j', 't'], or name "
            "them here: plot('missing', 'i:j:t')."
        )
    key = sample.workspace("This plot").key(Grouping(columns))
    caption = draw_cells(canvas, key, sample.layout.kept, sample.index.time, view.naming)
    return f"{caption} Rows that the fit dropped count as missing."


def draw_cells(
    canvas: Canvas, key: keys.Key, kept: np.ndarray | None, time: str | None, naming: Naming
) -> str:
    """For each two columns of the key, the share of the cells that occur among the kept rows."""
    codes = key.codes if kept is None else key.codes[kept]
    cells = np.flatnonzero(np.bincount(codes[codes >= 0]))
    sides = []
    for leaf, part in keys.split(key.decoder, cells):
        used = np.bincount(part) > 0
        labels = leaf.decode(np.flatnonzero(used))
        side = Side(naming.label(leaf.name), (np.cumsum(used) - 1)[part], labels)
        sides.append(_with_gaps(side) if leaf.name == time else side)
    size, resolution = math.prod(len(side.labels) for side in sides), canvas.resolution
    pairs = list(combinations(sides, 2))
    grids = []
    for rows, columns in pairs:
        spans = np.outer(*(np.diff(side.edges(resolution)) for side in (rows, columns)))
        possible = spans * (size / len(rows.labels) / len(columns.labels))
        grids.append(100 * cell_sums(rows, columns, None, resolution) / possible)
    scale = {"cmap": "Blues", "vmin": 0, "vmax": max(grid.max() for grid in grids)}
    panels = canvas.panels(len(pairs), 2.5 if len(pairs) > 1 else 3.6, columns=3)
    for ax, pair, grid in zip(panels, pairs, grids, strict=True):
        mesh = draw_heat(ax, *pair, grid, resolution, **scale)
        ax.spines[:].set_visible(True)
    add_colour_bar(mesh, panels, label="Cells with a row, %", pad=0.02)
    is_pooled = any(side.step(resolution) > 1 for side in sides)
    return (
        f"The pattern of missing cells: {len(cells):,} of the {size:,} combinations of "
        f"{', '.join(side.title for side in sides)} have a row ({100 * len(cells) / size:.3g}%)."
    ) + f" Beyond {resolution} levels on a side, neighbouring ones are pooled." * is_pooled


def _with_gaps(side: Side) -> Side:
    """A period without any row is a gap too."""
    if side.labels.dtype.kind not in "iu" or len(side.labels) < 2:
        return side
    periods = side.labels.to_numpy(np.int64)
    step = int(np.diff(periods).min())
    places, rest = np.divmod(periods - periods[0], step)
    if rest.any() or places[-1] > SPARSEST * len(periods):
        return side
    return Side(side.title, places[side.codes], pd.RangeIndex(periods[0], periods[-1] + 1, step))
