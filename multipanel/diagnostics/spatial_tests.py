"""Moran's I, and the Lagrange multiplier tests for spatial lags, errors and random effects."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from multipanel.arrays import Floats
from multipanel.data.links import island_note
from multipanel.data.sample import Sample
from multipanel.data.weights import read_spatial
from multipanel.diagnostics.null_model import NotApplicable, Study, with_notes
from multipanel.errors import Note, OptionError, check_choice
from multipanel.estimators.features import Feature, features_of, listed
from multipanel.estimators.problem import term_of
from multipanel.estimators.quantile.records import QuantileEstimate
from multipanel.estimators.regression import dynamic_notes
from multipanel.estimators.spatial import terms
from multipanel.estimators.spatial.information import expected_information
from multipanel.estimators.spatial.likelihood import maximise
from multipanel.estimators.spatial.methods import ACCEPTED
from multipanel.estimators.spatial.model import SpatialModel, check_random, read_model
from multipanel.estimators.spatial.operators import Operator
from multipanel.estimators.spatial.probes import row_probes
from multipanel.estimators.spatial.records import SpatialOptions
from multipanel.estimators.spatial.scores import Equations
from multipanel.estimators.spatial.terms import Parameter
from multipanel.formula import Effect, parse_groupings
from multipanel.inference.outcomes import TestResult, chi2_result
from multipanel.kernels.runtime import running
from multipanel.results.results import Results

LAG, ERROR = "no spatial lag", "no spatial errors"
# For each kind: its name, what it tests, and what it is robust to.
KINDS: dict[str, tuple[str, tuple[str, ...], tuple[str, ...]]] = {
    "joint": ("Joint spatial LM test", (LAG, ERROR), ()),
    "lag": ("LM test of a spatial lag", (LAG,), ()),
    "error": ("LM test of spatial errors", (ERROR,), ()),
    "robust_lag": ("Robust LM test of a spatial lag", (LAG,), (ERROR,)),
    "robust_error": ("Robust LM test of spatial errors", (ERROR,), (LAG,)),
    "effects": ("LM test of random effects", (), ()),
    "moran": ("Moran's I", (ERROR,), ()),
}


@dataclass(frozen=True, eq=False, repr=False)
class MoranResult(TestResult):
    """``statistic`` is ``moran_i`` less its ``expectation``, over the root of its ``variance``."""

    moran_i: float = math.nan
    expectation: float = math.nan
    variance: float = math.nan


def spatial(
    result: Results, spatial: Any = None, *, kind: str = "joint", effects: str | None = None
) -> TestResult:
    """Test a linear fit for a spatial lag or spatial errors that its formula lacks.

    The statistic is s'I⁻¹s at the fit by maximum likelihood, so it is conditional on the model's
    terms (Le Gallo and Pirotte, 2017, eq. 9.56 to 9.62). ``kind`` is ``"joint"``, ``"lag"``,
    ``"error"``, ``"robust_lag"``, ``"robust_error"`` or ``"moran"``. ``effects="i + i:j"`` adds
    random effects to the hypothesis, and ``kind="effects"`` tests those alone. ``spatial`` defaults
    to the fit's weights; with several, each is tested.

    >>> import multipanel as mp, pandas as pd
    >>> w = mp.Weights.nearest(pd.DataFrame({"x": range(20)}), 2, on="i")
    >>> result = mp.fit("y ~ x1 + fe(i:j)", mp.datasets.simulate(), index=["i", "j", "t"])
    >>> mp.diagnostics.spatial(result, spatial=w).df
    2
    """
    check_choice("kind", kind, KINDS)
    if (kind == "effects" and effects is None) or (kind == "moran" and effects is not None):
        raise OptionError("kind='effects' needs effects=, such as 'i + i:j'; 'moran' takes none.")
    name, tested, ignored = KINDS[kind]
    null = " and ".join([*tested, *([f"no random effects of {effects}"] if effects else [])])
    sample = Study(result).sample
    try:
        options = _options(result)
        operators = _operators(sample, spatial) if tested else []
        with running(result._fit.threads):
            is_outside = options.re_position == "outside"
            model = read_model(
                sample, options.stopping, is_outside, options.spatial_by, operators
            ).model
            if kind == "moran":
                test = _moran(model, operators, null)
            else:
                larger = _extended(model, sample, operators, tested + ignored, effects)
                statistic, df = _score_test(model, larger, options, ignored)
                test = chi2_result(name, null, statistic, df)
    except NotApplicable as reason:
        return TestResult(name, null, reason=str(reason))
    return with_notes(test, list(_notes(result, operators)))


def _options(result: Results) -> SpatialOptions:
    fit, spec = result._fit, result.model.spec
    if fit.recipe.family or fit.recipe.weights or result.model._sample.selection:
        raise NotApplicable("it is for linear models without weights or selection")
    if isinstance(fit.estimate, QuantileEstimate):
        raise NotApplicable("it is for linear models without quantile=")
    if other := features_of(spec) - ACCEPTED - {Feature.SPATIAL_LAG, Feature.SPATIAL_ERRORS}:
        raise NotApplicable(f"it is for linear models without {listed(other, ' or ')}")
    if fit.method in ("between", "first_difference", "fgls") or getattr(
        fit.options, "mundlak", False
    ):
        raise NotApplicable(f"it is for the model as written, which this {fit.method} fit changes")
    return fit.options if isinstance(fit.options, SpatialOptions) else SpatialOptions()


def _operators(sample: Sample, given: Any) -> list[Operator]:
    named = read_spatial(given) or sample.index.spatial
    index = replace(sample.index, spatial=named)
    workspace = replace(sample, recipe=replace(sample.recipe, index=index)).workspace("This test")
    rows = sample.layout.source_rows()
    operators = [terms.among([name], workspace, rows) for name, _ in named or [(None, None)]]
    if not all(operator.chain[0].scale.any() for operator in operators):
        raise NotApplicable("no row has a neighbour whose other index columns agree; check index=")
    return operators


def _extended(
    model: SpatialModel,
    sample: Sample,
    operators: list[Operator],
    parts: tuple[str, ...],
    effects: str | None,
) -> SpatialModel:
    """With the terms under test after the model's own. Those that it has already are left out."""

    def lacking(own: tuple[Parameter, ...], part: str) -> tuple[Parameter, ...]:
        present = [p.operator.chain[0].weights for p in own if len(p.operator.chain) == 1]
        new = [op for op in operators if not any(op.chain[0].weights._equals(w) for w in present)]
        if part in parts and not new:
            raise NotApplicable(
                f"the model has the {part.removeprefix('no ')} already; see its coefficient, and "
                "test the other term with kind='lag' or 'error'"
            )
        return tuple(Parameter(part, operator) for operator in new if part in parts)

    lags, errors = lacking(model.lags, LAG), lacking(model.errors, ERROR)
    added = {
        Effect("random", g): term_of(sample.factor(g))
        for g in (parse_groupings(effects) if effects else ())
    }
    if added.keys() & model.random.keys():
        raise NotApplicable("the model has those random effects already")
    outcome = model.values[:, -1:] + (0 if model.offset is None else model.offset[:, None])
    columns = [
        model.values[:, :-1],
        *(lag.operator.apply(outcome) for lag in lags),
        model.values[:, -1:],
    ]
    larger = replace(
        model,
        values=np.hstack(columns),
        lags=model.lags + lags,
        errors=model.errors + errors,
        random=model.random | added,
    )
    check_random(larger)
    return larger


