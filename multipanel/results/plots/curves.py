"""The fitted curve of an s() term, with its bands."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from multipanel.errors import UnsupportedError
from multipanel.results.curves import SmoothDetails
from multipanel.results.plots.canvas import Canvas, short
from multipanel.results.plots.view import View
from multipanel.results.summary import NOT_CONVERGED

if TYPE_CHECKING:
    from multipanel.results.results import Results


def draw_curve(canvas: Canvas, result: Results, view: View) -> str:
    """One panel for each variable, along which the others stay at their medians."""
    details = result.details
    if not isinstance(details, SmoothDetails):
        raise UnsupportedError("kind='curve' needs a smooth term. Write s(x) in the formula.")
    has_band, names = result._fit.estimate.rows is not None, details.variables
    found, count = details.curve(alpha=view.alpha, bands=has_band), len(names)
    panels = canvas.panels(count, 3.8 if count == 1 else 3.0)
    for axis, rows in enumerate(np.split(np.arange(len(found)), count)):
        ax, x, own = panels[axis], found.iloc[rows, axis], found.iloc[rows, count:]
        if has_band:
            ax.fill_between(x, own.conf_low, own.conf_high, color="C0", alpha=0.18, linewidth=0)
        ax.plot(x, own.estimate, color="C0")
        ax.set_xlabel(short(view.naming.label(names[axis]), 40))
        ax.set_ylabel(short(view.naming.label(result.model.endog_names), 40))
        if not result.converged:
            ax.set_title(NOT_CONVERGED, color="firebrick", fontsize="small", loc="right")
    caption = "The fitted curve" + " along each variable, with the others at their medians" * (
        count > 1
    )
    if has_band:
        level = f"{100 * (1 - view.alpha):g}%"
        caption += f", with a pointwise {level} confidence band that ignores smoothing bias"
    if result.model.spec.fixed:
        caption += ". Its level is a normalisation"
    return f"{caption}."
