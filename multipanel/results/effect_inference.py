"""Normalised fixed effects and their contrasts, with standard errors.

With (D'WD + Λ) z = a and g = X'WDz, a row moves the estimable form a'π by its element of Dz, less
g' times its influence on the slopes (Balazsi, Matyas and Wansbeek, 2017, section 1.3).
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from multipanel.arrays import Floats, Mask, probe_generator
from multipanel.data.sample import EffectRecipe
from multipanel.effects import Absorber, Term
from multipanel.effects.constraints import Constraints, column_sizes, constrain
from multipanel.effects.projections import inverse_root_panels
from multipanel.errors import (
    IdentificationError,
    LimitError,
    Note,
    OptionError,
    UnsupportedError,
    check_choice,
    count_of,
    warn,
)
from multipanel.estimators.nonlinear.records import IndexRows
from multipanel.estimators.problem import terms_of
from multipanel.inference.covariance import Covariance
from multipanel.inference.outcomes import TTestResult
from multipanel.inference.regression import Regression, levels_of, solved
from multipanel.inference.restrictions import t_statistics
from multipanel.kernels.runtime import tick
from multipanel.results import fitted_effects
from multipanel.results.clustered import ONLY_SLOPES
from multipanel.results.covariances import Covariances

MOST_WORK = 2e9
MOST_FACTORED = 10_000
BATCH = 24
BATCH_CELLS = 10_000_000
ESTIMABLE = 1e-6
RULES = {
    "sum": "the effects sum to zero, and so does each part that a larger term already holds",
    "reference": "the last level is zero, as is the last of each part that a larger term holds",
}
UNSEEN = (
    "the residuals add up to zero where the covariance would have to find its variance. Use "
    "with_cov('nonrobust'), or a covariance whose groups cut across the effect"
)


def infer_effects(
    covariances: Covariances,
    grouping: str | None,
    constraint: str | None,
    contrast: Any,
    detail: bool,
) -> pd.DataFrame | TTestResult:
    recipes = covariances.sample.recipe.effects
    found = fitted_effects.find(covariances.sample.recipe, grouping)
    position = next((at for at in found if recipes[at].effect.kind == "fixed"), None)
    if position is None:
        raise OptionError(
            f"constraint= and contrast= are for fe() terms, and {recipes[found[0]].effect} is "
            "random. Leave them out to get its predictions."
        )
    return infer_forms(Forms(covariances, position), constraint, contrast, detail)


def infer_forms(
    forms: Forms, constraint: str | None, contrast: Any, detail: bool
) -> pd.DataFrame | TTestResult:
    check_choice("constraint", constraint, (None, *RULES))
    constraints = None if constraint is None else constrain(forms.terms, constraint == "reference")
    if contrast is not None:
        return _contrast(forms, constraints, contrast)
    assert constraints is not None and constraint is not None
    return _table(forms, constraints, RULES[constraint], detail)


@dataclass(frozen=True, eq=False)
class Forms:
    """Linear forms in the stacked fixed effects, of which the caller asks for one term."""

    covariances: Covariances
    position: int

    @property
    def recipe(self) -> EffectRecipe:
        return self.covariances.sample.recipe.effects[self.position]

    @cached_property
    def _by_position(self) -> dict[int, Term]:
        """The largest term first; ties go by name, so that the formula's order is idle."""
        pairs = enumerate(terms_of(self.covariances.sample).items())
        fixed = [(at, effect, term) for at, (effect, term) in pairs if effect.kind == "fixed"]
        fixed.sort(key=lambda item: (-item[2].size, item[1].grouping.sort_key))
        return {at: term for at, _, term in fixed}

    @property
    def terms(self) -> list[Term]:
        return list(self._by_position.values())

    @property
    def term(self) -> Term:
        return self._by_position[self.position]

    @property
    def span(self) -> slice:
        first = sum(t.size for t in self.terms[: list(self._by_position).index(self.position)])
        return slice(first, first + self.term.size)

    def stacked(self, by_position: Any) -> Floats:
        """One array for each effect of the recipe, as columns over the fixed ones."""
        return np.vstack(
            [by_position[at].reshape(t.size, -1) for at, t in self._by_position.items()]
        )

    @property
    def estimates(self) -> Floats:
        return self.stacked(self.covariances.fit.estimate.effects)

    @property
    def has_closed_form(self) -> bool:
        covariances = self.covariances
        is_classical = covariances.request.kind == "nonrobust" and covariances.is_efficient
        return self.absorber.order[0] == 0 and is_classical

    @cached_property
    def regression(self) -> Regression:
        covariances = self.covariances
        if covariances.sample.recipe.family is not None and covariances.sample.spec.random:
            raise UnsupportedError(
                "In this family, the effects beside re() terms have no standard errors. Write the "
                "term with C()."
            )
        if isinstance(rows := covariances.rows, IndexRows) and rows.fit.sample.is_frequency:
            raise UnsupportedError(
                "In this family, the effects have no standard errors under frequency weights. "
                "Write the term with C(), or repeat the rows."
            )
        regression = covariances.regression(covariances.rows.scores)
        if covariances.random_terms and not regression.random:
            raise UnsupportedError(
                "With this convention, the effects beside re() terms have no standard errors. "
                "Leave out convention=."
            )
        if len(covariances.estimate.names) > len(covariances.sample.names):
            raise UnsupportedError(
                "The effects of this fit hold a part of the regressors that the method added, so "
                "they have no standard errors. Add those regressors to the data as columns."
            )
        if covariances.rows.observations is not None or not regression.absorbs_fixed_terms():
            raise UnsupportedError(
                "The effects of this fit have no standard errors, since it does not solve a "
                "weighted regression on them. Write the term with C(), or use method='within'."
            )
        return regression

    @cached_property
    def absorber(self) -> Absorber:
        return self.regression.absorber(self.terms, self.regression.random)

    def covariance(self, forms: Floats) -> Covariance:
        """It holds the variance of each estimable form, and serves no joint test of them."""
        covariances, regression, count = self.covariances, self.regression, forms.shape[1]
        parts = np.split(forms, np.cumsum([term.size for term in self.terms])[:-1])
        rhs = [
            part.reshape(t.n_levels, t.depth, count)
            for part, t in zip(parts, self.terms, strict=True)
        ]
        rhs += [np.zeros((t.n_levels, t.depth, count)) for t in regression.random]
        own = -solved(self.absorber.solve(rhs)).residuals
        scores = regression.scores
        weighted = own if scores.weights is None else own * scores.weights[:, None]
        overlap = (covariances.sample.values.T @ weighted)[covariances.rows.estimated]
        own -= scores.columns @ (scores.transform.T @ covariances.common_root.T @ overlap)
        lengths = np.sqrt(regression.gram(own).diagonal())
        common = scores.transform[: regression.n_common]
        root = np.hstack([np.zeros((count, len(common))), np.diag(lengths)])
        classical = covariances.classical(root)
        if covariances.request.kind == "nonrobust":
            return classical
        wider = replace(
            scores,
            columns=np.hstack([scores.columns, own / np.where(lengths > 0, lengths, 1.0)]),
            transform=block_diag(common, np.eye(count)),
        )
        # A repair would make each variance depend on which other forms are in the batch.
        return replace(
            covariances,
            rows=replace(covariances.rows, scores=wider),
            request=replace(covariances.request, repair=False),
        ).robust(wider, classical)


