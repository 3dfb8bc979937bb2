"""The standardised dispersion of the units' slopes (Pesaran and Yamagata, 2008)."""

from __future__ import annotations

import numpy as np
from scipy import special

from multipanel.arrays import Floats, Mask
from multipanel.diagnostics.null_model import NotApplicable, Study, with_notes
from multipanel.effects import Term
from multipanel.errors import Note, count_of
from multipanel.estimators.problem import term_of
from multipanel.estimators.slopes.batches import UnitBasis, Units
from multipanel.formula import Effect, Grouping
from multipanel.inference.outcomes import TestResult

NAMES = {
    "delta": "Pesaran-Yamagata test of slope homogeneity",
    "delta_adjusted": "Pesaran-Yamagata test of slope homogeneity (adjusted)",
}
FEW_UNITS = 20


def delta_test(study: Study, groupings: list[Grouping], kind: str) -> TestResult:
    """Σ (z - p) over its standard deviation, where z is a unit's share of Swamy's statistic."""
    null = f"the slopes do not vary over {' + '.join(g.name for g in groupings)}"
    try:
        if len(groupings) > 1:
            raise NotApplicable("it takes one grouping at a time; use kind='gls'")
        if study.problem.weights is not None:
            raise NotApplicable("it takes no weights; use kind='swamy'")
        statistic, notes = _statistic(study, groupings[0], kind == "delta_adjusted")
    except NotApplicable as reason:
        return TestResult(NAMES[kind], null, reason=str(reason))
    test = TestResult(NAMES[kind], null, statistic, float(special.ndtr(-statistic)), "normal")
    return with_notes(test, notes)


def _columns(study: Study, grouping: Grouping) -> tuple[Floats, list[int]]:
    """The unit's intercept and other own columns, and the regressors whose slopes are tested."""
    sample, own = study.sample, dict[object, Floats]()
    for recipe, block in zip(sample.recipe.effects, sample.slopes, strict=True):
        if recipe.effect.grouping == grouping and block is not None:
            pairs = zip(recipe.design.columns, block.T, strict=True)
            own |= {column.identity: values for column, values in pairs if column.parts}
    slopes = {c.identity: k for k, c in enumerate(sample.recipe.design.columns) if c.parts}
    tested = [k for identity, k in slopes.items() if identity in own] or list(slopes.values())
    if not tested:
        raise NotApplicable("the model has no slope that could vary")
    others = [values for identity, values in own.items() if identity not in slopes]
    return np.column_stack([np.ones(len(sample.values)), *others]), tested


def _statistic(study: Study, grouping: Grouping, is_adjusted: bool) -> tuple[float, list[Note]]:
    (nuisance, tested), sample = _columns(study, grouping), study.sample
    count, width, factor = len(tested), nuisance.shape[1], sample.factor(grouping)
    terms: dict[Effect, Term] = {e: t for e, t in study.effects().items() if e.grouping != grouping}
    spec = sample.spec
    own = {s: None for e in spec.effects if e.grouping == grouping for s in e.slopes}
    others = tuple(s for s in own if s not in spec.regressors + spec.implied_means)
    terms[Effect("fixed", grouping, True, others)] = term_of(
        factor, nuisance if width > 1 else None
    )
    model = study.null_model(terms)
    if lost := [sample.names[k] for k in tested if k not in model.partialled.fit.kept]:
        raise NotApplicable(f"{lost[0]} has no estimate beside the units' effects")
    units, precision = Units(term_of(factor)), np.append(np.zeros(width), sample.precision[tested])
    basis = units.basis(np.hstack([nuisance, sample.values[:, tested]]), precision)
    free = units.counts - basis.rank(width)
    squares = units.squares(model.residuals[:, None])[:, 0]
    usable = basis.is_new[:, width:].all(axis=1) & (free > count) & (squares > 1e-20 * model.ssr)
    if (n_units := int(usable.sum())) < 2:
        raise NotApplicable("it needs units with more rows than coefficients")
    total = _swamy(basis, usable, model.residuals, squares[usable] / free[usable], width)
    shrinkage = (free[usable] - count) / (free[usable] + 2) if is_adjusted else np.ones(n_units)
    notes = [
        *model.doubts(),
        Note("The test takes a unit's errors as independent and alike.", True),
    ]
    if left_out := len(units) - n_units:
        text = f"The test leaves out {count_of(left_out, 'unit')} with no residual or no own slope."
        notes.append(Note(text))
    if n_units < FEW_UNITS:
        notes.append(Note(f"With {n_units} units, the normal distribution is a rough guide."))
    if study.is_dynamic:
        notes.append(Note("With a lagged outcome, the test needs about as many periods as units."))
    return float((total - n_units * count) / np.sqrt(2 * count * shrinkage.sum())), notes


def _swamy(
    basis: UnitBasis, usable: Mask, residuals: Floats, variances: Floats, width: int
) -> float:
    """Σ (b - b̃)'X'X(b - b̃) / s² about the weighted pooled slopes b̃, in the units' coordinates."""
    scales = variances[:, None, None] ** -0.5
    gaps = (basis.coordinates(residuals[:, None])[usable, width:] * scales).ravel()
    roots = np.linalg.inv(basis.transform[usable, width:, width:]) * scales
    shared = np.linalg.qr(roots.reshape(len(gaps), -1))[0]
    return float(np.square(gaps - shared @ (shared.T @ gaps)).sum())