def _score_test(
    model: SpatialModel, larger: SpatialModel, options: SpatialOptions, ignored: tuple[str, ...]
) -> tuple[float, int]:
    root = maximise(Equations(model, options.adjust), options)
    if not root.converged:
        raise NotApplicable("the fit by maximum likelihood did not converge")
    counts = [
        (len(getattr(model, n)), len(getattr(larger, n))) for n in ("lags", "errors", "random")
    ]
    is_old = np.concatenate([np.arange(count) < own for own, count in counts])
    point, is_free = np.zeros(len(is_old)), np.zeros(len(is_old), bool)
    point[is_old], is_free[is_old] = root.point, root.free
    profile = Equations(larger, options.adjust).at(point)
    parts = [own.name for own in larger.lags + larger.errors] + [""] * len(larger.random)
    is_ignored = ~is_old & np.isin(parts, ignored)
    information, scores = expected_information(profile)[0], profile.scores

    def statistic(chosen: Any) -> float:
        places = model.n_regressors + np.flatnonzero(chosen)
        nuisance = np.flatnonzero(np.concatenate([np.ones(model.n_regressors), is_free, [1]]))
        return _quadratic(information, nuisance, places, scores[0][chosen], scores[1][chosen])

    value = statistic(~is_old) - (statistic(is_ignored) if is_ignored.any() else 0.0)
    return value, int(np.count_nonzero(~is_old & ~is_ignored))


