"""The flags, and how their text is read."""

from __future__ import annotations

import argparse
import json
import re
from collections.abc import Callable
from typing import Any

from multipanel.data.files import ReadOptions
from multipanel.data.source import Source


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _count_or_text(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _count_or_range(text: str) -> object:
    ends = tuple(_count_or_text(end.strip()) for end in text.split(","))
    return ends[0] if len(ends) == 1 else ends


def _numbers(text: str) -> float | list[float]:
    values = [float(part) for part in text.split(",")]
    return values if len(values) > 1 else values[0]


def _bandwidth(text: str) -> object:
    try:
        return _numbers(text)
    except ValueError:
        return text


def _truth(text: str) -> bool | str:
    return {"true": True, "false": False}.get(text.lower(), text)


def _names(text: str) -> list[str]:
    """The commas inside ``lag(x, 1)`` separate nothing."""
    return [name.strip() for name in re.split(r",(?![^(]*\))", text)]


def _pairs(text: str) -> dict[str, Any]:
    """JSON, or ``name=value,name=value``."""

    def read(value: str) -> Any:
        try:
            return json.loads(value.lower())
        except ValueError:
            return value

    if "=" not in text and ":" not in text:
        raise argparse.ArgumentTypeError("write name=value, with commas between several")
    if text.lstrip().startswith("{"):
        return dict(json.loads(text))
    return {
        name.strip(): read(value)
        for name, value in (part.split("=", 1) for part in text.split(","))
    }


OPTIONS: dict[str, tuple[Callable[[str], Any], str]] = {
    "method": (str, "the estimator; by default the formula decides"),
    "index": (lambda text: [name.strip() for name in text.split(",")], "unit and time: i,j,t"),
    "time": (lambda text: text.lower() != "false" and text, "another time column, or false"),
    "period": (_number_or_text, "the length of one period: 5, Q, M"),
    "family": (str, "the kind of outcome: poisson, negbin, gamma, logit, probit and others"),
    "trials": (_number_or_text, "the column or number of trials, for binomial counts"),
    "quantile": (_numbers, "for quantile regression: 0.5, or 0.25,0.5,0.75"),
    "penalty": (
        lambda text: _pairs(text) if "=" in text or ":" in text else float(text),
        "the L1 penalty of a quantile regression's effects: 1, or i:j=1",
    ),
    "shared-effects": (str, "the fe() terms that all quantiles share: i:j, or 'i + j'"),
    "select": (str, "the selection equation: 'd ~ x + z + fe(i)'"),
    "select-family": (str, "probit or logit"),
    "copula": (str, "gaussian, fgm, frank, clayton, gumbel or joe"),
    "dependence": (str, "positive or negative, for the clayton, gumbel and joe copulas"),
    "kernel": (str, "epanechnikov or gaussian; for kyriazidou also biweight, triangular, uniform"),
    "bandwidth": (_bandwidth, "the kernel's bandwidth; for s() also cv, rule_of_thumb or 0.1,0.5"),
    "degree": (int, "of the local polynomial of s(), or of the one for hmr's nonlinear term"),
    "choice": (str, "for family multinomial, the grouping of one choice occasion: i:t"),
    "alternative": (str, "for family multinomial, the column of alternatives"),
    "weights": (str, "a column of weights"),
    "weights-type": (str, "analytic or frequency"),
    "subset": (str, "a condition on the rows: 'year >= 2000'"),
    "missing": (str, "drop or raise"),
    "singletons": (str, "drop or keep"),
    "cov-type": (
        str,
        "nonrobust, HC0 to HC3, groupwise, cluster, CR2, CR3, bootstrap, dyadic, newey_west, "
        "driscoll_kraay, conley or paper",
    ),
    "cov-kwds": (_pairs, "the covariance's keywords: maxlags=2, or method=wild,reps=999"),
    "cluster": (str, "the clusters: i:j, or 'i + t'"),
    "small-sample": (str, "exact, fixest, stata or none"),
    "convention": (str, "repeat the numbers of plm, fixest, lme4 or stata"),
    "variances": (_pairs, "given variance components: i:j=2,residual=1"),
    "heteroskedastic": (str, "for fgls, the groups with their own variance: i:j"),
    "gls": (str, "exact, quasi or none"),
    "df-correction": (_truth, "true or false"),
    "mundlak": (_truth, "true adds the regressors' means beside re() terms"),
    "traces": (str, "for reml and ml: auto, exact or stochastic"),
    "psd": (str, "for moment estimates: project, constrained or raw"),
    "prior": (_pairs, "for minque and bayes, prior variances: i=2,residual=1"),
    "draws": (int, "for bayes, the number of draws"),
    "burn-in": (int, "for bayes, the draws to discard first"),
    "points": (int, "for quadrature, the number of nodes"),
    "moments": (str, "the moments of tetrad_gmm: gmm1, gmm2 or charbonneau"),
    "first-stage": (str, "the first stage of a control function: linear or probit"),
    "steps": (int, "for dynamic GMM and gm, 1 or 2"),
    "collapse": (_truth, "true makes one gmm() instrument for each lag"),
    "transform": (str, "for dynamic GMM: fd or fod"),
    "cce-vars": (_names, "the variables that cce() averages: y,x"),
    "cce-lags": (int, "the lags of the averages of cce()"),
    "averages": (str, "for cce(): adjusted or plain"),
    "unit-order": (str, "for factor_dm and factor_fd, the column that orders the units"),
    "spatial": (str, "a CSV file of spatial weights, square with labels or an edge list"),
    "spatial-on": (str, "the columns that the weights' labels refer to: i, or i:j"),
    "adjust": (_truth, "false turns off a spatial fit's correction for fixed effects"),
    "re-position": (str, "random effects inside or outside the spatial errors' filter"),
    "spatial-by": (str, "a grouping by which the spatial coefficients vary: t"),
    "best-instruments": (_truth, "true instruments slag(y) with its fitted reduced form"),
    "bias-correction": (str, "analytic or jackknife"),
    "bias-lags": (int, "the lags of the analytic correction, for dynamics or serial correlation"),
    "common-terms": (str, "for mean groups: auto, chamberlain, joint or demean"),
    "trim-exponent": (_number_or_text, "for trimmed_mean_group: a number, or hill"),
    "iv-lags": (_count_or_range, "for mean_group_iv, the lags of the instruments: 2, or 1,4"),
    "iv-choice": (str, "over a range of lags: average or select"),
    "focus": (str, "the coefficient whose error decides the lags"),
    "rank": (_count_or_text, "the number of common factors, or auto"),
    "standardize": (_truth, "true gives the regressors equal weight in the factors"),
    "pooled": (_truth, "true gives one estimate from all units' rows"),
    "preliminary": (_truth, "true gives the first term of mean_observation's series"),
    "max-sets": (int, "the most boxes that a conditional logit uses"),
    "tol": (float, "the solver's tolerance"),
    "maxiter": (int, "the solver's most iterations"),
    "rng": (int, "the seed"),
    "threads": (int, "the number of threads"),
}

_READING: dict[str, tuple[Callable[[str], Any], str]] = {
    "encoding": (str, "such as cp1252"),
    "sep": (str, "the separator: ';', or tab"),
    "decimal": (str, "the decimal mark"),
    "thousands": (str, "the thousands separator"),
    "skiprows": (int, "the number of rows above the header"),
    "skipfooter": (int, "the number of rows below the data"),
    "sheet": (_count_or_text, "a workbook's sheet, by name or by position from 0"),
    "dayfirst": (_truth, "true reads 01/02/2020 as 1 February, false as 2 January"),
    "na-values": (lambda text: text.split(","), "further spellings of missing: --na-values=-99,NA"),
    "text": (lambda text: text.split(","), "columns to keep as they are written: code,zip"),
    "value-labels": (_truth, "true makes categories of Stata's, SPSS's and SAS's labelled values"),
}


def add_file(command: argparse.ArgumentParser) -> None:
    command.add_argument("file", help="CSV, TSV, Parquet, Arrow, Excel, Stata, SPSS or SAS")
    group = command.add_argument_group("reading the file, where it is ambiguous")
    for name, (convert, description) in _READING.items():
        group.add_argument(f"--{name}", type=convert, help=description)


def open_file(file: str, options: dict[str, Any]) -> Source:
    """Takes the options for reading out of ``options``."""
    names = [name.replace("-", "_") for name in _READING]
    return Source(file, ReadOptions(**{name: options.pop(name) for name in names}))
