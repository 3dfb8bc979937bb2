"""Estimated effects by level, and the units' slopes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from multipanel.data.design import INTERCEPT
from multipanel.errors import LimitError, UnsupportedError
from multipanel.formula import Grouping
from multipanel.formula.spec import Pair
from multipanel.results import fitted_effects
from multipanel.results.naming import Naming
from multipanel.results.plots.canvas import GUIDE, Canvas, short
from multipanel.results.plots.coefficients import MOST_PANELS
from multipanel.results.plots.heat import Side, add_colour_bar, cell_sums, draw_heat, mark_levels
from multipanel.results.plots.view import View

if TYPE_CHECKING:
    from multipanel.results.results import Results

MOST_NAMED = 30
BINS = 40
# Slopes this many interquartile ranges beyond the quartiles would squeeze the rest into one bar.
FENCE = 5


def draw_effects(canvas: Canvas, result: Results, view: View) -> str:
    """One panel for each grouping that has intercepts."""
    recipe = result._fit.recipe
    chosen = [e for e in _chosen(result, view) if INTERCEPT in recipe.effects[e].design.names]
    if not chosen:
        raise UnsupportedError(
            "There is no effect with intercepts to plot. Add fe() or re() to the formula; for "
            "slopes by level, use kind='slopes'."
        )
    panels = canvas.panels(len(chosen), 2.8 if len(chosen) > 1 else 3.4)
    tables, remarks = result._fit.effect_tables(), list[str]()
    for ax, at in zip(panels, chosen, strict=True):
        effect, table = recipe.effects[at].effect, tables[at]
        values = _by_level(result, at)[INTERCEPT].dropna()
        name = view.naming.label(effect.grouping.name)
        ax.set_title(short(f"{effect.kind.title()} effects: {name}", 36), fontsize="medium")
        if values.index.nlevels > 1:
            remarks += _draw_pairs(ax, values, effect.grouping, view.naming, canvas.resolution)
        else:
            _draw_levels(ax, values, name, effect.grouping.columns == (recipe.index.time,))
        if effect.kind == "random":
            remarks.append("Random effects are predictions, shrunk towards zero.")
        elif not table.normalisation.startswith("none"):
            remarks.append(f"Normalisation: {table.normalisation}.")
        if table.components is not None and table.components.max() > 0:
            count = table.components.max() + 1
            remarks.append(f"Fixed effects compare only within each of {count:,} connected sets.")
        if not table.converged:
            remarks.append("The normalisation did not converge.")
    return " ".join(["Estimated effects.", *dict.fromkeys(remarks)])


def _chosen(result: Results, view: View) -> list[int]:
    recipe = result._fit.recipe
    if view.grouping is None:
        return list(range(len(recipe.effects)))
    return fitted_effects.find(recipe, view.grouping)


def _by_level(result: Results, at: int) -> pd.DataFrame:
    """One term's coefficients, with NaN for what a level does not identify."""
    term, table = result._fit.recipe.effects[at], result._fit.effect_tables()[at]
    values = fitted_effects.known_values(table)
    frame = pd.DataFrame(values, term.levels.labels(), term.design.names)
    return frame.where(np.isfinite(frame))


def _draw_levels(ax: Any, values: pd.Series, name: str, is_time: bool) -> None:
    if is_time or isinstance(values.index, pd.DatetimeIndex):
        is_scale = values.index.dtype.kind in "iufM"
        ax.plot(values.index if is_scale else range(len(values)), values, marker="o", ms=3)
        if not is_scale:
            mark_levels(ax.xaxis, values.index, 12)
        elif values.index.dtype.kind == "M":
            ax.tick_params(axis="x", labelrotation=90)
        else:
            ax.locator_params(axis="x", integer=True, nbins=6)
        ax.set(xlabel=short(name), ylabel="Effect")
    elif len(values) <= MOST_NAMED:
        ordered = values.sort_values(kind="stable")
        ax.plot(ordered, range(len(ordered)), "o", ms=4)
        mark_levels(ax.yaxis, ordered.index, MOST_NAMED)
        ax.grid(axis="y", color="0.92")
        ax.set(xlabel="Effect", ylabel=short(name))
    else:
        ax.hist(values, _bins(len(values)), histtype="stepfilled")
        ax.set(xlabel="Effect", ylabel=short(f"Levels of {name}"))


def _bins(count: int) -> int:
    return int(np.clip(2 * count**0.5, 5, BINS))


