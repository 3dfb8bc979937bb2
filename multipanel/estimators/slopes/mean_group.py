"""Means of the units' own slopes: plain, shrunk or trimmed (Pesaran and Yang, 2026)."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from multipanel.arrays import Floats
from multipanel.data.design import INTERCEPT
from multipanel.data.sample import Sample
from multipanel.errors import IdentificationError, Note, OptionError, check_choice, count_of
from multipanel.estimators.estimate import Estimate, PaperCovariance
from multipanel.estimators.options import Options
from multipanel.estimators.registry import register
from multipanel.estimators.regression import dynamic_notes, not_converged, rank_notes
from multipanel.estimators.slopes import common_terms, stayer_effects, trimming
from multipanel.estimators.slopes.common_terms import Means, Partial
from multipanel.estimators.slopes.heterogeneity import Comparison
from multipanel.estimators.slopes.records import (
    ByUnit,
    MeanGroupDetails,
    describe_units,
    unit_estimate,
)
from multipanel.estimators.slopes.screening import (
    UNIDENTIFIED,
    Screen,
    culprits,
    far_out,
    labels_of,
)
from multipanel.estimators.slopes.trimming import Trimming
from multipanel.estimators.slopes.unit_model import UnitModel
from multipanel.estimators.slopes.varying import MEAN_GROUP_TRAITS

SOURCE = "Pesaran and Yang (2026)"
FEW_RESIDUALS = 10


@dataclass(frozen=True, eq=False)
class MeanGroupOptions(Options):
    tol: float = 1e-10  # the units' slopes need the effects, which converge later than the fit
    common_terms: str = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("common_terms", self.common_terms, ("auto", "chamberlain", "joint", "demean"))


@dataclass(frozen=True, eq=False)
class TrimmedOptions(MeanGroupOptions):
    trim_exponent: float | str = 1 / 3

    def __post_init__(self) -> None:
        super().__post_init__()
        given: object = self.trim_exponent
        is_number = isinstance(given, numbers.Real) and 0 < float(given) < 1
        if not is_number and not (isinstance(given, str) and given == "hill"):
            raise OptionError(
                f"trim_exponent={given!r} must lie between 0 and 1, or be 'hill'. The default "
                "is 1/3."
            )


@register("mean_group", "Mean group", priority=3, options=MeanGroupOptions, **MEAN_GROUP_TRAITS)
def fit_mean_group(sample: Sample, options: MeanGroupOptions) -> Estimate:
    """The plain mean (Pesaran and Smith, 1995); with common terms, eq. S.1.20 to S.1.22."""
    found = _average(sample, options, lambda model, logs: Trimming(np.ones(len(logs))))
    spread, moves = found.means.spread, found.means.moves
    if found.means.inflation is None:
        matrix = moves.T @ moves
        matrix[: spread.shape[1], : spread.shape[1]] += spread.T @ spread / (len(spread) - 1)
        estimate = found.estimate(matrix, f"{SOURCE}, eq. S.1.22")
    else:
        estimate = found.estimate(*_uncentred(found))
    return replace(estimate, notes=(*estimate.notes, *_heavy_tails(found)))


@register("trimmed_mean_group", "Trimmed mean group", options=TrimmedOptions, **MEAN_GROUP_TRAITS)
def fit_trimmed_mean_group(sample: Sample, options: TrimmedOptions) -> Estimate:
    """The slopes of units whose regressors vary little are shrunk (eq. 3.1 to 3.4)."""
    found = _average(sample, options, lambda _, logs: trimming.shrink(logs, options.trim_exponent))
    return found.estimate(*_uncentred(found))


@register(
    "graham_powell", "Graham-Powell trimmed mean", options=MeanGroupOptions, **MEAN_GROUP_TRAITS
)
def fit_graham_powell(sample: Sample, options: MeanGroupOptions) -> Estimate:
    """The units whose regressors vary least are left out (Graham and Powell, 2012)."""
    found = _average(sample, options, trimming.exclude)
    moves = found.means.moves
    if isinstance(found.means.effect_errors, stayer_effects.PeriodErrors):
        estimate = found.estimate(moves.T @ moves, "Graham and Powell (2012), eq. 30")
        return replace(estimate, default_covariance={"cov_type": "HC0"})
    return found.estimate(moves.T @ moves * len(moves) / (len(moves) - 1), f"as in {SOURCE}")


@dataclass(frozen=True, eq=False)
class _Average:
    """``columns`` are the unit's own that are averaged, with the intercept first if it is."""

    screen: Screen
    options: MeanGroupOptions
    logs: Floats
    trimming: Trimming
    shares: Floats
    columns: list[int]
    means: Means

    @property
    def names(self) -> list[str]:
        own = self.screen.model.names
        return [INTERCEPT] * (len(self.columns) - len(own)) + own

    def estimate(self, printed: Floats, source: str) -> Estimate:
        screen, means, model = self.screen, self.means, UnitModel.of(self.screen.sample)
        names = list(dict.fromkeys([*self.names[: -len(model.names)], *model.sample.names]))
        known = [*self.names, *(model.sample.names[k] for k in means.kept)]
        values = dict(zip(known, [*means.params, *means.common_params], strict=True))
        order = np.argsort([names.index(name) for name in known])
        is_whole = screen.sample is screen.model.sample
        rank = means.rank if is_whole else common_terms.whole_rank(model, len(means.kept))
        estimate = unit_estimate(
            screen.model if is_whole else model,
            {name: values.get(name, math.nan) for name in names},
            means.moves.take(order, axis=1),
            means.residuals,
            (rank, len(means.kept)),
            self._comparison(),
            means.effect_errors if is_whole else None,
        )
        notes = (*screen.notes, *means.notes, *rank_notes(rank), *dynamic_notes(model.sample, True))
        estimate = replace(
            estimate,
            dropped=dict(screen.dropped),
            converged=means.converged,
            notes=(*notes, *estimate.notes, *self._concentration()),
            details=self._details(),
            facts=tuple(self._facts(model, is_whole)),
            paper=PaperCovariance(printed[np.ix_(order, order)], source),
        )
        if not is_whole:
            return estimate
        common = dict(zip(known[len(self.names) :], means.common_params, strict=True))
        return replace(
            estimate,
            fitted_params=np.array([common.get(name, 0.0) for name in names]),
            effects=model.effects(means.coefficients, means.other_effects),
        )

    def _comparison(self) -> Comparison | str:
        means, slopes = self.means, slice(-len(self.screen.model.averaged), None)
        if isinstance(means.effect_errors, stayer_effects.PeriodErrors):
            return "period effects from the trimmed units are biased; use common_terms='joint'"
        weights = None if means.row_weights is None else means.row_weights[:, slopes]
        params, stopping = means.params[slopes], self.options.stopping
        return Comparison(
            self.screen.model, params, self.shares, weights, means.inflation, stopping
        )

    def _details(self) -> MeanGroupDetails:
        own = self.means.coefficients.take(self.columns, axis=1)
        table, weights = ByUnit(self.screen.model.levels, own, self.names), self.trimming
        return MeanGroupDetails(
            len(own), weights.share, weights.exponent, table, self.shares, self.logs
        )

    def _facts(self, model: UnitModel, is_whole: bool) -> Iterator[tuple[str, str]]:
        yield "Units", describe_units(model)
        if self.trimming.rule:
            yield "Trimmed", f"{self.trimming.share:.1%} of the units, {self.trimming.rule}"
        index, error = trimming.tail_index(self.logs, 1 / 2)
        if math.isfinite(index):
            yield "Tail index", f"{index:.2f} ({error:.2f}); up to 2, trimming is advised"
        if not is_whole:
            yield "Demeaned by", " + ".join(map(str, model.others))
        if self.means.manner:
            text = common_terms.common_text(self.screen.model)
            yield "Common terms", f"{text}, {self.means.manner}"

    def _concentration(self) -> Iterator[Note]:
        if self.trimming.share > 0.5:
            yield Note(
                f"{self.trimming.share:.0%} of the units are trimmed, so the mean leans on those "
                "whose regressors vary most. That happens with many slopes or a few extreme units; "
                "to trim less, keep only the slopes of interest as main terms."
            )


