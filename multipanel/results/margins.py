"""Average partial effects with their standard errors, as ``get_margeff()`` returns them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from multipanel.arrays import Floats
from multipanel.data.sample import Recipe
from multipanel.errors import Note, OptionError, UnsupportedError, check_choice, warn
from multipanel.estimators.nonlinear import jackknife
from multipanel.estimators.nonlinear.fitting import Screened, family_of, fit_index
from multipanel.estimators.nonlinear.margins import (
    average_effects,
    average_values,
    is_dummy,
    left_out,
)
from multipanel.estimators.nonlinear.records import IndexEstimate, IndexRows
from multipanel.formula import syntax
from multipanel.inference.covariance import Covariance
from multipanel.results import influences
from multipanel.results.families import asymptotic, family_covariances
from multipanel.results.fit import Fit
from multipanel.results.request import Request
from multipanel.results.selection import margin_notes
from multipanel.results.summary import coefficient_table
from multipanel.results.tables import Summary

# Covariances that are made for the coefficients alone, and the nearest that serves other sums.
STAND_INS = {"HC2": "HC1", "HC3": "HC1", "groupwise": "HC1"} | dict.fromkeys(
    ("CR2", "CR3", "bootstrap"), "cluster"
)


@dataclass(frozen=True, eq=False, repr=False)
class MarginalEffects:
    """Each regressor's effect on the mean, averaged over the rows. The names are statsmodels'."""

    _values: pd.Series
    _covariance: Covariance
    notes: tuple[str, ...]

    @property
    def margeff(self) -> pd.Series:
        """NaN for a regressor without an estimate."""
        return self._values.copy()

    @property
    def margeff_se(self) -> pd.Series:
        return self._spread(self._covariance.standard_errors())

    @property
    def margeff_cov(self) -> pd.DataFrame:
        known, names = self._values.dropna().index, self._values.index
        return pd.DataFrame(self._covariance.matrix, known, known).reindex(names, columns=names)

    @property
    def tvalues(self) -> pd.Series:
        return self._values / self.margeff_se

    @property
    def pvalues(self) -> pd.Series:
        statistics = self.tvalues[self._values.notna()].to_numpy()
        return self._spread(self._covariance.own_pivots.pvalues(statistics))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The lower and upper bounds, in columns 0 and 1."""
        below, above = (
            self._spread(m) * self.margeff_se for m in self._covariance.own_pivots.margins(alpha)
        )
        return pd.DataFrame({0: self._values - below, 1: self._values + above})

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row per regressor, with the columns of ``Results.tidy``."""
        parts = [self._values, self.margeff_se, self.tvalues, self.pvalues, self.conf_int(alpha)]
        titles = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
        return pd.concat(parts, axis=1).set_axis(titles, axis=1).rename_axis("term")

    def summary(self, alpha: float = 0.05) -> Summary:
        covariance = self._covariance
        table = coefficient_table(self.summary_frame(alpha), covariance, alpha, "dy/dx")
        facts = (("Covariance", f"{covariance.description}; {covariance.distribution}"),)
        remarks = tuple(f"Note: {note}" for note in self.notes)
        return Summary("Average partial effects", facts, (table,), remarks)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _spread(self, of_known: Floats) -> pd.Series:
        values = self._values.copy()
        values[values.notna()] = of_known
        return values


def marginal_effects(
    fit: Fit, request: Request, covariance: Covariance, at: str, method: str, dummy: bool
) -> MarginalEffects:
    check_choice("dummy", dummy, (True, False))
    fit.require_levels("get_margeff()")
    if fit.recipe.choices is not None:
        raise UnsupportedError(
            "In a multinomial logit each regressor moves every alternative's probability, so it "
            "has no single partial effect. Take the difference of two predict() calls."
        )
    if (at, method) != ("overall", "dydx"):
        raise OptionError(
            "get_margeff() gives average partial effects: at='overall' and method='dydx'. For "
            "effects at chosen values, take differences of predict()."
        )
    if fit.recipe.family is not None and fit.recipe.spec.random:
        raise UnsupportedError(
            "get_margeff() does not integrate over re() terms. For effects at the predicted random "
            "effects, take differences of predict()."
        )
    estimate, design = fit.estimate, fit.recipe.design
    values = pd.Series(estimate.params, pd.Index(estimate.names, dtype=object), copy=True)
    slopes = values.index.isin([column.name for column in design.columns if column.parts])
    if not values[slopes].notna().any():
        raise UnsupportedError("The model has no estimated slope, so it has no partial effects.")
    notes = [*_linked_columns(fit.recipe), *margin_notes(fit)]
    if isinstance(estimate, IndexEstimate):
        columns = np.flatnonzero(slopes & values.notna()).tolist()
        values.iloc[columns], covariance = _of_family(fit, request, columns, dummy, notes)
    else:
        covariance = replace(covariance, root=covariance.root[slopes[values.notna()]])
    warn(notes)
    return MarginalEffects(values[slopes], covariance, tuple(note.text for note in notes))


def _of_family(
    fit: Fit, request: Request, columns: list[int], dummy: bool, notes: list[Note]
) -> tuple[Floats, Covariance]:
    rows, estimate = fit.rows("get_margeff()"), fit.estimate
    assert isinstance(rows, IndexRows) and isinstance(estimate, IndexEstimate)
    family, sample = rows.fit.family, rows.fit.sample
    kinds = {k: dummy and is_dummy(sample.values[:, k]) for k in columns}
    if steps := [sample.names[k] for k in columns if kinds[k]]:
        notes.append(Note(f"For {', '.join(steps[:10])}: the change from 0 to 1.", quiet=True))
    correction = getattr(fit.options, "bias_correction", None)
    is_analytic = family.is_binomial and correction == "analytic"
    lost = left_out(rows.fit, rows.emptied or {}, kinds)
    if narrowed := [sample.names[k] for k, weight in zip(kinds, lost, strict=True) if weight]:
        notes.append(
            Note(
                f"For {', '.join(narrowed[:10])}: the average leaves out the rows of the "
                "categories that are wholly separated."
            )
        )
    found = influences.average_effects(fit, kinds) or average_effects(
        rows.fit, rows.total_weight - lost, kinds, is_analytic
    )
    values, converged = found.values, found.converged and estimate.converged
    if rows.original is not None:
        values, halves_converged = _by_jackknife(fit, rows, kinds)
        converged &= halves_converged
    if not converged:
        notes.append(Note("The fit did not converge, so these numbers are not reliable."))
    if estimate.meat is not None:
        notes.append(Note(f"These errors lack the {estimate.meat.description}.", quiet=True))
    kind = STAND_INS.get(request.kind, request.kind)
    if kind == "nonrobust" and family.is_binomial and rows.fixed:
        kind = "HC0"  # as in Fernández-Val and Weidner (2016)
    if kind != request.kind:
        request = replace(request, kind=kind, keywords={})
    covariances = (
        family_covariances(fit, request, "get_margeff()")
        if rows.influence is None
        else influences.influence_covariances(fit, request, found.scores)
    )
    covariance = Covariance.classical(
        found.root, covariances.estimate.statistics.variance or 0.0, None
    )
    if kind != "nonrobust":
        covariance = asymptotic(covariances.robust(found.scores, covariance), covariances)
    notes += covariance.notes
    return values, covariance


def _by_jackknife(fit: Fit, rows: IndexRows, kinds: dict[int, bool]) -> tuple[Floats, bool]:
    def statistic(screened: Screened) -> Floats:
        values = np.full(len(screened.fit.sample.names), np.nan)
        total = screened.total_weight - left_out(screened.fit, screened.emptied, kinds)
        values[list(kinds)] = average_values(screened.fit, total, kinds)
        return values

    sample, stopping = rows.original, fit.options.stopping
    assert sample is not None
    whole = statistic(fit_index(sample, family_of(sample), stopping))
    splits = jackknife.plan_splits(sample)[0]
    values, converged = jackknife.extrapolate(sample, splits, stopping, whole, statistic)
    return values[list(kinds)], converged


def _linked_columns(recipe: Recipe) -> Iterator[Note]:
    """Regressors that share a column of the data cannot really move one at a time."""
    terms = [*recipe.spec.regressors, *(s for effect in recipe.spec.effects for s in effect.slopes)]
    counts = Counter(
        name
        for product in dict.fromkeys(terms)
        for name in {
            node.name
            for variable in product.variables
            if not syntax.functions_in(variable.expression) & syntax.PANEL
            for node in syntax.walk(variable.expression)
            if isinstance(node, syntax.Name)
        }
    )
    if shared := sorted(name for name, count in counts.items() if count > 1):
        yield Note(
            f"{', '.join(shared)} enters several terms, and each effect holds the other terms "
            "fixed. For the whole effect, take the difference of two predict() calls."
        )
