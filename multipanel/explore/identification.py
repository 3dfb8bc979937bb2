"""Changes in the data whose consequences a fit cannot give."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from multipanel.arrays import Floats, Ints, Mask
from multipanel.data.columns import as_labels
from multipanel.data.source import Source
from multipanel.effects import Stopping
from multipanel.errors import IdentificationError, Note, UnsupportedError, count_of
from multipanel.estimators.problem import Problem, partial_out, terms_of
from multipanel.estimators.sources import names_in
from multipanel.formula import ModelSpec
from multipanel.kernels import operations
from multipanel.results.prediction import ESTIMABLE
from multipanel.results.results import Results


def check_estimable(result: Results, changes: dict[int, Floats], user: str) -> None:
    """``changes`` are those of estimated regressors, by their position.

    A regressor that is dropped as collinear passes its coefficient on to the others, so a change
    that breaks their relation would depend on which one was dropped.
    """
    names = result._fit.recipe.design.names
    if not changes or result.params.reindex(names).notna().all():
        return
    for dropped, factors in _collinearities(result, user):
        moved = [k for k in changes if factors[k]]
        parts = np.array([factors[k] * changes[k] for k in moved])
        if moved and (np.abs(parts.sum(axis=0)) > ESTIMABLE * np.abs(parts).sum(axis=0)).any():
            raise IdentificationError(
                f"The new data change {names[moved[0]]}, whose coefficient is known only relative "
                f"to that of {names[dropped]}, which is collinear and has no estimate. Leave it as "
                f"it was, or fit a model without {names[dropped]} if that coefficient is 0."
            )


def _collinearities(result: Results, user: str) -> Iterator[tuple[int, Floats]]:
    """Each collinear regressor, and the multiples of the others that give it within the effects."""
    sample = result._fit.rows(user).own_sample or result.model._sample
    problem = Problem.of(sample)
    terms = {effect: term for effect, term in terms_of(sample).items() if effect.kind == "fixed"}
    partialled = partial_out(problem, terms, Stopping(1e-10))
    fit, gram = partialled.fit, operations.gram(partialled.columns, problem.weights)
    sizes = np.sqrt(fit.squares)
    for k in range(len(sample.names)):
        if k not in fit.kept and fit.squares[k] > problem.magnitudes.floor[k]:
            factors = fit.transform().T @ (fit.transform() @ gram[k])
            yield k, np.where(np.abs(factors) * sizes > ESTIMABLE * sizes[k], factors, 0.0)


def check_same_groups(
    spec: ModelSpec, old: Source, new: Source, matched: Ints, matters: Mask
) -> None:
    """``matched`` are the new rows among the old. Each keeps its effects."""
    for effect in spec.effects:
        for name in (name for name in effect.grouping.columns if name in new):
            before, after = as_labels(old.column(name)), as_labels(new.column(name))
            found = before.labels.get_indexer(after.labels)
            # A missing label keeps the code -1, and an unknown one matches nothing.
            codes = np.append(np.where(found < 0, -2, found), -1)[after.codes]
            if (differs := matters & (codes != before.codes[matched])).any():
                raise UnsupportedError(
                    f"The new data change {name} in {count_of(int(differs.sum()), 'row')}, but "
                    f"{effect} stays as it is in a counterfactual. Leave {name} as it was, or fit "
                    f"it as a regressor, as in C({name})."
                )


def feedback_notes(spec: ModelSpec) -> list[Note]:
    flow = names_in(spec.outcome)
    products = [*spec.regressors, *(p for block in spec.instrumented for p in block.endogenous)]
    return [
        Note(
            f"{product.name} is built from the flows, but does not follow the new ones, so these "
            "numbers leave out that feedback."
        )
        for product in products
        if any(flow <= names_in(variable) for variable in product.variables)
    ][:1]
