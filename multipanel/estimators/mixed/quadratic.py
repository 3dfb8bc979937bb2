"""Unbiased equations Sθ = q for any random terms: qₐ = y'RHₐRy and Sₐᵦ = tr(RHₐRHᵦ).

R is the GLS residual maker at a prior θ (Rao, 1971), and at a prior of zero that of least squares.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from multipanel.arrays import Floats
from multipanel.effects import Term
from multipanel.effects.absorber import evaluate, level_sums
from multipanel.estimators.mixed.parameters import Parameters
from multipanel.estimators.mixed.traces import draw_probes, probe_batches
from multipanel.estimators.mixed.working import RidgeSolver, Working, level_squares
from multipanel.kernels import operations

# Rows times random coefficients, up to which each coefficient gets a solve of its own.
EXACT_CELLS = 5e7
BATCH_CELLS = 2_000_000
PROBES = 32

Transform = Callable[[Floats], Floats]
"""A linear map of one term's level sums, whose squares then make its forms."""


@dataclass(frozen=True, eq=False)
class System:
    matrix: Floats
    values: Floats
    is_exact: bool = True
    converged: bool = True


def by_solving(
    working: Working,
    ratios: Sequence[Floats],
    rng: np.random.Generator,
    transforms: Sequence[Transform] | None = None,
) -> System:
    """At prior ``ratios`` to the error's variance. ``transforms`` need ratios of zero."""
    parameters, terms, weights = working.parameters, working.terms, working.weights
    transforms = transforms or [np.asarray] * len(terms)
    solver = RidgeSolver(working, ratios, working.stopping)
    fit, n_rows = working.weigh(solver.absorb), len(working.columns)
    is_small = n_rows * sum(term.size for term in terms) <= EXACT_CELLS
    products = {
        (a, b): np.zeros((one.depth, other.depth) * 2)
        for a, one in enumerate(terms)
        for b, other in enumerate(terms)
    }
    traces, lengths = (parameters.matrices(np.zeros(parameters.size)) for _ in range(2))
    for b, term in enumerate(terms):
        probes = draw_probes(term.n_levels, term.n_levels if is_small else PROBES, rng)
        for effects in probe_batches(term, probes, max(BATCH_CELLS // n_rows, 4)):
            values = evaluate(term, effects)
            images = solver.absorb(values)[0] - fit.columns @ working.cross(fit.columns, values)
            by_probe = images.reshape(n_rows, -1, term.depth)
            weighted = by_probe if weights is None else by_probe * weights[:, None, None]
            lengths[b] += np.tensordot(by_probe, weighted, ([0, 1], [0, 1]))
            for a, other in enumerate(terms):
                sums = transforms[a](level_sums(other, images, weights))
                if a == b:
                    traces[b] += level_squares(sums, transforms[b](effects))
                sums = sums.reshape(other.n_levels, other.depth, -1, term.depth)
                products[a, b] += np.tensordot(sums, sums, ([0, 2], [0, 2]))
    # RVR = R gives the error's row and column from the others.
    matrix, prior = _contract(parameters, products), parameters.pack(ratios, 0.0)
    matrix[-1], totals = parameters.inner(lengths, 0.0), parameters.inner(traces, 0.0)
    totals[-1] = working.df_resid - totals @ prior
    matrix[:, -1] = totals - matrix @ prior
    is_exact = is_small or all(term.n_levels <= PROBES for term in terms)
    return System(matrix, _forms(working, fit.errors, transforms), is_exact, solver.converged)


def by_cells(working: Working, basis: Term) -> System:
    """At a prior of zero, exactly and in time linear in the rows.

    R must be I - QQ', for Q the slopes of ``basis``, orthonormal within each of its levels, and
    every random term must be nested in those levels.
    """
    parameters, terms, weights = working.parameters, working.terms, working.weights
    columns = [np.ones((len(basis.codes), 1)) if t.slopes is None else t.slopes for t in terms]
    products = {}
    for a, one in enumerate(terms):
        for b, other in enumerate(terms):
            codes, count = operations.intersect(
                one.codes, one.n_levels, other.codes, other.n_levels
            )
            cells = Term(codes, np.bincount(codes, minlength=count), columns[a])
            sums = level_sums(cells, columns[b], weights)
            products[a, b] = np.tensordot(sums, sums, (0, 0))
    matrix = _contract(parameters, products)
    own = [operations.gram(block, weights) for block in columns]
    matrix[-1] = matrix[:, -1] = parameters.inner(own, working.problem.nobs)
    assert basis.slopes is not None
    for column in basis.slopes.T:
        images = working.directions(column.copy())[0]
        inside = level_sums(basis, images, weights).reshape(-1, parameters.size)
        matrix += inside.T @ inside - 2 * operations.gram(images, weights)
    return System(matrix, _forms(working, working.columns[:, -1], [np.asarray] * len(terms)))


def _contract(parameters: Parameters, products: dict[tuple[int, int], Floats]) -> Floats:
    """Σ tr(Eₐ C Eᵦ C') for each two entries, from the sums of C ⊗ C for each two terms."""
    units = [parameters.matrices(unit) for unit in np.eye(parameters.size)]
    matrix = np.zeros((parameters.size,) * 2)
    for row, (a, _, _) in enumerate(parameters.entries):
        for column, (b, _, _) in enumerate(parameters.entries):
            pair = units[row][a], units[column][b]
            matrix[row, column] = np.einsum("ij,kl,ikjl->", *pair, products[a, b])
    return matrix


def _forms(working: Working, errors: Floats, transforms: Sequence[Transform]) -> Floats:
    squares = [
        level_squares(transform(level_sums(term, errors[:, None], working.weights)))
        for term, transform in zip(working.terms, transforms, strict=True)
    ]
    ssr = operations.gram(errors[:, None], working.weights).item()
    return working.parameters.inner(squares, ssr)
