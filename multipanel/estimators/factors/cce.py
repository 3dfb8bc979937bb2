"""Common correlated effects, pooled and mean group (Pesaran, 2006).

The forms for three and four indices are those of Kapetanios, Mastromarco, Serlenga and Shin (2017).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from multipanel.arrays import Floats
from multipanel.data.sample import Sample
from multipanel.errors import (
    IdentificationError,
    Note,
    OptionError,
    UnsupportedError,
    check_choice,
    count_of,
)
from multipanel.estimators.estimate import Estimate, Likelihood, PaperCovariance
from multipanel.estimators.factors.averages import Averages, Variables, find_averages
from multipanel.estimators.factors.halves import Fitted, jackknife
from multipanel.estimators.factors.projection import Panel, prepare_factors, unit_of
from multipanel.estimators.factors.rank import absorbed_rank
from multipanel.estimators.factors.records import CceDetails, Spread, with_influence
from multipanel.estimators.factors.unit_slopes import MeanSlopes, UnitSlopes, mean_slopes
from multipanel.estimators.features import Feature
from multipanel.estimators.influence import as_scores
from multipanel.estimators.linear.averaged_slopes import find_averaged
from multipanel.estimators.options import Options, check_count
from multipanel.estimators.registry import register
from multipanel.estimators.regression import (
    estimate_of,
    lagged_outcomes,
    not_converged,
    rank_notes,
    regressor_notes,
)
from multipanel.estimators.slopes.records import ByUnit, unit_estimate
from multipanel.estimators.slopes.unit_model import UnitModel

ACCEPTS = {Feature.FIXED_EFFECTS, Feature.FIXED_SLOPES, Feature.AVERAGED_SLOPES, Feature.OFFSET}
NO_LIKELIHOOD = "Common correlated effects regress on means of the outcome, and have no likelihood."
CORRECTED = "The lags and the jackknife remove most of that bias, but not all."
NO_LAG = "no lagged average"
# Pesaran's errors are in doubt where they are this many times the clustered ones.
WIDE = 1.5


@dataclass(frozen=True, eq=False)
class CceOptions(Options):
    tol: float = 1e-10  # the units' slopes need the effects, which converge later than the fit
    cce_vars: str | Sequence[str] | None = None
    cce_lags: int = 0
    averages: str | None = None
    bias_correction: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("cce_lags", self.cce_lags, 0)
        check_choice("averages", self.averages, (None, "adjusted", "plain"))
        check_choice("bias_correction", self.bias_correction, (None, "jackknife"))
        given: object = self.cce_vars
        is_list = isinstance(given, list | tuple) and all(isinstance(n, str) for n in given)
        if given is not None and not (given and (is_list or isinstance(given, str))):
            raise OptionError("cce_vars= takes the names of the variables to average: ['y', 'x'].")

    @property
    def is_plain(self) -> bool:
        return self.averages == "plain" or (self.averages is None and self.convention == "plm")


@register(
    "cce",
    "Common correlated effects, pooled",
    needs={Feature.AVERAGES},
    accepts=ACCEPTS,
    priority=6,
    options=CceOptions,
    prepare=prepare_factors,
)
def fit_cce(sample: Sample, options: CceOptions) -> Estimate:
    """Least squares beside each unit's loadings on the averages (eq. 10.12, 10.19 and 10.63)."""
    if find_averaged(sample.recipe):
        title = "Common correlated effects, partly pooled"
        return replace(fit_cce_mean_group(sample, options), title=title)
    run = _Run.of(sample, options)
    found = run.corrected(lambda panel: _pooled(panel, options))
    panel, partialled, kept = found.panel, found.partialled, found.partialled.fit.kept
    rank = absorbed_rank(panel, panel.terms, partialled.absorber)
    estimate = estimate_of(panel.problem, partialled, panel.terms, rank, False)
    outcome, table = partialled.columns[:, -1], np.zeros((len(found.moves), 0))
    if kept:
        table = UnitSlopes.of(panel, partialled, kept).table(outcome)
    clustered = found.moves[:, kept].T @ found.moves[:, kept]
    spread = Spread(panel.unit, panel.effective_units(rank.value), clustered, clustered)
    if options.bias_correction:
        estimate = _moved(estimate, found)
    elif kept and not np.isnan(table).any():
        estimate, spread = _with_dispersion(estimate, spread, found, table.mean(axis=0))
    combination = np.append(-np.nan_to_num(found.params), 1.0)
    loadings = panel.loadings(partialled.solution.coefficients[0] @ combination)
    slopes = ByUnit(panel.own.factor.levels, table, [sample.names[k] for k in kept])
    estimate = with_influence(estimate, panel.sample, not options.bias_correction)
    estimate = replace(
        estimate,
        fitted_params=None,
        effects=None,
        likelihood=Likelihood(math.nan, len(kept), obstacle=NO_LIKELIHOOD),
    )
    return run.finished(estimate, found, spread, loadings, slopes)


