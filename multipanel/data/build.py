"""Builds a sample: evaluate on all rows, mask, drop singletons, sort, and then make columns."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from multipanel.arrays import Floats, Mask
from multipanel.data.choices import Choices
from multipanel.data.columns import Numbers, as_floats
from multipanel.data.design import Design, Values, plan_design
from multipanel.data.evaluator import Evaluator, Value, has_state, is_column
from multipanel.data.instruments import plan_regressors
from multipanel.data.layout import Layout, arrange
from multipanel.data.loadings import with_loading_effects
from multipanel.data.mask import OUTSIDE_SUBSET, RowMask
from multipanel.data.reciprocity import check_reciprocity, screen_flows
from multipanel.data.sample import TRIALS, EffectRecipe, Outcome, Recipe, Sample
from multipanel.data.smooth import SmoothRecipe, plan_smooth
from multipanel.data.workspace import Workspace
from multipanel.errors import DataError, Note, OptionError, check_choice
from multipanel.formula import Effect, Grouping, ModelSpec, Variable, syntax
from multipanel.formula.spatial import lags_of_outcome_parts
from multipanel.kernels.runtime import check_memory


@dataclass(frozen=True, eq=False)
class SampleOptions:
    """``singletons`` is None where the caller left the choice to the method and the convention.

    ``part`` marks the rows of one level of ``by=``. ``family`` is None for a linear model.
    """

    weights: Any = None
    weights_type: str = "analytic"
    subset: Any = None
    missing: str = "drop"
    singletons: str | None = None
    context: Mapping[str, Any] = field(default_factory=dict)
    part: Mask | None = None
    family: Outcome | None = None
    trials: Any = None
    select: ModelSpec | None = None
    select_family: str | None = None
    choice: str | None = None
    alternative: str | None = None
    quantile: float | tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        check_choice("weights_type", self.weights_type, ("analytic", "frequency"))
        check_choice("missing", self.missing, ("drop", "raise"))
        check_choice("singletons", self.singletons, ("drop", "keep", None))
        if self.weights is None and self.weights_type == "frequency":
            raise OptionError("weights_type='frequency' needs weights=, the column of counts.")
        if not isinstance(self.context, Mapping):
            raise OptionError("context= takes a dict of the outside names that the formula uses.")
        if self.trials is not None and not (self.family and self.family.is_binomial):
            raise OptionError("trials= is for binomial counts. Add family='logit' or 'probit'.")

    @property
    def choices(self) -> Choices | None:
        return Choices.read(
            self.family.name if self.family else None, self.choice, self.alternative
        )

    def describe_trials(self) -> str | float | None:
        """What a prediction reads the trials from."""
        if isinstance(self.trials, numbers.Real):
            return float(self.trials)
        return self.trials if isinstance(self.trials, str | None) else TRIALS

    def describe_weights(self) -> str | None:
        if self.weights is None:
            return None
        return (
            f"{self.weights if isinstance(self.weights, str) else 'as given'} ({self.weights_type})"
        )


@dataclass(frozen=True, slots=True)
class Needs:
    """What a fit adds to the formula: groupings that must be known, and whether singletons stay.

    poly() and the like learn from the fitted ``"sample"``, the ``"subset"`` or all the ``"data"``.
    """

    groupings: tuple[Grouping, ...] = ()
    keeps_singletons: bool = False
    learns_from: str = "sample"

    def drops_singletons(self, options: SampleOptions) -> bool:
        if options.family is not None and options.family.is_binomial and options.trials is None:
            return False  # they go as separated rows, which count in average partial effects
        if options.choices is not None:
            return False  # a lone row still competes with the others of its occasion
        return options.singletons == "drop" if options.singletons else not self.keeps_singletons


def build_sample(
    spec: ModelSpec,
    workspace: Workspace,
    options: SampleOptions,
    needs: Needs,
    mask: RowMask | None = None,
) -> Sample:
    n_rows = workspace.source.n_rows
    mask = mask or RowMask(n_rows, options.missing == "raise")
    evaluator = Evaluator(workspace, options.context, {})
    if options.part is not None:
        mask.drop(~options.part, OUTSIDE_SUBSET, is_fault=False)
    if options.subset is not None:
        mask.apply_subset(options.subset, evaluator)
    choices, in_subset = options.choices, mask.keep
    spec = with_loading_effects(spec if choices is None else choices.completed(spec))
    workspace.scope = in_subset
    values = _evaluate(spec, evaluator)
    screen_flows(spec, workspace, mask)
    for variable, value in values.items():
        if options.missing == "raise":
            _require_shifted_columns(variable, workspace, mask)
        mask.require_value(variable, value, variable == spec.outcome)
    weights = _read_weights(workspace, options, mask)
    trials = _check_outcome(spec, values, workspace, options, mask)
    remarks = [*_implied_notes(spec), *check_reciprocity(spec, values, workspace, mask)]
    effects = _merge_fixed(spec.effects)
    if choices is not None:
        groupings = [*(effect.grouping for effect in effects), *needs.groupings]
        choices.screen(_floats(values[spec.outcome]), groupings, workspace, mask, in_subset)
    layout = _find_layout(effects, workspace, options, needs, mask, weights)
    mask.check_rows_left(layout.n_singletons)

    state = evaluator.state
    if any(map(has_state, values)) and (
        layout.n_rows < n_rows or options.weights_type == "frequency"
    ):
        repeats = weights if options.weights_type == "frequency" else None
        rows = {"sample": layout.kept, "subset": in_subset, "data": None}[needs.learns_from]
        rows = rows if repeats is None else layout.kept
        state, values = _learn_on_sample(
            spec, replace(evaluator, state={}, rows=rows, repeats=repeats, fitted=layout.kept)
        )
    smooth = plan_smooth(spec, values)
    absorbed = smooth is not None or any(effect.intercept for effect in spec.fixed)
    design, instruments = plan_regressors(
        spec,
        lambda products: plan_design(products, values, layout, spec.intercept, absorbed),
        lambda planned: _precision(planned, workspace),
    )
    if choices is not None:
        design = choices.expand(spec, design, values, layout, evaluator)
    recipes = tuple(
        EffectRecipe(
            e, layout.factors[e.grouping].levels, plan_design(e.slopes, values, layout, e.intercept)
        )
        for e in effects
    )
    remarks += [n for own in workspace.placements.values() for n in own.notes(layout.kept)]
    index = workspace.index
    if spec.lag_instruments or any(
        syntax.functions_in(v.expression) & syntax.SHIFTS for v in values
    ):
        index = replace(index, period=workspace.periods("lag()")[1])
    used = {_name_of(node) for v in spec.variables() for node in syntax.walk(v.expression)}
    grouped_by = [name for own in (*layout.factors, *needs.groupings) for name in own.columns]
    beside = [name for name in (options.weights, options.trials) if isinstance(name, str)]
    doubts = workspace.notes({*used, *beside, *index.columns}, grouped_by)
    context = {
        name: value
        for name, value in options.context.items()
        if name in used
        and (callable(value) or not (name in workspace.source or is_column(value, n_rows)))
    }
    outcome, offset = _floats(values[spec.outcome]), sum_offsets(spec, values)
    if offset is not None and options.family is None:
        outcome = outcome - offset
    described = options.describe_weights(), options.family, options.describe_trials()
    return Sample(
        recipe=Recipe(
            spec,
            design,
            recipes,
            state,
            index,
            context,
            *described,
            choices=choices,
            instruments=instruments,
            smooth=None if smooth is None else SmoothRecipe(smooth, _precision(smooth, workspace)),
        ),
        layout=layout,
        values=_place(design, values, layout, outcome),
        precision=_precision(design, workspace),
        offset=None if offset is None else layout.place([offset], 1)[:, 0],
        slopes=tuple(
            _place(r.design, values, layout) if r.effect.slopes else None for r in recipes
        ),
        instruments=None if instruments is None else _place(instruments.design, values, layout),
        smoothed=None if smooth is None else _place(smooth, values, layout),
        is_frequency=options.weights_type == "frequency",
        dropped=mask.dropped,
        notes=(*doubts, *mask.notes(), *remarks),
        source=workspace.source,
        trials=None if trials is None else layout.place([trials], 1)[:, 0],
        drops_singletons=needs.drops_singletons(options),
    )


def _implied_notes(spec: ModelSpec) -> list[Note]:
    return [
        Note(f"{slope} has a random slope, so it was added as a regressor for that slope's mean.")
        for slope in spec.implied_means
    ] + [
        Note(
            f"{variable} is built from a part of the outcome, and is taken as exogenous. For a "
            f"spatial lag model, write slag({spec.outcome})."
        )
        for variable in lags_of_outcome_parts(spec)
    ]


def _name_of(node: syntax.Expression) -> str | None:
    if isinstance(node, syntax.Name):
        return node.name
    return node.function if isinstance(node, syntax.Call) else None


def sum_offsets(spec: ModelSpec, values: Values) -> Floats | None:
    if not spec.offsets:
        return None
    total: Floats = np.sum([_floats(values[offset.variable]) for offset in spec.offsets], axis=0)
    return total


def _floats(value: Value) -> Floats:
    assert isinstance(value, Numbers)
    return value.floats()


def _evaluate(spec: ModelSpec, evaluator: Evaluator) -> dict[Variable, Value]:
    """The variables of gmm() are only checked, since a row does not need its own value of them."""
    for block in spec.lag_instruments:
        evaluator.numbers(block.variable)
    numeric = {spec.outcome, *(offset.variable for offset in spec.offsets)}
    return {
        variable: Numbers(evaluator.numbers(variable))
        if variable in numeric
        else evaluator.variable(variable)
        for variable in dict.fromkeys(replace(spec, lag_instruments=()).variables())
    }


def _learn_on_sample(spec: ModelSpec, evaluator: Evaluator) -> tuple[Any, dict[Variable, Value]]:
    """Evaluate again, so that center() and the like give what they would on pre-filtered data."""
    values = _evaluate(spec, evaluator)
    check = RowMask(evaluator.workspace.source.n_rows, refuse_missing=False)
    check.keep = evaluator.fitted
    for variable, value in values.items():
        check.require_value(variable, value)
        if check.dropped:
            raise DataError(
                f"{variable} is undefined on rows that it helped to select. Compute it as a column."
            )
    return evaluator.state, values


def _require_shifted_columns(variable: Variable, workspace: Workspace, mask: RowMask) -> None:
    """A lag is missing in the first period by design, so judge the columns under it instead."""
    if syntax.functions_in(variable.expression) & syntax.SHIFTS:
        index = workspace.index
        names = [n.name for n in syntax.walk(variable.expression) if isinstance(n, syntax.Name)]
        for name in [*names, *(index.unit.columns if index.unit else ()), index.time]:
            if name is not None and workspace.source.find(name):
                mask.drop(workspace.key(Grouping((name,))).missing, f"missing {name}")


def read_numbers(workspace: Workspace, given: Any, option: str) -> tuple[str, Floats]:
    """The name and the values of an option that is a column's name, or one number per row."""
    if isinstance(given, str):
        return given, as_floats(workspace.column(given), given)
    return option, as_floats(workspace.source.outside_column(given, f"{option}="), option)


