"""Kernel-weighted differences (Kyriazidou, 1997).

Two rows of a group with the same selection index have the same selection bias, so their
difference has none, whatever the errors' distribution.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from multipanel.arrays import Floats
from multipanel.data.sample import Sample
from multipanel.data.selection import selection_of
from multipanel.effects import Absorber, Stopping, Term
from multipanel.errors import (
    IdentificationError,
    MultipanelError,
    Note,
    OptionError,
    UnsupportedError,
    check_choice,
)
from multipanel.estimators.conditional.logit import ConditionalOptions, fit_conditional_logit
from multipanel.estimators.estimate import Estimate, JointRows, RowData, Statistics
from multipanel.estimators.features import Feature
from multipanel.estimators.nonlinear.binomial import Logit
from multipanel.estimators.problem import Problem, partial_out, term_of, terms_of
from multipanel.estimators.registry import register
from multipanel.estimators.regression import dynamic_notes, estimate_of
from multipanel.estimators.selection.exclusion import exclusion_notes
from multipanel.estimators.selection.first_stage import in_selection, selection_facts, with_family
from multipanel.estimators.selection.pairs import KERNELS, Pairs, typical_gap
from multipanel.estimators.selection.records import (
    CorrectedOptions,
    PendingStage,
    SelectionDetails,
    scores_of,
)
from multipanel.formula import Grouping
from multipanel.kernels import operations

# The correction's wide bandwidth shrinks at this share of the narrow one's rate.
SLOWER = 0.1
FEW_PAIRS = 30
NO_FORMULA = "the pairs of a group share rows"


@dataclass(frozen=True, eq=False)
class KernelOptions(CorrectedOptions):
    """``bandwidth`` is on the scale of the logit index."""

    kernel: str = "gaussian"
    bandwidth: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("kernel", self.kernel, KERNELS)
        given: object = self.bandwidth
        is_number = isinstance(given, numbers.Real) and not isinstance(given, bool)
        if self.bandwidth is not None and not (is_number and self.bandwidth > 0):
            raise OptionError(f"bandwidth={given!r} must be a number above 0, or left out.")


@dataclass(frozen=True, eq=False)
class KernelDetails(SelectionDetails):
    """``n_pairs`` have a weight, and count for ``effective_pairs`` of equal weight.

    After a bias correction, ``uncorrected`` holds the estimates at the one ``bandwidth``.
    """

    kernel: str
    bandwidth: float
    n_pairs: int
    effective_pairs: float
    uncorrected: pd.Series | None


@dataclass(frozen=True, eq=False)
class Differences:
    """The regression at one bandwidth, and the influence of each row's pairs on its estimates."""

    pairs: Pairs
    estimate: Estimate
    influence: Floats

    @classmethod
    def fit(cls, sample: Sample, groups: Term, pairs: Pairs, stopping: Stopping) -> Differences:
        if not len(pairs.weights):
            raise IdentificationError(
                "No group has two selected rows within the kernel's reach. Raise bandwidth=, or "
                "use coarser groups in select=."
            )
        changes = sample.values[pairs.second] - sample.values[pairs.first]
        is_rounding = np.abs(changes).max(axis=0) <= 1e-13 * np.abs(sample.values).max(axis=0)
        changes[:, is_rounding] = 0.0
        problem = Problem(changes, sample.names, sample.precision, pairs.weights)
        terms = {e: pairs.term(t) for e, t in terms_of(sample).items() if not groups.refines(t)}
        partialled = partial_out(problem, terms, stopping)
        constant = frozenset(np.flatnonzero(is_rounding[:-1]).tolist())
        estimate = estimate_of(problem, partialled, terms, partialled.rank, False, constant)
        if names := [sample.names[k] for k in sorted(constant)]:
            note = Note(
                f"No estimate for {', '.join(names[:10])}: the same in both rows of a pair."
            )
            estimate = replace(estimate, notes=(note, *estimate.notes))
        assert estimate.rows is not None
        scale, rows = pairs.weights * estimate.rows.residuals, pairs.first.astype(np.int32)
        sums = operations.group_sums(rows, len(sample.values), partialled.columns, scale)
        return cls(pairs, estimate, sums @ (estimate.root @ partialled.fit.transform()).T)


