"""Linear restrictions R b = q, and their t, Wald and F tests."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from multipanel.arrays import Floats
from multipanel.errors import OptionError, count_of, did_you_mean
from multipanel.inference.covariance import MOST_UNSEEN, Covariance
from multipanel.inference.outcomes import TestResult, TTestResult, chi2_result, f_result

SINGULAR = 1e-11
UNSEEN = "single clusters determine the estimate, and their own residuals cannot show its error"


@dataclass(frozen=True, eq=False)
class Restrictions:
    """``matrix`` has a column for every name, estimated or not."""

    matrix: Floats
    targets: Floats
    text: str


def read_restrictions(given: Any, names: Sequence[str]) -> Restrictions:
    """From ``"x1 = 2 * x2, x3 = 0"``, a list of such strings, a matrix R, or a tuple (R, q)."""
    if isinstance(given, list | tuple) and given and all(isinstance(item, str) for item in given):
        given = ", ".join(given)
    if isinstance(given, str) and given.strip():
        return _read_text(given, names)
    is_pair = isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) > 0
    rows, values = given if is_pair else (given, 0.0)
    try:
        if hasattr(rows, "axes") and set(rows.axes[-1]) <= set(names):
            rows = rows.reindex(list(names), axis=rows.ndim - 1, fill_value=0.0)
        matrix = np.atleast_2d(np.asarray(rows, float))
        targets = np.broadcast_to(np.asarray(values, float).ravel(), len(matrix))
    except (TypeError, ValueError):
        matrix, targets = np.zeros((0, 0)), np.zeros(0)
    if (
        matrix.shape[1:] != (len(names),)
        or not len(matrix)
        or not np.isfinite([*matrix.flat, *targets]).all()
    ):
        raise OptionError(
            f"Restrictions are a string such as 'x = 1', a matrix R of finite numbers with "
            f"{count_of(len(names), 'column')}, one for each entry of params, or a tuple (R, q) "
            "with one q for each row."
        )
    text = ", ".join(
        " + ".join(
            name if c == 1 else f"{c:g} * {name}" for c, name in zip(row, names, strict=True) if c
        )
        + f" = {target:g}"
        for row, target in zip(matrix, targets, strict=True)
    )
    return Restrictions(matrix, targets, text)


def replace_names(text: str, names: Sequence[str], stand_in: Callable[[int], str]) -> str:
    """Stand-ins let a name hold any sign, and be typed with other spacing or in backticks."""
    longest_first = sorted(range(len(names)), key=lambda at: -len(names[at]))
    pattern = "|".join(f"(?P<b{at}>`?{_loosely(names[at])}`?)" for at in longest_first) or "(?!)"
    exact = {name: at for at, name in enumerate(names)}
    return re.sub(
        rf"(?<![\w.])(?:{pattern})(?![\w.(\[])",
        lambda match: stand_in(exact.get(match.group(), int(str(match.lastgroup)[1:]))),
        text,
    )


def _read_text(text: str, names: Sequence[str]) -> Restrictions:
    from patsy import DesignInfo, PatsyError

    marked = replace_names(text.replace("\0", ""), names, lambda at: f" \0b{at} ")
    if unknown := re.search(r"(?<![\w.\0])[^\W\d][\w.]*", marked):
        word = unknown.group()
        hint = did_you_mean(word, names) or f" The coefficients are {', '.join(names[:12])}."
        raise OptionError(
            f"The restriction {text!r} names {word!r}, which is no coefficient.{hint}"
        )
    try:
        plain = marked.replace("\0", "").replace("==", "=")
        found = DesignInfo([f"b{at}" for at in range(len(names))] or ["b"]).linear_constraint(plain)
    except (PatsyError, ValueError, ZeroDivisionError) as error:
        cause = getattr(error, "message", error)
        raise OptionError(
            f"The restriction {text!r} cannot be read: {cause}. Write linear equations, separated "
            "by commas, such as 'x1 = 2 * x2, x3 = 0'."
        ) from None
    return Restrictions(
        found.coefs, found.constants.ravel(), text if "=" in text else f"{text} = 0"
    )


def _loosely(name: str) -> str:
    words = re.findall(r"[\w.]+|[^\w\s.]", name)
    return r"\s*".join("`?" if word == "`" else re.escape(word) for word in words) or re.escape(
        name
    )


def t_test(
    restrictions: Restrictions, params: Floats, names: Sequence[str], covariance: Covariance
) -> TTestResult:
    """Test each restriction on its own."""
    if reason := _not_estimated(restrictions, params, names):
        return TTestResult("t test", restrictions.text, reason=reason)
    estimated = ~np.isnan(params)
    matrix = restrictions.matrix[:, estimated]
    effect = matrix @ params[estimated]
    return t_statistics(effect, restrictions.targets, matrix, covariance, restrictions.text)


def t_statistics(
    effect: Floats, targets: Floats, gradients: Floats, covariance: Covariance, null: str
) -> TTestResult:
    """The t tests of some functions of the estimates, given their values and gradients."""
    errors = covariance.standard_errors(gradients)
    if np.isnan(errors).all():
        reason = UNSEEN if covariance.is_unseen(gradients).any() else "its variance is not positive"
        value = float(effect[0]) if len(effect) == 1 else effect
        return TTestResult("t test", null, reason=reason, effect=value)
    statistic, pivots = (effect - targets) / errors, covariance.pivots(gradients)
    columns: list[Any] = [statistic, pivots.pvalues(statistic), effect, errors, pivots.df]
    t, p, value, sd, df = (
        float(column[0]) if np.shape(column) == (1,) else column for column in columns
    )
    return TTestResult(
        "t test", null, t, p, pivots.distribution, df, effect=value, sd=sd, _pivots=pivots
    )


def joint_test(
    restrictions: Restrictions,
    params: Floats,
    names: Sequence[str],
    covariance: Covariance,
    f_df: int | None,
) -> TestResult:
    """The Wald test of all restrictions; in its F form, given the denominator's ``f_df``."""
    name, null = "Wald test" if f_df is None else "F test", restrictions.text
    if reason := _not_estimated(restrictions, params, names):
        return TestResult(name, null, reason=reason)
    estimated = ~np.isnan(params)
    matrix, targets = _independent(
        restrictions.matrix[:, estimated], restrictions.targets, covariance
    )
    count = len(matrix)
    if covariance.n_groups is not None and count >= covariance.n_groups:
        reason = f"{count_of(count, 'restriction')} need more than {covariance.n_groups} clusters"
        return TestResult(name, null, reason=reason)
    basis, upper = np.linalg.qr((matrix @ covariance.root).T)
    gap = solve_triangular(upper, matrix @ params[estimated] - targets, trans="T")
    unseen = covariance.unseen
    if unseen is not None and np.linalg.eigvalsh(basis.T @ unseen @ basis)[-1] > MOST_UNSEEN:
        return TestResult(name, null, reason=UNSEEN)
    values, vectors = np.linalg.eigh(basis.T @ covariance.inner @ basis)
    if values[0] <= SINGULAR * max(values[-1], 1e-3 * covariance.variance):
        return TestResult(name, null, reason="the covariance of the restrictions is singular")
    # A repair leaves next to no variance in a direction that had less, and so a huge statistic.
    raw = covariance.unrepaired
    if count > 1 and raw is not None and np.linalg.eigvalsh(basis.T @ raw @ basis)[0] <= 0:
        return TestResult(name, null, reason="their covariance was not positive before its repair")
    statistic = float(np.sum((vectors.T @ gap) ** 2 / values))
    if f_df is None:
        plain = chi2_result(name, null, statistic, count)
    else:
        plain = f_result(name, null, statistic / count, (count, f_df))
    return plain if covariance.reference is None else covariance.reference.joint(plain, basis, gap)


