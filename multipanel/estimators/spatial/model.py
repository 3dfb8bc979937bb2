"""A spatial model as arrays: Ay = Xb + Da + Zₒc + B⁻¹(Zᵢd + v)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from multipanel.arrays import Floats, Mask
from multipanel.data.links import island_note, lacking_neighbours
from multipanel.data.sample import Sample
from multipanel.effects import Absorber, Stopping, Term
from multipanel.errors import IdentificationError, Note, OptionError, UnsupportedError, count_of
from multipanel.estimators.estimate import Estimate
from multipanel.estimators.mixed.structure import absorbed_error
from multipanel.estimators.problem import Problem, partial_out, terms_of
from multipanel.estimators.regression import estimate_of
from multipanel.estimators.spatial import terms
from multipanel.estimators.spatial.operators import Geometry, Operator
from multipanel.estimators.spatial.probes import random_signs
from multipanel.estimators.spatial.terms import Parameter
from multipanel.formula import Effect, Grouping, parse_groupings
from multipanel.formula.spatial import is_simultaneous, peel

MOST_LEVELS = 60


@dataclass(frozen=True, eq=False)
class SpatialModel:
    """``values`` holds the estimable ``regressors``, then the ``lags``, then the outcome.

    The regressors at ``endogenous`` have the excluded ``instruments``. With ``is_outside`` the
    random effects do not pass through the errors' filter.
    """

    values: Floats
    regressors: tuple[str, ...]
    lags: tuple[Parameter, ...]
    errors: tuple[Parameter, ...]
    is_average: bool
    fixed: dict[Effect, Term]
    random: dict[Effect, Term]
    is_outside: bool
    rank: int
    geometry: Geometry
    stopping: Stopping
    offset: Floats | None = None
    endogenous: tuple[int, ...] = ()
    instruments: Floats | None = None

    @property
    def n_rows(self) -> int:
        return len(self.values)

    @property
    def n_regressors(self) -> int:
        return len(self.regressors)

    @property
    def names(self) -> list[str]:
        """Of the coefficients that have estimates, in the order of the estimators' arrays."""
        return [*self.regressors, *(own.name for own in self.lags + self.errors)]

    def with_regressors(self, columns: Floats, names: Sequence[str]) -> SpatialModel:
        """With further exogenous regressors in front."""
        return replace(
            self,
            values=np.hstack([columns, self.values]),
            regressors=(*names, *self.regressors),
            endogenous=tuple(k + len(names) for k in self.endogenous),
        )


@dataclass(frozen=True, eq=False)
class Reading:
    """A model, with the least-squares ``screening`` that dropped regressors and counted effects.

    ``names`` are all coefficients in their printed order, and ``by`` is ``spatial_by`` with its
    labels.
    """

    model: SpatialModel
    screening: Estimate
    names: tuple[str, ...]
    notes: tuple[Note, ...]
    by: tuple[Grouping, pd.Index] | None


