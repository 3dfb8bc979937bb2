"""Long data of choices: one row for each occasion and each alternative that is on offer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from multipanel.arrays import Floats, Ints, Mask
from multipanel.data.design import Design, DesignColumn, Values, plan_design
from multipanel.data.evaluator import Evaluator, Value
from multipanel.data.layout import Layout
from multipanel.data.mask import RowMask
from multipanel.data.workspace import Workspace
from multipanel.errors import DataError, FormulaError, LimitError, OptionError, count_of
from multipanel.formula import (
    Effect,
    Grouping,
    ModelSpec,
    Product,
    Variable,
    parse,
    parse_grouping,
    syntax,
)
from multipanel.formula.tokens import MOST_COLUMNS, quote
from multipanel.kernels import operations

MULTINOMIAL = "multinomial"
CHOICE_LOST = "chosen alternative dropped"


@dataclass(frozen=True, slots=True)
class Choices:
    """The grouping of one choice occasion, and the column of alternatives."""

    occasion: Grouping
    alternative: str

    @classmethod
    def read(cls, family: str | None, choice: object, alternative: object) -> Choices | None:
        if family != MULTINOMIAL:
            if choice is None and alternative is None:
                return None
            raise OptionError("choice= and alternative= need family='multinomial'.")
        if not isinstance(choice, str) or not isinstance(alternative, str):
            raise OptionError(
                "family='multinomial' takes one row for each choice occasion and alternative. Pass "
                "choice=, the grouping of one occasion such as 'i:t', and alternative=, a column."
            )
        occasion = parse_grouping(choice)
        if alternative in occasion.columns:
            raise OptionError(
                f"An occasion has several alternatives: take {alternative} out of choice=."
            )
        return cls(occasion, alternative)

    @property
    def alternatives(self) -> Grouping:
        return Grouping((self.alternative,))

    @property
    def effect(self) -> Effect:
        """The effect that makes an occasion's probabilities add up to 1."""
        return Effect("fixed", self.occasion)

    def completed(self, spec: ModelSpec) -> ModelSpec:
        if self.effect in spec.effects:
            return spec
        return replace(spec, effects=(*spec.effects, self.effect))

    def screen(
        self,
        outcome: Floats,
        groupings: Sequence[Grouping],
        workspace: Workspace,
        mask: RowMask,
        in_subset: Mask | None,
    ) -> None:
        """Require one choice on each occasion, and drop the occasions whose choice was dropped."""
        used = [self.alternatives, *groupings]
        for name in dict.fromkeys(name for grouping in used for name in grouping.columns):
            mask.drop(workspace.key(Grouping((name,))).missing, f"missing {name}")
        mask.check_rows_left()
        key, everywhere = workspace.key(self.occasion), np.ones(len(outcome), bool)
        keep = everywhere if mask.keep is None else mask.keep
        in_subset, is_known = everywhere if in_subset is None else in_subset, key.codes >= 0

        def on_occasion(rows: Mask) -> Ints:
            return np.bincount(key.codes[rows & is_known], minlength=key.span + 1)[key.codes]

        several = keep & (on_occasion(in_subset & (outcome == 1)) > 1)
        lacking = keep & (on_occasion(keep & (outcome == 1)) == 0)
        maybe_lost = ~keep & (outcome != 0)
        never = lacking & (on_occasion(maybe_lost) == 0) & ~(maybe_lost & ~is_known).any()
        for rows, fault, remedy in (
            (several, "more than one", "Add the columns that tell occasions apart to choice=."),
            (never, "none", "Add a row for choosing nothing, or leave such occasions out."),
        ):
            if rows.any():
                count = count_of(len(np.unique(key.codes[rows])), "occasion")
                raise DataError(
                    f"Exactly one alternative is chosen on an occasion, but on {count} {fault} "
                    f"is, as at {key.describe(int(rows.argmax()))}. {remedy}"
                )
        self.refuse_duplicates(workspace, keep)
        mask.drop(lacking, CHOICE_LOST, is_fault=False)
        keep = keep & ~lacking
        lost = in_subset & ~keep & is_known & (on_occasion(keep) > 0)
        if lost.any():
            count = count_of(len(np.unique(key.codes[lost])), "occasion")
            mask.advice.append(
                f" The choice sets of {count} lost {count_of(int(lost.sum()), 'row')}: those "
                "alternatives count as not on offer there."
            )

    def refuse_duplicates(self, workspace: Workspace, keep: Mask) -> None:
        cells = workspace.key(Grouping((*self.occasion.factors, self.alternative)))
        repeated = keep & (operations.tally(cells.codes, cells.span, keep)[cells.codes, 0] > 1)
        if repeated.any():
            raise DataError(
                "An occasion has one row for each alternative, but several rows have "
                f"{cells.describe(int(repeated.argmax()))}. Remove the duplicates, or add the "
                "columns that tell occasions apart to choice=."
            )

    def expand(
        self,
        spec: ModelSpec,
        design: Design,
        values: dict[Variable, Value],
        layout: Layout,
        evaluator: Evaluator,
    ) -> Design:
        """Give each column that describes the chooser a copy for every alternative but the first.

        The intercept is such a column, unless other terms stand for it. ``values`` gains the
        alternatives.
        """
        self._check_effects(spec, layout)
        expression = (
            parse(f"_ ~ C({quote(self.alternative)})").regressors[0].variables[0].expression
        )
        variable = Variable(expression, self.alternative)
        values[variable] = evaluator.variable(variable)
        dummies = plan_design([Product((variable,))], values, layout, False, True).columns
        has_constants = any(e.intercept and e != self.effect for e in spec.fixed)
        has_constants |= any(map(self._is_constant_of_alternative, design.columns))
        columns = list(dummies) if spec.intercept and not has_constants else []
        written = {c.name for c in design.columns}, {c.identity for c in design.columns}
        for column, varies in zip(design.columns, self._vary(design, values, layout), strict=True):
            copies = (DesignColumn(column.parts + dummy.parts) for dummy in dummies)
            new = (c for c in copies if c.name not in written[0] and c.identity not in written[1])
            columns += [column] if varies else new
            if len(columns) > MOST_COLUMNS:
                break
        if len(columns) > MOST_COLUMNS:
            raise LimitError(
                f"With a coefficient for each {self.alternative}, the model has more than "
                f"{MOST_COLUMNS:,} columns. Use fe({self.alternative}) for the constants, and "
                "interact the choosers' regressors with traits of the alternatives."
            )
        return Design(tuple(columns))

    def _is_constant_of_alternative(self, column: DesignColumn) -> bool:
        (piece, _), *others = column.parts
        nodes = syntax.walk(piece.variable.expression)
        names = {node.name for node in nodes if isinstance(node, syntax.Name)}
        return not others and piece.levels is not None and names == {self.alternative}

    def _vary(self, design: Design, values: Values, layout: Layout) -> list[bool]:
        """Whether each column's term differs between the alternatives of some occasion."""
        occasions, rows = layout.factors[self.occasion], layout.source_rows()
        leaders = np.empty(occasions.n_levels, np.int64)
        leaders[occasions.codes] = rows
        leaders, varies = leaders[occasions.codes], {}
        for piece in design.pieces:
            columns = (piece.column(values, at) for at in range(len(piece.names)))
            varies[piece] = any((column[rows] != column[leaders]).any() for column in columns)
        return [any(varies[piece] for piece, _ in column.parts) for column in design.columns]

    def _check_effects(self, spec: ModelSpec, layout: Layout) -> None:
        occasions = layout.factors[self.occasion]
        if occasions.counts.max() == 1:
            raise DataError(
                f"Every occasion of choice='{self.occasion}' has a single row. Reshape the data to "
                "one row for each occasion and alternative, with the outcome 1 in the chosen one."
            )
        for effect in spec.effects:
            own = layout.factors[effect.grouping]
            if (
                effect != self.effect
                and not effect.slopes
                and operations.is_nested(
                    occasions.codes, occasions.n_levels, own.codes, own.n_levels
                )
            ):
                by_alternative = Grouping((*effect.grouping.factors, self.alternative))
                raise FormulaError(
                    f"{effect} is the same for all alternatives of an occasion, so it cannot "
                    f"affect the choice. Write {replace(effect, grouping=by_alternative)}."
                )
