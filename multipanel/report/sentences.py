"""A test's outcome in one plain sentence."""

from __future__ import annotations

import math

from multipanel.estimators.instruments import titles
from multipanel.estimators.mixed.hausman import NULL as UNCORRELATED
from multipanel.inference.outcomes import TestResult
from multipanel.results.tables import format_number, format_pvalue

LEVEL = 0.05
_STRENGTH = (titles.FIRST_STAGE, titles.CONDITIONAL, titles.KLEIBERGEN_PAAP, titles.CRAGG_DONALD)


def sentence(test: TestResult) -> str:
    if not test.applies:
        return f"It is not available: {str(test.reason).rstrip('.')}."
    statistic, pvalue = float(test.statistic), float(test.pvalue)
    is_weak = test.name.startswith(_STRENGTH) and statistic < titles.WEAK
    weak = f"; an F below {titles.WEAK} points to weak instruments" * is_weak
    if math.isnan(pvalue):
        return f"The statistic is {format_number(statistic, 2)}; it has no p-value{weak}."
    null, _, manner = test.null.partition("; ")
    shown = format_pvalue(pvalue)
    figures = f"{test._label(test.df)} = {format_number(statistic, 2)}, "
    figures += f"p {'< ' + shown[1:] if shown.startswith('<') else '= ' + shown}"
    figures += f"; {manner}" if manner else ""
    rejects = pvalue < LEVEL
    verdict = "reject" if rejects else "do not reject"
    hypothesis = f"{'there are ' * null.startswith('no ')}{null}"
    advice = ", which speaks for fixed effects" * (rejects and null == UNCORRELATED)
    return (
        f"At the {LEVEL:.0%} level the data {verdict} the hypothesis that {hypothesis} "
        f"({figures}){advice}{weak}."
    )
