"""How covariances and predictions differ for a model with ``select=``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from multipanel.data.layout import Factor
from multipanel.data.resampling import Resampler
from multipanel.data.selection import StageResampler
from multipanel.effects.absorber import evaluate
from multipanel.errors import Note, UnsupportedError, count_of, recorded, warn
from multipanel.estimators.estimate import JointRows
from multipanel.estimators.linear.derived import take_codes
from multipanel.estimators.nonlinear.records import IndexEstimate
from multipanel.estimators.selection.records import SelectionDetails, ShiftDetails
from multipanel.formula import syntax
from multipanel.inference.covariance import Covariance
from multipanel.inference.scores import Groups
from multipanel.results.covariances import Covariances, residual_df
from multipanel.results.families import WITHOUT_LEVERAGE, asymptotic
from multipanel.results.fit import Fit
from multipanel.results.request import Request


@dataclass(frozen=True, eq=False)
class JointCovariances(Covariances):
    """Its sample is that of the selection equation, each of whose rows moves the estimates."""

    joint: JointRows

    def cluster_factor(self, n_groups: int, ways: Sequence[Groups]) -> float:
        taken = (take_codes(way.codes, self.joint.places) for way in ways)
        own = [Groups("", codes, len(counts)) for codes, counts in taken]
        return super().cluster_factor(n_groups, own)

    def resampler(self, clusters: Factor) -> Resampler:
        return StageResampler(self.fit.model._sample, clusters)


def joint_covariance(fit: Fit, request: Request, joint: JointRows) -> tuple[Covariance, int]:
    """The covariance, and the residual degrees of freedom."""
    _check_request(fit, request, joint)
    if request.kind == "CR3":
        request = replace(request, keywords={**request.keywords, "refit": True})
    df = residual_df(fit.estimate, request.style)
    rows = fit.rows("A covariance")
    covariances = JointCovariances(fit.estimate, rows, joint.whole, request, df, fit, joint)
    if joint.tied is not None:
        tied, ways = covariances.groups(joint.tied), covariances.linked()
        if not ways or not all(map(tied.lie_inside, ways)):
            raise UnsupportedError(
                f"Method {fit.method} compares rows within {joint.tied}, so its errors must be "
                f"clustered on that or on coarser groups. Use cluster={str(joint.tied)!r}."
            )
    covariance = covariances.of_estimates()
    if isinstance(fit.estimate.details, ShiftDetails):
        text = f"{covariance.description}, allowing for the selection equation"
        covariance = replace(covariance, description=text)
    return asymptotic(covariance, covariances), df


def _check_request(fit: Fit, request: Request, joint: JointRows) -> None:
    kind, keywords = request.kind, request.keywords
    if kind == "nonrobust" and joint.needs_sandwich:
        raise UnsupportedError(
            f"This fit has no nonrobust covariance, since {joint.needs_sandwich}. Leave out "
            "cov_type=, or use cluster=."
        )
    can_refit = fit.model._sample.selection is not None
    refits = kind == "bootstrap" and keywords.get("method") != "wild"
    refits |= kind == "CR3" and keywords.get("refit") is not False
    if kind not in WITHOUT_LEVERAGE and not (refits and can_refit):
        name = "The wild bootstrap" if keywords.get("method") == "wild" else f"cov_type={kind!r}"
        raise UnsupportedError(
            f"{name} takes one equation alone{' unless it refits' * (kind == 'CR3')}, and these "
            "estimates rest on two. Use 'HC1' or cluster="
            + (", or the pairs bootstrap." if can_refit else ".")
        )


def margin_notes(fit: Fit) -> list[Note]:
    if not isinstance(fit.estimate.details, SelectionDetails):
        return []
    text = (
        "These are the effects in the outcome equation alone, and leave out those that work "
        "through selection. For the whole effect, take the difference of two predict() calls."
    )
    return [Note(text)]


def predict(fit: Fit, data: Any, with_effects: bool, as_mean: bool) -> pd.Series:
    """The mean is that given selection, or in a two-part model that of all rows."""
    if data is None and with_effects and not isinstance(fit.estimate, IndexEstimate):
        rows, sample = fit.rows("predict() without data"), fit.model._sample
        offset = 0.0 if rows.offset is None else rows.offset
        if as_mean and isinstance(fit.estimate.details, ShiftDetails):
            return sample.layout.in_callers_order(rows.outcome - rows.residuals + offset)
        if not as_mean:
            params, effects = fit.estimate.fitted_params, fit.estimate.effects or ()
            index = sample.values[:, :-1] @ np.asarray(params) + offset
            for term, own in zip(rows.fixed, effects, strict=True):
                index += evaluate(term, own[..., None])[:, 0]
            return sample.layout.in_callers_order(index)
    return _mean(fit, data, with_effects) if as_mean else fit.predict(data, with_effects, False)


def _mean(fit: Fit, data: Any, with_effects: bool) -> pd.Series:
    details: Any = fit.estimate.details
    sample, is_shifted = None, isinstance(details, ShiftDetails)
    if not is_shifted:
        _refuse_logs(fit)
    if data is None:
        fit.rows("predict() without data")
        sample = fit.model._sample
        assert sample.selection is not None
        sample = sample if is_shifted else sample.selection.sample
        data = sample.workspace("This prediction").source
    with recorded() as caught:
        own = fit.predict(data, with_effects)
        which = "linear" if is_shifted else "mean"
        first = details.first_stage.predict(data, effects=with_effects, which=which).to_numpy()
    if is_shifted:
        mean = own + details._shift(first)
    else:
        mean = pd.Series(np.where(first == 0, 0.0, first * own.to_numpy()), own.index)
    mean = mean if sample is None else mean[sample.layout.kept]
    texts = dict.fromkeys(str(warning.message) for warning in caught)
    notes = [Note(text) for text in texts if not text.startswith("The prediction is NaN")]
    if unknown := int(mean.isna().sum()):
        text = (
            f"The prediction is NaN in {count_of(unknown, 'row')} with a missing value, or a level "
            "or category for which one of the two equations has no finite estimate."
        )
        notes.append(Note(text))
    warn(notes)
    return mean


def _refuse_logs(fit: Fit) -> None:
    outcome = fit.recipe.spec.outcome
    called = syntax.functions_in(outcome.expression)
    if any("log" in name and "1p" not in name for name in called):
        raise UnsupportedError(
            f"A two-part mean takes the outcome to be 0 where it is not selected, which {outcome} "
            "is not. Fit the outcome in levels with family='poisson' or 'gamma', or predict with "
            "which='linear'."
        )
