"""What a formula says, as frozen values. ``str`` of each gives its canonical spelling."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Literal

from multipanel.formula.syntax import Call, Expression, Name
from multipanel.formula.tokens import quote


@dataclass(frozen=True, slots=True)
class Variable:
    """A column or an expression. Two spellings of one expression are equal."""

    expression: Expression
    text: str = field(compare=False)

    @property
    def name(self) -> str:
        """As printed: as typed, but a lone column loses its backticks, and trend() its brackets."""
        if self.expression == Call("trend", ()):
            return "trend"
        if isinstance(self.expression, Name) and self.text.startswith("`"):
            return self.expression.name
        return self.text

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True, slots=True, eq=False)
class Product:
    """One regressor term: a variable, or the interaction of several in any order."""

    variables: tuple[Variable, ...]

    @property
    def name(self) -> str:
        return ":".join(variable.name for variable in self.variables)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Product) and set(self.variables) == set(other.variables)

    def __hash__(self) -> int:
        return hash(frozenset(self.variables))

    def __str__(self) -> str:
        return ":".join(map(str, self.variables))


@dataclass(frozen=True, slots=True, eq=False)
class Pair:
    """``pair(i, j)``: the unordered pair of two columns that share their labels."""

    first: str
    second: str

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pair) and {self.first, self.second} == {other.first, other.second}

    def __hash__(self) -> int:
        return hash(frozenset((self.first, self.second)))

    def __str__(self) -> str:
        return f"pair({quote(self.first)}, {quote(self.second)})"


@dataclass(frozen=True, slots=True, eq=False)
class Grouping:
    """The combinations of some columns and pairs; ``i:j`` equals ``j:i``."""

    factors: tuple[str | Pair, ...]

    @property
    def name(self) -> str:
        return ":".join(map(str, self.factors))

    @property
    def columns(self) -> tuple[str, ...]:
        names = ((f.first, f.second) if isinstance(f, Pair) else (f,) for f in self.factors)
        return tuple(dict.fromkeys(name for pair in names for name in pair))

    @property
    def sort_key(self) -> list[str]:
        """Orders groupings by name, however they are spelt."""
        return sorted(map(str, self.factors))

    def refines(self, other: Grouping) -> bool:
        """Whether each group of ``other`` is a union of this grouping's groups, in any data."""
        own = set(self.factors)
        return all(
            factor in own or (isinstance(factor, Pair) and {factor.first, factor.second} <= own)
            for factor in other.factors
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grouping) and set(self.factors) == set(other.factors)

    def __hash__(self) -> int:
        return hash(frozenset(self.factors))

    def __str__(self) -> str:
        return ":".join(quote(f) if isinstance(f, str) else str(f) for f in self.factors)


@dataclass(frozen=True, slots=True)
class Effect:
    """One ``fe(...)`` or ``re(...)`` term."""

    kind: Literal["fixed", "random"]
    grouping: Grouping
    intercept: bool = True
    slopes: tuple[Product, ...] = ()
    independent: bool = False
    correlated: tuple[Product, ...] = ()

    def __str__(self) -> str:
        inside = str(self.grouping)
        if self.slopes:
            bar = "||" if self.independent else "|"
            inside = f"{int(self.intercept)} + {_sum(self.slopes)} {bar} {inside}"
        if self.correlated:
            inside += f", correlated = {_sum(self.correlated)}"
        return f"{'fe' if self.kind == 'fixed' else 're'}({inside})"


@dataclass(frozen=True, slots=True)
class Instrumented:
    """``[x1 + x2 ~ z1 + z2]``."""

    endogenous: tuple[Product, ...]
    instruments: tuple[Product, ...]

    def __str__(self) -> str:
        return f"[{_sum(self.endogenous)} ~ {_sum(self.instruments)}]"


@dataclass(frozen=True, slots=True)
class LagInstruments:
    """``gmm(y, 2:4)``; ``last`` is None for all available lags."""

    variable: Variable
    first: int
    last: int | None

    def __str__(self) -> str:
        return f"gmm({self.variable}, {self.first}:{'' if self.last is None else self.last})"


