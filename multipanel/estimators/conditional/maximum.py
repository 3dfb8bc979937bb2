"""Newton's method for a concave objective, and the estimate that its maximum gives."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from multipanel.arrays import Floats
from multipanel.data.sample import Sample
from multipanel.effects import Rank
from multipanel.errors import IdentificationError, Note, count_of
from multipanel.estimators.conditional.faces import Overlaps
from multipanel.estimators.estimate import Estimate, Likelihood, RowData, Statistics
from multipanel.estimators.options import Options
from multipanel.estimators.regression import lagged_outcomes
from multipanel.inference.scores import Groups, Scores
from multipanel.kernels.runtime import tick

MOST_HALVINGS = 40
ROUNDING = 1e-12
NO_EFFECTS = (
    "the conditional logit removes the effects without estimating them, so it has no "
    "probabilities. delta('exp(x)') gives an odds ratio; for more, use method='ml'."
)


@dataclass(frozen=True, eq=False, slots=True)
class ConditionalDetails:
    """The informative groups or boxes, and the rows in them.

    One of ``n_groups`` and ``n_boxes`` is None. ``share`` is the chance with which a box was kept.
    """

    n_groups: int | None
    n_boxes: int | None
    rows_used: int
    share: float
    iterations: int


@dataclass(frozen=True, eq=False, kw_only=True)
class ConditionalRows(RowData):
    """``units`` gives each row's group or cell. The scores are those of the groups or boxes."""

    units: Groups
    overlaps: Overlaps | None


@dataclass(frozen=True, eq=False)
class Point:
    """The objective, the score of each group or box, and minus the Hessian."""

    value: float
    scores: Floats
    information: Floats


@dataclass(frozen=True, eq=False)
class Maximum:
    """``params`` and ``root`` are as an estimate's, and ``scores`` in the root's coordinates."""

    params: Floats
    root: Floats
    scores: Floats
    value: float
    iterations: int
    converged: bool


@dataclass(frozen=True, eq=False)
class Basis:
    """``matrix`` maps the objective's arguments to the coefficients of the regressors ``kept``.

    Those that are ``tied`` to a separating regressor are fitted, but have no estimate of their own.
    """

    names: Sequence[str]
    kept: list[int]
    tied: list[int]
    matrix: Floats

    def check(self, notes: Sequence[Note]) -> None:
        if len(self.kept) == len(self.tied):
            causes = " ".join(note.text for note in notes) or "The model has no regressor."
            raise IdentificationError(f"The conditional logit has nothing to estimate. {causes}")


def maximise(
    objective: Callable[[Floats], Point], start: Floats, basis: Basis, options: Options
) -> Maximum:
    """The arguments must have about unit standard errors, so that ``tol`` has no unit."""
    place, point, steps = start, objective(start), 0
    while True:
        gradient = point.scores.sum(axis=0)
        step = np.linalg.solve(point.information, gradient)
        converged = bool(gradient @ step <= options.tol**2 * max(1.0, 1e-4 * abs(point.value)))
        if converged or steps == options.maxiter:
            break
        for _ in range(MOST_HALVINGS):
            trial = objective(place + step)
            if trial.value >= point.value - ROUNDING * (1 + abs(point.value)):
                break
            step /= 2
        else:
            break
        place, point, steps = place + step, trial, steps + 1
        tick("maximising")
    is_shown = ~np.isin(basis.kept, basis.tied)
    params = np.full(len(basis.names), np.nan)
    params[np.array(basis.kept)[is_shown]] = (basis.matrix @ (place + converged * step))[is_shown]
    whiten = np.linalg.inv(np.linalg.cholesky(point.information)).T
    directions, upper = np.linalg.qr((basis.matrix[is_shown] @ whiten).T)
    scores = point.scores @ (whiten @ directions)
    return Maximum(params, np.asarray(upper.T, float), scores, point.value, steps, converged)


def conditional_estimate(
    sample: Sample,
    found: Maximum,
    details: ConditionalDetails,
    units: tuple[Groups, Overlaps | None],
    described: tuple[Sequence[tuple[str, str]], Sequence[Note]],
    options: Options,
) -> Estimate:
    """``described`` holds the facts and notes of the way in which the effects were removed."""
    (groups, overlaps), (facts, notes) = units, described
    estimated, outcome = np.flatnonzero(~np.isnan(found.params)).tolist(), sample.values[:, -1]
    nobs = details.rows_used if options.convention == "stata" else sample.nobs
    scores = Scores(found.scores, np.ones(len(found.scores)), np.eye(len(estimated)))
    unknown = np.broadcast_to(np.nan, len(outcome))
    likelihood = Likelihood(found.value, len(estimated))
    if overlaps is not None:
        obstacle = (
            "Boxes overlap, so their objective is no likelihood: there is no log-likelihood, AIC, "
            "BIC or likelihood-ratio test. Use wald_test(), or method='ml'."
        )
        likelihood = Likelihood(math.nan, len(estimated), obstacle=obstacle)
        notes = [*notes, Note(obstacle, quiet=True)]
    ending = "converged in" if found.converged else "stopped after"
    kind = "logit" if sample.recipe.choices is None else "multinomial logit"
    return Estimate(
        *(tuple(sample.names), found.params, found.root),
        Statistics(nobs, len(estimated), Rank(0), math.nan, math.nan, False, math.nan, 0.0, 1.0),
        ConditionalRows(outcome, unknown, scores, estimated, (), units=groups, overlaps=overlaps),
        fitted_params=np.nan_to_num(found.params),
        effects=None,
        converged=found.converged,
        notes=(*notes, *_notes(sample, found)),
        details=details,
        likelihood=likelihood,
        facts=(*facts, ("Fitting", f"{ending} {count_of(found.iterations, 'Newton step')}")),
        title=f"Conditional {kind}, {'exact likelihood' if overlaps is None else 'by boxes'}",
        obstacle=NO_EFFECTS,
    )


def _notes(sample: Sample, found: Maximum) -> list[Note]:
    notes = [
        Note(
            f"{name} is built from the outcome, and the conditional logit needs strictly "
            "exogenous regressors, so the estimates are biased. See method='ml' with bias_lags=."
        )
        for name in lagged_outcomes(sample.spec)[:1]
    ]
    if not found.converged:
        text = (
            f"The fit did not converge in {count_of(found.iterations, 'step')}, so these numbers "
            "are not reliable. Raise maxiter=, or if it stopped earlier, tol=."
        )
        notes.append(Note(text))
    return notes
