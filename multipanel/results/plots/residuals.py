"""Residuals against the fit, and their distribution."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtr, ndtri

from multipanel.arrays import Floats
from multipanel.errors import import_extra
from multipanel.results.plots.canvas import GUIDE, Canvas
from multipanel.results.plots.heat import add_colour_bar
from multipanel.results.plots.view import View

if TYPE_CHECKING:
    from multipanel.results.results import Results

BINS = 48
QUANTILES = 150
FLOOR = 0.5


def draw_residuals(canvas: Canvas, result: Results, view: View) -> str:
    residuals, fitted = result.resid.to_numpy(), result.fittedvalues.to_numpy()
    left, right = canvas.panels(2, 2.6)
    caption = "Residuals against fitted values"
    if len(residuals) <= 15 * canvas.resolution:
        left.plot(fitted, residuals, "o", ms=2.5, alpha=0.4, markeredgewidth=0)
    else:
        _draw_counts(left, fitted, residuals)
        caption += ", as counts of rows"
    left.axhline(0, **GUIDE)
    left.set(xlabel="Fitted value", ylabel="Residual")
    if result._fit.recipe.family is not None:
        # On a scale of logs the tails show. Its default labels would be mathematics.
        counts, edges = np.histogram(residuals, BINS)
        right.stairs(np.maximum(counts, FLOOR), edges, baseline=FLOOR, fill=True)
        right.set(yscale="log", ylim=(FLOOR, 2 * counts.max()))
        right.yaxis.set_major_formatter("{x:,.0f}")
        right.minorticks_off()
        right.set(xlabel="Residual", ylabel="Rows")
        return f"{caption}, and their distribution. They are the outcome less its fitted mean."
    _draw_normal_quantiles(right, residuals)
    return f"{caption}, and against a normal distribution with the same quartiles."


def _draw_counts(ax: Any, x: Floats, y: Floats) -> None:
    """Every row counts, so that one outlier among millions still shows."""
    edges = [np.histogram_bin_edges(values, BINS) for values in (x, y)]
    column, row = (
        np.minimum((values - own[0]) / (own[1] - own[0]), BINS - 1).astype(np.int32)
        for values, own in zip((x, y), edges, strict=True)
    )
    counts = np.bincount(row * BINS + column, minlength=BINS**2).reshape(BINS, BINS)
    scale = import_extra("matplotlib.colors", "report", "A plot").LogNorm(1, max(counts.max(), 10))
    mesh = ax.pcolormesh(*edges, np.ma.masked_equal(counts, 0), norm=scale, cmap="viridis")
    ticks = 10 ** np.arange(int(np.log10(scale.vmax)) + 1)
    add_colour_bar(mesh, [ax], ticks=ticks, format="{x:,.0f}")


def _draw_normal_quantiles(ax: Any, residuals: Floats) -> None:
    """At ranks that lie evenly along the normal's axis, the two extremes among them."""
    ordered, count = np.sort(residuals), len(residuals)
    ranks = np.arange(count)
    if count > QUANTILES:
        reach = ndtri(0.5 / count)
        ranks = np.unique((ndtr(np.linspace(reach, -reach, QUANTILES)) * count).astype(np.int64))
    normal = ndtri((ranks + 0.5) / count)
    low, high = ordered[count // 4], ordered[3 * count // 4]
    ends = normal[[0, -1]]
    ax.plot(ends, (low + high) / 2 + ends * (high - low) / (2 * ndtri(0.75)), **GUIDE)
    ax.plot(normal, ordered[ranks], "o", ms=3, markeredgewidth=0)
    ax.set(xlabel="Normal quantile", ylabel="Residual")
