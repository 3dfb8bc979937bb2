"""Least squares on regressors that a first stage generated, with errors that allow for it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from multipanel.arrays import Floats
from multipanel.data.sample import Sample
from multipanel.effects import Stopping
from multipanel.errors import FormulaError, IdentificationError
from multipanel.estimators.estimate import Estimate, JointRows
from multipanel.estimators.problem import Partialled, Problem, partial_out, terms_of
from multipanel.estimators.regression import dynamic_notes, estimate_of, not_converged
from multipanel.estimators.selection.exclusion import exclusion_notes
from multipanel.estimators.selection.first_stage import FirstStage
from multipanel.estimators.selection.records import scores_of

LAMBDA = "lambda"


@dataclass(frozen=True, eq=False)
class SecondStep:
    """The regression of the outcome on the formula's regressors and then the generated ones."""

    sample: Sample
    first: FirstStage
    problem: Problem
    partialled: Partialled

    @classmethod
    def fit(
        cls,
        sample: Sample,
        first: FirstStage,
        generated: Mapping[str, Floats],
        stopping: Stopping,
        outcome: Floats | None = None,
    ) -> SecondStep:
        for name in generated.keys() & set(sample.names):
            raise FormulaError(
                f"Two coefficients would both be called {name!r}, since the method adds one. "
                "Rename the column of that name."
            )
        outcome = sample.values[:, -1] if outcome is None else outcome
        problem = replace(
            Problem.of(sample),
            values=np.column_stack([sample.values[:, :-1], *generated.values(), outcome]),
            names=[*sample.names, *generated],
            precision=np.append(sample.precision, np.full(len(generated), 2.0**-53)),
            identities=(),
        )
        partialled = partial_out(problem, terms_of(sample), stopping)
        if problem.names.index(LAMBDA) not in partialled.fit.kept:
            raise IdentificationError(
                "The inverse Mills ratio is collinear with the outcome equation's terms, so "
                "nothing identifies the selection. Add a regressor to select= that the outcome "
                "equation lacks and that varies within its effects."
            )
        return cls(sample, first, problem, partialled)

    @property
    def params(self) -> Floats:
        return self.partialled.fit.all_params(np.nan)

    @property
    def converged(self) -> bool:
        return self.first.screened.fit.converged and self.partialled.solution.converged

    def at(self, params: Floats) -> SecondStep:
        """With other coefficients, and the effects at their best for those."""
        fit = self.partialled.fit
        fit = replace(fit, params=params[fit.kept])
        return replace(self, partialled=replace(self.partialled, fit=fit))

    def plain(self) -> Estimate:
        """As if the generated regressors were data."""
        sample, partialled = self.sample, self.partialled
        has_intercept = sample.recipe.design.has_intercept
        return estimate_of(
            self.problem, partialled, terms_of(sample), partialled.rank, has_intercept
        )

    def allowing_for_first(
        self,
        plain: Estimate,
        slopes: Floats,
        variances: Floats | float,
        needs_sandwich: str | None,
        stopping: Stopping,
    ) -> Estimate:
        """``slopes`` are the fit's derivatives in the selection index (Newey, 1984).

        The model-based covariance takes the errors to have these ``variances``.
        """
        first, sample, fit = self.first, self.sample, self.partialled.fit
        assert plain.rows is not None and plain.fitted_params is not None
        whitened, binary = self.partialled.columns @ fit.transform().T, first.screened.fit
        weights = np.ones(len(slopes)) if sample.weights is None else sample.weights
        passed, converged = first.passed_on(whitened * (weights * slopes)[:, None], stopping)
        meat = (whitened.T * (weights * variances)) @ whitened
        lower = np.linalg.cholesky(meat + (passed.T * binary.weights) @ passed)
        score = binary.weights * binary.residuals
        score = score if binary.sample.weights is None else score / binary.sample.weights
        influence = np.zeros((first.whole.layout.n_rows, len(fit.kept)))
        influence[first.fitted_rows] = -passed * score[:, None]
        influence[first.places] += whitened * plain.rows.residuals[:, None]
        rows = replace(
            plain.rows,
            scores=scores_of(influence, np.linalg.inv(lower), first.whole),
            joint=JointRows(first.whole, first.places, needs_sandwich),
        )
        notes = (
            *(*first.notes(), *exclusion_notes(sample, first.params), *plain.notes),
            *(*dynamic_notes(sample), *([] if converged else [not_converged(stopping.maxiter)])),
        )
        return replace(
            plain,
            root=fit.whiten @ lower,
            statistics=replace(plain.statistics, variance=1.0),
            rows=rows,
            fitted_params=plain.fitted_params[: len(sample.names)],
            converged=self.converged and converged,
            notes=notes,
            facts=tuple(first.facts()),
            default_covariance={"cov_type": "HC1"},
        )
