"""The effects of lasting changes in the regressors, once lags and reverse flows have settled."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from multipanel.arrays import Floats, Mask
from multipanel.data.design import DesignColumn
from multipanel.errors import Note, OptionError, UnsupportedError, warn
from multipanel.estimators.quantile.records import QuantileEstimate
from multipanel.formula import Variable, syntax
from multipanel.formula.readings import columns_in, outcome_readings
from multipanel.formula.syntax import Call, Constant, Expression
from multipanel.results import curves
from multipanel.results.results import Results


@dataclass(frozen=True)
class Filtered:
    """A variable as a weighted sum of the lags of a ``base``, or of its reverse."""

    base: Expression
    weights: dict[int, float] = field(default_factory=lambda: {0: 1.0})
    is_reversed: bool = False

    @classmethod
    def of(cls, expression: Expression, stop: Expression | None, opens_diff: bool) -> Filtered:
        """Unwrap lags, leads and rev() as far as ``stop``. ``log(lag(x))`` is a lag of log(x)."""
        match expression:
            case _ if expression == stop:
                pass
            case Call("lag" | "lead" as function, (operand, Constant(int(order)))):
                inner = cls.of(operand, stop, opens_diff)
                return replace(inner, weights=inner._later(order if function == "lag" else -order))
            case Call("diff", (operand, Constant(int(order)))) if opens_diff:
                inner = cls.of(operand, stop, opens_diff)
                now, then = inner.weights, inner._later(order)
                return replace(
                    inner, weights={k: now.get(k, 0) - then.get(k, 0) for k in now | then}
                )
            case Call("rev", (operand,)):
                inner = cls.of(operand, stop, opens_diff)
                return replace(inner, is_reversed=not inner.is_reversed)
            case Call(function, (operand,)) if function.rpartition(".")[2] in syntax.ELEMENTWISE:
                inner = cls.of(operand, stop, opens_diff=False)
                return replace(inner, base=replace(expression, arguments=(inner.base,)))
        return cls(expression)

    def _later(self, order: int) -> dict[int, float]:
        return {lag + order: weight for lag, weight in self.weights.items()}


@dataclass(frozen=True, eq=False)
class Feedback:
    """The outcome's lag polynomial is ``own - terms @ params``, for a pair's sum and difference.

    ``terms`` goes by that sign, lag and coefficient.
    """

    own: Floats
    terms: Floats

    @property
    def is_reciprocal(self) -> bool:
        return not np.array_equal(*self.terms)

    def is_stable(self, params: Floats) -> bool:
        polynomials = self.own - self.terms @ params
        return all(p[0] > 0 and bool(np.all(np.abs(np.roots(p)) < 1)) for p in polynomials)


def long_run(result: Results, *, alpha: float = 0.05) -> pd.DataFrame:
    """Each regressor's long-run effect δ/(1 - β), with delta-method errors, laid out as ``tidy()``.

    δ sums the coefficients of the regressor's lags and leads, and β those of the outcome's. With
    the sum φ of those of ``rev(y)``, row ``x`` is the effect of the flow's own regressor,
    δ(1 - β)/((1 - β)² - φ²), and row ``rev(x)`` that of the reverse flow's, δφ/((1 - β)² - φ²).

    >>> import multipanel as mp
    >>> formula = "y ~ lag(y) + lag(x1, 0:1) + x2 + gmm(y, 2:3) + fe(i:j) + fe(i:t) + fe(j:t)"
    >>> result = mp.fit(formula, mp.datasets.simulate(), index=["i", "j", "t"])
    >>> mp.long_run(result).estimate.round(1).to_dict()
    {'x1': 1.0, 'x2': -0.5}
    """
    if not isinstance(result, Results):
        raise OptionError("mp.long_run takes a result of mp.fit.")
    if result._fit.recipe.family is not None:
        raise UnsupportedError(
            "mp.long_run is for linear models, since another family's lagged outcome is not on the "
            "scale of its index. Iterate predict() instead."
        )
    curves.refuse(result._fit, "mp.long_run", "Iterate predict() instead.")
    _check_offsets(result)
    params = result.params.to_numpy()
    known, feedback = ~np.isnan(params), _feedback(result)
    if feedback.terms[..., ~known].any():
        raise UnsupportedError(
            "A lag or the reverse of the outcome has no estimate, so the long run is unknown. "
            "See result.notes for the cause."
        )
    params = np.where(known, params, 0.0)
    if not feedback.is_stable(params):
        text = (
            "The estimates lie outside the stable region, so the outcome does not settle and these "
            "long-run effects mean nothing. With one lag, stability needs |β| + |φ| < 1."
        )
        warn([Note(text)])
    if feedback.terms.any() and isinstance(result._fit.estimate, QuantileEstimate):
        text = (
            "These long-run effects hold for an outcome that stays at that quantile in every "
            "period. Unless all quantiles have the same slopes, they are not the effects on a "
            "quantile of its long-run distribution."
        )
        warn([Note(text)])
    names, values, gradients = [], [], []
    for name, value, gradient, used in _effects(result, feedback, params):
        names.append(name)
        values.append(value if (used & known).any() else np.nan)
        gradients.append(gradient[known])
    if not names:
        raise UnsupportedError(
            "The model has no regressor besides the outcome's own lags, so nothing has a long-run "
            "effect. For the multiplier, use result.delta()."
        )
    return _table(result, names, np.array(values), np.array(gradients), alpha)


def _check_offsets(result: Results) -> None:
    """An offset's coefficient of 1 is in none of the sums."""
    spec = result.model.spec
    regressors = [piece.variable for _, column in _columns(result) for piece, _ in column.parts]
    for offset in spec.offsets:
        if outcome_readings(spec.outcome, offset.variable) or any(
            columns_in(variable.expression) == columns_in(offset.variable.expression)
            for variable in regressors
        ):
            raise UnsupportedError(
                f"mp.long_run adds up estimated coefficients, and would miss that of {offset}. "
                "Make it a regressor, or write out the effect for result.delta()."
            )


