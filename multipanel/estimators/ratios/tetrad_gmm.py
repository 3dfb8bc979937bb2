"""GMM on tetrads of flows in levels (Baltagi, Egger and Erhardt, 2017, eq. 11.39)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from multipanel.arrays import Floats
from multipanel.data.sample import Sample
from multipanel.errors import IdentificationError, Note, UnsupportedError, check_choice, count_of
from multipanel.estimators.estimate import Estimate, Likelihood
from multipanel.estimators.features import Feature
from multipanel.estimators.influence import Influence, as_scores
from multipanel.estimators.nonlinear.exponential import POISSON
from multipanel.estimators.nonlinear.fitting import IndexFit, family_of, fit_index, refit_effects
from multipanel.estimators.nonlinear.reporting import estimate_of
from multipanel.estimators.options import Options
from multipanel.estimators.ratios.moments import POWERS, Moments, Point
from multipanel.estimators.ratios.products import TETRAD, tetrad_sums
from multipanel.estimators.ratios.records import RatioDetails, check_variation, ratio_fact
from multipanel.estimators.ratios.tables import Table, Tables, preparing, read_sides
from multipanel.estimators.registry import register

NAME = "tetrad_gmm"
# A root that moves the log flows this far from PPML's, in root mean square, may be a false one.
FAR = 1.0


@dataclass(frozen=True, eq=False)
class TetradOptions(Options):
    """``maxiter`` counts Newton's steps."""

    maxiter: int = 200
    moments: str = "gmm1"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("moments", self.moments, POWERS)


@register(
    NAME,
    "GMM on tetrads",
    needs={Feature.FAMILY, Feature.FIXED_EFFECTS},
    accepts={Feature.OFFSET},
    families={"poisson"},
    is_particular=True,
    options=TetradOptions,
    prepare=preparing(NAME),
)
def fit_tetrad_gmm(sample: Sample, options: TetradOptions) -> Estimate:
    """Solve the moments from the PPML estimates. The effects are PPML's at the new slopes."""
    if family_of(sample) != POISSON:
        raise UnsupportedError(
            f"Method {NAME} is for family='poisson', whose mean it shares, and not for "
            f"{family_of(sample).name}. Change the family, or leave out method=."
        )
    sides = read_sides(sample.spec, sample.index, NAME)
    usable = TETRAD.usable(sample, sides, NAME)
    stopping = replace(options.stopping, maxiter=max(options.maxiter, 500))
    screened = fit_index(usable.sample, POISSON, stopping)
    start, own = screened.fit, screened.fit.sample
    if not start.problem.kept:
        raise IdentificationError(
            "No regressor varies within the tetrads, so they have nothing to estimate. Add one "
            "that depends on both the origin and the destination."
        )
    tables = usable.tables if own is usable.sample else Tables.of(own, sides, NAME, False)
    moments, whiten = _moments(start, tables, options.moments)
    point, iterations, converged = moments.solve(options.stopping)
    fit = refit_effects(start, start.coefficients.params + whiten @ point.shift, stopping)
    estimate = estimate_of(screened, fit)
    assert estimate.rows is not None
    reported = whiten[np.isin(fit.problem.kept, estimate.rows.estimated)]
    linearised, summed = (
        as_scores(moves @ reported.T, estimate.root, own) for moves in _moves(moments, point, fit)
    )
    influence = Influence(own, linearised, fit.problem.terms, screened.rank, apart=summed)
    outcome = "converged in" if converged else "stopped after"
    ppml = pd.Series(screened.reported(start), own.names)
    return replace(
        estimate,
        rows=replace(estimate.rows, influence=influence),
        dropped={**usable.dropped, **estimate.dropped},
        converged=estimate.converged and converged,
        notes=(*usable.notes, *estimate.notes, *_doubts(point, converged)),
        details=RatioDetails(usable.n_ratios, len(usable.tables.tables), ppml, iterations),
        likelihood=Likelihood(np.nan, 0),
        facts=(
            ratio_fact(TETRAD, usable),
            *(fact for fact in estimate.facts if fact[0] != "Fitting"),
            ("Fitting", f"{outcome} {count_of(iterations, 'step')} from PPML"),
        ),
        title=f"GMM on tetrads ({options.moments})",
    )


def _moments(start: IndexFit, tables: Tables, kind: str) -> tuple[Moments, Floats]:
    """In regressors whose parts within the effects are orthogonal, with a mean square of 1."""
    problem, count = start.problem, len(start.index)
    within = start.columns[:, :-1]
    whiten = np.linalg.inv(np.linalg.qr(within, mode="r")) * np.sqrt(count)
    within, x = within @ whiten, problem.values[:, problem.kept]

    def instrument(table: Table) -> Floats:
        mask = table.mask()
        return tetrad_sums(mask, mask, table.spread(within))

    cross = tables.apply(instrument, len(whiten)).T @ within / count
    check_variation(cross, whiten, [start.sample.names[k] for k in problem.kept], TETRAD)
    # One centre for all tables, since one for each would change their weights in the moments.
    x -= x.mean(axis=0)
    index = x @ start.coefficients.params
    if problem.offset is not None:
        index += problem.offset - problem.offset.mean()
    y = problem.y / problem.y.mean()
    return Moments(tables, POWERS[kind], y, x @ whiten, within, index), whiten


def _moves(moments: Moments, point: Point, fit: IndexFit) -> tuple[Floats, Floats]:
    """Each cell's influence on the shift: linearised in its own error, and as its part.

    A tetrad has two cells in each of its rows and four in its table, so a sum of parts over those
    would count it two or four times.
    """
    y, means = fit.problem.y, fit.fitted()
    instruments = moments.instruments(means / y.mean(), point.shift)
    try:
        linearised = instruments @ np.linalg.inv(instruments.T @ moments.within).T
        summed = -point.parts @ np.linalg.inv(point.jacobian).T
    except np.linalg.LinAlgError:
        raise IdentificationError(
            "The tetrad moments do not depend on some coefficient, as when no tetrad in which a "
            "regressor varies has two positive flows across it. Remove rare dummies, or leave "
            "out method=."
        ) from None
    return linearised * fit.residuals[:, None], summed


def _doubts(point: Point, converged: bool) -> Iterator[Note]:
    remedy = "Compare details.ppml and the other moments=."
    if not converged:
        yield Note(
            "The tetrad moments did not converge to a root, so these numbers are not reliable. "
            f"{remedy}"
        )
    elif np.linalg.norm(point.shift) > FAR or np.linalg.det(-point.jacobian / point.mass) <= 0:
        yield Note(
            "The root is far from the PPML estimates, or the moments slope the wrong way there, "
            f"so it may be a false one. {remedy}"
        )
