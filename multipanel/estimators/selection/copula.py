"""Maximum likelihood for a selection model whose errors are joined by a copula (Smith, 2003)."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from multipanel.arrays import Floats, Ints
from multipanel.data.sample import Sample
from multipanel.errors import IdentificationError, Note, OptionError, check_choice, count_of
from multipanel.estimators.estimate import Estimate, JointRows, Likelihood
from multipanel.estimators.features import Feature
from multipanel.estimators.nonlinear import reporting
from multipanel.estimators.nonlinear.newton import Coefficients
from multipanel.estimators.problem import Partialled, Problem, partial_out, terms_of
from multipanel.estimators.registry import register
from multipanel.estimators.regression import dynamic_notes, estimate_of
from multipanel.estimators.selection.ascent import PERFECT_TAU, Ascent, Summit
from multipanel.estimators.selection.copulas import COPULAS
from multipanel.estimators.selection.exclusion import exclusion_notes
from multipanel.estimators.selection.first_stage import FirstStage, short_panel_notes
from multipanel.estimators.selection.heckman import error_deviation, two_steps
from multipanel.estimators.selection.joint import CopulaShift, Dependence, JointLikelihood
from multipanel.estimators.selection.records import (
    ANY_FIXED,
    PendingStage,
    SelectionOptions,
    ShiftDetails,
    robust_if_weighted,
    scores_of,
)
from multipanel.inference.outcomes import TestResult, chi2_result
from multipanel.inference.scores import Scores

SIGNS = {"positive": 1, "negative": -1}
REMEDY = (
    "It overstates the dependence and makes the standard errors too small. See method='heckman' "
    "with bias_correction='jackknife', or method='kyriazidou'."
)


@dataclass(frozen=True, eq=False)
class CopulaOptions(SelectionOptions):
    """``dependence`` fixes the sign for a copula that has only one; else the data decide."""

    copula: str = "gaussian"
    dependence: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("copula", self.copula, COPULAS)
        check_choice("dependence", self.dependence, (None, *SIGNS))
        if self.dependence and not COPULAS[self.copula].is_one_sided:
            raise OptionError(
                f"The {self.copula} copula estimates the sign of the dependence. Leave out "
                "dependence=, which is for clayton, gumbel and joe."
            )


@dataclass(frozen=True, eq=False)
class CopulaDetails(ShiftDetails):
    """``theta`` is the copula's parameter, and ``sigma`` the deviation of the outcome's error.

    The standard errors are those of the default covariance, whichever the result has.
    """

    copula: str
    theta: float
    theta_se: float
    kendall_tau: float
    kendall_tau_se: float
    sigma: float
    sigma_se: float
    independence: TestResult
    iterations: int


@register(
    "copula",
    "Copula selection model by maximum likelihood",
    needs={Feature.SELECTION},
    accepts=ANY_FIXED,
    priority=4,
    options=CopulaOptions,
)
def fit_copula(sample: Sample, options: CopulaOptions) -> Estimate:
    """Both equations at once, from the two-step estimates, with a normal outcome error."""
    problem, terms = Problem.of(sample), terms_of(sample)
    linear = partial_out(problem, terms, options.engine)
    fit = _maximise(sample, linear, options)
    summit, first, kept = fit.summit, fit.first, linear.fit.kept
    own = np.arange(len(kept)) + len(first.screened.fit.problem.kept)
    params = linear.fit.params + linear.fit.whiten @ summit.moves[own]
    moved = replace(linear, fit=replace(linear.fit, params=params))
    plain = estimate_of(problem, moved, terms, linear.rank, sample.recipe.design.has_intercept)
    assert plain.rows is not None and plain.fitted_params is not None
    mean, effects = summit.point[len(fit.likelihood.selected) : -2], plain.effects
    if linear.absorber is not None:
        rest = mean - sample.values[:, :-1] @ plain.fitted_params
        effects = tuple(a[..., 0] for a in linear.absorber.absorb(rest[:, None]).coefficients)
    details = _details(fit, sample, linear)
    index = np.append(summit.point[: len(fit.likelihood.selected)], np.inf)[first.positions]
    residuals = sample.values[:, -1] - mean - details._shift(index)
    ssr = float(fit.likelihood.outcome_weights @ residuals**2)
    root, scores = fit.inference(own, linear.fit.whiten)
    joint = JointRows(first.whole, first.places, robust_if_weighted(sample))
    n_params = len(summit.moves) + linear.rank.value + first.screened.rank.value
    notes = (*first.notes(), *exclusion_notes(sample, first.params), *plain.notes)
    return replace(
        plain,
        root=root,
        statistics=replace(plain.statistics, ssr=ssr, rsquared_within=math.nan, variance=1.0),
        rows=replace(plain.rows, residuals=residuals, scores=scores, joint=joint),
        effects=effects,
        variances={"residual": details.sigma**2},
        converged=summit.converged and plain.converged,
        notes=(*notes, *dynamic_notes(sample), *_notes(fit, sample)),
        details=details,
        likelihood=Likelihood(summit.value, n_params),
        likelihood_nobs=first.whole.nobs,
        facts=(*first.facts(), *_facts(details, summit.value, n_params, first.whole.nobs)),
        tests=(details.independence,),
        default_covariance={"cov_type": "HC1" if joint.needs_sandwich else "nonrobust"},
    )


class JointFit:
    """The maximum, with the covariance and each row's influence in the whitened coefficients."""

    def __init__(self, first: FirstStage, likelihood: JointLikelihood, summit: Summit) -> None:
        self.first, self.likelihood, self.summit = first, likelihood, summit
        self.tau = likelihood.dependence.kendall_tau(float(summit.point[-1]))
        try:
            lower = np.linalg.inv(np.linalg.cholesky(summit.hessian))
        except np.linalg.LinAlgError:
            lower = np.full(summit.hessian.shape, np.nan)
        if abs(self.tau) > PERFECT_TAU or not np.isfinite(lower).all():
            raise IdentificationError(
                f"The likelihood has no maximum in reach: after "
                f"{count_of(summit.iterations, 'step')}, Kendall's tau is {self.tau:.3f}. It runs "
                "to 1 in size where effects have few rows each, or where the outcome itself "
                "decides the selection. Use coarser effects, another copula= or method='heckman', "
                "or raise maxiter=."
            )
        self.covariance = lower.T @ lower
        curvature, directions = summit.curvature, summit.directions
        count = len(likelihood.selected)
        self.scores = np.zeros((first.whole.layout.n_rows, len(lower)))
        self.scores[first.fitted_rows] = directions[:count] * curvature.binary_score[:, None]
        own = directions[count:-2] * curvature.outcome_scores[0][:, None]
        own[:, -2:] += curvature.outcome_scores[1:].T
        self.scores[first.places] += own

    @property
    def is_on_boundary(self) -> bool:
        parameter = COPULAS[self.likelihood.dependence.name].parameter
        free = self.summit.point[-1]
        return abs(parameter(free + 1e-6) - parameter(free - 1e-6)) < 1e-10

    def inference(self, columns: Ints, basis: Floats) -> tuple[Floats, Scores]:
        """The root and the scores of ``basis`` times some of the coefficients."""
        rows = basis @ self.covariance[columns]
        root = np.linalg.cholesky(rows[:, columns] @ basis.T)
        return root, scores_of(self.scores, np.linalg.solve(root, rows), self.first.whole)

    def selection_estimate(self) -> Estimate:
        """The selection equation at the joint maximum."""
        first, screened, start = self.first, self.first.screened, self.first.screened.fit
        own, index = np.arange(len(start.problem.kept)), self.summit.point[: len(start.index)]
        params = start.coefficients.params + start.root @ self.summit.moves[own]
        effects, absorber = start.coefficients.effects, start.absorber()
        if absorber is not None:
            rest = (
                index
                - start.index
                - start.problem.combine(
                    Coefficients(params - start.coefficients.params, start.problem.zero().effects)
                )
            )
            found = absorber.absorb(rest[:, None]).coefficients
            effects = tuple(a + b[..., 0] for a, b in zip(effects, found, strict=True))
        moved = replace(start, coefficients=Coefficients(params, effects), index=index.copy())
        estimate = reporting.estimate_of(screened, moved)
        assert estimate.rows is not None
        is_reported = np.isin(start.problem.kept, estimate.rows.estimated)
        root, scores = self.inference(own, start.root[is_reported])
        joint = JointRows(first.whole, first.fitted_rows, robust_if_weighted(first.whole))
        return replace(
            estimate,
            root=root,
            rows=replace(estimate.rows, scores=scores, joint=joint),
            converged=self.summit.converged,
            notes=screened.notes,
            facts=(),
            title=f"Selection equation of a copula model ({first.family.name})",
        )


