"""The one type of result."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from multipanel.arrays import Floats
from multipanel.data.design import INTERCEPT
from multipanel.errors import Note, check_choice, warn
from multipanel.estimators.nonlinear.records import IndexEstimate, IndexRows
from multipanel.estimators.quantile.records import QuantileEstimate
from multipanel.estimators.selection.records import SelectionDetails
from multipanel.estimators.slopes.records import MeanGroupDetails, UnitDetails, UnitRows
from multipanel.estimators.spatial.records import SpatialRows
from multipanel.inference import restrictions as linear
from multipanel.inference.covariance import Covariance
from multipanel.inference.outcomes import TestResult, TTestResult
from multipanel.kernels.runtime import running
from multipanel.results import (
    curves,
    families,
    fitted_effects,
    influences,
    instrumental,
    quantiles,
    selection,
    spatial,
    spatial_prediction,
    unit_effects,
    unit_means,
)
from multipanel.results.covariances import Covariances
from multipanel.results.delta import delta_test
from multipanel.results.dispatch import infer
from multipanel.results.effect_inference import infer_effects
from multipanel.results.fit import Fit, FittedModel
from multipanel.results.hausman import regression_test
from multipanel.results.margins import MarginalEffects, marginal_effects
from multipanel.results.naming import Naming, Patterns
from multipanel.results.plots.canvas import Canvas
from multipanel.results.plots.kinds import draw_result
from multipanel.results.plots.view import View
from multipanel.results.request import Request, read_request
from multipanel.results.summary import NOT_CONVERGED, summarize
from multipanel.results.tables import Summary


def make_results(fit: Fit, request: Request) -> Results:
    own = infer(fit, request)
    return Results(own.fit, own.request, own.covariance, own.df_resid, own.hausman, own.tests)


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """A fitted model. It is immutable, and its names are those of statsmodels.

    >>> import multipanel as mp
    >>> result = mp.fit("y ~ x1 + fe(i:j) + fe(t)", mp.datasets.simulate(), cluster="i:j")
    >>> list(result.params.index), result.cov_type
    (['x1'], 'cluster')
    """

    _fit: Fit
    _request: Request
    _covariance: Covariance
    df_resid: int
    _hausman: dict[bool, TestResult] = field(default_factory=dict)
    _first_tests: tuple[TestResult, ...] = ()

    @cached_property
    def _tests(self) -> tuple[TestResult, ...]:
        """Those of the estimator that depend on the covariance."""
        with running(self._fit.threads):
            later = instrumental.later_tests(self._fit, self._request, self._first_tests)
        return self._first_tests + later

    @property
    def model(self) -> FittedModel:
        return self._fit.model

    @property
    def method(self) -> str:
        return self._fit.method

    @property
    def details(self) -> Any:
        """A record of what only this estimator has."""
        return self._fit.estimate.details

    @property
    def converged(self) -> bool:
        return self._fit.estimate.converged

    @property
    def default_model_infos(self) -> dict[str, Any]:
        """The rows that statsmodels' ``summary_col`` adds below the coefficients."""
        return {} if self.converged else {"Warning": lambda _: NOT_CONVERGED}

    @property
    def dropped(self) -> Mapping[str, int]:
        """The number of rows that were left out, by reason."""
        return dict(self._fit.dropped)

    @property
    def notes(self) -> tuple[str, ...]:
        """Everything that was dropped, repaired or left unconverged, in words."""
        return tuple(note.text for note in self._notes)

    @property
    def _notes(self) -> tuple[Note, ...]:
        return self._fit.sample_notes + self._fit.estimate.notes + self._covariance.notes

    @property
    def params(self) -> pd.Series:
        """The estimates; NaN for a regressor that is absorbed or collinear."""
        return self._series(self._fit.estimate.params.copy())

    @property
    def bse(self) -> pd.Series:
        return self._series(self._errors())

    @property
    def tvalues(self) -> pd.Series:
        return self._series(self._fit.estimate.params / self._errors())

    @property
    def pvalues(self) -> pd.Series:
        statistics = self.tvalues.to_numpy()[~np.isnan(self._fit.estimate.params)]
        return self._series(self._spread(self._covariance.own_pivots.pvalues(statistics)))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The lower and upper bounds, in columns 0 and 1."""
        below, above = map(self._spread, self._covariance.own_pivots.margins(alpha))
        return pd.DataFrame({0: self.params - below * self.bse, 1: self.params + above * self.bse})

    def cov_params(self) -> pd.DataFrame:
        estimate = self._fit.estimate
        matrix, known = np.full((len(estimate.names),) * 2, np.nan), ~np.isnan(estimate.params)
        matrix[np.ix_(known, known)] = self._covariance.matrix
        return pd.DataFrame(matrix, list(estimate.names), list(estimate.names))

    @property
    def cov_type(self) -> str:
        return self._covariance.kind

    @property
    def df_resid_inference(self) -> float | pd.Series:
        """The degrees of freedom of t: infinite for the normal, and by coefficient under CR2."""
        if self.cov_type == "CR2":
            return self._series(self._spread(self._covariance.own_pivots.df))
        return math.inf if self._covariance.df is None else self._covariance.df

    @property
    def nobs(self) -> int:
        return self._fit.estimate.statistics.nobs

    @property
    def df_model(self) -> int:
        """The number of estimated coefficients, without the intercept and the effects."""
        return len(self._slopes())

    @property
    def ssr(self) -> float:
        """The weighted sum of the squares of ``resid``; NaN unless the model is linear."""
        return self._fit.estimate.statistics.ssr

    @property
    def scale(self) -> float:
        """The variance of the idiosyncratic error, or another family's dispersion."""
        if isinstance(self._fit.estimate, IndexEstimate):
            return self._fit.estimate.statistics.variance or 0.0
        return self._fit.estimate.variances.get("residual", self.ssr / (self.df_resid or math.nan))

    @property
    def rsquared(self) -> float:
        """The share of the outcome's variation that regressors and effects explain."""
        total = self._fit.estimate.statistics.tss
        return 1 - self.ssr / total if total > 0 else math.nan

    @property
    def rsquared_adj(self) -> float:
        df_total = self.nobs - self._fit.estimate.statistics.has_constant
        return 1 - (1 - self.rsquared) * df_total / (self.df_resid or math.nan)

    @property
    def rsquared_within(self) -> float:
        """The share of the variation within the effects that the regressors explain."""
        return self._fit.estimate.statistics.rsquared_within

    @property
    def deviance(self) -> float:
        """Twice the log-likelihood's gap to a perfect fit, unscaled; ``ssr`` if linear."""
        estimate = self._fit.estimate
        return estimate.deviance if isinstance(estimate, IndexEstimate) else self.ssr

    @property
    def prsquared(self) -> float:
        """The share of a constant's deviance or check loss that the model explains; else NaN."""
        estimate = self._fit.estimate
        return (
            estimate.prsquared
            if isinstance(estimate, IndexEstimate | QuantileEstimate)
            else math.nan
        )

    @property
    def llf(self) -> float:
        """The log-likelihood, restricted for REML and normal for least squares; NaN for FGLS."""
        likelihood = self._fit.likelihood()
        warn([Note(likelihood.obstacle)] if likelihood.obstacle else [])
        return likelihood.value

    @property
    def aic(self) -> float:
        return -2 * self.llf + 2 * self._fit.likelihood().n_params

    @property
    def bic(self) -> float:
        nobs = self._fit.estimate.likelihood_nobs or self.nobs
        return -2 * self.llf + math.log(nobs) * self._fit.likelihood().n_params

    @property
    def fvalue(self) -> float:
        """The F statistic that all slopes are zero, under the result's covariance."""
        return self._overall_test().fvalue

    @property
    def f_pvalue(self) -> float:
        return float(self._overall_test().pvalue)

    @property
    def variance_components(self) -> pd.Series:
        """The variances of ``"i"``, of a slope ``"i|x"`` and so on, and the ``"residual"`` one."""
        is_linear = not (
            self._fit.recipe.family or isinstance(self._fit.estimate, QuantileEstimate)
        )
        residual = {"residual": self.scale} if is_linear else {}
        return pd.Series({**self._fit.estimate.variances, **residual}, name="variance", dtype=float)

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of the random coefficients, labelled by grouping and coefficient."""
        blocks = self._fit.estimate.random
        pairs = [(block.grouping, name) for block in blocks for name in block.names]
        labels = pd.MultiIndex.from_tuples(pairs, names=["grouping", "coefficient"])
        matrix = block_diag(np.zeros((0, 0)), *(block.covariance for block in blocks))
        return pd.DataFrame(matrix, labels, labels.copy())

    @property
    def resid(self) -> pd.Series:
        """The outcome less ``fittedvalues``, for the fitted rows, in the caller's order."""
        return self._by_row(self._fit.fitted_rows("resid").residuals)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fit, with all fixed and predicted random effects, and any offset."""
        rows = self._fit.fitted_rows("fittedvalues")
        if isinstance(rows, IndexRows):
            return self._by_row(rows.fit.fitted())
        return self._by_row(
            rows.outcome - rows.residuals + (0 if rows.offset is None else rows.offset)
        )

    def t_test(self, restrictions: Any) -> TTestResult:
        """Test each linear restriction on its own, as in ``t_test("x1 - x2 = 1")``."""
        estimate = self._fit.estimate
        parsed = linear.read_restrictions(restrictions, estimate.names)
        return linear.t_test(parsed, estimate.params, estimate.names, self._covariance)

    def f_test(self, restrictions: Any) -> TestResult:
        """Test restrictions jointly: a string such as ``"x1 = x2, x3 = 0"``, R, or (R, q)."""
        return self.wald_test(restrictions, use_f=True)

    def wald_test(self, restrictions: Any, *, use_f: bool = False) -> TestResult:
        """(Rb - q)'(RVR')⁻¹(Rb - q) against the chi-squared, or in its F form."""
        return self._joint_test(
            linear.read_restrictions(restrictions, self._fit.estimate.names), use_f
        )

    def delta(self, expressions: str | Sequence[str]) -> TTestResult:
        """Estimate and test smooth functions g of the coefficients, with the variance ∇g'V∇g.

        >>> import multipanel as mp
        >>> result = mp.fit("y ~ x1 + x2 + fe(i:j) + fe(i:t) + fe(j:t)", mp.datasets.simulate())
        >>> round(result.delta("x1 / (1 - x2)").effect, 1)
        0.7
        """
        estimate = self._fit.estimate
        return delta_test(expressions, estimate.params, estimate.names, self._covariance)

    def hausman(self, robust: bool | None = None) -> TestResult:
        """Test the random effects against fixed ones. It is robust if the fit's covariance is.

        A mean-group fit is tested against the within fit, always by units or their clusters.
        """
        robust = self.cov_type != "nonrobust" if robust is None else bool(robust)
        if robust not in self._hausman and isinstance(rows := self._fit.estimate.rows, UnitRows):
            with running(self._fit.threads):
                test = unit_means.heterogeneity_test(self._fit, self._request, rows, robust)
            self._hausman[robust] = test
        if robust not in self._hausman and isinstance(own := self._fit.estimate.rows, SpatialRows):
            with running(self._fit.threads):
                self._hausman[robust] = spatial.spatial_hausman(self._fit, own, robust)
        if robust not in self._hausman:
            covariances = Covariances.of(self._fit, self._request, "hausman()")
            with running(self._fit.threads):
                self._hausman[robust] = regression_test(covariances, robust)
        return self._hausman[robust]

    def with_cov(
        self,
        cov_type: str | None = None,
        *,
        cov_kwds: Mapping[str, Any] | None = None,
        cluster: Any = None,
        small_sample: str | None = None,
    ) -> Results:
        """The same fit with another covariance. Only resampling estimates anything again.

        Given only ``small_sample``, the kind of covariance stays as it is.
        """
        old = self._request
        request = read_request(
            self.model.spec,
            cov_type,
            cov_kwds,
            cluster,
            small_sample or old.small_sample,
            old.convention,
            self._fit.options.covariance_keywords,
            self._fit.options.resamples_rows,
        )
        if small_sample and cov_type is None and cluster is None and cov_kwds is None:
            request = replace(old, style=request.style, small_sample=small_sample)
        with running(self._fit.threads):
            result = make_results(self._fit, request)
        warn(result._covariance.notes)
        return result

    def effects(
        self,
        grouping: str | None = None,
        *,
        constraint: str | None = None,
        contrast: Any = None,
        detail: bool = False,
    ) -> pd.Series | pd.DataFrame | TTestResult:
        """One grouping's fixed effects, or its predicted random effects (BLUPs), by level.

        Slopes give a frame. ``detail`` adds each level's rows and connected component.
        ``attrs["normalisation"]`` states the rule that makes fixed effects unique.
        ``constraint="sum"`` or ``"reference"`` picks that rule, and adds standard errors.
        ``contrast`` takes weights a by level, and gives the t test of a'π.
        """
        if isinstance(self._fit.estimate, QuantileEstimate):
            quantiles.check_effects(self._fit, grouping, constraint, contrast)
        tables = self._fit.effect_tables()
        if constraint is None and contrast is None:
            return fitted_effects.present(self._fit.recipe, tables, grouping, detail)
        if isinstance(rows := self._fit.estimate.rows, UnitRows):
            with running(self._fit.threads):
                asked = constraint, contrast, detail
                return unit_effects.infer_common(self._fit, self._request, rows, grouping, *asked)
        curves.refuse(self._fit, "An effect's error", "Write the term as C(...).")
        spatial.refuse_effect_errors(self._fit)
        influences.refuse_influence(self._fit, "An effect's error")
        instrumental.refuse_instruments(self._fit, "An effect's error")
        covariances = families.family_covariances(self._fit, self._request, "An effect's error")
        with running(self._fit.threads):
            return infer_effects(covariances, grouping, constraint, contrast, detail)

    def predict(self, data: Any = None, *, effects: bool = True, which: str = "mean") -> pd.Series:
        """One prediction for each row of ``data``; without data, for each fitted row.

        A new level of a fixed effect gives NaN and a warning; a new random effect is 0.
        With ``effects=False`` the prediction leaves out all effects. ``which="linear"`` gives
        another family's index in place of its mean.
        """
        check_choice("which", which, ("mean", "linear"))
        if isinstance(self.details, SelectionDetails) and self._fit.estimate.effects is not None:
            return selection.predict(self._fit, data, effects, which == "mean")
        if data is None and effects and (which == "mean" or self._fit.recipe.family is None):
            return self.fittedvalues
        if self._fit.recipe.smooth is not None:
            return curves.predict(self._fit, data, effects)
        if data is not None and spatial_prediction.has_reduced_form(self._fit):
            with running(self._fit.threads):
                return spatial_prediction.predict_reduced(self._fit, data, effects)
        spatial.refuse_partial_prediction(self._fit, data)
        return self._fit.predict(data, effects, which == "mean")

    def get_margeff(
        self, at: str = "overall", method: str = "dydx", *, dummy: bool = True
    ) -> MarginalEffects:
        """Each regressor's average partial effect on the mean, under the result's covariance.

        With ``dummy``, a column of 0 and 1 gets the change between them in place of a derivative.

        >>> import multipanel as mp
        >>> result = mp.fit("I(y > 0) ~ x1 + x2 + fe(i)", mp.datasets.simulate(), family="logit")
        >>> result.get_margeff().margeff.round(1).tolist()
        [0.2, -0.1]
        """
        remedy = "details.curve(data) has the gradient, and params the linear terms' effects."
        curves.refuse(self._fit, "get_margeff()", remedy)
        spatial.refuse_margins(self._fit)
        with running(self._fit.threads):
            return marginal_effects(self._fit, self._request, self._covariance, at, method, dummy)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The table of coefficients, the effects, the tests and every note."""
        tests = [self._overall_test(), *self._specification_tests()]
        summary = summarize(self, self._fit, self._covariance, tests, alpha)
        return curves.with_curve(summary, self.details, alpha)

    def plot(
        self,
        kind: str | None = None,
        grouping: str | None = None,
        *,
        keep: Patterns = None,
        drop: Patterns = None,
        order: Patterns = None,
        labels: Mapping[str, str] | None = None,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Any:
        """A matplotlib figure, by default of the ``"coefficients"``, or the ``"curve"`` of s().

        The other kinds are ``"residuals"``, ``"effects"``, ``"slopes"`` and ``"missing"``, of which
        the last three take a ``grouping``. ``keep``, ``drop``, ``order`` and ``labels`` are those
        of ``mp.table``. With ``ax``, the plot takes the place of those axes.
        """
        canvas, view = Canvas(ax), View(Naming.read(keep, drop, order, labels), alpha, grouping)
        return canvas.finish(draw_result(canvas, self, kind, view))

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row per coefficient."""
        bounds = self.conf_int(alpha)
        columns = {"estimate": self.params, "std_error": self.bse, "statistic": self.tvalues}
        columns |= {"p_value": self.pvalues, "conf_low": bounds[0], "conf_high": bounds[1]}
        if self.cov_type == "CR2":
            columns["df"] = self.df_resid_inference
        return pd.DataFrame(columns).rename_axis("term")

    def glance(self) -> pd.DataFrame:
        """The statistics of the fit, as one row."""
        names = "method cov_type nobs df_model df_resid rsquared rsquared_adj rsquared_within"
        names += " ssr scale fvalue f_pvalue llf aic bic converged"
        names += "" if self._fit.recipe.family is None else " deviance prsquared"
        names += " prsquared" * isinstance(self._fit.estimate, QuantileEstimate)
        lacking = ("llf", "aic", "bic") if self._fit.likelihood().obstacle else ()
        return pd.DataFrame(
            [{n: math.nan if n in lacking else getattr(self, n) for n in names.split()}]
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Store the result, without the rows, for ``mp.load`` in this or any later version."""
        self.model._save(self, path)

    def without_data(self) -> Results:
        """A copy with no array as long as the data. It still prints, tests and predicts."""
        fit = self._fit
        if fit.estimate.rows is None:
            return self
        tests = {robust: self.hausman(robust) for robust in (False, True)}
        return replace(
            self,
            _fit=fit.without_data(),
            _request=replace(self._request, groups=(), time=None, resolved={}),
            _hausman=tests,
            _first_tests=self._tests,
        )

    def __deepcopy__(self, memo: object) -> Results:
        return self

    def __repr__(self) -> str:
        return f"<Results: {self.model.spec}, by {self.method}, {self.nobs:,} observations>"

    def __str__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _series(self, values: Floats) -> pd.Series:
        return pd.Series(values, pd.Index(self._fit.estimate.names, dtype=object), copy=False)

    def _errors(self) -> Floats:
        return self._spread(self._covariance.standard_errors())

    def _spread(self, of_estimated: Floats) -> Floats:
        """With NaN for each regressor that has no estimate."""
        params = self._fit.estimate.params
        values = np.full(len(params), np.nan)
        values[~np.isnan(params)] = of_estimated
        return values

    def _by_row(self, values: Floats) -> pd.Series:
        observations = self._fit.rows("This").observations
        if observations is not None and observations.labels is not None:
            return pd.Series(values, observations.labels.copy(), copy=True)
        return self._fit.model._sample.layout.in_callers_order(
            values, None if observations is None else observations.rows
        )

    def _slopes(self) -> list[int]:
        estimate = self._fit.estimate
        has_intercept = estimate.statistics.has_constant and estimate.names[:1] == (INTERCEPT,)
        return [
            at
            for at in range(has_intercept, len(estimate.names))
            if not np.isnan(estimate.params[at])
        ]

    def _overall_test(self) -> TestResult:
        slopes, kind = self._slopes(), "linear " * bool(self.model.spec.smooths)
        null = f"all {kind}slopes are zero"
        if not slopes:
            return TestResult("F test", null, reason=f"the model has no {kind}slopes")
        matrix = np.eye(len(self._fit.estimate.names))[slopes]
        return self._joint_test(
            linear.Restrictions(matrix, np.zeros(len(slopes)), null), use_f=True
        )

    def _specification_tests(self) -> tuple[TestResult, ...]:
        has_hausman = self.model.spec.random or isinstance(self.details, MeanGroupDetails)
        return (*([self.hausman()] if has_hausman else []), *self._fit.estimate.tests, *self._tests)

    def _joint_test(self, restrictions: linear.Restrictions, use_f: bool) -> TestResult:
        estimate, covariance = self._fit.estimate, self._covariance
        details = self.details
        free = details.n_units - 1 if isinstance(details, UnitDetails) else self.df_resid
        df = (covariance.df or free) if use_f else None
        return linear.joint_test(restrictions, estimate.params, estimate.names, covariance, df)
