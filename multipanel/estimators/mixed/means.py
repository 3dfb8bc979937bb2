"""Variance components from the variances within groups, which need no solver."""

from __future__ import annotations

import numpy as np

from multipanel.arrays import Floats
from multipanel.data.sample import Sample
from multipanel.effects import Absorber, projections
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.features import Feature
from multipanel.estimators.mixed.components import (
    Known,
    MomentOptions,
    fit_components,
)
from multipanel.estimators.mixed.moments import Equation, Equations, Moments, solve
from multipanel.estimators.problem import partial_out
from multipanel.estimators.registry import register
from multipanel.formula import Effect
from multipanel.kernels import operations


@register(
    "means",
    "Random effects (group-variance FGLS)",
    needs={Feature.RANDOM_EFFECTS},
    accepts={Feature.OFFSET},
    options=MomentOptions,
)
def fit_means(sample: Sample, options: MomentOptions) -> Estimate:
    """Balazsi, Baltagi, Matyas and Pus (2017, eq. 2.27), for terms that may share many rows.

    The forms are the mean square of the least-squares residuals, and for each term the plain mean
    of their sample variances within its levels.
    """
    return fit_components(sample, options, _variances)


def _variances(moments: Moments, effects: list[Effect], known: Known) -> Known:
    moments.require_free_levels(effects)
    problem, random = moments.problem, moments.structure.random
    pooled = partial_out(problem, {}, moments.options.stopping)
    # The orthonormal regressors, and last the residual.
    columns = problem.values @ pooled.fit.orthonormal_and_residual()
    totals = {effect: moments.sums(columns, effect)[:, :-1] for effect in random}

    def equation(centred: Floats, weights: Floats, traces: dict[Effect, float]) -> Equation:
        """For the form u'Au, where A times ``columns`` is ``weights`` times ``centred``."""
        gram = operations.gram(centred, weights)
        value, spread = float(gram[-1, -1]), gram[:-1, :-1]
        if not moments.corrects:
            return Equation(value, 1.0, traces)
        loadings = {}
        for effect, c in totals.items():
            a = operations.group_sums(random[effect].codes, len(c), centred, weights)[:, :-1]
            loadings[effect] = traces[effect] + float(np.sum((c @ spread - 2 * a) * c))
        return Equation(value, 1 - float(spread.trace()), loadings)

    evenly = np.full(len(columns), 1 / len(columns))
    equations: Equations = {None: equation(columns, evenly, dict.fromkeys(random, 1.0))}
    for effect in effects:
        absorber, counts = Absorber([random[effect]]), random[effect].counts
        shares = (counts > 1) / np.maximum(counts - 1, 1) / np.count_nonzero(counts > 1)
        traces = {
            other: float(
                shares
                @ (
                    counts
                    - projections.cell_squares(absorber, absorber.rows.sort_term(term)) / counts
                )
            )
            for other, term in random.items()
        }
        centred = absorber.absorb(columns).residuals
        equations[effect] = equation(centred, shares[random[effect].codes], traces)
    # The variance within a term's levels is the one form that its own variance does not enter, so
    # with the residual's given, the overall form has to stand in.
    if None in known and effects:
        equations[effects[0]] = equations[None]
    return solve(equations, known)
