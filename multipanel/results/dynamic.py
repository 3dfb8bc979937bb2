"""The covariance of a dynamic GMM fit, and the tests that depend on it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from multipanel.errors import Note, OptionError, UnsupportedError
from multipanel.estimators.dynamic import roles, specification
from multipanel.estimators.dynamic.clusters import count_informative, on_equations
from multipanel.estimators.dynamic.records import DynamicDetails, DynamicRows
from multipanel.estimators.dynamic.relevance import FirstStages
from multipanel.estimators.dynamic.system import LEVELS
from multipanel.estimators.instruments import titles
from multipanel.estimators.instruments.titles import WEAK
from multipanel.inference import sandwich
from multipanel.inference.covariance import Covariance
from multipanel.inference.outcomes import TestResult
from multipanel.inference.scores import Groups
from multipanel.results.counting import count_effects
from multipanel.results.fit import Fit
from multipanel.results.request import Request
from multipanel.results.setting import FEW_GROUPS, Setting

KINDS = ("cluster", "HC0", "HC1", "nonrobust")


@dataclass(frozen=True, eq=False)
class DynamicInference(Setting):
    rows: DynamicRows

    @classmethod
    def of(cls, fit: Fit, request: Request, user: str = "A covariance") -> DynamicInference:
        rows = fit.rows(user)
        assert isinstance(rows, DynamicRows)
        request = _checked(fit, request, rows)
        df_resid = fit.estimate.statistics.df_resid
        return cls(fit.estimate, rows, fit.model._sample, request, df_resid, fit)

    @cached_property
    def _ways(self) -> list[Groups]:
        """Those of the request, or else those of the weight."""
        found = (self.sample_factor(group, at) for at, group in enumerate(self.request.groups))
        ways = [on_equations(n, factor.codes, self.sample, self.rows.system) for n, factor in found]
        return sandwich.outermost(ways) or [self.rows.steps.clusters]

    @cached_property
    def _counts(self) -> list[int]:
        return [count_informative(groups.codes, self.rows.system) for groups in self._ways]

    def _factor(self, ways: Sequence[Groups]) -> float:
        """n/(n - r): absorbing r effects that cross the clusters shrinks the moments' spread."""
        system = self.rows.system
        if self.request.style != "exact" or not system.terms:
            return 1.0
        inside = [replace(groups, codes=groups.codes[system.is_informative]) for groups in ways]
        n_rows = len(inside[0].codes)
        return n_rows / (n_rows - count_effects(system.terms, system.rank, "exact", inside))

    @cached_property
    def _own_factor(self) -> float:
        return self._factor(self._ways)

    @cached_property
    def _weight_factor(self) -> float:
        clusters = self.rows.steps.clusters
        return self._own_factor if self._ways == [clusters] else self._factor([clusters])

    @cached_property
    def _robust(self) -> Covariance:
        ways, fewest, factor = self._ways, min(self._counts), self._own_factor
        listed = " and ".join(f"{g.name} ({n:,})" for g, n in zip(ways, self._counts, strict=True))
        description = f"clustered by {listed}"
        description += ", Windmeijer's correction" * (self.rows.steps.count == 2)
        description += f", factor {factor:.4g} for the absorbed effects" * (factor != 1)
        inner = factor * sandwich.clustered(self.rows.scores, ways)
        df = fewest - 1 if self.request.style == "exact" else None
        notes = tuple(self._cluster_notes())
        found = Covariance(
            "cluster", description, self.estimate.root, 1.0, inner, df, fewest, notes
        )
        return self.repaired(found, "multiway clustered") if len(ways) > 1 else found

    def _cluster_notes(self) -> Iterator[Note]:
        if (fewest := min(self._counts)) < FEW_GROUPS:
            yield Note(f"There are only {fewest} clusters, too few for reliable errors.")
        if self.request.groups and roles.has_reciprocity(self.sample.spec):
            pair = roles.default_clusters(self.sample.spec, self.sample.index)
            pairs = on_equations("", self.sample.factor(pair).codes, self.sample, self.rows.system)
            if not any(map(pairs.lie_inside, self._ways)):
                yield Note(
                    "The clusters part a flow from its reverse, whose errors are linked, so the "
                    f"tests may reject too often. The default is cluster='{pair}'."
                )

    def covariance(self) -> Covariance:
        if self.request.kind != "nonrobust":
            return self._robust
        if self.rows.steps.count == 1:
            return replace(Covariance.classical(self.estimate.root, 1.0, None), df=self._robust.df)
        text = "Without Windmeijer's correction, two-step errors are too small in most samples."
        return replace(
            Covariance.classical(self.estimate.root, self._weight_factor, self._robust.df),
            description="two-step, uncorrected",
            notes=(Note(text),),
        )

    def serial_correlation(self, order: int) -> TestResult:
        steps = self.rows.steps
        covariance = (self.covariance() if steps.count == 2 else self._robust).matrix
        return specification.serial_correlation(
            self.rows.system, steps, order, self._ways, covariance, self._own_factor
        )

    def _hansen(self) -> TestResult:
        steps = self.rows.steps
        test = specification.hansen(steps, self._weight_factor, self.request.convention == "plm")
        if not test.applies or all(groups.lie_inside(steps.clusters) for groups in self._ways):
            return test
        text = f"The Hansen tests allow for dependence only within {steps.clusters.name}."
        return replace(test, notes=(text,))

    def report(self) -> tuple[Fit, Covariance, tuple[TestResult, ...]]:
        """The fit with its details, its covariance, and the tests that a summary prints."""
        system, steps = self.rows.system, self.rows.steps
        stages = FirstStages.of(system, steps)
        relevance = list(stages.tests(self._ways, min(self._counts), self._own_factor))
        units = self.sample.factor(roles.unit_of(self.sample.index)).codes[system.rows]
        details = DynamicDetails(
            steps=steps.count,
            n_instruments=steps.first.weight.rank,
            n_units=count_informative(units, system),
            n_clusters=min(self._counts),
            n_levels=len(system.rows) - system.nobs,
            hansen=self._hansen(),
            sargan=specification.sargan(system, steps),
            difference_in_hansen={
                name: specification.difference_in_hansen(system, steps, name, self._weight_factor)
                for name in system.subsets
            },
            ar={order: self.serial_correlation(order) for order in (1, 2)},
            first_stage=stages.coefficients(),
            first_stage_f={
                test.name.removeprefix(titles.FIRST_STAGE): test
                for test in relevance[: len(system.instrumented)]
            },
        )
        subsets = details.difference_in_hansen.items()
        differences = [test for name, test in subsets if test.applies or name == LEVELS]
        tests = (*details.ar.values(), details.hansen, details.sargan, *differences, *relevance)
        covariance = self.covariance()
        notes = (*covariance.notes, *_weak_notes(relevance, list(details.first_stage_f)))
        fit = replace(self.fit, estimate=replace(self.estimate, details=details))
        return fit, replace(covariance, notes=notes), tests


