"""plm's tests of serial correlation, for results that were fitted with ``convention="plm"``.

plm takes lags and differences by row, and so across gaps in time.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from multipanel.arrays import Floats, Ints
from multipanel.diagnostics import serial_scores
from multipanel.diagnostics.null_model import NotApplicable, NullModel, Study, with_notes
from multipanel.diagnostics.serial_clustered import TOO_SHORT, unobserved_effect
from multipanel.diagnostics.series import Clock, Series, changes, levels
from multipanel.effects import Term
from multipanel.errors import Note
from multipanel.estimators.mixed.moments import CONSTANT
from multipanel.estimators.problem import terms_of
from multipanel.formula import Grouping
from multipanel.inference.outcomes import TestResult, chi2_result, f_result
from multipanel.kernels import operations

REMEDY = "Fit without convention='plm' for a test of the right size."
UNLIKE = Note("plm has no such test of this model, so this is the default one.")
ADJUSTED = ("bera_ar", "bera_re", "baltagi_li")


def has_version(study: Study, kind: str) -> bool:
    """Whether plm has this test for the model: one or two ways, of one kind, without weights."""
    index, effects = study.sample.index, study.sample.spec.effects
    groupings, kinds = {e.grouping for e in effects}, {e.kind for e in effects}
    if index.unit is None or study.problem.weights is not None or any(e.slopes for e in effects):
        return False
    if len(kinds) > 1 or not groupings <= {index.unit, Grouping((str(index.time),))}:
        return False
    if kind == "wooldridge":
        return study.result.method == "within"
    if kind == "breusch_godfrey":
        clock = Clock.of(study)
        is_complete = len(clock.periods) == clock.units.n_levels * len(np.unique(clock.periods))
        if study.result.method == "first_difference":
            return groupings <= {index.unit}
        return len(study.sample.spec.random) < 2 or is_complete
    return kind in ("durbin_watson", "baltagi_wu") or groupings <= {index.unit}


def as_in_plm(study: Study, kind: str, name: str, null: str, order: int | None) -> TestResult:
    clock = Clock.of(study)
    starts = np.cumsum(clock.units.counts) - clock.units.counts
    by_row = Clock(clock.units, clock.places - starts[clock.units.codes])
    faults = []
    if not np.array_equal(by_row.previous, clock.previous):
        faults.append("takes lags across the gaps in time")
    if kind == "breusch_godfrey":
        test = _breusch_godfrey(study, by_row, name, null, order or int(clock.units.counts.min()))
        faults.append("runs its lags from one unit into the next")
        if study.sample.spec.fixed:
            faults.append("ignores the correlation that removing fixed effects causes")
    elif kind == "wooldridge":
        n_periods = len(np.unique(clock.periods))
        series = Series(levels(study).model, by_row)
        test = _regression_on_lag(series, name, null, -1 / max(n_periods - 1, 1))
        if clock.units.counts.min() < n_periods:
            faults.append("takes every unit to have all periods")
    elif kind == "unobserved":
        series = levels(study, unit_effects=False)
        test = unobserved_effect(series, name, null, textbook=True)
        faults = [] if series.leaves_units_alone else ["ignores that the slopes are estimated"]
    elif kind in ADJUSTED:
        n_units = int(np.unique(clock.periods, return_counts=True)[1].max())
        test = _adjusted(Series(levels(study, False).model, by_row), kind, name, null, n_units)
        faults.append("inflates the autocorrelation by T / (T - 1)")
        if n_units < clock.units.n_levels:
            faults.append("counts only the units of the fullest period")
    else:
        expected = -0.5 if kind == "first_difference" else 0.0
        test = _regression_on_lag(_differences(study, by_row), name, null, expected)
    if kind not in ("breusch_godfrey", "unobserved", *ADJUSTED) and clock.units.n_levels < 30:
        faults.append("counts rows, not the few units, for its degrees of freedom")
    if study.is_dynamic and kind != "breusch_godfrey":
        faults.append("ignores that a regressor is built from the outcome")
    notes = [Note(f"This is plm's statistic, which {', and '.join(faults)}. {REMEDY}")]
    return with_notes(test, notes if faults else [])


def _differences(study: Study, clock: Clock) -> Series:
    rows, earlier = clock.pairs()
    terms = {CONSTANT: Term.constant(len(rows))} if study.sample.spec.intercept else {}
    model = NullModel.fit(changes(study.problem, rows, earlier), terms)
    units = Term(clock.units.codes[rows], clock.units.counts - 1)
    return Series(model, Clock(units, clock.periods[rows]))


def _regression_on_lag(series: Series, name: str, null: str, expected: float) -> TestResult:
    """The slope on the lagged residual, beside a constant, with a plain clustered variance."""
    rows, earlier = series.clock.pairs()
    now, before = (v - v.mean() for v in (series.model.errors[rows], series.model.errors[earlier]))
    spread = float(before @ before)
    slope = float(now @ before) / spread if spread else 0.0
    influence = series.clock.by_unit(rows, before * (now - slope * before))
    if len(rows) <= 2 or influence @ influence <= 1e-20 * spread**2:
        raise NotApplicable(TOO_SHORT)
    statistic = (slope - expected) ** 2 * spread**2 / float(influence @ influence)
    return f_result(name, null, statistic, (1, len(rows) - 2))


def _adjusted(series: Series, kind: str, name: str, null: str, n_units: int) -> TestResult:
    """plm divides the first autocovariance by the squares of the rows that have a lag."""
    forms = serial_scores.lag_and_unit(series, textbook=True)
    later = series.model.errors[series.clock.pairs()[0]]
    sums = forms.sums * [series.model.ssr / (later @ later), 1.0]
    products = np.full((2, 2), 2.0 * (len(series.model.errors) - n_units))
    products[1, 1] = forms.products[1, 1]
    return serial_scores.adjusted(kind, name, null, replace(forms, sums=sums, products=products))


def _breusch_godfrey(study: Study, clock: Clock, name: str, null: str, order: int) -> TestResult:
    """The time-series test on the transformed rows, with the units end to end."""
    if study.sample.spec.random:
        columns, places = _quasi_demeaned(study), clock.places
    else:
        is_differenced = study.result.method == "first_difference"
        series = _differences(study, clock) if is_differenced else levels(study)
        constant = [np.ones(len(series.model.errors))] * (CONSTANT in series.model.terms)
        columns = np.column_stack([*constant, series.model.regressors, series.model.errors])
        places = series.clock.places
    columns = _in_order(columns, places)
    lengths = np.linalg.norm(columns, axis=0)
    x, y = columns[:, :-1] / np.where(lengths > 0, lengths, 1.0)[:-1], columns[:, -1]
    errors = y - _fitted(x, y)
    errors /= np.linalg.norm(errors)
    if order >= len(errors) - x.shape[1]:
        raise NotApplicable("there are too few rows for that order")
    lags = [np.append(np.zeros(lag), errors[:-lag]) for lag in range(1, order + 1)]
    fitted = _fitted(np.column_stack([x, *lags]), errors)
    return chi2_result(name, null, len(errors) * float(fitted @ fitted), order)


def _in_order(columns: Floats, places: Ints) -> Floats:
    return operations.place_rows(columns, places.astype(np.int32))


def _fitted(x: Floats, y: Floats) -> Floats:
    return x @ np.linalg.lstsq(x, y)[0]


def _quasi_demeaned(study: Study) -> Floats:
    """For one random term, or two on a complete grid."""
    values, variances = study.problem.values, study.result.variance_components
    columns, kept, ratios = values.copy(), [], []
    for effect, term in terms_of(study.sample).items():
        ratio = term.counts * float(variances[effect.grouping.name] / variances["residual"])
        share = (1 + ratio) ** -0.5
        sums = operations.group_sums(term.codes, term.n_levels, values)
        columns -= (sums * ((1 - share) / term.counts)[:, None])[term.codes]
        kept.append(share[0])
        ratios.append(ratio[0])
    if len(kept) == 2:
        columns += (1 - sum(kept) + (1 + sum(ratios)) ** -0.5) * values.mean(axis=0)
    return columns