def _draw_pairs(
    ax: Any, values: pd.Series, grouping: Grouping, naming: Naming, resolution: int
) -> Iterator[str]:
    """The grouping's last column runs across, and the others down."""
    first, last = values.index.droplevel(-1), values.index.get_level_values(-1)
    titles, numbers = list(values.index.names), values.to_numpy()
    if len(grouping.factors) == 1 and isinstance(grouping.factors[0], Pair):
        first, last = first.append(last), last.append(first)
        titles, numbers = list(grouping.columns), np.tile(numbers, 2)
    rows = Side.of(naming.label(":".join(titles[:-1])), first)
    columns = Side.of(naming.label(titles[-1]), last)
    sums, counts = (cell_sums(rows, columns, own, resolution) for own in (numbers, None))
    cells = sums / np.where(counts > 0, counts, np.nan)
    centre = numbers.mean()
    reach = np.nanmax(np.abs(cells - centre)) or 1.0
    scale = {"cmap": "RdBu_r", "vmin": centre - reach, "vmax": centre + reach}
    add_colour_bar(draw_heat(ax, rows, columns, cells, resolution, **scale), [ax])
    yield "White is the mean, and grey a cell without an estimate."
    if max(rows.step(resolution), columns.step(resolution)) > 1:
        yield f"Beyond {resolution} levels on a side, a cell is the mean of neighbouring levels."


@dataclass(frozen=True, eq=False)
class _Slopes:
    name: str
    grouping: str
    values: pd.Series
    remark: str = ""


def draw_slopes(canvas: Canvas, result: Results, view: View) -> str:
    every = list(_unit_slopes(result, view))
    names = view.naming.choose(slopes.name for slopes in every)
    shown = [slopes for name in names for slopes in every if slopes.name == name]
    if not shown:
        raise UnsupportedError(
            "This fit has no slopes by level to plot. Add a term such as fe(1 + x | i) or "
            "re(1 + x | i)."
        )
    if len(shown) > MOST_PANELS:
        raise LimitError(f"This plot takes {MOST_PANELS} slopes. Choose some with keep= or drop=.")
    tidy, remarks = result.tidy(view.alpha).dropna(subset="estimate"), list[str]()
    panels = canvas.panels(len(shown), 2.6)
    for ax, slopes in zip(panels, shown, strict=True):
        values, name = slopes.values.dropna().to_numpy(), view.naming.label(slopes.name)
        low, high = np.quantile(values, [0.25, 0.75]) if len(values) else (0, 0)
        inside = np.abs(values - (low + high) / 2) <= (FENCE + 0.5) * ((high - low) or np.inf)
        ax.hist(values[inside], _bins(len(values)), histtype="stepfilled", color="C0", zorder=2)
        if slopes.name in tidy.index:
            mean = tidy.loc[slopes.name]
            ax.axvspan(mean.conf_low, mean.conf_high, color="C1", alpha=0.2, linewidth=0)
            ax.axvline(mean.estimate, **GUIDE | {"color": "C1", "linewidth": 1.5, "zorder": 3})
            level = f"{100 * (1 - view.alpha):g}%"
            remarks.append(f"The line is the model's coefficient, with its {level} interval.")
        levels = view.naming.label(slopes.grouping)
        ax.set(xlabel=short(f"Slope of {name}", 36), ylabel=short(f"Levels of {levels}"))
        ax.locator_params(axis="y", integer=True)
        remarks.append(slopes.remark)
        if outside := np.count_nonzero(~inside):
            remarks.append(f"Off the plot: {outside:,} of the {len(values):,} slopes of {name}.")
    return " ".join(["Slopes by level.", *filter(None, dict.fromkeys(remarks))])


def _unit_slopes(result: Results, view: View) -> Iterator[_Slopes]:
    noisy = "Each has its own sampling error, so their spread overstates the true one."
    chosen, own = _chosen(result, view), getattr(result.details, "unit_params", None)
    if own is not None:
        for name in own.columns.drop(INTERCEPT, errors="ignore"):
            yield _Slopes(name, ":".join(map(str, own.index.names)), own[name], noisy)
        return
    terms, means = result._fit.recipe.effects, result.params.dropna()
    are_deviations = result._fit.estimate.level_shares is not None
    for at in (at for at in chosen if terms[at].effect.slopes):
        effect, frame = terms[at].effect, _by_level(result, at)
        for name in frame.columns.drop(INTERCEPT, errors="ignore"):
            values, remark = frame[name], noisy
            sharing = sum(name in t.design.names and t.effect.kind == "fixed" for t in terms)
            if effect.kind == "random":
                values = values + means.get(name, 0.0)
                remark = "Random slopes are predictions, shrunk towards their mean."
            elif are_deviations and name in means:
                values = values + means[name]
            elif sharing > 1:
                values = values - values.mean() + means.get(name, 0.0)
                centre = "the model's coefficient" if name in means else "zero"
                remark += f" Slopes that several terms share are centred on {centre}."
            yield _Slopes(name, effect.grouping.name, values, remark)
