"""Computes the requested covariance of an estimate, with its small-sample factor."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from multipanel.arrays import Floats, Ints
from multipanel.data.sample import Sample
from multipanel.effects import Absorber, projections
from multipanel.errors import DataError, IdentificationError, Note, UnsupportedError, count_of
from multipanel.estimators.estimate import Estimate, RowData
from multipanel.estimators.linear.derived import take_codes
from multipanel.formula import Grouping
from multipanel.inference import sandwich
from multipanel.inference.covariance import Covariance
from multipanel.inference.scores import Groups, Scores
from multipanel.kernels import operations
from multipanel.results.counting import count_effects
from multipanel.results.fit import Fit
from multipanel.results.keywords import AUTOCORRELATED, HETEROSKEDASTIC
from multipanel.results.request import Request

FEW_GROUPS = 10
_STYLES = {
    "exact": "exact small-sample factor",
    "fixest": "fixest's small-sample factor",
    "stata": "Stata's small-sample factor",
    "plm_sss": "plm's 'sss' small-sample factor",
    "plm": "no small-sample factor, as in plm",
    "none": "no small-sample factor",
}


def residual_df(estimate: Estimate, style: str) -> int:
    """Exact, unless the effects are counted by another package's rule."""
    statistics = estimate.statistics
    if style not in ("fixest", "stata") or estimate.rows is None:
        return statistics.df_resid
    counted = count_effects(estimate.rows.fixed, statistics.effects_rank, style)
    df = statistics.nobs - statistics.n_slopes - counted
    if df <= 0:
        raise IdentificationError(
            f"Counted by {style}'s rule, the effects leave no degrees of freedom, though "
            f"{statistics.df_resid:,} remain. Use small_sample='exact'."
        )
    return df


