"""Generalised spatial two-stage least squares (Kelejian and Prucha, 1998)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from multipanel.arrays import Floats
from multipanel.errors import IdentificationError, Note, UnsupportedError
from multipanel.estimators.instrumented import side_by_side
from multipanel.estimators.instruments import gmm_core
from multipanel.estimators.instruments.titles import SARGAN
from multipanel.estimators.least_squares import Magnitudes, least_squares
from multipanel.estimators.spatial.likelihood import maximise, search_notes
from multipanel.estimators.spatial.model import SpatialModel
from multipanel.estimators.spatial.moments import Components, Moments
from multipanel.estimators.spatial.operators import Operator
from multipanel.estimators.spatial.records import Found, MomentOptions, simulation_note
from multipanel.estimators.spatial.relevance import Auxiliary, Relevance, auxiliaries
from multipanel.estimators.spatial.scores import Equations, Stage
from multipanel.estimators.spatial.search import Root, observed_covariance


def exogenous(model: SpatialModel) -> list[int]:
    return [k for k in range(model.n_regressors) if k not in model.endogenous]


def excluded_instruments(model: SpatialModel) -> Floats:
    """Those of ``[x ~ z]``, and WX and W²X for all weights, taken before any effect is absorbed."""
    given = np.zeros((model.n_rows, 0)) if model.instruments is None else model.instruments
    base = np.hstack([model.values[:, exogenous(model)], given])
    base = base[:, np.ptp(base, axis=0) > 0]
    if not model.lags or not base.shape[1]:
        return given
    chains = dict.fromkeys(lag.operator.chain for lag in model.lags)
    once = {chain: Operator(chain).apply(base) for chain in chains}
    parts = [given]
    for lag in model.lags:
        mask = 1.0 if lag.operator.mask is None else lag.operator.mask[:, None]
        parts += [once[lag.operator.chain] * mask, *map(lag.operator.apply, once.values())]
    return side_by_side(parts)


@dataclass(frozen=True, eq=False)
class Pass:
    """One regression in a stage's metric. The estimates move by ``influence``' times its errors."""

    fit: gmm_core.GmmFit
    influence: Floats
    ssr: float
    regressions: tuple[Auxiliary, ...]
    relevance: Relevance | None

    @property
    def factors(self) -> Floats:
        return np.append(-self.fit.params, 1.0)


def regress(stage: Stage, excluded: Floats) -> Pass:
    """The instruments are filtered like the regressors."""
    model, included = stage.equations.model, exogenous(stage.equations.model)
    width, names = model.values.shape[1], model.names
    raw = stage.error.apply(side_by_side([model.values, excluded]))
    solution = stage.gls.fit(raw)
    triangle = stage.gls.triangle(solution)
    # The triangle's rows stand for the data's, so screening the instruments costs nothing more.
    candidates = [*included, *range(width, raw.shape[1])]
    sizes = Magnitudes.of(
        raw[:, [*candidates, width - 1]], None, np.full(len(candidates), 2.0**-53)
    )
    screened = least_squares(
        triangle[:, [*candidates, width - 1]], None, sizes.floor, noise=sizes.noise
    )
    kept = [candidates[k] for k in screened.kept]
    basis = triangle[:, kept] @ screened.whiten
    cross, lengths = basis.T @ triangle[:, :width], np.linalg.norm(triangle[:, : width - 1], axis=0)
    weight = gmm_core.Weight(np.eye(len(kept)))
    fit = gmm_core.solve(cross[:, :-1], cross[:, -1], weight, names[: width - 1], lengths)
    left = triangle[:, :width] @ np.append(-fit.params, 1.0)
    influence = solution.residuals[:, kept] @ (screened.whiten @ fit.influence.T)
    for k in sorted(set(range(width - 1)) - set(included)):
        unexplained = np.square(triangle[:, k] - basis @ cross[:, k]).sum()
        if model.n_rows <= model.rank + len(kept) or unexplained <= 1e-14 * lengths[k] ** 2:
            raise IdentificationError(
                f"The instruments fit {names[k]} exactly, so they do not remove its endogeneity. "
                "Use method='ml', or fewer regressors."
            )
    regressions, relevance = tuple(auxiliaries(triangle, names[: width - 1], kept)), None
    if regressions and not model.errors:
        unused = np.linalg.qr(cross[:, :-1], mode="complete")[0][:, width - 1 :]
        relevance = Relevance(
            regressions,
            weighted=solution.residuals,
            net=raw - stage.fixed_part(solution) if model.random else solution.residuals,
            spare=np.eye(raw.shape[1])[:, kept] @ screened.whiten @ unused,
            residual=np.pad(np.append(-fit.params, 1.0), (0, excluded.shape[1])),
        )
    return Pass(fit, influence, float(left @ left), regressions, relevance)


def best_instruments(stage: Stage, first: Pass) -> Floats:
    """The lags of the fitted reduced form, WA⁻¹(Xb + Da) (Lee, 2003)."""
    own, model = stage.equations, stage.equations.model
    slopes, rho = np.split(first.fit.params, [model.n_regressors])
    if model.endogenous or not own.lags.contains(rho):
        raise UnsupportedError(
            "best_instruments=True needs a stable first estimate, and no [x ~ z]. Leave it out."
        )
    mean = model.values[:, : len(slopes)] @ slopes[:, None] + stage.fixed_part(
        stage.combined(first.factors)
    )
    mean = own.lags.solve(rho, mean if model.offset is None else mean + model.offset[:, None])
    return np.hstack([mean[:, :0], *(operator.apply(mean) for operator in own.lags.operators)])


class ByMoments:
    """The errors' parameters, as a function of the first step's residuals."""

    def __init__(self, equations: Equations, errors: Floats, options: MomentOptions) -> None:
        self._moments = moments = Moments(equations)
        self._root = moments.unweighted()
        self.found = self.solve(errors)
        if options.steps == 2 and equations.model.errors:
            self._root = moments.weighted(self.found)
            self.found = self.solve(errors)
        self.root = Root(
            self.found.lam, self.found.lam > 0, 0, not self.found.is_at_edge, self.found.is_at_edge
        )
        self.covariance, self.noise = np.zeros((0, 0)), 0.0
        if equations.model.errors:
            variance, added = moments.lam_variance(errors, self.found, self._root)
            self.covariance, self.noise = np.array([[variance + added]]), (added / variance) ** 0.5

    def solve(self, errors: Floats) -> Components:
        found = self._moments.solve(errors, self._root)
        if not found.variances[0] > 0:
            raise IdentificationError("The moments give the error no variance. Use method='ml'.")
        return found


class ByScores:
    """The same from the likelihood's equations, where the moments would be biased or too few."""

    def __init__(self, equations: Equations, errors: Floats, options: MomentOptions) -> None:
        if options.steps == 2:
            raise UnsupportedError(
                "steps=2 weighs moments, but this model's error parameters come from the centred "
                "scores, as they do for several serr() terms, for effects outside the filter, and "
                "for fixed effects that the weights mix. Leave it out."
            )
        self._model = replace(equations.model, regressors=(), lags=(), endogenous=())
        self._options, count = options, len(equations.model.errors)
        self.found, own, self.root = self._maximise(errors)
        covariance, self.noise = observed_covariance(own, self.root, own.at(self.root.point))
        self.covariance = covariance[:count, :count]

    def _maximise(self, errors: Floats) -> tuple[Components, Equations, Root]:
        own = Equations(replace(self._model, values=errors), self._options.adjust)
        root = maximise(own, self._options)
        _, lam, ratios = own.split(root.point)
        return Components(lam, own.at(root.point).variance * np.append(1.0, ratios)), own, root

    def solve(self, errors: Floats) -> Components:
        return self._maximise(errors)[0]


