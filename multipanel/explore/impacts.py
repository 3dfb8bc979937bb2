"""Direct, indirect and total impacts of the regressors in a spatial model."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from multipanel.arrays import Floats
from multipanel.data.design import DesignColumn
from multipanel.errors import Note, OptionError, UnsupportedError, warn
from multipanel.estimators.spatial import terms
from multipanel.estimators.spatial.filters import Filter
from multipanel.estimators.spatial.operators import Geometry, Operator
from multipanel.formula import syntax
from multipanel.formula.readings import outcome_readings, readings
from multipanel.formula.spatial import peel
from multipanel.formula.syntax import Call
from multipanel.kernels.runtime import running
from multipanel.results.results import Results
from multipanel.results.spatial_prediction import coefficients_of, require_stable

KINDS = ("direct", "indirect", "total")
STEP = 1e-5


@dataclass(frozen=True, eq=False)
class Channel:
    """One coefficient through which a ``regressor`` acts, after the slag() ``calls`` around it."""

    regressor: object
    name: str
    place: int
    calls: list[Call]


def impacts(result: Results, *, alpha: float = 0.05) -> pd.DataFrame:
    """The mean effects of each regressor, from E = A⁻¹(bI + θW) (LeSage and Pace, 2009).

    ``direct`` is tr(E)/n, the effect on the row's own outcome, and ``total`` is 1'E1/n, that of a
    change in all rows. ``indirect`` is their difference. Each has a delta-method ``_std_error``
    under the result's covariance, a ``_p_value``, ``_conf_low`` and ``_conf_high``.

    >>> import multipanel as mp, pandas as pd
    >>> w = mp.Weights.nearest(pd.DataFrame({"x": range(20)}), 2, on="i")
    >>> formula = "y ~ x1 + slag(x1) + x2 + fe(i:j) + fe(i:t) + fe(j:t)"
    >>> result = mp.fit(formula, mp.datasets.simulate(), index=["i", "j", "t"], spatial=w)
    >>> mp.impacts(result).total.round().abs().to_dict()["x1"]
    1.0
    """
    if not isinstance(result, Results):
        raise OptionError("mp.impacts takes a result of mp.fit.")
    if result._fit.recipe.family is not None or result.model.spec.smooths:
        raise UnsupportedError("mp.impacts is for linear models. Take differences of predict().")
    channels = list(_channels(result))
    if not channels:
        raise UnsupportedError("The model has no regressor with a slope, so it has no impacts.")
    with running(result._fit.threads):
        multipliers, slopes, places, noise = _multipliers(result, channels)
    params = result.params.to_numpy()
    names = {channel.regressor: channel.name for channel in reversed(channels)}
    regressors = list(dict.fromkeys(channel.regressor for channel in channels))
    values, gradients = np.zeros((len(regressors), 3)), np.zeros((len(regressors), 3, len(params)))
    for channel, own, slope in zip(channels, multipliers, slopes, strict=True):
        at = regressors.index(channel.regressor)
        values[at] += params[channel.place] * own
        gradients[at, :, channel.place] = own
        gradients[at][:, places] += params[channel.place] * slope
    warn([*_shared_columns(result, channels), *_notes(result, noise)])
    table = _table(result, values, gradients[..., ~np.isnan(params)], alpha)
    return table.set_axis(pd.Index([names[own] for own in regressors], dtype=object, name="term"))


def _channels(result: Results) -> Iterator[Channel]:
    recipe, names = result._fit.recipe, list(result.params.index)
    for column in recipe.design.columns:
        variables = [piece.variable for piece, _ in column.parts]
        if (
            variables
            and column.name in names
            and not any(outcome_readings(recipe.spec.outcome, variable) for variable in variables)
        ):
            yield _channel(column, names.index(column.name))


def _channel(column: DesignColumn, place: int) -> Channel:
    peeled = [peel(piece.variable.expression) for piece, _ in column.parts]
    calls, inner = peeled[0]
    is_buried = any("slag" in syntax.functions_in(own) for _, own in peeled)
    if is_buried or (len(peeled) > 1 and any(own for own, _ in peeled)):
        raise UnsupportedError(
            f"{column.name} is not linear in its spatial lag, so its impacts differ by row. Put "
            "slag() outermost, as in slag(lag(x)) or slag(I(x * z)), or use predict()."
        )
    if len(peeled) > 1:
        return Channel(column.identity, column.name, place, [])
    ((variable, suffix),) = column.identity
    name = variable.name
    for call in calls:
        name = name[
            name.index("(") + 1 : name.rindex("," if len(call.arguments) > 1 else ")")
        ].strip()
    return Channel((inner, suffix), name + suffix, place, calls)


def _multipliers(
    result: Results, channels: list[Channel]
) -> tuple[Floats, Floats, list[int], float]:
    """By channel and kind; their derivatives by the lags; the lags' places; the probes' error."""
    fit, sample = result._fit, result.model._sample
    workspace, rows = sample.workspace("mp.impacts"), sample.layout.source_rows()

    def operator(calls: list[Call]) -> Operator:
        return terms.chain_of(calls, fit.recipe, workspace, rows)

    named = [
        (v.name, operator(peel(v.expression)[0])) for v in terms.outcome_lags(fit.recipe).values()
    ]
    lags, places = coefficients_of(fit, named, workspace, rows)
    rho, distinct, uses = fit.estimate.params[places], list(lags), []
    for channel in channels:
        own = operator(channel.calls)
        uses.append(_place_among(own, distinct) if channel.calls else -1)
    if not distinct:
        return (
            np.tile([1.0, 0.0, 1.0], (len(channels), 1)),
            np.zeros((len(channels), 3, 0)),
            [],
            0.0,
        )
    system, ones = Filter(distinct, Geometry.of(distinct, workspace, rows)), np.ones((len(rows), 1))
    starts = np.hstack([*(own.apply(ones) for own in distinct), ones])
    point = np.append(rho, np.zeros(len(distinct) - len(rho)))
    require_stable(system, point, "impacts")

    def at(values: Floats) -> Floats:
        traces = np.array([trace.value for trace in system.traces(values)]) / len(rows)
        direct, total = np.append(traces, 1 + values @ traces), system.solve(values, starts).mean(0)
        return np.column_stack([direct, total - direct, total])[uses]

    slopes = np.zeros((len(channels), 3, len(rho)))
    for k, step in enumerate(np.diag(STEP / system.radii)[: len(rho)]):
        slopes[..., k] = (at(point + step) - at(point - step)) / (2 * step[k])
    found = at(point)
    return found, slopes, places, max(t.variance for t in system.traces(point)) ** 0.5 / len(rows)


def _place_among(operator: Operator, known: list[Operator]) -> int:
    """Appends the operator unless an equal one is there."""
    for at, other in enumerate(known):
        pairs = zip(operator.chain, other.chain, strict=False)
        if (
            other.mask is None
            and len(other.chain) == len(operator.chain)
            and all(a.weights is b.weights and np.array_equal(a.scale, b.scale) for a, b in pairs)
        ):
            return at
    known.append(operator)
    return len(known) - 1


def _shared_columns(result: Results, channels: list[Channel]) -> Iterator[Note]:
    """Each row holds the others fixed, which x cannot do with I(x**2). Its lags can stay fixed."""
    columns = {column.name: column for column in result._fit.recipe.design.columns}
    seen: dict[tuple[str, int], tuple[list[object], str]] = {}
    for channel in channels:
        pieces = [piece for piece, _ in columns[result.params.index[channel.place]].parts]
        inner = [peel(piece.variable.expression)[1] for piece in pieces]
        for reading in (reading for own in inner for reading in readings(own)):
            if reading.across:
                continue
            term, name = seen.setdefault((reading.column, reading.lag), ([*inner], channel.name))
            if term != inner:
                yield Note(
                    f"{name} and {channel.name} both depend on {reading.column}, but each row of "
                    f"the impacts holds the other terms fixed. For the effect of {reading.column} "
                    "itself, take differences of predict()."
                )
                return


def _notes(result: Results, noise: float) -> Iterator[Note]:
    spec = result.model.spec
    if any(
        reading.is_shifted
        for product in spec.regressors
        for variable in product.variables
        for reading in outcome_readings(spec.outcome, variable)
    ):
        yield Note("The model has lags of the outcome, so these are the same period's impacts.")
    if any(
        function == "rev"
        for variable in spec.variables()
        for reading in outcome_readings(spec.outcome, variable)
        for function, _ in reading.across
    ):
        yield Note("These impacts hold the outcome of the reverse flow fixed.")
    if noise > 1e-3:
        yield Note(f"The direct impacts are simulated, to about {noise:.1g} of the coefficients.")
    if not result.converged:
        yield Note("The fit did not converge, so its impacts are not reliable.")


def _table(result: Results, values: Floats, gradients: Floats, alpha: float) -> pd.DataFrame:
    covariance, table = result._covariance, pd.DataFrame(values, columns=list(KINDS))
    for k, kind in enumerate(KINDS):
        found = np.full((len(values), 4), np.nan)
        live = np.isfinite(values[:, k]) & gradients[:, k].any(axis=1)
        if live.any():
            own, rows = values[live, k], gradients[live, k]
            errors, pivots = covariance.standard_errors(rows), covariance.pivots(rows)
            below, above = pivots.margins(alpha)
            bounds = own - below * errors, own + above * errors
            found[live] = np.column_stack([errors, pivots.pvalues(own / errors), *bounds])
        table[[f"{kind}_{n}" for n in ("std_error", "p_value", "conf_low", "conf_high")]] = found
    return table