@dataclass(frozen=True, eq=False)
class Covariances:
    """One request on one fitted sample."""

    estimate: Estimate
    rows: RowData
    sample: Sample
    request: Request
    df_resid: int
    fit: Fit

    @classmethod
    def of(cls, fit: Fit, request: Request, user: str) -> Covariances:
        df_resid = residual_df(fit.estimate, request.style)
        return cls(fit.estimate, fit.rows(user), fit.model._sample, request, df_resid, fit)

    def of_estimates(self) -> Covariance:
        statistics, kind = self.estimate.statistics, self.request.kind
        variance = (
            statistics.ssr / self.df_resid if statistics.variance is None else statistics.variance
        )
        covariance = Covariance.classical(self.estimate.root, variance, self.df_resid)
        if kind != "nonrobust":
            covariance = self.robust(self.rows.scores, covariance)
        if self.request.convention == "plm" and self.sample.spec.random:
            covariance = replace(covariance, df=None)
        names = np.array(self.estimate.names, object)[~np.isnan(self.estimate.params)]
        if kind != "nonrobust" and len(lacking := names[np.isnan(covariance.standard_errors())]):
            note = Note(
                f"No standard error for {', '.join(lacking[:10])}: the {kind} variance is "
                "not positive."
            )
            covariance = replace(covariance, notes=(*covariance.notes, note))
        return covariance

    def robust(self, scores: Scores, classical: Covariance) -> Covariance:
        if self.request.kind in HETEROSKEDASTIC:
            return self._heteroskedastic(scores, classical)
        if self.request.kind in AUTOCORRELATED:
            return self._autocorrelated(scores, classical)
        return self._clustered(scores, classical)

    def _heteroskedastic(self, scores: Scores, classical: Covariance) -> Covariance:
        kind, style, statistics = self.request.kind, self.request.style, self.estimate.statistics
        description, nobs = f"heteroskedasticity-robust ({kind})", statistics.nobs
        if kind in ("HC2", "HC3"):
            matrix = sandwich.heteroskedastic(scores, self._leverage(), int(kind[2]) - 1)
        else:
            matrix = sandwich.heteroskedastic(scores)
        if kind == "HC1":
            by_slopes = style.startswith("plm")
            matrix *= (
                1
                if style == "none"
                else nobs / (nobs - statistics.n_slopes if by_slopes else self.df_resid)
            )
            description += ", " + ("plm's small-sample factor" if by_slopes else _STYLES[style])
        return replace(classical, kind=kind, description=description, inner=matrix)

    def _leverage(self) -> Floats:
        """Of the whole model, effects included; under frequency weights, of one repeat of a row."""
        scores, fixed = self.rows.scores, self.rows.fixed
        common = scores.columns[:, self.rows.estimated]
        if scores.weights is not None:
            common = common * np.sqrt(scores.weights[:, None])
        leverage: Floats = np.square(np.linalg.qr(common)[0]).sum(axis=1)
        if scores.weights is not None:
            leverage /= scores.weights
        if fixed:
            leverage += projections.leverage(Absorber(fixed, scores.weights))
        return (
            leverage if scores.weights is None or scores.is_frequency else leverage * scores.weights
        )

    def _clustered(self, scores: Scores, classical: Covariance) -> Covariance:
        request, statistics = self.request, self.estimate.statistics
        given = [self._groups(group, at) for at, group in enumerate(request.groups)]
        clusters = sandwich.outermost(given)
        fewest = min(clusters, key=lambda groups: groups.count)
        if fewest.count < 2:
            raise DataError(
                f"The sample has a single cluster of {fewest.name}. Cluster on a finer grouping."
            )
        matrix = sandwich.clustered(scores, clusters)
        notes = list(self._cluster_notes(clusters, fewest))
        unrepaired = None
        if len(clusters) > 1 and sandwich.has_negative_eigenvalue(matrix, classical.variance):
            remark = "It is left as it is, so some tests may not be available."
            if request.repair:
                is_plain = request.convention in ("fixest", "stata")
                unrepaired, matrix = (
                    matrix,
                    sandwich.clip_eigenvalues(matrix, classical.root if is_plain else None),
                )
                remark = (
                    "Its negative eigenvalues were set to 0; cov_kwds={'repair': False} keeps them."
                )
            notes.append(
                Note(f"The multiway clustered covariance is not positive semidefinite. {remark}")
            )
        if request.style not in ("none", "plm"):
            counted = statistics.n_slopes
            if request.style != "plm_sss":
                counted += count_effects(
                    self.rows.fixed, statistics.effects_rank, request.style, given
                )
            matrix *= (
                fewest.count
                / (fewest.count - 1)
                * (statistics.nobs - 1)
                / (statistics.nobs - counted)
            )
        ways = " and ".join(f"{groups.name} ({groups.count:,})" for groups in given)
        description = f"clustered by {ways}, {_STYLES[request.style]}"
        return replace(
            classical,
            kind="cluster",
            description=description,
            inner=matrix,
            df=fewest.count - 1,
            n_groups=fewest.count,
            notes=tuple(notes),
            unrepaired=unrepaired,
        )

    def _cluster_notes(self, clusters: list[Groups], fewest: Groups) -> Iterator[Note]:
        if fewest.count < FEW_GROUPS:
            yield Note(
                f"There are only {fewest.count} clusters of {fewest.name}, too few for reliable "
                "clustered standard errors."
            )
        if self.sample.spec.random and len(clusters) > 1:
            text = (
                "Clustered several ways beside re() terms, tests reject too often in small panels."
            )
            yield Note(text, quiet=True)
        for effect in self.sample.spec.random:
            levels = self._groups(effect.grouping)
            if not any(levels.lie_inside(groups) for groups in clusters):
                yield Note(
                    f"{effect} lies inside none of the clusters, so the standard errors ignore the "
                    f"correlation that it causes. Add {effect.grouping} to cluster=."
                )

    def _autocorrelated(self, scores: Scores, classical: Covariance) -> Covariance:
        request, nobs = self.request, self.estimate.statistics.nobs
        periods, time = self._periods()
        n_periods = len(pd.unique(periods))
        if n_periods < 2:
            raise DataError(
                f"cov_type={request.kind!r} needs two periods or more. Check the time column."
            )
        lags = int(n_periods**0.25) if request.lags is None else int(request.lags)
        is_pooled = request.kind == "driscoll_kraay"
        unit = request.groups[0] if request.groups else self.sample.index.unit
        units = None if is_pooled or unit is None else self._groups(unit)
        matrix, has_pairs = sandwich.autocorrelated(scores, units, periods, lags)
        by_periods = is_pooled or request.style == "fixest"
        if request.style not in ("none", "plm"):
            df = (
                nobs - self.estimate.statistics.n_slopes
                if request.style == "plm_sss"
                else self.df_resid
            )
            matrix *= n_periods / (n_periods - 1) * (nobs - 1) / df if by_periods else nobs / df
        title = (
            "Driscoll-Kraay"
            if is_pooled
            else "Newey-West" + (f" within {units.name}" if units else "")
        )
        description = f"{title}, {count_of(lags, 'lag')} of {time}, {_STYLES[request.style]}"
        notes = []
        if lags and not has_pairs:
            notes.append(
                Note(
                    f"No two rows lie within {count_of(lags, 'lag')} of {time}, so the {title} "
                    "errors allow for no serial correlation. Check index= and period=."
                )
            )
        if is_pooled and n_periods < FEW_GROUPS:
            notes.append(
                Note(
                    f"There are only {n_periods} periods, too few for reliable "
                    "Driscoll-Kraay errors."
                )
            )
        if self.sample.spec.random:
            notes.append(
                Note(f"{title} errors cut off the correlation that re() terms cause. Use cluster=.")
            )
        df_t = n_periods - 1 if by_periods else self.df_resid
        return replace(
            classical,
            kind=request.kind,
            description=description,
            inner=matrix,
            df=df_t,
            n_groups=n_periods if is_pooled else None,
            notes=tuple(notes),
        )

    def _periods(self) -> tuple[Ints, str]:
        observations, user = self.rows.observations, f"cov_type={self.request.kind!r}"
        if observations is not None and observations.members is not None:
            raise UnsupportedError(
                f"Unit means have no time, which {user} needs. Use 'HC1' or cluster=."
            )
        time = self.request.time
        periods, period = self.request.resolve("time", lambda: self.sample.periods(user, time))
        name = time if isinstance(time, str) else self.sample.index.time if time is None else "time"
        return periods if observations is None else periods[
            observations.rows
        ], f"{name} (period {period})"

    def _groups(self, group: Any, position: int = 0) -> Groups:
        if isinstance(group, Grouping):
            name, factor = group.name, self.sample.factor(group)
        else:
            name = str(getattr(group, "name", None) or f"groups[{position}]")
            factor = self.request.resolve(position, lambda: self.sample.outside_factor(group, name))
        observations = self.rows.observations
        if observations is None:
            return Groups(name, factor.codes, factor.n_levels)
        members = observations.members
        if members is not None and not operations.is_nested(
            members, len(observations.rows), factor.codes, factor.n_levels
        ):
            raise DataError(
                f"{name} varies within the units, so it cannot cluster their means. Use a "
                "coarser grouping."
            )
        codes, counts = take_codes(factor.codes, observations.rows)
        return Groups(name, codes, len(counts))
