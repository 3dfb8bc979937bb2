"""The Wald test that slopes are the same at several quantiles (Koenker and Bassett, 1982)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from multipanel.errors import OptionError
from multipanel.estimators.quantile.records import QuantileRows
from multipanel.inference.outcomes import TestResult
from multipanel.inference.restrictions import Restrictions, joint_test
from multipanel.kernels.runtime import running
from multipanel.results.quantiles import joint_covariance
from multipanel.results.result_set import ResultSet

NAME = "Test of equal slopes across quantiles"


def equal_slopes(results: ResultSet, terms: str | Sequence[str] | None) -> TestResult:
    """Under the results' covariance, for all slopes or for the coefficients named in ``terms``."""
    every = [result._fit.rows("A test across quantiles") for result in results]
    rows = [own for own in every if isinstance(own, QuantileRows)]
    if len(rows) < max(len(every), 2) or any(r.quantiles is not rows[0].quantiles for r in rows):
        raise OptionError(
            "A test across quantiles takes two or more results of one fit with a list in "
            "quantile=. For any other test of slopes, pass a single result."
        )
    first, quantiles = results[0], rows[0].quantiles.setup.quantiles
    names = list(first.params.dropna().index)
    tested = [first.params.index[at] for at in first._slopes()]
    if terms is not None:
        tested = list(dict.fromkeys([terms] if isinstance(terms, str) else terms))
        for name in set(tested) - set(names):
            raise OptionError(f"There is no estimate of {name!r}. Name some of {', '.join(names)}.")
    listed = ", ".join(f"{quantiles[own.position]:g}" for own in rows)
    null = f"{'all slopes' if terms is None else ', '.join(tested)} equal at quantiles {listed}"
    if not tested:
        return TestResult(NAME, null, reason="the model has no slopes")
    labels = tuple(f"{name} at {tau:g}" for tau in quantiles for name in names)
    params = np.zeros(len(labels))
    for own, result in zip(rows, results, strict=True):
        params[own.span] = result.params.dropna()
    differences = np.diff(np.eye(len(quantiles))[[own.position for own in rows]], axis=0)
    matrix = np.kron(differences, np.eye(len(names))[[names.index(name) for name in tested]])
    with running(first._fit.threads):
        covariance = joint_covariance(first._fit, first._request, labels)
    restrictions = Restrictions(matrix.astype(float), np.zeros(len(matrix)), null)
    test = joint_test(restrictions, params, labels, covariance, covariance.df)
    doubts = [note.text for result in results for note in result._notes if not note.quiet]
    return replace(test, name=NAME, notes=(*test.notes, *dict.fromkeys(doubts)))
