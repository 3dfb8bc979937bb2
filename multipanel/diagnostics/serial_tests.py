"""Tests of serial correlation in the errors of a linear panel model."""

from __future__ import annotations

from collections.abc import Iterator

from multipanel.diagnostics import serial_clustered, serial_plm, serial_scores
from multipanel.diagnostics.null_model import NotApplicable, Study, with_notes
from multipanel.diagnostics.series import USER, Series, differences, levels
from multipanel.errors import Note, OptionError, check_choice
from multipanel.estimators.options import check_count
from multipanel.formula import Grouping
from multipanel.inference.outcomes import TestResult
from multipanel.kernels.runtime import running
from multipanel.results.results import Results

UNCORRELATED = "the idiosyncratic errors are serially uncorrelated"
KINDS = {
    "wooldridge": ("Wooldridge within test", UNCORRELATED),
    "first_difference": ("Wooldridge first-difference test", UNCORRELATED),
    "random_walk": (
        "Wooldridge first-difference test",
        "the changes in the errors are serially uncorrelated",
    ),
    "breusch_godfrey": ("Breusch-Godfrey test", UNCORRELATED),
    "durbin_watson": ("Bhargava-Franzini-Narendranathan Durbin-Watson test", UNCORRELATED),
    "baltagi_wu": ("Baltagi-Wu LBI test", UNCORRELATED),
    "bera_ar": ("Bera-Sosa-Escudero-Yoon test", "no serial correlation, given small unit effects"),
    "bera_re": ("Bera-Sosa-Escudero-Yoon test", "no unit effects, given weak serial correlation"),
    "baltagi_li": ("Baltagi-Li joint test", "no serial correlation and no unit effects"),
    "unobserved": ("Wooldridge unobserved-effects test", "a unit's errors are uncorrelated"),
}
OF_ANY_ORDER = ("wooldridge", "breusch_godfrey")
# Their statistics are plm's under any convention.
AS_IN_PLM = ("durbin_watson", "baltagi_wu")
BY_UNIT = ("wooldridge", "first_difference", "random_walk", "unobserved")
WITHIN_UNITS = ("nonrobust", "HC0", "HC1", "HC2", "HC3", "groupwise", "newey_west")
MOST_LAGS = 1_000


def serial(result: Results, *, kind: str | None = None, order: int | None = None) -> TestResult:
    """Test the errors for serial correlation, with lags by time value within the index's unit.

    The residuals are those of least squares with every effect taken as fixed. That correlates
    them, so each statistic is centred on its exact mean under the null.

    ``kind`` is ``"wooldridge"``, ``"first_difference"``, ``"random_walk"`` or ``"unobserved"``
    (Wooldridge, 2002, chapter 10), which allow each unit its own variance; or
    ``"breusch_godfrey"``, ``"durbin_watson"``, ``"baltagi_wu"``, ``"bera_ar"``, ``"bera_re"`` or
    ``"baltagi_li"``. The default is ``"wooldridge"``; beside a lagged outcome or without units it
    is ``"breusch_godfrey"``, and for a first-difference fit ``"random_walk"``. ``order`` is the
    number of lags that ``"wooldridge"`` and ``"breusch_godfrey"`` test jointly, by default 1.

    >>> import multipanel as mp
    >>> formula = "y ~ x1 + fe(i:j) + fe(i:t) + fe(j:t)"
    >>> result = mp.fit(formula, mp.datasets.simulate(keep=0.7), index=["i", "j", "t"])
    >>> mp.diagnostics.serial(result, kind="breusch_godfrey", order=2).df
    2
    """
    return serial_test(Study(result), kind, order)