@dataclass(frozen=True, slots=True)
class SpatialErrors:
    """``serr(M, kind="ma")``."""

    weights: str | None = None
    kind: Literal["ar", "ma"] = "ar"

    def __str__(self) -> str:
        parts = [] if self.weights is None else [quote(self.weights)]
        if self.kind == "ma":
            parts.append('kind="ma"')
        return f"serr({', '.join(parts)})"


@dataclass(frozen=True, slots=True)
class CommonFactors:
    """``cce(i:j, t)`` or ``ife(i:j, t, rank=2)``."""

    kind: Literal["cce", "ife"]
    loadings: Grouping
    factors: Grouping
    rank: int | Literal["auto"] | None = None

    def __str__(self) -> str:
        rank = '"auto"' if self.rank == "auto" else self.rank
        return f"{self.kind}({self.loadings}, {self.factors}{f', rank={rank}' if rank else ''})"


@dataclass(frozen=True, slots=True)
class Smooth:
    """``s(x1, x2)``."""

    variables: tuple[Variable, ...]

    def __str__(self) -> str:
        return f"s({', '.join(map(str, self.variables))})"


@dataclass(frozen=True, slots=True)
class Offset:
    """``offset(log(e))``."""

    variable: Variable

    def __str__(self) -> str:
        return f"offset({self.variable})"


Special = Effect | Instrumented | LagInstruments | SpatialErrors | CommonFactors | Smooth | Offset


@dataclass(frozen=True, slots=True)
class ModelSpec:
    """A parsed formula. ``str(spec)`` is the canonical formula, which parses to an equal spec."""

    outcome: Variable
    intercept: bool = True
    regressors: tuple[Product, ...] = ()
    instrumented: tuple[Instrumented, ...] = ()
    lag_instruments: tuple[LagInstruments, ...] = ()
    smooths: tuple[Smooth, ...] = ()
    offsets: tuple[Offset, ...] = ()
    effects: tuple[Effect, ...] = ()
    common_factors: tuple[CommonFactors, ...] = ()
    spatial_errors: tuple[SpatialErrors, ...] = ()
    zero_means: tuple[Product, ...] = ()
    """The random slopes that the formula subtracts, and whose mean is thereby 0."""

    @property
    def fixed(self) -> tuple[Effect, ...]:
        return tuple(effect for effect in self.effects if effect.kind == "fixed")

    @property
    def random(self) -> tuple[Effect, ...]:
        return tuple(effect for effect in self.effects if effect.kind == "random")

    @property
    def implied_means(self) -> tuple[Product, ...]:
        """The random slopes whose mean no other term stands for."""
        present = {*self.regressors, *(slope for effect in self.fixed for slope in effect.slopes)}
        present |= {Product((v,)) for smooth in self.smooths for v in smooth.variables}
        present |= set(self.zero_means)
        slopes = (slope for effect in self.random for slope in effect.slopes)
        return tuple(slope for slope in dict.fromkeys(slopes) if slope not in present)

    def variables(self) -> Iterator[Variable]:
        """Every column or expression that the model uses, groupings aside."""
        yield self.outcome
        products = [*self.regressors]
        for block in self.instrumented:
            products += [*block.endogenous, *block.instruments]
        for effect in self.effects:
            products += [*effect.slopes, *effect.correlated]
        for product in products:
            yield from product.variables
        for smooth in self.smooths:
            yield from smooth.variables
        yield from (block.variable for block in self.lag_instruments)
        yield from (offset.variable for offset in self.offsets)

    def __str__(self) -> str:
        terms: list[object] = [*self.regressors, *self.instrumented, *self.lag_instruments]
        terms += [*self.smooths, *self.offsets, *self.effects]
        terms += [*self.common_factors, *self.spatial_errors]
        if not self.intercept or not terms:
            terms.insert(0, int(self.intercept))
        return f"{self.outcome} ~ {_sum(terms)}" + "".join(f" - {p}" for p in self.zero_means)

    def __repr__(self) -> str:
        return f"ModelSpec({str(self)!r})"


def _sum(terms: Iterable[object]) -> str:
    return " + ".join(map(str, terms))
