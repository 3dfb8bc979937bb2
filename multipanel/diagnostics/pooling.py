"""The F test that the levels of a grouping share their coefficients."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from multipanel.arrays import Floats
from multipanel.diagnostics.null_model import (
    NotApplicable,
    NullModel,
    Study,
    given_text,
    with_notes,
)
from multipanel.effects import Absorber, Stopping, Term
from multipanel.effects.absorber import DENSE_IF_SLOW
from multipanel.errors import Note, OptionError, check_choice
from multipanel.formula import Grouping, parse_grouping
from multipanel.inference.outcomes import TestResult, f_result
from multipanel.kernels import operations
from multipanel.kernels.runtime import check_memory, running
from multipanel.results.results import Results

NAME = "Chow test of poolability"
MOST_INTERACTIONS = 2_000
LEAST_SHARE = 1e-7
# Sums over the residuals carry the solver's error in the first order.
TIGHT = Stopping(tol=1e-11)


def poolability(
    result: Results, grouping: str | None = None, *, kind: str | None = None
) -> TestResult:
    """Test common coefficients against one set for each level of a grouping (Chow, 1960).

    F = ((RSS₀ - RSS₁) / (r₁ - r₀)) / (RSS₁ / (n - r₁)), with exact ranks r, and with the model's
    other effects as fixed ones in both fits. ``kind="all"`` tests intercepts and slopes, and
    ``"slopes"`` leaves the intercepts free; that is the default if the model's effects do so
    already. ``grouping`` defaults to the unit of the index.

    >>> import multipanel as mp
    >>> result = mp.fit("y ~ x1 + x2 + fe(i:j) + fe(j:t)", mp.datasets.simulate())
    >>> mp.diagnostics.poolability(result, "i").df
    (38, 3380)
    """
    return poolability_test(Study(result), grouping, kind)


def poolability_test(study: Study, text: str | None = None, kind: str | None = None) -> TestResult:
    check_choice("kind", kind, (None, "all", "slopes"))
    grouping = parse_grouping(text) if isinstance(text, str) else study.sample.index.unit
    if grouping is None or not isinstance(text, str | None):
        raise OptionError("Name the grouping whose levels may differ, such as 'i' or 'i:j'.")
    ((effect, levels),) = study.intercepts([grouping]).items()
    terms = study.effects(without=[grouping] if kind == "all" else [])
    is_spanned = any(term.spans(levels) for term in terms.values())
    if kind == "slopes" and not is_spanned:
        terms[effect] = levels
    what = "slopes" if is_spanned or kind == "slopes" else "coefficients"
    null = f"the {what} are the same for all levels of {grouping.name}{given_text(terms)}"
    try:
        with running(study.result._fit.threads):
            model = study.null_model(terms)
            test = _compare(model, grouping, levels, null)
    except NotApplicable as reason:
        return TestResult(NAME, null, reason=str(reason))
    notes = [*model.doubts(), *study.assumptions()]
    if study.is_dynamic:
        notes.append(Note("A regressor is built from the outcome, so the test needs long panels."))
    return with_notes(test, notes)


def _compare(model: NullModel, grouping: Grouping, levels: Term, null: str) -> TestResult:
    terms = _with_free_coefficients(model, grouping, levels)
    sizes = [term.size for term in terms]
    # Beside that many effects the engine would only estimate the rank of slopes.
    if sum(sizes) - max(sizes) > DENSE_IF_SLOW and terms[0].size <= MOST_INTERACTIONS:
        ssr, df, is_sure = _as_interactions(model, terms[0])
    else:
        ssr, df, is_sure = _as_fixed_slopes(model, terms)
    if df >= model.df:
        raise NotApplicable("the model has no common coefficient that could differ by level")
    if df <= 0 or ssr <= 1e-12 * model.ssr:
        raise NotApplicable(f"the levels of {grouping.name} fit exactly, as with too few rows")
    statistic = (model.ssr - ssr) / (model.df - df) / (ssr / df)
    doubt = Note("With free coefficients, the solver did not converge or the rank is not exact.")
    return with_notes(f_result(NAME, null, statistic, (model.df - df, df)), [doubt] * (not is_sure))


def _as_fixed_slopes(model: NullModel, terms: list[Term]) -> tuple[float, int, bool]:
    """The free fit's sum of squares, its degrees of freedom, and whether both are exact."""
    absorber = Absorber(terms, model.weights)
    # The free coefficients span the regressors, so the restricted residuals serve as the outcome.
    solution = absorber.absorb(model.residuals[:, None])
    ssr = operations.combine_columns(solution.residuals, np.ones(1), model.weights)[1]
    rank = absorber.rank
    return ssr, model.problem.nobs - rank.value, solution.converged and rank.kind == "exact"


