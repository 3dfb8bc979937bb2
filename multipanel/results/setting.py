"""A request for a covariance on a fitted sample, and what every kind of covariance reads of it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from multipanel.arrays import Floats, Ints
from multipanel.data.layout import Factor, Levels
from multipanel.data.resampling import Resampler
from multipanel.data.sample import Sample
from multipanel.effects import Term
from multipanel.errors import DataError, Note, UnsupportedError
from multipanel.estimators.estimate import Estimate, RowData
from multipanel.estimators.linear.derived import take_codes
from multipanel.estimators.problem import terms_of
from multipanel.formula import Grouping
from multipanel.inference import sandwich
from multipanel.inference.covariance import Covariance
from multipanel.inference.regression import Regression, standardised
from multipanel.inference.scores import Groups, Scores
from multipanel.kernels import operations
from multipanel.results.counting import count_effects
from multipanel.results.fit import Fit
from multipanel.results.request import Request

FEW_GROUPS = 10
STYLES = {
    "exact": "exact small-sample factor",
    "fixest": "fixest's small-sample factor",
    "stata": "Stata's small-sample factor",
    "plm_sss": "plm's 'sss' small-sample factor",
    "plm_rows": "plm's 'HC1' small-sample factor",
    "plm": "no small-sample factor, as in plm",
    "none": "no small-sample factor",
}


@dataclass(frozen=True, eq=False)
class Setting:
    """Groups and periods are those of the regression's observations, unless it says otherwise."""

    estimate: Estimate
    rows: RowData
    sample: Sample
    request: Request
    df_resid: int
    fit: Fit

    def sample_factor(self, group: Any, position: int = 0) -> tuple[str, Factor]:
        """A grouping, or the caller's own labels, on the rows of the sample."""
        if isinstance(group, Grouping):
            return group.name, self.sample.factor(group)
        name = str(getattr(group, "name", None) or f"groups[{position}]")
        return name, self.request.resolve(position, lambda: self.sample.outside_factor(group, name))

    def labelled_groups(self, group: Any, position: int = 0) -> tuple[Groups, Levels]:
        name, factor = self.sample_factor(group, position)
        observations = self.rows.observations
        if observations is None:
            return Groups(name, factor.codes, factor.n_levels), factor.levels
        members = observations.members
        if members is not None and not operations.is_nested(
            members, len(observations.rows), factor.codes, factor.n_levels
        ):
            raise DataError(
                f"{name} varies within the units, so it cannot cluster their means. Use a "
                "coarser grouping."
            )
        codes, counts = take_codes(factor.codes, observations.rows)
        keys = np.empty(len(counts), factor.levels.keys.dtype)
        keys[codes] = factor.levels.keys[factor.codes[observations.rows]]
        return Groups(name, codes, len(counts)), replace(factor.levels, keys=keys)

    def groups(self, group: Any, position: int = 0) -> Groups:
        return self.labelled_groups(group, position)[0]

    @cached_property
    def given(self) -> list[Groups]:
        """The groups of the request."""
        return [self.groups(group, at) for at, group in enumerate(self.request.groups)]

    @cached_property
    def clusters(self) -> list[Groups]:
        """Those that lie inside no other."""
        clusters = sandwich.outermost(self.given)
        for groups in clusters:
            if groups.count < 2:
                raise DataError(
                    f"The sample has a single cluster of {groups.name}. Cluster on a finer "
                    "grouping."
                )
        return clusters

    @property
    def ways(self) -> str:
        return " and ".join(f"{groups.name} ({groups.count:,})" for groups in self.given)

    def resampler(self, clusters: Factor) -> Resampler:
        return Resampler(self.sample, clusters)

    def periods(self) -> tuple[Ints, str]:
        observations, user = self.rows.observations, f"cov_type={self.request.kind!r}"
        if observations is not None and observations.members is not None:
            raise UnsupportedError(
                f"Unit means have no time, which {user} needs. Use 'HC1' or cluster=."
            )
        time = self.request.time
        periods, period = self.request.resolve("time", lambda: self.sample.periods(user, time))
        name = time if isinstance(time, str) else self.sample.index.time if time is None else "time"
        periods = periods if observations is None else periods[observations.rows]
        return periods, f"{name} (period {period})"

    def cluster_factor(self, n_groups: int, ways: Sequence[Groups]) -> float:
        """G/(G - 1) (n - 1)/(n - k), without the effects that lie inside one of the ways."""
        style, statistics = self.request.style, self.estimate.statistics
        if style in ("none", "plm"):
            return 1.0
        counted = statistics.n_slopes
        if style == "plm_rows":
            return statistics.nobs / (statistics.nobs - counted)
        if style != "plm_sss":
            counted += count_effects(self.rows.fixed, statistics.effects_rank, style, ways)
        return n_groups / (n_groups - 1) * (statistics.nobs - 1) / (statistics.nobs - counted)

    def repaired(self, covariance: Covariance, adjective: str) -> Covariance:
        """With a note, and unless the request says no a repair, if an eigenvalue is negative."""
        if not sandwich.has_negative_eigenvalue(covariance.inner, covariance.variance):
            return covariance
        remark = "It is left as it is, so some tests may not be available."
        if self.request.repair:
            root = covariance.root if self.request.convention in ("fixest", "stata") else None
            inner = sandwich.clip_eigenvalues(covariance.inner, root)
            covariance = replace(covariance, inner=inner, unrepaired=covariance.inner)
            remark = (
                "Its negative eigenvalues were set to 0; cov_kwds={'repair': False} keeps them."
            )
        note = Note(f"The {adjective} covariance is not positive semidefinite. {remark}")
        return replace(covariance, notes=(*covariance.notes, note))

    def outside(self, ways: Sequence[Groups]) -> Iterator[Any]:
        """The re() terms that lie inside none of the ways."""
        for effect in self.sample.spec.random:
            if not any(map(self.groups(effect.grouping).lie_inside, ways)):
                yield effect

    @cached_property
    def random_terms(self) -> tuple[Term, ...]:
        """Scaled by their covariances, and sorted by name so that the formula's order is idle."""
        blocks = {(block.grouping, block.names): block for block in self.estimate.random}
        if not blocks or self.rows.observations is not None:
            return ()
        terms, found = terms_of(self.sample), []
        variance = self.estimate.variances.get("residual", 1.0)
        recipes = [
            recipe for recipe in self.sample.recipe.effects if recipe.effect.kind == "random"
        ]
        for recipe in sorted(recipes, key=lambda r: (r.effect.grouping.sort_key, r.design.names)):
            block = blocks[recipe.effect.grouping.name, tuple(recipe.design.names)]
            found.append(standardised(terms[recipe.effect], block.covariance / variance))
        return tuple(term for term in found if term is not None)

    def regression(self, scores: Scores) -> Regression:
        """With the random terms if the classical covariance is what they imply for the scores."""
        is_own = scores is self.rows.scores
        n_common = len(self.rows.estimated) if is_own else len(scores.transform)
        regression = Regression(scores, n_common, self.rows.fixed, self.random_terms)
        if regression.random:
            gram = regression.gram(regression.directions()[:, :n_common])
            if not np.allclose(gram, np.eye(n_common), rtol=0, atol=1e-3):
                return replace(regression, random=())
        return regression

    def least_squares(self, scores: Scores) -> Regression:
        """The regression that the estimator solves, which has random terms only if it is GLS."""
        regression = self.regression(scores)
        is_gls = scores is not self.rows.scores or self.is_efficient
        return regression if is_gls else replace(regression, random=())

    @property
    def common_root(self) -> Floats:
        """The rows of ``root`` for the regressors that all rows share."""
        places = np.cumsum(~np.isnan(self.estimate.params)) - 1
        root: Floats = self.estimate.root[places[self.rows.estimated]]
        return root

    @property
    def is_efficient(self) -> bool:
        """Whether the scores weight the rows by the regressors themselves, as GLS does."""
        transform, estimated = self.rows.scores.transform, self.rows.estimated
        if max(estimated, default=-1) >= transform.shape[1]:
            return False
        count = len(estimated)
        return np.allclose(transform[:count, estimated].T, self.common_root[:, :count], 1e-9, 0)
