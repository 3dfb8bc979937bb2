"""Endogenous regressors in another family, by a control function."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd

from multipanel.arrays import Floats, Ints
from multipanel.data.design import Design, DesignColumn, Piece
from multipanel.data.sample import Sample
from multipanel.errors import FormulaError, IdentificationError, Note, check_choice
from multipanel.estimators.estimate import Estimate, Likelihood
from multipanel.estimators.features import ROW_OPTIONS, Feature
from multipanel.estimators.influence import Influence, as_scores
from multipanel.estimators.instrumented import FirstStage, fit_first_stages, misplaced_notes
from multipanel.estimators.nonlinear.controls import (
    Control,
    LinearControl,
    make_control,
    rows_within,
)
from multipanel.estimators.nonlinear.fitting import IndexFit, Screened, family_of, fit_index
from multipanel.estimators.nonlinear.margins import (
    AverageEffects,
    average_effects,
    index_slopes,
    left_out,
)
from multipanel.estimators.nonlinear.records import FamilyDetails, IndexEstimate, IndexRows
from multipanel.estimators.nonlinear.reporting import estimate_of
from multipanel.estimators.options import Options
from multipanel.estimators.problem import terms_of
from multipanel.estimators.registry import register
from multipanel.formula import Variable
from multipanel.formula.syntax import Name

AT_ZERO = (
    "These predictions hold the first-stage residuals at 0, so they differ from fittedvalues, and "
    "are not averages over what is unobserved. get_margeff() gives average effects."
)


@dataclass(frozen=True, eq=False)
class ControlOptions(Options):
    """``first_stage`` is None for a probit where a regressor is binary, and else least squares."""

    maxiter: int = 500
    first_stage: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("first_stage", self.first_stage, (None, "linear", "probit"))


@dataclass(frozen=True, eq=False, slots=True)
class ControlDetails(FamilyDetails):
    """``first_stage`` has a column of coefficients for each endogenous regressor."""

    first_stage: pd.DataFrame


@dataclass(frozen=True, eq=False, kw_only=True)
class ControlRows(IndexRows):
    """The sample of ``fit`` has the controls among its regressors, and ``plain`` does not."""

    plain: Sample

    @property
    def own_sample(self) -> Sample:
        return self.plain


@dataclass(frozen=True, eq=False)
class TwoSteps:
    """The second step ``fit`` has the ``rows`` of the sample that are not separated."""

    sample: Sample
    controls: list[Control]
    fit: IndexFit
    rows: Ints
    total_weight: float
    emptied: dict[int, float]

    def coefficient_moves(self) -> Floats:
        """Each row's influence on the fitted coefficients, the controls' last."""
        fit, count = self.fit, len(self.controls)
        inverse = fit.root @ fit.root.T
        return self._moves(fit.columns[:, :-1] @ inverse, 0.0, inverse[len(inverse) - count :])

    def margins(self, columns: dict[int, bool]) -> AverageEffects:
        """The average partial effects, which are averages over the controls too."""
        fit = self.fit
        total = self.total_weight - left_out(fit, self.emptied, columns)
        found = average_effects(fit, total, columns, False)
        direct = index_slopes(fit, columns) / total
        # A row's loadings are its regressors and dummies times some coefficients.
        x = fit.columns[:, :-1]
        by_regressor = fit.root @ (fit.root.T @ (x.T @ (found.loadings * fit.weights[:, None])))
        moves = self._moves(found.loadings, direct, by_regressor[-len(self.controls) :])
        return replace(found, scores=as_scores(moves, found.root, self.sample))

    def _moves(self, loadings: Floats, direct: Floats | float, by_control: Floats) -> Floats:
        """Of statistics that a row moves by its score times its ``loadings``.

        ``direct`` are their derivatives in a row's index at fixed coefficients, and ``by_control``
        those of the loadings in each control.
        """
        fit, weights = self.fit, self.sample.weights
        scores = (fit.weights * fit.residuals)[:, None]
        moves = np.zeros((self.sample.layout.n_rows, loadings.shape[1]))
        moves[self.rows] = loadings * scores
        if weights is not None:
            moves /= weights[:, None]
        by_index, slopes = direct - loadings * fit.weights[:, None], np.zeros(moves.shape)
        params = fit.coefficients.params[len(fit.root) - len(self.controls) :]
        for control, coefficient, own in zip(self.controls, params, by_control, strict=True):
            slopes[self.rows] = coefficient * by_index + scores * own
            moves += control.carried(slopes)
        return moves


@register(
    "control_function",
    "Control function",
    needs={Feature.FAMILY, Feature.INSTRUMENTS},
    accepts={Feature.FIXED_EFFECTS, Feature.FIXED_SLOPES, Feature.TRIALS, *ROW_OPTIONS},
    priority=1,
    options=ControlOptions,
)
def fit_control_function(sample: Sample, options: ControlOptions) -> Estimate:
    """Add each first stage's residual to the index. The errors are those of both steps stacked."""
    stages, notes = fit_first_stages(sample, replace(options.stopping, maxiter=10_000))
    controls = [make_control(sample, s, options.first_stage, options.stopping) for s in stages]
    screened = fit_index(
        _with_controls(sample, stages, controls), family_of(sample), options.stopping
    )
    fit, count = screened.fit, len(sample.names)
    second = estimate_of(screened, fit)
    _check_identified(second, stages, count)
    steps = TwoSteps(
        sample,
        controls,
        fit,
        rows_within(sample, fit.sample),
        screened.total_weight,
        screened.emptied,
    )
    assert isinstance(second.rows, IndexRows) and second.fitted_params is not None
    moves = steps.coefficient_moves()[:, np.isin(fit.problem.kept, second.rows.estimated)]
    influence = Influence(
        sample,
        as_scores(np.ascontiguousarray(moves), second.root, sample),
        tuple(terms_of(sample).values()),
        stages[0].estimate.statistics.effects_rank,
        allows_refits=True,
        first_stages=tuple(stages),
        controls=tuple(range(count, len(second.names))),
        margins=steps.margins,
    )
    rows = {**vars(second.rows), "influence": influence}
    estimate = replace(
        second,
        rows=ControlRows(**rows, plain=_without_controls(fit.sample, sample)),
        fitted_params=second.fitted_params[:count],
        notes=(
            *notes,
            *misplaced_notes(sample),
            *(n for c in controls for n in c.notes),
            *second.notes,
        ),
    )
    return _described(estimate, screened, sample, dict(zip(stages, controls, strict=True)))