def read_trials(workspace: Workspace, given: Any) -> tuple[str, Floats]:
    if isinstance(given, numbers.Real):
        return TRIALS, np.full(workspace.source.n_rows, float(given))
    return read_numbers(workspace, given, TRIALS)


def _check_outcome(
    spec: ModelSpec, values: Values, workspace: Workspace, options: SampleOptions, mask: RowMask
) -> Floats | None:
    """Refuse an outcome that the family cannot have. Returns the trials, if there are any."""
    if options.family is None:
        return None
    trials = None
    if options.trials is not None:
        name, trials = read_trials(workspace, options.trials)
        mask.apply_trials(trials, name)
    used = slice(None) if mask.keep is None else mask.keep
    outcome = _floats(values[spec.outcome])[used]
    options.family.check(outcome, None if trials is None else trials[used], spec.outcome.name)
    if trials is not None:
        mask.drop(trials == 0, "no trials", is_fault=False)
    return trials


def _read_weights(workspace: Workspace, options: SampleOptions, mask: RowMask) -> Floats | None:
    if options.weights is None:
        return None
    name, weights = read_numbers(workspace, options.weights, "weights")
    mask.apply_weights(weights, name, options.weights_type == "frequency")
    return weights


def _merge_fixed(effects: Sequence[Effect]) -> list[Effect]:
    """``fe(i) + fe(0 + t | i)`` is ``fe(1 + t | i)``, whose block the engine eliminates at once."""
    merged: dict[object, Effect] = {}
    for effect in effects:
        key = effect.grouping if effect.kind == "fixed" else effect
        first = merged.get(key, effect)
        slopes = tuple(dict.fromkeys(first.slopes + effect.slopes))
        merged[key] = replace(first, intercept=first.intercept or effect.intercept, slopes=slopes)
    return list(merged.values())


