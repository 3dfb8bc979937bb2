"""Average partial effects, their bias, and each row's influence on them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from multipanel.arrays import Floats
from multipanel.effects import Stopping
from multipanel.estimators.nonlinear.binary_bias import own_leverage
from multipanel.estimators.nonlinear.binomial import Binomial
from multipanel.estimators.nonlinear.fitting import IndexFit
from multipanel.inference.scores import Scores


@dataclass(frozen=True, eq=False)
class AverageEffects:
    """Of some regressors. ``root`` and ``scores`` are as an estimate's.

    A row moves them by its score times its ``loadings``.
    """

    values: Floats
    root: Floats
    scores: Scores
    converged: bool
    loadings: Floats


@dataclass(frozen=True, eq=False)
class _RowEffects:
    """A regressor's effect Δ on each row, and Δ' and Δ'' in the index.

    ``direct`` is the weighted sum of Δ's derivatives in the coefficients, at a fixed index.
    """

    values: Floats
    slopes: Floats
    bends: Floats
    direct: Floats


def is_dummy(column: Floats) -> bool:
    def is_binary(values: Floats) -> bool:
        return bool(((values == 0) | (values == 1)).all())

    return is_binary(column[:1000]) and is_binary(column) and bool(column.min() < column.max())


def left_out(fit: IndexFit, emptied: dict[int, float], columns: dict[int, bool]) -> Floats:
    """For each step between categories, the weight of the rows in wholly separated ones.

    Those rows would leave their limit in another category, so their effect is not 0.
    """
    return np.array(
        [
            sum(emptied.get(k, 0.0) for k in _category(fit, column)) if as_dummy else 0.0
            for column, as_dummy in columns.items()
        ]
    )


def average_values(fit: IndexFit, total_weight: Floats, columns: dict[int, bool]) -> Floats:
    """The mean effects of the ``columns``, which are steps from 0 to 1 where marked as dummies."""
    prior = _prior(fit)
    return (
        np.array([prior @ _row_effects(fit, *item).values for item in columns.items()])
        / total_weight
    )


def average_effects(
    fit: IndexFit, total_weight: Floats, columns: dict[int, bool], corrects_bias: bool
) -> AverageEffects:
    """With Ψ the fit of Δ'/w by the effects, a row's influence is (x̃'H⁻¹J + Ψ) v / n.

    J is the derivative of ΣΔ in the coefficients, with the effects profiled out. The bias is
    ½ Σ q (Δ'' - Ψ w r) / n (Fernández-Val and Weidner, 2016).
    """
    prior, x = _prior(fit), fit.columns[:, :-1]
    leverage = own_leverage(fit) if corrects_bias else np.zeros(len(prior))
    totals, gradients = np.empty(len(columns)), np.empty((len(fit.root), len(columns)))
    loadings = np.empty((len(prior), len(columns)))
    for at, item in enumerate(columns.items()):
        found = _row_effects(fit, *item)
        totals[at] = prior @ (found.values - leverage * found.bends / 2)
        gradients[:, at] = found.direct + (prior * found.slopes) @ x
        loadings[:, at] = prior * found.slopes / fit.weights
    converged = True
    if absorber := fit.absorber():
        solution = absorber.absorb(loadings, Stopping(1e-10))
        loadings, converged = loadings - solution.residuals, solution.converged
    else:
        loadings[:] = 0.0
    if corrects_bias:
        assert isinstance(fit.family, Binomial)
        totals += (leverage * fit.weights * fit.family.density_slopes(fit.index)[0]) @ loadings / 2
    loadings = (loadings + x @ (fit.root @ (fit.root.T @ gradients))) / total_weight
    upper = np.asarray(np.linalg.qr(loadings * np.sqrt(fit.weights[:, None]), mode="r"))
    scores = fit.scores(loadings, np.linalg.inv(upper).T)
    return AverageEffects(totals / total_weight, upper.T, scores, converged, loadings)


def index_slopes(fit: IndexFit, columns: dict[int, bool]) -> Floats:
    """The derivative in each row's index of its weighted effects."""
    slopes = [_prior(fit) * _row_effects(fit, *item).slopes for item in columns.items()]
    return np.column_stack(slopes)


def _prior(fit: IndexFit) -> Floats:
    return np.ones(len(fit.index)) if fit.problem.weights is None else fit.problem.weights


def _row_effects(fit: IndexFit, column: int, as_dummy: bool) -> _RowEffects:
    family, kept, params, prior = fit.family, fit.problem.kept, fit.coefficients.params, _prior(fit)
    at, direct = kept.index(column), np.zeros(len(kept))
    if not as_dummy:
        slope, bend = family.mean_slopes(fit.index)
        third = np.zeros(len(slope))
        if isinstance(family, Binomial):
            third = slope * family.density_slopes(fit.index)[1]
        direct[at] = prior @ slope
        return _RowEffects(params[at] * slope, params[at] * bend, params[at] * third, direct)
    siblings = [kept.index(k) for k in _category(fit, column) if k in kept]
    x = fit.problem.values[:, [kept[k] for k in siblings]]
    low = fit.index - x @ params[siblings]
    high = low + params[at]
    (slope_low, bend_low), (slope_high, bend_high) = map(family.mean_slopes, (low, high))
    direct[siblings] = (prior * (slope_low - slope_high)) @ x
    direct[at] += prior @ slope_high
    return _RowEffects(
        family.mean(high) - family.mean(low), slope_high - slope_low, bend_high - bend_low, direct
    )


def _category(fit: IndexFit, column: int) -> list[int]:
    """The dummies of the column's category, all of which are 0 at its reference level."""
    design = fit.sample.recipe.design.columns
    pieces = [piece for piece, _ in design[column].parts]
    if len(pieces) > 1 or pieces[0].levels is None:
        return [column]
    return [k for k, other in enumerate(design) if [piece for piece, _ in other.parts] == pieces]
