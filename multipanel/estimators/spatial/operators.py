"""Spatial lags as operators on a sample's rows, and the slices that none of them crosses."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import matmul
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from multipanel.arrays import Floats, Ints, Mask, probe_generator
from multipanel.data.links import Links
from multipanel.data.workspace import Workspace
from multipanel.formula import Grouping


@dataclass(frozen=True, eq=False)
class Operator:
    """The product of a ``chain`` of weights, the outermost first, on the rows of a ``mask``."""

    chain: tuple[Links, ...]
    mask: Mask | None = None

    @property
    def radius(self) -> float:
        return math.prod(links.weights._radius for links in self.chain)

    def apply(self, columns: Floats, transpose: bool = False) -> Floats:
        if transpose and self.mask is not None:
            columns = columns * self.mask[:, None]
        for links in self.chain if transpose else reversed(self.chain):
            columns = links.apply(columns, transpose)
        return columns if transpose or self.mask is None else columns * self.mask[:, None]

    def n_entries(self, rows: Ints) -> float:
        """A bound on those of ``matrix``."""
        return len(rows) * math.prod(links.take(rows).n_entries / len(rows) for links in self.chain)

    def matrix(self, rows: Ints) -> Any:
        """Sparse, on some whole slices."""
        product = reduce(matmul, (links.take(rows).matrix() for links in self.chain))
        if self.mask is not None:
            product = sparse.diags_array(self.mask[rows].astype(float)) @ product
        return sparse.csc_array(product)


@dataclass(frozen=True, eq=False)
class Geometry:
    """Each row's slice, its position there, and its rank in an order that the labels alone fix."""

    slices: Ints
    positions: Ints
    ranks: Ints

    @classmethod
    def of(cls, operators: Sequence[Operator], workspace: Workspace, rows: Ints) -> Geometry:
        every = [links for operator in operators for links in operator.chain]
        periods = [links.weights._period for links in every if links.weights._period]
        along = [n for links in every for n in links.on if n != links.weights._period]
        across = [n for n in (*workspace.index.columns, *periods) if n not in along]

        def codes(names: list[str]) -> Ints:
            if not names:
                return np.zeros(len(rows), np.int64)
            key = workspace.key(Grouping(tuple(dict.fromkeys(names))))
            return np.asarray(pd.factorize(key.codes[rows], sort=True)[0])

        slices, positions = codes(across), codes(along)
        if not all(links.on for links in every):
            slices, positions = codes([]), rows.argsort().argsort()
        ranks = np.empty(len(rows), np.int64)
        ranks[np.argsort(slices * (positions.max() + 1) + positions)] = np.arange(len(rows))
        return cls(slices, positions, ranks)

    def grid(self, operators: Sequence[Operator]) -> Ints:
        """The rows by slice and position if all slices have the same links, or else in one line."""
        order = np.empty(len(self.ranks), np.int64)
        order[self.ranks] = np.arange(len(order))
        n_slices, n_positions = self.slices.max() + 1, self.positions.max() + 1
        if n_slices * n_positions == len(order):
            grid = order.reshape(n_slices, n_positions)
            pattern = 1 + probe_generator(1).random((n_positions, 1))[self.positions]
            images = (operator.apply(pattern)[grid, 0] for operator in operators)
            if all(np.allclose(image, image[0], 1e-13, 0) for image in images):
                return grid
        return order[None]
