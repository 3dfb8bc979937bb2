"""One error variance for each group, from least-squares residuals."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from multipanel.arrays import Floats
from multipanel.effects import Term


@dataclass(frozen=True, eq=False)
class GroupVariances:
    """By level: the variance, 0 where the effects leave the group no ``df``."""

    values: Floats
    df: Floats


def group_variances(
    groups: Term,
    residuals: Floats,
    fixed: Iterable[Term],
    df_resid: int,
    weights: Floats | None = None,
    is_frequency: bool = False,
    corrects: bool = True,
) -> GroupVariances:
    """Each group's weighted sum of squared residuals, over its degrees of freedom.

    Those are its rows less the fixed effects that lie inside it, scaled to add up to ``df_resid``.
    Without ``corrects`` the divisor is the number of rows (Balazsi, Matyas and Wansbeek, 2017,
    section 1.6), which is too small by (T - 1) / T under the groups' own effects.
    """
    squares = residuals**2 if weights is None else residuals**2 * weights
    sums = groups.level_weights(squares)
    sizes = groups.level_weights(weights if is_frequency else None)
    used = np.zeros(groups.n_levels)
    for term in fixed:
        if term.refines(groups):
            owners = np.empty(term.n_levels, np.intp)
            owners[term.codes] = groups.codes
            used = np.maximum(used, np.bincount(owners, np.minimum(term.counts, term.depth)))
    df = sizes - used
    divisors = df * (df_resid / df.sum()) if corrects else sizes
    return GroupVariances(np.divide(sums, divisors, out=np.zeros(len(df)), where=df > 0), df)
