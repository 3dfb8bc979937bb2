"""Cross-section averages, which stand in for the factors (Pesaran, 2006)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from multipanel.arrays import Floats, Ints
from multipanel.data.build import read_numbers
from multipanel.data.panel import Timeline
from multipanel.data.sample import Sample
from multipanel.effects import Absorber, Stopping, Term
from multipanel.effects.normalise import connected_components
from multipanel.errors import DataError, OptionError, count_of, did_you_mean
from multipanel.estimators.factors.projection import Proxies, row_of_level
from multipanel.estimators.problem import term_of
from multipanel.estimators.slopes.records import ByUnit
from multipanel.formula import Grouping
from multipanel.formula.spec import CommonFactors
from multipanel.kernels import operations

# An average counts as constant or collinear if this little of its variable's spread is new.
LEAST_NEW = 1e-8
# Far below that, so that the solver's error never passes for a factor.
SOLVER_TOL = 1e-12
# Standardised averages lie about this level, against which a unit's rounding is judged.
LEVEL = math.pi


@dataclass(frozen=True, eq=False)
class Variables:
    """The columns to average. ``is_outside`` says that some are not in the model."""

    values: Floats
    names: list[str]
    precision: Floats
    is_outside: bool = False

    @classmethod
    def of(cls, sample: Sample, chosen: str | Sequence[str] | None = None) -> Variables:
        names, precision = [*sample.names, sample.spec.outcome.name], np.append(sample.precision, 0)
        if chosen is None:
            return cls(sample.values, names, precision)
        chosen = list(dict.fromkeys([chosen] if isinstance(chosen, str) else chosen))
        columns = [
            sample.values[:, names.index(name)] if name in names else _outside(sample, name, names)
            for name in chosen
        ]
        errors = [precision[names.index(name)] if name in names else 0.0 for name in chosen]
        return cls(np.column_stack(columns), chosen, np.array(errors), not {*chosen} <= {*names})


def _outside(sample: Sample, name: str, own: list[str]) -> Floats:
    workspace = sample.workspace("cce_vars=")
    if name not in workspace.source:
        raise OptionError(
            f"cce_vars= names {name!r}, which is neither a column of the data nor one of the "
            f"model's: {', '.join(own)}.{did_you_mean(name, own)}"
        )
    values = sample.layout.place([read_numbers(workspace, name, "cce_vars")[1]], 1)[:, 0]
    if lacking := int(np.count_nonzero(~np.isfinite(values))):
        raise DataError(
            f"{name} of cce_vars= is missing or infinite in {count_of(lacking, 'row')} of the "
            "sample. Fill it in, or leave those rows out with subset=."
        )
    return values


@dataclass(frozen=True, eq=False)
class Averages:
    """``proxies`` has NaN in the rows that lack a lag."""

    proxies: dict[Grouping, Proxies]
    tables: dict[str, ByUnit]
    converged: bool


def find_averages(sample: Sample, variables: Variables, is_plain: bool, lags: int) -> Averages:
    """Those of every ``cce()`` term, joined for each grouping that has loadings."""
    values, terms = variables.values, dict.fromkeys(sample.spec.common_factors)
    raw, centred = operations.sums_of_squares(values, None)
    means, scales = values.mean(axis=0), np.sqrt(np.where(centred > 0, centred, 1.0) / len(values))
    rounding = np.maximum(variables.precision, 1e-14) * np.sqrt(raw / len(values)) / scales
    precision, standardised = np.maximum(LEAST_NEW, rounding), (values - means) / scales
    proxies: dict[Grouping, Proxies] = {}
    tables, converged = {}, True
    for term in sorted(terms, key=lambda t: (len(t.factors.factors), t.factors.sort_key)):
        periods, units = sample.factor(term.factors), term_of(sample.factor(term.loadings))
        table, is_solved = _by_period(standardised, units, term_of(periods), is_plain)
        padded = np.vstack([table, np.full(len(means), np.nan)]) + LEVEL
        table = np.hstack([padded[:-1], *(padded[at] for at in _earlier(sample, term, lags))])
        stems = [f"mean({name}, {term.factors.name})" for name in variables.names]
        names = stems + [f"lag({stem}, {lag})" for lag in range(1, lags + 1) for stem in stems]
        found = Proxies(
            operations.take_rows(table, periods.codes),
            names,
            np.tile(precision, lags + 1),
            np.tile(means - LEVEL * scales, lags + 1),
            np.tile(scales, lags + 1),
            str(term),
        )
        tables[str(term)] = ByUnit(periods.levels, found.origins + table * found.scales, names)
        first = proxies.get(term.loadings)
        proxies[term.loadings] = found if first is None else first.joined(found)
        converged &= is_solved
    return Averages(proxies, tables, converged)


def _by_period(values: Floats, units: Term, periods: Term, is_plain: bool) -> tuple[Floats, bool]:
    """Plain means move with the units that are present, and period effects beside them do not."""
    if is_plain or _is_balanced(units, periods):
        sums = operations.group_sums(periods.codes, periods.n_levels, values)
        return sums / periods.counts[:, None], True
    solution = Absorber([units, periods]).absorb(values, Stopping(SOLVER_TOL))
    effects = solution.coefficients[1][:, 0]
    # Each connected set of periods gets the level of its rows, whatever the solver chose.
    components = connected_components([units, periods])[1].astype(np.int32)
    count, by_row = int(components.max()) + 1, components[periods.codes]
    gaps = operations.group_sums(by_row, count, values)
    gaps -= operations.group_sums(components, count, effects, periods.counts.astype(float))
    return effects + (gaps / np.bincount(by_row)[:, None])[components], solution.converged


def _is_balanced(units: Term, periods: Term) -> bool:
    """Whether each unit has one row in every period, so that plain means are period effects."""
    shape = units.codes, units.n_levels, periods.codes, periods.n_levels
    n_rows = len(units.codes)
    return n_rows == units.n_levels * periods.n_levels and operations.intersect(*shape)[1] == n_rows


def time_column(sample: Sample, terms: Sequence[CommonFactors], user: str) -> str:
    """That of the index, or else the one column by which all the terms take averages."""
    shared = set.intersection(*(set(term.factors.columns) for term in terms))
    if sample.index.time in shared or len(shared) == 1:
        return sample.index.time if sample.index.time in shared else shared.pop()
    raise OptionError(
        f"{user} needs averages by time, and cannot tell the time column of "
        f"{' + '.join(map(str, terms))}. Pass index=['i', 'j', 't'], with that column last."
    )


def _earlier(sample: Sample, term: CommonFactors, lags: int) -> list[Ints]:
    """For each lag, the level of the term's factors that lies so many periods before; or -1."""
    if not lags:
        return []
    time = time_column(sample, [term], "cce_lags=")
    rows = row_of_level(sample.factor(term.factors))
    rest = tuple(factor for factor in term.factors.factors if factor != time)
    series = sample.factor(Grouping(rest)).codes[rows] if rest else np.zeros(len(rows), np.int32)
    if lags >= len(rows):
        raise OptionError(f"cce_lags={lags} is too many for {count_of(len(rows), 'period')}.")
    timeline = Timeline(series, sample.periods("cce_lags=", time)[0][rows])
    return [timeline.earlier(lag) for lag in range(1, lags + 1)]
