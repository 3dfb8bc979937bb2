"""Which regressors instrument themselves, and which lags instrument the others."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from multipanel.data.design import DesignColumn
from multipanel.data.panel import PanelIndex
from multipanel.data.sample import Recipe
from multipanel.errors import Note, OptionError, UnsupportedError
from multipanel.estimators.sources import endogenous_variables, lags_of
from multipanel.formula import Grouping, ModelSpec, Pair, Variable, syntax
from multipanel.formula.readings import Across, columns_in, outcome_readings, readings, unshifted
from multipanel.formula.spec import LagInstruments
from multipanel.formula.tokens import quote

USER = "Dynamic GMM"
# The error of the period before is in a difference, and so is the outcome of that period.
FIRST_VALID_LAG = 2


def unit_of(index: PanelIndex) -> Grouping:
    time = index.require_time(USER)
    if index.unit is None:
        raise OptionError(f"{USER} needs units as well as a time. Pass index=['i', {time!r}].")
    return index.unit


def with_default_lags(spec: ModelSpec, index: PanelIndex) -> ModelSpec:
    """Add ``gmm(y, 2:)``, ``gmm(rev(y), 2:)`` and the like for regressors that lack their own."""
    unit_of(index)
    covered = {across for b in spec.lag_instruments for across in _sources(spec, b.variable)}
    variables = (variable for product in spec.regressors for variable in product.variables)
    wanted = (across for v in variables if is_from_outcome(spec, v) for across in _sources(spec, v))
    added = tuple(
        LagInstruments(_wrapped(spec.outcome, across), FIRST_VALID_LAG, None)
        for across in dict.fromkeys(wanted)
        if across not in covered
    )
    if not spec.lag_instruments + added:
        raise UnsupportedError(
            f"{USER} needs lags as instruments. Add lag({spec.outcome}) as a regressor, or a term "
            "such as gmm(x, 2:)."
        )
    return replace(spec, lag_instruments=spec.lag_instruments + added)


def is_from_outcome(spec: ModelSpec, variable: Variable) -> bool:
    """Whether it holds the outcome of another period, of the reverse flow or of a neighbour."""
    return any(r.is_shifted or r.across for r in outcome_readings(spec.outcome, variable))


def _sources(spec: ModelSpec, variable: Variable) -> list[Across]:
    return [reading.across for reading in outcome_readings(spec.outcome, variable)]


def _wrapped(variable: Variable, across: Across) -> Variable:
    for function, others in reversed(across):
        names = "".join(f", {quote(o.name)}" for o in others if isinstance(o, syntax.Name))
        call = syntax.Call(function, (variable.expression, *others))
        variable = Variable(call, f"{function}({variable}{names})")
    return variable


def _variables(column: DesignColumn) -> list[Variable]:
    return [piece.variable for piece, _ in column.parts]


def _holds(variable: Variable, block: LagInstruments) -> bool:
    return unshifted(block.variable.expression) in syntax.walk(unshifted(variable.expression))


def _places(variable: Variable) -> set[tuple[str, Across]]:
    return {(reading.column, reading.across) for reading in readings(variable.expression)}


def is_instrumented_by_lags(spec: ModelSpec, variable: Variable) -> bool:
    """A square or a product is no more exogenous than the variable in it."""
    return is_from_outcome(spec, variable) or any(_holds(variable, b) for b in spec.lag_instruments)


def exogenous_columns(recipe: Recipe, spec: ModelSpec) -> list[int]:
    columns = recipe.design.columns
    outside_brackets = recipe.instruments.n_exogenous if recipe.instruments else len(columns)
    return [
        at
        for at, column in enumerate(columns[:outside_brackets])
        if not any(is_instrumented_by_lags(spec, v) for v in _variables(column))
    ]


def period_dummies(recipe: Recipe) -> list[int]:
    return [
        at
        for at, column in enumerate(recipe.design.columns)
        if column.parts
        and all(
            piece.levels is not None
            and columns_in(piece.variable.expression) == {recipe.index.time}
            for piece, _ in column.parts
        )
    ]


def nearest_lags(recipe: Recipe, spec: ModelSpec) -> ModelSpec:
    """Keep, of each gmm() term, one lag for each regressor that it stands for."""

    def shortened(block: LagInstruments) -> LagInstruments:
        count = sum(
            any(_places(v) == _places(block.variable) for v in _variables(column))
            for column in recipe.design.columns
        )
        last = block.first + max(count, 1) - 1
        return replace(block, last=last if block.last is None else min(last, block.last))

    return replace(spec, lag_instruments=tuple(map(shortened, spec.lag_instruments)))


def has_reciprocity(spec: ModelSpec) -> bool:
    products = [*spec.regressors, *(p for block in spec.instrumented for p in block.endogenous)]
    return any(
        function == "rev"
        for product in products
        for variable in product.variables
        for across in _sources(spec, variable)
        for function, _ in across
    )


def default_clusters(spec: ModelSpec, index: PanelIndex) -> Grouping:
    """Under reciprocity, each direction's regressors hold the other direction's errors."""
    unit = unit_of(index)
    if not has_reciprocity(spec):
        return unit
    if len(unit.columns) < 2:
        raise OptionError(
            f"rev() would swap {unit.name} and the time. Pass index=['i', 'j', {index.time!r}], "
            "with the origin and the destination first."
        )
    return Grouping((Pair(*unit.columns[:2]),))


def role_notes(recipe: Recipe, spec: ModelSpec, transform: str) -> Iterator[Note]:
    for block in spec.lag_instruments:
        lags = [reading.lag for reading in outcome_readings(spec.outcome, block.variable)]
        if lags and min(lags) + block.first < FIRST_VALID_LAG:
            yield Note(
                f"{block} holds outcomes that are correlated with the transformed error, so the "
                f"estimates are inconsistent. Start at lag {FIRST_VALID_LAG - min(lags)}."
            )
    for product in dict.fromkeys(p for block in spec.instrumented for p in block.instruments):
        lags = [r.lag for v in product.variables for r in outcome_readings(spec.outcome, v)]
        if lags and (min(lags) < FIRST_VALID_LAG or transform == "fod"):
            yield Note(
                f"Once it is transformed, the instrument {product} holds outcomes that are "
                "correlated with the error, so the estimates are inconsistent. Use gmm() for it."
            )
    places = set(exogenous_columns(recipe, spec)) - set(period_dummies(recipe))
    exogenous = [c for at, c in enumerate(recipe.design.columns) if at in places and c.parts]
    for column in exogenous:
        for block in spec.lag_instruments:
            if any(_places(v) == _places(block.variable) for v in _variables(column)):
                yield Note(
                    f"{column.name} is taken as strictly exogenous, since {block} is about another "
                    "function of its columns. If it is not, give it a gmm() term of its own."
                )
    yield from _idle_terms(recipe, spec, exogenous)
    yield from _too_recent(spec, exogenous, transform)


def _idle_terms(recipe: Recipe, spec: ModelSpec, exogenous: list[DesignColumn]) -> Iterator[Note]:
    """A lag that was made outside the formula looks like any other column."""
    columns, names = recipe.design.columns, [column.name for column in exogenous]
    instruments_none = len(exogenous_columns(recipe, spec)) == len(columns)
    for block in spec.lag_instruments if exogenous else ():
        if not any(outcome_readings(block.variable, v) for c in columns for v in _variables(c)):
            yield Note(
                f"No regressor is built from {block.variable}, so {block} stands for none, and "
                f"these are taken as strictly exogenous: {', '.join(names[:10])}. If one holds "
                f"{block.variable} or its lag, the estimates are inconsistent; write it in the "
                f"formula, as in lag({block.variable}).",
                quiet=not (instruments_none or outcome_readings(spec.outcome, block.variable)),
            )


def _too_recent(spec: ModelSpec, exogenous: list[DesignColumn], transform: str) -> Iterator[Note]:
    """Ordinary instruments that hold a variable which the formula says is not exogenous."""
    first_valid = dict.fromkeys(endogenous_variables(spec), FIRST_VALID_LAG)
    for block in spec.lag_instruments:
        first_valid[block.variable] = min(block.first, FIRST_VALID_LAG)
    listed = (product for block in spec.instrumented for product in block.instruments)
    ordinary = [v for column in exogenous for v in _variables(column)]
    ordinary += [v for product in listed for v in product.variables]
    for source, first in first_valid.items():
        if first < 1 or outcome_readings(spec.outcome, source):
            continue
        for variable in dict.fromkeys(ordinary):
            lags = lags_of(source, variable)
            if lags and (min(lags) < first or transform == "fod"):
                yield Note(
                    f"{variable} serves as an ordinary instrument, but once it is transformed it "
                    f"holds values of {source} that are correlated with the error, so the "
                    f"estimates are inconsistent. Use gmm({source}, {first}:) in its place."
                )
