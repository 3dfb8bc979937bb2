"""What an estimator hands to inference and to the result."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import pandas as pd

from multipanel.arrays import Codes, Floats, Ints
from multipanel.data.design import INTERCEPT
from multipanel.data.sample import Sample
from multipanel.effects import Rank, Term
from multipanel.errors import Note
from multipanel.estimators.influence import Influence
from multipanel.formula import Grouping
from multipanel.inference.outcomes import TestResult
from multipanel.inference.scores import Scores

NO_ROWS = "needs the rows, which save() and without_data() leave out. Use the full result."


@dataclass(frozen=True, slots=True)
class Statistics:
    """Weighted sums of squares and counts. ``n_slopes`` counts the columns that were estimated.

    ``variance`` is the error variance where it does not come from ``ssr``, and ``log_weights`` the
    sum of the logs of analytic weights, which the likelihood needs.
    """

    nobs: int
    n_slopes: int
    effects_rank: Rank
    ssr: float
    tss: float
    has_constant: bool
    rsquared_within: float
    log_weights: float
    variance: float | None = None

    @property
    def df_resid(self) -> int:
        return self.nobs - self.n_slopes - self.effects_rank.value

    def normal_likelihood(self) -> Likelihood:
        """That of least squares."""
        value, nobs = math.nan, self.nobs
        if self.variance is None and self.ssr > 0:
            value = self.log_weights - nobs * (1 + math.log(2 * math.pi * self.ssr / nobs))
        return Likelihood(value / 2, nobs - self.df_resid)


@dataclass(frozen=True, slots=True)
class Likelihood:
    """The maximised log-likelihood, NaN where it is out of reach, and its number of parameters."""

    value: float
    n_params: int
    is_restricted: bool = False
    obstacle: str | None = None
    """Why the estimator has no likelihood, if it has none."""


@dataclass(frozen=True, eq=False)
class RandomBlock:
    """The covariance of one level's coefficients in a re() term, whose columns are ``names``."""

    grouping: str
    names: tuple[str, ...]
    covariance: Floats

    @property
    def labels(self) -> list[str]:
        """How the variances are named: ``i`` for an intercept, and ``i|x`` for a slope."""
        return [self.grouping if n == INTERCEPT else f"{self.grouping}|{n}" for n in self.names]


@dataclass(frozen=True, eq=False)
class Observations:
    """How a regression's rows come from the sample's, where they are not the same.

    Each stands at one of ``rows``. If it is the mean of a group, ``members`` gives each sample
    row's observation, and ``labels`` names the observations.
    """

    rows: Ints
    members: Codes | None = None
    labels: pd.Index | None = None


@dataclass(frozen=True, eq=False)
class Auxiliary:
    """A regression whose added coefficients ``params`` are zero under a test's null."""

    params: Floats
    root: Floats
    variance: float
    scores: Scores


class Alternative(Protocol):
    """The model against which ``hausman()`` tests a fit."""

    @property
    def null(self) -> str: ...

    def regression(self) -> Auxiliary | str:
        """The auxiliary regression, or the reason why there is none."""


@dataclass(frozen=True, eq=False)
class JointRows:
    """The scores are on the rows of ``whole``, among which the fit's own lie at ``places``.

    Rows in one level of ``tied`` have only a joint score. ``needs_sandwich`` says why there is no
    model-based covariance, if there is none.
    """

    whole: Sample
    places: Ints
    needs_sandwich: str | None = None
    tied: Grouping | None = None


@dataclass(frozen=True, eq=False)
class RowData:
    """The parts of an estimate that are as long as the data.

    ``estimated`` are the columns of the scores that have a coefficient common to all rows.
    """

    outcome: Floats
    residuals: Floats
    scores: Scores
    estimated: list[int]
    fixed: tuple[Term, ...]
    offset: Floats | None = None
    observations: Observations | None = None
    alternative: Alternative | None = None
    joint: JointRows | None = None
    influence: Influence | None = field(default=None, kw_only=True)
    """What covariances rest on, where the estimates solve no single regression."""

    @property
    def own_sample(self) -> Sample | None:
        """Where the estimator left rows out, the sample of the others."""
        return None


@dataclass(frozen=True, eq=False)
class PaperCovariance:
    """A published formula that the default corrects, for the coefficients that have estimates.

    ``description`` cites it. ``df`` is None for normal inference.
    """

    matrix: Floats
    description: str
    df: int | None = None
    notes: tuple[Note, ...] = ()


@dataclass(frozen=True, eq=False)
class Estimate:
    """``params`` has NaN for a dropped regressor; ``root`` covers only the others.

    The classical covariance is the error variance times ``root @ root.T``, and the scores are in
    the coordinates that ``root`` maps to the estimates. ``fitted_params`` multiply the regressors
    in a prediction, beside ``effects``: one array per effect of the recipe, by level and slope, in
    any normalisation. Either is None where the method cannot give it. A summary also prints
    ``facts``, each a label and a text, and ``tests``, under a ``title`` if the registry's is
    too general. ``default_covariance`` holds the options that apply where the caller names none.
    ``likelihood_nobs`` counts the rows of a likelihood that covers more than ``nobs``.
    """

    names: tuple[str, ...]
    params: Floats
    root: Floats
    statistics: Statistics
    rows: RowData | None
    fitted_params: Floats | None
    effects: tuple[Floats, ...] | None
    variances: Mapping[str, float] = field(default_factory=dict)
    dropped: Mapping[str, int] = field(default_factory=dict)
    prediction_notes: tuple[Note, ...] = field(default=(), kw_only=True)
    paper: PaperCovariance | None = field(default=None, kw_only=True)
    level_shares: tuple[Floats | None, ...] | None = field(default=None, kw_only=True)
    """For each effect that is a deviation from mean coefficients, the levels' weights in those."""
    converged: bool = True
    notes: tuple[Note, ...] = ()
    details: object = None
    likelihood: Likelihood | None = None
    random: tuple[RandomBlock, ...] = ()
    variance_errors: Mapping[str, float] = field(default_factory=dict)
    facts: tuple[tuple[str, str], ...] = ()
    tests: tuple[TestResult, ...] = ()
    title: str | None = None
    likelihood_nobs: int | None = None
    default_covariance: Mapping[str, Any] | None = None
    obstacle: str | None = None
    """Why there are no effects, fitted values or partial effects, if they were conditioned out."""


def without_rows(details: object) -> object:
    """A record that holds rows offers ``_without_data``."""
    return getattr(details, "_without_data", lambda: details)()
