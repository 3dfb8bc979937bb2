"""Selection with firm heterogeneity (Helpman, Melitz and Rubinstein, 2008).

With z = Φ⁻¹(p) + λ, the outcome gains log(exp(δz) - 1) and a multiple of λ.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import polynomial
from scipy import optimize

from multipanel.arrays import Floats, Mask
from multipanel.data.sample import Sample
from multipanel.data.selection import restrict_outcomes, selection_of
from multipanel.effects import Stopping, Term
from multipanel.errors import IdentificationError, Note, OptionError, count_of
from multipanel.estimators.estimate import Estimate, RowData
from multipanel.estimators.features import Feature
from multipanel.estimators.linear.derived import take_codes
from multipanel.estimators.nonlinear.binomial import Binomial, Probit
from multipanel.estimators.options import check_count
from multipanel.estimators.problem import Problem, terms_of
from multipanel.estimators.registry import register
from multipanel.estimators.selection.first_stage import FirstStage, Mills, short_panel_notes
from multipanel.estimators.selection.records import ANY_FIXED, SelectionOptions, ShiftDetails
from multipanel.estimators.selection.two_step import LAMBDA, SecondStep

DELTA, SURE_SLOPE = "delta", "zbar_sure"
DELTAS = np.geomspace(1e-3, 1e3, 13)
MOST_DEGREE = 10
NO_FORMULA = "the model does not give the variance of its errors"


@dataclass(frozen=True, eq=False)
class HMROptions(SelectionOptions):
    degree: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.degree is not None:
            check_count("degree", self.degree)
            if self.degree > MOST_DEGREE:
                raise OptionError(f"degree={self.degree} is too high. Use {MOST_DEGREE} or less.")


@dataclass(frozen=True, eq=False)
class HMRShift:
    """``powers`` are a polynomial's coefficients from the constant on, if ``delta`` is None."""

    family: Binomial
    coefficient: float
    delta: float | None
    powers: Floats

    def __call__(self, index: Floats) -> Floats:
        mills = Mills.of(self.family, np.where(np.isinf(index), np.nan, index))
        z = mills.quantile + mills.ratio
        own = polynomial.polyval(z, self.powers) if self.delta is None else _share(self.delta * z)
        return np.asarray(own + self.coefficient * mills.ratio)


@dataclass(frozen=True, eq=False)
class Margin:
    """z on the outcome equation's rows. Where selection ``is_sure``, only its finite part.

    There the term is linear in z, and the outcome's effects take up the infinite part.
    """

    z: Floats
    is_sure: Mask

    def term(self, delta: float) -> Floats:
        values = delta * self.z
        values[~self.is_sure] = _share(values[~self.is_sure])
        return values

    def gain(self, delta: float) -> Floats:
        """The term's derivative in δz."""
        return -1 / np.expm1(-delta * np.where(self.is_sure, np.inf, self.z))


@dataclass(frozen=True, eq=False, kw_only=True)
class _UsableRows(RowData):
    sample: Sample

    @property
    def own_sample(self) -> Sample:
        return self.sample


@register(
    "hmr",
    "Selection with firm heterogeneity (Helpman, Melitz and Rubinstein)",
    needs={Feature.SELECTION},
    accepts=ANY_FIXED,
    priority=2,
    options=HMROptions,
)
def fit_hmr(sample: Sample, options: HMROptions) -> Estimate:
    """Nonlinear least squares in δ, or with ``degree`` least squares on a polynomial in z."""
    sample, first, lost = _usable(sample, FirstStage.fit(sample, options))
    mills, is_sure = Mills.of(first.family, first.index), first.positions < 0
    z = mills.quantile + mills.ratio
    margin = Margin(np.where(is_sure, first.finite_index(), z) if is_sure.any() else z, is_sure)
    if options.degree is None:
        step, slopes, shift, notes = _nonlinear(sample, first, mills, margin, options.engine)
    else:
        step, slopes, shift, notes = _polynomial(sample, first, mills, margin, options)
    slopes = (slopes * (1 - mills.shrinkage) - shift.coefficient * mills.shrinkage) * mills.stretch
    plain = step.plain()
    variance = plain.statistics.ssr / plain.statistics.df_resid
    estimate = step.allowing_for_first(plain, slopes, variance, NO_FORMULA, options.engine)
    assert estimate.rows is not None
    statistics, sizes = estimate.statistics, Problem.of(sample).magnitudes
    if options.degree is None:
        total = float((sizes.centred if statistics.has_constant else sizes.raw)[-1])
        statistics = replace(statistics, tss=total, rsquared_within=math.nan)
    if lost:
        notes.append(
            Note(
                f"Left out {count_of(lost, 'row')} whose selection is certain, since z is infinite "
                "there. They stay under a probit whose fe() terms alone make it so and are also "
                "in the outcome equation."
            )
        )
    notes += short_panel_notes(first.screened.fit.sample, "Use coarser effects in select=.")
    form = f"polynomial of degree {options.degree}" if options.degree else "log(exp(delta z) - 1)"
    return replace(
        estimate,
        statistics=statistics,
        rows=_UsableRows(
            **vars(replace(estimate.rows, outcome=sample.values[:, -1])), sample=sample
        ),
        dropped={"always selected": lost} if lost else {},
        notes=(*estimate.notes, *notes),
        details=ShiftDetails(first.pending(), shift),
        facts=(*estimate.facts, ("Heterogeneity", form)),
    )


