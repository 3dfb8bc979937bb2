"""Standard errors of the period effects and other common terms of a mean-group fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from multipanel.arrays import Floats
from multipanel.effects import Term
from multipanel.errors import UnsupportedError
from multipanel.estimators.problem import terms_of
from multipanel.estimators.slopes.records import UnitRows
from multipanel.inference.covariance import Covariance
from multipanel.inference.outcomes import TTestResult
from multipanel.results import fitted_effects, unit_tables
from multipanel.results.covariances import Covariances
from multipanel.results.effect_inference import Forms, infer_forms
from multipanel.results.fit import Fit
from multipanel.results.request import Request
from multipanel.results.unit_means import covariance_of


@dataclass(frozen=True, eq=False)
class CommonForms(Forms):
    """The unit's nuisance columns come first, so that no form of another term reads them."""

    rows: UnitRows

    @cached_property
    def _by_position(self) -> dict[int, Term]:
        terms = enumerate(terms_of(self.covariances.sample).items())
        first = self.rows.model.position
        ordered = sorted(
            terms, key=lambda t: (t[0] != first, -t[1][1].size, t[1][0].grouping.sort_key)
        )
        return {at: term for at, (_, term) in ordered}

    @property
    def estimates(self) -> Floats:
        effects = self.covariances.fit.estimate.effects
        assert effects is not None
        return self.stacked(unit_tables.nuisance_effects(self.rows.model, effects))

    @property
    def has_closed_form(self) -> bool:
        return False

    def covariance(self, forms: Floats) -> Covariance:
        rows, fit, request = self.rows, self.covariances.fit, self.covariances.request
        assert rows.effect_errors is not None
        parts = np.split(forms, np.cumsum([term.size for term in self.terms])[:-1])
        by_effect = {
            fit.recipe.effects[at].effect: part.reshape(term.n_levels, term.depth, -1)
            for part, (at, term) in zip(parts, self._by_position.items(), strict=True)
        }
        direct, passed = rows.effect_errors.moves([by_effect[e] for e in rows.model.others])
        lengths = np.linalg.norm(direct + passed, axis=0)
        root = np.diag(np.where(lengths > 0, lengths, 1.0))
        if request.kind != "paper":
            return covariance_of(fit, request, rows, direct + passed, root)
        # Eq. 5.6 has no factor, and eq. A.3.18 takes the two parts for independent.
        is_joint = bool(passed.any())
        request = request if is_joint else replace(request, style="none")
        own, other = (covariance_of(fit, request, rows, part, root) for part in (direct, passed))
        return replace(own, inner=own.inner + other.inner)


def infer_common(
    fit: Fit, request: Request, rows: UnitRows, grouping: str | None, *asked: Any
) -> pd.DataFrame | TTestResult:
    """``asked`` holds the constraint, the contrast and whether to give details."""
    position = fitted_effects.find(fit.recipe, grouping)[0]
    effect = fit.recipe.effects[position].effect
    if effect not in rows.model.others or rows.effect_errors is None:
        raise UnsupportedError(
            f"Method {fit.method} has no standard errors for {effect}: its errors come from the "
            "spread over the units, and cover only the terms that it estimates across them. Use "
            "method='within'."
        )
    sample = unit_tables.without_slopes(rows.model)
    covariances = Covariances(fit.estimate, rows, sample, request, len(rows.model.units) - 1, fit)
    return infer_forms(CommonForms(covariances, position, rows), *asked)