def _as_interactions(model: NullModel, block: Term) -> tuple[float, int, bool]:
    """The same from Z'MZ, for the block's columns Z, of which a few at a time are ever made."""
    loadings = model.loadings(block)
    is_spanned = block.has_intercept and any(
        term.has_intercept and term.refines(block) for term in model.terms.values()
    )
    slopes = [np.ascontiguousarray(column) for column in loadings.T[int(is_spanned) :]]
    if not slopes:
        return model.ssr, model.df, True
    scales = [column if model.weights is None else column * model.weights for column in slopes]

    def sums(columns: Floats) -> Floats:
        count = block.n_levels
        return np.vstack([operations.group_sums(block.codes, count, columns, s) for s in scales])

    panels = (
        (block.codes[:, None] == np.arange(first, min(first + 4, block.n_levels))) * slope[:, None]
        for slope in slopes
        for first in range(0, block.n_levels, 4)
    )
    gram = np.hstack([sums(model.off_model(panel, TIGHT)) for panel in panels])
    # The columns are orthonormal, so each eigenvalue is the share that the model leaves.
    shares, directions = np.linalg.eigh((gram + gram.T) / 2)
    used = shares > LEAST_SHARE
    scores = sums(model.off_model(model.residuals[:, None], TIGHT))[:, 0]
    explained = (scores @ directions[:, used]) ** 2 / shares[used]
    is_clear = not np.any((np.abs(shares) > LEAST_SHARE / 10) & (shares < 10 * LEAST_SHARE))
    return model.ssr - float(explained.sum()), model.df - int(used.sum()), is_clear


def _with_free_coefficients(model: NullModel, grouping: Grouping, levels: Term) -> list[Term]:
    """The model's terms, of which those of the grouping join the regressors in one block."""
    problem, skipped = model.problem, int(model.problem.starts_with_ones)
    own = [term for effect, term in model.terms.items() if effect.grouping == grouping]
    others = [term for effect, term in model.terms.items() if effect.grouping != grouping]
    has_ones = bool(skipped) or any(term.has_intercept for term in model.terms.values())
    parts = [
        np.ones((len(problem.values), int(has_ones))),
        *(term.slopes[:, term.has_intercept :] for term in own if term.slopes is not None),
        problem.values[:, _free_columns(model, skipped)],
    ]
    depth = sum(part.shape[1] for part in parts)
    if not depth:
        raise NotApplicable("the model has no coefficients")
    check_memory(
        8.0 * depth * (4 * len(problem.values) + 2 * depth * levels.n_levels),
        f"A fit of {depth:,} coefficients for each of {levels.n_levels:,} levels",
        "Use a coarser grouping or fewer regressors.",
    )
    slopes = None if depth == has_ones else np.hstack(parts)
    return [replace(levels, slopes=slopes, has_intercept=has_ones), *others]


def _free_columns(model: NullModel, first: int) -> list[int]:
    """The estimated regressors, and those that the effects absorb, whose slopes may still differ.

    One that is collinear with the others adds nothing but its rounding errors.
    """
    fit, floor = model.partialled.fit, model.problem.magnitudes.floor
    return [k for k in range(first, len(floor)) if k in fit.kept or fit.squares[k] <= floor[k]]