def _share(values: Floats) -> Floats:
    """log(exp(v) - 1)."""
    return np.asarray(values + np.log(-np.expm1(-values)))


def _usable(sample: Sample, first: FirstStage) -> tuple[Sample, FirstStage, int]:
    """Without the always selected rows, unless the outcome's effects absorb their infinite part."""
    is_sure, limits = first.positions < 0, first.screened.screen.limits
    if not is_sure.any():
        return sample, first, 0
    own, is_absorbed = terms_of(sample).values(), isinstance(first.family, Probit)
    for term, sides in zip(terms_of(first.whole).values(), limits.sides, strict=True):
        on_selected = Term(*take_codes(term.codes, first.places))
        is_spanned = term.slopes is None and any(other.spans(on_selected) for other in own)
        is_absorbed &= is_spanned or not sides[term.codes[first.places]].any()
    if is_absorbed and not limits.directions:
        return sample, first, 0
    if is_sure.all():
        raise IdentificationError("Selection is certain in every selected row. Simplify select=.")
    sample = restrict_outcomes(sample, ~is_sure)
    return sample, replace(first, places=selection_of(sample).places), int(is_sure.sum())


def _polynomial(
    sample: Sample, first: FirstStage, mills: Mills, margin: Margin, options: HMROptions
) -> tuple[SecondStep, Floats, HMRShift, list[Note]]:
    """The step, and the derivative in z of its fit."""
    assert options.degree is not None
    z, is_sure = margin.z, margin.is_sure
    powers = {f"zbar{k}": np.where(is_sure, 0.0, z**k) for k in range(1, options.degree + 1)}
    tail = {SURE_SLOPE: z * is_sure} if is_sure.any() else {}
    step = SecondStep.fit(sample, first, {LAMBDA: mills.ratio, **powers, **tail}, options.engine)
    params = np.nan_to_num(step.params[len(sample.names) :])
    series = np.append(0.0, params[1 : 1 + options.degree])
    slopes = np.where(is_sure, params[-1], polynomial.polyval(z, polynomial.polyder(series)))
    return step, slopes, HMRShift(first.family, params[0], None, series), []


def _nonlinear(
    sample: Sample, first: FirstStage, mills: Mills, margin: Margin, stopping: Stopping
) -> tuple[SecondStep, Floats, HMRShift, list[Note]]:
    """The regression linearised at the best δ, and the derivative in z of its fit."""
    profile = _Profile(SecondStep.fit(sample, first, {LAMBDA: mills.ratio}, stopping), margin)
    delta, is_inside = profile.search(stopping)
    params = np.append(profile.at(delta, stopping)[0], delta)
    gain = margin.gain(delta)
    outcome = sample.values[:, -1] - margin.term(delta) + delta * gain * margin.z
    generated = {LAMBDA: mills.ratio, DELTA: gain * margin.z}
    step = SecondStep.fit(sample, first, generated, stopping, outcome)
    if np.isnan(step.params[-1]):
        raise IdentificationError(
            "delta cannot be told from the outcome equation's terms. Add a regressor to select= "
            "that the outcome equation lacks."
        )
    text = (
        f"delta lies at {delta:g}, the end of its range, so the standard errors are not reliable. "
        "Check that the outcome is in logs, or use degree=3."
    )
    shift = HMRShift(first.family, params[-2], delta, np.zeros(0))
    return step.at(params), delta * gain, shift, [] if is_inside else [Note(text)]


@dataclass(frozen=True, eq=False)
class _Profile:
    """The sum of squares as a function of δ. Each value costs the absorption of one column."""

    linear: SecondStep
    margin: Margin

    def at(self, delta: float, stopping: Stopping) -> tuple[Floats, float, float]:
        """The other coefficients, the sum of squares, and half its derivative."""
        partialled, weights = self.linear.partialled, self.linear.sample.weights
        fit, term = partialled.fit, self.margin.term(delta)[:, None]
        if partialled.absorber is not None:
            term = partialled.absorber.absorb(term, stopping).residuals
        left, factors = partialled.columns[:, -1] - term[:, 0], np.zeros(len(fit.squares))
        sums = (left if weights is None else left * weights) @ partialled.columns
        factors[fit.kept] = fit.whiten @ (fit.whiten.T @ sums[fit.kept])
        left -= partialled.columns @ factors
        weighted = left if weights is None else left * weights
        slopes = self.margin.gain(delta) * self.margin.z
        return factors[:-1], float(weighted @ left), -float(weighted @ slopes)

    def search(self, stopping: Stopping) -> tuple[float, bool]:
        """The best δ, and whether it lies inside its range."""

        def slope(delta: float) -> float:
            return self.at(delta, stopping)[2]

        slopes = np.array([slope(delta) for delta in DELTAS])
        found = [
            float(optimize.brentq(slope, DELTAS[k], DELTAS[k + 1], xtol=1e-14, rtol=1e-11))
            for k in np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] >= 0))
        ]
        ends = DELTAS[[0, -1]][[slopes[0] >= 0, slopes[-1] < 0]].tolist()
        best = min(found + ends, key=lambda delta: self.at(delta, stopping)[1])
        return best, best in found
