"""Every test that applies to a result, as one table."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import pandas as pd

from multipanel.diagnostics.dependence_checks import dependence_check, exponent_check
from multipanel.diagnostics.effect_tests import effects
from multipanel.diagnostics.homogeneity import slopes_test
from multipanel.diagnostics.lm_tests import lm_test
from multipanel.diagnostics.null_model import Study
from multipanel.diagnostics.pooling import poolability_test
from multipanel.diagnostics.serial_tests import serial_test
from multipanel.diagnostics.spatial_tests import spatial
from multipanel.diagnostics.variance_tests import lr_test
from multipanel.errors import MultipanelError, check_choice, silence
from multipanel.formula.tokens import quote
from multipanel.inference.outcomes import TestResult
from multipanel.kernels.runtime import running
from multipanel.results.results import Results

# Rows times columns, beyond which a test that costs many fits runs only on request.
MOST_CELLS = 2_000_000


@dataclass(frozen=True)
class Check:
    """One row of the table, or with ``each`` one for every grouping that it lists.

    ``run`` takes the study, and then that grouping. A costly test counts the data ``cost`` times.
    """

    label: str
    run: Callable[..., TestResult]
    each: Callable[[Study], list[str]] | None = None
    is_costly: bool = False
    cost: int = 1


def _groupings(study: Study) -> list[str]:
    return list(dict.fromkeys(str(effect.grouping) for effect in study.result.model.spec.effects))


def _effects(study: Study) -> list[str]:
    """A single effect needs no row beside that of all effects."""
    names = _groupings(study)
    return names if len(names) > 1 else []


def _random(study: Study) -> list[str]:
    return list(dict.fromkeys(str(effect.grouping) for effect in study.result.model.spec.random))


def _with_slopes(study: Study) -> list[str]:
    return list(dict.fromkeys(str(e.grouping) for e in study.result.model.spec.effects if e.slopes))


def _averaged(study: Study) -> list[str]:
    spec = study.result.model.spec
    return list(
        dict.fromkeys(str(e.grouping) for e in spec.fixed if {*e.slopes} & {*spec.regressors})
    )


def _dimensions(study: Study) -> list[str]:
    """The unit and the time, or without an index the groupings of the effects."""
    index = study.result._fit.recipe.index
    if index.unit is None:
        return _groupings(study)
    return [str(index.unit), *([quote(index.time)] if index.time else [])]


def _spatial_kinds(study: Study) -> list[str]:
    kinds = ["joint", "lag", "error", "robust_lag", "robust_error", "moran"]
    return kinds if study.result._fit.recipe.index.spatial else []


def _serial(kind: str, is_costly: bool = True) -> Check:
    return Check(f"serial: {kind}", partial(serial_test, kind=kind), is_costly=is_costly)


def _dependence(label: str, kind: str, cost: int = 10) -> Check:
    return Check(label, partial(dependence_check, kind=kind), is_costly=True, cost=cost)


# Tests that share a null model stand together, so that it is fitted once.
CHECKS = [
    Check("all slopes", lambda study: study.result._overall_test()),
    Check("hausman", lambda study: study.result.hausman()),
    Check("effects", lambda study: effects(study.result)),
    Check("effects", lambda study, term: effects(study.result, term), _effects, is_costly=True),
    Check("lm: honda", partial(lm_test, kind="honda")),
    Check("lm: breusch_pagan", partial(lm_test, kind="breusch_pagan")),
    Check("lm: king_wu", partial(lm_test, kind="king_wu")),
    Check("lm: ghm", partial(lm_test, kind="ghm")),
    Check("lr", lr_test, _random, is_costly=True),
    Check("slopes", slopes_test, _with_slopes, is_costly=True),
    Check("slopes: delta_adjusted", partial(slopes_test, kind="delta_adjusted"), _averaged),
    Check("poolability", poolability_test, _dimensions, is_costly=True),
    Check("spatial", lambda study, k: spatial(study.result, kind=k), _spatial_kinds, True),
    _serial("wooldridge", is_costly=False),
    _serial("breusch_godfrey"),
    _serial("durbin_watson"),
    _serial("baltagi_wu"),
    _serial("first_difference"),
    _serial("random_walk"),
    _serial("bera_ar"),
    _serial("bera_re"),
    _serial("baltagi_li"),
    _serial("unobserved"),
    _dependence("cd", "cd"),
    _dependence("cd: corrected_lm", "corrected_lm"),
    _dependence("cd: cdw", "cdw"),
    _dependence("cd: simulated_lm", "simulated_lm", cost=100),
    Check("cd_exponent", exponent_check, is_costly=True, cost=10),
]


def diagnose(result: Results, *, full: bool = False) -> pd.DataFrame:
    """Run the specification tests on a result, with one row for each.

    The columns are ``statistic``, ``distribution``, ``df``, ``pvalue``, ``null``, ``applies`` and
    ``notes``, which holds the reason where a test does not apply. Nothing is raised or warned of.
    On large data, the tests that cost many fits are left out unless ``full`` is true.

    >>> import multipanel as mp
    >>> result = mp.fit("y ~ x1 + re(i:j)", mp.datasets.simulate(), index=["i", "j", "t"])
    >>> mp.diagnose(result).loc["hausman", "df"]
    1
    """
    check_choice("full", full, (True, False))
    study, fit = Study(result), result._fit
    cells = fit.n_rows * (len(fit.estimate.names) + 1)
    tests: dict[str, TestResult] = {}
    with running(fit.threads), silence():
        for check in CHECKS:
            for arguments in [()] if check.each is None else [(g,) for g in check.each(study)]:
                label = ": ".join([check.label, *arguments])
                if check.is_costly and cells * check.cost > MOST_CELLS and not full:
                    reason = "not run on data this large; pass full=True"
                    tests[label] = TestResult(label, "", reason=reason)
                else:
                    tests[label] = _attempt(check, study, arguments)
    tests |= {test.name: test for test in fit.estimate.tests + result._tests}
    return _table(tests)


def _attempt(check: Check, study: Study, arguments: tuple[str, ...]) -> TestResult:
    try:
        return check.run(study, *arguments)
    except MultipanelError as error:
        return TestResult(check.label, "", reason=str(error))


def _table(tests: dict[str, TestResult]) -> pd.DataFrame:
    index, found = pd.Index(list(tests), name="test"), tests.values()
    return pd.DataFrame(
        {
            "statistic": [float(test.statistic) for test in found],
            "distribution": [test.distribution for test in found],
            "df": pd.Series([test.df for test in found], index, dtype=object),
            "pvalue": [float(test.pvalue) for test in found],
            "null": [test.null for test in found],
            "applies": [test.applies for test in found],
            "notes": [test.reason or " ".join(test.notes) for test in found],
        },
        index,
    )
