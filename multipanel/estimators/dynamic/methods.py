"""Difference GMM, system GMM and Anderson-Hsiao: one estimator, on three sets of moments."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from multipanel.data.build import Needs
from multipanel.data.design import INTERCEPT
from multipanel.data.panel import PanelIndex
from multipanel.data.sample import Sample
from multipanel.errors import Note
from multipanel.estimators.dynamic import roles
from multipanel.estimators.dynamic.clusters import count_informative, weighting_clusters
from multipanel.estimators.dynamic.lag_columns import REMEDY
from multipanel.estimators.dynamic.options import DynamicOptions
from multipanel.estimators.dynamic.records import DynamicRows, Steps, System
from multipanel.estimators.dynamic.steps import take_steps
from multipanel.estimators.dynamic.system import build_system
from multipanel.estimators.estimate import Estimate, Likelihood, Observations, Statistics
from multipanel.estimators.features import Feature
from multipanel.estimators.instruments.gmm_core import Weight
from multipanel.estimators.registry import register
from multipanel.estimators.regression import exact_fit, unlike_plm
from multipanel.formula import Grouping, ModelSpec
from multipanel.inference.scores import Scores

TRANSFORMS = {"fd": "first differences", "fod": "forward orthogonal deviations"}


def _prepare(spec: ModelSpec, index: PanelIndex) -> Needs:
    """A row that is alone in its period still serves the difference of the next."""
    time = Grouping((index.require_time(roles.USER),))
    return Needs((roles.unit_of(index), time), keeps_singletons=True)


_register = partial(
    register,
    needs={Feature.LAG_INSTRUMENTS},
    accepts={
        Feature.FIXED_EFFECTS,
        Feature.RANDOM_EFFECTS,
        Feature.INSTRUMENTS,
        Feature.OFFSET,
        Feature.SPATIAL_LAG,
    },
    options=DynamicOptions,
    prepare=_prepare,
    rewrite=roles.with_default_lags,
)


@_register("difference_gmm", "Difference GMM (Arellano-Bond)", priority=1)
def fit_difference_gmm(sample: Sample, options: DynamicOptions) -> Estimate:
    """Lagged levels instrument the equations in differences (Arellano and Bond, 1991)."""
    spec = roles.with_default_lags(sample.spec, sample.index)
    return _estimate(sample, spec, build_system(sample, spec, options, False), options)


@_register("system_gmm", "System GMM (Blundell-Bond)")
def fit_system_gmm(sample: Sample, options: DynamicOptions) -> Estimate:
    """Lagged differences also instrument the equations in levels (Blundell and Bond, 1998)."""
    spec = roles.with_default_lags(sample.spec, sample.index)
    return _estimate(sample, spec, build_system(sample, spec, options, True), options)


@_register("anderson_hsiao", "Anderson-Hsiao instrumental variables")
def fit_anderson_hsiao(sample: Sample, options: DynamicOptions) -> Estimate:
    """One lagged level for each regressor that needs one (Anderson and Hsiao, 1982)."""
    spec = roles.nearest_lags(sample.recipe, roles.with_default_lags(sample.spec, sample.index))
    options = replace(options, collapse=True)
    system = build_system(sample, spec, options, False)
    if options.convention != "plm":
        return _estimate(sample, spec, system, options)
    # In plm this is plain 2SLS, which takes the differenced errors for white noise.
    system = replace(system, white_noise=system.instruments.gram())
    return _estimate(sample, spec, system, replace(options, steps=1), is_white=True)


@dataclass(frozen=True, slots=True)
class _NoAlternative:
    null: str = "the random effects are uncorrelated with the regressors"

    def regression(self) -> str:
        return "GMM removes the effects, so it has no random-effects fit to test"


def _estimate(
    sample: Sample, spec: ModelSpec, system: System, options: DynamicOptions, is_white: bool = False
) -> Estimate:
    clusters = weighting_clusters(sample, system, options._clusters)
    error_size = 1.0 if is_white or options.transform == "fod" else 2.0
    steps = take_steps(system, clusters, options.steps, error_size)
    final, nobs = steps.final, system.nobs
    params = np.full(len(system.names), np.nan)
    params[system.kept] = final.params
    residuals = system.residuals(final.params)[:nobs]
    ssr, has_intercept = float(residuals @ residuals), system.names[0] == INTERCEPT
    statistics = Statistics(
        nobs, len(system.kept), system.changes_rank, ssr, math.nan, has_intercept, math.nan, 0.0
    )
    root = final.root * (1.0 if steps.count == 2 else math.sqrt(steps.variance or 1.0))
    own, lost = system.rows[:nobs], 0 if system.has_levels else len(sample.values) - nobs
    rows = DynamicRows(
        system.outcome,
        residuals,
        Scores(steps.moves, np.ones(len(steps.moves)), np.asarray(np.linalg.inv(root))),
        list(range(len(system.kept))),
        (),
        observations=Observations(own),
        alternative=_NoAlternative(),
        system=system,
        steps=steps,
    )
    reason = "no previous period" if options.transform == "fd" else "no later period"
    return Estimate(
        names=system.names,
        params=params,
        root=root,
        statistics=statistics,
        rows=rows,
        fitted_params=None,
        effects=None,
        variances={"residual": ssr / error_size / statistics.df_resid},
        dropped={reason: lost} if lost else {},
        converged=system.converged,
        notes=(
            *system.notes,
            *roles.role_notes(sample.recipe, spec, options.transform),
            *_notes(system, steps, options),
            *([exact_fit()] if system.magnitudes.is_exact_fit(ssr) else []),
        ),
        likelihood=Likelihood(math.nan, len(system.kept), obstacle="GMM has no likelihood."),
        facts=tuple(_facts(sample, system, steps, options)),
    )


def _notes(system: System, steps: Steps, options: DynamicOptions) -> Iterator[Note]:
    used, width = steps.first.weight.rank, system.instruments.width
    clusters = count_informative(steps.clusters.codes, system)
    if used >= clusters:
        yield Note(
            f"There are {'more' if used > clusters else 'as many'} instruments ({used:,}) "
            f"{'than' if used > clusters else 'as'} clusters of {steps.clusters.name} "
            f"({clusters:,}), so the estimates are biased and the Hansen test has no power. "
            + REMEDY
        )
    if used < width:
        yield Note(f"Only {used:,} of the {width:,} instruments are independent.", quiet=True)
    if system.terms and options.convention is not None:
        yield Note(
            f"These numbers differ from those of {options.convention}, which absorbs no effects. "
            "Write dummies with C() to repeat them."
        )
    if options.convention in ("stata", "pydynpd") and options.transform == "fod":
        text = "A system in orthogonal deviations does not repeat other packages' numbers."
        yield from [Note(text)] * system.has_levels
    yield from unlike_plm(options, options.transform == "fod", "it has no orthogonal deviations")


def _facts(
    sample: Sample, system: System, steps: Steps, options: DynamicOptions
) -> Iterator[tuple[str, str]]:
    yield from _sizes(sample, system, steps.first.weight.rank, options)
    yield "Steps", "one" if steps.count == 1 else f"two, weighted by {steps.clusters.name}"


def _sizes(
    sample: Sample, system: System, n_instruments: int, options: DynamicOptions
) -> Iterator[tuple[str, str]]:
    units = sample.factor(roles.unit_of(sample.index)).codes[system.rows]
    levels = f" and {len(system.rows) - system.nobs:,} in levels" * system.has_levels
    yield "Equations", f"{system.nobs:,} in {TRANSFORMS[options.transform]}{levels}"
    yield "Units", f"{count_informative(units, system):,}"
    yield "Instruments", f"{n_instruments:,}: {system.described}"


def outline(sample: Sample) -> dict[str, str]:
    """The equations that difference GMM would fit with its default options."""
    spec, options = roles.with_default_lags(sample.spec, sample.index), DynamicOptions()
    system = build_system(sample, spec, options, False)
    names, rank = system.kept_names, system.changes_rank.value
    return {
        "Regressors": ", ".join(system.names),
        "No estimate": ", ".join(name for name in system.names if name not in names),
        "Instrumented": ", ".join(names[at] for at in system.instrumented),
        **dict(_sizes(sample, system, Weight.inverse_of(system.white_noise).rank, options)),
        "Rank of fe()": f"{rank:,}, on the differences" if rank else "",
        "Residual df": f"{system.nobs - rank - len(names):,}",
    }