def _contrast(forms: Forms, constraints: Constraints | None, contrast: Any) -> TTestResult:
    estimates, name = forms.estimates, forms.recipe.effect
    form = np.zeros(estimates.shape)
    form[forms.span, 0] = _read_contrast(contrast, forms.recipe).ravel()
    form = form if constraints is None else constraints.adjoint(form)
    null = Absorber(forms.terms).null_vectors(2)
    sizes = np.concatenate([np.tile(column_sizes(t), t.n_levels) for t in forms.terms])
    drift = np.abs(form.T @ np.vstack([part.reshape(-1, 2) for part in null])).max()
    if drift > ESTIMABLE * np.linalg.norm(form[:, 0] / sizes):
        raise IdentificationError(
            f"The data do not identify this contrast of {name}: it changes with the normalisation. "
            "Use weights that sum to zero over connected levels, and over each index that another "
            "term shares; or fix the normalisation with constraint=."
        )
    covariance = forms.covariance(form)
    text = f"the contrast of {name} is 0"
    test = t_statistics((form.T @ estimates)[0], np.zeros(1), np.ones((1, 1)), covariance, text)
    if covariance.is_unseen().any():
        test = replace(test, reason=UNSEEN)
    notes = _new_notes(covariance)
    warn(notes)
    return replace(test, notes=tuple(note.text for note in notes))


def _read_contrast(contrast: Any, recipe: EffectRecipe) -> Floats:
    """The weights by level and slope."""
    labels, names = recipe.levels.labels(), recipe.design.names
    if isinstance(contrast, Mapping):
        contrast = pd.Series(dict(contrast))
    if isinstance(contrast, pd.Series) and len(names) == 1:
        contrast = contrast.to_frame(names[0])
    if not isinstance(contrast, pd.DataFrame) or not set(contrast.columns) <= set(names):
        wanted = "a dict or Series" if len(names) == 1 else f"a frame with columns from {names}"
        raise OptionError(f"contrast= takes {wanted} of weights, labelled by level.")
    given = contrast.index
    if given.nlevels > 1 and set(given.names) == set(labels.names):
        given = given.reorder_levels(labels.names)
    places = (
        labels.get_indexer(given) if given.nlevels == labels.nlevels else np.full(len(given), -1)
    )
    if (places < 0).any():
        unknown = given.tolist()[places.argmin()]
        raise OptionError(
            f"contrast= names {unknown!r}, which is no level of {recipe.effect} in the fitted "
            f"sample. Its levels look like {labels[:1].tolist()[0]!r}."
        )
    numbers = contrast.reindex(columns=names, fill_value=0.0).apply(pd.to_numeric, errors="coerce")
    weights = np.zeros((len(labels), len(names)))
    np.add.at(weights, places, numbers.to_numpy(float))
    if not np.isfinite(weights).all() or not weights.any():
        raise OptionError("The weights of contrast= must be finite numbers, and not all zero.")
    return weights


