"""The kinds of plot, and the one that a result draws by default."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from multipanel.errors import OptionError, check_choice
from multipanel.estimators.quantile.records import QuantileDetails
from multipanel.results.naming import Naming
from multipanel.results.plots.canvas import Canvas
from multipanel.results.plots.cells import draw_missing
from multipanel.results.plots.coefficients import (
    Estimates,
    draw_coefficients,
    draw_quantiles,
    spans_quantiles,
)
from multipanel.results.plots.curves import draw_curve
from multipanel.results.plots.effects import draw_effects, draw_slopes
from multipanel.results.plots.residuals import draw_residuals
from multipanel.results.plots.view import View
from multipanel.results.summary import NOT_CONVERGED

if TYPE_CHECKING:
    from multipanel.results.results import Results


def _coefficients(canvas: Canvas, result: Results, view: View) -> str:
    return draw_coefficients(
        canvas, [estimates_of("", result, view.alpha)], view.naming, view.alpha
    )


# Each draws one result and returns its caption.
KINDS = {
    "coefficients": _coefficients,
    "curve": draw_curve,
    "residuals": draw_residuals,
    "effects": draw_effects,
    "slopes": draw_slopes,
    "missing": draw_missing,
}
BY_GROUPING = ("effects", "slopes", "missing")


def default_kind(result: Results) -> str:
    return "curve" if result.model.spec.smooths else "coefficients"


def draw_result(canvas: Canvas, result: Results, kind: str | None, view: View) -> str:
    check_choice("kind", kind, (None, *KINDS))
    kind = kind or default_kind(result)
    if view.grouping is not None and kind not in BY_GROUPING:
        raise OptionError(
            f"kind={kind!r} takes no grouping. Leave it out, or use {', '.join(BY_GROUPING)}."
        )
    caption = KINDS[kind](canvas, result, view)
    is_flagged = result.converged or NOT_CONVERGED in caption
    return caption if is_flagged else f"{caption} {NOT_CONVERGED}."


def draw_models(
    canvas: Canvas, models: Sequence[Estimates], kind: str | None, naming: Naming, alpha: float
) -> str:
    check_choice("kind", kind, (None, "coefficients", "quantiles"))
    by_quantile = spans_quantiles(models) if kind is None else kind == "quantiles"
    return (draw_quantiles if by_quantile else draw_coefficients)(canvas, models, naming, alpha)


def estimates_of(label: str, result: Results, alpha: float) -> Estimates:
    if not isinstance(result.details, QuantileDetails):
        return Estimates(label, result.tidy(alpha), result.converged)
    quantile = result.details.quantile
    series = label.removesuffix(f"q = {quantile:g}")
    series = f"{result.model.spec}, {result.method}" if series == label else series.strip()
    return Estimates(label, result.tidy(alpha), result.converged, quantile, series)
