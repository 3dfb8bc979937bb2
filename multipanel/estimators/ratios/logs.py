"""Least squares on ratios of flows in logs (Baltagi, Egger and Erhardt, 2017, section 11.3).

Each is an IV regression on the cells, whose instrument sums a regressor over the ratios through a
cell. So the errors come from the cells, and the repeats of a flow in many ratios do no harm.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from multipanel.arrays import Floats
from multipanel.data.sample import Sample
from multipanel.estimators.estimate import Estimate, Likelihood, RowData
from multipanel.estimators.features import Feature
from multipanel.estimators.influence import Influence
from multipanel.estimators.options import Options
from multipanel.estimators.problem import Partialled, Problem, partial_out, term_of, terms_of
from multipanel.estimators.ratios import products
from multipanel.estimators.ratios.records import RatioDetails, check_variation, ratio_fact
from multipanel.estimators.ratios.tables import Ratio, Sides, Table, Usable, preparing, read_sides
from multipanel.estimators.registry import register
from multipanel.estimators.regression import dynamic_notes, estimate_of
from multipanel.formula import Effect, Grouping
from multipanel.inference.scores import Scores

Sums = Callable[[Floats, Floats], Floats]
TERMS = {"needs": {Feature.FIXED_EFFECTS}, "accepts": {Feature.OFFSET}, "is_particular": True}


@dataclass(frozen=True, eq=False, kw_only=True)
class RatioRows(RowData):
    sample: Sample

    @property
    def own_sample(self) -> Sample:
        return self.sample


@register("tetrad", "Least squares on tetrads", prepare=preparing("tetrad"), **TERMS)
def fit_tetrad(sample: Sample, options: Options) -> Estimate:
    """y_ij + y_mk - y_ik - y_mj on the same of x, over all tetrads (eq. 11.37)."""
    sides = read_sides(sample.spec, sample.index, "tetrad")
    usable = products.TETRAD.usable(sample, sides, "tetrad")
    return _fit(usable, products.TETRAD, lambda m, x: products.tetrad_sums(m, m, x), options)


@register("triad", "Least squares on triads", prepare=preparing("triad", True), **TERMS)
def fit_triad(sample: Sample, options: Options) -> Estimate:
    """The flows around three places less those the other way round (eq. 11.40)."""
    sides = read_sides(sample.spec, sample.index, "triad", takes_pairs=True)
    usable = products.TRIAD.usable(sample, sides, "triad")
    return _fit(usable, products.TRIAD, products.triad_sums, options, sides)


@register(
    "eaton_kortum",
    "Least squares on ratios to domestic sales",
    # Domestic sales that are alone in their origin's effect still divide the imports.
    prepare=preparing("eaton_kortum", keeps_singletons=True),
    **TERMS,
)
def fit_eaton_kortum(sample: Sample, options: Options) -> Estimate:
    """y_ij - y_jj on x_ij - x_jj and one effect per place, as a_i - a_j (eq. 11.34)."""
    sides = read_sides(sample.spec, sample.index, "eaton_kortum")
    usable = products.DOMESTIC.usable(sample, sides, "eaton_kortum")
    estimate = _fit(usable, products.DOMESTIC, products.domestic_sums, options)
    # All ratios of one destination share the error of its domestic sales.
    return replace(estimate, default_covariance={"cluster": str(Grouping((sides.destination,)))})


def _fit(
    usable: Usable, ratio: Ratio, sums: Sums, options: Options, pairs: Sides | None = None
) -> Estimate:
    """With ``pairs``, the ratio also cancels an effect of each unordered pair."""
    sample = usable.sample
    problem, terms = Problem.of(sample), terms_of(sample)
    if pairs is not None:
        terms.setdefault(Effect("fixed", pairs.pair), term_of(sample.factor(pairs.pair)))
    partialled = partial_out(problem, terms, options.stopping)
    params, root, instruments = _solve(usable, ratio, sums, partialled)
    solved = replace(partialled, fit=replace(partialled.fit, params=params))
    estimate = estimate_of(problem, solved, terms, partialled.rank, False)
    assert estimate.rows is not None
    scores = Scores(instruments, estimate.rows.residuals, np.eye(len(params)))
    influence = Influence(sample, scores, estimate.rows.fixed, partialled.rank, has_classical=True)
    rows = {**vars(estimate.rows), "scores": scores, "influence": influence}
    facts = [ratio_fact(ratio, usable)]
    if len(terms) > len(sample.recipe.effects):
        # The formula's own effects do not add up to the fit.
        estimate = replace(estimate, fitted_params=None, effects=None)
        facts.append(("Also cancelled", f"{list(terms)[-1]}, which counts in the rank"))
    return replace(
        estimate,
        root=root,
        rows=RatioRows(**rows, sample=sample),
        dropped=usable.dropped,
        notes=(*usable.notes, *estimate.notes, *dynamic_notes(sample)),
        details=RatioDetails(usable.n_ratios, len(usable.tables.tables)),
        likelihood=Likelihood(np.nan, 0),
        facts=tuple(facts),
    )


def _solve(
    usable: Usable, ratio: Ratio, sums: Sums, partialled: Partialled
) -> tuple[Floats, Floats, Floats]:
    """The slopes, the root of their classical covariance, and orthonormal instruments."""
    fit = partialled.fit
    # Taking the effects out changes no ratio, and keeps the digits of the products.
    columns = partialled.columns @ fit.orthonormal_and_residual()
    x = columns[:, :-1]

    def instrument(table: Table) -> Floats:
        return sums(table.mask(), table.spread(x))

    instruments = usable.tables.apply(instrument, len(fit.kept))
    cross = instruments.T @ columns
    check_variation(cross[:, :-1], fit.whiten, [usable.sample.names[k] for k in fit.kept], ratio)
    inverse = fit.whiten @ np.linalg.inv(cross[:, :-1])
    lower = np.linalg.cholesky(instruments.T @ instruments)
    return (
        fit.params + inverse @ cross[:, -1],
        inverse @ lower,
        instruments @ np.linalg.inv(lower).T,
    )