def _pooled(panel: Panel, options: CceOptions) -> Fitted:
    panel = panel.without_short()
    partialled = panel.project(options.stopping)
    fit, columns = partialled.fit, partialled.columns
    weights = np.zeros((columns.shape[1], columns.shape[1] - 1))
    weights[np.ix_(fit.kept, fit.kept)] = fit.whiten @ fit.whiten.T
    residuals = columns @ fit.residual_factors()
    moves = panel.own.basis.units.sums(columns, residuals) @ weights
    by_row = columns @ weights * residuals[:, None] if options.bias_correction else None
    converged = partialled.solution.converged
    return Fitted(panel, partialled, fit.all_params(math.nan), moves, converged, by_row)


def _moved(estimate: Estimate, found: Fitted) -> Estimate:
    """The fit at the corrected slopes."""
    rows, kept = estimate.rows, found.partialled.fit.kept
    assert rows is not None and found.by_row is not None
    residuals = found.partialled.columns @ np.append(-np.nan_to_num(found.params), 1.0)
    scores = as_scores(found.by_row.take(kept, axis=1), estimate.root, found.panel.sample)
    ssr, within = float(residuals @ residuals), found.partialled.fit.squares[-1]
    return replace(
        estimate,
        params=found.params,
        statistics=replace(estimate.statistics, ssr=ssr, rsquared_within=float(1 - ssr / within)),
        rows=replace(rows, residuals=residuals, scores=scores),
    )


def _with_dispersion(
    estimate: Estimate, spread: Spread, found: Fitted, means: Floats
) -> tuple[Estimate, Spread]:
    """Pesaran's variance, in which a unit's score X'X(b - b̄) is X'(y - Xb̄)."""
    columns, fit, own = found.partialled.columns, found.partialled.fit, found.panel.own
    residuals = columns @ replace(fit, params=means).residual_factors()
    moves = own.basis.units.sums(columns, residuals)[:, fit.kept] @ fit.whiten @ fit.whiten.T
    matrix, counts = moves.T @ moves, own.factor.counts
    printed = matrix * len(moves) / (len(moves) - 1)
    notes = estimate.notes
    is_wide = (matrix.diagonal() > WIDE**2 * spread.clustered.diagonal()).any()
    if is_wide and own.free_rows.min() < len(means) + 2:
        text = (
            "The default errors are far above the clustered ones, since they rest on the mean of "
            f"unit slopes that short units make erratic. Use cluster={spread.unit.name!r}."
        )
        notes = (*notes, Note(text))
    paper = PaperCovariance(printed, "Pesaran (2006), with no allowance for further effects")
    plm = printed * (counts.mean() / counts.min()) ** 2
    spread = replace(spread, default=matrix, manner="from the slopes' spread over", plm=plm)
    return replace(estimate, paper=paper, notes=notes), spread