def _average(
    sample: Sample, options: MeanGroupOptions, weigh: Callable[[UnitModel, Floats], Trimming]
) -> _Average:
    screen, converged = Screen(UnitModel.of(sample), sample), True
    if options.common_terms == "demean" and screen.model.others:
        transformed, solution = common_terms.demeaned(screen.model, options.stopping)
        screen.model, converged = UnitModel.of(transformed), solution.converged
        screen.notes += [] if converged else [not_converged(solution.iterations)]
    screen.drop_singular()
    has_common = bool(screen.model.others or screen.model.common)
    step = _first_step(screen, options) if has_common else None
    model = screen.model
    logs = trimming.log_determinants(model)
    weights = weigh(model, logs)
    if np.count_nonzero(weights.weights) < 2:
        raise IdentificationError(
            f"Trimming leaves a single unit for the mean slope of {', '.join(model.names)}, since "
            "its regressors vary far more than all others'. Check that unit, or use 'mean_group'."
        )
    shares, columns = weights.weights / weights.weights.sum(), model.focal
    if options.convention == "plm" and model.effect.intercept and not has_common:
        columns = [0, *columns]
    if not has_common:
        means = common_terms.separate_means(model, shares, columns)
    elif step is not None:
        means = common_terms.chamberlain(step, shares, columns)
    elif (
        options.common_terms == "auto"
        and weights.determinants is not None
        and stayer_effects.is_square(model)
    ):
        means = stayer_effects.from_stayers(model, weights, shares)
    else:
        means = common_terms.joint(model, shares, options.stopping)
    means = replace(means, converged=means.converged and converged)
    return _Average(screen, options, logs, weights, shares, columns, means)


