"""Computes the requested covariance of an estimate, with its small-sample factor."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from multipanel.arrays import Floats
from multipanel.effects import Absorber, projections
from multipanel.errors import DataError, IdentificationError, Note, UnsupportedError, count_of
from multipanel.estimators.estimate import Estimate
from multipanel.inference import sandwich
from multipanel.inference.covariance import Covariance
from multipanel.inference.restrictions import UNSEEN
from multipanel.inference.scores import Groups, Scores
from multipanel.kernels import operations
from multipanel.results import clustered, neighbours
from multipanel.results.counting import count_effects
from multipanel.results.fit import Fit
from multipanel.results.groupwise import groupwise
from multipanel.results.keywords import AUTOCORRELATED, CLUSTERED, HETEROSKEDASTIC
from multipanel.results.request import Request
from multipanel.results.setting import FEW_GROUPS, STYLES, Setting

_BY_KIND = {
    "groupwise": groupwise,
    "cluster": clustered.plain,
    "CR2": clustered.bias_reduced,
    "CR3": clustered.jackknife,
    "bootstrap": clustered.bootstrap,
    "dyadic": neighbours.dyadic,
    "conley": neighbours.conley,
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


def paper_covariance(fit: Fit) -> Covariance:
    paper, root = fit.estimate.paper, fit.estimate.root
    if paper is None:
        raise UnsupportedError(
            "cov_type='paper' is a published formula that the default corrects, and this "
            f"{fit.method} fit has none. Leave it out."
        )
    inner = np.linalg.solve(root, np.linalg.solve(root, paper.matrix).T)
    variance = float(np.trace(inner)) / max(len(inner), 1)
    return Covariance(
        "paper", paper.description, root, variance, inner, paper.df, notes=paper.notes
    )


@dataclass(frozen=True, eq=False)
class Covariances(Setting):
    """One request on one fitted sample."""

    @classmethod
    def of(cls, fit: Fit, request: Request, user: str) -> Covariances:
        df_resid = residual_df(fit.estimate, request.style)
        return cls(fit.estimate, fit.rows(user), fit.model._sample, request, df_resid, fit)

    def classical(self, root: Floats | None = None) -> Covariance:
        """Of the estimates, or of whatever else has this root."""
        statistics = self.estimate.statistics
        variance = (
            statistics.ssr / self.df_resid if statistics.variance is None else statistics.variance
        )
        return Covariance.classical(
            self.estimate.root if root is None else root, variance, self.df_resid
        )

    def of_estimates(self) -> Covariance:
        covariance, kind = self.classical(), self.request.kind
        if kind != "nonrobust":
            covariance = self.robust(self.rows.scores, covariance)
            covariance = replace(covariance, notes=(*covariance.notes, *self._lacking(covariance)))
        if self.request.convention != "plm" or covariance.reference:
            return covariance
        # plm's tests take no account of the covariance: the model alone decides between t and z.
        spec = self.sample.spec
        is_normal = spec.random or spec.instrumented or spec.common_factors
        return replace(covariance, df=None if is_normal else self.df_resid)

    def _lacking(self, covariance: Covariance) -> list[Note]:
        names = np.array(self.estimate.names, object)[~np.isnan(self.estimate.params)]
        is_unseen = covariance.is_unseen()
        causes = {
            f"the {covariance.kind} variance is not positive": np.isnan(
                covariance.standard_errors()
            )
            & ~is_unseen,
            UNSEEN: is_unseen,
        }
        return [
            Note(f"No standard error for {', '.join(names[lacks][:10])}: {cause}.")
            for cause, lacks in causes.items()
            if lacks.any()
        ]

    def robust(self, scores: Scores, classical: Covariance) -> Covariance:
        if self.request.kind == "paper":
            raise UnsupportedError(
                "cov_type='paper' covers only the coefficients. Call with_cov() first."
            )
        if self.request.kind in HETEROSKEDASTIC:
            covariance = self._heteroskedastic(scores, classical)
        elif self.request.kind in AUTOCORRELATED:
            covariance = self._autocorrelated(scores, classical)
        else:
            covariance = _BY_KIND[self.request.kind](self, scores, classical)
        n_common = len(self.rows.estimated)
        if scores is not self.rows.scores or len(scores.transform) <= n_common:
            return covariance
        if covariance.is_refitted:
            return covariance
        # Forms in the effects, unlike slopes, can lie where a group's residuals add up to zero.
        regression, ways = self.least_squares(scores), self.linked()
        has_leverages = covariance.unseen is not None
        regression = regression.inside(ways) if has_leverages else regression.enclosed(ways)
        forms = scores.columns @ scores.transform[n_common:].T
        unseen = np.zeros(classical.inner.shape) if covariance.unseen is None else covariance.unseen
        unseen[n_common:, n_common:] += regression.gram(regression.fixed_part(forms))
        return replace(covariance, unseen=unseen)

    def linked(self) -> list[Groups]:
        """The groups within which the covariance lets all rows correlate fully."""
        kind = self.request.kind
        if kind in CLUSTERED:
            return self.clusters
        if kind == "driscoll_kraay":
            periods = self.periods()[0]
            codes, values = operations.number_values(periods.astype(np.int64) - periods.min())
            return [Groups("time", codes, len(values))]
        if kind == "dyadic":
            return neighbours.dyadic_ways(self)
        return neighbours.conley_ways(self) if kind == "conley" else []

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
            description += ", " + ("plm's small-sample factor" if by_slopes else STYLES[style])
        return replace(classical, kind=kind, description=description, inner=matrix)

    def _leverage(self) -> Floats:
        """Of the whole model, effects included; under frequency weights, of one repeat of a row."""
        scores, fixed = self.rows.scores, self.rows.fixed
        common = scores.columns @ scores.transform[: len(self.rows.estimated)].T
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

    def _autocorrelated(self, scores: Scores, classical: Covariance) -> Covariance:
        request, nobs = self.request, self.estimate.statistics.nobs
        periods, time = self.periods()
        n_periods = len(pd.unique(periods))
        if n_periods < 2:
            raise DataError(
                f"cov_type={request.kind!r} needs two periods or more. Check the time column."
            )
        lags = int(n_periods**0.25) if request.lags is None else int(request.lags)
        is_pooled = request.kind == "driscoll_kraay"
        unit = request.groups[0] if request.groups else self.sample.index.unit
        units = None if is_pooled or unit is None else self.groups(unit)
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
        description = f"{title}, {count_of(lags, 'lag')} of {time}, {STYLES[request.style]}"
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
