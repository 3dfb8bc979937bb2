"""An estimate joined to its model, and the parts of it that are computed on first use."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, Self, TypeVar

import numpy as np
import pandas as pd

from multipanel.arrays import Floats
from multipanel.data.sample import Recipe, Sample
from multipanel.errors import Note, UnsupportedError, warn
from multipanel.estimators.estimate import NO_ROWS, Estimate, Likelihood, RowData, without_rows
from multipanel.estimators.nonlinear.families import Family
from multipanel.estimators.nonlinear.records import IndexEstimate, IndexRows
from multipanel.estimators.options import Options
from multipanel.estimators.slopes.records import UnitRows
from multipanel.formula import ModelSpec
from multipanel.kernels.runtime import running
from multipanel.results import choices, fitted_effects, prediction, unit_tables

Value = TypeVar("Value")


class FittedModel(Protocol):
    """What a result needs of its model."""

    @property
    def spec(self) -> ModelSpec: ...
    @property
    def endog_names(self) -> str: ...
    @property
    def exog_names(self) -> list[str]: ...
    @property
    def _sample(self) -> Sample: ...
    def _without_data(self) -> Self: ...
    def _save(self, result: Any, path: Any) -> None: ...
    def _refit(self, method: str, options: Options, sample: Sample) -> Estimate: ...


@dataclass(frozen=True, eq=False)
class Fit:
    """What all results of one estimation share, whatever their covariance."""

    model: FittedModel
    method: str
    title: str
    estimate: Estimate
    recipe: Recipe
    n_rows: int
    dropped: Mapping[str, int]
    sample_notes: tuple[Note, ...]
    convention: str | None
    threads: int | None
    options: Options
    lazy: dict[str, Any] = field(default_factory=dict)

    def rows(self, user: str) -> RowData:
        if self.estimate.rows is None:
            raise UnsupportedError(f"{user} {NO_ROWS}")
        return self.estimate.rows

    def require_levels(self, user: str) -> None:
        if self.estimate.obstacle:
            raise UnsupportedError(f"{user} is not available: {self.estimate.obstacle}")

    def _refuse_factors(self, user: str) -> None:
        if terms := self.recipe.spec.common_factors:
            raise UnsupportedError(
                f"{user} is not available beside {terms[0]}, whose loadings are absorbed with the "
                "effects. Use fittedvalues for the fitted rows, and details for the loadings."
            )

    def fitted_rows(self, user: str) -> RowData:
        self.require_levels(user)
        return self.rows(user)

    def once(self, name: str, compute: Callable[[], Value]) -> Value:
        if name not in self.lazy:
            with running(self.threads):
                self.lazy[name] = compute()
        value: Value = self.lazy[name]
        return value

    def likelihood(self) -> Likelihood:
        """The estimator's own, or else the normal one of least squares."""
        return self.estimate.likelihood or self.estimate.statistics.normal_likelihood()

    def effect_tables(self) -> tuple[fitted_effects.LevelTable, ...]:
        self.require_levels("effects()")
        self._refuse_factors("effects()")
        estimates = self.estimate.effects
        if estimates is None:
            raise UnsupportedError(
                f"Method {self.method} does not estimate effects. {self._remedy()}"
            )
        if isinstance(rows := self.estimate.rows, UnitRows):
            return self.once("effects", lambda: unit_tables.tabulate(rows.model, estimates))
        shares = self.estimate.level_shares
        return self.once(
            "effects", lambda: fitted_effects.tabulate(self.model._sample, estimates, shares)
        )

    def _remedy(self) -> str:
        """For a fit without effects. It names no method that would be biased for this model."""
        spec = self.recipe.spec
        if spec.lag_instruments:
            return "For the effect of a change in a regressor, use params or mp.long_run."
        if any(effect.correlated for effect in spec.random):
            return "Use method='hausman_taylor'."
        return "Use method='2sls'." if spec.instrumented else "Use method='within'."

    def null_vectors(self) -> tuple[Floats | None, ...]:
        if isinstance(rows := self.estimate.rows, UnitRows):
            return self.once("null", lambda: unit_tables.null_vectors(rows.model))
        return self.once("null", lambda: fitted_effects.null_vectors(self.model._sample))

    def predict(self, data: Any, with_effects: bool, as_mean: bool = True) -> pd.Series:
        family = self.recipe.family
        if with_effects or as_mean:
            self.require_levels("predict()")
        if self.recipe.choices is not None and (as_mean or (with_effects and data is not None)):
            logs = self._predict_choices(data, with_effects)
            return np.exp(logs) if as_mean else logs
        if family is None or not as_mean:
            return self._predict_index(data, with_effects)
        assert isinstance(family, Family)
        index = self._predict_index(data, with_effects)
        with np.errstate(all="ignore"):
            # A finite stand-in for the limits, at which some links cannot be evaluated.
            mean = family.mean(index.to_numpy().clip(-1e100, 1e100))
        if data is not None:
            return pd.Series(mean * prediction.trials(self.recipe, data), index.index)
        sample = self.model._sample
        trials = (
            1.0
            if sample.trials is None
            else sample.layout.in_callers_order(sample.trials).to_numpy()
        )
        return pd.Series(mean * trials, index.index)

    def _predict_choices(self, data: Any, with_effects: bool) -> pd.Series:
        if with_effects:
            assert isinstance(self.estimate, IndexEstimate)
            return choices.predict_logs(self.recipe, self.estimate, self.null_vectors(), data)
        utility = self._predict_index(data, False)
        occasions = choices.occasions_of(self.recipe, self.model._sample if data is None else data)
        return pd.Series(choices.log_probabilities(utility.to_numpy(), occasions), utility.index)

    def _predict_index(self, data: Any, with_effects: bool) -> pd.Series:
        estimate, limits = self.estimate, None
        if isinstance(estimate, IndexEstimate) and with_effects:
            if data is None:
                rows = self.rows("predict() without data")
                assert isinstance(rows, IndexRows)
                return self.model._sample.layout.in_callers_order(rows.fit.index)
            limits = estimate.limits
        self._refuse_factors("predict()")
        if estimate.fitted_params is None:
            raise UnsupportedError(
                f"This {self.method} fit does not estimate the outcome's level, so it "
                f"cannot predict. {self._remedy()}"
            )
        params = (
            estimate.fitted_params
            if with_effects or self.recipe.family
            else np.nan_to_num(estimate.params[: len(estimate.fitted_params)])
        )
        warn(estimate.prediction_notes)
        # An estimator may have put an intercept before the recipe's columns.
        added, params = np.split(params, [len(params) - len(self.recipe.design.columns)])
        if data is None:
            self.rows("predict() without data")
            sample = self.model._sample
            values = added.sum() + sample.values[:, :-1] @ params
            return sample.layout.in_callers_order(
                values if sample.offset is None else values + sample.offset
            )
        prediction.warn_of_dropped(estimate.names, estimate.params)
        effects = estimate.effects if with_effects else None
        null = () if effects is None else self.null_vectors()
        with running(self.threads):
            return added.sum() + prediction.predict(
                self.recipe, data, params, effects, null, limits, shares=estimate.level_shares
            )

    def without_data(self) -> Fit:
        if self.estimate.effects is not None:
            self.effect_tables()
            self.null_vectors()
        estimate = replace(self.estimate, rows=None, details=without_rows(self.estimate.details))
        return replace(
            self, model=self.model._without_data(), estimate=estimate, lazy=dict(self.lazy)
        )
