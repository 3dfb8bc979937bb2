"""Coefficients with their intervals, across models and across quantiles."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from multipanel.data.design import INTERCEPT
from multipanel.errors import LimitError, UnsupportedError
from multipanel.results.naming import Naming
from multipanel.results.plots.canvas import GUIDE, MARKERS, Canvas, short
from multipanel.results.summary import NOT_CONVERGED

MOST_ROWS = 200
MOST_PANELS = 36
GAP = 1.5
BOUNDS = ["estimate", "conf_low", "conf_high"]


@dataclass(frozen=True, eq=False)
class Estimates:
    """One model's ``tidy()``. Quantile fits with the same ``series`` lie on one line."""

    label: str
    tidy: pd.DataFrame
    converged: bool
    quantile: float | None = None
    series: str = ""


def spans_quantiles(models: Sequence[Estimates]) -> bool:
    """Whether all are quantile fits that form lines, with one fit at each point."""
    points = {(model.series, model.quantile) for model in models if model.quantile is not None}
    return len(points) == len(models) > len({model.series for model in models})


def draw_coefficients(
    canvas: Canvas, models: Sequence[Estimates], naming: Naming, alpha: float
) -> str:
    names, count = _shown(models, naming, MOST_ROWS), len(models)
    # A name's row has a line for each model that has the coefficient, and then a gap.
    has = np.array([[name in model.tidy.index for name in names] for model in models])
    sizes = has.sum(axis=0) + GAP
    tops = np.cumsum(sizes) - sizes
    (ax,) = canvas.panels(1, min(1.1 + 0.1 * (sizes.sum() + count), 40))
    ax.axvline(0, **GUIDE)
    handles = []
    for at, (model, place) in enumerate(zip(models, tops + has.cumsum(axis=0), strict=True)):
        estimate, low, high = model.tidy.reindex(names)[BOUNDS].to_numpy(float).T
        # A bootstrap's interval need not hold the estimate, which errorbar() would refuse.
        ax.hlines(place, low, high, color=f"C{at}", linewidth=1.4)
        handles += ax.plot(estimate, place, MARKERS[at % len(MARKERS)], color=f"C{at}", ms=4.5)
    ax.set_yticks(tops + (sizes - GAP + 1) / 2, [short(naming.label(name)) for name in names])
    ax.set_ylim(sizes.sum(), 1 - GAP)
    ax.set_xlabel("Coefficient")
    if count > 1:
        _legend(ax, handles, [model.label for model in models])
    caption = f"Coefficients with {_level(alpha)} confidence intervals."
    return caption + _flag(ax, models, names, naming)


def draw_quantiles(
    canvas: Canvas, models: Sequence[Estimates], naming: Naming, alpha: float
) -> str:
    if not spans_quantiles(models):
        raise UnsupportedError(
            "kind='quantiles' needs one model at several quantiles. Fit it with a list, such as "
            "quantile=[0.25, 0.5, 0.75]."
        )
    names = _shown(models, naming, MOST_PANELS)
    lines: dict[str, list[Estimates]] = {}
    for model in models:
        lines.setdefault(model.series, []).append(model)
    panels = canvas.panels(len(names), 2.6 if len(names) > 1 else 3.4, 2 if len(names) < 5 else 3)
    for ax, name in zip(panels, names, strict=True):
        handles = []
        for at, line in enumerate(lines.values()):
            by_quantile = {m.quantile: m.tidy[BOUNDS].reindex([name]).iloc[0] for m in line}
            points = pd.DataFrame(by_quantile).T.sort_index()
            estimate, low, high = points.to_numpy(float).T
            ax.fill_between(points.index, low, high, color=f"C{at}", alpha=0.18, linewidth=0)
            marker = MARKERS[at % len(MARKERS)]
            handles += ax.plot(points.index, estimate, marker=marker, color=f"C{at}", ms=4)
        if ax.get_ylim()[0] < 0 < ax.get_ylim()[1]:
            ax.axhline(0, **GUIDE)
        ax.set_title(short(naming.label(name)), fontsize="medium")
        ax.set_xlabel("Quantile")
    if len(lines) > 1:
        _legend(panels[0], handles, list(lines))
    caption = f"Coefficients by quantile, with pointwise {_level(alpha)} confidence bands."
    return caption + _flag(panels[0], models, names, naming)


def _shown(models: Sequence[Estimates], naming: Naming, most: int) -> list[str]:
    """The intercept would set the scale, so it appears only on request or alone."""
    names = naming.choose(name for model in models for name in model.tidy.index)
    if naming.keep is None:
        names = [name for name in names if name not in (INTERCEPT, "const")] or names
    if not names:
        raise UnsupportedError("There is no coefficient to plot. Add a regressor, or drop fewer.")
    if len(names) > most:
        raise LimitError(
            f"This plot takes {most} coefficients, and there are {len(names):,}. Choose some with "
            "keep= or drop=."
        )
    return names


def _legend(ax: Any, handles: list[Any], labels: list[str]) -> None:
    longest = max(map(len, labels))
    columns = max(1, min(len(labels), 54 // (longest + 7)))
    ax.legend(
        handles,
        [short(label, 60) for label in labels],
        loc="lower left",
        bbox_to_anchor=(0, 1.12 if ax.get_title() else 1),
        ncols=min(columns, 2) if ax.get_title() else columns,
        frameon=False,
        fontsize="small",
    )


def _flag(ax: Any, models: Sequence[Estimates], names: list[str], naming: Naming) -> str:
    """Mark the plot itself if a fit failed, and say what it could not show."""
    several = len(models) > 1
    failed = [model.label for model in models if not model.converged]
    warning = NOT_CONVERGED + (f": {', '.join(failed)}" if several else "")
    if failed:
        place = {"ha": "right", "va": "top", "transform": ax.transAxes}
        ax.text(0.99, 0.99, short(warning, 40), color="firebrick", fontsize="small", **place)
    lacking = [
        naming.label(name) + (f" in {model.label}" if several else "")
        for model in models
        for name in names
        if name in model.tidy.index and np.isnan(model.tidy.estimate[name])
    ]
    remarks = [warning] * bool(failed) + [f"No estimate for {', '.join(lacking)}"] * bool(lacking)
    return "".join(f" {remark}." for remark in remarks)


def _level(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"