@register(
    "kyriazidou",
    "Kyriazidou's selection model by kernel-weighted differences",
    needs={Feature.SELECTION},
    accepts={Feature.FIXED_EFFECTS, Feature.OFFSET},
    priority=3,
    options=KernelOptions,
)
def fit_kyriazidou(sample: Sample, options: KernelOptions) -> Estimate:
    """The conditional logit converges faster than this, so its error is left out."""
    selection, grouping = selection_of(sample), _grouping(sample, options)
    whole, groups = with_family(selection.sample, Logit()), term_of(sample.factor(grouping))
    first = _first_stage(whole, options)
    index = whole.values[:, :-1] @ np.nan_to_num(first.params)
    index = (index if whole.offset is None else index + whole.offset)[selection.places]
    rate = whole.factor(grouping).n_levels ** -0.2
    bandwidth = float(options.bandwidth or typical_gap(groups, index) * rate or math.inf)

    def at(bandwidth: float) -> Differences:
        pairs = Pairs.of(groups, index, options.kernel, bandwidth, sample.values.shape[1])
        return Differences.fit(sample, groups, pairs, options.engine)

    found = narrow = at(bandwidth)
    facts = [("Kernel", f"{options.kernel}, bandwidth {bandwidth:.4g}")]
    if options.bias_correction:
        ratio = rate ** (1 - SLOWER)
        found = _extrapolate(narrow, at(bandwidth / ratio), ratio**2)
        facts.append(("Bias correction", f"jackknife, with a bandwidth of {bandwidth / ratio:.4g}"))
    n_pairs, effective = len(narrow.pairs.weights), narrow.pairs.effective_count
    facts.append(("Pairs", f"{n_pairs:,}, which count for {effective:,.0f} of equal weight"))
    plain = pd.Series(narrow.estimate.params, sample.names) if options.bias_correction else None
    stage = PendingStage(whole, "conditional", lambda: first)
    estimate = _on_rows(sample, found, grouping, options.engine)
    return replace(
        estimate,
        converged=estimate.converged and first.converged,
        notes=(*_notes(sample, first, effective), *estimate.notes),
        details=KernelDetails(stage, options.kernel, bandwidth, n_pairs, effective, plain),
        facts=(*selection_facts(whole, "conditional logit"), *facts),
    )


def _grouping(sample: Sample, options: KernelOptions) -> Grouping:
    """Selection effects that vary between two rows would not cancel, so there is one."""
    selection = selection_of(sample)
    if (options.select_family or selection.family) == "probit":
        raise OptionError(
            "The first stage of method kyriazidou is a conditional logit, and there is no "
            "conditional probit. Leave out select_family=."
        )
    effects = selection.sample.spec.fixed
    if len(effects) != 1 or effects[0].slopes:
        raise UnsupportedError(
            "Method kyriazidou needs exactly one fe() term in select=, without slopes: that of the "
            "groups within which it compares rows. Write other effects with C(), or use "
            "method='heckman'."
        )
    return effects[0].grouping


def _first_stage(whole: Sample, options: KernelOptions) -> Estimate:
    try:
        own = ConditionalOptions(options.tol, options.maxiter, options.rng)
        first = fit_conditional_logit(whole, own)
    except MultipanelError as error:
        raise type(error)(f"In select=: {error}") from None
    if np.isnan(first.params).all():
        raise IdentificationError(
            "No regressor of select= varies within its groups, so nothing tells which rows are "
            "alike. Add one, or use method='within'."
        )
    return first


def _extrapolate(narrow: Differences, wide: Differences, share: float) -> Differences:
    """The bias goes with the square of the bandwidth; ``share`` is the ratio of the squares."""
    one, other = narrow.estimate, wide.estimate
    if share == 1 or (np.isnan(one.params) != np.isnan(other.params)).any():
        raise IdentificationError(
            "The bias correction needs several groups, and each estimate at both bandwidths. "
            "Raise bandwidth=, or leave out bias_correction=."
        )
    params = (one.params - share * other.params) / (1 - share)
    estimate = replace(one, params=params, converged=one.converged and other.converged)
    influence = (narrow.influence - share * wide.influence) / (1 - share)
    return Differences(narrow.pairs, estimate, influence)


def _on_rows(
    sample: Sample, found: Differences, grouping: Grouping, stopping: Stopping
) -> Estimate:
    """The residuals are those of the rows, less the effects, which hold a part of the bias."""
    selection, paired, terms = selection_of(sample), found.estimate, terms_of(sample)
    known, outcome = np.flatnonzero(~np.isnan(paired.params)).tolist(), sample.values[:, -1]
    groups = [] if terms else [term_of(sample.factor(grouping))]
    fixed, rest = (
        (*terms.values(), *groups),
        outcome - sample.values[:, known] @ paired.params[known],
    )
    absorber = Absorber(fixed)
    residuals = absorber.absorb(rest[:, None], stopping).residuals[:, 0]
    influence = np.zeros((selection.sample.layout.n_rows, len(known)))
    influence[selection.places] = found.influence
    scores = scores_of(influence, np.linalg.inv(paired.root).astype(float), selection.sample)
    joint = JointRows(selection.sample, selection.places, NO_FORMULA, grouping)
    statistics = Statistics(
        *(sample.nobs, len(known), absorber.rank, float(residuals @ residuals)),
        *(math.nan, True, math.nan, 0.0),
        variance=paired.statistics.ssr / paired.statistics.nobs,
    )
    return Estimate(
        *(paired.names, paired.params, paired.root, statistics),
        RowData(outcome, residuals, scores, known, fixed, sample.offset, joint=joint),
        fitted_params=None,
        effects=None,
        converged=paired.converged,
        notes=paired.notes,
        default_covariance={"cluster": str(grouping)},
    )


def _notes(sample: Sample, first: Estimate, effective: float) -> Iterator[Note]:
    yield from map(in_selection, first.notes)
    yield from exclusion_notes(sample, first.params)
    yield from dynamic_notes(sample, always=True)
    if effective < FEW_PAIRS:
        yield Note(
            f"The pairs count for only {effective:.0f} of equal weight, too few for reliable "
            "standard errors. Raise bandwidth=."
        )
