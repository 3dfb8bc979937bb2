"""A formula joined to its sample."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from multipanel.api.explanation import Explanation, explain
from multipanel.api.plan import LIKELIHOODS, Plan, make_plan, model_features
from multipanel.api.saving import save
from multipanel.api.selection import with_first_stage
from multipanel.data.build import Needs, SampleOptions, build_sample
from multipanel.data.mask import SINGLETON
from multipanel.data.sample import Recipe, Sample
from multipanel.data.selection import build_stages
from multipanel.data.workspace import Workspace
from multipanel.errors import Note, UnsupportedError, warn
from multipanel.estimators import registry
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.features import Feature
from multipanel.estimators.nonlinear.binomial import Probit
from multipanel.estimators.options import Options
from multipanel.estimators.quantile.records import QuantileEstimate
from multipanel.formula import ModelSpec
from multipanel.kernels.runtime import running
from multipanel.results.fit import Fit
from multipanel.results.result_set import ResultSet
from multipanel.results.results import Results, make_results


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A parsed formula and its sample, as ``mp.model`` returns them."""

    _recipe: Recipe
    _rows: Sample | None
    _options: SampleOptions
    _needs: Needs
    _features: frozenset[Feature]
    _lacks_rows: bool = False
    _fitted_names: tuple[str, ...] | None = None

    @property
    def spec(self) -> ModelSpec:
        return self._recipe.spec

    @property
    def endog_names(self) -> str:
        return self.spec.outcome.name

    @property
    def exog_names(self) -> list[str]:
        """The regressors; on a result's model, the names of all its ``params``."""
        names = self._fitted_names
        return self._recipe.design.names if names is None else list(names)

    @property
    def methods(self) -> list[str]:
        """The methods that take this model, the default first."""
        names = [estimator.name for estimator in registry.offered(self._features, self._recipe)]
        names = [name for name in names if name in LIKELIHOODS or not self.spec.zero_means]
        if Feature.QUANTILE in self._features and self._rows is not None:
            plan = make_plan(self.spec, self._recipe.index, self._options, None, {})
            default = plan.settled(self._rows, self._features).estimator.name
            names.sort(key=lambda name: name != default)
        return names

    def explain(self) -> Explanation:
        """The effects' levels and ranks, what they absorb, the rows dropped, and the estimator."""
        needs = self._needs
        if self.spec.lag_instruments:
            needs = make_plan(self.spec, self._recipe.index, self._options, None, {}).needs
        with running():
            return explain(self._suited_to(needs)._sample, self._features, self.methods[0])

    def fit(
        self,
        method: str | None = None,
        *,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        cluster: Any = None,
        small_sample: str | None = None,
        **options: Any,
    ) -> Results | ResultSet:
        """Estimate the model, by default with the first of ``methods``.

        A list in ``quantile=`` gives a ``ResultSet``.

        The further options are ``convention``, ``tol``, ``maxiter``, ``rng``, ``threads``,
        ``progress``, and the method's own, which ``mp.methods()`` lists.

        >>> import multipanel as mp
        >>> model = mp.model("y ~ x1 + fe(i:j) + re(j:t)", mp.datasets.simulate())
        >>> model.fit(cluster="i:j + j:t").method
        'swar'
        """
        options.update(
            cov_type=cov_type, cov_kwds=cov_kwds, cluster=cluster, small_sample=small_sample
        )
        plan = make_plan(self.spec, self._recipe.index, self._options, method, options)
        with running(plan.threads, plan.progress):
            if plan.spec == self.spec:
                results = self._suited_to(plan.needs)._run(plan)
            else:
                workspace = self._sample.workspace("This fit")
                results = build_model(plan.spec, workspace, self._options, plan.needs)._run(plan)
        labels = quantile_labels(self._options)
        return ResultSet(tuple(results), labels) if labels else results[0]

    def __repr__(self) -> str:
        return f"<Model: {self.spec}>"

    def __deepcopy__(self, memo: object) -> Model:
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_options": self._bare_options()}

    @property
    def _sample(self) -> Sample:
        if self._rows is None:
            raise UnsupportedError(
                "This model's rows were removed by save() or without_data(). Build it again."
            )
        return self._rows

    def _without_data(self) -> Model:
        return replace(self, _rows=None, _options=self._bare_options())

    def _save(self, result: Results | ResultSet, path: Any) -> None:
        save(result, path)

    def _bare_options(self) -> SampleOptions:
        """Without the caller's arrays and functions, which only serve to build the sample again."""
        weights = None if self._options.weights is None else "weights"
        trials = self._options.describe_trials()
        return replace(
            self._options, weights=weights, trials=trials, subset=None, part=None, context={}
        )

    def _suited_to(self, needs: Needs) -> Model:
        """This model, or the same on other rows if the fit needs more columns or its singletons."""
        sample = self._sample
        by_choice = self._options.singletons is None and bool(self.spec.fixed)
        differs = by_choice and needs.keeps_singletons != self._needs.keeps_singletons
        differs &= SINGLETON in sample.dropped or not needs.keeps_singletons
        differs |= self._lacks_rows
        differs |= needs.learns_from != self._needs.learns_from and bool(self._recipe.state)
        widest = sample if sample.selection is None else sample.selection.sample
        if not differs and all(map(widest.knows, needs.groupings)):
            return self
        return build_model(self.spec, sample.workspace("This fit"), self._options, needs)

    def _refit(self, method: str, options: Options, sample: Sample) -> Estimate:
        """The estimate on resampled rows, for a bootstrap or a jackknife."""
        return registry.choose(method, self._features).fit(sample, options)

    def _run(self, plan: Plan, notes: tuple[Note, ...] = ()) -> list[Results]:
        """One result, or one for each quantile."""
        plan = plan.settled(self._sample, self._features)
        estimate = plan.estimator.fit(self._sample, plan.options.with_clusters(plan.request.groups))
        estimates = [with_first_stage(self, plan, estimate)]
        if isinstance(estimate, QuantileEstimate):
            estimates = [replace(estimate, others=()), *estimate.others]
        # What a request has read from one sample must not serve the next part of by=.
        plan = replace(plan, request=replace(plan.request, resolved={}))
        results = [self._result(plan, own, notes) for own in estimates]
        warn(dict.fromkeys(note for result in results for note in result._notes))
        return results

    def _result(self, plan: Plan, estimate: Estimate, notes: tuple[Note, ...] = ()) -> Results:
        sample, estimator = self._sample, plan.estimator
        model, dropped = self, Counter(sample.dropped) + Counter(estimate.dropped)
        if estimate.rows and (own := estimate.rows.own_sample) and own is not sample:
            sample = own
            model = replace(self, _recipe=sample.recipe, _rows=sample, _lacks_rows=True)
        fit = Fit(
            model=replace(model, _fitted_names=estimate.names),
            method=estimator.name,
            title=estimate.title or estimator.title,
            estimate=estimate,
            recipe=sample.recipe,
            n_rows=sample.layout.n_rows,
            dropped=dict(dropped),
            sample_notes=notes + sample.notes,
            convention=plan.options.convention,
            threads=plan.threads,
            options=plan.options,
        )
        return make_results(fit, plan.request)


def quantile_labels(options: SampleOptions) -> tuple[str, ...]:
    """The heads of the columns, if ``quantile=`` is a list."""
    asked = options.quantile
    return tuple(f"q = {tau:g}" for tau in asked) if isinstance(asked, tuple) else ()


def build_model(
    spec: ModelSpec, workspace: Workspace, options: SampleOptions, needs: Needs
) -> Model:
    features = model_features(spec, options)
    build = build_sample if options.select is None else partial(build_stages, binary=Probit())
    sample = build(spec, workspace, options, needs)
    return Model(sample.recipe, sample, options, needs, features)
