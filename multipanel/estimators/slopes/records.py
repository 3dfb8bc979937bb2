"""What the mean-group fits keep for their covariances, their tests and the caller."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from multipanel.arrays import Floats
from multipanel.data.layout import Levels
from multipanel.data.sample import Sample
from multipanel.effects import Rank
from multipanel.estimators.estimate import Estimate, Likelihood, RowData, Statistics
from multipanel.estimators.problem import Problem, terms_of
from multipanel.estimators.regression import exact_fit
from multipanel.estimators.slopes.common_terms import EffectErrors
from multipanel.estimators.slopes.heterogeneity import Comparison
from multipanel.estimators.slopes.trimming import tail_index
from multipanel.estimators.slopes.unit_model import UnitModel
from multipanel.inference.scores import Scores

NO_LIKELIHOOD = "An average of the units' estimates maximises no likelihood."
# A standard error below this share of its estimate is rounding.
ROUNDING = 1e-13
POWERS = {"n^(1/2)": 1 / 2, "n^(1/3)": 1 / 3}


@dataclass(frozen=True, eq=False, kw_only=True)
class UnitRows(RowData):
    """The scores have one row for each unit. ``comparison`` may be the reason why there is none."""

    model: UnitModel
    comparison: Comparison | str
    effect_errors: EffectErrors | None = None

    @property
    def own_sample(self) -> Sample:
        return self.model.sample


@dataclass(frozen=True, eq=False)
class ByUnit:
    """A table whose labels are decoded only when someone asks for it."""

    levels: Levels | None
    values: Floats
    columns: Sequence[object]

    def labels(self) -> pd.Index:
        return pd.Index(["pooled"]) if self.levels is None else self.levels.labels()

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.values, self.labels(), list(self.columns), copy=True)


@dataclass(frozen=True, eq=False)
class UnitDetails:
    """``n_units`` counts the units that enter the estimates, and gives F tests their df."""

    n_units: int


@dataclass(frozen=True, eq=False)
class MeanGroupDetails(UnitDetails):
    """``trimmed_share`` is that of the units with less than full weight.

    ``trim_exponent`` is the trimmed mean group's, as given or estimated.
    """

    trimmed_share: float
    trim_exponent: float | None
    _params: ByUnit = field(repr=False)
    _shares: Floats = field(repr=False)
    _log_determinants: Floats = field(repr=False)

    @property
    def unit_params(self) -> pd.DataFrame:
        """Each unit's own estimates of the coefficients that are averaged, before any trimming."""
        return self._params.frame()

    @property
    def unit_weights(self) -> pd.Series:
        """The units' weights in the mean, which add up to 1."""
        return pd.Series(self._shares, self._params.labels(), name="weight", copy=True)

    @property
    def tail_index(self) -> float:
        """Of 1/det(X'X), from its √n largest values. Up to 2, the units' slopes lack a variance."""
        return tail_index(self._log_determinants, 1 / 2)[0]

    @property
    def tail_indices(self) -> pd.DataFrame:
        """That index and its standard error, by the number of values that it rests on."""
        rows = [tail_index(self._log_determinants, power) for power in POWERS.values()]
        return pd.DataFrame(rows, list(POWERS), ["estimate", "std_error"])


@dataclass(frozen=True, eq=False)
class InstrumentedDetails(UnitDetails):
    """``factors`` are those of the current regressors, by period, with mean squares of 1.

    A pooled fit has one row in ``lag_weights`` and ``first_stage``, and no estimates by unit.
    """

    factors: pd.DataFrame
    _params: ByUnit = field(repr=False)
    _errors: ByUnit | None = field(repr=False)
    _weights: ByUnit = field(repr=False)
    _first_stage: ByUnit = field(repr=False)

    @property
    def unit_params(self) -> pd.DataFrame | None:
        return None if self._errors is None else self._params.frame()

    @property
    def unit_bse(self) -> pd.DataFrame | None:
        """Robust to heteroskedasticity, with the weights of the lags taken as given."""
        return None if self._errors is None else self._errors.frame()

    @property
    def lag_weights(self) -> pd.DataFrame:
        """Each unit's weight on the first stage with each number of lags."""
        return self._weights.frame()

    @property
    def first_stage(self) -> pd.DataFrame:
        """Each unit's F statistic of all lags, for each instrumented regressor."""
        return self._first_stage.frame()


def describe_units(model: UnitModel) -> str:
    counts = model.units.counts
    lengths = " to ".join(f"{n:,}" for n in dict.fromkeys([counts.min(), counts.max()]))
    return f"{len(counts):,} of {model.effect.grouping.name}, with {lengths} rows each"


def root_of_moves(moves: Floats) -> Floats:
    """A root of their sum of outer products that has an inverse even where that has none."""
    matrix = moves.T @ moves
    scales = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(matrix / np.outer(scales, scales))
    root: Floats = scales[:, None] * vectors * np.sqrt(values.clip(min=1e-13))
    return root


def unit_scores(moves: Floats, root: Floats) -> Scores:
    return Scores(moves, np.ones(len(moves)), np.asarray(np.linalg.inv(root)))


def unit_estimate(
    model: UnitModel,
    params: dict[str, float],
    moves: Floats,
    residuals: Floats,
    counts: tuple[Rank, int],
    comparison: Comparison | str,
    effect_errors: EffectErrors | None = None,
) -> Estimate:
    """An estimate that cannot yet predict. ``moves`` has a column for each known parameter.

    ``counts`` are the rank of what the fe() terms fit, and the number of common slopes.
    """
    sample, root = model.sample, root_of_moves(moves)
    outcome, sizes = sample.values[:, -1], Problem.of(sample).magnitudes
    has_constant = sample.recipe.design.has_intercept or any(e.intercept for e in sample.spec.fixed)
    statistics = Statistics(
        nobs=sample.nobs,
        n_slopes=counts[1],
        effects_rank=counts[0],
        ssr=float(np.einsum("r,r->", residuals, residuals)),
        tss=float((sizes.centred if has_constant else sizes.raw)[-1]),
        has_constant=has_constant,
        rsquared_within=math.nan,
        log_weights=0.0,
    )
    rows = UnitRows(
        outcome,
        residuals,
        unit_scores(moves, root),
        list(range(len(root))),
        tuple(terms_of(sample).values()),
        sample.offset,
        model=model,
        comparison=comparison,
        effect_errors=effect_errors,
    )
    values = np.array(list(params.values()))
    variances = np.einsum("uk,uk->k", moves, moves)
    is_exact = (variances <= (ROUNDING * values[~np.isnan(values)]) ** 2).any()
    return Estimate(
        names=tuple(params),
        params=values,
        root=root,
        statistics=statistics,
        rows=rows,
        fitted_params=None,
        effects=None,
        notes=(exact_fit(),) if is_exact else (),
        likelihood=Likelihood(math.nan, len(root), obstacle=NO_LIKELIHOOD),
    )
