"""Eigenvector filtering: map patterns, chosen stepwise, as regressors."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd

from multipanel.arrays import Floats
from multipanel.data.links import Placement
from multipanel.data.weights import Named, find_weights, read_spatial
from multipanel.data.workspace import Workspace
from multipanel.diagnostics.null_model import NotApplicable, Study
from multipanel.errors import UnsupportedError
from multipanel.estimators.least_squares import qr_triangle
from multipanel.estimators.options import check_count
from multipanel.estimators.problem import partial_out, terms_of
from multipanel.kernels.runtime import check_memory, running
from multipanel.results.results import Results


def eigenfilter(result: Results, spatial: Any = None, *, count: int = 10) -> pd.DataFrame:
    """The eigenvectors that a least-squares fit should gain as regressors, by row of its data.

    The candidates are the ``count`` leading eigenvectors of each of the weights, and their products
    for weights on different columns, such as origins and destinations. They enter one at a time
    while the BIC falls, and the columns are in that order.

    >>> import multipanel as mp, pandas as pd
    >>> w = mp.Weights.nearest(pd.DataFrame({"x": range(20)}), 2, on="i")
    >>> data = mp.datasets.simulate(effects={})
    >>> data["y"] += data.i.map(w.eigenvectors(3).e3)
    >>> list(mp.eigenfilter(mp.fit("y ~ x1 + x2", data, index=["i", "j", "t"]), w))
    ['e3']
    """
    check_count("count", count)
    study = Study(result)
    try:
        problem, sample = study.problem, study.sample
        if sample.spec.random or result.method not in ("ols", "within"):
            raise NotApplicable("it is for fits by ols or within")
    except NotApplicable as reason:
        raise UnsupportedError(
            f"mp.eigenfilter does not apply: {reason}. Weights.eigenvectors() gives the candidates."
        ) from None
    named, workspace = (
        read_spatial(spatial) or sample.index.spatial,
        sample.workspace("mp.eigenfilter"),
    )
    width = len(named) * count + math.comb(len(named), 2) * count**2
    check_memory(32.0 * width * workspace.source.n_rows, f"{width:,} candidates", "Lower count=.")
    candidates = dict(_candidates(named or ((None, find_weights((), None)),), workspace, count))
    with running(result._fit.threads):
        fit = partial_out(problem, terms_of(sample), result._fit.options.stopping)
        columns = sample.layout.place(candidates.values(), len(candidates))
        floor = (
            1e-10
            * np.square(columns).sum(axis=0)
            * (1 if problem.weights is None else problem.weights.mean())
        )
        left = columns if fit.absorber is None else fit.absorber.absorb(columns).residuals
        stacked = np.hstack([fit.columns[:, fit.fit.kept], left, fit.columns[:, -1:]])
        start = len(fit.fit.kept)
        triangle = qr_triangle(stacked, problem.weights, None)[start:, start:]
    names = [list(candidates)[k] for k in _forward(triangle, floor, result.df_resid)]
    return pd.DataFrame({name: candidates[name] for name in names}, workspace.source.row_labels)


def _candidates(named: Named, workspace: Workspace, count: int) -> Iterator[tuple[str, Floats]]:
    sets = []
    for name, weights in named:
        placement = Placement(weights, workspace)
        placement.require_known(workspace.scope)
        vectors, own = weights.eigenvectors(min(count, weights._matrix.shape[0] - 1)), {}
        for label, vector in vectors.items():
            column = np.full(workspace.source.n_rows, np.nan)
            column[placement.rows] = vector.to_numpy()[placement.links.labels]
            own[label if name is None else f"{name}_{label}"] = column
        yield from own.items()
        sets.append((set(placement.on) - {weights._period}, own))
    for (on, one), (other_on, other) in combinations(sets, 2):
        if not on & other_on:
            yield from ((f"{a}_{b}", one[a] * other[b]) for a, b in product(one, other))


def _forward(triangle: Floats, floor: Floats, df: int) -> Iterator[int]:
    """The last column is the outcome. Each chosen column is swept out of the others."""
    for left in range(df, 1, -1):
        squares = np.square(triangle).sum(axis=0)
        is_live = squares[:-1] > floor
        gains = (triangle[:, -1] @ triangle[:, :-1]) ** 2 / np.where(is_live, squares[:-1], np.inf)
        best = int(gains.argmax())
        if gains[best] <= squares[-1] * (1 - df ** (-1 / left)):
            return
        yield best
        triangle = (
            triangle - np.outer(triangle[:, best], triangle[:, best] @ triangle) / squares[best]
        )