def _weak_notes(tests: Sequence[TestResult], names: Sequence[str]) -> Iterator[Note]:
    for at, name in enumerate(names):
        weak = [test.statistic for test in tests[at :: len(names)] if test.statistic < WEAK]
        if weak:
            yield Note(
                f"The instruments of {name} are weak: its first-stage F is {min(weak):.3g}, below "
                f"{WEAK}. The estimates may be biased, which the Hansen test does not notice."
            )


def _checked(fit: Fit, request: Request, rows: DynamicRows) -> Request:
    if request.kind not in KINDS:
        raise UnsupportedError(
            f"cov_type={request.kind!r} is not available for method {fit.method}. Use the default, "
            "cluster= or 'nonrobust'."
        )
    if request.small_sample in ("fixest", "stata"):
        raise OptionError(
            f"small_sample={request.small_sample!r} has no meaning for method {fit.method}. Use "
            "'exact' or 'none'."
        )
    if request.is_default or request.kind != "nonrobust":
        # A unit's transformed errors are correlated, so every sandwich takes whole units.
        style = "none" if request.kind == "HC0" else request.style
        return replace(request, kind="cluster", style=style)
    if rows.system.has_levels and rows.steps.count == 1:
        raise UnsupportedError(
            "One-step system GMM has no nonrobust covariance, because its weight ignores the "
            "units' effects. Use the default."
        )
    return request