def read_model(
    sample: Sample,
    stopping: Stopping,
    is_outside: bool = False,
    spatial_by: str | None = None,
    tested: Sequence[Operator] = (),
) -> Reading:
    """``tested`` are further operators that the geometry must suit."""
    spec, workspace = sample.spec, sample.workspace("A spatial fit")
    rows, variables = sample.layout.source_rows(), terms.outcome_lags(sample.recipe, True)
    _refuse_hidden_lags(sample)
    lags = [
        Parameter(
            sample.names[at],
            terms.chain_of(peel(v.expression)[0], sample.recipe, workspace, rows),
            at,
        )
        for at, v in variables.items()
    ]
    errors = [
        Parameter(name, terms.among([term.weights], workspace, rows))
        for name, term in zip(
            terms.error_names(spec.spatial_errors), spec.spatial_errors, strict=True
        )
    ]
    geometry = Geometry.of([*(own.operator for own in lags + errors), *tested], workspace, rows)
    notes = tuple(dict.fromkeys(_link_notes(sample, lags, errors)))
    by, masks = _read_by(sample, spatial_by)
    lags, errors = _split(lags, masks), _split(errors, masks)
    every = terms_of(sample)
    fixed = {effect: term for effect, term in every.items() if effect.kind == "fixed"}
    problem, others = _problem(sample, lags)
    partialled = partial_out(problem, fixed, stopping)
    screening = estimate_of(problem, partialled, fixed, partialled.rank, problem.starts_with_ones)
    kept = partialled.fit.kept
    _check_identified(problem, kept, len(others), screening)
    brackets = sample.recipe.instruments
    first_endogenous = len(sample.names) if brackets is None else brackets.n_exogenous
    regressors = [others[k] for k in kept if k < len(others)]
    model = SpatialModel(
        values=problem.values.take([*kept, -1], axis=1),
        regressors=tuple(sample.names[at] for at in regressors),
        lags=tuple(lags),
        errors=tuple(errors),
        is_average=terms.is_moving_average(spec.spatial_errors),
        fixed=fixed,
        random={effect: term for effect, term in every.items() if effect.kind == "random"},
        is_outside=is_outside,
        rank=partialled.rank.value,
        geometry=geometry,
        stopping=replace(stopping, tol=min(stopping.tol, 1e-10)),
        offset=sample.offset,
        endogenous=tuple(k for k, at in enumerate(regressors) if at >= first_endogenous),
        instruments=sample.instruments,
    )
    check_random(model)
    _check_errors(model)
    names = [
        name
        for at, plain in enumerate(sample.names)
        for name in [lag.name for lag in lags if lag.column == at] or [plain]
    ]
    names += [error.name for error in errors]
    if len(set(names)) < len(names):
        raise OptionError("A column has the name of a spatial coefficient, serr. Rename it.")
    return Reading(model, screening, tuple(names), notes, by)


def _refuse_hidden_lags(sample: Sample) -> None:
    spec = sample.spec
    products = [p for effect in spec.effects for p in effect.slopes]
    products += [p for block in spec.instrumented for p in block.instruments]
    for variable in [
        *(v for p in products for v in p.variables),
        *(o.variable for o in spec.offsets),
    ]:
        if is_simultaneous(spec.outcome, variable):
            raise terms.not_linear(f"{variable.name}, as a slope, instrument or offset,", spec)


def _read_by(
    sample: Sample, text: str | None
) -> tuple[tuple[Grouping, pd.Index] | None, dict[str, Mask]]:
    if text is None:
        return None, {}
    grouping = parse_groupings(text)[0]
    factor = sample.factor(grouping)
    if factor.n_levels > MOST_LEVELS:
        raise UnsupportedError(
            f"spatial_by={text!r} has {factor.n_levels:,} levels, and at most {MOST_LEVELS} can "
            "have spatial coefficients of their own. Use a coarser grouping."
        )
    labels = factor.levels.labels()
    names = [":".join(map(str, own)) if isinstance(own, tuple) else str(own) for own in labels]
    return (grouping, labels), {name: factor.codes == k for k, name in enumerate(names)}


def _split(parameters: list[Parameter], masks: dict[str, Mask]) -> list[Parameter]:
    return [
        Parameter(f"{own.name}[{label}]", Operator(own.operator.chain, mask), own.column)
        for own in parameters
        for label, mask in masks.items()
    ] or parameters


def _problem(sample: Sample, lags: list[Parameter]) -> tuple[Problem, list[int]]:
    """With the lags after the other regressors, and those regressors' places in the design."""
    others = [at for at in range(len(sample.names)) if all(lag.column != at for lag in lags)]
    places = [*others, *(lag.column or 0 for lag in lags)]
    values = sample.values.take([*places, -1], axis=1)
    for k, lag in enumerate(lags, len(others)):
        if lag.operator.mask is not None:
            values[:, k] *= lag.operator.mask
    problem = Problem(
        values,
        [*(sample.names[at] for at in others), *(lag.name for lag in lags)],
        sample.precision[places],
        offset=sample.offset,
        starts_with_ones=sample.recipe.design.has_intercept,
    )
    return problem, others


