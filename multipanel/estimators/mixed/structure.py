"""The fixed and random terms of a mixed model, and whether their variances can be told apart."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations

from multipanel.data.sample import Sample
from multipanel.effects import Term
from multipanel.errors import IdentificationError, Note, count_of
from multipanel.estimators.problem import terms_of
from multipanel.formula import Effect, ModelSpec
from multipanel.kernels import operations

RESIDUAL = "residual"
FEW_LEVELS = 10


@dataclass(frozen=True, eq=False)
class Structure:
    """``terms`` are in the recipe's order, and ``random`` goes by name, whatever the formula's.

    ``names`` are those of each term's columns.
    """

    terms: dict[Effect, Term]
    fixed: dict[Effect, Term]
    random: dict[Effect, Term]
    names: dict[Effect, tuple[str, ...]]

    @classmethod
    def of(cls, sample: Sample) -> Structure:
        terms = terms_of(sample)
        by_name = sorted(terms, key=lambda effect: (effect.grouping.sort_key, str(effect)))
        return cls(
            terms,
            {effect: term for effect, term in terms.items() if effect.kind == "fixed"},
            {effect: terms[effect] for effect in by_name if effect.kind == "random"},
            {recipe.effect: tuple(recipe.design.names) for recipe in sample.recipe.effects},
        )

    @property
    def is_two_way(self) -> bool:
        """Whether this is plm's model of two crossed random effects."""
        if self.fixed or len(self.random) != 2:
            return False
        one, other = self.random.values()
        return not (one.refines(other) or other.refines(one))

    @property
    def is_balanced_for_plm(self) -> bool:
        terms = list(self.random.values())
        if self.is_two_way:
            cells = operations.intersect(
                terms[0].codes, terms[0].n_levels, terms[1].codes, terms[1].n_levels
            )[1]
            return cells == terms[0].n_levels * terms[1].n_levels == len(terms[0].codes)
        return len(self.terms) == 1 and terms[0].counts.min() == terms[0].counts.max()

    def check_identified(self, nobs: int, estimated: list[Effect]) -> None:
        for effect in estimated:
            term = self.random[effect]
            for other, fixed in self.fixed.items():
                if fixed.spans(term):
                    raise absorbed_error(effect, str(other))
            if term.n_levels == 1:
                raise IdentificationError(
                    f"The variance of {effect} cannot be estimated from its single level. "
                    "Remove the term."
                )
            if term.n_levels == nobs and effect.intercept:
                raise IdentificationError(
                    f"{effect} has one row per level, so its variance cannot be told from the "
                    "residual's. Remove it, or use a coarser grouping."
                )
        for first, second in combinations(estimated, 2):
            one, two = self.random[first], self.random[second]
            if one.n_levels == two.n_levels and one.slopes is None and two.spans(one):
                raise IdentificationError(
                    f"{first} and {second} group the rows in the same way, so their variances "
                    "cannot be told apart. Remove one of them."
                )

    def few_levels(self, estimated: list[Effect]) -> Iterator[Note]:
        for effect in estimated:
            if (count := self.random[effect].n_levels) < FEW_LEVELS:
                fixed = replace(effect, kind="fixed", independent=False)
                also = f", and its mean slopes rest on {count - 1} df" if effect.slopes else ""
                yield Note(
                    f"{effect} has only {count_of(count, 'level')}, so its variance is imprecise"
                    f"{also}. Consider {fixed}."
                )


def check_spec(spec: ModelSpec) -> None:
    """What the formula alone shows to be unidentified."""
    for random in spec.random:
        if random.grouping.name == RESIDUAL:
            raise IdentificationError(
                "The name 'residual' is taken by the error's variance. Rename that column."
            )
        for fixed in spec.fixed:
            if fixed.intercept and random.intercept and fixed.grouping.refines(random.grouping):
                raise absorbed_error(random, str(fixed))
    for one, other in combinations(spec.random, 2):
        shares = (one.intercept and other.intercept) or set(one.slopes) & set(other.slopes)
        if one.grouping == other.grouping and shares:
            raise IdentificationError(
                f"{one} and {other} have a coefficient in common, so its variance cannot be split "
                "between them. Write it once; '0 +' leaves out a term's intercept."
            )


def absorbed_error(random: Effect, absorber: str) -> IdentificationError:
    if random.slopes:
        return IdentificationError(
            f"The variance of the intercept in {random} cannot be estimated, because {absorber} "
            f"absorbs it. Write {replace(random, intercept=False)}."
        )
    return IdentificationError(
        f"The variance of {random} cannot be estimated, because {absorber} absorbs it. "
        f"Remove {random}, or replace fe() there with re()."
    )