def _maximise(sample: Sample, linear: Partialled, options: CopulaOptions) -> JointFit:
    step, mills = two_steps(sample, options)
    first, binary, copula = step.first, step.first.screened.fit, COPULAS[options.copula]
    plain, y = step.plain(), sample.values[:, -1]
    assert plain.rows is not None
    sigma = error_deviation(plain, mills, sample.weights)
    if step.problem.magnitudes.is_exact_fit(plain.statistics.ssr):
        raise IdentificationError(
            f"The model fits {sample.spec.outcome} exactly, so the likelihood has no maximum. "
            "Check that the effects or regressors do not define the outcome."
        )
    tau = 2 / math.pi * math.asin(np.clip(plain.params[-1] / sigma, -0.8, 0.8))
    mean = y - plain.rows.residuals - plain.params[-1] * mills.ratio
    directions = _directions(binary.columns[:, :-1] @ binary.root, linear)
    kept, sign = linear.fit.kept, 1
    offset = np.zeros(directions.shape[1])
    gap = np.nan_to_num(plain.params[kept]) - linear.fit.params
    offset[len(binary.root) : -2] = np.linalg.solve(linear.fit.whiten, gap)
    if copula.is_one_sided:
        sign, tau = SIGNS.get(options.dependence or "", -1 if tau < 0 else 1), max(abs(tau), 0.1)
    weights = [
        np.ones(s.layout.n_rows) if s.weights is None else s.weights
        for s in (binary.sample, sample)
    ]
    point = np.concatenate([binary.index, mean, [math.log(sigma), copula.start(tau)]])

    def climb(sign: int) -> JointFit:
        dependence = Dependence(first.family, options.copula, sign)
        likelihood = JointLikelihood(dependence, binary.problem.y, y, first.positions, *weights)
        ascent = Ascent(likelihood, (binary.absorber(), linear.absorber), options.stopping)
        summit = ascent.run(point, directions)
        return JointFit(first, likelihood, replace(summit, moves=summit.moves + offset))

    fit = climb(sign)
    if copula.is_one_sided and not options.dependence and abs(fit.tau) < 0.1:
        # Dependence this weak does not settle the sign, and each sign has its own maximum.
        return max(fit, climb(-sign), key=lambda found: found.summit.value)
    return fit