def _columns(result: Results) -> Iterator[tuple[int, DesignColumn]]:
    """The regressors, each with its place among the coefficients."""
    places = {name: at for at, name in enumerate(result.params.index)}
    for column in result._fit.recipe.design.columns:
        if column.parts and column.name in places:
            yield places[column.name], column


def _holds_outcome(result: Results, column: DesignColumn) -> bool:
    outcome = result.model.spec.outcome
    return any(outcome_readings(outcome, piece.variable) for piece, _ in column.parts)


def _feedback(result: Results) -> Feedback:
    spec = result.model.spec
    columns = {at: column for at, column in _columns(result) if _holds_outcome(result, column)}
    for slope in (slope for effect in spec.effects for slope in effect.slopes):
        if slope.name not in result.params and any(
            outcome_readings(spec.outcome, variable) for variable in slope.variables
        ):
            raise _not_linear(slope.name)
    # The outcome as written, or else what is under it, as in diff(y) ~ lag(y).
    for stop in (spec.outcome.expression, None):
        own = Filtered.of(spec.outcome.expression, stop, True)
        found = {
            at: Filtered.of(column.parts[0][0].variable.expression, stop, True)
            for at, column in columns.items()
        }
        misfits = [
            column.name
            for at, column in columns.items()
            if len(column.parts) > 1 or found[at].base != own.base or min(found[at].weights) < 0
        ]
        if not misfits and min(own.weights) == 0 and not own.is_reversed:
            break
    else:
        raise _not_linear(misfits[0] if misfits else spec.outcome.name)
    length = 1 + max(lag for one in (own, *found.values()) for lag in one.weights)
    feedback = Feedback(np.zeros(length), np.zeros((2, length, len(result.params))))
    feedback.own[list(own.weights)] = list(own.weights.values())
    for at, one in found.items():
        for lag, weight in one.weights.items():
            feedback.terms[:, lag, at] = weight, -weight if one.is_reversed else weight
    return feedback