def _first_step(screen: Screen, options: MeanGroupOptions) -> Partial | None:
    """Chamberlain's, on the units whose slopes it identifies; None for the joint method."""
    while options.common_terms != "joint":
        model, is_free = screen.model, options.common_terms != "chamberlain"
        text, spare = common_terms.common_text(model), model.spare_rows
        may_be_joint = is_free and np.mean(spare == 0) > 0.5
        if not spare.any():
            if may_be_joint:
                break
            raise IdentificationError(
                f"Each unit's regression fits its rows exactly, which leaves nothing for {text}. "
                "Use common_terms='joint'."
            )
        step = common_terms.beside_slopes(model, options.stopping)
        lacks = common_terms.open_slopes(step)
        is_lost, names = np.asarray(lacks.any(axis=1)), culprits(lacks, model.names)
        is_thin = step.df_resid < max(spare.sum() / 2, min(spare.sum(), FEW_RESIDUALS))
        if may_be_joint and (is_thin or is_lost.mean() > 0.5):
            screen.notes.append(
                Note(
                    f"Too few units have spare rows to estimate {text} beside their slopes, so "
                    "the joint method is used, which assumes more."
                )
            )
            break
        if is_lost.mean() > 0.5:
            raise common_terms.taken_over(model, names)
        if not screen.drop(is_lost, UNIDENTIFIED, f"not identified beside {text}", names):
            if is_thin:
                screen.notes.append(
                    Note(
                        f"The units' slopes and {text} leave only "
                        f"{count_of(step.df_resid, 'residual degree')} of freedom, so the "
                        "standard errors miss much of the noise in the common terms."
                    )
                )
            return step
    return None


def _uncentred(found: _Average) -> tuple[Floats, str]:
    """The published variance, which centres each shrunk estimate at the mean that is not."""
    means, weights = found.means, found.trimming.weights
    moves = means.spread + np.outer((weights - 1) / weights.sum(), means.params)
    equation = "5.10" if means.manner else "4.13"
    if means.inflation is not None:
        moves, equation = moves @ means.inflation.T, "A.3.16"
    moves *= math.sqrt(len(moves) / (len(moves) - 1))
    if means.kept:
        moves = np.hstack([moves, means.moves[:, moves.shape[1] :]])
    return moves.T @ moves, f"{SOURCE}, eq. {equation}"


def _heavy_tails(found: _Average) -> Iterator[Note]:
    """A trend varies alike in all units, and so is harmless however short they are."""
    model = found.screen.model
    least = 2 * len(model.order) + 1
    short = int(np.count_nonzero(model.units.counts < least))
    if short and np.ptp(found.logs) > trimming.TIED:
        yield Note(
            f"{count_of(short, 'unit')} had fewer than {least} rows. Their slopes have heavy tails "
            "and can dominate the mean and its standard error. Use method='trimmed_mean_group'."
        )
        return
    squares = np.square(found.means.spread)
    is_far = far_out(found.means.coefficients.take(found.columns, axis=1))
    is_far &= 2 * (squares * is_far).sum(axis=0) > squares.sum(axis=0)
    if count := int((chosen := np.asarray(is_far.any(axis=1))).sum()):
        yield Note(
            f"The slopes of {count_of(count, 'unit')} lie far from the others' and make most of "
            f"the mean's variance: {labels_of(model.levels, chosen)}. If their regressors hardly "
            "vary, use method='trimmed_mean_group'."
        )
