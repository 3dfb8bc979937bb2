"""The variances of a mixed model as one vector, in coordinates that no choice of units affects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from multipanel.arrays import Floats, Mask
from multipanel.effects import Term
from multipanel.effects.basis import make_basis
from multipanel.errors import IdentificationError
from multipanel.estimators.estimate import RandomBlock
from multipanel.estimators.mixed.structure import RESIDUAL, Structure
from multipanel.estimators.mixed.variances import Given, Variances, root_of
from multipanel.formula import Effect


@dataclass(frozen=True, eq=False)
class Block:
    """A random term whose columns, the user's times ``change``, have a mean square of 1.

    Correlated columns are orthogonal too.
    """

    effect: Effect
    term: Term
    change: Floats
    names: tuple[str, ...]

    @classmethod
    def of(
        cls, effect: Effect, term: Term, names: tuple[str, ...], weights: Floats | None
    ) -> Block:
        if term.slopes is None:
            return cls(effect, term, np.ones((1, 1)), names)
        whole = replace(Term.constant(len(term.codes)), slopes=term.slopes)
        basis = make_basis(whole, whole.codes, weights, 0.0)
        assert basis.transform is not None
        if not basis.inverse.all():
            raise IdentificationError(
                f"In {effect}, {names[int(basis.inverse[0].argmin())]} is zero or collinear with "
                "the term's other columns, so its variance cannot be estimated. Remove it."
            )
        change = basis.transform[0] * np.sqrt(whole.level_weights(weights)[0])
        if effect.independent:
            change = np.diag(np.average(term.slopes**2, axis=0, weights=weights) ** -0.5)
        return cls(effect, replace(term, slopes=term.slopes @ change), change, names)


@dataclass(frozen=True, eq=False)
class Parameters:
    """Ω = Σ θₐHₐ. Each entry of θ is an element of a block's matrix, and the last is the error's.

    Hₐ = Z(I ⊗ Eₐ)Z', where Eₐ has a 1 at the element and at its mirror image.
    """

    blocks: tuple[Block, ...]

    @classmethod
    def of(cls, structure: Structure, weights: Floats | None) -> Parameters:
        random = structure.random.items()
        return cls(tuple(Block.of(e, term, structure.names[e], weights) for e, term in random))

    @cached_property
    def entries(self) -> list[tuple[int, int, int]]:
        """The block, row and column of each entry but the last."""
        return [
            (at, row, column)
            for at, block in enumerate(self.blocks)
            for row in range(block.term.depth)
            for column in ([row] if block.effect.independent else range(row + 1))
        ]

    @cached_property
    def cones(self) -> list[slice]:
        """The stretches of θ that are each the lower triangle of a covariance matrix."""
        firsts = [
            k
            for k, (at, row, _) in enumerate(self.entries)
            if row == 0 or self.blocks[at].effect.independent
        ]
        bounds = [*firsts, len(self.entries), len(self.entries) + 1]
        return [slice(a, b) for a, b in pairwise(bounds)]

    @property
    def size(self) -> int:
        return len(self.entries) + 1

    def label(self, entry: int) -> str:
        if entry == len(self.entries):
            return RESIDUAL
        at, row, column = self.entries[entry]
        block = self.blocks[at]
        if row != column:
            return f"{block.effect.grouping.name}|{block.names[column]},{block.names[row]}"
        return RandomBlock(block.effect.grouping.name, block.names, block.change).labels[row]

    def describe(self, cone: slice) -> str:
        if cone.stop - cone.start == 1:
            return f"the variance {self.label(cone.start)!r}"
        return f"the covariance of {self.blocks[self.entries[cone.start][0]].effect}"

    def cones_among(self, is_free: Mask) -> list[slice]:
        """The free ones, as stretches of the free entries."""
        places = np.cumsum(is_free)
        return [
            slice(places[c.start] - 1, places[c.stop - 1]) for c in self.cones if is_free[c.start]
        ]

    def by_label(self, theta: Floats) -> dict[str, float]:
        """In the user's units."""
        values = self.pack(self.in_users_units(theta), theta[-1]).tolist()
        return {self.label(entry): value for entry, value in enumerate(values)}

    def change(self) -> Floats:
        """Takes θ to the user's units."""
        return np.column_stack([list(self.by_label(unit).values()) for unit in np.eye(self.size)])

    def matrices(self, theta: Floats) -> list[Floats]:
        found = [np.zeros(block.change.shape) for block in self.blocks]
        for value, (at, row, column) in zip(theta, self.entries, strict=False):
            found[at][row, column] = found[at][column, row] = value
        return found

    def pack(self, matrices: Sequence[Floats], residual: float) -> Floats:
        return np.array([*(matrices[at][row, col] for at, row, col in self.entries), residual])

    def inner(self, matrices: Sequence[Floats], residual: float) -> Floats:
        """tr(M Eₐ) for each entry, with one matrix M for each block."""
        return self.pack([m + m.T - np.diag(m.diagonal()) for m in matrices], residual)

    def read(self, given: Given) -> Floats:
        """θ where it is given, and NaN elsewhere."""
        matrices = []
        for block in self.blocks:
            matrix = given.of_terms.get(block.effect, np.full(block.change.shape, np.nan))
            if block.effect.independent:
                matrices.append(np.diag(matrix.diagonal() / block.change.diagonal() ** 2))
            else:
                inverse = np.linalg.inv(block.change)
                matrices.append(inverse @ matrix @ inverse.T)
        return self.pack(matrices, np.nan if given.residual is None else given.residual)

    def in_users_units(self, theta: Floats) -> list[Floats]:
        pairs = zip(self.blocks, self.matrices(theta), strict=True)
        return [block.change @ matrix @ block.change.T for block, matrix in pairs]

    def variances(self, theta: Floats) -> Variances:
        """A matrix that is not positive semidefinite has the root of its positive part."""
        effects = [block.effect for block in self.blocks]
        pairs = zip(self.blocks, self.matrices(theta), strict=True)
        return Variances(
            float(theta[-1]),
            dict(zip(effects, self.in_users_units(theta), strict=True)),
            {block.effect: block.change @ root_of(matrix) for block, matrix in pairs},
        )
