"""The average of fixed slopes, a linear form a'δ (Balazsi, Matyas and Wansbeek, 2017, eq. 1.47)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from multipanel.arrays import Floats
from multipanel.data.sample import Recipe
from multipanel.effects import Absorber, Stopping
from multipanel.errors import Note, count_of
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.problem import Partialled, Problem
from multipanel.estimators.regression import not_converged

Places = list[tuple[int, int]]
ESTIMABLE = 1e-6


def find_averaged(recipe: Recipe) -> dict[int, Places]:
    """For each regressor that is also a fixed slope, its effects and its column in each."""
    places: dict[object, Places] = {}
    for at, effect in enumerate(recipe.effects):
        for k, column in enumerate(effect.design.columns):
            if column.parts and effect.effect.kind == "fixed":
                places.setdefault(column.identity, []).append((at, k))
    columns = enumerate(recipe.design.columns if places else ())
    return {k: places[column.identity] for k, column in columns if column.identity in places}


def add_averages(
    estimate: Estimate,
    problem: Problem,
    partialled: Partialled,
    averaged: dict[int, Places],
    stopping: Stopping,
) -> Estimate:
    """Report each average that the data identify."""
    absorber = partialled.absorber
    assert absorber is not None
    null = _null_vectors(absorber)
    forms, notes = {}, []
    for column, places in averaged.items():
        form, remarks = _choose_form(absorber, null, places, problem.names[column])
        notes += remarks
        if form is not None:
            forms[column] = form
    estimate = replace(estimate, notes=estimate.notes + tuple(notes))
    return add_forms(estimate, partialled, forms, stopping) if forms else estimate


def add_forms(
    estimate: Estimate, partialled: Partialled, forms: dict[int, list[Floats]], stopping: Stopping
) -> Estimate:
    """Report a'δ as the coefficient of each column, with the joint covariance of all estimates.

    With D'WD z = a and g = X'WD z, row r moves a'δ by its element of Dz, less g' times its
    influence on the common slopes.
    """
    absorber, fit = partialled.absorber, partialled.fit
    assert absorber is not None and estimate.rows is not None
    rhs = [np.stack(parts, axis=-1) for parts in zip(*forms.values(), strict=True)]
    solved = absorber.solve(rhs, stopping)
    notes = [] if solved.converged else [not_converged(solved.iterations)]
    overlap, spread = (
        _apply(rhs, partialled.solution.coefficients),
        _apply(rhs, solved.coefficients),
    )
    params = estimate.params.copy()
    params[list(forms)] = overlap @ fit.residual_factors()

    n_common, order = len(fit.kept), np.argsort([*fit.kept, *forms])
    from_common = np.vstack([np.eye(n_common), -overlap[:, fit.kept]])[order]
    from_own = np.vstack([np.zeros((n_common, len(forms))), np.eye(len(forms))])[order]
    own_root = np.linalg.cholesky((spread + spread.T) / 2)
    scores = replace(
        estimate.rows.scores,
        columns=np.hstack([partialled.columns, -solved.residuals]),
        transform=block_diag(fit.transform(), np.linalg.inv(own_root)),
    )
    return replace(
        estimate,
        params=params,
        root=np.hstack([from_common @ fit.whiten, from_own @ own_root]),
        rows=replace(estimate.rows, scores=scores),
        converged=estimate.converged and solved.converged,
        notes=estimate.notes + tuple(notes),
    )


def _null_vectors(absorber: Absorber) -> tuple[Floats, ...]:
    """Only the fixed terms can move without changing the fit."""
    fixed = [at for at, penalty in enumerate(absorber.penalties) if not penalty]
    if len(fixed) == len(absorber.terms):
        return absorber.null_vectors(2)
    found = Absorber([absorber.terms[at] for at in fixed], absorber.weights).null_vectors(2)
    null = [np.zeros((term.n_levels, term.depth, 2)) for term in absorber.terms]
    return tuple(found[fixed.index(at)] if at in fixed else zero for at, zero in enumerate(null))


def _apply(forms: list[Floats], coefficients: tuple[Floats, ...]) -> Floats:
    pairs = zip(forms, coefficients, strict=True)
    total: Floats = np.sum([np.einsum("lkf,lkc->fc", a, b) for a, b in pairs], axis=0)
    return total


def _choose_form(
    absorber: Absorber, null: tuple[Floats, ...], places: Places, name: str
) -> tuple[list[Floats] | None, list[Note]]:
    """The plain mean over levels if the data identify it, else the mean over rows."""
    has_slope = {at: absorber.bases[at].inverse.all(axis=1) for at, _ in places}
    notes = []
    if lacking := sum(int(np.count_nonzero(~found)) for found in has_slope.values()):
        notes.append(
            Note(
                f"The average slope of {name} leaves out {count_of(lacking, 'level')} with too "
                "little variation for a slope."
            )
        )
    for by_rows in (False, True) if all(found.any() for found in has_slope.values()) else ():
        form = [np.zeros((term.n_levels, term.depth)) for term in absorber.terms]
        scale = 0.0
        for at, k in places:
            term = absorber.terms[at]
            assert term.slopes is not None
            shares = has_slope[at] * (term.level_weights(absorber.weights) if by_rows else 1.0)
            form[at][:, k] = shares / shares.sum()
            scale = float(np.sqrt(np.mean(term.slopes[:, k] ** 2)))
        if np.abs(_apply([part[..., None] for part in form], null)).max() * scale < ESTIMABLE:
            if by_rows:
                notes.append(
                    Note(
                        f"The average slope of {name} is its mean over rows: its groupings "
                        "overlap, so the mean over levels is not identified."
                    )
                )
            return form, notes
    return None, [
        Note(f"No estimate for {name}: the data do not identify the average of its slopes.")
    ]