def _directions(binary: Floats, linear: Partialled) -> Floats:
    """How a point moves with each whitened coefficient, and with its last two entries."""
    return np.asarray(block_diag(binary, linear.columns @ linear.fit.transform().T, np.eye(2)))


def _details(fit: JointFit, sample: Sample, linear: Partialled) -> CopulaDetails:
    dependence, (log_sigma, free) = fit.likelihood.dependence, fit.summit.point[-2:].tolist()
    variances, copula = fit.covariance.diagonal()[-2:], COPULAS[dependence.name]
    if robust_if_weighted(sample):
        root, scores = fit.inference(np.arange(len(fit.covariance))[-2:], np.eye(2))
        variances = (root @ scores.sum_of_squares() @ root.T).diagonal()
    spread = math.nan if fit.is_on_boundary else math.sqrt(variances[1])
    theta_se, tau_se = (
        abs(function(free + 1e-5) - function(free - 1e-5)) / 2e-5 * spread
        for function in (copula.parameter, dependence.kendall_tau)
    )
    sigma = math.exp(log_sigma)
    return CopulaDetails(
        PendingStage(fit.first.whole, "ml", fit.selection_estimate),
        CopulaShift(dependence, free, sigma),
        *(dependence.name, copula.parameter(free), theta_se, fit.tau, tau_se),
        *(sigma, sigma * math.sqrt(variances[0]), _independence(fit, sample, linear)),
        fit.summit.iterations,
    )


def _independence(fit: JointFit, sample: Sample, linear: Partialled) -> TestResult:
    """Under independence the likelihood is that of the two separate fits."""
    name, null = "Likelihood-ratio test of independence", "the errors are independent"
    if reason := robust_if_weighted(sample):
        return TestResult(name, null, reason=reason)
    own, binary = fit.likelihood, fit.first.screened.fit
    residuals = linear.columns @ linear.fit.residual_factors()
    log_sigma = math.log(np.average(residuals**2, weights=own.outcome_weights)) / 2
    apart = own.dependence.family.log_density(own.selected, binary.index, own.binary_weights).sum()
    apart -= sample.nobs * (log_sigma + (1 + math.log(2 * math.pi)) / 2)
    test = chi2_result(name, null, 2 * (fit.summit.value - apart), 1)
    return replace(test, notes=("The test of independence takes the rows to be independent.",))


def _facts(own: CopulaDetails, value: float, count: int, nobs: int) -> Iterator[tuple[str, str]]:
    is_turned = COPULAS[own.copula].is_one_sided and own.kendall_tau < 0
    name = own.copula + ", turned for negative dependence" * is_turned
    yield "Copula", f"{name}; theta = {own.theta:.5g} (std err {own.theta_se:.3g})"
    yield "Kendall's tau", f"{own.kendall_tau:.4f} (std err {own.kendall_tau_se:.3g})"
    yield "Sigma", f"{own.sigma:.5g} (std err {own.sigma_se:.3g})"
    yield "AIC, BIC", f"{2 * (count - value):.3f}, {math.log(nobs) * count - 2 * value:.3f}"


def _notes(fit: JointFit, sample: Sample) -> Iterator[Note]:
    if not fit.summit.converged:
        yield Note(
            f"The likelihood did not converge in {count_of(fit.summit.iterations, 'step')}, so "
            "these numbers are not reliable. Raise maxiter=, or if it stopped earlier, tol=."
        )
    if fit.is_on_boundary:
        yield Note(
            f"The {fit.likelihood.dependence.name} copula's parameter is at the end of its range "
            f"(Kendall's tau {fit.tau:.3f}), and the standard errors hold it there. Try another "
            "copula=."
        )
    for equation in (fit.first.screened.fit.sample, sample):
        yield from short_panel_notes(equation, REMEDY)
