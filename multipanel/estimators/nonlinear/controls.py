"""The first-stage residuals that a control function adds, and how their error carries over."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from multipanel.arrays import Floats, Ints
from multipanel.data.sample import Sample
from multipanel.effects import Stopping
from multipanel.effects.absorber import level_sums
from multipanel.errors import IdentificationError, Note, OptionError
from multipanel.estimators.instrumented import FirstStage, first_stage_sample
from multipanel.estimators.nonlinear.binomial import Probit
from multipanel.estimators.nonlinear.fitting import MANY_ROWS, IndexFit, fit_index
from multipanel.estimators.nonlinear.margins import is_dummy


class Control(Protocol):
    @property
    def values(self) -> Floats: ...
    @property
    def params(self) -> Floats: ...
    @property
    def converged(self) -> bool: ...
    @property
    def notes(self) -> tuple[Note, ...]: ...

    def carried(self, slopes: Floats) -> Floats:
        """Per unit of weight, what each row does through the first stage to some statistics.

        ``slopes`` are their derivatives in each row's control, and add up to 0 in each effect.
        """


@dataclass(frozen=True, eq=False)
class LinearControl:
    """The least-squares residual."""

    stage: FirstStage
    values: Floats
    params: Floats
    converged: bool
    notes: tuple[Note, ...] = ()

    @classmethod
    def of(cls, stage: FirstStage) -> LinearControl:
        estimate = stage.estimate
        assert estimate.rows is not None
        return cls(stage, estimate.rows.residuals, estimate.params, estimate.converged)

    def carried(self, slopes: Floats) -> Floats:
        rows = self.stage.estimate.rows
        assert rows is not None
        columns, transform = rows.scores.columns, rows.scores.transform
        fitted = columns @ (transform.T @ (transform @ (columns.T @ slopes)))
        return -self.values[:, None] * fitted


@dataclass(frozen=True, eq=False)
class ProbitControl:
    """The generalised residual E[v | x, z], which is 0 outside the probit's ``rows``."""

    fit: IndexFit
    rows: Ints
    values: Floats
    params: Floats
    converged: bool
    notes: tuple[Note, ...]

    @classmethod
    def of(cls, sample: Sample, stage: FirstStage, stopping: Stopping) -> ProbitControl:
        part, family = first_stage_sample(sample, stage.column), Probit()
        part = replace(part, recipe=replace(part.recipe, family=family))
        try:
            screened = fit_index(part, family, stopping)
        except IdentificationError as error:
            raise IdentificationError(
                f"The probit first stage of {stage.name} failed. {error} Or pass "
                "first_stage='linear'."
            ) from None
        fit, values = screened.fit, np.zeros(sample.layout.n_rows)
        rows = rows_within(sample, fit.sample)
        values[rows] = family.derivatives(fit.problem.y, fit.index).score
        notes = [
            Note(
                f"{stage.name} is binary, so its control is the generalised residual of a probit. "
                "That is exact for the test of exogeneity, and an approximation for the estimates."
            ),
            *(Note(f"In the probit of {stage.name}: {note.text}") for note in screened.notes),
        ]
        if not set(stage.excluded) & set(fit.problem.kept):
            raise IdentificationError(
                f"Separation leaves the probit first stage of {stage.name} no instrument. Pass "
                "first_stage='linear'."
            )
        if fit.sample.nobs < MANY_ROWS * max((t.size for t in fit.problem.terms), default=0):
            text = f"The probit of {stage.name} has fewer than {MANY_ROWS} rows for each effect"
            notes.append(Note(f"{text}, which biases it. Compare first_stage='linear'."))
        return cls(fit, rows, values, screened.reported(fit), fit.converged, tuple(notes))

    def carried(self, slopes: Floats) -> Floats:
        fit, residual, x = self.fit, self.values[self.rows], self.fit.columns[:, :-1]
        # The residual g falls by g (g + a) as the probit's index a rises.
        by_index = slopes[self.rows] * (residual * (residual + fit.index))[:, None]
        fitted = x @ (fit.root @ (fit.root.T @ (x.T @ by_index)))
        if absorber := fit.absorber():
            sums = [level_sums(term, by_index, None) for term in fit.problem.terms]
            fitted -= absorber.solve(sums, Stopping(1e-10)).residuals
        moves = np.zeros(slopes.shape)
        moves[self.rows] = -residual[:, None] * fitted
        return moves


def make_control(
    sample: Sample, stage: FirstStage, kind: str | None, stopping: Stopping
) -> Control:
    """By default a probit serves a binary regressor, unless another one is built from it."""
    columns, own = sample.recipe.design.columns, sample.recipe.instruments
    assert own is not None
    is_binary = is_dummy(sample.values[:, stage.column])
    if kind == "probit" and not is_binary:
        raise OptionError(
            f"first_stage='probit' needs regressors of 0 and 1, and {stage.name} has other values. "
            "Leave it out, so that each regressor gets the first stage that suits it."
        )
    variables = [{piece.variable for piece, _ in column.parts} for column in columns]
    sharing = sum(bool(variables[stage.column] & v) for v in variables[own.n_exogenous :])
    if kind == "probit" or (kind is None and is_binary and sharing == 1):
        return ProbitControl.of(sample, stage, stopping)
    text = (
        f"{stage.name} is binary, so its linear residual depends on the instruments, and the "
        "control function is only an approximation."
    )
    return replace(LinearControl.of(stage), notes=(Note(text),) * is_binary)


def rows_within(whole: Sample, part: Sample) -> Ints:
    """Where the rows of a restricted sample stand in the whole one."""
    return np.sort(whole.layout.places[part.layout.kept])
