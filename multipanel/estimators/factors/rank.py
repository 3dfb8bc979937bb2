"""The rank of the units' loadings beside effects such as fe(i:t).

Every origin's effects repeat its units' loadings, so the null space is too large for the engine to
span by sampling. That part is known, though, and a few draws span what is left of it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from multipanel.effects import Absorber, Rank, Term
from multipanel.effects.absorber import DENSE_AT_ONCE
from multipanel.estimators.factors.balanced import periods_of
from multipanel.estimators.factors.projection import Block, Panel, row_of_level
from multipanel.estimators.problem import term_of
from multipanel.estimators.slopes import periods as by_period
from multipanel.formula import Effect, Grouping

DRAWS = (4, 32)
# Null vectors have entries of about 1, and the solver's error in them is far below this.
LEAST_LENGTH = 1e-3


def absorbed_rank(panel: Panel, terms: dict[Effect, Term], absorber: Absorber | None) -> Rank:
    """``absorber`` holds the ``terms``, the unit's first. It is None if none was needed."""
    if absorber is None:
        widths, sections = panel.own.basis.rank(), panel.cross_sections(terms)
        return Rank(int(widths.sum())) if sections is None else sections.rank(int(widths[0]))
    if absorber.system.size <= DENSE_AT_ONCE:
        return absorber.rank
    sample, others, time = panel.sample, list(terms.items())[1:], periods_of(panel.sample)
    known = [_known_part(panel, effect, term, time) for effect, term in others]
    # Beyond the units' blocks, the known parts span just what these terms do.
    common = [
        term for effect, term in others if effect.grouping == time and term.slopes is not None
    ]
    if any(effect.grouping.refines(time) and term.slopes is None for effect, term in others):
        common.append(term_of(sample.factor(time)))
    ranks = [_rank_beside(panel.own, common), *(part.rank for part in known if part is not None)]
    size = sum(term.size for effect, term in others if effect.grouping != time)
    for count in DRAWS if all(rank.kind == "exact" for rank in ranks) else ():
        left = [np.zeros((0, count))]
        for (effect, _), part, null in zip(
            others, known, absorber.null_vectors(count)[1:], strict=True
        ):
            if effect.grouping != time:
                flat = np.ascontiguousarray(null.reshape(-1, count))
                left.append(flat if part is None else part.absorb(flat).residuals)
        spanned = int(np.sum(np.linalg.svd(np.vstack(left), compute_uv=False) > LEAST_LENGTH))
        if spanned <= count - 3:
            return Rank(ranks[0].value + size - sum(rank.value for rank in ranks[1:]) - spanned)
    return absorber.rank


def _rank_beside(block: Block, terms: list[Term]) -> Rank:
    if by_period.suits(block.basis, terms):
        return by_period.PeriodAbsorber(block.basis, terms[0]).rank
    return Absorber([block.term, *terms]).rank


def _known_part(panel: Panel, effect: Effect, term: Term, time: Grouping) -> Absorber | None:
    """On the term's levels, the effects that the units' blocks and period effects can replace."""
    if term.slopes is not None or effect.grouping == time:
        return None
    rows, block, parts = row_of_level(term), panel.own, []

    def on_levels(grouping: Grouping) -> Term:
        codes = panel.sample.factor(grouping).codes[rows]
        return Term(codes, np.bincount(codes))

    shared = tuple(factor for factor in effect.grouping.factors if factor in panel.unit.factors)
    columns = block.columns[rows]
    is_shared = [
        np.array_equal(c[term.codes], block.columns[:, k]) for k, c in enumerate(columns.T)
    ]
    if shared and any(is_shared):
        owner = on_levels(Grouping(shared))
        factor = replace(block.factor, codes=owner.codes, counts=owner.counts, is_sorted=False)
        own = Block(factor, columns.compress(is_shared, 1), [], block.precision[is_shared], False)
        parts.append(replace(own.term, axes=None))
    if effect.grouping.refines(time):
        parts.append(on_levels(time))
    return Absorber(parts) if parts else None