def _quadratic(
    information: Floats, nuisance: Any, places: Any, scores: Floats, noise: Floats
) -> float:
    scales = np.sqrt(information.diagonal().clip(min=1e-300))
    scaled = information / np.outer(scales, scales)
    cross = scaled[np.ix_(nuisance, places)]
    left = scaled[np.ix_(places, places)] - cross.T @ np.linalg.solve(
        scaled[np.ix_(nuisance, nuisance)], cross
    )
    if np.linalg.eigvalsh(left).min() < 1e-9:
        raise NotApplicable(
            "the data cannot tell the tested terms from each other or from the model's own"
        )
    left += np.diag(noise / scales[places] ** 2)
    return float(scores / scales[places] @ np.linalg.solve(left, scores / scales[places]))


def _moran(model: SpatialModel, operators: list[Operator], null: str) -> TestResult:
    """With its exact mean and variance under normal errors (Cliff and Ord, 1981)."""
    if model.lags or model.errors or model.random:
        raise NotApplicable("it is for least-squares residuals; use kind='error'")
    if len(operators) > 1:
        raise OptionError("Moran's I takes one set of weights. Pass it as spatial=.")
    operator, count = operators[0], model.n_regressors
    equations = Equations(replace(model, errors=(Parameter(null, operator),)), True)
    profile = equations.at(np.zeros(1))
    stage, df = profile.stage, equations.df - count
    residuals, basis = (
        stage.combined(profile.factors).residuals,
        stage.solution.residuals[:, :count] @ profile.root,
    )

    def off(columns: Floats) -> Floats:
        return stage.gls.fit(columns).residuals - basis @ (basis.T @ columns)

    def both_ways(columns: Floats) -> Floats:
        return (operator.apply(columns) + operator.apply(columns, True)) / 2

    trace = stage.error_traces[0]
    mean = (trace.value - np.vdot(basis, operator.apply(basis))) / df
    squares = sum(
        np.square(off(both_ways(off(p.columns)))).sum() for p in row_probes(model.geometry.ranks)
    )
    variance = 2 * (squares - df * mean**2) / (df * (df + 2)) + trace.variance / df**2
    if not variance > 1e-9 * squares / df**2:
        raise NotApplicable("beside these effects, the weights give it one value for any data")
    ratio = np.vdot(residuals, operator.apply(residuals)) / profile.ssr
    scale = model.n_rows / operator.apply(np.ones(residuals.shape)).sum()
    z = float((ratio - mean) / math.sqrt(variance))
    return MoranResult(
        KINDS["moran"][0],
        null,
        z,
        float(2 * special.ndtr(-abs(z))),
        "normal",
        notes=(f"I = {scale * ratio:.6g}, against an expectation of {scale * mean:.3g}.",),
        moran_i=float(scale * ratio),
        expectation=float(scale * mean),
        variance=float(scale**2 * variance),
    )


def _notes(result: Results, operators: list[Operator]) -> Iterator[Note]:
    for links in (operator.chain[0] for operator in operators):
        if count := int(np.count_nonzero(links.scale == 0)):
            yield island_note(count, links.on)
    if result.cov_type != "nonrobust":
        yield Note(
            "This test assumes independent errors of equal variance, unlike the fit's covariance."
        )
    yield from dynamic_notes(result.model._sample)