def _find_layout(
    effects: Sequence[Effect],
    workspace: Workspace,
    options: SampleOptions,
    needs: Needs,
    mask: RowMask,
    weights: Floats | None,
) -> Layout:
    """The layout of these rows, shared with an earlier model of the workspace if it can be."""
    groupings = list(dict.fromkeys([*(effect.grouping for effect in effects), *needs.groupings]))
    for name in dict.fromkeys(name for grouping in groupings for name in grouping.columns):
        mask.drop(workspace.key(Grouping((name,))).missing, f"missing {name}")
    mask.check_rows_left()
    keeps = not needs.drops_singletons(options)
    pruned = [] if keeps else [e.grouping for e in effects if e.kind == "fixed" and e.intercept]
    # Ties go by name, so that the order of the terms changes nothing.
    by_name = sorted(effects, key=lambda effect: effect.grouping.sort_key)
    sizes = {effect.grouping: effect.intercept + len(effect.slopes) for effect in by_name}
    packed = None if mask.keep is None else np.packbits(mask.keep).tobytes()
    signature = ({grouping.factors for grouping in groupings}, sizes, set(pruned), packed)
    for other, layout in workspace.layouts:
        if other == signature:
            return layout
    keys = {grouping: workspace.key(grouping) for grouping in groupings}
    workspace.release_keys()
    repeated = weights > 1 if weights is not None and options.weights_type == "frequency" else None
    layout = arrange(keys, sizes, mask.keep, (pruned, repeated), workspace.source.row_labels)
    if weights is not None:
        layout.weights = layout.place([weights], 1)[:, 0]
    workspace.layouts.append((signature, layout))
    return layout


def _place(design: Design, values: Values, layout: Layout, *more: Floats) -> Floats:
    count = len(design.columns) + len(more)
    check_memory(
        16.0 * layout.n_rows * count,
        f"A model with {count:,} columns on {layout.n_rows:,} rows",
        "Absorb dummies with fe(g) in place of C(g), or use fewer regressors.",
    )
    return layout.place(itertools.chain(design.build(values, len(layout.places)), more), count)


def _precision(design: Design, workspace: Workspace) -> Floats:
    """Each column's relative rounding error: that of the coarsest data in it."""

    def of(variable: Variable) -> float:
        names = [
            node.name for node in syntax.walk(variable.expression) if isinstance(node, syntax.Name)
        ]
        columns = [workspace.column(name) for name in names if workspace.source.find(name)]
        is_short = any(isinstance(c, Numbers) and c.values.dtype == np.float32 for c in columns)
        return 2.0**-24 if is_short else 2.0**-53

    return np.array(
        [max((of(piece.variable) for piece, _ in c.parts), default=0.0) for c in design.columns]
    )