def _check_identified(problem: Problem, kept: list[int], first_lag: int, fit: Estimate) -> None:
    if lost := [n for k, n in enumerate(problem.names) if k >= first_lag and k not in kept]:
        raise IdentificationError(
            f"The coefficient of {lost[0]} cannot be estimated, because the effects and the other "
            "regressors determine that lag. Use coarser effects or other weights."
        )
    if problem.magnitudes.is_exact_fit(1e-6 * fit.statistics.ssr):
        raise IdentificationError(
            "The regressors and effects fit the outcome exactly, so no spatial coefficient can be "
            "estimated. Equal weights on all other units do that beside time effects: use other "
            "weights, or remove those effects."
        )


def _check_errors(model: SpatialModel) -> None:
    """If M only rescales what the effects leave, λ cannot be told from the error's variance."""
    if not (model.errors and model.fixed):
        return
    absorber = Absorber(list(model.fixed.values()))
    signs = random_signs(model.geometry.ranks, model.n_rows, 5)[:, :4].copy()
    left = absorber.absorb(signs, model.stopping).residuals
    for error in model.errors:
        lagged = error.operator.apply(left, transpose=True)
        image = absorber.absorb(lagged, model.stopping).residuals
        gap = image - left * np.vdot(left, image) / np.vdot(left, left)
        if np.square(gap).sum() <= 1e-14 * np.square(lagged).sum():
            raise IdentificationError(
                f"{error.name} cannot be estimated, because the fixed effects leave no trace of "
                "its weights, as with equal weights on all other units beside time effects. Use "
                "other weights, or remove those effects."
            )


def check_random(model: SpatialModel) -> None:
    """Refuse a variance that the data cannot tell from the fixed effects or from another."""
    earlier: list[tuple[str, Term]] = []
    for effect, term in model.random.items():
        twins = [
            n for n, other in earlier if other.n_levels == term.n_levels and other.refines(term)
        ]
        if twins or term.n_levels in (1, model.n_rows):
            other = twins[0] if twins else "the error" if term.n_levels > 1 else "a constant"
            raise IdentificationError(
                f"The variance of {effect} cannot be estimated, because in these data its groups "
                f"are those of {other}. Remove it."
            )
        if model.fixed:
            signs = random_signs(np.arange(term.n_levels), model.n_rows, 2)[term.codes, :8]
            left = Absorber(list(model.fixed.values())).absorb(signs, model.stopping).residuals
            if np.square(left).sum() < 1e-12 * np.square(signs).sum():
                raise absorbed_error(effect, " + ".join(map(str, model.fixed)))
        earlier.append((str(effect), term))


def _link_notes(sample: Sample, lags: list[Parameter], errors: list[Parameter]) -> Iterator[Note]:
    for error in errors:
        links = error.operator.chain[0]
        if count := int(np.count_nonzero(links.scale == 0)):
            if count == len(links.scale):
                raise IdentificationError(
                    f"No row has a neighbour, so {error.name} cannot be estimated. Rows are linked "
                    "only where the index columns other than those of on= agree: check index=."
                )
            yield island_note(count, links.on)
    for links in (links for lag in lags for links in lag.operator.chain):
        if count := len(links.absent_neighbours()):
            yield Note(
                f"The rows of the fit {lacking_neighbours(count, links.on)}. If those are only "
                "unobserved, the lag's coefficient is biased."
            )
    unit, time = sample.index.unit, sample.index.time
    if lags and unit is not None and time is not None:
        n_cells = sample.factor(unit).n_levels * sample.factor(Grouping((time,))).n_levels
        if (absent := n_cells - len(sample.values)) > 0:
            yield Note(
                f"The lag model lacks {count_of(absent, 'row')} of a balanced panel's {n_cells:,}. "
                "Units that the data do not hold in a period are taken not to exist then; if they "
                "are only unobserved, the lag's coefficient is biased."
            )
    outcome = sample.values[:, -1:] + (0 if sample.offset is None else sample.offset[:, None])
    for lag in lags:
        gap = lag.operator.apply(outcome)[:, 0] - sample.values[:, lag.column or 0]
        if count := int(np.count_nonzero(np.abs(gap) > 1e-10 * np.abs(outcome).max())):
            yield Note(
                f"In {count_of(count, 'row')}, {lag.name} holds outcomes of rows that are missing "
                "from the sample. The likelihood, impacts and instruments leave out the feedback "
                "through those; 2sls stays consistent, and ml does not."
            )