def _table(forms: Forms, constraints: Constraints, rule: str, detail: bool) -> pd.DataFrame:
    fit, recipe, span = forms.covariances.fit, forms.recipe, forms.span
    values, constant = constraints.apply(forms.estimates)
    is_free = _is_free(forms, constraints)
    errors, notes = _errors(forms, constraints, is_free)
    shape, names = (len(recipe.levels), -1), recipe.design.names
    columns = [
        np.where(constraints.is_known[span], np.where(is_free, part, 0.0), np.nan).reshape(shape)
        for part in (values[span, 0], errors)
    ]
    titles: Any = ["effect", "std_error"]
    titles = pd.MultiIndex.from_product([titles, names]) if recipe.effect.slopes else titles
    frame = pd.DataFrame(np.hstack(columns), recipe.levels.labels(), titles)
    table = replace(fit.effect_tables()[forms.position], normalisation=rule, converged=True)
    warn(notes)
    frame = fitted_effects.annotate(frame, table, recipe.effect.grouping.name, detail)
    frame.attrs["constant"] = float(constant[0])
    return frame


def _is_free(forms: Forms, constraints: Constraints) -> Mask:
    """Whether the constraints leave an effect anything but zero."""
    sizes = np.concatenate([np.tile(column_sizes(t), t.n_levels) for t in forms.terms])[:, None]
    probes = probe_generator().standard_normal((len(sizes), 3)) / sizes
    is_free: Mask = np.abs(constraints.apply(probes)[0] * sizes).max(axis=1) > 1e-5
    return is_free[forms.span]


def _errors(forms: Forms, constraints: Constraints, is_free: Mask) -> tuple[Floats, list[Note]]:
    covariances, span = forms.covariances, forms.span
    wanted = np.flatnonzero(is_free & constraints.is_known[span])
    if any(map(levels_of(forms.term).lie_inside, covariances.linked())):
        note = Note(f"No standard errors for {forms.recipe.effect}: {UNSEEN}.")
        return np.full(len(is_free), np.nan), [note]
    n_solves = len(wanted)
    n_factored = forms.absorber.system.size if forms.has_closed_form else math.inf
    has_closed_form = n_factored <= min(MOST_FACTORED, 10 * n_solves)
    if (n_factored / 10 if has_closed_form else n_solves) * len(forms.terms[0].codes) > MOST_WORK:
        raise LimitError(
            f"Standard errors of all {n_solves:,} effects are out of reach under this covariance "
            "and on this many rows. Ask for those that you need with contrast=."
        )
    if has_closed_form:
        return _classical_errors(forms, constraints)[span], []
    errors, n_unseen, notes = np.zeros(len(is_free)), 0, []
    step = min(BATCH, BATCH_CELLS // len(forms.terms[0].codes) + 1)
    for first in range(0, n_solves, step):
        batch = wanted[first : first + step]
        picks = np.zeros((len(constraints.shares), len(batch)))
        picks[span.start + batch, np.arange(len(batch))] = 1.0
        covariance = forms.covariance(constraints.adjoint(picks))
        errors[batch], notes = covariance.standard_errors(), _new_notes(covariance)
        n_unseen += int(covariance.is_unseen().sum())
        tick("solving for effects")
    if n_lacking := int(np.isnan(errors).sum()):
        cause = UNSEEN if n_unseen else "the variance is not positive"
        notes.append(Note(f"No standard error for {count_of(n_lacking, 'effect')}: {cause}."))
    return errors, notes


def _classical_errors(forms: Forms, constraints: Constraints) -> Floats:
    """From a root of the covariance: the lead's own blocks, the other terms', and the slopes'."""
    absorber, covariances, lead = forms.absorber, forms.covariances, forms.terms[0]
    n_fixed, basis = len(forms.terms), absorber.system.lead

    def squares(parts: Any) -> Floats:
        stacked = np.vstack([part.reshape(-1, part.shape[2]) for part in parts[:n_fixed]])
        total: Floats = np.square(constraints.apply(stacked)[0]).sum(axis=1)
        return total

    variances = np.zeros(len(constraints.shares))
    for parts in inverse_root_panels(absorber):
        variances += squares(parts)
    if covariances.rows.estimated:
        regressors = covariances.sample.values[:, covariances.rows.estimated]
        variances += squares(
            solved(absorber.absorb(regressors @ covariances.common_root)).coefficients
        )
    root = basis.to_original(np.sqrt(basis.inverse)[:, :, None] * np.eye(lead.depth))
    own, span = np.square(root).sum(axis=2).ravel(), constraints.spans[0]
    shares = constraints.shares[span]
    variances[span] += own + constraints.shifted[span] * (shares**2 @ own - 2 * shares * own)
    errors: Floats = np.sqrt(covariances.classical().variance * variances.clip(min=0))
    return errors


def _new_notes(covariance: Covariance) -> list[Note]:
    """The fit has given the covariance's other notes."""
    return [note for note in covariance.notes if note.text == ONLY_SLOPES]