def serial_test(study: Study, kind: str | None = None, order: int | None = None) -> TestResult:
    check_choice("kind", kind, (None, *KINDS))
    if order is not None:
        check_count("order", order)
        if order > MOST_LAGS:
            raise OptionError(f"order={order} is past the limit of {MOST_LAGS:,} lags. Lower it.")
    kind = kind or _default(study)
    if order not in (None, 1) and kind not in OF_ANY_ORDER:
        raise OptionError(
            f"kind={kind!r} tests the first lag only. For order={order} use kind='wooldridge' or "
            "'breusch_godfrey'."
        )
    name, null = KINDS[kind]
    null += f" up to lag {order}" if order and order > 1 else ""
    try:
        with running(study.result._fit.threads):
            _check_rows(study)
            if study.result._fit.convention != "plm":
                return _run(study, kind, name, null, order or 1)
            is_in_plm = serial_plm.has_version(study, kind)
            is_in_plm &= kind != "wooldridge" or order in (None, 1)
            if is_in_plm and kind not in AS_IN_PLM:
                return serial_plm.as_in_plm(study, kind, name, null, order)
            test = _run(study, kind, name, null, order or 1)
            return with_notes(test, [] if is_in_plm else [serial_plm.UNLIKE])
    except NotApplicable as reason:
        return TestResult(name, null, reason=str(reason))


def _default(study: Study) -> str:
    if study.is_dynamic or study.sample.index.unit is None:
        return "breusch_godfrey"
    return "random_walk" if study.result.method == "first_difference" else "wooldridge"


def _check_rows(study: Study) -> None:
    if study.problem.is_frequency:
        raise NotApplicable("frequency weights repeat a unit's period, so it has no one lag")
    if study.result.method == "between":
        raise NotApplicable("unit means have no time")
    study.sample.index.require_time(USER)


def _run(study: Study, kind: str, name: str, null: str, order: int) -> TestResult:
    if study.is_dynamic:
        return _beside_lagged_outcome(study, kind, name, null, order)
    if kind in BY_UNIT:
        return with_notes(_by_unit(study, kind, name, null, order), _dependent_units(study))
    if kind == "breusch_godfrey":
        test = serial_scores.breusch_godfrey(levels(study), name, null, order)
    elif kind in ("durbin_watson", "baltagi_wu"):
        test = serial_scores.durbin_watson(levels(study), name, null, kind == "baltagi_wu")
    else:
        series = _without_unit_effects(study)
        forms = study.derived("lag and unit", lambda: serial_scores.lag_and_unit(series))
        test = serial_scores.adjusted(kind, name, null, forms)
    return with_notes(test, study.assumptions())


def _by_unit(study: Study, kind: str, name: str, null: str, order: int) -> TestResult:
    if kind == "wooldridge":
        return serial_clustered.autocorrelation(levels(study), name, null, order)
    if kind == "first_difference":
        return serial_clustered.of_differences(levels(study, unit_effects=True), name, null)
    if kind == "random_walk":
        return serial_clustered.autocorrelation(differences(study), name, null, 1)
    return serial_clustered.unobserved_effect(_without_unit_effects(study), name, null)


def _dependent_units(study: Study) -> Iterator[Note]:
    unit, groups = study.sample.index.unit, study.result._request.groups
    stays_within = bool(groups) and all(
        isinstance(group, Grouping) and unit is not None and group.refines(unit) for group in groups
    )
    if not stays_within and study.result.cov_type not in WITHIN_UNITS:
        yield Note("This test takes the units as independent, unlike the fit's covariance.")


def _without_unit_effects(study: Study) -> Series:
    series = levels(study, unit_effects=False)
    for effect, term in series.model.terms.items():
        if term.spans(series.clock.units):
            absorber = effect if effect.grouping.factors else "the constant"
            raise NotApplicable(f"{absorber} absorbs the effects of the units")
    return series


def _beside_lagged_outcome(study: Study, kind: str, name: str, null: str, order: int) -> TestResult:
    time = study.sample.index.time
    lasting = any(time not in effect.grouping.columns for effect in study.sample.spec.effects)
    if lasting or study.result.method == "first_difference":
        raise NotApplicable(
            f"a lagged outcome beside effects that last over {time} biases the residuals"
        )
    if kind != "breusch_godfrey":
        raise NotApplicable("it needs strictly exogenous regressors; use kind='breusch_godfrey'")
    test = serial_scores.by_regression(levels(study), name, null, order)
    remark = Note("This is the regression form, which allows for a lagged outcome.", quiet=True)
    return with_notes(test, [remark, *study.assumptions()])