@register(
    "mean_group",
    "Common correlated effects, mean group",
    needs={Feature.AVERAGES},
    accepts=ACCEPTS,
    priority=5,
    options=CceOptions,
    prepare=prepare_factors,
)
def fit_cce_mean_group(sample: Sample, options: CceOptions) -> Estimate:
    """The mean of the units' slopes (eq. 10.20). Those inside fe() vary, or else all do."""
    position, named = _varying(sample)
    run, first = _Run.of(sample, options), list[tuple[MeanSlopes, list[int]]]()

    def fit(panel: Panel) -> Fitted:
        found, means, varying = _mean_group(panel, named, options)
        first.extend([] if first else [(means, varying)])
        return found

    found = run.corrected(fit)
    panel, partialled, (means, varying) = found.panel, found.partialled, first[0]
    rank = absorbed_rank(panel, panel.terms, partialled.absorber)
    whole = min(rank.value + means.n_unit_slopes, panel.sample.nobs - means.n_pooled)
    moves = found.moves.compress(~np.isnan(found.params), axis=1)
    estimate = unit_estimate(
        UnitModel(panel.sample, position, varying, []),
        dict(zip(sample.names, found.params, strict=True)),
        moves,
        means.residuals,
        (replace(rank, value=whole), means.n_pooled),
        "it compares with the within fit, which does not allow for common factors",
    )
    notes = (
        *regressor_notes(panel.problem, partialled, panel.terms, frozenset()),
        *means.notes,
        *rank_notes(rank),
        *_heavy_tails(panel, len(varying)),
    )
    matrix = moves.T @ moves
    printed = matrix * len(moves) / (len(moves) - 1)
    paper = PaperCovariance(printed, "Pesaran (2006), with no allowance for further effects")
    effective = panel.effective_units(rank.value)
    spread = Spread(panel.unit, effective, matrix, matrix, "from the spread over", printed)
    coordinates = np.einsum("ukc,uc->uk", partialled.solution.coefficients[0], means.combinations)
    slopes = ByUnit(panel.own.factor.levels, means.table, [sample.names[k] for k in varying])
    estimate = replace(estimate, notes=notes + estimate.notes, paper=paper)
    return run.finished(estimate, found, spread, panel.loadings(coordinates), slopes)


def _varying(sample: Sample) -> tuple[int, list[int]]:
    """The unit's place among the effects, and the regressors whose slopes vary by it."""
    unit, groupings = unit_of(sample.spec), [e.effect.grouping for e in sample.recipe.effects]
    averaged = find_averaged(sample.recipe)
    over = {groupings[at] for places in averaged.values() for at, _ in places}
    if unit not in groupings or over - {unit}:
        raise UnsupportedError(
            f"Beside these cce() terms, the slopes of a mean group vary by {unit}. Write "
            f"fe({unit}), or fe(1 + x | {unit}) to let only some vary."
        )
    return groupings.index(unit), list(averaged) or list(range(len(sample.names)))


def _mean_group(
    panel: Panel, named: list[int], options: CceOptions
) -> tuple[Fitted, MeanSlopes, list[int]]:
    """A regressor that is absorbed needs no row, so the units are screened once that is known."""
    screened, before = panel.without_short(), None
    while screened is not before:
        before, partialled = screened, screened.project(options.stopping)
        varying = [k for k in named if k in partialled.fit.kept]
        screened = screened.without_short(len(varying))
    means = mean_slopes(screened, partialled, varying) if varying else None
    if means is None or np.isnan(means.params[varying]).all():
        raise IdentificationError(
            "The mean group has no slope to average: no regressor varies within two units beyond "
            "the averages and the effects. Add one that does, or use method='cce'."
        )
    found = Fitted(screened, partialled, means.params, means.moves, partialled.solution.converged)
    if not found.converged:
        found = replace(found, notes=(not_converged(partialled.solution.iterations),))
    return found, means, varying


def _heavy_tails(panel: Panel, n_slopes: int) -> Iterator[Note]:
    if short := int(np.count_nonzero(panel.own.free_rows < n_slopes + 2)):
        yield Note(
            f"{count_of(short, 'unit')} had fewer than two rows to spare. Their slopes have no "
            "finite variance, and can dominate the mean and its standard error. Use method='cce', "
            "or leave the short units out."
        )


