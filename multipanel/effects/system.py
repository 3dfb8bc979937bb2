"""The reduced system S a = b that is left once the lead term is eliminated."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence

import numpy as np

from multipanel import kernels
from multipanel.arrays import Codes, Floats
from multipanel.effects.basis import Basis, make_basis
from multipanel.effects.terms import Arrangement, Penalty
from multipanel.kernels.operations import add_up
from multipanel.kernels.runtime import run_blocks, tick


class ReducedSystem:
    """Products with S, which is never formed here. All rows are in the arrangement's order.

    A *panel* is a table with one row per coefficient and as many columns as one sweep takes. Its
    rows go by term, then by column of the term's block, then by level.
    """

    def __init__(
        self, rows: Arrangement, weights: Floats | None, penalties: Sequence[Penalty]
    ) -> None:
        self.rows = rows
        self.weights = None if weights is None else rows.sort(weights)
        self.kernels = kernels.for_rows(rows.n_rows)
        lead = rows.lead
        if lead.slopes is None:
            self.lead = make_basis(lead, lead.codes, weights, penalties[0])
        else:
            lead = rows.sort_term(lead)
            self.lead = make_basis(lead, lead.codes, self.weights, penalties[0])
        self.bases = [
            make_basis(term, term.codes, self.weights, penalty)
            for term, penalty in zip(rows.others, penalties[1:], strict=True)
        ]
        self.codes = tuple(term.codes for term in rows.others for _ in range(term.depth))
        offsets, self.spans, self.size = [], [], 0
        for term in rows.others:
            offsets += [self.size + k * term.n_levels for k in range(term.depth)]
            self.spans.append(slice(self.size, self.size + term.size))
            self.size += term.size
        self.offsets = tuple(offsets)
        self.inverse = np.concatenate([np.zeros(0), *(b.inverse.T.ravel() for b in self.bases)])
        self.loadings = None
        if any(basis.loadings is not None for basis in self.bases):
            ones = np.ones(rows.n_rows)
            self.loadings = np.column_stack(
                [ones if basis.loadings is None else basis.loadings for basis in self.bases]
            )

    def panels(self, n_columns: int, skip: int = 0) -> Iterator[tuple[slice, int]]:
        """The columns of each panel, and its padded width."""
        width = self.kernels.panel_width(max(n_columns - skip, 1))
        for first in range(skip, n_columns, width):
            yield slice(first, min(first + width, n_columns)), width

    def split(self, panel: Floats) -> list[Floats]:
        """Views of a panel by term, each indexed by level, column of the block, and column."""
        return [
            panel[span].reshape(term.depth, term.n_levels, -1).transpose(1, 0, 2)
            for span, term in zip(self.spans, self.rows.others, strict=True)
        ]

    def unpack(self, means: Floats, panel: Floats, used: int) -> list[Floats]:
        """The first ``used`` columns as coefficients of the terms as given, the lead first."""
        parts = zip([self.lead, *self.bases], [means, *self.split(panel)], strict=True)
        return [basis.to_original(part[..., :used]) for basis, part in parts]

    def reduce_effects(self, codes: Codes, effects: Floats) -> Floats:
        """The right-hand side for the panel ``effects[codes]``, which is never made."""
        wider = copy.copy(self)
        wider.codes, wider.offsets = (*self.codes, codes), (*self.offsets, self.size)
        wider.size = self.size + len(effects)
        if self.loadings is not None:
            wider.loadings = np.column_stack([self.loadings, np.ones(len(codes))])
        panel = np.concatenate([np.zeros((self.size, effects.shape[1])), -effects])
        return wider._gather(panel.shape[1], None, 0, panel, None)[0][: self.size]

    def reduce(
        self, values: Floats | None, column: int, width: int, means: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """The right-hand side for a panel of ``values``, and the sweep's sums of squares."""
        return self._gather(width, values, column, None, means)

    def product(self, panel: Floats) -> Floats:
        """S times a panel."""
        result = self._gather(panel.shape[1], None, 0, panel, None)[0]
        np.negative(result, out=result)
        for at, basis in enumerate(self.bases):
            if basis.is_penalised:
                self.split(result)[at] += _penalise(basis, self.split(panel)[at])
        return result

    def finish(
        self, values: Floats | None, column: int, panel: Floats, means: Floats, out: Floats
    ) -> None:
        """Given the other terms' coefficients, fill in the lead's and the residuals."""
        coefficients = panel if self.size else None
        run_blocks(
            lambda groups: self._sweep(groups, values, column, coefficients, means, None, out),
            self.rows.blocks,
        )
        tick("absorbing effects")

    def _gather(
        self,
        width: int,
        values: Floats | None,
        column: int,
        panel: Floats | None,
        means: Floats | None,
    ) -> tuple[Floats, Floats]:
        def sweep(groups: slice) -> tuple[Floats, Floats]:
            sums = np.zeros((self.size, width))
            return sums, self._sweep(groups, values, column, panel, means, sums, None)

        sums, squares = zip(*run_blocks(sweep, self.rows.blocks), strict=True)
        tick("absorbing effects")
        return add_up(sums), add_up(squares)

    def _sweep(
        self,
        groups: slice,
        values: Floats | None,
        column: int,
        panel: Floats | None,
        means: Floats | None,
        sums: Floats | None,
        out: Floats | None,
    ) -> Floats:
        squares: Floats = self.kernels.sweep(
            self.rows.starts[groups.start : groups.stop + 1],
            self.lead.inverse[groups],
            self.lead.loadings,
            self.codes or None,
            self.offsets or None,
            self.loadings,
            self.weights,
            values,
            column,
            panel,
            None if means is None else means[groups],
            sums,
            out,
        )
        return squares


def _penalise(basis: Basis, coefficients: Floats) -> Floats:
    if isinstance(basis.penalty, float):
        return basis.penalty * coefficients
    return basis.penalty @ coefficients
