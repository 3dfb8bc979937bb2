"""How many parameters the effects count for in a small-sample factor, by each package's rule."""

from __future__ import annotations

from collections.abc import Sequence

from multipanel.effects import Absorber, Rank, Term
from multipanel.inference.scores import Groups


def count_effects(
    terms: Sequence[Term], rank: Rank, style: str, clusters: Sequence[Groups] = ()
) -> int:
    """Terms that lie inside a cluster do not count, since the clustering allows for them."""
    nested = [
        t for t in terms if any(Groups("", t.codes, t.n_levels).lie_inside(c) for c in clusters)
    ]
    free = [term for term in terms if term not in nested]
    constant = any(term.has_intercept for term in terms)
    if style == "fixest":
        slopes = sum(term.size - term.has_intercept * term.n_levels for term in nested)
        return sum(term.size - term.has_intercept for term in free) + slopes + constant
    if style == "stata":
        return _by_pairs(free) + constant
    if not nested:
        return rank.value
    if not free:
        return 0
    if len(nested) == 1 and nested[0].slopes is None:
        return rank.value - nested[0].n_levels
    return rank.value - Absorber(nested).rank.value


def _by_pairs(terms: Sequence[Term]) -> int:
    """reghdfe's rule: a term loses the most components that it forms with any one earlier term."""
    total = 0
    intercepts: list[Term] = []
    for term in terms:
        total += term.size
        if term.has_intercept:
            own = Term(term.codes, term.counts, is_sorted=term.is_sorted)
            shared = (
                own.size + other.size - Absorber([own, other]).rank.value for other in intercepts
            )
            total -= max(shared, default=1)
            intercepts.append(own)
    return total
