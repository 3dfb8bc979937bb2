"""Slopes other than GLS, with the covariance that the variance components imply for them.

Each is b = (Q'X)⁻¹Q'y for some Q: the regressors themselves, or the quasi-spectral transform.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from multipanel.arrays import Floats, Ints
from multipanel.data.sample import Sample
from multipanel.effects import Absorber, Stopping, Term
from multipanel.effects.absorber import level_sums
from multipanel.errors import Note, UnsupportedError
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.mixed.structure import Structure
from multipanel.estimators.mixed.variances import Variances
from multipanel.estimators.problem import Problem, partial_out
from multipanel.formula import Effect, Grouping
from multipanel.inference.scores import Scores
from multipanel.kernels import operations
from multipanel.kernels.runtime import check_memory

DESCRIPTIONS = {"none": "least squares", "quasi": "quasi-spectral GLS"}


def refit(
    gls: Estimate,
    sample: Sample,
    problem: Problem,
    structure: Structure,
    variances: Variances,
    kind: str,
    stopping: Stopping,
) -> Estimate:
    """The GLS estimate with these slopes in place of its own, and the effects that go with them."""
    assert gls.rows is not None
    pooled = partial_out(problem, structure.fixed, stopping)
    fit, weights = pooled.fit, problem.weights
    columns = pooled.columns @ fit.orthonormal_and_residual()
    x, errors = columns[:, :-1], columns[:, -1]
    instruments = x if kind == "none" else _quasi_spectral(sample, structure, variances, x)
    weighted = instruments if weights is None else instruments * weights[:, None]
    inverse = np.linalg.inv(weighted.T @ x)
    step = inverse @ (weighted.T @ errors)
    errors = errors - x @ step
    meat = weighted.T @ instruments
    for effect, term in structure.random.items():
        sums = variances.roots[effect].T @ level_sums(term, instruments, weights)
        meat += np.tensordot(sums, sums, ([0, 1], [0, 1])) / variances.residual
    root = np.linalg.cholesky(meat)
    slopes = replace(fit, params=fit.params + fit.whiten @ step)

    outcome, _ = operations.combine_columns(problem.values, slopes.residual_factors())
    terms, penalties = variances.active(structure)
    effects: dict[Effect, Floats] = {}
    residuals, converged = outcome, pooled.solution.converged
    if terms:
        solution = Absorber(list(terms.values()), weights, penalties).absorb(
            outcome[:, None], stopping
        )
        effects = {e: part[..., 0] for e, part in zip(terms, solution.coefficients, strict=True)}
        residuals, converged = solution.residuals[:, 0], converged and solution.converged
    ssr = float(operations.gram(residuals[:, None], weights).item())
    scores = Scores(instruments, errors, np.linalg.inv(root), weights, problem.is_frequency)
    note = Note(f"The slopes are by {DESCRIPTIONS[kind]}, not by exact GLS.", quiet=True)
    return replace(
        gls,
        params=slopes.all_params(math.nan),
        root=fit.whiten @ inverse @ root,
        statistics=replace(
            gls.statistics, ssr=ssr, variance=variances.residual, rsquared_within=math.nan
        ),
        rows=replace(gls.rows, residuals=residuals, scores=scores),
        fitted_params=slopes.all_params(0.0),
        effects=variances.effects(structure, effects),
        converged=gls.converged and converged,
        notes=(*gls.notes, note),
    )


def grid_cells(sample: Sample, structure: Structure) -> tuple[list[str], list[int], Ints]:
    """The indices of the complete grid, their sizes, and each row's cell."""
    groupings = [effect.grouping for effect in structure.random]
    names = list(dict.fromkeys(name for grouping in groupings for name in grouping.columns))
    index = sample.index
    names += [
        n for n in (*(index.unit.columns if index.unit else ()), index.time) if n and n not in names
    ]
    factors = [sample.factor(Grouping((name,))) for name in names]
    shape = [factor.n_levels for factor in factors]
    check_memory(
        16.0 * math.prod(shape) * (len(sample.names) + len(shape)),
        "The complete grid",
        "Use gls='exact'.",
    )
    cells = np.ravel_multi_index([factor.codes for factor in factors], shape)
    is_plain = sample.weights is None and not any(
        e.kind == "fixed" or e.slopes or e.grouping.factors != e.grouping.columns
        for e in structure.terms
    )
    if not is_plain or np.bincount(cells).max() > 1:
        raise UnsupportedError(
            "gls='quasi' needs one row per cell of the index, and takes no fe(), slopes, pair() "
            "or weights. Pass the whole index=, or use gls='exact'."
        )
    return names, shape, cells


def _quasi_spectral(
    sample: Sample, structure: Structure, variances: Variances, x: Floats
) -> Floats:
    """Fill the grid's holes with zeros, apply the complete data's σ²Ω⁻¹, and keep the rows."""
    names, shape, cells = grid_cells(sample, structure)
    active, penalties = variances.active(structure)
    if not active:
        return x
    grid = np.indices(shape, np.int32).reshape(len(shape), -1)
    terms = []
    for effect in active:
        axes = [names.index(name) for name in effect.grouping.columns]
        codes = np.ravel_multi_index(tuple(grid[axes]), [shape[at] for at in axes]).astype(np.int32)
        terms.append(
            Term(codes, np.bincount(codes), axes=tuple((names[at], shape[at]) for at in axes))
        )
    filled = np.zeros((grid.shape[1], x.shape[1]))
    filled[cells] = x
    return Absorber(terms, None, penalties).absorb(filled).residuals[cells] if x.size else x