def _not_estimated(restrictions: Restrictions, params: Floats, names: Sequence[str]) -> str | None:
    lacking = np.flatnonzero(np.isnan(params) & restrictions.matrix.any(axis=0))
    return f"{names[lacking[0]]} has no estimate" if len(lacking) else None


def _independent(matrix: Floats, targets: Floats, covariance: Covariance) -> tuple[Floats, Floats]:
    """Leave out the restrictions that follow from earlier ones."""
    if np.all(np.count_nonzero(matrix, axis=0) <= 1) and matrix.any(axis=1).all():
        return matrix, targets
    errors = np.linalg.norm(covariance.root, axis=1)
    scaled = matrix * np.where(errors > 0, errors, 1.0)
    kept: list[int] = []
    for at, row in enumerate(scaled):
        factors = np.linalg.lstsq(scaled[kept].T, row)[0]
        if np.linalg.norm(row - factors @ scaled[kept]) > 1e-13 * np.linalg.norm(row):
            kept.append(at)
        elif abs(factors @ targets[kept] - targets[at]) > 1e-9 * np.abs(targets).max():
            raise OptionError(f"Restriction {at + 1} contradicts those before it. Remove one.")
    if not kept:
        raise OptionError(
            "The restrictions involve no coefficient. Give a row that is not all zero."
        )
    return matrix[kept], targets[kept]