def fit_moments(model: SpatialModel, options: MomentOptions) -> Found:
    """2SLS, then the errors' parameters from its residuals, then 2SLS on the filtered model."""
    equations, excluded = Equations(model, options.adjust), excluded_instruments(model)
    stage = equations.stage(np.zeros(len(model.errors)), np.zeros(len(model.random)))
    first = regress(stage, excluded)
    if options.best_instruments:
        excluded = best_instruments(stage, first)
        first = regress(stage, excluded)
    if not (model.errors or model.random):
        variance = first.ssr / (equations.df - len(first.fit.params))
        return _found(stage, first, np.zeros(0), variance * first.fit.covariance, variance)
    errors = model.values @ first.factors[:, None]
    has_moments = not model.errors or (
        len(model.errors) == 1
        and not stage.is_outside
        and Equations(replace(model, lags=()), True).is_invariant
    )
    method = (ByMoments if has_moments else ByScores)(equations, errors, options)
    parts = method.found
    stage = equations.stage(parts.lam, parts.ratios)
    final, variance = regress(stage, excluded), float(parts.variances[0])
    covariance = _joint_covariance(stage, method, first, final)
    found = _found(stage, final, parts.lam, covariance, variance)
    notes = (*search_notes(method.root), *simulation_note(method.noise), *_negative(model, parts))
    return replace(
        found,
        converged=found.converged and method.root.converged,
        notes=notes,
        iterations=method.root.iterations,
        simulation_error=method.noise,
    )


def _joint_covariance(
    stage: Stage, method: ByMoments | ByScores, first: Pass, final: Pass
) -> Floats:
    """λ also moves with the first step's estimates for the endogenous regressors."""
    model, variance = stage.equations.model, method.found.variances[0]
    size = len(final.fit.params)
    covariance = np.zeros((size + len(model.errors),) * 2)
    covariance[:size, :size] = variance * final.fit.covariance
    covariance[size:, size:] = method.covariance
    if model.errors and (endogenous := sorted(set(range(size)) - set(exogenous(model)))):
        # A shift of one estimate takes the exogenous regressors' coefficients along.
        errors, unit = model.values @ first.factors[:, None], first.fit.covariance
        shifts = unit[:, endogenous] @ np.linalg.inv(unit[np.ix_(endogenous, endogenous)])
        steps = 0.01 * np.sqrt(variance * unit.diagonal()[endogenous])
        moved = [errors - model.values[:, :-1] @ shift[:, None] for shift in (shifts * steps).T]
        slopes = np.array([method.solve(e).lam - method.found.lam for e in moved]) / steps[:, None]
        influence = stage.error.undo(first.influence[:, endogenous] @ slopes, True)
        spread = variance * stage.covariance(influence)
        covariance[size:, size:] += influence.T @ spread
        covariance[:size, size:] = final.influence.T @ spread
        covariance[size:, :size] = covariance[:size, size:].T
    return covariance


def _found(stage: Stage, final: Pass, lam: Floats, covariance: Floats, variance: float) -> Found:
    model = stage.equations.model
    tests = tuple(own.classical(model.n_rows - model.rank) for own in final.regressions)
    if tests:
        tests += (final.fit.overidentification(SARGAN, variance),)
    params, influence = np.append(final.fit.params, lam), None if len(lam) else final.influence
    return Found(
        params,
        covariance,
        stage,
        variance,
        True,
        (),
        influence=influence,
        tests=tests,
        relevance=final.relevance,
    )


def _negative(model: SpatialModel, parts: Components) -> Iterator[Note]:
    for effect, variance in zip(model.random, parts.variances[1:], strict=True):
        if variance < 0:
            yield Note(f"The moment estimate of the variance of {effect} was {variance:.3g}.", True)