@dataclass(frozen=True, eq=False)
class _Run:
    """What the two estimators share. All rows of ``whole`` enter the averages."""

    whole: Sample
    options: CceOptions
    variables: Variables
    averages: Averages

    @classmethod
    def of(cls, sample: Sample, options: CceOptions) -> _Run:
        variables = Variables.of(sample, options.cce_vars)
        averages = find_averages(sample, variables, options.is_plain, int(options.cce_lags))
        return cls(sample, options, variables, averages)

    def corrected(self, fit: Callable[[Panel], Fitted]) -> Fitted:
        panel, lags = Panel.of(self.whole, self.averages.proxies), self.options.cce_lags
        if lags:
            lacks = np.any([np.isnan(p.columns).any(axis=1) for p in panel.proxies.values()], 0)
            if lacks.all():
                raise IdentificationError(
                    f"There are too few periods for cce_lags={lags}: no row has averages in all "
                    "those periods before it. Use fewer lags, or check period=."
                )
            text = f"Dropped {count_of(int(lacks.sum()), 'row')} with {NO_LAG}."
            panel = panel.without(lacks, NO_LAG, Note(text, quiet=True))
        return jackknife(fit(panel), fit) if self.options.bias_correction else fit(panel)

    def finished(
        self, estimate: Estimate, found: Fitted, spread: Spread, *tables: ByUnit | None
    ) -> Estimate:
        panel, (loadings, slopes), options = found.panel, tables, self.options
        assert slopes is not None
        spread = replace(spread, no_refits=self._no_refits(panel))
        kind = "plain means" if options.is_plain else "adjusted for the units present"
        lags = f", and {count_of(options.cce_lags, 'lag')}" * bool(options.cce_lags)
        facts = [
            ("Units", panel.describe_units()),
            ("Averages", f"of {', '.join(self.variables.names)}{lags}; {kind}"),
            *[("Bias correction", "half-panel jackknife")] * bool(options.bias_correction),
        ]
        return replace(
            estimate,
            dropped=dict(panel.dropped),
            converged=found.converged and self.averages.converged,
            notes=(*panel.notes, *estimate.notes, *found.notes, *self._cautions(panel)),
            facts=tuple(facts),
            details=CceDetails(
                len(found.moves), spread, self.whole, loadings, slopes, self.averages.tables
            ),
        )

    def _no_refits(self, panel: Panel) -> dict[str, str]:
        if self.options.cce_lags or self.variables.is_outside:
            reason = "the averages rest on periods or columns outside the fitted sample"
            return dict.fromkeys(("CR3", "bootstrap"), reason)
        return {"CR3": "the averages also rest on units that were dropped"} if panel.dropped else {}

    def _cautions(self, panel: Panel) -> Iterator[Note]:
        spec, options = self.whole.spec, self.options
        if not self.averages.converged:
            yield Note(
                "The adjusted averages did not converge, so these numbers are not reliable. Use "
                "averages='plain'."
            )
        if lagged := lagged_outcomes(spec):
            length = int(np.median(panel.own.factor.counts))
            remedies = [f"cce_lags={int(length ** (1 / 3) + 1e-9)}"] * (not options.cce_lags)
            remedies += ["bias_correction='jackknife'"] * (not options.bias_correction)
            yield Note(
                f"{lagged[0]} is built from the outcome, which biases these estimates in short "
                "panels (Chudik and Pesaran, 2015). "
                + (f"Consider {' and '.join(remedies)}." if remedies else CORRECTED)
            )
        times = {column for term in spec.common_factors for column in term.factors.columns}
        times -= set(panel.unit.columns)
        groupings = [*(e.grouping for e in spec.fixed), *(t.factors for t in spec.common_factors)]
        if local := [g for g in groupings if times & {*g.columns} and {*g.columns} - times]:
            yield Note(
                f"Shocks by {min(local, key=lambda g: g.sort_key)} average out slowly. If the "
                "loadings of the regressors and the outcome are correlated, that leaves a bias of "
                "the order of one over the number of partners, which the standard errors do not "
                "cover. For global factors, ife() has no such bias."
            )
