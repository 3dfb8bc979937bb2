"""A model with re() terms and instruments, and the blocks from which its instruments are built.

With W_S the inverse of Ω when the effects S and all fe() terms count as fixed, W_S x is a valid
instrument whenever S holds all effects that x is correlated with, whatever cells are missing.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from multipanel.arrays import Floats
from multipanel.data.sample import Sample
from multipanel.effects import Absorber
from multipanel.errors import FormulaError, Note
from multipanel.estimators.instrumented import Instrumented, joint_roles, joint_sample
from multipanel.estimators.instruments.strata import Indices, Strata
from multipanel.estimators.mixed.structure import Structure
from multipanel.estimators.mixed.variances import Variances
from multipanel.estimators.options import Options
from multipanel.estimators.problem import Problem
from multipanel.estimators.sources import names_in
from multipanel.formula import Effect

# Instruments of different strata nearly coincide, and the solver's error must not tell them apart.
LOOSEST_TOL = 1e-11
WITHIN, ALL_ROWS = "within", "all rows"


@dataclass(frozen=True, eq=False)
class VarianceOptions(Options):
    """``variances`` fixes some or all components."""

    variances: Any = None


@dataclass(frozen=True, eq=False)
class Block:
    """Instruments made of the columns ``sources`` by taking the effects ``removed`` as fixed.

    They bear on the ``strata``. With ``values`` and ``names``, these stand for the sources.
    """

    label: str
    removed: frozenset[Effect]
    sources: list[int]
    strata: tuple[Indices, ...] = ()
    values: Floats | None = None
    names: list[str] | None = None


@dataclass(eq=False)
class Components:
    """Columns are those of ``joint_sample``. ``pooled`` takes out the fe() terms alone."""

    sample: Sample
    options: VarianceOptions
    structure: Structure
    pooled: Instrumented
    converged: bool = True
    notes: list[Note] = field(default_factory=list)
    _homes: dict[int, list[Indices]] = field(default_factory=dict)

    @classmethod
    def of(cls, sample: Sample, options: VarianceOptions) -> Components:
        options = replace(options, tol=min(options.tol, LOOSEST_TOL))
        joint, structure = joint_sample(sample), Structure.of(sample)
        pooled = Instrumented.of(
            Problem.of(joint), structure.fixed, joint_roles(sample), options.stopping
        )
        return cls(joint, options, structure, pooled, pooled.partialled.solution.converged)

    @property
    def problem(self) -> Problem:
        return self.pooled.problem

    @cached_property
    def within(self) -> Instrumented:
        """With every term fixed."""
        terms = {
            replace(e, kind="fixed", correlated=()): t for e, t in self.structure.terms.items()
        }
        found = Instrumented.of(self.problem, terms, self.pooled.listed, self.options.stopping)
        self.converged &= found.partialled.solution.converged
        return found

    @cached_property
    def strata(self) -> Strata:
        return Strata(self.sample)

    @cached_property
    def correlated(self) -> list[frozenset[Effect]]:
        return correlations(self.sample)

    def is_intercept(self, column: int) -> bool:
        return column == 0 and self.problem.starts_with_ones

    def varies_within(self, column: int) -> bool:
        squares = self.within.system.structural.squares
        return bool(squares[column] > self.problem.magnitudes.floor[column])

    def homes(self, column: int) -> list[Indices]:
        if column not in self._homes:
            values = np.ascontiguousarray(self.problem.values[:, column])
            rounding = max(1e-12, 4 * float(self.problem.precision[column]))
            is_constant = self.is_intercept(column)
            self._homes[column] = [] if is_constant else self.strata.homes(values, rounding)
        return self._homes[column]

    def by_stratum(self) -> Iterator[Block]:
        """One block for each stratum, so that none is made of what imbalance alone leaves."""
        sources, strata = self.pooled.system.roles.instruments, self.strata
        yield Block("intercept", frozenset(), [k for k in sources if self.is_intercept(k)])
        varying = [k for k in sources if self.varies_within(k)]
        yield Block(WITHIN, frozenset(self.structure.random), varying)
        # A variable that has no other instrument keeps its own if two are collinear.
        sources = sorted(sources, key=self.varies_within)
        for stratum in strata.listed:
            removed = strata.outside(stratum)
            own = [k for k in sources if stratum in self.homes(k) and self.correlated[k] <= removed]
            yield Block(f"between {strata.name(stratum)}", removed, own, (stratum,))

    def transformed(self, block: Block, variances: Variances | None) -> Floats:
        """W_S of the block's columns; without variances, what is left after absorbing S."""
        is_all = len(block.removed) == len(self.structure.random)
        if block.values is None and (is_all or (variances is None and not block.removed)):
            absorbed = self.within if is_all else self.pooled
            return absorbed.partialled.columns.take(block.sources, axis=1)
        values = block.values
        if values is None:
            values = self.problem.values.take(block.sources, axis=1)
        ridges = {} if variances is None else ridges_of(variances, self.structure)
        ridges |= dict.fromkeys([*self.structure.fixed, *block.removed], 0.0)
        effects = [effect for effect in self.structure.terms if effect in ridges]
        if not effects:
            return values
        terms = [self.structure.terms[effect] for effect in effects]
        absorber = Absorber(terms, self.problem.weights, [ridges[effect] for effect in effects])
        solution = absorber.absorb(values, self.options.stopping)
        self.converged &= solution.converged
        return solution.residuals


def correlations(sample: Sample) -> list[frozenset[Effect]]:
    """Each column's effects. A transformation or an interaction inherits from its variables."""
    used = [
        {name for piece, _ in column.parts for name in names_in(piece.variable)}
        for column in sample.recipe.design.columns
    ]
    found: list[set[Effect]] = [set() for _ in used]
    for effect in sample.spec.random:
        for product in effect.correlated:
            names = {name for variable in product.variables for name in names_in(variable)}
            if not (columns := [k for k, own in enumerate(used) if names and names <= own]):
                raise FormulaError(
                    f"{product} is listed in {effect}, but is no regressor and no instrument. "
                    "Add it to the model, or remove it from correlated =."
                )
            for k in columns:
                found[k].add(effect)
    return [frozenset(own) for own in found]


def ridges_of(variances: Variances, structure: Structure) -> dict[Effect, float]:
    """Of the fixed terms, and of the random ones whose variance is positive."""
    return dict(zip(*variances.active(structure), strict=True))
