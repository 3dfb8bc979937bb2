"""What all estimators of a mixed model share: its checks, the GLS step, and the final record."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from multipanel.arrays import Floats
from multipanel.data.sample import Sample
from multipanel.errors import Note, UnsupportedError, check_choice
from multipanel.estimators.estimate import NO_ROWS, Estimate
from multipanel.estimators.features import ANY_AVERAGES, ROW_OPTIONS, Feature
from multipanel.estimators.linear.averaged_slopes import find_averaged
from multipanel.estimators.mixed import inefficient
from multipanel.estimators.mixed.gls import fit_gls
from multipanel.estimators.mixed.mundlak import Means
from multipanel.estimators.mixed.structure import Structure
from multipanel.estimators.mixed.variances import Given, Variances, given_note, read_variances
from multipanel.estimators.mixed.working import Working
from multipanel.estimators.options import Options
from multipanel.estimators.problem import Partialled, Problem, partial_out
from multipanel.estimators.regression import dynamic_notes, not_converged
from multipanel.formula import Effect
from multipanel.inference.outcomes import TestResult
from multipanel.kernels import operations

ANY_MIX = frozenset({Feature.FIXED_EFFECTS, Feature.FIXED_SLOPES, *ROW_OPTIONS})
ANY_SLOPES = ANY_MIX | {Feature.RANDOM_SLOPES, *ANY_AVERAGES}


@dataclass(frozen=True, eq=False)
class MixedOptions(Options):
    """``variances`` fixes some or all components, and ``mundlak`` adds the regressors' means."""

    variances: Any = None
    mundlak: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("mundlak", self.mundlak, (True, False))


@dataclass(frozen=True, eq=False)
class GlsOptions(MixedOptions):
    gls: str = "exact"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("gls", self.gls, ("exact", "quasi", "none"))


@dataclass(frozen=True, eq=False, kw_only=True)
class MixedDetails:
    """With ``mundlak=True``, the classical Wald tests of the added means: of all, and by term."""

    mundlak_test: TestResult | None = None
    mundlak_tests: Mapping[str, TestResult] = field(default_factory=dict)
    _rows: tuple[Sample, Floats, tuple[Floats, ...]] | None = field(default=None, repr=False)

    def row_params(self) -> pd.DataFrame:
        """Each row's coefficients: the common ones plus the effects of its levels."""
        if self._rows is None:
            raise UnsupportedError(f"row_params() {NO_ROWS}")
        sample, params, effects = self._rows
        columns: dict[str, Any] = dict(zip(sample.names, params, strict=True))
        for recipe, values in zip(sample.recipe.effects, effects, strict=True):
            codes = sample.factor(recipe.effect.grouping).codes
            for name, column in zip(recipe.design.names, values.T, strict=True):
                columns[name] = columns.get(name, 0.0) + column[codes]
        shape, in_order = len(sample.values), sample.layout.in_callers_order
        series = {name: in_order(np.broadcast_to(v, shape)) for name, v in columns.items()}
        labels = next(iter(series.values())).index
        return pd.DataFrame({name: own.to_numpy() for name, own in series.items()}, labels)

    def _without_data(self) -> Self:
        return replace(self, _rows=None)


@dataclass(frozen=True, eq=False)
class Mixed:
    """A sample with re() terms. ``problem`` holds any means that ``mundlak`` has added."""

    sample: Sample
    options: MixedOptions
    problem: Problem
    structure: Structure
    given: Given
    means: Means | None

    @classmethod
    def of(cls, sample: Sample, options: MixedOptions) -> Mixed:
        problem, structure = Problem.of(sample), Structure.of(sample)
        given = read_variances("variances", options.variances, structure)
        mixed = cls(sample, options, problem, structure, given, None)
        structure.check_identified(problem.nobs, mixed.estimated)
        if isinstance(options, GlsOptions) and options.gls == "quasi":
            inefficient.grid_cells(sample, structure)
        if (
            isinstance(options, GlsOptions)
            and options.gls != "exact"
            and find_averaged(sample.recipe)
        ):
            raise UnsupportedError(
                "Averaged fe() slopes beside re() terms need gls='exact'. Use that."
            )
        if not options.mundlak:
            return mixed
        means = Means.of(problem, structure, options.stopping)
        return replace(mixed, problem=means.added_to(problem, structure), means=means)

    @property
    def estimated(self) -> list[Effect]:
        return [effect for effect in self.structure.random if not self.given.holds(effect)]

    @property
    def has_intercept(self) -> bool:
        return self.sample.recipe.design.has_intercept

    @cached_property
    def within(self) -> Partialled:
        """The fit with every term fixed."""
        terms = self.structure.terms
        as_fixed = {replace(effect, kind="fixed"): term for effect, term in terms.items()}
        terms = as_fixed if len(as_fixed) == len(terms) else terms
        return partial_out(self.problem, terms, self.options.stopping, remember=True)

    def working(self) -> tuple[Working, Floats]:
        """The model for estimators that take slopes, and θ: as given, and else NaN."""
        working = Working.of(self.problem, self.structure, self.options.stopping)
        theta = working.parameters.read(self.given)
        working.check_identified(np.isnan(theta))
        return working, theta

    def gls(self, variances: Variances, precisions: Floats | None = None) -> Estimate:
        """``precisions`` divide the error's variance row by row. R² keeps the user's weights."""
        if precisions is not None:
            weights = precisions * (1 if self.problem.weights is None else self.problem.weights)
            problem = replace(self.problem, weights=weights, memo={})
            estimate = replace(self, problem=problem).gls(variances)
            assert estimate.rows is not None
            ssr = operations.gram(estimate.rows.residuals[:, None], self.problem.weights).item()
            sizes, statistics = self.problem.magnitudes, estimate.statistics
            tss = float((sizes.centred if statistics.has_constant else sizes.raw)[-1])
            return replace(estimate, statistics=replace(statistics, ssr=ssr, tss=tss))
        estimate = fit_gls(
            self.sample, self.problem, self.structure, variances, self.within, self.options
        )
        if isinstance(self.options, GlsOptions) and self.options.gls != "exact":
            return inefficient.refit(
                estimate,
                self.sample,
                self.problem,
                self.structure,
                variances,
                self.options.gls,
                self.options.stopping,
            )
        return estimate

    def finish(
        self, estimate: Estimate, details: MixedDetails, notes: Sequence[Note], solved: bool = True
    ) -> Estimate:
        """``solved`` says that every solve behind the variances converged."""
        notes = [*notes, *self._notes()]
        solved &= self.within.solution.converged
        if estimate.converged and not solved:
            notes.append(not_converged(self.options.maxiter))
        if self.means is not None:
            estimate, joint, by_term = self.means.report(estimate, self.structure)
            details = replace(details, mundlak_test=joint, mundlak_tests=by_term)
        assert estimate.fitted_params is not None and estimate.effects is not None
        return replace(
            estimate,
            converged=estimate.converged and solved,
            notes=estimate.notes + tuple(notes),
            details=replace(details, _rows=(self.sample, estimate.fitted_params, estimate.effects)),
        )

    def _notes(self) -> Iterator[Note]:
        if self.options.variances is not None:
            yield given_note(self.options.variances)
        yield from self.structure.few_levels(self.estimated)
        yield from dynamic_notes(self.sample)


def probes_note(options: Options) -> Note:
    seed = options.rng or 0 if isinstance(options.rng, int | None) else "as given"
    return Note(
        f"Traces in the variance estimates are means over random probes (rng {seed}).", quiet=True
    )
