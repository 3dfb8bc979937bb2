"""What the data say about fixed effects themselves: components, and one solution among many."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from multipanel.arrays import Floats, Ints
from multipanel.effects.absorber import DEFAULT_STOPPING, Absorber, evaluate
from multipanel.effects.iterative import ConjugateGradients, diagonal_preconditioner
from multipanel.effects.rank import LevelGraph
from multipanel.effects.terms import Term

MOST_ITERATIONS = 20_000


def connected_components(terms: Sequence[Term]) -> list[Ints]:
    """For each term, the component of each level: two levels are joined if they share a row."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components as label

    bounds = np.cumsum([0, *(term.n_levels for term in terms)])
    ends = (
        np.tile(terms[0].codes, len(terms) - 1),
        np.concatenate(
            [terms[0].codes[:0], *(t.codes + bounds[k] for k, t in enumerate(terms) if k)]
        ),
    )
    graph = coo_array((np.ones(len(ends[0]), bool), ends), shape=(bounds[-1],) * 2)
    return list(np.split(label(graph, directed=False)[1], bounds[1:-1]))


def normalise(absorber: Absorber, coefficients: Sequence[Floats]) -> tuple[list[Floats], bool]:
    """The solution with the same fit in which the terms after the lead are least.

    Their size is the weighted sum of squares over rows, so the lead takes whatever it can, the
    constant included. The flag says whether the search converged.
    """
    system = absorber.system
    fitted = np.zeros((absorber.rows.n_rows, 1))
    for term, values in zip(absorber.terms, coefficients, strict=True):
        fitted += evaluate(term, values[..., None])
    fitted = absorber.rows.sort(fitted)
    width = system.kernels.panel_width(1)
    panel, converged = np.zeros((0, width)), True
    if system.size:
        panel, converged = _least_panel(absorber, fitted, width)
    means = np.zeros((*system.lead.inverse.shape, width))
    system.finish(fitted, 0, panel, means, np.empty(fitted.shape))
    result = [np.zeros(values.shape) for values in coefficients]
    for at, part in zip(absorber.order, system.unpack(means, panel, 1), strict=True):
        result[at] = part[..., 0]
    return result, converged


def _least_panel(absorber: Absorber, fitted: Floats, width: int) -> tuple[Floats, bool]:
    system = absorber.system
    rhs, squares = system.reduce(fitted, 0, width)
    if all(term.slopes is None for term in absorber.solved_terms):
        graph = LevelGraph(absorber.rows)
        if not len(graph.open_groups):
            # The null space is then spanned by the classes, so centring within them projects.
            panel, _, converged = absorber.solve_reduced(rhs, squares, DEFAULT_STOPPING)
            sizes = 1 / system.inverse
            totals = np.bincount(graph.classes, sizes * panel[:, 0])[graph.classes]
            panel[:, 0] -= totals / np.bincount(graph.classes, sizes)[graph.classes]
            return panel, converged
    # From zero, diagonally preconditioned steps never enter the null space.
    search = ConjugateGradients(system, system.product, rhs, squares, None)
    converged = search.run(diagonal_preconditioner(system), 1e-12, MOST_ITERATIONS)
    return search.solution, converged
