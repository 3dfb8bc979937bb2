"""General-equilibrium effects of a change in trade costs, by structural gravity."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from multipanel.arrays import Floats, Ints
from multipanel.errors import (
    DataError,
    IdentificationError,
    Note,
    OptionError,
    check_choice,
    count_of,
    warn,
)
from multipanel.estimators.options import Options
from multipanel.explore.equilibrium import Economy, State
from multipanel.explore.grid import describe_cell
from multipanel.explore.shocks import USER, Shocks, read_shocks
from multipanel.results.results import Results
from multipanel.results.summary import NOT_CONVERGED

LARGEST_CHANGE = 200.0


@dataclass(frozen=True, eq=False, repr=False)
class Counterfactual:
    """``flows`` has a row for each cell, and ``countries`` one for each place and period.

    The columns of ``countries`` are ratios of the new values to the baseline's, except for
    ``baseline_output`` and ``baseline_expenditure``. ``iterations`` are the slowest period's.
    """

    flows: pd.DataFrame
    countries: pd.DataFrame
    elasticity: float
    converged: bool
    iterations: int
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        title = f"Structural gravity counterfactual, elasticity {self.elasticity:g}"
        title += "" if self.converged else f": {NOT_CONVERGED}"
        ratios = self.countries.drop(columns=["baseline_output", "baseline_expenditure"])
        remarks = (f"Note: {note}" for note in self.notes)
        table = ratios.to_string(max_rows=80, float_format="{:.5f}".format)
        return "\n".join([title, "New values over the baseline's:", table, *remarks])


def counterfactual(
    result: Results,
    new_data: Any,
    *,
    elasticity: float,
    deficits: str = "fixed",
    tol: float = 1e-12,
    maxiter: int = 500,
) -> Counterfactual:
    """The flows, prices and welfare if the regressors were those of ``new_data``.

    The observed shares π_ij become π_ij B_ij w_i^κ / P_j^κ, where B = exp(Δx'β) and the wages w
    clear all markets (Baltagi, Egger and Erhardt, 2017, eqs. 11.3 and 11.8). ``elasticity`` is
    κ < 0, that of trade to its costs. ``deficits`` stay ``"fixed"`` as shares of world output, or
    ``"proportional"`` to each place's own. The data must have domestic flows.

    >>> import multipanel as mp
    >>> data = mp.datasets.simulate().eval("flow = exp(y / 4)")
    >>> result = mp.fit("flow ~ x1 + fe(i:t) + fe(j:t)", data, index=["i", "j", "t"],
    ...                 family="poisson")
    >>> cheaper = data.assign(x1=data.x1 + (data.i != data.j))
    >>> bool((mp.counterfactual(result, cheaper, elasticity=-4).countries.welfare > 1).all())
    True
    """
    if not isinstance(result, Results):
        raise OptionError("The first argument must be a result of mp.fit.")
    if not (isinstance(elasticity, numbers.Real) and -math.inf < float(elasticity) < 0):
        raise OptionError(
            f"elasticity={elasticity!r} must be a negative number: that of trade to its costs, "
            "which is -4 for an elasticity of substitution of 5."
        )
    check_choice("deficits", deficits, ("fixed", "proportional"))
    stopping, shocks = Options(tol, maxiter).stopping, read_shocks(result, new_data)
    _check_flows(shocks)
    flows, countries, steps, failed, n_holes = np.empty(len(shocks.flows)), [], [], [], 0
    for rows, label in _tables(shocks):
        economy, cells, index = _economy(shocks, rows, float(elasticity), deficits == "fixed")
        state, iterations, converged = economy.solve(stopping)
        if converged and (state.expenditure <= 0).any():
            raise IdentificationError(
                f"With its surplus held fixed, {index[state.expenditure.argmin()]} would spend "
                "less than nothing. Pass deficits='proportional'."
            )
        flows[rows] = state.flows[cells]
        countries.append(_by_country(economy, state, index))
        steps.append(iterations)
        failed += [label] * (not converged)
        n_holes += economy.flows.size - int(np.isfinite(shocks.flows[rows]).sum())
    notes = [*shocks.notes, *_notes(result, shocks, failed, n_holes)]
    warn(notes)
    return Counterfactual(
        *(_by_cell(shocks, flows), pd.concat(countries).sort_index(), float(elasticity)),
        *(result.converged and not failed, max(steps), tuple(note.text for note in notes)),
    )


def _check_flows(shocks: Shocks) -> None:
    faults = {
        "is negative or infinite": (shocks.flows < 0) | np.isinf(shocks.flows),
        f"would change by a factor beyond exp({LARGEST_CHANGE:g})": (
            np.abs(shocks.changes) > LARGEST_CHANGE
        ),
    }
    for fault, rows in faults.items():
        if rows.any():
            cell = describe_cell(shocks.axes, int(rows.argmax()))
            raise DataError(f"The flow of {cell} {fault}. Check its values and their units.")


def _tables(shocks: Shocks) -> Iterator[tuple[Ints, str]]:
    """The rows of each period or sector, which is an economy of its own."""
    others = shocks.axes[2:]
    keys = np.zeros(len(shocks.flows), np.int64)
    for codes, labels in others:
        keys = keys * len(labels) + codes
    order = np.argsort(keys, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
        yield rows, describe_cell(others, int(rows[0]))


def _economy(
    shocks: Shocks, rows: Ints, elasticity: float, has_fixed_deficits: bool
) -> tuple[Economy, tuple[Ints, Ints], pd.Index]:
    """One table, the cells of its rows, and the labels of its places."""
    (origins, labels), (destinations, _), *others = shocks.axes
    used, codes = np.unique([origins[rows], destinations[rows]], return_inverse=True)
    cells = codes.ravel()[: len(rows)], codes.ravel()[len(rows) :]
    flows, changes = np.zeros((2, len(used), len(used)))
    flows[cells], changes[cells] = np.nan_to_num(shocks.flows[rows]), shocks.changes[rows]
    if (lacking := flows.diagonal() <= 0).any():
        table = f" in {describe_cell(others, int(rows[0]))}" * bool(others)
        raise DataError(
            f"{USER} needs each place's domestic flow, its sales to itself, but that is missing or "
            f"zero{table} for {int(lacking.sum()):,} of {len(used):,} places, such as "
            f"{labels[used[lacking.argmax()]]}. Add rows whose origin is their destination, with "
            "gross output less exports, or remove those places from the data."
        )
    levels = [labels[used].rename("country")]
    levels += [own.take(np.full(len(used), codes[rows[0]])) for codes, own in others]
    index = pd.MultiIndex.from_arrays(levels) if others else levels[0]
    return Economy(flows, np.exp(changes), elasticity, has_fixed_deficits), cells, index


def _by_country(economy: Economy, state: State, index: pd.Index) -> pd.DataFrame:
    power, spending = 1 / economy.elasticity, state.expenditure / economy.expenditure
    prices, abroad = state.access**power, 1 - np.eye(len(index))
    before, after = economy.flows * abroad, state.flows * abroad
    with np.errstate(invalid="ignore"):
        columns = {
            "welfare": spending / prices,
            "real_wage": state.wages / prices,
            "output": state.wages,
            "expenditure": spending,
            "inward_resistance": prices,
            "outward_resistance": state.wages ** (power - 1),
            "exports": after.sum(axis=1) / before.sum(axis=1),
            "imports": after.sum(axis=0) / before.sum(axis=0),
            "domestic_share": state.shares.diagonal()
            * economy.expenditure
            / economy.flows.diagonal(),
            "baseline_output": economy.output,
            "baseline_expenditure": economy.expenditure,
        }
    return pd.DataFrame(columns, index)


def _by_cell(shocks: Shocks, flows: Floats) -> pd.DataFrame:
    codes, labels = zip(*shocks.axes, strict=True)
    columns = {
        "baseline": shocks.flows,
        "partial": shocks.flows * np.exp(shocks.changes),
        "counterfactual": np.where(np.isnan(shocks.flows), np.nan, flows),
    }
    return pd.DataFrame(columns, pd.MultiIndex(labels, codes, names=[own.name for own in labels]))


def _notes(result: Results, shocks: Shocks, failed: list[str], n_holes: int) -> Iterator[Note]:
    if not result.converged:
        yield Note("The fit did not converge, so these numbers are not reliable.")
    if failed:
        where = f" in {'; '.join(failed[:5])}" * bool(failed[0]) + " and more" * (len(failed) > 5)
        yield Note(
            f"The equilibrium did not converge{where}, so these numbers are not reliable. Raise "
            "maxiter=; if trade is too costly to carry the deficits, none exists."
        )
    if n_holes:
        yield Note(f"The data have no flow for {count_of(n_holes, 'cell')}, taken here as zero.")
    if len(shocks.axes) > 3:
        names = ":".join(labels.name for _, labels in shocks.axes[2:])
        yield Note(f"Each level of {names} is solved as an economy of its own, with its own wages.")
    if not shocks.changes.any():
        yield Note("The new data change no regressor of a positive flow, so nothing changes.")
