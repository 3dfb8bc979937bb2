"""What a side-by-side table needs to know of one result."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from multipanel.data.design import INTERCEPT
from multipanel.estimators.quantile.records import QuantileDetails
from multipanel.formula import Grouping
from multipanel.inference.outcomes import TestResult
from multipanel.results.naming import Naming
from multipanel.results.plots.coefficients import Estimates
from multipanel.results.plots.kinds import estimates_of
from multipanel.results.results import Results

COVARIANCES = {
    "nonrobust": "Classical",
    "cluster": "Clustered",
    "newey_west": "Newey-West",
    "driscoll_kraay": "Driscoll-Kraay",
    "paper": "As published",
}
# Facts of a summary without which a column cannot be judged: as rows, and the long ones as notes.
SHOWN_FACTS = ("Instruments", "Overdispersion")
NOTED_FACTS = {"Posterior": "The figures are posterior {}.", "Selection": "Selection follows {}."}
WAYS = re.compile(r"(?:clustered by|over) (.+? \([\d,]+\)(?: and .+? \([\d,]+\))*)")


class Level(NamedTuple):
    """A grouping's intercepts, or its slopes of one variable."""

    grouping: Grouping | str
    slope: str = INTERCEPT

    def label(self, naming: Naming) -> str:
        name = self.grouping if isinstance(self.grouping, str) else self.grouping.name
        if self.slope == INTERCEPT:
            return naming.label(name)
        return f"Slope of {naming.label(self.slope)} by {naming.label(name)}"


RESIDUAL = Level("Residual")


@dataclass(frozen=True, eq=False)
class Entry:
    """``estimates`` takes alpha. ``fixed`` is None where the effects cannot be known.

    ``design`` holds the names that belong under a title such as "Weights", ``numbers`` the
    statistics of the fit by their titles, and ``covariance`` a word and then a full description.
    """

    label: str
    outcome: str
    estimates: Callable[[float], Estimates]
    method: str
    covariance: tuple[str, str]
    numbers: Mapping[str, Mapping[str, float]]
    clusters: tuple[str, ...] = ()
    fixed: tuple[Level, ...] | None = None
    random: tuple[Level, ...] | None = None
    variances: Mapping[Level, float] = field(default_factory=dict)
    design: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    tests: Mapping[str, tuple[TestResult, ...]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


def entry_of(label: str, result: Results, stats: Collection[str]) -> Entry:
    """Tests are run only if ``stats`` asks for them."""
    recipe = result._fit.recipe
    levels = {
        wanted: tuple(
            Level(term.effect.grouping, name)
            for term in recipe.effects
            if term.effect.kind == wanted
            for name in term.design.names
        )
        for wanted in ("fixed", "random")
    }
    tests: dict[str, tuple[TestResult, ...]] = {}
    if "fvalue" in stats:
        tests["fvalue"] = (result._overall_test(),)
    if "tests" in stats:
        tests["tests"] = result._specification_tests()
    word, clusters = _covariance(result)
    described = result._covariance.description
    # The stars then do not follow from the errors in parentheses.
    if result._covariance.reference is not None:
        described += f"; {result._covariance.distribution}"
    return Entry(
        label=label,
        outcome=result.model.endog_names,
        estimates=lambda alpha: estimates_of(label, result, alpha),
        method=result.method,
        covariance=(word, described),
        numbers=_numbers(result),
        clusters=clusters,
        fixed=levels["fixed"],
        random=levels["random"],
        variances=_variances(result, levels["random"]),
        design=_design(result),
        tests=tests,
        notes=(*_noted_facts(result), *result.notes),
    )


def _covariance(result: Results) -> tuple[str, tuple[str, ...]]:
    """A word for it, and its clusters.

    They come from the description, because an estimator may cluster without being asked to.
    """
    kind, description = result.cov_type, result._covariance.description
    ways = WAYS.search(description)
    clusters = tuple(re.split(r" \([\d,]+\)(?: and )?", ways[1])[:-1]) if ways else ()
    if "spread over" in description:
        return "Spread of slopes", ()
    if clusters and kind.startswith(("HC", "nonrobust")):
        kind = "cluster"
    if kind == "nonrobust" and isinstance(result.details, QuantileDetails):
        return "Kernel", ()
    return COVARIANCES.get(kind, kind[:1].upper() + kind[1:]), clusters


def _noted_facts(result: Results) -> list[str]:
    facts = result._fit.estimate.facts
    return [NOTED_FACTS[name].format(text) for name, text in facts if name in NOTED_FACTS]


def _numbers(result: Results) -> dict[str, dict[str, float]]:
    likelihood = result._fit.likelihood()
    numbers = {
        "nobs": {"Observations": float(result.nobs)},
        "rsquared": {"R-squared": result.rsquared},
        "rsquared_adj": {"Adjusted R-squared": result.rsquared_adj},
        "rsquared_within": {"Within R-squared": result.rsquared_within},
        "prsquared": {"Pseudo-R-squared": result.prsquared},
    }
    if likelihood.obstacle or math.isnan(likelihood.value):
        return numbers
    return numbers | likelihoods(result.llf, result.aic, result.bic, likelihood.is_restricted)


def likelihoods(
    llf: float, aic: float, bic: float, is_restricted: bool
) -> dict[str, dict[str, float]]:
    """Restricted ones get rows of their own, since they do not compare with the others."""
    manner = " (restricted)" * is_restricted
    return {
        "llf": {f"Log-likelihood{manner}": llf},
        "aic": {f"AIC{manner}": aic},
        "bic": {f"BIC{manner}": bic},
    }


def _variances(result: Results, random: tuple[Level, ...]) -> dict[Level, float]:
    if not random or result.model.spec.lag_instruments:
        return {}
    levels = {"residual": RESIDUAL}
    for level in random:
        name = getattr(level.grouping, "name", "")
        levels[name if level.slope == INTERCEPT else f"{name}|{level.slope}"] = level
    return {levels.get(n, Level(n)): value for n, value in result.variance_components.items()}


def _design(result: Results) -> dict[str, tuple[str, ...]]:
    """What sets the model apart and shows in no coefficient."""
    recipe, spec = result._fit.recipe, result.model.spec
    is_quantile = isinstance(result.details, QuantileDetails)
    instrumented = [term.name for block in spec.instrumented for term in block.endogenous]
    instrumented += [term.name for effect in spec.random for term in effect.correlated]
    facts = dict(result._fit.estimate.facts)
    facts["Instruments"] = facts.get("Instruments", "").partition(":")[0] * bool(
        spec.lag_instruments
    )
    return {
        "Family": (recipe.family.name,) if recipe.family else (),
        "Quantile": (f"{result.details.quantile:g}",) if is_quantile else (),
        "Endogenous": tuple(dict.fromkeys(instrumented)),
        "Lags as instruments": tuple(map(str, spec.lag_instruments)),
        **{name: (facts[name],) if facts.get(name) else () for name in SHOWN_FACTS},
        "Common factors": tuple(map(str, spec.common_factors)),
        "Smooth terms": tuple(map(str, spec.smooths)),
        "Offset": tuple(offset.variable.name for offset in spec.offsets),
        "Weights": (recipe.weights,) if recipe.weights else (),
        "Bias correction": tuple(
            filter(None, [getattr(result._fit.options, "bias_correction", "")])
        ),
    }