def _with_controls(sample: Sample, stages: list[FirstStage], controls: list[Control]) -> Sample:
    names = [f"control({stage.name})" for stage in stages]
    if taken := set(names) & set(sample.names):
        raise FormulaError(f"A control is called {taken.pop()}. Rename the column of that name.")
    pieces = [Piece(Variable(Name(name), name), (name,)) for name in names]
    columns = sample.recipe.design.columns + tuple(DesignColumn(((p, 0),)) for p in pieces)
    values = [sample.values[:, :-1], *(c.values for c in controls), sample.values[:, -1]]
    return replace(
        sample,
        recipe=replace(sample.recipe, design=Design(columns)),
        values=np.column_stack(values),
        precision=np.append(sample.precision, sample.precision[[s.column for s in stages]]),
    )


def _without_controls(part: Sample, whole: Sample) -> Sample:
    if part.layout is whole.layout:
        return whole
    return replace(
        part,
        recipe=replace(part.recipe, design=whole.recipe.design),
        values=part.values.take([*range(len(whole.names)), -1], axis=1),
        precision=whole.precision,
    )


def _check_identified(second: Estimate, stages: list[FirstStage], count: int) -> None:
    for at, stage in enumerate(stages):
        if np.isnan(second.params[[stage.column, count + at]]).any():
            raise IdentificationError(
                f"The model is under-identified: on the rows that are not separated, the "
                f"instruments do not move {stage.name} apart from the other regressors. Add "
                "instruments, or use coarser effects."
            )


def _described(
    estimate: IndexEstimate, screened: Screened, sample: Sample, controls: dict[FirstStage, Control]
) -> IndexEstimate:
    """With what summaries and predictions need, which know only the formula's regressors."""
    own, limits, notes = sample.recipe.instruments, estimate.limits, list(estimate.notes)
    assert own is not None and isinstance(estimate.details, FamilyDetails)
    if limits is not None:
        directions = [replace(d, params=d.params[: len(sample.names)]) for d in limits.directions]
        limits = replace(limits, recipe=sample.recipe, directions=tuple(directions))
        notes.append(Note("The first stage keeps the separated rows.", quiet=True))
    converged = all(control.converged for control in controls.values())
    if not converged:
        notes.append(Note("A first stage did not converge, so these numbers are not reliable."))
    if screened.fit.family.is_binomial:
        text = "The coefficients are in units of the error that the controls leave."
        notes.append(Note(f"{text} To compare with other fits, use get_margeff().", quiet=True))
    first_stage = pd.DataFrame(
        {stage.name: control.params for stage, control in controls.items()},
        list(next(iter(controls)).estimate.names),
    )
    kinds = (
        f"{'least squares' if isinstance(control, LinearControl) else 'probit'} for {stage.name}"
        for stage, control in controls.items()
    )
    details = [getattr(estimate.details, field.name) for field in fields(FamilyDetails)]
    return replace(
        estimate,
        converged=estimate.converged and converged,
        # The advice of a plain fit names an option that this method lacks.
        notes=tuple(replace(n, text=n.text.partition(" See bias_correction=")[0]) for n in notes),
        details=ControlDetails(*details, first_stage=first_stage),  # type: ignore[misc]
        likelihood=Likelihood(math.nan, 0),
        facts=(("First stage", ", ".join(kinds)), *estimate.facts),
        title=f"{estimate.title}, with a control function",
        default_covariance={"cov_type": "HC1"},
        limits=limits,
        prediction_notes=(Note(AT_ZERO),),
    )