def _not_linear(name: str) -> UnsupportedError:
    return UnsupportedError(
        f"mp.long_run needs the outcome to enter by plain lags, differences and rev(), each with "
        f"one coefficient, and {name} does not. Write out the effect for result.delta()."
    )


def _effects(
    result: Results, feedback: Feedback, params: Floats
) -> Iterator[tuple[str, float, Floats, Mask]]:
    """Each effect's name, value and gradient, and the coefficients of its regressor.

    The sum and the difference of a pair's flows each follow an ordinary dynamic model.
    """
    slopes = feedback.terms.sum(axis=1)
    for name, sums in _regressor_sums(result).items():
        with np.errstate(divide="ignore", invalid="ignore"):
            multipliers = 1 / (feedback.own.sum() - slopes @ params)
            values = sums @ params * multipliers
            gradients = (sums + values[:, None] * slopes) * multipliers[:, None]
        used = sums[0] != 0
        if feedback.is_reciprocal or sums.sum(axis=0).any():
            yield name, values.mean(), gradients.mean(axis=0), used
        if feedback.is_reciprocal or not np.array_equal(*sums):
            yield f"rev({name})", (values[0] - values[1]) / 2, np.subtract(*gradients) / 2, used


def _regressor_sums(result: Results) -> dict[str, Floats]:
    """For each regressor, the coefficients that add up to its effect on the sum and difference."""
    names: dict[object, str] = {}
    sums: dict[object, Floats] = {}
    time = result._fit.recipe.index.time
    for at, column in _columns(result):
        variables = [piece.variable for piece, _ in column.parts]
        is_calendar = all(columns_in(variable.expression) == {time} for variable in variables)
        if is_calendar or _holds_outcome(result, column):
            continue
        found = [Filtered.of(variable.expression, None, False) for variable in variables]
        suffixes = [piece.names[k].removeprefix(piece.variable.name) for piece, k in column.parts]
        flips = {one.is_reversed for one in found}
        # In x:rev(z), the two flows have no common regressor to move.
        is_mixed = len(flips) > 1
        key = frozenset(
            (one.base, suffix, is_mixed and one.is_reversed)
            for one, suffix in zip(found, suffixes, strict=True)
        )
        name = ":".join(_bare(v) + suffix for v, suffix in zip(variables, suffixes, strict=True))
        names[key] = min(names.get(key, column.name), column.name if is_mixed else name, key=len)
        sign = -1.0 if flips == {True} else 1.0
        sums.setdefault(key, np.zeros((2, len(result.params))))[:, at] = 1.0, sign
    return {names[key]: values for key, values in sums.items() if not _is_passing(key, sums)}


def _is_passing(key: object, known: dict[object, Floats]) -> bool:
    """A difference vanishes in the long run of a regressor whose level is in the model."""
    assert isinstance(key, frozenset)
    levels = frozenset((Filtered.of(base, None, True).base, *rest) for base, *rest in key)
    return levels != key and levels in known


def _bare(variable: Variable) -> str:
    """The name without the lags, leads and rev() around it."""
    expression, text = variable.expression, variable.name
    while isinstance(expression, Call) and expression.function in ("lag", "lead", "rev"):
        end = text.rindex(")" if expression.function == "rev" else ",")
        expression, text = expression.arguments[0], text[text.index("(") + 1 : end].strip()
    return Variable(expression, text).name


def _table(
    result: Results, names: list[str], values: Floats, gradients: Floats, alpha: float
) -> pd.DataFrame:
    covariance, is_known = result._covariance, np.isfinite(values)
    table = pd.DataFrame({"estimate": values}, pd.Index(names, dtype=object, name="term")).reindex(
        columns=["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
    )
    if is_known.any():
        values, gradients = values[is_known], gradients[is_known]
        errors, pivots = covariance.standard_errors(gradients), covariance.pivots(gradients)
        (below, above), statistics = pivots.margins(alpha), values / errors
        bounds = values - below * errors, values + above * errors
        table.iloc[is_known, 1:] = np.column_stack(
            [errors, statistics, pivots.pvalues(statistics), *bounds]
        )
    return table
